"""Following a special point in two parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._cycles.points import CyclePoint
from .._models.base import Model
from .._models.family import flatten_plain
from .._models.names import resolve
from .._numerics.axis import Axis
from .._numerics.continuation import STALLED, Path, Sample, correct
from .._numerics.events import Event
from .._numerics.kernel import evaluate
from .._steady.branches import Track, both_ways, boundary_end, critical_block, events_of, invasion_setting
from .._steady.chart import linearise
from .._steady.points import Point, solve_point, system_of
from .._steady.structure import invader_groups
from .._steady.systems import Setting, first_guess, pair_block
from .._support.errors import InputError, NumericalError, interval
from .._support.files import PathLike, write_json
from .._support.tables import listing, named, table
from .._support.tracing import is_single, on_host
from .curve_problem import CurveProblem
from .diagram import points_frame


@dataclass(frozen=True, repr=False)
class Curve:
    """The result of `curve`. `curve["K"]` is one parameter, or one state, along it.

    Attributes:
        kind: "hopf", "fold" or "branch".
        invaders: On a curve of invasion thresholds, the states that invade.
        values: Both parameters along the curve, by name.
        states: The equilibria, one row for each value.
        omega: On a Hopf curve, the angular frequency. Otherwise None.
        supercritical: On a Hopf curve, where l1 is negative. Otherwise None.
        points: The points of codimension two.
        ends: Why the curve ends, at its first row and at its last.
        notes: Remarks on anything that could not be classified.
    """

    kind: str
    invaders: tuple[str, ...]
    model: Model
    values: dict[str, np.ndarray]
    states: np.ndarray
    omega: np.ndarray | None
    supercritical: np.ndarray | None
    points: tuple[Point, ...]
    ends: tuple[str, str]
    notes: tuple[str, ...]

    def _columns(self) -> dict[str, Any]:
        extra = {} if self.omega is None else {"omega": self.omega, "supercritical": self.supercritical}
        return {**extra, **self.values, **dict(zip(self.model.states, self.states.T))}

    def __getitem__(self, name: str) -> np.ndarray:
        return self._columns()[resolve("parameter or state", name, self._columns())]

    @property
    def label(self) -> str:
        """What the curve is, for a legend."""
        return f"invasion of {listing(self.invaders)}" if self.invaders else {"hopf": "Hopf"}.get(self.kind, self.kind)

    def to_dataframe(self, what: str = "curve") -> Any:
        """A pandas table of the "curve" or of its "points"."""
        import pandas as pd

        if what not in ("curve", "points"):
            raise InputError(f'what must be "curve" or "points", not {what!r}.')
        return (
            pd.DataFrame(self._columns())
            if what == "curve"
            else points_frame(self.points, tuple(self.values), self.model.states)
        )

    def to_json(self, path: PathLike | None = None) -> str:
        """The JSON text, which is also written to `path` if that is given."""
        content = {
            name: getattr(self, name)
            for name in ("kind", "invaders", "values", "omega", "supercritical", "ends", "notes")
        }
        content |= {
            "states": self.model.states,
            "equilibria": self.states,
            "parameters": self.model.parameters,
            "points": [p._record() for p in self.points],
        }
        return write_json("curve", 1, content, path)

    def plot(self, ax: Any = None) -> Any:
        """Draw the curve in the plane of its parameters, the first across, and return the axes."""
        from .._plotting.diagrams import plot_curve

        return plot_curve(self, ax)

    def __repr__(self) -> str:
        ends = [
            f"At {named(self.values, [v[k] for v in self.values.values()])} it {why}."
            for k, why in zip((0, -1), self.ends)
        ]
        rows = [
            (p.kind, *(p.values[name] for name in self.values), p.description.partition(" at ")[0]) for p in self.points
        ]
        points = table(("kind", *self.values, "what happens"), rows, 9) if rows else "It has no special points."
        return "\n".join([f"Curve of {self.label} points in {listing(self.values)}", points, *ends, *self.notes])


def curve(point: Point, ranges: Mapping[str, Any]) -> Curve:
    """Follow a Hopf, fold or branch point of an equilibrium in two parameters.

    >>> import ecojax as ej
    >>> point = ej.hopf(ej.models.NajiMustafa(), "lam", near=0.25)
    >>> [p.kind for p in ej.curve(point, {"lam": (0, 1), "K": (50, 2000)}).points]
    ['zero_hopf', 'bautin']

    Args:
        point: A result of `hopf`, or one of a diagram's points.
        ranges: The two parameters, each with its lowest and highest value.
    """
    if not isinstance(point, Point) or isinstance(point, CyclePoint) or len(point.parameters) > 1:
        raise InputError(
            "curve follows a Hopf, fold or branch point of an equilibrium, from ej.hopf or a diagram's points."
        )
    family, theta = flatten_plain(point.model, "curve")
    if not (
        is_single(point)
        and isinstance(ranges, Mapping)
        and len({family.locate(name) for name in ranges}) == len(ranges) == 2
    ):
        raise InputError(
            'curve needs one point and two parameters with their ranges, as in {"a": (0, 1), "b": (1, 5)}.'
        )
    names, places = zip(*map(family.locate, ranges))
    first, second = (Axis.over(*interval(name, limits)) for name, limits in zip(names, ranges.values()))
    for name, axis, value in zip(names, (first, second), theta[list(places)]):
        if not axis.low <= value <= axis.high:
            raise InputError(f"The point has {name} = {value:g}, outside the range {axis.low:g} to {axis.high:g}.")
    setting, z = on_host(point._anchor)
    n, setting = family.n, setting._replace(places=np.array(places))
    problem = CurveProblem(
        family,
        system_of(point.kind, point.invaders),
        setting,
        (first, second),
        invader_groups(family, theta, setting.chart.present),
    )
    z = np.concatenate([z[:n], [first.coordinate(theta[places[0]]), second.coordinate(theta[places[1]])], z[n + 1 :]])
    normal = np.linalg.svd(problem.linearise(z, setting.blocks[0])[1])[2][-1]
    seed = correct(problem, z, setting.blocks[0], normal * np.sign(normal[n + 1] or normal[n]))
    if seed is None:
        raise NumericalError(f"The point does not lie on a regular curve in {listing(names)}.")
    return _collect(point, names, Track(problem, both_ways(problem, seed)))


def _collect(start: Point, names: tuple[str, ...], track: Track) -> Curve:
    problem, family, n = track.problem, track.problem.family, track.problem.family.n
    candidates = [(e.sample, *_classify(problem, e)) for e in events_of(track.paths)] + [
        _on_face(problem, path) for path in track.paths
    ]
    samples = [s for s in track.samples if s.data.kappa > -1e-6 * s.frame.size]
    points: list[tuple[Sample, Point]] = []
    notes = []
    for sample, kind, setting, invaders in candidates:
        if setting is None:
            continue
        point, status = solve_point(
            start.model,
            family,
            kind,
            names,
            setting,
            first_guess(setting, sample.z[:n] * setting.chart.present),
            invaders,
        )
        moved = np.array([float(v) for v in point.values.values()])
        if int(status) or not (np.abs(moved - setting.theta[setting.places]) < 1e-3 * setting.units).all():
            # l1 passes through infinity where another eigenvalue is zero.
            if kind != "bautin" and "orthant" not in "".join(p.end for p in track.paths if p.samples[-1] is sample):
                notes.append(
                    f"The curve is degenerate near {named(names, setting.theta[setting.places])}, in a way that "
                    "could not be classified."
                )
        elif not any(
            p.kind == kind and (np.abs(moved - list(p.values.values())) < 1e-7 * setting.units).all() for _, p in points
        ):
            points.append((sample, point))
    order = {id(s): k for k, s in enumerate(track.samples)}
    zs, hopf = np.array([s.z for s in samples]), start.kind == "hopf"
    return Curve(
        start.kind,
        start.invaders,
        start.model,
        {name: axis.value(q) for name, axis, q in zip(names, problem.axes, zs[:, n : n + 2].T)},
        problem.setting.chart.state(family, zs[:, :n]),
        np.sqrt(np.maximum([s.data.kappa for s in samples], 0)) if hopf else None,
        np.array([s.margins[0] < 0 for s in samples]) if hopf else None,
        tuple(p for s, p in sorted(points, key=lambda pair: order[id(pair[0])])),
        track.ends,
        tuple(notes),
    )


def _double_zero_block(matrix: np.ndarray, mask: np.ndarray) -> Any:
    """The block for a Jordan pair at zero."""
    inner = matrix[mask][:, mask]
    plane = np.linalg.svd(inner @ inner)[2][-2:]
    left, speeds, right = np.linalg.svd(plane @ inner @ plane.T)
    vector = np.zeros(len(mask), dtype=complex)
    vector[mask] = (left[:, 0] + 1e-3j * right[0]) @ plane
    block = pair_block(mask, vector, 1e-3 * speeds[0])
    return block._replace(guess=np.append(block.guess[:-1], 0.0), size=block.speed**2)


def _classify(problem: CurveProblem, event: Event) -> tuple[str, Setting | None, tuple[str, ...]]:
    """The kind of an event, its defining system, and any invaders."""
    sample, family, n = event.sample, problem.family, problem.family.n
    setting, (matrix, others, _) = problem.at(sample.z, sample.frame)[1], sample.data
    chart, own, index = setting.chart, sample.frame._replace(guess=sample.z[n + 2 :]), event.index - 2
    hopf, invaders = problem.system == "hopf", family.names(own.mask) if problem.invades else ()
    if (
        problem.system == "cross"
        or sample.data.kappa < -1e-4 * sample.frame.size
        or 0 <= index < len(others)
        and others[index].imag < -1e-4 * chart.rate
    ):
        return "", None, ()
    if event.index == 0:
        kind, blocks = "bautin" if hopf else "cusp", [own]
    elif event.index == 1:
        kind, blocks = "bogdanov_takens", [own]
    elif index >= len(others):
        group = problem.groups[index - len(others)]
        if not hopf:
            return "", None, ()
        chart, block = invasion_setting(chart, matrix, group)
        kind, blocks, invaders = "zero_hopf", [own, block], family.names(group)
    elif hopf:
        kind, blocks = (
            "double_hopf" if others[index].imag else "zero_hopf",
            [own, critical_block(chart, matrix, others[index])],
        )
    elif abs(others[index].imag) > 1e-4 * chart.rate:
        kind, blocks = "zero_hopf", [critical_block(chart, matrix, others[index]), own]
    elif problem.invades:
        return "", None, ()
    else:
        kind, blocks = "bogdanov_takens", [_double_zero_block(matrix, chart.present)]
    return kind, setting._replace(chart=chart, blocks=tuple(blocks)), invaders


def _on_face(problem: CurveProblem, path: Path) -> tuple[Sample, str, Setting | None, tuple[str, ...]]:
    """Where a Hopf curve runs into a face on which the oscillation goes on, it meets an invasion threshold."""
    last, family, n = path.samples[-1], problem.family, problem.family.n
    heading = last.tangent[:n] / (np.abs(last.tangent[:n]).max() + 1e-300)
    if path.end == STALLED and np.abs(last.tangent[n : n + 2]).max() < 1e-3:
        path.end = boundary_end(family, problem.setting.chart, heading)
    if problem.system != "hopf" or "orthant" not in path.end:
        return last, "", None, ()
    setting, fading = problem.at(last.z, last.frame)[1], (heading < -0.05) & ~family.signed
    chart = setting.chart._replace(present=setting.chart.present & ~fading)
    matrix = evaluate(linearise, (family,), chart, setting.theta, last.z[:n] * chart.present)[3]
    omega = np.sqrt(last.data.kappa)
    if not np.isfinite(matrix).all() or np.abs(np.linalg.eigvals(matrix) - 1j * omega).min() > 0.01 * omega:
        return last, "", None, ()
    group = max(
        (g for g in invader_groups(family, setting.theta, chart.present) if (g & fading).any()),
        key=lambda g: np.linalg.eigvals(matrix[g][:, g]).real.max(),
    )
    pair = critical_block(chart, matrix, 1j * omega)
    chart, block = invasion_setting(chart, matrix, group)
    return last, "zero_hopf", setting._replace(chart=chart, blocks=(pair, block)), family.names(group)
