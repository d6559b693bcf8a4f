"""Following every branch of equilibria over a range of one parameter."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._models.base import Model
from .._models.family import Family
from .._numerics.axis import Axis
from .._numerics.continuation import CLOSED, STALLED, Path, Problem, Sample, correct, passes, trace
from .._numerics.events import Event, find_events
from .._numerics.kernel import evaluate
from .._support.tables import listing, show
from .chart import Chart, linearise
from .points import Point, solve_point
from .search import survey
from .stability import group_rate, inner_eigenvalues, invasion_rates
from .structure import closure, floor_for, has_jacobian, invader_groups
from .systems import Setting, first_guess, pair_block, real_block

# Where along the range the search looks for branches. The values avoid round numbers, where thresholds often lie.
_SEARCHED = np.array([0.0031, 0.1277, 0.2531, 0.3793, 0.5039, 0.6271, 0.7523, 0.8761, 0.9973])
_STILL = 3e-9  # a branch on which the parameter moves less than this has reached a face or infinity


def boundary_end(family: Family, chart: Chart, heading: np.ndarray) -> str:
    """Why a curve ends whose coordinates run away along `heading` while its parameters stand still."""
    fading = (heading < -0.05) & ~family.signed & chart.present
    if fading.any():
        return f"reached the edge of the orthant, where {listing(family.names(fading))} = 0"
    return f"{listing(family.names(np.abs(heading) > 0.05))} grew without bound"


class SteadyProblem(Problem):
    """f = 0 on one face, for z = (coordinates, parameter).

    The margins are the real parts of the eigenvalues inside the face in order, and then each group's invasion rate.
    """

    def __init__(
        self,
        family: Family,
        theta: np.ndarray,
        place: int,
        axis: Axis,
        chart: Chart,
        groups: list[np.ndarray],
        smooth: bool,
    ) -> None:
        self.family, self.base, self.place, self.axis, self.chart = family, theta, place, axis, chart
        self.groups, self.smooth = groups, smooth
        self.limits = {family.n: (0.0, axis.length)}
        self._latest: tuple[np.ndarray, list[np.ndarray]] = (np.full(family.n + 1, np.inf), [])

    def theta(self, z: np.ndarray) -> np.ndarray:
        """The model's numbers at z."""
        theta = self.base.copy()
        theta[self.place] = self.axis.value(z[-1])
        return theta

    def _evaluate(self, z: np.ndarray) -> list[np.ndarray]:
        # Newton's last step is usually rounding error, and the measurements can then share its evaluation.
        if not np.abs(z - self._latest[0]).max() < 1e-13:
            self._latest = z, evaluate(linearise, (self.family,), self.chart, self.theta(z), z[:-1])
        return self._latest[1]

    def linearise(self, z: np.ndarray, frame: Any) -> tuple[np.ndarray, np.ndarray]:
        value, slopes, by_theta, _ = self._evaluate(z)
        return value, np.column_stack([slopes, by_theta[:, self.place] * self.axis.speed(z[-1])])

    def measure(self, sample: Sample) -> None:
        theta, u = self.theta(sample.z), sample.z[:-1]
        matrix = self._evaluate(sample.z)[3]
        matrix = sample.data = np.where(np.isfinite(matrix), matrix, 0.0)
        inner = inner_eigenvalues(self.chart, matrix)
        rates = (
            [group_rate(matrix, g) for g in self.groups]
            if self.smooth
            else invasion_rates(self.family, self.chart, theta, u, self.groups)
        )
        size = np.abs(inner).max(initial=0) + 1e-3 * self.chart.rate
        sample.margins = np.concatenate([inner.real / size, np.array(rates) / (size + np.abs(rates))])

    def longest_step(self, sample: Sample) -> float:
        speed = abs(sample.tangent[-1])
        return min(0.2 / max(speed, 1e-9), 0.8 if speed > 1e-3 else 3.0)

    def stop(self, samples: Sequence[Sample]) -> str | None:
        before, last = samples[-2:]
        if (
            max(abs(before.tangent[-1]), abs(last.tangent[-1])) < _STILL
            and abs(last.tangent[-1]) <= abs(before.tangent[-1])
            or np.abs(last.z[:-1]).max() > 65
        ):
            return boundary_end(self.family, self.chart, last.tangent[:-1])
        return None


@dataclass
class Track:
    """A curve followed both ways from one seed, or one way from the special point `origin`.

    `marks` are its samples at special points, each with its point, or with None if that could not be classified.
    """

    problem: Any
    paths: list[Path]
    marks: list[tuple[Sample, Any]] = field(default_factory=list)
    origin: Any = None

    @property
    def samples(self) -> list[Sample]:
        """All samples, from one end to the other."""
        return [*(self.paths[1].samples[:0:-1] if len(self.paths) > 1 else []), *self.paths[0].samples]

    @property
    def ends(self) -> tuple[str, str]:
        """Why it ends, at the first sample and at the last."""
        return self.paths[-1].end if self.origin is None else f"began at a {self.origin.kind} point", self.paths[0].end


def both_ways(problem: Problem, seed: Sample, tick: Callable[[], Any] | None = None) -> list[Path]:
    """The curve from `seed` along its tangent and against it, unless it closes first."""
    paths = [trace(problem, seed, tick)]
    if paths[0].end != CLOSED:
        paths.append(trace(problem, Sample(seed.z, -seed.tangent, seed.frame, seed.margins, seed.data), tick))
    return paths


def events_of(paths: Sequence[Path], tolerance: float = 1e-7) -> list[Event]:
    """The events on the paths of `both_ways`, with any that falls exactly on their common seed."""
    events = [event for path in paths for event in find_events(path, tolerance)]
    if len(paths) == 2 and min(len(path.samples) for path in paths) > 1:
        seed, a, b = paths[0].samples[0], paths[1].samples[1], paths[0].samples[1]
        hidden = (np.abs(seed.margins) <= paths[0].problem.noise) & (
            a.margins * b.margins < -(paths[0].problem.noise ** 2)
        )
        events += [
            Event(int(k), seed, Sample(a.z, -a.tangent, a.frame, a.margins, a.data), b) for k in np.flatnonzero(hidden)
        ]
    return events


class Atlas:
    """The branches of equilibria and their special points."""

    def __init__(
        self,
        model: Model,
        family: Family,
        theta: np.ndarray,
        parameter: str,
        limits: tuple[float, float],
        start: Any = None,
        effort: int = 1,
        kinds: Sequence[str] = ("hopf", "fold", "branch"),
    ) -> None:
        self.model, self.family, self.theta, self.kinds = model, family, theta, kinds
        self.name, self.place = family.locate(parameter)
        self.axis = Axis.over(*limits)
        places = self.axis.length * np.interp(np.linspace(0, 8, 8 * effort + 1), np.arange(9), _SEARCHED)
        if start is not None and limits[0] <= theta[self.place] <= limits[1]:
            places = np.append(places, self.axis.coordinate(theta[self.place]))
        self.thetas = np.tile(theta, (len(places), 1))
        self.thetas[:, self.place] = self.axis.value(places)
        self.survey = survey(model, family, self.thetas, start, effort)
        self.tracks: list[Track] = []
        self.points: list[Point] = []
        self.notes = list(self.survey.notes)
        self._problems: dict[bytes, SteadyProblem] = {}
        self._seeds: deque[tuple[SteadyProblem, Sample]] = deque()
        for root in sorted(self.survey.roots, key=lambda r: (np.count_nonzero(r.x), abs(r.case - len(places) / 2))):
            if root.isolated:
                self._sow(root.x, places[root.case])
            elif sum(not r.isolated and ((r.x != 0) == (root.x != 0)).all() for r in self.survey.roots) > 1:
                self.note(
                    f"The equilibria of {listing(family.names(family.signed | (root.x != 0)))} form a continuum, "
                    "which is not followed."
                )
            while self._seeds:
                self._grow(*self._seeds.popleft())

    def note(self, text: str) -> None:
        """Add a remark for the user, once."""
        if text not in self.notes:
            self.notes.append(text)

    def _problem(self, x: np.ndarray, q: float) -> SteadyProblem:
        face = self.family.signed | (x != 0)
        if face.tobytes() not in self._problems:
            theta = self.theta.copy()
            theta[self.place] = self.axis.value(q)
            chart, groups = self.survey.chart(self.family, theta, x), invader_groups(self.family, self.thetas, face)
            self._problems[face.tobytes()] = SteadyProblem(
                self.family, self.theta, self.place, self.axis, chart, groups, has_jacobian(self.family, theta, x)
            )
        return self._problems[face.tobytes()]

    def _sow(self, x: np.ndarray, q: float, normal: np.ndarray | None = None) -> bool:
        """Queue the branch through the state x, unless it is known. Returns whether there is one."""
        problem = self._problem(x, q)
        z = np.append(problem.chart.coordinates(self.family, x), q)
        normal = np.eye(len(z))[-1] if normal is None else normal
        if normal[-1] == 1 and any(self._on(track, z) for track in self.tracks if track.problem is problem):
            return True
        seed = correct(problem, z, None, normal, 0.5, 12)
        if seed is None or not -1e-12 <= seed.z[-1] <= self.axis.length + 1e-12:
            return False
        self._seeds.append((problem, seed))
        return True

    def _on(self, track: Track, z: np.ndarray) -> bool:
        points = np.array([sample.z for sample in track.samples])
        chords = np.diff(points, axis=0)
        along = np.clip(((z - points[:-1]) * chords).sum(axis=1) / ((chords**2).sum(axis=1) + 1e-300), 0, 1)
        distance = np.linalg.norm(points[:-1] + along[:, None] * chords - z, axis=1)
        if distance.min(initial=1) < 1e-6:
            return True
        for k in np.argsort(distance)[:3]:
            if passes(z, points[k], points[k + 1]):
                chord = chords[k] / np.linalg.norm(chords[k])
                same = correct(track.problem, points[k] + chord * ((z - points[k]) @ chord), None, chord)
                if same is None or np.abs(same.z - z).max() < 1e-5:
                    return True
        # Beyond an end on a face, the branch runs straight on.
        ends = [path.samples[-1] for path in track.paths if abs(path.samples[-1].tangent[-1]) < 1e-4]
        return bool(np.abs(points - z).max(axis=1).min() < 1e-5) or any(
            np.linalg.norm(z - e.z - e.tangent * max((z - e.z) @ e.tangent, 0)) < 1e-2 for e in ends
        )

    def _grow(self, problem: SteadyProblem, seed: Sample) -> None:
        if any(self._on(track, seed.z) for track in self.tracks if track.problem is problem):
            return
        if len(self.tracks) >= 500:
            return self.note("The diagram stops at 500 branches.")
        track = Track(problem, both_ways(problem, seed))
        self.tracks.append(track)
        for path in track.paths:
            last = path.samples[-1]
            if path.end == STALLED and abs(last.tangent[-1]) < 1e-4 and len(path.samples) > 2:
                path.end = boundary_end(self.family, problem.chart, last.tangent[:-1])
            if "orthant" in path.end:
                x = np.where(
                    (last.tangent[:-1] < -0.05) & ~self.family.signed,
                    0.0,
                    problem.chart.state(self.family, last.z[:-1]),
                )
                face = self.family.signed | (x != 0)
                if (closure(self.family, self.thetas, face[None])[0] == face).all():
                    self._sow(x, last.z[-1])
        for event in events_of(track.paths):
            self._record(track, event)
        # The side branch of a pitchfork turns back without any eigenvalue changing sign.
        for path in track.paths:
            for a, b in list(zip(path.samples, path.samples[1:])):
                if a.tangent[-1] * b.tangent[-1] < -1e-12:
                    path.solve(lambda x: x.tangent[-1], a, b, 1e-5)

    def _record(self, track: Track, event: Event) -> None:
        problem, sample = track.problem, event.sample
        kind, setting, group = _classify(problem, event)
        if setting is None:
            return
        u = sample.z[:-1]
        if kind == "branch":
            self._switch(problem, sample, setting, group)
        if kind not in self.kinds:
            return
        value = setting.theta[self.place]
        point = next((p for p in self.points if p.kind == kind and self._same(p, setting, value, u, group, 1e-7)), None)
        if point is None:
            point, status = solve_point(
                self.model, self.family, kind, (self.name,), setting, first_guess(setting, u), self.family.names(group)
            )
            if int(status) or abs(float(point.value) - value) > 1e-3 * setting.units[0]:
                if abs(sample.tangent[-1]) > 1e-5 or kind == "hopf":
                    self.note(
                        f"Stability changes near {self.name} = {show(value)}, at a degenerate point that could "
                        "not be classified."
                    )
                return track.marks.append((sample, None))
            known = [
                p
                for p in self.points
                if p.kind == kind
                and self._same(p, setting, float(point.value), np.asarray(point._anchor.z)[: len(u)], group, 1e-9)
            ]
            self.points += [] if known else [point]
            point = known[0] if known else point
        if not any(point is other and abs(sample.s - s.s) < 1e-4 for s, other in track.marks):
            track.marks.append((sample, point))

    def _same(
        self, point: Point, setting: Setting, value: float, u: np.ndarray, group: np.ndarray, tolerance: float
    ) -> bool:
        anchor = point._anchor
        if point.invaders != self.family.names(group) or abs(float(point.value) - value) > tolerance * setting.units[0]:
            return False
        if point.kind == "hopf" and abs(float(point.omega) ** 2 / setting.blocks[0].size - 1) > 1e-3:  # type: ignore[attr-defined]
            return False
        return bool(
            (np.asarray(anchor.setting.chart.present) == setting.chart.present).all()
            and np.abs(np.asarray(anchor.z)[: len(u)] - u).max() < 1e-3
        )

    def _switch(self, problem: SteadyProblem, sample: Sample, setting: Setting, group: np.ndarray) -> None:
        """Queue the branch that crosses this one."""
        z, family = sample.z, self.family
        if not group.any():
            for step in _crossing_steps(problem, sample):
                self._sow(
                    problem.chart.state(family, z[:-1] + step[:-1]), z[-1] + step[-1], step / np.linalg.norm(step)
                )
            return
        absent = ~problem.chart.present
        values, vectors = np.linalg.eig(sample.data[absent][:, absent])
        shape = np.zeros(family.n)
        shape[absent] = np.abs(vectors[:, np.argmin(np.abs(values))])
        face = closure(family, self.thetas, (group | ~absent)[None])[0]
        for size in (1e-4, 1e-7, 1e-10, 1e-2):
            x = np.where(
                face & absent, size * np.maximum(shape, size) * problem.chart.scale, problem.chart.state(family, z[:-1])
            )
            if self._sow(x, z[-1], np.append(group, 0.0) / np.sqrt(group.sum())):
                return


def _crossing_steps(problem: SteadyProblem, sample: Sample) -> Iterator[np.ndarray]:
    """Short steps both ways along the other branch through a crossing, from the algebraic branching equation."""
    left, _, right = np.linalg.svd(problem.linearise(sample.z, None)[1])
    plane = right[-2:]
    form = np.array(
        [
            left[:, -1]
            @ (problem.linearise(sample.z + 1e-4 * d, None)[1] - problem.linearise(sample.z - 1e-4 * d, None)[1])
            @ plane.T
            for d in plane
        ]
    )
    values, vectors = np.linalg.eigh(form + form.T)
    for sign in (1, -1):
        direction = (np.sqrt(np.abs(values[::-1])) * [1, sign]) @ vectors.T @ plane
        for length in (0.03, -0.03):
            yield length * direction / (np.linalg.norm(direction) + 1e-300)


def critical_block(chart: Chart, matrix: np.ndarray, value: complex, cross: bool = False) -> Any:
    """The block for the eigenvalue inside the face that is nearest to `value`."""
    inside = chart.present
    values, vectors = np.linalg.eig(matrix[inside][:, inside].T if cross else matrix[inside][:, inside])
    nearest = np.argmin(np.abs(values - value))
    vector = np.zeros(len(inside), dtype=complex)
    vector[inside] = vectors[:, nearest]
    if values[nearest].imag and value.imag:
        return pair_block(inside, vector if values[nearest].imag > 0 else vector.conj(), np.abs(values[nearest].imag))
    return real_block(inside, vector.real, cross)


def invasion_setting(chart: Chart, matrix: np.ndarray, group: np.ndarray) -> tuple[Chart, Any]:
    """A chart in whose units a group invades in equal parts, and the block for that."""
    values, vectors = np.linalg.eig(matrix[group][:, group])
    scale = chart.scale.copy()
    scale[group] *= np.maximum(np.abs(vectors[:, np.argmax(values.real)]), 1e-12)
    return chart._replace(scale=scale, floor=floor_for(group)), real_block(group, np.ones(len(group)))


def _classify(problem: SteadyProblem, event: Event) -> tuple[str, Setting | None, np.ndarray]:
    """The kind of an event, its defining system, and the invaders."""
    sample, chart = event.sample, problem.chart
    inner = inner_eigenvalues(chart, sample.data)
    group = np.zeros(problem.family.n, dtype=bool)
    if event.index >= len(inner):
        kind, group = "branch", problem.groups[event.index - len(inner)]
        chart, block = invasion_setting(chart, sample.data, group)
    else:
        value = inner[event.index]
        if value.imag < 0:
            return "hopf", None, group
        kind = (
            "hopf"
            if value.imag
            else "fold"
            if event.before.tangent[-1] * event.after.tangent[-1] < 0 and abs(sample.tangent[-1]) < 1e-2
            else "branch"
        )
        block = critical_block(chart, sample.data, value, cross=kind == "branch")
    units = np.array([problem.axis.speed(sample.z[-1])])
    return kind, Setting(problem.theta(sample.z), chart, np.array([problem.place]), units, (block,)), group
