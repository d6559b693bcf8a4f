"""The covariance of the estimates, and what the data leave undetermined."""

from typing import NamedTuple

import numpy as np

from .._support.errors import InputError
from .._support.tables import listing
from .descent import descend
from .likelihood import Likelihood
from .unknowns import Unknowns

# A standard error of 2 in the logarithm puts the ends of a 95% interval a factor 2500 apart.
_WIDE = 2.0
# The entries of a larger array are counted in a message, and not named.
_FEW = 9
# A noise may be zero if its logarithm has a larger standard error than this, and zero costs less than the next.
_BLURRED, _SIGNIFICANT = 0.5, 1.92
# It is raised until the log-likelihood has lost this. These changes of its logarithm from the guess are tried.
_ONE_ERROR, _RAISED = 0.5, np.arange(-7, 2.1, 0.5)
# The steps, and the gain at which they stop, with which the other unknowns make up for a noise of zero.
_MAKING_UP = (30, 0.01)


class Uncertainty(NamedTuple):
    """The covariance of z, the degrees of freedom for intervals, and the undetermined unknowns with their messages.

    `size` counts the unknowns, less what a penalty holds fixed. With too many of them the covariance is empty.
    It is that at the `centre`, which differs from the optimum only in a noise that the data cannot tell from zero.
    """

    covariance: np.ndarray
    freedom: float
    undetermined: np.ndarray
    messages: list[str]
    size: float
    centre: np.ndarray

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

    def scores(self, level: float, count: int) -> np.ndarray:
        """Normal draws, stretched so that their interval is that of `quantile`."""
        stretch = self.quantile(level) / self._replace(freedom=np.inf).quantile(level)
        return stretch * np.random.default_rng(0).normal(size=count)


def assess(likelihood: Likelihood, z: np.ndarray, information: np.ndarray) -> Uncertainty:
    """Invert the information. Where the noise is estimated, allow for the fitted degrees of freedom."""
    unknowns = likelihood.unknowns
    if not likelihood.has_slopes:
        return Uncertainty(np.zeros((0, 0)), np.inf, np.zeros(len(z), bool), [], len(z), z)
    estimated, (z, information) = likelihood.estimates_noise, _off_zero(likelihood, z, information)
    size = np.sqrt(np.diag(information)) + 1e-12
    strengths, directions = np.linalg.eigh(information / np.outer(size, size))
    # Slopes carry the solver's error, so information below its square is none at all.
    flat = strengths < 1e-13
    covariance = (directions / np.maximum(strengths, 1e-30) * ~flat) @ directions.T / np.outer(size, size)
    count = len(z) - float(np.diag(covariance) @ unknowns.penalty_slopes(z)[1]) if unknowns.penalty.any() else len(z)
    spare = max(likelihood.count - count + unknowns.is_noise.sum(), 1)
    covariance *= likelihood.count / spare if estimated else 1.0
    null = directions[:, flat] / size[:, None]
    null /= np.linalg.norm(null, axis=0) + 1e-300
    covariance += 1e4 * np.where(np.abs(null) > 1e-4, null, 0) @ np.where(np.abs(null) > 1e-4, null, 0).T
    undetermined = (np.abs(null) > 1e-3).any(axis=1) | (np.sqrt(np.diag(covariance)) > _WIDE) & ~unknowns.signed
    undetermined &= ~unknowns.is_noise
    is_many = np.isin(np.arange(len(z)), [k for own in unknowns.arrays.values() if own.size > _FEW for k in own.flat])
    is_many |= unknowns.is_weight
    messages = _explain(unknowns, z, covariance, undetermined & ~is_many) + _of_arrays(unknowns, undetermined & is_many)
    return Uncertainty(covariance, spare if estimated else np.inf, undetermined, messages, count, z)


def _off_zero(likelihood: Likelihood, z: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each noise that cannot be told from zero raised by one standard error, as a z with its information.

    At zero, a fit would be as sure as one without that noise, although the data allow for some.
    """
    unknowns = likelihood.unknowns
    if not unknowns.is_noise.any():
        return z, information
    variances = np.diag(np.linalg.pinv(information, rcond=1e-30, hermitian=True))
    blurred = np.flatnonzero(unknowns.is_noise & ((variances > _BLURRED**2) | (np.diag(information) < _BLURRED**-2)))
    if not len(blurred):
        return z, information
    is_held, levels = np.eye(len(z), dtype=bool)[blurred], np.maximum(z, unknowns.coordinates(unknowns.start))
    zeros = np.where(is_held, np.minimum(z, levels + _RAISED[0]), z)
    at_zero = descend(lambda trial, _: likelihood(trial), zeros, *_MAKING_UP, ~is_held, is_noise=unknowns.is_noise)
    centre, best = z.copy(), likelihood(z[None]).cost[0]
    for k in blurred[at_zero.at.cost < best + _SIGNIFICANT]:
        trials = np.tile(z, (len(_RAISED), 1))
        trials[:, k] = np.maximum(levels[k] + _RAISED, z[k])
        losses = np.maximum.accumulate(np.append(0.0, likelihood(trials).cost - best))
        centre[k] = np.interp(np.sqrt(_ONE_ERROR), np.sqrt(losses.clip(max=1e6)), np.append(z[k], trials[:, k]))
    at = likelihood(centre[None])
    return (centre, at.information[0]) if np.isfinite(at.cost[0]) else (z, information)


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
