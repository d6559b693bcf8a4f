"""Local maxima against a parameter."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np

from .._cycles.seasons import RUN, Seasonal, repetition, run_seasons
from .._cycles.settle import begin, engine_for, stepper_for
from .._integration.coordinates import leave
from .._integration.march import March, Plan, locate, march_from
from .._models.algebra import sinks
from .._models.base import Model
from .._models.delays import refuse_delays
from .._models.family import flatten
from .._models.forcing import Forcing
from .._models.names import resolve
from .._models.restarting import started_for_sweep
from .._models.switching import all_changes
from .._structure.varied import for_seasons
from .._support.arrays import Flag, Floats, Scalar, State
from .._support.errors import whole_number
from .._support.files import PathLike, write_json
from .._support.notebook import as_html
from .._support.tables import ends, table
from .._support.tracing import floats
from .engine import Controls
from .sweep import sweep

_RTOL = 1e-9
# The search for each maximum takes at most this many steps, and ends at this time.
_STEPS_FOR_A_PEAK, _LATEST = 400, 1e15
# A slope below this share of the largest is no rise. It is the rounding error of a state that slides along a switch.
_NOISE = 1e-9
# The transient has a fixed length, so a run may repeat as roughly as one with this swing does.
_LENIENT = 5e3
# The names of the sweep's results, which stores hold.
_RECORDED = ("local maxima", "samples of each season", "seasons in a period")


@dataclass(frozen=True, repr=False)
class OrbitDiagram:
    """The result of `orbit_diagram`.

    Attributes:
        parameter, values: The parameter and its values.
        state: The state whose maxima were taken.
        maxima: One row for each value. A row of an equilibrium has its level, and unused places have NaN.
        samples: With forcing, the state at the start of successive seasons, one row for each value. Otherwise None.
        seasons: With forcing, the seasons after which each run repeats, or NaN if it does not. Otherwise None.
    """

    parameter: str
    values: np.ndarray
    state: str
    maxima: np.ndarray
    samples: np.ndarray | None = None
    seasons: np.ndarray | None = None

    def to_json(self, path: PathLike | None = None) -> str:
        """The JSON text, which is also written to `path` if that is given."""
        return write_json("orbit_diagram", 1, vars(self), path)

    def plot(self, ax: Any = None) -> Any:
        """Draw the maxima, or with forcing the samples, against the parameter, and return the axes."""
        from .._plotting.series import plot_maxima

        return plot_maxima(self, ax)

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        rows = [(v, np.fmin.reduce(row), np.fmax.reduce(row)) for v, row in zip(self.values, self.maxima)]
        header = (self.parameter, f"lowest maximum of {self.state}", "highest")
        if self.seasons is None:
            return table(header, ends(rows))
        periods = [int(count) if count > 0 else "none" for count in self.seasons]
        return table((*header, "period in seasons"), ends([(*row, own) for row, own in zip(rows, periods)]))


def orbit_diagram(
    model: Model,
    x0: Any,
    parameter: str,
    values: Any,
    *,
    state: str | None = None,
    count: int = 64,
    transient_steps: int = 10_000,
    forcing_period: float | str | None = None,
    **controls: Unpack[Controls],
) -> OrbitDiagram:
    """The successive local maxima of one state, after a transient, at each value of a parameter.

    Args:
        model: The model.
        x0: The initial state. None stands for `model.initial`.
        parameter: The parameter to vary.
        values: Its values.
        state: The state to record. By default the last that is no tally.
        count: The number of maxima at each value.
        transient_steps: The solver steps to discard first. One oscillation takes 10 to 200.
        forcing_period: As in `limit_cycle`. The state is then also sampled once in each season.
        **controls: As in `sweep`.
    """
    known = floats("values", values)
    known = known[np.isfinite(known)]
    ranges = {parameter: (float(known.min()), float(known.max()))} if known.size else {}
    varied = for_seasons(model, "orbit_diagram", ranges, forcing_period)
    forcing, family = varied.forcing, varied.family
    refuse_delays(family, "orbit_diagram")
    name = family.locate(parameter)[0]
    state = resolve("state", state or family.names(~family.tallies)[-1], family.states)
    fn = partial(
        _record,
        forcing,
        family.states.index(state),
        whole_number("count", count, 1, 10_000),
        whole_number("transient_steps", transient_steps, 0),
    )
    found = sweep(fn, started_for_sweep(model, x0, [name]), {name: values}, **controls)
    return OrbitDiagram(name, found[name].values, state, *(found[own].values for own in _RECORDED if own in found))


def _record(forcing: Forcing | None, index: int, count: int, transient: int, model: Model) -> dict[str, Floats]:
    found: list[Any] = [_maxima(index, count, transient, model)]
    if forcing is not None:
        # These take a run of their own, whose steps end on each season.
        found += _samples(forcing, index, count, transient, model)
    return dict(zip(_RECORDED, found))


def _samples(forcing: Forcing, index: int, count: int, transient: int, model: Model) -> tuple[Floats, Scalar]:
    """One state at the start of each of some seasons, and the seasons after which all repeat."""
    family, theta = flatten(model)
    start = Seasonal.of(begin(family, theta, model.initial), forcing.period(family, theta))
    stepper = stepper_for(family, engine_for(family, in_batch=True), theta, start.plain, _RTOL)
    walk, run = run_seasons(stepper, start, transient, max(count, RUN))
    size = jnp.where(start.log, 1.0, jnp.abs(run.y).max(axis=0) + start.scale)
    # A tally never repeats.
    counts = sinks(all_changes(family))
    found = repetition(jnp.where(counts[None], 0.0, run.y[-RUN:] / size[None]), _LENIENT + 0 * size, start.log)
    samples = jnp.where(walk.is_on_time, leave(run.y[-count:, index], start.log[index]), jnp.nan)
    return samples, jnp.where(walk.is_on_time & found.closes, found.seasons, jnp.nan)


def _maxima(index: int, count: int, transient: int, model: Model) -> Floats:
    family, theta = flatten(model)
    start = begin(family, theta, model.initial)
    stepper = stepper_for(family, engine_for(family, in_batch=True), theta, start, _RTOL)

    def event(t: Scalar, y: State, slope: State) -> Floats:
        return _NOISE * jnp.abs(slope).max() - slope[index]

    def keep_going(march: March) -> Flag:
        has_time = (march.steps < transient + _STEPS_FOR_A_PEAK * count) & (march.place.t < _LATEST)
        return march.alive & (march.crossings < count) & has_time

    march = march_from(stepper, Plan(event, count, keep_going, lambda march: march.steps >= transient), start.y)
    peaks = jnp.where(jnp.arange(count) < march.crossings, locate(stepper, event, march)[1][:, index], jnp.nan)
    peaks = peaks.at[0].set(jnp.where(march.crossings > 0, peaks[0], march.place.y[index]))
    return jnp.where(march.alive, leave(peaks, start.log[index]), jnp.nan)
