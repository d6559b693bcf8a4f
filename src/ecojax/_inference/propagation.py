"""Carrying a fit's uncertainty through a function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._batch.mapper import Mapper
from .._integration.adjoint import MOST_FORWARD
from .._support.arrays import Floats
from .._support.errors import NumericalError, whole_number
from .._support.notebook import as_html
from .._support.tables import ends, table
from .._support.tracing import traceable
from .uncertainty import Uncertainty

# The fewest draws, and how far one may lie from the optimum in z, where an undetermined unknown would overflow.
_FEWEST_DRAWS, _FARTHEST = 20, 50
_UNDETERMINED = "Some parameters are not determined by the data, so this interval may mean little."


@dataclass(frozen=True, repr=False)
class Estimate:
    """A quantity with its uncertainty.

    Attributes:
        value: Its value at the estimates.
        stderr: Its standard error.
        low, high: The ends of its interval.
        level: The interval's probability.
        draws: If draws were asked for, the value at each, with NaN where it does not exist.
        notes: What to know before trusting the interval.
    """

    value: Any
    stderr: Any
    low: Any
    high: Any
    level: float
    draws: np.ndarray | None
    notes: tuple[str, ...]

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        rows = list(zip(*(np.ravel(v) for v in (self.value, self.stderr, self.low, self.high))))
        return "\n".join(
            [table(("estimate", "standard error", f"{self.level:.0%} from", "to"), ends(rows)), *self.notes]
        )


def propagate(
    fn: Callable[[Floats], Any], z: np.ndarray, sure: Uncertainty, level: float, draws: int | None
) -> Estimate:
    """The uncertainty of `fn(z)`."""
    sure.require_covariance("uncertainty to carry")
    notes = (_UNDETERMINED,) if sure.undetermined.any() else ()
    if draws is None:
        return _linearised(fn, z, sure, level, notes)
    return _from_draws(fn, z, sure, level, notes, whole_number("draws", draws, _FEWEST_DRAWS))


def _linearised(
    fn: Callable[[Floats], Any], z: np.ndarray, sure: Uncertainty, level: float, notes: tuple[str, ...]
) -> Estimate:
    with traceable():
        jacobian = jax.jacrev if len(z) > MOST_FORWARD else jax.jacfwd
        slopes, value = jacobian(lambda v: (jnp.asarray(fn(v), dtype=float),) * 2, has_aux=True)(jnp.asarray(z))
    slopes, value = np.asarray(slopes), np.asarray(value)
    if not np.isfinite(value).any():
        raise NumericalError("The function has no value at the fitted model.")
    stderr = np.sqrt(np.einsum("...i,ij,...j->...", slopes, sure.covariance, slopes).clip(0))
    reach = sure.quantile(level) * stderr
    return Estimate(value[()], stderr[()], (value - reach)[()], (value + reach)[()], level, None, notes)


def _from_draws(
    fn: Callable[[Floats], Any], z: np.ndarray, sure: Uncertainty, level: float, notes: tuple[str, ...], count: int
) -> Estimate:
    """The draws have Student's distribution if the noise was estimated."""
    random = np.random.default_rng(0)
    stretch = 1.0 if np.isinf(sure.freedom) else np.sqrt(sure.freedom / random.chisquare(sure.freedom, (count, 1)))
    errors = stretch * random.multivariate_normal(0 * z, sure.covariance, count, check_valid="ignore")
    points = np.vstack([z, z + np.clip(errors, -_FARTHEST, _FARTHEST)])
    with traceable():
        values = Mapper(lambda _, v: jnp.asarray(fn(v), dtype=float), (), z, count=len(points))((), points)
    value, drawn = values[0], values[1:]
    missing = int((~np.isfinite(drawn)).reshape(count, -1).any(axis=1).sum())
    if missing == count:
        raise NumericalError("The function has no value at any draw.")
    if missing:
        notes += (f"It does not exist at {missing} of {count} draws. The interval is that of the others.",)
    low, high = np.nanquantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return Estimate(value, np.nanstd(drawn, axis=0, ddof=1), low, high, level, drawn, notes)
