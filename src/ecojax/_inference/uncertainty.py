"""The covariance of the estimates, and what the data leave undetermined."""

from typing import NamedTuple

import numpy as np

from .._support.errors import InputError
from .._support.tables import listing
from .likelihood import Likelihood
from .noise import SCALED
from .unknowns import Unknowns

# A standard error of 2 in the logarithm puts the ends of a 95% interval a factor 2500 apart.
_WIDE = 2.0
# The entries of a larger array are counted in a message, and not named.
_FEW = 9


class Uncertainty(NamedTuple):
    """The covariance of z, the degrees of freedom for intervals, and the undetermined unknowns with their messages.

    `size` counts the unknowns, less what a penalty holds fixed. With too many of them the covariance is empty.
    """

    covariance: np.ndarray
    freedom: float
    undetermined: np.ndarray
    messages: list[str]
    size: float

    @property
    def spread(self) -> np.ndarray:
        """The standard error of each z, or NaN."""
        return np.sqrt(np.diag(self.covariance)) if self.covariance.size else np.full(len(self.undetermined), np.nan)

    def require_covariance(self, what: str) -> None:
        """Refuse something that needs the covariance, if there is none."""
        if not self.covariance.size:
            raise InputError(f"There is no {what}: this fit is too large for a covariance of its unknowns.")

    def quantile(self, level: float) -> float:
        """The multiple of a standard error that gives an interval this probability."""
        from scipy import stats

        return float(stats.t.ppf((1 + level) / 2, self.freedom))


def assess(likelihood: Likelihood, z: np.ndarray, information: np.ndarray) -> Uncertainty:
    """Invert the information. Where the noise is estimated, allow for the fitted degrees of freedom."""
    unknowns = likelihood.unknowns
    if not likelihood.has_slopes:
        return Uncertainty(np.zeros((0, 0)), np.inf, np.zeros(len(z), bool), [], len(z))
    estimated = any(
        s.column.kind in SCALED and likelihood.scale_of[s.name] in likelihood.fitted_scales for s in likelihood.series
    )
    size = np.sqrt(np.diag(information)) + 1e-12
    strengths, directions = np.linalg.eigh(information / np.outer(size, size))
    # Slopes carry the solver's error, so information below its square is none at all.
    flat = strengths < 1e-13
    covariance = (directions / np.maximum(strengths, 1e-30) * ~flat) @ directions.T / np.outer(size, size)
    count = len(z) - float(np.diag(covariance) @ unknowns.penalty_slopes(z)[1]) if unknowns.penalty.any() else len(z)
    spare = max(likelihood.count - count, 1)
    covariance *= likelihood.count / spare if estimated else 1.0
    null = directions[:, flat] / size[:, None]
    null /= np.linalg.norm(null, axis=0) + 1e-300
    covariance += 1e4 * np.where(np.abs(null) > 1e-4, null, 0) @ np.where(np.abs(null) > 1e-4, null, 0).T
    undetermined = (np.abs(null) > 1e-3).any(axis=1) | (np.sqrt(np.diag(covariance)) > _WIDE) & ~unknowns.signed
    is_many = np.isin(np.arange(len(z)), [k for own in unknowns.arrays.values() if own.size > _FEW for k in own.flat])
    is_many |= unknowns.is_weight
    messages = _explain(unknowns, z, covariance, undetermined & ~is_many) + _of_arrays(unknowns, undetermined & is_many)
    return Uncertainty(covariance, spare if estimated else np.inf, undetermined, messages, count)


def _of_arrays(unknowns: Unknowns, undetermined: np.ndarray) -> list[str]:
    counts = {name: undetermined[places].sum() for name, places in unknowns.arrays.items()}
    parts = [
        f"{count} of the {unknowns.arrays[name].size} entries of {name}" for name, count in counts.items() if count
    ]
    return [f"The data cannot determine {listing(parts)}. Give them a penalty=, or fix some."] if parts else []


def _explain(unknowns: Unknowns, z: np.ndarray, covariance: np.ndarray, undetermined: np.ndarray) -> list[str]:
    from scipy.sparse.csgraph import connected_components

    index, spread = np.flatnonzero(undetermined), np.sqrt(np.diag(covariance))
    if not len(index):
        return []
    _, labels = connected_components(
        np.abs(covariance / np.outer(spread, spread))[np.ix_(index, index)] > 0.9, directed=False
    )
    messages, moved = [], z - unknowns.coordinates(unknowns.start)
    for members in (index[labels == label] for label in np.unique(labels)):
        names = [unknowns.names[k] for k in members]
        limits = [
            f"{unknowns.names[k]} towards {unknowns.high[k] if moved[k] > 0 else unknowns.low[k]:g}"
            for k in members
            if abs(moved[k]) > 6
        ]
        runs = f" The fit drives {listing(limits).replace('towards inf', 'towards infinity')}." * bool(limits)
        if len(members) == 1:
            messages.append(f"The data cannot determine {names[0]}.{runs} Fix it, bound it or give it a prior.")
            continue
        variances, directions = np.linalg.eigh(covariance[np.ix_(members, members)])
        powers = (
            directions[:, 0] / directions[np.argmax(np.abs(directions[:, 0]) > 0.9 * np.abs(directions[:, 0]).max()), 0]
        )
        product = " * ".join(
            name if abs(p - 1) < 0.03 else f"{name}^{p:.2g}" for name, p in zip(names, powers) if abs(p) > 0.03
        )
        known = (
            f", only about {product}"
            if len(members) == 2 and variances[0] < 1 and (unknowns.low[members] == 0).all()
            else ""
        )
        messages.append(
            f"The data cannot determine {listing(names)} separately{known}.{runs} Fix one of them, or give it a prior."
        )
    return messages
