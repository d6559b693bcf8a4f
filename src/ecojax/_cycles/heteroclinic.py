"""Recognising a heteroclinic attractor: the same saddles in turn, with troughs that deepen without bound.

The waits at the saddles soon outlast any simulation. During one, each rare logarithm moves at a constant rate, so the
wait is skipped in one step.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._integration.coordinates import Start, leave
from .._models import algebra
from .._models.family import Family
from .._models.graph import values_on_face
from .nodes import lifted
from .sighting import Outcome, Sighting

# The steps between two looks, and the most looks.
_STEPS, _MOST_LOOKS = 60.0, 240
# In e-folds below its peak: a population is rare, and a trough is deep enough to be worth a look.
_RARE, DEEP = 35.0, 100.0
# The common states rest if their rates are below this share of the rare ones'.
_AT_REST = 1e-7
# The troughs of so many laps must deepen by amounts whose ratios agree to this share, and are not below the last.
_LAPS, _GEOMETRIC, _NOT_SHRINKING = 4, 0.02, 1 - 1e-5
# Troughs that still double at this depth leave no doubt, and would soon outgrow the solver.
_ABYSS = 1e10

# Takes some steps from the starts of the rows with some numbers.
Watch = Callable[[np.ndarray, Start, float], Sighting]


class Visit(NamedTuple):
    """The end of a wait at a saddle: who is common, and the depth of every logarithm."""

    common: np.ndarray
    depths: np.ndarray


def members_of_loops(family: Family, watch: Watch, thetas: np.ndarray, start: Start, peaks: np.ndarray) -> np.ndarray:
    """For each row, the states on the heteroclinic cycle that it approaches, or none. `peaks` are coordinates."""
    members, ys = np.zeros(start.y.shape, bool), np.array(start.y)
    visits: list[list[Visit]] = [[] for _ in ys]
    rows = np.arange(len(ys))
    for _ in range(_MOST_LOOKS):
        if not len(rows):
            break
        seen = watch(rows, Start(ys[rows], start.log[rows], start.scale[rows]), _STEPS)
        ys[rows] = seen.start.y
        for k in rows:
            if (visit := _skip_wait(family, thetas[k], ys[k], np.asarray(start.log[k]), peaks[k])) is not None:
                visits[k].append(visit)
                members[k] = _members(visits[k])
        rows = rows[(seen.kind == Outcome.UNRESOLVED) & ~members[rows].any(axis=1)]
    return members & (start.log | family.signed)


def _skip_wait(family: Family, theta: np.ndarray, y: np.ndarray, log: np.ndarray, peaks: np.ndarray) -> Visit | None:
    """If y is at a saddle, move it in place to where the first invader stops being rare."""
    is_rare = log & (y < peaks - _RARE)
    with np.errstate(all="ignore"):
        x = leave(np.where(log, lifted(family, np.where(log, y, 0.0)), y), log)
        rates = np.asarray(values_on_face(family, algebra.program_for(family, algebra.growth), theta, x))
    rates = np.where(log | family.signed, rates, 0.0)
    invades = is_rare & (rates > 0)
    if not invades.any() or not np.abs(rates[~is_rare]).max(initial=0) < _AT_REST * np.abs(rates[is_rare]).max():
        return None
    waits = (peaks - _RARE - y)[invades] / rates[invades]
    first = np.flatnonzero(invades)[np.argmin(waits)]
    y[is_rare] += waits.min() * rates[is_rare]
    y[first] = peaks[first] - _RARE
    return Visit(~is_rare, np.where(log, peaks - y, 0.0))


def _members(visits: list[Visit]) -> np.ndarray:
    """Who has been common in the last lap, if the laps through the last saddle deepen without bound. Else nobody."""
    returns = [k for k, visit in enumerate(visits) if (visit.common == visits[-1].common).all()][-_LAPS:]
    if len(returns) < 2:
        return np.zeros_like(visits[-1].common)
    members = np.any([visit.common for visit in visits[returns[-2] :]], axis=0)
    depths = np.array([visits[k].depths[members].max() for k in returns])
    if depths[-1] > max(_ABYSS, 2 * depths[-2]):
        return members
    if len(returns) < _LAPS or not ((gains := np.diff(depths)) > 0).all():
        return members & False
    ratios = gains[1:] / gains[:-1]
    return members & (ratios.min() > _NOT_SHRINKING) & (np.ptp(np.log(ratios)) < _GEOMETRIC)
