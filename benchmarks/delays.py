"""2,048 runs of Mackey and Glass's equation: ecojax against jitcdde, on the same cores.

A point's error is the relative one in its final state, against the method of steps with a fixed Runge-Kutta step.
jitcdde runs at some tolerances, and ecojax at the loosest at which neither the median nor the 99th percentile of the
errors is larger. jitcdde compiles once in each process, with the parameters left open.
"""

import multiprocessing
import subprocess
import sys
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np

GRID = {"tau": np.linspace(2, 17, 64), "beta": np.linspace(0.15, 0.25, 32)}
POINTS = np.stack(np.meshgrid(*GRID.values(), indexing="ij"), axis=-1).reshape(-1, 2)
START, END, DECAY = 1.2, 500.0, 0.1
PEER_TOLERANCES = (1e-5, 1e-6, 1e-8)
STEPS_IN_A_DELAY = 500


def rate(x, then, beta):
    return beta * then / (1 + then**10) - DECAY * x


def by_steps(per_delay):
    """Classical Runge-Kutta, with a whole number of steps in a delay and cubic Hermite values between them."""
    tau, beta = POINTS.T
    h, ends = tau / per_delay, np.full(len(tau), np.nan)
    x, count = np.full(len(tau), START), 0
    past = np.full((per_delay, 3, len(tau)), START)
    while np.isnan(ends).any():
        early, middle, late = past[count % per_delay]
        k1 = rate(x, early, beta)
        k2 = rate(x + h / 2 * k1, middle, beta)
        k3 = rate(x + h / 2 * k2, middle, beta)
        moved = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3, late, beta))
        between = partial(hermite, x, moved, h * k1, h * rate(moved, late, beta))
        share = END / h - count
        ends = np.where(np.isnan(ends) & (share <= 1), between(share), ends)
        past[count % per_delay] = x, between(0.5), moved
        x, count = moved, count + 1
    return ends


def hermite(a, b, slope_a, slope_b, s):
    return (1 - s) * a + s * b + s * (s - 1) * ((1 - 2 * s) * (b - a) + (s - 1) * slope_a + s * slope_b)


@cache
def compiled_peer():
    import symengine
    from jitcdde import jitcdde, t, y

    tau, beta = symengine.symbols("tau beta")
    solver = jitcdde([rate(y(0), y(0, t - tau), beta)], control_pars=[tau, beta], max_delay=17.0, verbose=False)
    solver.compile_C()
    return solver


def by_jitcdde(tol, point):
    """`adjust_diff` takes it over the kink at the start. Its other ways are no faster, and no more accurate."""
    solver = compiled_peer()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solver.purge_past()
        solver.constant_past([START])
        solver.set_integration_parameters(rtol=tol, atol=0, first_step=0.1, max_step=point[0], min_step=1e-13)
        solver.set_parameters(*point)
        solver.adjust_diff(1e-10)
        return solver.integrate(END)[0]


@cache
def model():
    import ecojax as ej

    # The tolerance is a parameter, so that all tolerances share one compilation.
    class MackeyGlass(ej.Model):
        states = ("x",)
        beta: float = 0.2
        tau: float = 17.0
        rtol: float = 1e-10

        def rates(self, t, x, past):
            return (rate(x[0], past(self.tau)[0], self.beta),)

    return MackeyGlass()


def final(model, end=END):
    import ecojax as ej

    return ej.simulate(model, [START], [0, end], rtol=model.rtol, max_steps=10**8).ys[-1, 0]


def ours(rtol):
    import ecojax as ej

    return ej.sweep(final, model().replace(rtol=rtol), GRID)["value"].values.ravel()


def main():
    from common import CORES, header, once, side_by_side

    header("A sweep of 2,048 runs of Mackey and Glass's equation")
    exact = by_steps(STEPS_IN_A_DELAY)

    def errors(found):
        return np.percentile(np.abs(found / exact - 1), [50, 99])

    def described(seconds, found):
        return "{:.3f} s, errors {:.1e} and {:.1e}".format(seconds, *errors(found))

    print("the reference at twice the step: errors {:.1e} and {:.1e}".format(*errors(by_steps(STEPS_IN_A_DELAY // 2))))
    print(f"ecojax: first call, with compilation, {once(partial(ours, 1e-8))[0]:.1f} s")
    found = {tol: ours(tol) for tol in 10 ** (-np.arange(12, 41) / 4)}
    with multiprocessing.get_context("spawn").Pool(CORES) as pool:

        def theirs(tol):
            return np.array(pool.map(partial(by_jitcdde, tol), POINTS, 16))

        print(f"jitcdde: first call, with compilation, {once(partial(theirs, 1e-8))[0]:.1f} s")
        for peer_tol in PEER_TOLERANCES:
            peer = theirs(peer_tol)
            tol = max(tol for tol, own in found.items() if (errors(own) <= errors(peer)).all())
            own, seconds = side_by_side(partial(ours, tol), partial(theirs, peer_tol), 3)
            print(f"jitcdde at {peer_tol:.0e}: {described(seconds, peer)}")
            print(f"    ecojax at {tol:.1e}: {described(own, found[tol])}; ratio {seconds / own:.1f}", flush=True)
    print(f"ecojax at its default tolerance: {described(*once(partial(ours, 1e-10)))}")
    for end in ("1e3", "1e6"):
        peak = float(subprocess.check_output([sys.executable, __file__, end]))
        print(f"one run to t = {end}: peak memory {peak:.0f} MB")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        final(model(), float(sys.argv[1]))
        # The peak that `resource` gives would be the parent's.
        print(int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3)
    else:
        main()
