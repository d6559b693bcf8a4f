"""The lynx and hare fit against SciPy with restarts, its reliability, its intervals' coverage, and its growth."""

import multiprocessing

import numpy as np
from common import CORES, header, once, warm
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import ecojax as ej

MODEL, DATA = ej.models.LotkaVolterra(), ej.datasets.lynx_hare()
FREE = ["alpha", "beta", "gamma", "delta", "H(0)", "L(0)"]
BEST, LOSS = np.array([0.54015899, 0.027165357, 0.79638604, 0.023694638, 34.602425, 5.8445061]), 2.018661155
GUESSES = BEST[:4] * 10 ** np.random.default_rng(0).uniform(-1, 1, (64, 4))


def logs(p, ts, rtol=1e-7):
    a, b, c, d = p[:4]
    run = solve_ivp(
        lambda t, u: [a - b * np.exp(u[1]), d * np.exp(u[0]) - c],
        ts[[0, -1]],
        np.log(p[4:]),
        "LSODA",
        ts,
        rtol=rtol,
        atol=rtol,
    )
    return run.y if run.success else np.full((2, len(ts)), 1e3)


def with_scipy(rates):
    """One start of least_squares, in the logarithms of parameters and states, within a factor 1000 of the guess."""
    start, seen = np.log([*rates, 30, 4]), np.log([DATA["Hare"], DATA["Lynx"]])
    return (
        2
        * least_squares(
            lambda z: (logs(np.exp(z), DATA.times) - seen).ravel(), start, bounds=(start - 7, start + 7), diff_step=1e-4
        ).cost
    )


def ours(rates, data=DATA):
    return ej.fit(MODEL.replace(dict(zip(FREE, rates))), data, FREE, {"Hare": "H", "Lynx": "L"}, "lognormal")


def simulated(ts, random):
    hare, lynx = np.exp(logs(BEST, ts, 1e-10) + random.normal(0, 0.22, (2, len(ts))))
    return {"t": ts, "Hare": hare, "Lynx": lynx}


def main():
    header("Fitting")
    print(f"ecojax, first call: {once(lambda: ours(BEST[:4]))[0]:.1f} s")
    seconds, losses = once(lambda: [ours(rates).rss for rates in GUESSES])
    hits = np.isclose(losses, LOSS, rtol=1e-5).sum()
    own = seconds / hits
    print(f"ecojax: {hits} of 64 calls reach the optimum, {own:.3f} s for each success")
    with multiprocessing.get_context("spawn").Pool(CORES) as pool:
        pool.map(with_scipy, [BEST[:4]] * CORES)
        seconds, losses = once(lambda: pool.map(with_scipy, GUESSES, 1))
    hits = np.isclose(losses, LOSS, rtol=1e-4).sum()
    print(
        f"SciPy: {hits} of 64 starts reach it, {seconds / hits:.2f} s for each success, ratio "
        f"{seconds / hits / own:.1f}"
    )

    random = np.random.default_rng(1)
    for name, ts in (
        ("21 years", np.arange(21.0)),
        ("210 years", np.arange(210.0)),
        ("21 years, 210 times", np.linspace(0, 20, 210)),
    ):
        data = simulated(ts, random)
        print(f"{name}: {warm(lambda data=data: ours(MODEL.parameters.values(), data), 3)[0]:.2f} s")
    fits = [ours(MODEL.parameters.values(), simulated(np.arange(21.0), random)) for _ in range(200)]
    for name, intervals in (
        ("standard errors", [f.intervals() for f in fits]),
        ("profiles", [f.profile().intervals for f in fits]),
    ):
        covered = np.mean(
            [[low < truth < high for truth, (low, high) in zip(BEST, each.values())] for each in intervals], axis=0
        )
        print(f"coverage of 95% intervals from {name}, over 200 data sets: {dict(zip(FREE, covered.tolist()))}")


if __name__ == "__main__":
    main()
