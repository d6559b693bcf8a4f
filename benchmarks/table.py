"""All work that needs no outside peer, in one table, so that a slowdown is seen.

Each piece runs in a fresh process with an empty cache, after JAX is imported. Its times are compared with those in
recorded.md in units of D, the time of a fresh process that solves one model with Diffrax, which stands for the speed of
the machine. `python table.py sweep fit` runs the pieces whose names begin so, and `--record` rewrites that file.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import first_call
import jax
import numpy as np
from common import NAJI, machine, once

import ecojax as ej

RECORDED = Path(__file__).with_name("recorded.md")
# A call is repeated for about this many seconds, and at least once.
REPEATING = 2.0
MOST_REPEATS = 20
# A ratio above this is marked.
SLOWER = 1.25
START = [10.0, 10.0, 10.0]
GRID = {"lam": np.linspace(0.05, 1.3, 64), "r": np.linspace(0.7, 1.6, 32)}
PREY, PREDATOR = "N*(1 - N/K) - N*P/(1 + N)", "0.6*N*P/(1 + N) - d*P"


def sweep_with(prey=PREY, **options):
    """2,048 runs of a predator and its prey, with one feature."""
    model = ej.from_equations({"N": prey, "P": PREDATOR}, {"K": 3, "d": 0.2}, initial=[1, 1], **options)
    grid = {"K": np.linspace(1, 4, 64), "d": np.linspace(0.15, 0.3, 32)}

    def final(model, key=None):
        return ej.simulate(model, None, [0, 100], rtol=1e-8, key=key).ys[-1]

    return partial(ej.sweep, final, model, grid, key=0 if "noise" in options else None)


def sweep_of(grid, until):
    return partial(ej.sweep, lambda m: ej.simulate(m, START, [0, until], rtol=1e-8).log_ys[-1], NAJI, grid)


def hopf_points():
    point = ej.hopf(NAJI, "lam", near=0.25)
    return partial(ej.sweep, lambda m: ej.refine(point, m).l1, NAJI, {"r": np.linspace(0.8, 1.2, 10_000)})


def stiff_run():
    equations = {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - k*b^2", "c": "k*b^2"}
    return partial(ej.simulate, ej.from_equations(equations, {"k": 3e7}), [1, 0, 0], [0, 1e11])


def gradient_of(problem):
    import equinox as eqx
    import gradient

    model, _, x0 = gradient.PROBLEMS[problem]()
    slopes = eqx.filter_jit(eqx.filter_grad(lambda m: (ej.simulate(m, x0, gradient.TS, rtol=1e-8).ys ** 2).sum()))
    return partial(slopes, model)


def fit_of(**options):
    free, observe = ["alpha", "beta", "gamma", "delta", "H(0)", "L(0)"], {"Hare": "H", "Lynx": "L"}
    return partial(ej.fit, ej.models.LotkaVolterra(), ej.datasets.lynx_hare(), free, observe, "lognormal", **options)


def sobol():
    ranges = {"r": (0.8, 1.2), "K": (400, 600), "lam": (0.8, 1.2), "mu2": (0.08, 0.12)}
    return partial(ej.sobol, lambda m: ej.simulate(m, START, [0, 200], rtol=1e-8)["S"][-1], NAJI, ranges, samples=1024)


def study_of_cycles(name):
    import cycles

    return getattr(cycles, name)


def diagram_of_ages():
    import size

    return partial(ej.diagram, size.age_model(ej, 10), "beta", (10, 2000))


# Each makes the call that is timed.
WORK = {
    "simulate": lambda: partial(ej.simulate, NAJI, START, np.linspace(0, 500, 101)),
    "simulate, stiff": stiff_run,
    "sweep, 2,048 runs": partial(sweep_of, GRID, 500),
    "sweep, 1,000,000 short runs": partial(sweep_of, {k: np.linspace(v[0], v[-1], 1000) for k, v in GRID.items()}, 50),
    "sweep, smooth": sweep_with,
    "sweep, a switch in time": partial(sweep_with, f"{PREY} - 0.1*N*step(t - 50)"),
    "sweep, a kink": partial(sweep_with, f"{PREY} - 0.1*max(N - 1, 0)"),
    "sweep, an input": partial(sweep_with, f"{PREY} + u*N", inputs={"u": ([0, 30, 100], [0, 0.1, 0])}),
    "sweep, pulses": partial(sweep_with, events=[{"every": 5, "set": {"N": "0.9*N"}}]),
    "sweep, a delay": partial(sweep_with, "N*(1 - N(t - 0.5)/K) - N*P/(1 + N)"),
    "sweep, noise": partial(sweep_with, noise={"N": 0.05}),
    "sweep, 10,000 Hopf points": hopf_points,
    "regimes, 2,048 points": lambda: partial(ej.regimes, NAJI, START, GRID),
    "sobol, 6,144 runs": sobol,
    "equilibria": lambda: partial(ej.equilibria, NAJI),
    "diagram, equilibria": lambda: partial(ej.diagram, NAJI, "lam", (0.005, 1.5), cycles=False),
    "diagram, with cycles": lambda: partial(ej.diagram, NAJI, "lam", (0.005, 1.5)),
    "diagram, 40 states": diagram_of_ages,
    "diagram, Hastings and Powell": partial(study_of_cycles, "food_chain"),
    "diagram, measles": partial(study_of_cycles, "measles"),
    "portrait, Naji and Mustafa": partial(study_of_cycles, "portrait"),
    "gradient, 930 parameters": partial(gradient_of, "30 species"),
    "gradient, a network": partial(gradient_of, "tanh network, 61 wide"),
    "fit, lynx and hare": fit_of,
    "fit, with process noise": partial(fit_of, process_noise=True),
}


def measure(name):
    """The first call, the best repeat, and the process's peak memory in MB."""
    warnings.simplefilter("ignore")
    call = WORK[name]()
    first, repeats = once(call)[0], []
    while sum(repeats) < REPEATING and len(repeats) < MOST_REPEATS:
        repeats.append(once(call)[0])
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return first, min(repeats), megabytes


def in_fresh_process(name):
    environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    return json.loads(subprocess.check_output([sys.executable, __file__, "--only", name], env=environment))


def recorded():
    """The first call and the repeat of each piece, and of D."""
    lines = RECORDED.read_text().splitlines() if RECORDED.exists() else []
    rows = [line.strip("| ").split(" | ") for line in lines if line.startswith("|")][2:]
    return {name: np.array([first, repeat], float) for name, first, repeat, *_ in rows}


def main(beginnings, is_recording):
    before, yardstick = recorded(), min(first_call.seconds(first_call.__file__, "D") for _ in range(3))
    lines = ["| Work | First call, s | Repeat, s | Peak memory, MB |", "| --- | --- | --- | --- |"]
    lines.append(f"| D | {yardstick:.3g} | {yardstick:.3g} | |")
    print(f"{machine()}\n\n{lines[0]} First call and repeat, over the record |\n{lines[1]} --- |\n{lines[2]} |")
    for name in (name for name in WORK if name.startswith(tuple(beginnings) or "")):
        first, repeat, megabytes = in_fresh_process(name)
        lines.append(f"| {name} | {first:.3g} | {repeat:.3g} | {megabytes:.0f} |")
        ratios = np.array([first, repeat]) / yardstick / (before[name] / before["D"]) if name in before else []
        marked = [f"**{ratio:.2f}**" if ratio > SLOWER else f"{ratio:.2f}" for ratio in ratios]
        print(f"{lines[-1]} {', '.join(marked)} |", flush=True)
    if is_recording:
        head = f"# Recorded times\n\nFrom `python table.py --record`, which has the method. {machine()}.\n"
        RECORDED.write_text("\n".join([head, *lines, ""]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("beginnings", nargs="*")
    parser.add_argument("--record", action="store_true")
    parser.add_argument("--only", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.only:
        jax.devices()
        print(json.dumps(measure(options.only)))
    elif options.record and options.beginnings:
        parser.error("a record is of all the work")
    else:
        main(options.beginnings, options.record)
