"""The covariance of the estimates, and what the data leave undetermined."""

from typing import NamedTuple

import numpy as np

from .._support.tables import listing
from .likelihood import Likelihood
from .noise import SCALED
from .unknowns import Unknowns

# A standard error of 2 in the logarithm puts the ends of a 95% interval a factor 2500 apart.
_WIDE = 2.0


class Uncertainty(NamedTuple):
    """The covariance of z, the degrees of freedom for intervals, and the undetermined unknowns with their messages."""

    covariance: np.ndarray
    freedom: float
    undetermined: np.ndarray
    messages: list[str]

    def quantile(self, level: float) -> float:
        """The multiple of a standard error that gives an interval this probability."""
        from scipy import stats

        return float(stats.t.ppf((1 + level) / 2, self.freedom))


def assess(likelihood: Likelihood, z: np.ndarray, information: np.ndarray) -> Uncertainty:
    """Invert the information. Where the noise is estimated, allow for the fitted degrees of freedom."""
    unknowns, spare = likelihood.unknowns, max(likelihood.count - len(z), 1)
    estimated = any(
        s.column.kind in SCALED and likelihood.scale_of[s.name] in likelihood.fitted_scales for s in likelihood.series
    )
    size = np.sqrt(np.diag(information)) + 1e-12
    strengths, directions = np.linalg.eigh(information / np.outer(size, size))
    # Slopes carry the solver's error, so information below its square is none at all.
    flat = strengths < 1e-13
    covariance = (directions / np.maximum(strengths, 1e-30) * ~flat) @ directions.T / np.outer(size, size)
    covariance *= likelihood.count / spare if estimated else 1.0
    null = directions[:, flat] / size[:, None]
    null /= np.linalg.norm(null, axis=0) + 1e-300
    covariance += 1e4 * np.where(np.abs(null) > 1e-4, null, 0) @ np.where(np.abs(null) > 1e-4, null, 0).T
    undetermined = (np.abs(null) > 1e-3).any(axis=1) | (np.sqrt(np.diag(covariance)) > _WIDE) & ~unknowns.signed
    return Uncertainty(
        covariance, spare if estimated else np.inf, undetermined, _explain(unknowns, z, covariance, undetermined)
    )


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
