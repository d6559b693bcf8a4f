"""The definitions that a model reports along a run."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.kernels import Effort, compiled
from .._models.base import Past
from .._models.expression import PAST
from .._models.family import Family, split
from .._models.groups import by_block
from .._support.arrays import Floats, Leaves, Matrix, Scalar, State, Vector
from .._support.tracing import is_traced, nan_unless
from .runs import padded
from .trajectory import Trajectory

# The same run at other times.
Rerun = Callable[[Vector], Trajectory]


def with_outputs(model: Any, run: Trajectory, rerun: Rerun, history: Any) -> Trajectory:
    """A run with its outputs. Each delayed value in those takes a run of its own."""
    family, leaves = split(model)
    earlier = [_states_earlier(family, leaves, run, rerun, history, lag) for lag in _lags(model, run)]
    rows = (run.ts, run.ys, earlier)
    if is_traced(leaves, rows):
        values = nan_unless(run.ok, _along(family, leaves, *rows))
    else:
        # Similar numbers of times share one compilation.
        filled = jax.tree.map(lambda own: np.asarray(own)[padded(np.arange(len(own)))], rows)
        values = [jax.device_put(np.asarray(own)[: len(run.ts)]) for own in _along(family, leaves, *filled)]
    return replace(run, _outputs=tuple(values), _output_names=model._outputs)


def _values(model: Any, t: Scalar, x: State, past: Past) -> list[Floats]:
    scope = model._scope({**by_block(model.states, x), "t": t}, past if model._looks_back else None, model._outputs)
    return [jnp.asarray(scope[name], dtype=float) for name in model._outputs]


def _lags(model: Any, run: Trajectory) -> list[Scalar]:
    """The delay of each use of the past, in order."""
    asked: list[Scalar] = []

    def past(lag: Scalar) -> State:
        asked.append(lag)
        return run.ys[0]

    if PAST in model._needed_for(model._outputs):
        _values(model, run.ts[0], run.ys[0], past)
    return asked


def _states_earlier(family: Family, leaves: Leaves, run: Trajectory, rerun: Rerun, history: Any, lag: Scalar) -> Matrix:
    from .delayed.history import own_history

    start, times = run.ts[0], run.ts - lag
    before = jax.vmap((history or own_history(family, run.ys[0], leaves)).at)(jnp.minimum(times, start))
    since = rerun(jnp.append(start, jnp.maximum(times, start))).ys[1:]
    return jnp.where((times < start)[:, None], before, since)


@compiled(static=1, effort=Effort.SOME)
def _along(family: Family, leaves: Leaves, ts: Vector, ys: Matrix, earlier: list[Matrix]) -> list[Floats]:
    def at(t: Scalar, x: State, before: list[State]) -> list[Floats]:
        answers = iter(before)
        return _values(family.build(leaves), t, x, lambda _: next(answers))

    return jax.vmap(at)(ts, ys, earlier)
