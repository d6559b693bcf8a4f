"""The fit of a constant to each column, which any curve must beat."""

import numpy as np

from .likelihood import Likelihood
from .noise import GAUSSIAN, Noise

# A fit explains little if it gains less than this on a constant for each observation, as with two thirds of a variance.
_EXPLAINED = 0.55


def constant_log_likelihood(likelihood: Likelihood) -> float:
    """The log-likelihood of the best constants, with the noise that suits them."""
    levels = []
    for own in likelihood.series:
        column = own.column
        if column.kind in GAUSSIAN:
            mean = np.mean(column.straight(column.y))
            levels.append(mean if column.kind is Noise.NORMAL else np.exp(mean) - (column.kind is Noise.LOG1P))
        else:
            levels.append(column.y.sum() / column.trials.sum())
    expected = [np.full((1, len(own.rows)), level) for own, level in zip(likelihood.series, levels)]
    scales = likelihood.best_scales(expected)
    pairs = zip(likelihood.series, expected)
    return float(sum(own.column.log_likelihood(mu, likelihood.scale(own, scales)).sum() for own, mu in pairs))


def explains_little(likelihood: Likelihood, log_likelihood: float) -> bool:
    """Whether a fit leaves much of the data's variation unexplained."""
    return bool(log_likelihood - constant_log_likelihood(likelihood) < _EXPLAINED * likelihood.count)


def is_no_better(likelihood: Likelihood, log_likelihood: float) -> bool:
    """Whether a fit gains less on the constants than chance gives its further unknowns."""
    further = int(np.sum(~likelihood.unknowns.is_noise)) - len(likelihood.series)
    is_shrunk = likelihood.unknowns.penalty.any() or likelihood.unknowns.is_weight.any()
    by_chance = 0.0 if is_shrunk else max(further, 1) / 2
    return bool(log_likelihood - constant_log_likelihood(likelihood) < by_chance)
