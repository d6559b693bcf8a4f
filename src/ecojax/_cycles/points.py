"""Special points of cycles."""

from typing import Any

import equinox as eqx
import numpy as np

from .._models.forcing import Forcing
from .._steady.kinds import Kind
from .._steady.points import Point
from .._structure.varied import Varied
from .._support.arrays import Floats, Scalar
from .orbit import LimitCycle, Solved, describe


class CyclePoint(Point):
    """A special point of a cycle: a `Point` with the `cycle` there, and its `period`.

    Where the period has no bound, these are of the last cycle that was computed on the way to the loop.
    """

    cycle: LimitCycle
    _forcing: Forcing | None = eqx.field(static=True, default=None)
    _lags: bool = eqx.field(static=True, default=False)  # whether the value of a loop was extrapolated
    _fold: Point | None = None  # of the equilibria, where a saddle-node appears on the cycle

    @property
    def period(self) -> Scalar:
        """The period of the cycle."""
        return self.cycle.period

    @property
    def seasons(self) -> Floats:
        """The periods of the forcing in one period of the cycle. It is NaN without forcing."""
        return self.cycle.seasons

    @property
    def present(self) -> tuple[str, ...]:
        return self.cycle.present

    @property
    def _subject(self) -> str:
        return self.cycle._noun

    def _details(self) -> dict[str, Any]:
        return {name: getattr(self.cycle, name) for name in ("period", "minimum", "maximum", "multipliers")}

    def _record(self) -> dict[str, Any]:
        forcing_period = self._forcing and self._forcing.given
        return {**super()._record(), "cycle": self.cycle._record(), "forcing_period": forcing_period}


def point_on(
    varied: Varied, solved: Solved, kind: Kind, invaders: tuple[str, ...], direction: float, theta: np.ndarray
) -> CyclePoint:
    """The point at a cycle that is solved already. It lies at theta, which differs from the cycle's own at a loop."""
    cycle, model = describe(varied.family, solved), varied.model_at(theta)
    return CyclePoint(
        kind.value,
        varied.names,
        invaders,
        cycle.state,
        model,
        np.asarray(direction),
        np.True_,
        solved,
        cycle,
        varied.forcing,
    )
