"""Naming the rows of a regime map that approach a heteroclinic cycle."""

import numpy as np

from .._cycles.heteroclinic import DEEP, members_of_loops
from .._cycles.sighting import Outcome, Sighting
from .._integration.coordinates import Start, leave
from .._structure.varied import Varied
from .job import Results
from .mapper import Mapper


class Course:
    """Where each row was last seen, whether it could go on, and the bounds of its coordinates."""

    def __init__(self, start: Start) -> None:
        self.last = Start(*map(np.array, start))
        self.troughs, self.peaks = np.full(start.y.shape, np.inf), np.full(start.y.shape, -np.inf)
        self.is_alive = np.ones(len(start.y), bool)

    def extend(self, rows: np.ndarray, seen: Sighting) -> None:
        """Add a window of some rows."""
        for own, new in zip(self.last, seen.start):
            own[rows] = new
        self.is_alive[rows] = seen.kind != Outcome.FAILED
        self.troughs[rows] = np.minimum(self.troughs[rows], seen.low)
        self.peaks[rows] = np.maximum(self.peaks[rows], seen.high)


def name_loops(varied: Varied, watch: Mapper, thetas: np.ndarray, course: Course, out: Results) -> None:
    """Look again at the rows that have not settled and have deep troughs, and change `out` for those on a loop."""
    is_deep = course.last.log & (course.troughs < course.peaks - DEEP)
    is_open = np.isin(out["code"], (Outcome.UNRESOLVED, Outcome.IRREGULAR)) & course.is_alive
    rows = np.flatnonzero(is_open & is_deep.any(axis=1))
    start, peaks = Start(*(part[rows] for part in course.last)), course.peaks[rows]

    def look(some: np.ndarray, starts: Start, steps: float) -> Sighting:
        return watch((varied.structure.laws, steps), (thetas[rows[some]], starts))

    members = members_of_loops(varied.family, look, thetas[rows], start, peaks)
    low, high = (np.where(members, leave(bound, start.log), 0.0) for bound in (course.troughs[rows], peaks))
    loops = members.any(axis=1)
    out["code"][rows[loops]] = Outcome.HETEROCLINIC
    for name, values in {"persists": members, "minimum": np.where(is_deep[rows], 0.0, low), "maximum": high}.items():
        out[name][rows[loops]] = values[loops]
