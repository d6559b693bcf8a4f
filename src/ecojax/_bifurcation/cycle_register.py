"""What is known of a diagram's cycles, so that none is followed or listed twice."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._cycles.points import CyclePoint
from .._numerics.continuation import End, Path, Sample, Stop
from .._numerics.tracks import Track
from .._steady.kinds import LOOPS, Kind
from .._steady.points import Point
from .cycle_problem import CycleEnd, CycleProblem

# Two points are one if their periods agree to the first share and their peaks to the second.
_SAME_PERIOD, _SIMILAR_PEAKS = 1e-4, 1e-2
# In the parameter's coordinate two points are one at the first distance, and two loops or ends at the second.
_SAME_POINT, SAME_END = 1e-7, 1e-4
# A branch has reached a known point within this distance in that coordinate and in the logarithm of the period.
ARRIVED = 0.02
# A cycle may have doubled from a known one if the ratio of their periods is a power of 2, to this much in its exponent,
# and if its halves differ by less than this share of its amplitude.
_DOUBLED, _ALIKE = 0.1, 0.3


class Register:
    """The branches of cycles, their special points, and which points have their branch."""

    def __init__(self) -> None:
        self.tracks: list[Track[CycleProblem]] = []
        self.points: list[CyclePoint] = []
        self.parents: dict[CycleProblem, CycleProblem] = {}  # the branch from which each has doubled
        self._values: list[float] = []  # of the points, which are slow to give theirs
        self._reached: list[Point] = []

    def claims(self, point: Point) -> bool:
        """Whether a point is still without its branch. From now on it has one."""
        is_new = not any(point is other for other in self._reached)
        self._reached.append(point)
        return is_new

    def depth(self, problem: CycleProblem) -> int:
        """How many times the cycles of a branch have doubled."""
        return 1 + self.depth(self.parents[problem]) if problem in self.parents else 0

    def on_face(self, problem: CycleProblem) -> list[Track[CycleProblem]]:
        """The tracks with the same states as a problem."""
        return [track for track in self.tracks if (track.problem.chart.present == problem.chart.present).all()]

    def holder(self, problem: CycleProblem, sample: Sample) -> Track | None:
        """The track on which a sample lies."""
        return next((track for track in self.on_face(problem) if track.meeting(sample.data.signature)), None)

    def lies_beyond(self, problem: CycleProblem, seed: Sample) -> bool:
        """Whether a cycle belongs to a part of some branch that is left out on purpose."""
        return any(_shrinks_through(track, seed) or _may_have_doubled(track, seed) for track in self.on_face(problem))

    def keeps_to_itself(self, problem: CycleProblem, path: Path) -> bool:
        """Cut a path where it runs onto the end of a track. Returns False if it has been on that all along."""
        if len(path.samples) < 2 or (known := self.holder(problem, path.samples[-1])) is None:
            return True
        meetings = [path.meeting(end.data.signature) for end in (known.samples[0], known.samples[-1])]
        first = min(filter(None, meetings), key=lambda sample: sample.s, default=None)
        if first is None or known.meeting(path.samples[1].data.signature):
            return False
        path.cut_after(first)
        path.end = End(Stop.JOINED)
        return True

    def listed(self, new: CyclePoint, unit: float) -> CyclePoint:
        """A point as it is listed, from now on if it was not. `unit` is the parameter's rate in its coordinate."""
        value = float(new.value)
        for known, own in zip(self.points, self._values):
            if _is_same(known, new, abs(own - value) / unit):
                return known
        self.points.append(new)
        self._values.append(value)
        return new

    def arrives(self, track: Track, last: Sample, points: Sequence[Any], laps: int = 1, reach: float = ARRIVED) -> bool:
        """Join the end of a track to the nearest of some points, if that is close. Returns whether it is."""
        problem, log_period = track.problem, last.data.orbit.log_period
        points = [point for point in points if point.present == problem.family.names(problem.chart.present)]
        distances = [
            abs(problem.axis.coordinate(float(p.value)) - last.z[-1]) + abs(np.log(laps * p.period) - log_period)
            for p in points
        ]
        if min(distances, default=np.inf) >= reach:
            return False
        self._reached.append(points[int(np.argmin(distances))])
        track.marks.append((last, self._reached[-1]))
        return True

    def has_doubled_from(self, track: Track, last: Sample, parent: Track, reach: float) -> bool:
        """Whether a track ends at a period doubling of another, which then becomes its parent."""
        if has_arrived := self.arrives(track, last, _doublings(parent), 2, reach):
            self.parents[track.problem] = parent.problem
        return has_arrived


def _is_same(known: CyclePoint, new: CyclePoint, distance: float) -> bool:
    """Whether two points are one, given their distance in the parameter's coordinate."""
    is_long = new.kind in (*LOOPS, Kind.SADDLE_NODE_ON_CYCLE)
    if not distance < (SAME_END if is_long else _SAME_POINT):
        return False
    same_kind = (known.kind, known.invaders, known.present) == (new.kind, new.invaders, new.present)
    same_period = is_long or np.abs(known.period / new.period - 1) < _SAME_PERIOD
    same_peaks = np.allclose(known.cycle.maximum, new.cycle.maximum, rtol=_SIMILAR_PEAKS, atol=0)
    return bool(same_kind and same_period and same_peaks)


def _doublings(track: Track) -> list[CyclePoint]:
    return [point for _, point in track.marks if point is not None and point.kind == Kind.PERIOD_DOUBLING]


def _shrinks_through(track: Track, seed: Sample) -> bool:
    """Whether a cycle lies between the last sample of a track and the point to which that shrinks."""
    ends = [path.samples[-1] for path in track.paths if path.end.reason is CycleEnd.AT_SWITCH]
    return any(
        seed.data.orbit.amplitude < end.data.orbit.amplitude and np.abs(seed.data.high - end.data.high).max() < ARRIVED
        for end in ends
    )


def _may_have_doubled(track: Track[CycleProblem], seed: Sample) -> bool:
    """Whether a cycle looks like a doubling of a track's that lies beyond the depth that is followed."""
    if not _doublings(track) or not seed.data.asymmetry < _ALIKE * seed.data.orbit.amplitude:
        return False
    for known in track.crossings(seed.z[-1], 1e-2):
        count = (seed.z[-2] - known.z[-2]) / np.log(2)
        if count > 0.5 and abs(count - round(count)) < _DOUBLED and known.data.multipliers[0].real < -1:
            return True
    return False
