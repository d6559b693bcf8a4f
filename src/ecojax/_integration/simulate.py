"""Simulating a model."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from .._models.base import Model, starting_state
from .._models.delays import is_delayed, refuse_delays
from .._models.family import Family, split
from .._models.hybrid import is_hybrid
from .._models.process_noise import sizes_of_noise
from .._models.restarting import started_at
from .._support.arrays import Floats, Leaves, State, Vector
from .._support.errors import InputError, positive_number
from .._support.randomness import key_data
from .._support.solves import mark_solve
from .._support.tracing import concrete, floats, is_traced
from .adjoint import Adjoint
from .delayed_runs import checked_history, run_with_delay
from .outputs import with_outputs
from .runs import noisy_run, plain_run, traced_run
from .solve import Route, plan_for, wishes_of_pass
from .stepping import repays_unrolling
from .trajectory import Trajectory


def simulate(
    model: Model,
    x0: Any,
    ts: Any,
    *,
    rtol: float = 1e-10,
    atol: float | None = None,
    solver: Any = "default",
    max_step: float | None = None,
    max_steps: int = 1_000_000,
    adjoint: Any = "default",
    noise: Mapping[str, Any] | None = None,
    key: Any = None,
    noise_rtol: float = 1e-3,
    history: Any = None,
    stored_steps: int | None = None,
) -> Trajectory:
    """Integrate a model from the state x0 at time ts[0]. Works under `jit`, `vmap`, `grad` and `jacfwd`.

    >>> import ecojax as ej
    >>> run = ej.simulate(ej.models.NajiMustafa(lam=0.02), [10, 10, 10], [0, 500])
    >>> print(f"{run['I'][-1]:.3g}")
    6.52e-64

    Args:
        model: The model.
        x0: The initial state, as a sequence or a mapping by name. None stands for `model.initial`. It acts as in
            `model.replace(initial=x0)`, so a parameter with a formula for the start follows it.
        ts: The times to report, in increasing order.
        rtol: The relative error allowed in each step, however small a population is.
        atol: The absolute error allowed in a signed state. By default it follows the size of x0.
        solver: "default", which notices stiffness and changes method; "stiff", which starts with the implicit one;
            "explicit", which never changes, and so compiles sooner under `jit` and `vmap`; or an adaptive Diffrax
            solver, for a model with no switches, inputs or events.
        max_step: The longest step. Switches and events need none.
        max_steps: The number of steps after which the solve fails.
        adjoint: How derivatives are found. "forward" integrates one for each input that is differentiated. "reverse"
            goes back along the run, at a cost that does not grow with the inputs, and is the default above 32 of them.
            Either works under every transformation. Diffrax's `ForwardMode()` and `RecursiveCheckpointAdjoint()` stand
            for the two.
        noise: The process noise sigma of some states: d log N = (N'/N) dt + sigma dW, or additive for a signed state.
            Text names a parameter. With a key alone, the noise is the model's own.
        key: A JAX random key, or a seed. With the first and last time, it fixes the Brownian path.
        noise_rtol: What `rtol` is to a run without noise.
        history: For a model with delays, the past before ts[0]: a state, or a JAX function of the time that gives one.
            By default it is the model's own, or x0. If there is neither x0 nor `model.initial`, the run starts where
            the history ends.
        stored_steps: The most steps that the longest delay may span. A plain call raises it as needed, and under a
            transformation it is 1024.
    """
    if x0 is not None:
        model = started_at(model, x0)
        x0 = model._initial
    family, leaves = split(model)
    ts = _times(ts)
    history = checked_history(model, family, leaves, history, x0, ts[0])
    x0 = starting_state(model, history.at(ts[0]) if x0 is None and model.initial is None and history else x0)
    limits = {"rtol": rtol, "atol": atol, "max_step": max_step, "max_steps": max_steps}
    limits = {k: v if is_traced(v) else positive_number(k, v) for k, v in limits.items() if v is not None}
    if noise is not None or key is not None:
        refuse_delays(family, "A run with noise")
        if key is None:
            raise InputError("A run with noise needs a random key, as in key=jax.random.key(0).")
        if solver not in (None, "default", "explicit"):
            raise InputError("A run with noise has a solver of its own. Leave out solver=.")
        limits["rtol"] = noise_rtol if is_traced(noise_rtol) else positive_number("noise_rtol", noise_rtol)
        sizes, data = sizes_of_noise(model, noise), key_data(key)
        run_at = partial(noisy_run, family, leaves, x0, sizes, key=data, limits=limits)
    elif is_delayed(family):
        plan = plan_for(family, solver, adjoint)
        run_at = partial(run_with_delay, family, plan, leaves, x0, limits=limits, history=history, stored=stored_steps)
    else:
        run_at = partial(_ordinary_run, family, leaves, x0, limits=limits, solver=solver, adjoint=adjoint)
    run = run_at(ts)
    mark_solve(run)
    return with_outputs(model, run, run_at, history) if model._outputs else run


def _ordinary_run(
    family: Family, leaves: Leaves, x0: State, ts: Vector, limits: dict[str, Any], solver: Any, adjoint: Any
) -> Trajectory:
    # Unrolling pays in a batch, and a batch is always traced.
    unroll = is_traced(leaves, x0) and not is_hybrid(family) and repays_unrolling(family)
    plan = plan_for(family, solver, adjoint, unroll)
    if is_hybrid(family) and not (solver is None or isinstance(solver, str)):
        warnings.warn(
            f"{type(solver).__name__} cannot follow switches, inputs or events, so it is not used.", stacklevel=3
        )
    if not is_traced(leaves, x0, ts, limits):
        plan = plan._replace(method=plan.method._replace(adjoint=Adjoint.FORWARD))
        limits = {name: float(value) for name, value in limits.items()}
        return jax.device_put(plain_run(family, plan, leaves, np.asarray(x0), np.asarray(ts), limits))
    plan = plan._replace(present=plan.method.unroll and not is_traced(x0) and bool(np.all(family.signed | (x0 > 0))))
    numbers, wishes = (leaves, x0, ts, limits), wishes_of_pass()
    # Under `grad` alone the values are known, so the hybrid solver need not be compiled until it is wanted.
    is_known = all(concrete(leaf) is not None for leaf in jax.tree.leaves(numbers))
    if plan.route is Route.EITHER and (wishes is not None or is_known):
        run, wants_hybrid = traced_run(family, plan._replace(route=Route.SMOOTH), *numbers)
        if wishes is not None:
            wishes.append(wants_hybrid)
            return run
        if (wish := concrete(wants_hybrid)) is not None:
            return traced_run(family, plan._replace(route=Route.STIFF), *numbers)[0] if wish else run
    return traced_run(family, plan, *numbers)[0]


def _times(ts: Any) -> Floats:
    ts = floats("ts", ts)
    if ts.ndim != 1 or not ts.size:
        raise InputError("ts must be a sequence of times that begins with the initial time, such as [0, 100].")
    if not is_traced(ts) and not (np.isfinite(ts).all() and (np.diff(ts) >= 0).all()):
        raise InputError("ts must be finite and in increasing order.")
    return ts
