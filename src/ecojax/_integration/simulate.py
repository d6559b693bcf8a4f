"""Simulating a model."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.kernels import Effort, compiled
from .._models.base import Model, starting_state
from .._models.delays import delays_of, is_delayed, refuse_delays, require_delays
from .._models.family import Family, split
from .._models.hybrid import is_hybrid, warn_of_hidden_jumps
from .._models.process_noise import sizes_of_noise
from .._support.arrays import Count, Flag, Floats, Leaves, State, Vector
from .._support.errors import InputError, positive_number, whole_number
from .._support.randomness import key_data
from .._support.tracing import choose, concrete, floats, is_traced, namespace, nan_unless, on_host, without_derivative
from .accuracy import accuracy_for
from .adjoint import Adjoint
from .coordinates import Arguments, LogField, Start, leave, start_at, start_for
from .failures import Stop, failure, warn_of_doubtful_zeros
from .lifting import LIFTED_BELOW, doubts_lift, has_tiny_parameter
from .polynomials import Piece
from .saving import Method, Progress, Status, begin, save
from .solve import Plan, Route, Solved, first_interval, judged, plan_for, solve, solve_delayed, wishes_of_pass
from .stepping import Place, Stepper, degree_of, repays_unrolling
from .trajectory import Trajectory

# The save times that a plain call hands to the solver at once.
_BLOCK = 1024
# A plain call with a delay stores this many times the steps if they were too few, up to the next many numbers.
_MORE_STORED, _MOST_STORED = 16, 5_000_000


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
        x0: The initial state, as a sequence or a mapping by name. None stands for `model.initial`.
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
    family, leaves = split(model)
    ts = _times(ts)
    history = _checked_history(model, family, leaves, history, x0, ts[0])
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
        return _noisy(family, leaves, x0, sizes_of_noise(model, noise), ts, key_data(key), limits)
    if is_delayed(family):
        return _delayed(family, plan_for(family, solver, adjoint), leaves, x0, ts, limits, history, stored_steps)
    # Unrolling pays in a batch, and a batch is always traced.
    unroll = is_traced(leaves, x0) and not is_hybrid(family) and repays_unrolling(family)
    plan = plan_for(family, solver, adjoint, unroll)
    if is_hybrid(family) and not (solver is None or isinstance(solver, str)):
        warnings.warn(
            f"{type(solver).__name__} cannot follow switches, inputs or events, so it is not used.", stacklevel=2
        )
    if not is_traced(leaves, x0, ts, limits):
        plan = plan._replace(method=plan.method._replace(adjoint=Adjoint.FORWARD))
        limits = {name: float(value) for name, value in limits.items()}
        return jax.device_put(_plain(family, plan, leaves, np.asarray(x0), np.asarray(ts), limits))
    plan = plan._replace(present=plan.method.unroll and not is_traced(x0) and bool(np.all(family.signed | (x0 > 0))))
    numbers, wishes = (leaves, x0, ts, limits), wishes_of_pass()
    # Under `grad` alone the values are known, so the hybrid solver need not be compiled until it is wanted.
    is_known = all(concrete(leaf) is not None for leaf in jax.tree.leaves(numbers))
    if plan.route is Route.EITHER and (wishes is not None or is_known):
        run, wants_hybrid = _traced(family, plan._replace(route=Route.SMOOTH), *numbers)
        if wishes is not None:
            wishes.append(wants_hybrid)
            return run
        if (wish := concrete(wants_hybrid)) is not None:
            return _traced(family, plan._replace(route=Route.STIFF), *numbers)[0] if wish else run
    return _traced(family, plan, *numbers)[0]


def _times(ts: Any) -> Floats:
    ts = floats("ts", ts)
    if ts.ndim != 1 or not ts.size:
        raise InputError("ts must be a sequence of times that begins with the initial time, such as [0, 100].")
    if not is_traced(ts) and not (np.isfinite(ts).all() and (np.diff(ts) >= 0).all()):
        raise InputError("ts must be finite and in increasing order.")
    return ts


@compiled(static=2)
def _traced(
    family: Family, plan: Plan, leaves: Leaves, x0: State, ts: Vector, limits: dict[str, Any]
) -> tuple[Trajectory, Flag]:
    solved = solve(family, plan, leaves, x0, ts[0], ts, limits)
    return _masked(*_trajectory(family, leaves, x0, ts, solved)), solved.wants_hybrid


def _masked(run: Trajectory, status: Count) -> Trajectory:
    ys, logs, emptied = nan_unless(status == Status.OK, (run.ys, run.log_ys, run.emptied))
    return Trajectory(run.ts, ys, logs, run.ok, run.states, emptied)


def _padded(ts: Vector) -> Vector:
    """The times with the last repeated, so that similar numbers of them share one compilation."""
    return np.pad(ts, (0, max(_BLOCK, 2 ** (len(ts) - 1).bit_length()) - len(ts)), "edge")


def _checked_history(model: Model, family: Family, leaves: Leaves, given: Any, x0: Any, t0: Floats) -> Any:
    """A `History`, or None for the model's own. The delays are checked too, where their values are known."""
    if (delays := delays_of(family)) is None:
        if given is not None:
            raise InputError("This model has no delay, so it has no use for a history. Leave out history=.")
        return None
    from .delayed.history import history_of, own_history, require_densities

    history = None if given is None else history_of(model, given, x0)
    if not is_traced(leaves):
        theta = np.concatenate([np.zeros(0), *leaves], axis=None)
        require_delays(family, theta)
        if history is not None or family.has_history:
            past = history or own_history(family, starting_state(model, x0), leaves)
            require_densities(model, past, t0 - delays.values(theta).max(), t0)
    return history


def _delayed(
    family: Family, plan: Plan, leaves: Leaves, x0: State, ts: Vector, limits: Any, history: Any, stored: int | None
) -> Trajectory:
    if stored is not None:
        plan = plan._replace(stored_steps=whole_number("stored_steps", stored, 1, _MOST_STORED // family.n))
    if is_traced(leaves, x0, ts, limits, history):
        return _traced_with_delay(family, plan, leaves, x0, ts, limits, history)
    limits = {name: float(value) for name, value in limits.items()}
    run, status, stop = delayed_run(
        family, plan, leaves, np.asarray(x0), np.asarray(ts), limits, history, stored is None
    )
    if status is not Status.OK:
        with np.errstate(all="ignore"):
            raise failure(family, leaves, status, stop, run, plan)
    return jax.device_put(run)


def delayed_run(
    family: Family,
    plan: Plan,
    leaves: Leaves,
    x0: State,
    ts: Vector,
    limits: Any,
    history: Any = None,
    may_grow: bool = True,
) -> tuple[Trajectory, Status, Stop]:
    """A plain run with delays. If it `may_grow`, it is repeated with more stored steps as needed."""
    while True:
        solved, path = on_host(_delayed_path(family, plan, leaves, x0, ts[0], _padded(ts), limits, history))
        plan = plan._replace(stored_steps=_MORE_STORED * plan.stored_steps)
        if solved.status != Status.FORGETS or not may_grow or plan.stored_steps * family.n > _MOST_STORED:
            break
    solved = solved._replace(us=solved.us[: len(ts)], log=solved.log[: len(ts)])
    with np.errstate(all="ignore"):
        run, status = _trajectory(family, leaves, x0, ts, solved)
    return run, Status(int(status)), Stop(ts[0] + path.time, path.state, int(path.culprit))


_delayed_path = compiled(static=2, effort=Effort.SOME)(solve_delayed)


@compiled(static=2)
def _traced_with_delay(family: Family, plan: Plan, leaves: Leaves, x0: State, ts: Vector, *others: Any) -> Trajectory:
    return _masked(*_trajectory(family, leaves, x0, ts, solve_delayed(family, plan, leaves, x0, ts[0], ts, *others)[0]))


def _noisy(family: Family, leaves: Leaves, x0: State, sizes: State, ts: Vector, key: Any, limits: Any) -> Trajectory:
    warn_of_hidden_jumps(family, reads_graph=False)
    if is_traced(leaves, x0, sizes, ts, key, limits):
        return _traced_with_noise(family, leaves, x0, sizes, ts, key, limits)
    path = on_host(_noisy_path(family, leaves, x0, sizes, _padded(ts), key, limits))
    path = path._replace(us=path.us[: len(ts)], log=path.log[: len(ts)])
    with np.errstate(all="ignore"):
        run, status = _trajectory(family, leaves, np.asarray(x0), np.asarray(ts), path.solved)
        if status != Status.OK:
            stop = Stop(ts[0] + path.time, leave(path.us[-1], path.log[-1]), None)
            raise failure(family, leaves, Status(int(status)), stop, run, Plan(Route.HYBRID))
    return jax.device_put(run)


@compiled(static=1)
def _noisy_path(family: Family, leaves: Leaves, x0: State, sizes: State, ts: Vector, key: Any, limits: Any) -> Any:
    from .stochastic import noisy_path

    return noisy_path(family, leaves, x0, sizes, ts[0], ts, key, limits)


@compiled(static=1)
def _traced_with_noise(family: Family, leaves: Leaves, x0: State, sizes: State, ts: Vector, *others: Any) -> Trajectory:
    return _masked(*_trajectory(family, leaves, x0, ts, _noisy_path(family, leaves, x0, sizes, ts, *others).solved))


def _plain(family: Family, plan: Plan, leaves: Leaves, x0: State, ts: Vector, limits: dict[str, Any]) -> Trajectory:
    """The times go in blocks of one length, so that any number of them shares one compilation."""
    blocks = np.pad(ts, (0, -len(ts) % _BLOCK), "edge").reshape(-1, _BLOCK)
    with np.errstate(all="ignore"):
        is_smooth = plan.route in (Route.SMOOTH, Route.EITHER)
        if is_smooth:
            solved, stop = _smooth_blocks(family, plan.method, leaves, x0, ts, limits, blocks)
        if not is_smooth or plan.route is Route.EITHER and solved.wants_hybrid:
            solved, stop = _hybrid_blocks(family, plan.route is not Route.HYBRID, leaves, x0, ts, limits, blocks)
        solved = solved._replace(us=solved.us[: len(ts)], log=solved.log[: len(ts)])
        run, status = _trajectory(family, leaves, x0, ts, solved)
        if status != Status.OK:
            raise failure(family, leaves, Status(int(status)), stop, run, plan)
    warn_of_doubtful_zeros(family, run)
    return run


def _smooth_blocks(
    family: Family, method: Method, leaves: Leaves, x0: State, ts: Vector, limits: dict[str, Any], blocks: Floats
) -> tuple[Solved, Stop]:
    zero, n = np.zeros(()), family.n
    piece = Piece(zero, zero, zero, np.zeros((degree_of(family) + 1, n)))
    progress = Progress(Place(zero, np.zeros(n), zero, zero), zero, np.zeros((), int), piece)
    start, found = start_for(family, leaves, x0, ts[0], first_interval(ts)), list[Floats]()
    for block in blocks:
        progress, us = on_host(
            _smooth_block(family, method, leaves, start, ts[[0, -1]], limits, not found, progress, block)
        )
        found.append(us)
    stop = Stop(ts[0] + progress.place.t, leave(progress.place.y, start.log), None)
    return judged(family, np.concatenate(found)[: len(ts)], start.log, progress.status), stop


@compiled(static=2, effort=Effort.SOME)
def _smooth_block(
    family: Family,
    method: Method,
    leaves: Leaves,
    start: Start,
    span: Vector,
    limits: dict[str, Any],
    is_first: Flag,
    progress: Progress,
    ts: Vector,
) -> tuple[Progress, Floats]:
    origin, horizon = span[0], span[1] - span[0]
    args = Arguments((*leaves, origin), start.log)
    stepper = Stepper.of(LogField(family), False, args, accuracy_for(start, **limits))
    return save(stepper, method, choose(is_first, begin(stepper, start.y, horizon), progress), ts - origin, horizon)


def _hybrid_blocks(
    family: Family, is_stiff: bool, leaves: Leaves, x0: State, ts: Vector, limits: dict[str, Any], blocks: Floats
) -> tuple[Solved, Stop]:
    from .hybrid.solving import blank_progress

    start, progress, found = start_at(family, x0, x0), blank_progress(family), list[tuple[Floats, Floats]]()
    for block in blocks:
        progress, saved, report = _hybrid_block(
            family, leaves, start, ts[[0, -1]], limits, is_stiff, not found, progress, block
        )
        found.append(on_host(saved))
    us, log = map(np.concatenate, zip(*found))
    status, time, state, culprit, emptied = on_host(report)
    return Solved(us, log, status, False, emptied), Stop(ts[0] + time, state, int(culprit))


@compiled(static=1, effort=Effort.SOME)
def _hybrid_block(
    family: Family,
    leaves: Leaves,
    start: Start,
    span: Vector,
    limits: dict[str, Any],
    is_stiff: Flag,
    is_first: Flag,
    progress: Any,
    ts: Vector,
) -> tuple[Any, ...]:
    from .hybrid import solving

    origin, horizon = span[0], span[1] - span[0]
    args = Arguments((*leaves, origin), None)
    solver = solving.Solver(solving.Equations(family), args, accuracy_for(start, **limits), is_stiff)
    progress = choose(is_first, solving.begin(solver, jnp.append(start.y, 0.0), start.log, horizon), progress)
    progress, (ys, modes) = solving.save(solver, progress, ts - origin, horizon)
    return progress, (ys[:, :-1], modes.log), solving.report_of(progress)


def _trajectory(family: Family, leaves: Leaves, x0: State, ts: Vector, solved: Solved) -> tuple[Trajectory, Count]:
    """The densities from the coordinates, and the status after checking them."""
    xp, (us, log, status, _, emptied) = namespace(solved), solved
    ys, is_first = leave(us, log), (ts == ts[0])[:, None]
    if family.is_driven:
        # The start is given back exactly, unless an event has changed it.
        start = start_at(family, x0, x0)
        is_start = is_first & (us == start.y[None]) & (log == start.log[None])
        ys = ys + xp.where(is_start, without_derivative(x0[None] - ys), 0.0)
    else:
        # A seed stands for zero.
        is_start = is_first & ((np.arange(len(ts)) == 0)[:, None] | (x0 == 0)[None] & log)
        ys = xp.where(is_start, x0[None], ys)
    has_stopped = (status == Status.NOT_FINITE) | (status == Status.STEP_UNDERFLOW)
    too_rare = xp.any(log & (us < LIFTED_BELOW)) & (has_stopped & doubts_lift(family) | has_tiny_parameter(leaves))
    status = xp.select(
        [
            too_rare,
            status != Status.OK,
            xp.any((x0 < 0) & ~family.signed),
            ~xp.all(xp.isfinite(ys)),
            xp.any(xp.diff(ts) < 0),
        ],
        [Status.TOO_RARE, status, Status.NEGATIVE, Status.OVERFLOW, Status.NOT_FINITE],
        Status.OK,
    )
    ys = xp.where(~family.signed[None] & (ys < 0), 0.0, ys)
    plain = xp.where(ys > 0, xp.log(xp.where(ys > 0, ys, 1.0)), xp.where(ys == 0, -xp.inf, xp.nan))
    emptied = xp.where(xp.isfinite(emptied), ts[0] + emptied, xp.nan)
    logs = xp.where(log & ~is_start, us, plain)
    return Trajectory(xp.asarray(ts), ys, logs, status == Status.OK, family.states, emptied), status
