"""Following every branch of cycles: from Hopf points, from other cycles, and from what simulation finds."""

from collections import deque
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from .._cycles.collocation import converge, linearise
from .._cycles.guesses import from_hopf, from_trajectory
from .._cycles.limit_cycle import shortest
from .._cycles.mesh import Orbit
from .._cycles.orbit import Solved, describe
from .._cycles.points import CyclePoint
from .._cycles.settle import CYCLE, UNRESOLVED, settle
from .._numerics.continuation import CLOSED, EDGE, Path, Sample, correct, trace
from .._numerics.events import Event
from .._steady.branches import Atlas, Track, both_ways, events_of
from .._steady.chart import FLOOR
from .._steady.points import HopfPoint, model_at
from .._steady.structure import closure, invader_groups
from .._support.tables import listing, show
from .._support.tracing import concrete
from .cycle_problem import AT_HOPF, HALVED, LONG, VERTICAL, CycleProblem, frame_for

_MOST_BRANCHES = 40
_MOST_SIMULATIONS = 32


def crossings(track: Track, q: float, tolerance: float = 1e-6) -> list[Sample]:
    """The samples of a track at the parameter's coordinate q."""
    found = []
    for path in track.paths:
        for a, b in list(zip(path.samples, path.samples[1:])):
            if (a.z[-1] - q) * (b.z[-1] - q) < 0:
                found.append(path.solve(lambda s: s.z[-1] - q, a, b, tolerance))
    return (
        found
        + [s for s in track.samples if abs(s.z[-1] - q) < 1e-11 and not any(abs(s.s - f.s) < 1e-4 for f in found)][:2]
    )


def _repeats(new: Sample, known: Sample) -> bool:
    """Whether a cycle is a known one, or that one run several times over."""
    times = np.exp(new.z[-2] - known.z[-2])
    return bool(abs(times / max(round(times), 1) - 1) < 1e-4 and np.abs(new.data.high - known.data.high).max() < 1e-3)


class CycleAtlas:
    """The branches of cycles and their special points."""

    def __init__(self, atlas: Atlas, doublings: int, start: Any, tick: Callable[[], Any]) -> None:
        self.atlas, self.family, self.doublings, self.tick = atlas, atlas.family, doublings, tick
        self.tracks: list[Track] = []
        self.points: list[CyclePoint] = []
        self._pending: deque[Callable[[], Any]] = deque()
        self._reached: list[Any] = []
        self._pending += [lambda p=p: self._from_hopf(p) for p in atlas.points if isinstance(p, HopfPoint)]  # type: ignore[misc]
        self._pending += [lambda q=q, x=x: self._simulate(q, x) for q, x in self._trials(start)]  # type: ignore[misc]
        while self._pending:
            if len(self.tracks) >= _MOST_BRANCHES:
                atlas.note(f"The diagram stops at {_MOST_BRANCHES} branches of cycles.")
                break
            with np.errstate(all="ignore"):
                self._pending.popleft()()

    def _problem(self, chart: Any, depth: int = 0) -> CycleProblem:
        atlas = self.atlas
        chart = chart._replace(floor=np.full(self.family.n, FLOOR))
        return CycleProblem(
            self.family,
            atlas.theta,
            atlas.place,
            atlas.axis,
            chart,
            invader_groups(self.family, atlas.thetas, chart.present),
            depth,
        )

    def _seed(
        self, problem: CycleProblem, orbit: Orbit, q: float, direction: np.ndarray | None = None, reach: float = 0.5
    ) -> Sample | None:
        """The cycle near a guess, on the plane across `direction`, or else at fixed q."""
        frame = frame_for(orbit)
        z = np.append(orbit.u, [orbit.log_period, q]) * frame.factors
        normal = (
            np.eye(1, len(z), len(z) - 1)[0]
            if direction is None
            else np.append(direction + 0 * orbit.u, [0, 0]) * frame.factors
        )
        seed = correct(problem, z, frame, normal / np.linalg.norm(normal), reach, 12)
        return seed if seed is not None and -1e-9 <= seed.z[-1] <= problem.axis.length + 1e-9 else None

    def _from_hopf(self, point: HopfPoint) -> None:
        where = f"the Hopf point at {point.parameter} = {show(point.value)}"
        if any(point is p for p in self._reached):
            return
        (system, orbit), shape, _ = from_hopf(self.family, point, 12)
        problem, q = self._problem(system.chart), self.atlas.axis.coordinate(float(point.value))
        seeds = (
            self._seed(problem, orbit._replace(u=orbit.u + size * shape), q, shape, 0.3) for size in (5e-3, 3e-4, 1e-5)
        )
        seed = next((s for s in seeds if s is not None), None)
        if seed is None or (point.side == "undecided" and abs(seed.tangent[-1]) < 1e-12):
            return self.atlas.note(f"No branch of isolated cycles could be started at {where}.")
        self._add(problem, [trace(problem, seed, self.tick)], point)

    def _from_doubling(self, parent: CycleProblem, at: Sample, point: CyclePoint) -> None:
        if any(point is p for p in self._reached):
            return
        system, orbit = parent.solved(at)
        n, response = self.family.n, linearise(self.family, system, orbit).response[:, :, : self.family.n]
        values, vectors = np.linalg.eig(np.linalg.multi_dot([np.eye(n), *response[::-1, -n:]]))
        mode, v = [], vectors[:, np.argmin(np.abs(values + 1))].real
        for block in response:
            mode.append((block @ v).reshape(-1, n))
            v = mode[-1][-1]
        shape = np.concatenate([mode, -np.array(mode)])
        doubled = Orbit(np.tile(orbit.u, (2, 1, 1)), np.tile(orbit.widths, 2) / 2, orbit.log_period + np.log(2))
        shape /= doubled._replace(u=shape).amplitude
        problem = self._problem(parent.chart, parent.depth + 1)
        seeds = (
            self._seed(problem, doubled._replace(u=doubled.u + size * shape), at.z[-1], shape, 0.1)
            for size in (3e-3, 3e-4)
        )
        seed = next((s for s in seeds if s is not None), None)
        if seed is None:
            return self.atlas.note(
                f"The doubled cycle could not be started at {point.parameter} = {show(point.value)}."
            )
        self._add(problem, [trace(problem, seed, self.tick)], point)

    def _from_invasion(self, parent: CycleProblem, at: Sample, group: np.ndarray, point: CyclePoint) -> None:
        if any(point is p for p in self._reached):
            return
        system, orbit = parent.solved(at)
        face = closure(self.family, self.atlas.thetas, (group | parent.chart.present)[None])[0]
        new = face & ~parent.chart.present
        values, vectors = np.linalg.eig(linearise(self.family, system, orbit).across[:, :, new][:, :, :, new])
        leading = np.argmax(values.real, axis=2)[:, :, None]
        growth = np.take_along_axis(values.real, leading, 2)
        growth = np.cumsum(np.exp(orbit.log_period) * orbit.weights * (growth - orbit.mean(growth))).reshape(
            growth.shape
        )
        profile = (
            growth
            - growth.max()
            + np.log(
                (np.abs(np.take_along_axis(vectors, leading[..., None], 3)[..., 0]) + 1e-6) * parent.chart.scale[new]
            )
        )
        typical = self.atlas.survey.scale[new] / np.exp(profile.max(axis=(0, 1)))
        problem = self._problem(parent.chart._replace(present=face))
        for size in (1e-4, 1e-7, 1e-10):
            u = orbit.u.copy()
            u[:, :, new] = profile + np.log(size * typical.min())
            seed = self._seed(problem, orbit._replace(u=u), at.z[-1], new * 1.0, 5.0)
            if seed is not None:
                return self._add(problem, both_ways(problem, seed, self.tick))
        self.atlas.note(
            f"The cycle with {listing(point.invaders)} could not be started at {point.parameter} = {show(point.value)}."
        )

    def _trials(self, start: Any) -> list[tuple[float, np.ndarray]]:
        """Parameter coordinates and states to simulate from: the user's state, and states near and far from equilibria.

        The values lie between the special points, so that no stretch is missed however short it is.
        """
        atlas, family, survey, random = self.atlas, self.family, self.atlas.survey, np.random.default_rng(0)
        edges = np.unique([0, atlas.axis.length, *(atlas.axis.coordinate(float(p.value)) for p in atlas.points)])
        places = [
            q
            for a, b in zip(edges, edges[1:])
            if b - a > 1e-4
            for q in np.linspace(a, b, 2 * int(1 + (b - a) / 2.5) + 1)[1::2]
        ]
        given = start if start is not None or atlas.model.initial is None else concrete(atlas.model.initial)
        trials = [
            (q, survey.scale * random.uniform(0.2, 1, family.n) if given is None else np.asarray(given)) for q in places
        ]
        roots = [
            (
                q,
                track.problem.chart.state(family, a.z[:-1] + (b.z - a.z)[:-1] * (q - a.z[-1]) / (b.z[-1] - a.z[-1])),
                a.margins[:1] > 0,
            )
            for track in atlas.tracks
            if track.problem.chart.present.sum() - len(survey.laws) > 1
            for a, b in pairwise(track.samples)
            for q in places
            if (a.z[-1] - q) * (b.z[-1] - q) < 0
        ]
        roots = [roots[k] for k in sorted(random.permutation(len(roots)), key=lambda k: -np.count_nonzero(roots[k][1]))]
        for spread in (0.02, 1.5):
            for q, x, repels in roots:
                change = spread * random.choice([-1, 1], family.n) * random.uniform(0.5, 1, family.n)
                trials += [(q, np.where(family.signed, x + 0.3 * change * survey.scale, x * np.exp(change)))] * bool(
                    repels or spread > 1
                )
        if len(survey.laws) == 1:
            trials = [(q, x * survey.totals[0] / (survey.laws[0] @ x)) for q, x in trials]
        return [(q, x) for q, x in trials if np.allclose(survey.laws @ x, survey.totals)][:_MOST_SIMULATIONS]

    def _simulate(self, q: float, x: np.ndarray) -> None:
        survey, theta = self.atlas.survey, self.atlas.theta.copy()
        theta[self.atlas.place] = self.atlas.axis.value(q)
        seen = settle(self.family, theta, x, 5000.0, 1e-3, 1e-7)
        self.tick()
        if (
            seen.kind not in (CYCLE, UNRESOLVED)
            or not seen.gap < 1e-2
            or (seen.high - seen.low).max() < 1e-3 * seen.start.scale.min()
        ):
            return
        if not self._resembles(seen, q):
            system, orbit = from_trajectory(
                self.family, theta, seen.start._replace(y=seen.origin), seen.persists, seen.period, survey.laws
            )
            chart = system.chart._replace(scale=survey.scale, totals=survey.totals)
            u = np.where(self.family.signed, np.arcsinh(np.sinh(orbit.u) * system.chart.scale / survey.scale), orbit.u)
            self._from_orbit(Solved(system._replace(chart=chart), orbit._replace(u=u)), q, stable_only=True)

    def _resembles(self, seen: Any, q: float) -> bool:
        """Whether a simulated cycle is within the reach of one step of a known stable one."""
        for track in self.tracks:
            chart, samples = track.problem.chart, track.samples
            if (chart.present != seen.persists).any():
                continue
            high = np.where(self.family.signed, np.arcsinh(seen.high / chart.scale), seen.high * chart.present)
            for a, b in zip(samples, samples[1:]):
                if (a.z[-1] - q) * (b.z[-1] - q) <= 0:
                    known = np.array([np.append(s.data.high, s.z[-2]) for s in (a, b)])
                    if (
                        np.abs(np.append(high, np.log(seen.period)) - known.mean(axis=0))
                        < np.ptp(known, axis=0) / 2 + 0.01
                    ).all():
                        return True
        return False

    def _from_orbit(self, guess: Solved, q: float, stable_only: bool = False) -> None:
        if not np.isfinite(guess.orbit.u).all():
            return
        system, (orbit, ok) = guess.system, converge(self.family, *guess, adaptations=1)
        orbit = shortest(system, orbit) if ok else orbit
        problem = self._problem(system.chart)
        seed = self._seed(problem, orbit, q) if ok else None
        if seed is None or stable_only and not (np.abs(seed.data.multipliers) < 1 - 1e-7).all():
            return
        for track in self.tracks:
            if (track.problem.chart.present == system.chart.present).all():
                if any(_repeats(seed, s) for s in crossings(track, q)):
                    return
                # A cycle with about twice a known period may be a doubling beyond the depth that is followed.
                if any(p is not None and p.kind == "period_doubling" for _, p in track.marks):
                    for s in crossings(track, q):
                        times = np.log2(np.exp(seed.z[-2] - s.z[-2]))
                        if times > 0.5 and abs(times - round(times)) < 0.1 and s.data.multipliers[0].real < -1:
                            return
        self._add(problem, both_ways(problem, seed, self.tick))

    def _add(self, problem: CycleProblem, paths: list[Path], origin: Any = None) -> None:
        track = Track(problem, paths, origin=origin)
        self.tracks.append(track)
        for event in events_of(paths, 1e-8):
            self._record(track, event)
        for path in paths:
            self._conclude(track, path)

    def _point(
        self,
        problem: CycleProblem,
        at: Sample,
        kind: str,
        direction: float = 0.0,
        group: Any = (),
        value: float | None = None,
    ) -> CyclePoint:
        solved = problem.solved(at)
        cycle, invaders = describe(self.family, solved), self.family.names(group)
        theta = solved.system.theta.copy()
        theta[problem.place] = theta[problem.place] if value is None else value
        for p in self.points:
            if (
                (p.kind, p.invaders, p.present) == (kind, invaders, cycle.present)
                and abs(p.value - theta[problem.place])
                < (1e-4 if kind == "homoclinic" else 1e-7) * solved.system.push.max()
                and (kind == "homoclinic" or abs(p.period / cycle.period - 1) < 1e-4)
                and np.allclose(p.cycle.maximum, cycle.maximum, rtol=1e-2, atol=0)
            ):
                return p
        self.points.append(
            CyclePoint(
                kind,
                (self.atlas.name,),
                invaders,
                cycle.state,
                model_at(self.atlas.model, self.family, theta),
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
        trusted = abs(at.margins[index]) < 1e-4 and at.data.error < 1e-5
        if trusted and index >= count:
            group = problem.groups[index - count]
            point = self._point(
                problem, at, "cycle_branch", np.sign(after.margins[index] * (after.z[-1] - before.z[-1])), group
            )
            self._pending.append(lambda: self._from_invasion(problem, at, group, point))
        elif trusted and at.data.multipliers[index].imag:
            point = self._point(problem, at, "torus")
        elif trusted and at.data.multipliers[index].real < 0:
            point = self._point(problem, at, "period_doubling")
            if problem.depth < self.doublings:
                self._pending.appendleft(lambda: self._from_doubling(problem, at, point))
            else:
                self.atlas.note(
                    f"Doubled cycles are followed to {2**self.doublings} times the period. Raise doublings for more."
                )
        elif trusted and max(abs(before.tangent[-1]), abs(after.tangent[-1])) > (1e-8 if turns else 1e-4):
            point = (
                self._point(problem, at, "cycle_fold", np.sign(after.tangent[-1]))
                if turns
                else self._point(problem, at, "cycle_branch")
            )
        elif abs(at.tangent[-1]) > 1e-4:
            self.atlas.note(
                f"A cycle changes stability near {self.atlas.name} = {show(problem.axis.value(at.z[-1]))}, too "
                "sharply to say how."
            )
        if point is None or not any(point is other for _, other in track.marks):
            track.marks.append((at, point))

    def _conclude(self, track: Track, path: Path) -> None:
        """Say where a path ends, and keep what it reached from being followed again."""
        problem, last, axis = track.problem, path.samples[-1], self.atlas.axis
        system, orbit = problem.solved(last)
        fading = problem.fading(last)
        if path.end in (AT_HOPF, HALVED):
            kind, period = ("hopf", 1) if path.end == AT_HOPF else ("period_doubling", 2)
            known: list[Any] = [
                p
                for p in [*self.atlas.points, *self.points]
                if p.kind == kind and p.present == self.family.names(problem.chart.present)
            ]
            distance = [
                abs(axis.coordinate(float(p.value)) - last.z[-1]) + abs(np.log(period * float(p.period)) - last.z[-2])
                for p in known
            ]
            if min(distance, default=1) < 0.02:
                self._reached.append(known[int(np.argmin(distance))])
                track.marks.append((last, self._reached[-1]))
        elif fading.any() and abs(last.tangent[-1]) < 1e-5:
            path.end = f"reached the edge of the orthant, where {listing(self.family.names(fading))} = 0"
            rest = Solved(
                system._replace(chart=system.chart._replace(present=system.chart.present & ~fading)),
                orbit._replace(u=orbit.u * ~fading),
            )

            def claim() -> None:
                self._from_orbit(rest, last.z[-1])
                self._reached += [
                    p
                    for p in self.points
                    if p.invaders
                    and abs(axis.coordinate(float(p.value)) - last.z[-1]) < 1e-4
                    and abs(np.log(p.period) - last.z[-2]) < 1e-3
                ]

            self._pending.appendleft(claim)
        elif path.end not in (EDGE, CLOSED):
            lag = last.tangent[-1] / last.tangent[-2]
            if (
                last.tangent[-2] > 0
                and abs(lag) < (0.2 if path.end == LONG else 1e-4)
                and problem.lingers_at_a_saddle(last)
            ):
                # On the way to a loop between faces, the parameter converges as 1 / period.
                value = axis.value(last.z[-1] + lag * (abs(lag) > 1e-4))
                path.end = "ended at a homoclinic or heteroclinic loop"
                track.marks.append((last, self._point(problem, last, "homoclinic", value=value)))
            elif abs(last.tangent[-1]) < 1e-7 and abs(lag) < 1e-6:
                path.end = VERTICAL
