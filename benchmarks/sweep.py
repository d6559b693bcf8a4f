"""2,048 simulations of Naji and Mustafa's model: ecojax against Diffrax, heyoka and SciPy, on the same cores.

A point's error is the largest in its final log state, against heyoka at machine precision. Each peer runs at tolerance
1e-8, and ecojax at the loosest tolerance at which neither the median nor the 99th percentile of the errors is larger.
Without heyoka, the errors are against Diffrax's Dopri8 at 1e-14. On a GPU, the peers that are for a CPU are left out.
"""

import copy
import importlib.util
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from common import CORES, NAJI, header, naji_logs, once, side_by_side, warm
from scipy.integrate import solve_ivp

import ecojax as ej

GRID = {"lam": np.linspace(0.05, 1.3, 64), "r": np.linspace(0.7, 1.6, 32)}
POINTS = np.stack(np.meshgrid(*GRID.values(), indexing="ij"), axis=-1).reshape(-1, 2)
START = np.full(3, np.log(10))
CHUNK = 32
ON_CPU = jax.default_backend() == "cpu"
HAS_HEYOKA = importlib.util.find_spec("heyoka") is not None


class Tolerant(ej.models.NajiMustafa):
    """The tolerance as a parameter, so that all tolerances share one compilation."""

    rtol: float = 1e-8


def final_logs(model):
    return ej.simulate(model, [10, 10, 10], [0, 500], rtol=model.rtol).log_ys[-1]


@cache
def model_with(rtol):
    return Tolerant(**NAJI.parameters, rtol=rtol)


def ours(rtol):
    return ej.sweep(final_logs, model_with(rtol), GRID)["value"].values.reshape(-1, 3)


def by_diffrax(solver, point, tol):
    term = diffrax.ODETerm(lambda t, u, p: jnp.stack(naji_logs(t, u, *p, jnp.exp)))
    control = diffrax.PIDController(rtol=tol, atol=tol)
    return diffrax.diffeqsolve(
        term, solver, 0, 500, None, START, point, stepsize_controller=control, max_steps=20_000, throw=False
    ).ys[-1]


tsit5, dopri8 = (jax.jit(jax.vmap(partial(by_diffrax, own), (0, None))) for own in (diffrax.Tsit5(), diffrax.Dopri8()))


def in_chunks(tol):
    """Diffrax at its best on a CPU: narrow batches, which stay in the cache, on a thread for each core."""
    with ThreadPoolExecutor(CORES) as pool:
        chunks = pool.map(lambda points: np.asarray(tsit5(points, tol)), POINTS.reshape(-1, CHUNK, 2))
        return np.concatenate(list(chunks))


def taylor(tol, width):
    """heyoka in batch mode, with one integrator on each core."""
    import heyoka

    # Its cache on disk would hide the first call, and may hold code for another processor.
    heyoka.llvm_state.set_diskcache_enabled(False)
    u = heyoka.make_vars("s", "i", "y")
    system = list(zip(u, naji_logs(0, u, heyoka.par[0], heyoka.par[1], heyoka.exp)))
    first = heyoka.taylor_adaptive_batch(system, np.zeros((3, width)), tol=tol, fast_math=True)
    solvers, batches = [copy.copy(first) for _ in range(CORES)], POINTS.reshape(-1, width, 2)
    out = np.empty((len(batches), width, 3))

    def work(core):
        for k in range(core, len(batches), CORES):
            solvers[core].set_time(0.0)
            solvers[core].state[:], solvers[core].pars[:] = START[:, None], batches[k].T
            solvers[core].propagate_until(500.0)
            out[k] = solvers[core].state.T

    def run():
        with ThreadPoolExecutor(CORES) as pool:
            list(pool.map(work, range(CORES)))
        return out.reshape(-1, 3).copy()

    return run


def dop853(point):
    return solve_ivp(naji_logs, (0, 500), START, "DOP853", args=tuple(point), rtol=1e-8, atol=1e-8).y[:, -1]


def main():
    import matplotlib.pyplot as plt

    header("A sweep of 2,048 simulations")
    exact = taylor(1e-16, 4)() if HAS_HEYOKA else np.asarray(dopri8(POINTS, 1e-14))

    def errors(found):
        return np.percentile(np.abs(found - exact).max(axis=1), [50, 99])

    def described(seconds, error):
        return f"{seconds:.3f} s, errors {error[0]:.1e} and {error[1]:.1e}"

    contenders = {
        "ecojax": ([10 ** (-k / 8) for k in range(40, 85)], lambda tol: partial(ours, tol)),
        "Diffrax, Tsit5 in one vmap": ([1e-7, 1e-8, 1e-10], lambda tol: partial(tsit5, POINTS, tol)),
    }
    if ON_CPU:
        chunked = ([1e-7, 1e-8, 1e-9, 1e-10], lambda tol: partial(in_chunks, tol))
        contenders[f"Diffrax, Tsit5 in chunks of {CHUNK}"] = chunked
    if ON_CPU and HAS_HEYOKA:
        width = min((4, 8, 16), key=lambda w: warm(taylor(1e-8, w), 2)[0])
        contenders[f"heyoka, batches of {width}"] = (
            [1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11],
            lambda tol: taylor(tol, width),
        )
    rows = {}
    for name, (tolerances, make) in contenders.items():
        print(f"{name}: first call, with compilation, {once(lambda make=make: make(1e-8)())[0]:.1f} s", flush=True)
        timed = {tol: warm(make(tol), 3) for tol in tolerances}
        rows[name] = {tol: (seconds, errors(found)) for tol, (seconds, _, found) in timed.items()}
    if ON_CPU:
        with multiprocessing.get_context("spawn").Pool(CORES) as pool:
            pool.map(dop853, POINTS[: 4 * CORES])
            seconds, found = once(lambda: np.array(pool.map(dop853, POINTS, 16)))
        rows["SciPy, DOP853"] = {1e-8: (seconds, errors(found))}

    for name, row in list(rows.items())[1:]:
        seconds, error = row[1e-8]
        tol = max(tol for tol, (_, own) in rows["ecojax"].items() if (own <= error).all())
        own, own_error = rows["ecojax"][tol]
        if name in contenders:
            own, seconds = side_by_side(partial(ours, tol), contenders[name][1](1e-8), 30 if seconds < 1 else 3)
        print(f"{name}: {described(seconds, error)}")
        print(f"    ecojax at {tol:.1e}: {described(own, own_error)}; ratio {seconds / own:.2f}")
    print(f"ecojax at its default tolerance: {described(*rows['ecojax'][1e-10])}")
    if ON_CPU and CORES > 1 and hasattr(os, "sched_setaffinity"):
        one, two = (float(subprocess.check_output([sys.executable, __file__, str(k)])) for k in (1, 2))
        print(f"one core {one:.3f} s, two cores {two:.3f} s, ratio {one / two:.2f}")

    ax = plt.subplots(figsize=(6, 4), layout="constrained")[1]
    for (name, row), colour in zip(rows.items(), ("#0072B2", "#D55E00", "#E69F00", "#009E73", "#CC79A7")):
        medians, seconds = np.transpose([(error[0], seconds) for seconds, error in row.values()])
        ax.loglog(medians, seconds, "o-", markersize=3, color=colour, label=name)
    ax.set(xlabel="median error in the final log state", ylabel=f"warm seconds on {CORES} cores")
    ax.legend(frameon=False)
    ax.figure.savefig("work-precision.png", dpi=110)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
        print(warm(partial(ours, 1e-8), 10)[0])
    else:
        main()
