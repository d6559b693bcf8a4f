"""The free parameters, and the unbounded coordinates z in which they are optimised."""

from typing import NamedTuple

import numpy as np

from .._support.arrays import Floats, Vector
from .._support.tracing import namespace
from .priors import Prior


class Unknowns(NamedTuple):
    """A bounded value is a logistic function of z, a value with one bound an exponential, and a signed one linear."""

    names: tuple[str, ...]
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    unit: np.ndarray
    priors: tuple[Prior | None, ...]

    @property
    def signed(self) -> np.ndarray:
        """Which have no bound."""
        return np.isinf(self.low) & np.isinf(self.high)

    def _ends(self) -> tuple[np.ndarray, ...]:
        below, above = np.isfinite(self.low), np.isfinite(self.high)
        return below, above, np.where(below, self.low, 0.0), np.where(above, self.high, 0.0)

    def values(self, z: Vector) -> Floats:
        """The parameters at z."""
        xp, (below, above, low, high) = namespace(z), self._ends()
        grown = xp.exp(xp.where(self.signed, 0.0, z))
        return xp.where(
            below & above,
            low + (high - low) * grown / (1 + grown),
            xp.where(below, low + grown, xp.where(above, high - 1 / grown, self.unit * z)),
        )

    def slopes(self, z: Vector) -> Floats:
        """d value / dz."""
        xp, (below, above, low, high) = namespace(z), self._ends()
        grown = xp.exp(xp.where(self.signed, 0.0, z))
        return xp.where(
            below & above,
            (high - low) * grown / (1 + grown) ** 2,
            xp.where(below, grown, xp.where(above, 1 / grown, self.unit)),
        )

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """The z of some parameters."""
        below, above, low, high = self._ends()
        return np.where(
            self.signed,
            values / self.unit,
            np.log(np.where(below, values - low, 1.0) / np.where(above, high - values, 1.0)),
        )

    def log_prior(self, values: Floats) -> Floats:
        """The sum of the priors' log densities."""
        return (
            sum(prior.log_density(values[..., k]) for k, prior in enumerate(self.priors) if prior) + 0 * values[..., 0]
        )
