"""A run with delays, in a plain call and under a transformation."""

from typing import Any

import jax
import numpy as np

from .._compilation.kernels import Effort, compiled
from .._models.base import Model, starting_state
from .._models.delays import delays_of, require_delays
from .._models.family import Family
from .._support.arrays import Floats, Leaves, State, Vector
from .._support.errors import InputError, whole_number
from .._support.tracing import is_traced, on_host
from .failures import Stop, failure
from .runs import masked, padded, trajectory_of
from .saving import Status
from .solve import Plan, solve_delayed
from .trajectory import Trajectory

# A plain call with a delay stores this many times the steps if they were too few, up to the next many numbers.
_MORE_STORED, _MOST_STORED = 16, 5_000_000


def checked_history(model: Model, family: Family, leaves: Leaves, given: Any, x0: Any, t0: Floats) -> Any:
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


def run_with_delay(
    family: Family, plan: Plan, leaves: Leaves, x0: State, ts: Vector, limits: Any, history: Any, stored: int | None
) -> Trajectory:
    """The run, plain or traced, with the most steps that are `stored` if the user has said."""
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
        solved, path = on_host(_delayed_path(family, plan, leaves, x0, ts[0], padded(ts), limits, history))
        plan = plan._replace(stored_steps=_MORE_STORED * plan.stored_steps)
        if solved.status != Status.FORGETS or not may_grow or plan.stored_steps * family.n > _MOST_STORED:
            break
    solved = solved._replace(us=solved.us[: len(ts)], log=solved.log[: len(ts)])
    with np.errstate(all="ignore"):
        run, status = trajectory_of(family, leaves, x0, ts, solved)
    return run, Status(int(status)), Stop(ts[0] + path.time, path.state, int(path.culprit))


_delayed_path = compiled(static=2, effort=Effort.SOME)(solve_delayed)


@compiled(static=2)
def _traced_with_delay(family: Family, plan: Plan, leaves: Leaves, x0: State, ts: Vector, *others: Any) -> Trajectory:
    return masked(
        *trajectory_of(family, leaves, x0, ts, solve_delayed(family, plan, leaves, x0, ts[0], ts, *others)[0])
    )
