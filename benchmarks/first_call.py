"""The wait for a first answer: each question in a fresh process with an empty cache, against one Diffrax solve.

The yardstick D is a process that imports Diffrax and solves Naji and Mustafa's model once with Tsit5. This file imports
nothing heavy at its top, since it is also what those processes run.
"""

import compileall
import os
import subprocess
import sys
import time
from importlib.util import find_spec

EQUATIONS = {
    "S": "r*S*(1 - S/K) - lam*S*I/(1 + I) - S*Y/(beta + S + m*I)",
    "I": "lam*S*I/(1 + I) - I*Y/(beta + S + m*I) - d1*I",
    "Y": "(e1*S + e2*I)*Y/(beta + S + m*I) - d2*Y",
}
PARAMETERS = {"r": 1.0, "K": 500, "lam": 0.5, "beta": 50, "m": 0.75, "d1": 0.3, "e1": 0.75, "e2": 0.5, "d2": 0.1}
START = [10.0, 10.0, 10.0]
REPEATS = 7


def yardstick():
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def rates(t, x, lam):
        S, I, Y = x
        busy, infection = 50 + S + 0.75 * I, lam * S * I / (1 + I)
        growth = S * (1 - S / 500) - infection - S * Y / busy
        return jnp.stack([growth, infection - I * Y / busy - 0.3 * I, (0.75 * S + 0.5 * I) * Y / busy - 0.1 * Y])

    control = diffrax.PIDController(rtol=1e-8, atol=1e-8)
    term, start = diffrax.ODETerm(rates), jnp.array(START)
    run = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 500, None, start, 0.5, stepsize_controller=control)
    run.ys.block_until_ready()


def ask(question):
    import numpy as np

    import ecojax as ej

    model = ej.from_equations(EQUATIONS, PARAMETERS)
    grid = {"lam": np.linspace(0.05, 1.3, 64), "r": np.linspace(0.7, 1.6, 32)}
    return {
        "simulate": lambda: ej.simulate(model, START, np.linspace(0, 500, 101)),
        "equilibria": lambda: ej.equilibria(model),
        "diagram without cycles": lambda: ej.diagram(model, "lam", (0.005, 1.5), cycles=False),
        "diagram": lambda: ej.diagram(model, "lam", (0.005, 1.5)),
        "sweep": lambda: ej.sweep(lambda m: ej.simulate(m, START, [0, 500]).ys[-1], model, grid),
        "regimes": lambda: ej.regimes(model, START, grid),
    }[question]()


QUESTIONS = ("simulate", "equilibria", "diagram without cycles", "diagram", "sweep", "regimes")


def seconds(*arguments):
    """The time of a fresh process."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, env=environment, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def main():
    # An installed package has its bytecode, and a checkout may not.
    compileall.compile_dir(find_spec("ecojax").submodule_search_locations[0], quiet=1)
    times = {name: [] for name in ("D", *QUESTIONS)}
    for _ in range(REPEATS):
        for name, own in times.items():
            own.append(seconds(__file__, name))
    middle = {name: sorted(own)[REPEATS // 2] for name, own in times.items()}
    print(f"# First calls, the median of {REPEATS} processes")
    for name, value in middle.items():
        print(f"{name}: {value:.2f} s, {value / middle['D']:.2f} D")
    print(f"ecojax --help: {min(seconds('-m', 'ecojax', '--help') for _ in range(REPEATS)):.2f} s")


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    elif sys.argv[1] == "D":
        yardstick()
    else:
        ask(sys.argv[1])
