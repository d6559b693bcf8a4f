"""10,000 Hopf points with transversality and l1, against a SciPy loop that only locates them, on the same cores."""

import multiprocessing

import numpy as np
from common import CORES, NAJI, header, naji_logs, warm
from scipy.optimize import brentq, fsolve

import ecojax as ej

RATES = np.linspace(0.8, 1.2, 10_000)
STATE = np.array([7.37, 0.49, 52.2])


def locate(r):
    """brentq over fsolve and eigvals, with the Jacobian by hand."""

    def slopes(u, lam):
        S, I, Y = np.exp(u)
        busy = 50 + S + 0.75 * I
        shared = np.array([S * Y / busy, 0.75 * I * Y / busy, -Y]) / busy
        gain = (0.75 * S + 0.5 * I) / busy
        own = [[-r * S / 500, -lam * I / (1 + I) ** 2, 0], [lam * S / (1 + I), -lam * S * I / (1 + I) ** 2, 0]]
        return np.vstack([own + shared, [(0.75 - gain) * S / busy, (0.5 - 0.75 * gain) * I / busy, 0]])

    def growth(lam):
        guess[:] = fsolve(lambda u, lam: naji_logs(0, u, lam, r), guess, (lam,), slopes, xtol=1e-10)
        return np.linalg.eigvals(slopes(guess, lam)).real.max()

    guess = np.log(STATE)
    return brentq(growth, 0.19 + 0.2 * (r - 0.8), 0.22 + 0.2 * (r - 0.8), xtol=1e-10)


def facts(point):
    return {"value": point.value, "transversality": point.transversality, "l1": point.l1}


def main():
    header("10,000 Hopf points")
    with multiprocessing.get_context("spawn").Pool(CORES) as pool:
        pool.map(locate, RATES[: 4 * CORES])
        theirs, _, expected = warm(lambda: np.array(pool.map(locate, RATES, 100)), 3)
    print(f"SciPy: {theirs:.1f} s")
    point = ej.hopf(NAJI, "lam", near=0.25)
    for name, fn in {
        "refine": lambda m: facts(ej.refine(point, m)),
        "hopf": lambda m: facts(ej.hopf(m, "lam", near=0.244, state=STATE)),
    }.items():
        seconds, first, found = warm(lambda fn=fn: ej.sweep(fn, NAJI, {"r": RATES}), 20)
        gap = np.abs(found["value"].values / expected - 1).max()
        print(
            f"ecojax, {name}: {seconds:.3f} s, first call {first:.1f} s, largest difference {gap:.0e}, ratio "
            f"{theirs / seconds:.0f}"
        )


if __name__ == "__main__":
    main()
