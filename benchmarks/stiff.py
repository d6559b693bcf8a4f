"""Three stiff problems at default settings, against SciPy's LSODA at matched error.

The peer is `odeint`, which stays in compiled code between calls of the rates and is several times as fast as
`solve_ivp`. It gets rates on Python's own floats, a Jacobian if that helps, and an absolute tolerance that suits.
"""

import numpy as np
from common import header, once, side_by_side, warm
from scipy.integrate import odeint, solve_ivp

import ecojax as ej

TOLERANCES = 10.0 ** np.arange(-4, -13.6, -0.25)


def robertson(A, B, C):
    return [-0.04 * A + 1e4 * B * C, 0.04 * A - 1e4 * B * C - 3e7 * B * B, 3e7 * B * B]


def hires(a, b, c, d, e, f, g, h):
    binding = 280 * f * h
    return [
        -1.71 * a + 0.43 * b + 8.32 * c + 0.0007,
        1.71 * a - 8.75 * b,
        -10.03 * c + 0.43 * d + 0.035 * e,
        8.32 * b + 1.71 * c - 1.12 * d,
        -1.745 * e + 0.43 * f + 0.43 * g,
        -binding + 0.69 * d + 1.71 * e - 0.43 * f + 0.69 * g,
        binding - 1.81 * g,
        -binding + 1.81 * g,
    ]


def oregonator(x, y, z):
    return [77.27 * (y + x * (1 - 8.375e-6 * x - y)), (z - (1 + x) * y) / 77.27, 0.161 * (x - z)]


PROBLEMS = {
    "Robertson": (robertson, [1, 0, 0], np.r_[0, np.logspace(-4, 11, 16)]),
    "HIRES": (hires, [1, 0, 0, 0, 0, 0, 0, 0.0057], np.linspace(0, 321.8122, 11)),
    "Oregonator": (oregonator, [1, 2, 3], np.linspace(0, 360, 13)),
}


def model_of(rates, n):
    class Kinetics(ej.Model):
        states = tuple(f"x{k}" for k in range(n))

        def rates(self, t, x):
            return rates(*x)

    return Kinetics()


def jacobian_of(rates, n):
    import sympy

    symbols = sympy.symbols(f"x:{n}")
    rows = sympy.lambdify(symbols, sympy.Matrix(rates(*symbols)).jacobian(symbols).tolist(), "math")
    return lambda x, t: rows(*x.tolist())


def compare(name, rates, x0, ts):
    model, jacobian = model_of(rates, len(x0)), jacobian_of(rates, len(x0))
    truth = solve_ivp(lambda t, x: rates(*x), ts[[0, -1]], x0, "Radau", ts, rtol=3e-14, atol=1e-30).y.T[1:]

    def error(ys):
        return np.abs(np.asarray(ys)[1:] / truth - 1).max()

    def theirs(rtol, slopes):
        least = truth.min(axis=0)
        return odeint(lambda x, t: rates(*x.tolist()), x0, ts, Dfun=slopes, rtol=rtol, atol=rtol * least, mxstep=10**6)

    first = once(lambda: ej.simulate(model, x0, ts).ys)[0]
    for target in (1e-5, 1e-7, 1e-9):
        # Each side runs at its loosest tolerance that reaches the target.
        own = next(v for v in TOLERANCES if error(ej.simulate(model, x0, ts, rtol=v).ys) < target)
        peers = [
            (next(v for v in TOLERANCES if error(theirs(v, slopes)) < target), slopes) for slopes in (None, jacobian)
        ]
        peer = min(peers, key=lambda setting: warm(lambda: theirs(*setting), 3)[0])
        ours, lsoda = side_by_side(lambda: ej.simulate(model, x0, ts, rtol=own).ys, lambda: theirs(*peer), 15)  # noqa: B023
        times = f"{first:.1f} s | {1e3 * ours:.1f} ms | {1e3 * lsoda:.1f} ms"
        print(f"| {name} | {target:.0e} | {times} | {lsoda / ours:.1f} |", flush=True)


if __name__ == "__main__":
    header("Stiff problems")
    print("| Problem | Error | First call | Warm | LSODA | Times as fast |")
    for name, problem in PROBLEMS.items():
        compare(name, *problem)
