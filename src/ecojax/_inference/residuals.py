"""Statistical tests of a fit's residuals.

The levels of all the tests add up to under 0.025, and each is shared among the columns. So where the assumptions hold,
fewer than one fit in twenty is warned about.
"""

import zlib
from typing import NamedTuple

import numpy as np

from .._models.algebra import sinks
from .._models.expression import names_in
from .._models.graph import graph_of, is_wide
from .._models.groups import blocks_of
from .likelihood import Likelihood, Misfit
from .noise import GAUSSIAN, size_of
from .updates import noise_variance

# The levels of the tests: of neighbouring residuals, of all short lags together, of the scatter, and of a steady rise.
_OF_NEIGHBOURS, _OF_LAGS, _OF_SCATTER, _OF_A_RISE = 0.012, 0.003, 0.005, 0.003
# The lags are at most this many, and at most this share of a series. A test needs this many pairs, or rises.
_MOST_LAGS, _LAG_SHARE, _FEWEST = 10, 0.25, 5
# Less than this correlation, or ratio of variances, changes no interval by much.
_SLIGHT_CORRELATION, _SLIGHT_SCATTER = 0.1, 1.2
# Residuals are only rounding if their noise is this share of the data's spread. They are too if they stay within the
# data's last decimal, of at most so many, while the data span so many units of it.
_ROUNDING, _MOST_DECIMALS, _MANY_STEPS = 1e-4, 7, 20
# A count is as good as Gaussian if its prediction's variance is this many times that of its noise.
_SHARP = 4.0
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(41)
# The slopes are left out of the tests if there are more numbers in them than this.
_MOST_SLOPES = 20_000_000


class Residuals(NamedTuple):
    """A misfit with its residuals as standard normal variables, and its rows of a basis of what the fit can absorb."""

    misfit: Misfit
    normal: np.ndarray
    basis: np.ndarray
    times: np.ndarray
    groups: np.ndarray

    @property
    def name(self) -> str:
        """The column's name."""
        return self.misfit.series.name

    @property
    def freedom(self) -> float:
        """The degrees of freedom that the fit leaves to the residuals."""
        return max(len(self.normal) - float((self.basis**2).sum()), 1.0)

    def by_time(self, values: np.ndarray, power: float) -> tuple[np.ndarray, np.ndarray]:
        """The sums of some rows over each time of each group, over a power of their number; and the group of each."""
        is_first = np.append(True, (np.diff(self.times) != 0) | (np.diff(self.groups) != 0))
        firsts = np.flatnonzero(is_first)
        counts = np.diff(np.append(firsts, len(values))) ** power
        return (np.add.reduceat(values, firsts, axis=0).T / counts).T, self.groups[firsts]


def residuals_of(likelihood: Likelihood, misfits: list[Misfit]) -> list[Residuals]:
    """Those of each column."""
    slopes, bases = [own.slopes for own in misfits if own.slopes is not None], np.zeros((likelihood.count, 0))
    if slopes and sum(own.size for own in slopes) <= _MOST_SLOPES:
        whole = np.nan_to_num(np.concatenate(slopes), posinf=0.0, neginf=0.0)
        vectors, strengths, _ = np.linalg.svd(whole / (np.linalg.norm(whole, axis=0) + 1e-300), full_matrices=False)
        bases = vectors[:, strengths > 1e-6]
    bases = np.split(bases, np.cumsum([len(own.residual) for own in misfits])[:-1])
    groups = np.unique(likelihood.data.groups, return_inverse=True)[1]
    # With one seed for all data, its own pattern would raise or lower the level of every test.
    random = np.random.default_rng(zlib.crc32(np.concatenate([own.series.column.y for own in misfits]).tobytes()))
    return [
        Residuals(own, _as_normal(own, random), basis, likelihood.data.times[own.series.rows], groups[own.series.rows])
        for own, basis in zip(misfits, bases)
    ]


def _as_normal(misfit: Misfit, random: np.random.Generator) -> np.ndarray:
    """Residuals that are standard normal if the fit is right. For counts they are Dunn and Smyth's, of quantiles."""
    from scipy.special import ndtri

    column, link, expected = misfit.series.column, misfit.link, misfit.expected
    if column.kind in GAUSSIAN:
        return misfit.residual
    means, weights, is_sharp = expected[None], np.ones(1), np.zeros(len(expected), bool)
    if misfit.variance.any():
        eta = link.of(expected)
        means, weights = link.back(eta[None] + _NODES[:, None] * np.sqrt(misfit.variance)), _WEIGHTS / _WEIGHTS.sum()
        is_sharp = misfit.variance > _SHARP * noise_variance(column, link, eta, misfit.scale)
    below, up_to = (weights @ column.share_up_to(column.y - k, means, misfit.scale) for k in (1, 0))
    shares = np.clip(below + random.uniform(size=len(below)) * (up_to - below), 1e-15, 1 - 1e-15)
    return np.where(is_sharp, misfit.residual, ndtri(shares))


def is_rounding(column: Residuals) -> bool:
    """Whether the data lie on the curve, as values that were computed from it do."""
    own, misfit = column.misfit.series.column, column.misfit
    if misfit.variance.any():
        return False
    if own.kind in GAUSSIAN and misfit.scale < _ROUNDING * size_of(own.kind, own.y):
        return True
    steps = (
        step
        for step in 10.0 ** -np.arange(_MOST_DECIMALS)
        if np.allclose(own.y / step, (own.y / step).round(), 0, 1e-6)
    )
    step = next(steps, 0.0)
    return np.ptp(own.y) > _MANY_STEPS * step and np.abs(own.y - own.trials * misfit.expected).max() <= step


def correlation_in(column: Residuals, share: float) -> tuple[int, float] | None:
    """The lag and the size of a correlation among the residuals that chance does not explain."""
    from scipy.special import chdtrc, ndtr

    (residuals, groups), basis = column.by_time(column.normal, 0.5), column.by_time(column.basis, 0.5)[0]
    count, freedom = len(residuals), max(len(residuals) - float((basis**2).sum()), 1.0)
    longest = np.unique(groups, return_counts=True)[1].max()
    values, scores = [], []
    for lag in range(1, max(1, min(_MOST_LAGS, int(_LAG_SHARE * longest))) + 1):
        paired = groups[lag:] == groups[:-lag]
        if paired.sum() < _FEWEST or not residuals.any():
            break
        values.append(float((residuals[lag:] * residuals[:-lag])[paired].sum() / (residuals**2).sum()))
        # A fit takes the smooth part out of its residuals, which leaves them a negative correlation.
        expected = -float((basis[lag:] * basis[:-lag])[paired].sum()) / freedom
        scores.append((values[-1] - expected) * np.sqrt(freedom * (count + 2) / paired.sum()))
    if not values:
        return None
    if ndtr(-scores[0]) < share * _OF_NEIGHBOURS and values[0] > _SLIGHT_CORRELATION:
        return 1, values[0]
    # A cycle that is sampled a few times in each period shows only at longer lags.
    later = np.square(scores[1:])
    if len(later) and chdtrc(len(later), later.sum()) < share * _OF_LAGS:
        strongest = 1 + int(np.argmax(later))
        return (strongest + 1, values[strongest]) if abs(values[strongest]) > _SLIGHT_CORRELATION else None
    return None


def excess_scatter(likelihood: Likelihood, column: Residuals, share: float) -> float | None:
    """How many times larger the variance is than a noise allows whose size is not estimated, if it clearly is."""
    from scipy.special import chdtrc

    if (scale := likelihood.scale_of.get(column.name)) is not None and scale not in likelihood.request["parameters"]:
        return None
    squares = float((column.normal**2).sum())
    if squares < _SLIGHT_SCATTER * column.freedom or chdtrc(column.freedom, squares) > share * _OF_SCATTER:
        return None
    # Pearson's residuals are not cut off, but a count that the model all but rules out would swamp them.
    sizes = np.abs(column.misfit.residual)
    return max(squares, float((np.minimum(sizes, 10 * np.quantile(sizes, 0.9)) ** 2).sum())) / column.freedom


def looks_cumulative(likelihood: Likelihood, column: Residuals, share: float, is_suspect: bool) -> bool:
    """Whether a column never falls although its noise should make it, or there is another reason to wonder."""
    from scipy.special import log_ndtr

    misfit, own = column.misfit, column.misfit.series.column
    values, groups = column.by_time(own.y / own.trials, 1.0)
    paired = groups[1:] == groups[:-1]
    changes = np.diff(values)[paired]
    if (changes < 0).any() or (changes > 0).sum() < _FEWEST or column.name in likelihood.data.since:
        return False
    if is_suspect or "cumul" in column.name.lower() or _is_tally(likelihood, column.name):
        return True
    expected = column.by_time(misfit.expected, 1.0)[0]
    variances = column.by_time(own.variance(misfit.expected, misfit.scale), 2.0)[0]
    # A tie is no fall, and counts can tie.
    slack = 0.0 if own.kind in GAUSSIAN else 0.5 / own.trials.max()
    margins = (np.diff(expected) + slack) / np.sqrt(variances[1:] + variances[:-1])
    return bool(log_ndtr(margins[paired]).sum() < np.log(share * _OF_A_RISE))


def _is_tally(likelihood: Likelihood, name: str) -> bool:
    """Whether a column measures only states that add something up, and on which no rate depends."""
    observer, k = likelihood.observer, list(likelihood.request["observe"]).index(name)
    family = observer.family
    if observer.counted[k] or family.is_driven or is_wide(family):
        return False
    rates, blocks = graph_of(family).rates, blocks_of(family.states)
    is_tally = sinks(rates) & np.array([not rate.states >> j & 1 for j, rate in enumerate(rates)])
    used = [is_tally[blocks[own]].all() for own in names_in(observer.columns[k]) if own in blocks]
    return bool(used) and all(used)
