"""2,048 simulations of Naji and Mustafa's model: ecojax against Diffrax, heyoka and SciPy, on the same cores.

The error is the median, over the points, of the largest error in the final log state, against heyoka at machine
precision. Each peer runs at tolerance 1e-8, and ecojax at the loosest tolerance whose error is no larger.
"""

import copy
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from common import CORES, NAJI, header, naji_logs, once, warm
from scipy.integrate import solve_ivp

import ecojax as ej

GRID = {"lam": np.linspace(0.05, 1.3, 64), "r": np.linspace(0.7, 1.6, 32)}
POINTS = np.stack(np.meshgrid(*GRID.values(), indexing="ij"), axis=-1).reshape(-1, 2)
START = np.full(3, np.log(10))


class Tolerant(ej.models.NajiMustafa):
    """The tolerance as a parameter, so that all tolerances share one compilation."""

    rtol: float = 1e-8


def final_logs(model):
    return ej.simulate(model, [10, 10, 10], [0, 500], rtol=model.rtol).log_ys[-1]


def ours(rtol):
    return ej.sweep(final_logs, Tolerant(**NAJI.parameters, rtol=rtol), GRID)["value"].values.reshape(-1, 3)


@jax.jit
@partial(jax.vmap, in_axes=(0, None))
def tsit5(point, tol):
    term = diffrax.ODETerm(lambda t, u, p: jnp.stack(naji_logs(t, u, *p, jnp.exp)))
    control = diffrax.PIDController(rtol=tol, atol=tol)
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 500, None, START, point, stepsize_controller=control, max_steps=20_000, throw=False
    ).ys[-1]


def taylor(tol, width):
    """heyoka in batch mode, with one integrator on each core."""
    import heyoka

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
    exact = taylor(1e-16, 4)()
    width = min((4, 8, 16), key=lambda w: warm(taylor(1e-8, w), 2)[0])
    contenders = {
        "ecojax": ([10 ** (-k / 4) for k in range(22, 43)], lambda tol: partial(ours, tol)),
        "Diffrax, jit(vmap), Tsit5": ([1e-7, 1e-8, 1e-10], lambda tol: partial(tsit5, POINTS, tol)),
        f"heyoka, batches of {width}": ([1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11], lambda tol: taylor(tol, width)),
    }
    rows = {}
    for name, (tolerances, make) in contenders.items():
        print(f"{name}: first call, with compilation, {once(lambda make=make: make(1e-8)())[0]:.1f} s", flush=True)
        timed = {tol: warm(make(tol), 1 if "Diffrax" in name else 4) for tol in tolerances}
        rows[name] = {
            tol: (seconds, np.median(np.abs(found - exact).max(axis=1))) for tol, (seconds, _, found) in timed.items()
        }
    with multiprocessing.get_context("spawn").Pool(CORES) as pool:
        pool.map(dop853, POINTS[: 4 * CORES])
        seconds, found = once(lambda: np.array(pool.map(dop853, POINTS, 16)))
    rows["SciPy, DOP853"] = {1e-8: (seconds, np.median(np.abs(found - exact).max(axis=1)))}

    for name, row in list(rows.items())[1:]:
        (seconds, error), tol = row[1e-8], max(tol for tol, (_, e) in rows["ecojax"].items() if e <= row[1e-8][1])
        own, own_error = rows["ecojax"][tol]
        print(
            f"{name}: {seconds:.3f} s, error {error:.1e}; ecojax: {own:.3f} s, error {own_error:.1e}; "
            f"ratio {seconds / own:.2f}"
        )
    print(f"ecojax at its default tolerance: {rows['ecojax'][1e-10][0]:.3f} s, error {rows['ecojax'][1e-10][1]:.1e}")
    if CORES > 1 and hasattr(os, "sched_setaffinity"):
        one, two = (float(subprocess.check_output([sys.executable, __file__, str(k)])) for k in (1, 2))
        print(f"one core {one:.3f} s, two cores {two:.3f} s, ratio {one / two:.2f}")

    ax = plt.subplots(figsize=(6, 4), layout="constrained")[1]
    for (name, row), colour in zip(rows.items(), ("#0072B2", "#D55E00", "#009E73", "#CC79A7")):
        seconds, errors = np.transpose(list(row.values()))
        ax.loglog(errors, seconds, "o-", markersize=3, color=colour, label=name)
    ax.set(xlabel="median error in the final log state", ylabel=f"warm seconds on {CORES} cores")
    ax.legend(frameon=False)
    ax.figure.savefig("work-precision.png", dpi=110)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
        print(warm(partial(ours, 1e-8), 10)[0])
    else:
        main()
