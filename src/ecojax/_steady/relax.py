"""A rough simulation in SciPy, to see where a model goes when the searches found nothing stable.

It compiles nothing and copes with stiffness. It only supplies starts and words: no number of a result comes from it.
"""

import enum
import warnings
from typing import NamedTuple

import numpy as np
from scipy.integrate import LSODA

from .._models import algebra
from .._models.family import Family
from .._models.graph import values_on_face
from .._numerics.newton import Stopping, capped, iterate
from .._structure.structure import Structure
from .chart import Chart

_MOST_STEPS, _TOLERANCE = 1500, 1e-6
# The run ends after this many of the chart's time scales.
_HORIZON = 1e13
# In logarithms from a state's scale: where it counts as gone, where it is held so that it can return, and as unbounded.
_GONE, _HELD, _UNBOUNDED = -60.0, -100.0, 50.0
# A state rests if its coordinate changed less than this over the last nine tenths of the time.
_STILL = 1e-3
_SEEDS = 8


class Fate(enum.Enum):
    """How a simulation ends."""

    RESTS = enum.auto()
    MOVES = enum.auto()
    GROWS = enum.auto()
    FAILS = enum.auto()


class Run(NamedTuple):
    """The fate of a simulation, its last state with zeros for what has gone, and states along it to search from."""

    fate: Fate
    x: np.ndarray
    seeds: list[np.ndarray]


def onto_totals(family: Family, chart: Chart, theta: np.ndarray, x: np.ndarray) -> np.ndarray | None:
    """A state near x, on the same face, that has the chart's totals, if there is one."""
    if not chart.laws.number:
        return x

    def step(u: np.ndarray) -> tuple[np.ndarray, float]:
        slopes = chart.laws.weights(theta) * chart.widths(family, u) * chart.present
        sizes = np.abs(slopes).max(axis=1) + np.finfo(float).tiny
        excess = chart.excess(theta, chart.state(family, u))
        moved, size = capped(u, np.linalg.lstsq(slopes / sizes[:, None], excess / sizes)[0], 2.0)
        return np.asarray(moved), float(size)

    u, converged = iterate(step, np.asarray(chart.coordinates(family, x)), Stopping(60))
    return np.asarray(chart.state(family, u)) if converged else None


def relax(structure: Structure, chart: Chart, theta: np.ndarray, x: np.ndarray) -> Run:
    """Simulate from near x, with the chart's totals."""
    family, present = structure.family, np.asarray(chart.present)
    start = onto_totals(family, chart, theta, x)
    if start is None:
        return Run(Fate.FAILS, x, [])
    program, populations = algebra.program_for(family, algebra.growth), present & ~family.signed
    centre = np.where(populations, np.log(chart.scale), 0.0)

    def held(y: np.ndarray) -> np.ndarray:
        return centre + np.clip(y, np.where(populations, _HELD, -2 * _UNBOUNDED), 2 * _UNBOUNDED)

    def slope(_: float, y: np.ndarray) -> np.ndarray:
        u = held(y)
        widths = chart.widths(family, u)
        growth = values_on_face(family, program, theta, chart.state(family, u), 0.0, widths, singular=chart.singular)
        return np.where(present, growth / np.where(family.signed, widths, 1.0), 0.0) / chart.rate

    def escapes(y: np.ndarray) -> bool:
        return bool(np.where(populations, y, np.abs(y)).max() > _UNBOUNDED)

    solver = LSODA(slope, 0.0, chart.coordinates(family, start) - centre, _HORIZON, rtol=_TOLERANCE, atol=_TOLERANCE)
    times, path = [0.0], [solver.y]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        while solver.status == "running" and len(path) < _MOST_STEPS and np.isfinite(solver.y).all():
            solver.step()
            times.append(solver.t)
            path.append(solver.y)
            if escapes(solver.y) or not family.signed.any() and solver.y[present].max() < _GONE:
                break
    last = path[-1]
    change = last - path[max(int(np.searchsorted(times, times[-1] / 10)) - 1, 0)]
    finished = solver.status == "finished"
    gone = populations & ((last < _GONE) | finished & (change < -_STILL))
    if not np.isfinite(last).all() or solver.status == "failed":
        return Run(Fate.FAILS, start, [])
    if escapes(last) or finished and (np.abs(change) > _STILL)[~gone].any():
        fate = Fate.GROWS
    else:
        fate = Fate.RESTS if finished or (gone == present).all() else Fate.MOVES
    late = np.array(path[len(path) // 2 :])
    chosen = [*late[:: len(late) // _SEEDS + 1], late.mean(axis=0), last]
    seeds = [np.asarray(chart.state(family, held(y))) for y in chosen]
    end = np.where(gone, 0.0, seeds[-1])
    return Run(fate, end, [*seeds, end])
