"""Following every branch of cycles: from Hopf points, from other cycles, and from what simulation finds."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._cycles.checks import follows_the_rates
from .._cycles.collocation import converge
from .._cycles.follow import shortest
from .._cycles.limit_cycle import TRUSTED_ERROR
from .._cycles.orbit import Solved, describe
from .._cycles.points import CyclePoint
from .._numerics.continuation import End, Path, Sample, Stop, trace
from .._numerics.events import Event
from .._numerics.tracks import Track, both_ways, events_of
from .._steady.atlas import Atlas
from .._steady.borders import BorderPoint
from .._steady.kinds import Escape, Kind
from .._steady.points import HopfPoint, Point
from .._support.tables import listing, show
from .cycle_problem import CycleEnd, CycleProblem
from .cycle_seeds import seed_at_doubling, seed_at_hopf, seed_at_invasion, seed_near
from .cycle_trials import Trial, simulated_cycle, trials_between_points, trials_in_holes

_MOST_BRANCHES = 40
# A shorter track may lie wholly beside the point at which another branch begins.
_FEWEST_TO_COMPARE = 12
# Two cycles are one if their periods and the logarithms of their peaks agree this well. At one point, the peaks need
# only be similar.
_SAME_PERIOD, _SAME_PEAKS, _SIMILAR_PEAKS = 1e-4, 1e-3, 1e-2
# In the parameter's coordinate two points are one at the first distance, and two loops or ends at the second.
_SAME_POINT, _SAME_LOOP = 1e-7, 1e-4
# A branch has reached a known point within this distance in that coordinate and in the logarithm of the period.
_ARRIVED = 0.02
# A cycle attracts if its multipliers are this far inside the circle. An event is located if its margin is this small.
_ATTRACTING, _LOCATED = 1e-7, 1e-4
# The parameter's share of the tangent: moving; ending on a face; standing; able to turn; and fixed to rounding error.
_MOVING, _ENDING, _STANDING, _TURNING, _VERTICAL_FAMILY = 1e-4, 1e-5, 1e-7, 1e-8, 1e-12
# On the way to a loop between faces, the parameter moves at most this much for each e-fold of the period.
_SLOW_APPROACH = 0.2


def _where(point: Point) -> str:
    return f"{point.parameter} = {show(point.value)}"


def _repeats(new: Sample, known: Sample) -> bool:
    """Whether a cycle is a known one, or that one run several times over."""
    times = np.exp(new.z[-2] - known.z[-2])
    return bool(
        abs(times / max(round(times), 1) - 1) < _SAME_PERIOD
        and np.abs(new.data.high - known.data.high).max() < _SAME_PEAKS
    )


def _shared_places(track: Track, known: Track) -> list[bool]:
    """Whether a track passes through an early, a middle and a late cycle of a known one."""
    samples = known.samples
    if len(samples) < _FEWEST_TO_COMPARE or (track.problem.chart.present != known.problem.chart.present).any():
        return [False]
    chosen = [samples[len(samples) * quarter // 4] for quarter in (1, 2, 3)]
    return [any(_repeats(a, b) and _repeats(b, a) for b in track.crossings(a.z[-1])) for a in chosen]


def _shrinks_through(track: Track, seed: Sample) -> bool:
    """Whether a cycle lies between the last sample of a track and the point to which that shrinks."""
    ends = [path.samples[-1] for path in track.paths if path.end.reason is CycleEnd.AT_SWITCH]
    return any(
        seed.data.orbit.amplitude < end.data.orbit.amplitude and np.abs(seed.data.high - end.data.high).max() < _ARRIVED
        for end in ends
    )


class CycleAtlas:
    """The branches of cycles and their special points."""

    def __init__(self, atlas: Atlas, doublings: int, tick: Callable[[], Any]) -> None:
        self.atlas, self.varied, self.family = atlas, atlas.varied, atlas.family
        self.doublings, self.tick, (self.name,) = doublings, tick, atlas.varied.names
        self.tracks: list[Track] = []
        self.points: list[CyclePoint] = []
        self._reached: list[Any] = []
        self._pending: deque[Callable[[], Any]] = deque()
        self._pending += [partial(self._from_hopf, p) for p in atlas.points if isinstance(p, HopfPoint)]
        self._try(trials_between_points(atlas))

    @property
    def followed(self) -> list[Track]:
        """The tracks that have more than their seed."""
        return [track for track in self.tracks if len(track.samples) > 1]

    def look_in(self, holes: Sequence[tuple[float, float]]) -> None:
        """Simulate for longer in some ranges of the parameter."""
        self._try(trials_in_holes(self.atlas, holes))

    def _try(self, trials: Sequence[Trial]) -> None:
        self._pending += [partial(self._from_trial, trial) for trial in trials]
        while self._pending:
            if len(self.tracks) >= _MOST_BRANCHES:
                return self.atlas.note(f"The diagram stops at {_MOST_BRANCHES} branches of cycles.")
            with np.errstate(all="ignore"):
                self._pending.popleft()()

    def _from_trial(self, trial: Trial) -> None:
        guess = simulated_cycle(self.atlas, trial, self.tracks)
        self.tick()
        if guess is not None:
            self._from_orbit(guess, trial.q, stable_only=True)

    def _is_reached(self, point: Point) -> bool:
        return any(point is other for other in self._reached)

    def _from_hopf(self, point: HopfPoint) -> None:
        if self._is_reached(point):
            return
        problem, seed = seed_at_hopf(self.varied, point)
        if seed is None or (not point.direction and abs(seed.tangent[-1]) < _VERTICAL_FAMILY):
            return self.atlas.note(
                f"No branch of isolated cycles could be started at the Hopf point at {_where(point)}."
            )
        self._add(problem, [trace(problem, seed, self.tick)], point)

    def _from_doubling(self, parent: CycleProblem, at: Sample, point: CyclePoint) -> None:
        if self._is_reached(point):
            return
        problem, seed = seed_at_doubling(parent, at)
        if seed is None:
            return self.atlas.note(f"The doubled cycle could not be started at {_where(point)}.")
        self._add(problem, [trace(problem, seed, self.tick)], point)

    def _from_invasion(self, parent: CycleProblem, at: Sample, group: np.ndarray, point: CyclePoint) -> None:
        if self._is_reached(point):
            return
        problem, seed = seed_at_invasion(parent, at, group, self.atlas.search.scale)
        if seed is None:
            return self.atlas.note(f"The cycle with {listing(point.invaders)} could not be started at {_where(point)}.")
        self._add(problem, both_ways(problem, seed, self.tick))

    def _from_orbit(self, guess: Solved, q: float, stable_only: bool = False) -> None:
        if not np.isfinite(guess.orbit.u).all():
            return
        system, (orbit, ok) = guess.system, converge(self.family, *guess, adaptations=1)
        orbit = shortest(system, orbit) if ok else orbit
        problem = CycleProblem(self.varied, system.chart)
        seed = seed_near(problem, orbit, q) if ok else None
        if seed is None or stable_only and not (np.abs(seed.data.multipliers) < 1 - _ATTRACTING).all():
            return
        for track in self.tracks:
            if _shrinks_through(track, seed):
                return
            if (track.problem.chart.present == system.chart.present).all():
                if any(_repeats(seed, s) for s in track.crossings(q)):
                    return
                # A cycle with about twice a known period may be a doubling beyond the depth that is followed.
                if any(p is not None and p.kind == Kind.PERIOD_DOUBLING for _, p in track.marks):
                    for s in track.crossings(q):
                        times = np.log2(np.exp(seed.z[-2] - s.z[-2]))
                        if times > 0.5 and abs(times - round(times)) < 0.1 and s.data.multipliers[0].real < -1:
                            return
        self._add(problem, both_ways(problem, seed, self.tick))

    def _add(self, problem: CycleProblem, paths: list[Path], origin: Any = None) -> None:
        if not follows_the_rates(self.family, problem.solved(paths[0].samples[0])):
            who = self.family.in_words(problem.chart.present)
            return self.atlas.note(f"A branch of cycles of {who} is left out: the model's own rates disagree with it.")
        track = Track(problem, paths, origin=origin)
        overlaps = [(known, _shared_places(track, known)) for known in self.tracks] if origin is None else []
        if any(any(shared) and not all(shared) for _, shared in overlaps):
            return
        # A cycle just beyond the end of a known branch leads back along all of that.
        self.tracks = [
            known for known in self.tracks if not any(known is own and all(shared) for own, shared in overlaps)
        ]
        self.tracks.append(track)
        for event in events_of(paths, 1e-8):
            self._record(track, event)
        for path in paths:
            self._conclude(track, path)

    def _point(
        self,
        problem: CycleProblem,
        at: Sample,
        kind: Kind,
        direction: float = 0.0,
        group: Any = (),
        value: float | None = None,
    ) -> CyclePoint:
        solved = problem.solved(at)
        cycle, invaders = describe(self.family, solved), self.family.names(group)
        theta = solved.system.theta.copy()
        theta[self.varied.places[0]] = theta[self.varied.places[0]] if value is None else value
        is_loop, value = kind is Kind.HOMOCLINIC, theta[self.varied.places[0]]
        for known in self.points:
            same_value = (
                np.abs(known.value - value) < (_SAME_LOOP if is_loop else _SAME_POINT) * solved.system.push.max()
            )
            same_period = is_loop or np.abs(known.period / cycle.period - 1) < _SAME_PERIOD
            same_peaks = np.allclose(known.cycle.maximum, cycle.maximum, rtol=_SIMILAR_PEAKS, atol=0)
            same_kind = (known.kind, known.invaders, known.present) == (kind, invaders, cycle.present)
            if same_kind and same_value and same_period and same_peaks:
                return known
        self.points.append(
            CyclePoint(
                kind.value,
                self.varied.names,
                invaders,
                cycle.state,
                self.varied.model_at(theta),
                np.asarray(direction),
                np.True_,
                solved,
                cycle,
            )
        )
        return self.points[-1]

    def _record(self, track: Track, event: Event) -> None:
        problem, at, before, after = track.problem, event.sample, event.before, event.after
        index, count = event.index, len(at.data.multipliers)
        if index < count and at.data.multipliers[index].imag < 0:
            return
        point: Any = None
        turns = before.tangent[-1] * after.tangent[-1] < 0
        trusted = abs(at.margins[index]) < _LOCATED and at.data.error < TRUSTED_ERROR
        if index < count and turns and any(sample.is_corner for sample in (before, at, after)):
            # A multiplier jumps across 1 where the cycle grazes a switch.
            point = self._point(problem, at, Kind.CYCLE_FOLD, np.sign(after.tangent[-1]))
        elif trusted and index >= count:
            group = problem.groups[index - count]
            point = self._point(
                problem, at, Kind.CYCLE_BRANCH, np.sign(after.margins[index] * (after.z[-1] - before.z[-1])), group
            )
            self._pending.append(lambda: self._from_invasion(problem, at, group, point))
        elif trusted and at.data.multipliers[index].imag:
            point = self._point(problem, at, Kind.TORUS)
        elif trusted and at.data.multipliers[index].real < 0:
            point = self._point(problem, at, Kind.PERIOD_DOUBLING)
            if problem.depth < self.doublings:
                self._pending.appendleft(lambda: self._from_doubling(problem, at, point))
            else:
                self.atlas.note(
                    f"Doubled cycles are followed to {2**self.doublings} times the period. Raise doublings for more."
                )
        elif trusted and max(abs(before.tangent[-1]), abs(after.tangent[-1])) > (_TURNING if turns else _MOVING):
            point = (
                self._point(problem, at, Kind.CYCLE_FOLD, np.sign(after.tangent[-1]))
                if turns
                else self._point(problem, at, Kind.CYCLE_BRANCH)
            )
        elif abs(at.tangent[-1]) > _MOVING:
            self.atlas.note(
                f"A cycle changes stability near {self.name} = {show(problem.axis.value(at.z[-1]))}, too "
                "sharply to say how."
            )
        if point is None or not any(point is other for _, other in track.marks):
            track.marks.append((at, point))

    def _border_ahead(self, problem: CycleProblem, path: Path) -> Point | None:
        """The point on a switch to which a small cycle shrinks. There its size is linear in the parameter."""
        (q0, size0), (q1, size1) = ((s.z[-1], s.data.orbit.amplitude) for s in path.samples[-2:])
        remaining = (q1 - q0) * size1 / (size0 - size1)
        present = self.family.names(problem.chart.present)
        points = [p for p in self.atlas.points if isinstance(p, BorderPoint) and p.present == present]
        misses = [abs(problem.axis.coordinate(float(p.value)) - q1 - remaining) for p in points]
        return points[np.argmin(misses)] if points and min(misses) < abs(remaining) / 2 + _SAME_LOOP else None

    def _conclude(self, track: Track, path: Path) -> None:
        """Say where a path ends, and keep what it reached from being followed again."""
        problem, last, axis = track.problem, path.samples[-1], self.atlas.axis
        system, orbit = problem.solved(last)
        fading = problem.fading(last)
        reason = path.end.reason
        if reason in (CycleEnd.AT_HOPF, CycleEnd.HALVED):
            kind, period = (Kind.HOPF, 1) if reason is CycleEnd.AT_HOPF else (Kind.PERIOD_DOUBLING, 2)
            known: list[Any] = [
                p
                for p in [*self.atlas.points, *self.points]
                if p.kind == kind and p.present == self.family.names(problem.chart.present)
            ]
            distance = [
                abs(axis.coordinate(float(p.value)) - last.z[-1]) + abs(np.log(period * float(p.period)) - last.z[-2])
                for p in known
            ]
            if min(distance, default=1) < _ARRIVED:
                self._reached.append(known[int(np.argmin(distance))])
                track.marks.append((last, self._reached[-1]))
            elif reason is CycleEnd.AT_HOPF and (border := self._border_ahead(problem, path)) is not None:
                path.end = End(CycleEnd.AT_SWITCH)
                track.marks.append((last, border))
        elif fading.any() and abs(last.tangent[-1]) < _ENDING:
            path.end = End(Escape.FACE, self.family.names(fading))
            rest = Solved(
                system._replace(chart=system.chart.on(self.varied.structure, system.chart.present & ~fading)),
                orbit._replace(u=orbit.u * ~fading),
            )

            def claim() -> None:
                self._from_orbit(rest, last.z[-1])
                self._reached += [
                    p
                    for p in self.points
                    if p.invaders
                    and abs(axis.coordinate(float(p.value)) - last.z[-1]) < _SAME_LOOP
                    and abs(np.log(p.period) - last.z[-2]) < _SAME_PEAKS
                ]

            self._pending.appendleft(claim)
        elif reason not in (Stop.EDGE, Stop.CLOSED):
            lag = last.tangent[-1] / last.tangent[-2]
            if (
                last.tangent[-2] > 0
                and abs(lag) < (_SLOW_APPROACH if reason is CycleEnd.LONG else _MOVING)
                and problem.lingers_at_a_saddle(last)
            ):
                # On the way to a loop between faces, the parameter converges as 1 / period.
                value = axis.value(last.z[-1] + lag * (abs(lag) > _MOVING))
                path.end = End(CycleEnd.AT_LOOP)
                track.marks.append((last, self._point(problem, last, Kind.HOMOCLINIC, value=value)))
            elif abs(last.tangent[-1]) < _STANDING and abs(lag) < 10 * _STANDING:
                path.end = End(CycleEnd.VERTICAL)
