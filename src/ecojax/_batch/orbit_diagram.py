"""Local maxima against a parameter."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np

from .._cycles.settle import begin, engine_for, stepper_for
from .._integration.coordinates import leave
from .._integration.march import March, Plan, locate, march_from
from .._models.base import Model, starting_state
from .._models.delays import refuse_delays
from .._models.family import flatten
from .._models.names import resolve
from .._structure.varied import for_search
from .._support.arrays import Flag, Floats, Scalar, State
from .._support.errors import whole_number
from .._support.tables import ends, table
from .engine import Controls
from .sweep import sweep

# The search for each maximum takes at most this many steps, and ends at this time.
_STEPS_FOR_A_PEAK, _LATEST = 400, 1e15
# A slope below this share of the largest is no rise. It is the rounding error of a state that slides along a switch.
_NOISE = 1e-9


@dataclass(frozen=True, repr=False)
class OrbitDiagram:
    """The result of `orbit_diagram`.

    Attributes:
        parameter, values: The parameter and its values.
        state: The state whose maxima were taken.
        maxima: One row for each value. A row of an equilibrium has its level, and unused places have NaN.
    """

    parameter: str
    values: np.ndarray
    state: str
    maxima: np.ndarray

    def plot(self, ax: Any = None) -> Any:
        """Draw the maxima against the parameter, and return the axes."""
        from .._plotting.series import plot_maxima

        return plot_maxima(self, ax)

    def __repr__(self) -> str:
        rows = [(v, np.fmin.reduce(row), np.fmax.reduce(row)) for v, row in zip(self.values, self.maxima)]
        return table((self.parameter, f"lowest maximum of {self.state}", "highest"), ends(rows))


def orbit_diagram(
    model: Model,
    x0: Any,
    parameter: str,
    values: Any,
    *,
    state: str | None = None,
    count: int = 64,
    transient_steps: int = 10_000,
    **controls: Unpack[Controls],
) -> OrbitDiagram:
    """The successive local maxima of one state, after a transient, at each value of a parameter.

    Args:
        model: A model that does not depend on time.
        x0: The initial state. None stands for `model.initial`.
        parameter: The parameter to vary.
        values: Its values.
        state: The state to record. By default the last that is no tally.
        count: The number of maxima at each value.
        transient_steps: The solver steps to discard first. One oscillation takes 10 to 200.
        **controls: As in `sweep`.
    """
    family = for_search(model, "orbit_diagram").family
    refuse_delays(family, "orbit_diagram")
    name, state = (
        family.locate(parameter)[0],
        resolve("state", state or family.names(~family.tallies)[-1], family.states),
    )
    fn = partial(
        _maxima,
        family.states.index(state),
        whole_number("count", count, 1, 10_000),
        whole_number("transient_steps", transient_steps, 0),
    )
    found = sweep(fn, model._with_fields({"_initial": starting_state(model, x0)}), {name: values}, **controls)
    return OrbitDiagram(name, found[name].values, state, found["local maxima"].values)


def _maxima(index: int, count: int, transient: int, model: Model) -> dict[str, Floats]:
    family, theta = flatten(model)
    start = begin(family, theta, model.initial)
    stepper = stepper_for(family, engine_for(family, in_batch=True), theta, start, 1e-9)

    def event(t: Scalar, y: State, slope: State) -> Floats:
        return _NOISE * jnp.abs(slope).max() - slope[index]

    def keep_going(march: March) -> Flag:
        has_time = (march.steps < transient + _STEPS_FOR_A_PEAK * count) & (march.place.t < _LATEST)
        return march.alive & (march.crossings < count) & has_time

    march = march_from(stepper, Plan(event, count, keep_going, lambda march: march.steps >= transient), start.y)
    peaks = jnp.where(jnp.arange(count) < march.crossings, locate(stepper, event, march)[1][:, index], jnp.nan)
    peaks = peaks.at[0].set(jnp.where(march.crossings > 0, peaks[0], march.place.y[index]))
    return {"local maxima": jnp.where(march.alive, leave(peaks, start.log[index]), jnp.nan)}
