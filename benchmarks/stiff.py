"""Three stiff problems at default settings, against SciPy's LSODA at matched error.

SciPy offers LSODA as `solve_ivp`, and as `odeint`, which stays in compiled code between calls of the rates. Each
gets rates on Python's own floats, a Jacobian if that helps, and an absolute tolerance that suits.
"""

from functools import partial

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
    return lambda t, x: rows(*x.tolist())


def compare(name, rates, x0, ts):
    model, jacobian = model_of(rates, len(x0)), jacobian_of(rates, len(x0))
    truth = solve_ivp(lambda t, x: rates(*x), ts[[0, -1]], x0, "Radau", ts, rtol=3e-14, atol=1e-30).y.T[1:]

    def error(ys):
        return np.abs(np.asarray(ys)[1:] / truth - 1).max()

    def field(t, x):
        return rates(*x.tolist())

    def by_odeint(rtol, slopes):
        return odeint(field, x0, ts, Dfun=slopes, rtol=rtol, atol=rtol * truth.min(axis=0), mxstep=10**6, tfirst=True)

    def by_solve_ivp(rtol, slopes):
        return solve_ivp(field, ts[[0, -1]], x0, "LSODA", ts, jac=slopes, rtol=rtol, atol=rtol * truth.min(axis=0)).y.T

    first, ys = once(lambda: ej.simulate(model, x0, ts).ys)
    for target in (1e-5, 1e-7, error(ys)):
        # Each side runs at its loosest tolerance that reaches the target.
        is_default = bool(target == error(ys))
        reaching = (v for v in TOLERANCES if error(ej.simulate(model, x0, ts, rtol=v).ys) < target)
        own = {} if is_default else {"rtol": next(reaching)}
        peers = [
            (next((v for v in TOLERANCES if error(by_odeint(v, slopes)) < target), TOLERANCES[-1]), slopes)
            for slopes in (None, jacobian)
        ]
        peer = min(peers, key=lambda setting: warm(partial(by_odeint, *setting), 3)[0])
        run = partial(ej.simulate, model, x0, ts, **own)
        ours, compiled = side_by_side(run, partial(by_odeint, *peer), 25)
        again, stepped = side_by_side(run, partial(by_solve_ivp, *peer), 5)
        ratios = f"{stepped / again:.1f} | {compiled / ours:.1f}"
        print(
            f"| {name} | {target:.0e}{', the default' * is_default} | {first:.1f} s | {1e3 * ours:.1f} ms | {ratios} |"
        )


if __name__ == "__main__":
    header("Stiff problems")
    print("| Problem | Error | First call | Warm | Times as fast as solve_ivp | As odeint |")
    for name, problem in PROBLEMS.items():
        compare(name, *problem)
