"""Sobol indices of the predator's log density at t = 200, against SALib driving SciPy, at equal sample size."""

import multiprocessing

import numpy as np
from common import CORES, NAJI, header, naji_logs, once, warm
from SALib.analyze import sobol as analysis
from SALib.sample import sobol as design
from scipy.integrate import solve_ivp

import ecojax as ej

RANGES, SAMPLES = {"lam": (0.8, 1.1), "r": (0.95, 1.2), "S(0)": (5, 15), "Y(0)": (5, 15)}, 1024


def with_scipy(row):
    return solve_ivp(
        naji_logs, (0, 200), np.log([row[2], 10, row[3]]), "DOP853", args=tuple(row[:2]), rtol=1e-8, atol=1e-8
    ).y[2, -1]


def main():
    header("Sobol indices")
    problem = {"num_vars": len(RANGES), "names": list(RANGES), "bounds": list(RANGES.values())}
    with multiprocessing.get_context("spawn").Pool(CORES) as pool:
        pool.map(with_scipy, [[1, 1, 10, 10]] * 4 * CORES)

        def with_salib():
            rows = design.sample(problem, SAMPLES, calc_second_order=False, seed=1)
            return analysis.analyze(
                problem, np.array(pool.map(with_scipy, rows, 32)), calc_second_order=False, num_resamples=200, seed=1
            )

        theirs, expected = once(with_salib)
    seconds, first, found = warm(
        lambda: ej.sobol(
            lambda m: ej.simulate(m, None, [0, 200], rtol=1e-8).log_ys[-1, 2], NAJI, RANGES, samples=SAMPLES
        )
    )
    gap = np.abs(np.array(list(found.total.values())) - expected["ST"]).max()
    print(
        f"SALib {theirs:.1f} s; ecojax {seconds:.3f} s, first call {first:.1f} s; ratio {theirs / seconds:.0f}; "
        f"total indices differ by {gap:.3f}"
    )


if __name__ == "__main__":
    main()
