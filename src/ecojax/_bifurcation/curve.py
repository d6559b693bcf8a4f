"""Following a special point in two parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._cycles.points import CyclePoint
from .._models.base import Model
from .._models.names import resolve
from .._numerics.continuation import correct
from .._numerics.tracks import Track, both_ways
from .._steady.borders import BorderPoint
from .._steady.checks import all_rest
from .._steady.kinds import Kind
from .._steady.points import Point
from .._steady.systems import Setting, system_of
from .._structure.totals import Reference
from .._structure.varied import Varied, for_search, require_effect
from .._support.errors import InputError, NumericalError, interval
from .._support.files import PathLike, write_json
from .._support.tables import listing, named, table
from .._support.tracing import is_single, on_host
from .curve_points import points_on
from .curve_problem import CurveProblem
from .diagram import points_frame

# Samples beyond a Bogdanov–Takens point, where omega² is below this share of its scale, are neutral saddles.
_PAST_THE_END = -1e-6
_TWO_RANGES = 'curve needs one point and two parameters with their ranges, as in {"a": (0, 1), "b": (1, 5)}.'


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
    if isinstance(point, BorderPoint):
        raise InputError(f"curve cannot follow a point on the switch {point.switch}. Use ej.refine in a sweep.")
    if not (is_single(point) and isinstance(ranges, Mapping) and len(ranges) == 2):
        raise InputError(_TWO_RANGES)
    varied = for_search(point.model, "curve", {name: interval(name, limits) for name, limits in ranges.items()})
    if len(set(varied.names)) < 2:
        raise InputError(_TWO_RANGES)
    require_effect(varied)
    n, values = varied.family.n, varied.theta[list(varied.places)]
    for name, axis, value in zip(varied.names, varied.axes, values):
        if not axis.low <= value <= axis.high:
            raise InputError(f"The point has {name} = {value:g}, outside the range {axis.low:g} to {axis.high:g}.")
    setting, z = on_host(point._anchor)
    problem = CurveProblem(varied, system_of(Kind(point.kind), bool(point.invaders)), _widened(varied, setting))
    z = np.concatenate([z[:n], [axis.coordinate(value) for axis, value in zip(varied.axes, values)], z[n + 1 :]])
    normal = np.linalg.svd(problem.equations(z, setting.blocks[0])[1])[2][-1]
    seed = correct(problem, z, setting.blocks[0], normal * np.sign(normal[n + 1] or normal[n]))
    if seed is None:
        raise NumericalError(f"The point does not lie on a regular curve in {listing(varied.names)}.")
    paths = both_ways(problem, seed)
    for path in paths:
        path.end = problem.border_at(path.samples[-1]) or path.end
    return _collect(point, Track(problem, paths))


def _widened(varied: Varied, setting: Setting) -> Setting:
    """A point's setting with both names free, provided that they keep the structure that it rests on."""
    chart, structure, family = setting.chart, varied.structure, varied.family
    if (
        structure.laws.number != chart.laws.number
        or (structure.closure(np.asarray(chart.present)) != chart.present).any()
    ):
        raise InputError(
            f"The point rests on a conserved sum, or on an absent state, that does not last while "
            f"{listing(varied.names)} vary. Start from a point where the model has its general structure."
        )
    if max(varied.places) >= family.first_initial:
        weights, own = structure.laws.weights(varied.theta), Reference.initial(family)
        if not np.allclose(weights @ chart.reference.state(varied.theta), weights @ own.state(varied.theta), atol=0):
            raise InputError("The point's totals are not those of its model's initial state, so that cannot be varied.")
        chart = chart._replace(reference=own)
    return setting._replace(places=np.array(varied.places), chart=chart._replace(laws=structure.laws))


def _collect(start: Point, track: Track[CurveProblem]) -> Curve:
    problem, varied = track.problem, track.problem.varied
    family, chart, n = varied.family, problem.setting.chart, varied.family.n
    points, notes = points_on(track)
    samples = [s for s in track.samples if s.data.kappa > _PAST_THE_END * s.frame.size]
    zs = np.array([s.z for s in samples])
    values = np.column_stack([axis.value(q) for axis, q in zip(varied.axes, zs[:, n : n + 2].T)])
    states = np.asarray(chart.state(family, zs[:, :n]))
    if not all_rest(family, chart, varied.theta_with(values), states):
        raise NumericalError("The model's own rates disagree with the curve that was followed.")
    return Curve(
        kind=start.kind,
        invaders=start.invaders,
        model=start.model,
        values=dict(zip(varied.names, values.T)),
        states=states,
        omega=np.sqrt(np.maximum([s.data.kappa for s in samples], 0)) if problem.is_hopf else None,
        supercritical=np.array([s.margins[0] < 0 for s in samples]) if problem.is_hopf else None,
        points=points,
        ends=track.ends,
        notes=notes,
    )
