"""Sweeps of 1,000 to 1,000,000 simulations on the default device: ecojax against `jit(vmap(...))` of Diffrax.

Both integrate logarithms, and are timed from NumPy arrays to NumPy arrays. A run's error is the largest in its final
log state, against Dopri8 at 1e-14 on 1,000 of the points. The peer is the faster of Tsit5 and Dopri8 at tolerance 1e-8.
ecojax runs at the loosest tolerance at which neither the median nor the 99th percentile of the errors is larger.
`python gpu.py 1000 10000` runs only some sizes. That is the default on a CPU. Memory is what XLA sets aside for a call.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from common import NAJI, header, naji_logs, warm

import ecojax as ej
from ecojax._batch.sweep import FunctionJob

SIZES = (1_000, 10_000) if jax.default_backend() == "cpu" else (1_000, 10_000, 100_000, 1_000_000)
CHECKED = 1_000
PEER_TOLERANCE = 1e-8
TOLERANCES = [10 ** (-k / 4) for k in range(20, 49)]
SOLVERS = {"Tsit5": diffrax.Tsit5(), "Dopri8": diffrax.Dopri8()}
COLUMNS = (
    *("Model", "Runs", "Peer", "First call, s", "Repeat, ms", "Times as fast"),
    *("Median error", "99th percentile", "Memory, MB"),
)


class Problem(NamedTuple):
    """A model, its rates in logarithms as a peer's user would write them, and what is swept."""

    model: ej.Model
    log_rates: Callable
    ranges: dict
    start: list
    end: float

    def points(self, count):
        """Random points, so that the first of any number are the same."""
        low, high = np.transpose(list(self.ranges.values()))
        return np.random.default_rng(0).uniform(low, high, (count, len(low)))


def seirs_logs(t, u, beta, waning, exp):
    S, E, I, R = exp(u[0]), exp(u[1]), exp(u[2]), exp(u[3])
    return [waning * R / S - beta * I, beta * S * I / E - 0.2, 0.2 * E / I - 0.1, 0.1 * I / R - waning]


SEIRS = ej.from_equations(
    {"S": "w*R - beta*S*I", "E": "beta*S*I - a*E", "I": "a*E - g*I", "R": "g*I - w*R"},
    {"beta": 0.5, "w": 0.01, "a": 0.2, "g": 0.1},
)
PROBLEMS = {
    "Naji and Mustafa": Problem(NAJI, naji_logs, {"lam": (0.05, 1.3), "r": (0.7, 1.6)}, [10.0, 10, 10], 500),
    "SEIRS": Problem(SEIRS, seirs_logs, {"beta": (0.15, 1), "w": (0.001, 0.02)}, [0.97, 0.01, 0.01, 0.01], 730),
}


class Peer:
    """One of Diffrax's solvers, as a function of rows of points."""

    def __init__(self, problem, solver):
        term = diffrax.ODETerm(lambda t, u, point: jnp.stack(problem.log_rates(t, u, *point, jnp.exp)))
        start = np.log(problem.start)

        def final_logs(point, tolerance):
            control = diffrax.PIDController(rtol=tolerance, atol=tolerance)
            options = {"stepsize_controller": control, "max_steps": 20_000, "throw": False}
            return diffrax.diffeqsolve(term, solver, 0, problem.end, None, start, point, **options).ys[-1]

        self.batched = jax.jit(jax.vmap(final_logs, (0, None)))

    def __call__(self, points, tolerance=PEER_TOLERANCE):
        return np.asarray(self.batched(points, tolerance))

    def megabytes(self, points):
        sizes = self.batched.lower(points, PEER_TOLERANCE).compile().memory_analysis()
        return (sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes) / 1e6


def final_logs(problem, rtol, model):
    return ej.simulate(model, problem.start, [0, problem.end], rtol=rtol).log_ys[-1]


def by_ecojax(problem, points, rtol):
    samples = dict(zip(problem.ranges, points.T))
    return ej.sweep(partial(final_logs, problem, rtol), problem.model, samples=samples)["value"].values


def our_megabytes(problem, points, rtol):
    job = FunctionJob(partial(final_logs, problem, rtol), problem.model, tuple(problem.ranges), count=len(points))
    return job.mapper().prepare().bytes_needed / 1e6


def at_each_tolerance(problem, points):
    """ecojax's results by tolerance. They share one compilation."""

    def at(point, rtol):
        model = problem.model.replace(dict(zip(problem.ranges, point)))
        return ej.simulate(model, problem.start, [0, problem.end], rtol=rtol, solver="explicit").log_ys[-1]

    batched = jax.jit(jax.vmap(at, (0, None)))
    return {rtol: np.asarray(batched(points, rtol)) for rtol in TOLERANCES}


def compare(name, problem, sizes):
    peers = {solver_name: Peer(problem, solver) for solver_name, solver in SOLVERS.items()}
    # One point more than is checked keeps the timed first calls from finding this program compiled.
    probe = problem.points(CHECKED + 1)
    exact, candidates = peers["Dopri8"](probe, 1e-14), at_each_tolerance(problem, probe)

    def errors_of(found):
        return np.percentile(np.abs(found[:CHECKED] - exact[:CHECKED]).max(axis=1), [50, 99])

    for size in sizes:
        points = problem.points(size)
        timed = {solver_name: warm(partial(peer, points), 2) for solver_name, peer in peers.items()}
        fastest = min(timed, key=lambda solver_name: timed[solver_name][0])
        theirs, their_first, their_result = timed[fastest]
        rtol = next(rtol for rtol, found in candidates.items() if (errors_of(found) <= errors_of(their_result)).all())
        ours, our_first, our_result = warm(partial(by_ecojax, problem, points, rtol), 5)
        cells = [
            *(name, f"{size:,}", fastest),
            f"{our_first:.1f}, {their_first:.1f}",
            f"{1e3 * ours:.0f}, {1e3 * theirs:.0f}",
            f"{theirs / ours:.1f}",
            *(f"{a:.0e}, {b:.0e}" for a, b in zip(errors_of(our_result), errors_of(their_result))),
            f"{our_megabytes(problem, points, rtol):.0f}, {peers[fastest].megabytes(points):.0f}",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    header("Sweeps against a vmap of Diffrax")
    print(f"Pairs are ecojax, Diffrax.\n\n| {' | '.join(COLUMNS)} |\n{'| --- ' * len(COLUMNS)}|")
    for name, problem in PROBLEMS.items():
        compare(name, problem, [max(int(size), CHECKED) for size in sys.argv[1:]] or SIZES)
