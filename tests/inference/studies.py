"""Fits to many simulated data sets. The tests run a few, and benchmarks/intervals.py runs 200."""

import numpy as np
from inference import oracles

import ecojax as ej

LOGISTIC = ej.from_equations({"N": "r*N*(1 - N/K)"}, {"r": 0.3, "K": 1000})
TS = np.arange(48.0)
CURVE = 1000 / (1 + 99 * np.exp(-0.3 * TS))
SPIRAL = ej.models.RosenzweigMacArthur(K=1.5)
# The values behind `oracles.spiral_paths`. Its Hopf point lies at K = 2.
TRUTH = {"K": 1.5, "h": 1, "d": 0.2, "N(0)": 1, "P(0)": 0.6, "distance to the Hopf point": 0.5}


def logistic(values, noise, **options):
    return ej.fit(LOGISTIC, {"day": TS, "N": values}, ["r", "K", "N(0)"], noise=noise, **options)


def false_warnings(count):
    """For each kind of noise, the share of fits of the true model that give a warning."""
    random, shares = np.random.default_rng(3), {}
    draws = {
        "normal": lambda: CURVE + random.normal(0, 3, len(TS)),
        "lognormal": lambda: CURVE * random.lognormal(0, 0.2, len(TS)),
        "poisson": lambda: random.poisson(CURVE),
        "negative_binomial": lambda: random.negative_binomial(5, 5 / (5 + CURVE)),
    }
    for noise, draw in draws.items():
        shares[noise] = np.mean([bool(logistic(draw(), noise, starts=1).warnings) for _ in range(count)])

    def fit_to_few():
        data = {"day": TS, "N": random.poisson(4 / (1 + 39 * np.exp(-0.2 * TS)))}
        return ej.fit(LOGISTIC.replace(K=4, r=0.2), data, ["K", "r"], noise="poisson", x0=[0.1], starts=1)

    return shares | {"few counts": np.mean([bool(fit_to_few().warnings) for _ in range(count)])}


def coverage_with_process_noise(count):
    """The share of 95% intervals that cover each true value, and the share of fits that give a warning."""
    random, rows = np.random.default_rng(0), []
    densities = oracles.spiral_paths([0.1, 0.05], count, random) * random.lognormal(0, 0.1, (40, count, 2))
    for counts in densities.swapaxes(0, 1):
        data = {"week": 2.0 * np.arange(40), "N": counts[:, 0], "P": counts[:, 1]}
        fit = ej.fit(SPIRAL, data, ["K", "h", "d"], noise="lognormal", process_noise=["N", "P"], starts=2)
        intervals = [*fit.intervals().values(), ej.tipping_point(fit, "K").distance_interval]
        covers = [low < value < high for (low, high), value in zip(intervals, TRUTH.values())]
        rows.append([*covers, bool(fit.warnings)])
    *covered, warned = np.mean(rows, axis=0)
    return dict(zip(TRUTH, covered)), warned
