"""Finding the curves of a portrait: from diagrams along lines, and from the points where curves meet."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._bifurcation.births import BORN_AT
from .._bifurcation.curve import curve_through
from .._bifurcation.curve_points import values_of
from .._bifurcation.curve_result import Curve, kind_in_words
from .._bifurcation.cycle_trials import Trial
from .._bifurcation.diagram import Diagram, diagram_of
from .._cycles.points import CyclePoint
from .._models.family import flatten
from .._steady.kinds import Kind
from .._steady.points import Point
from .._structure.varied import Varied
from .._support.errors import InputError, NumericalError
from .._support.tables import named

_MOST_CURVES = 150
# In the coordinates a point lies on a curve within this distance, if the logarithms of their periods agree to the next.
_ON_A_CURVE, _SAME_PERIOD = 0.01, 0.15
# Two points of codimension two are one within this distance.
_SAME_POINT = 1e-5
# A Hopf curve passes through each of these.
_ON_HOPF_CURVES = (Kind.BOGDANOV_TAKENS, Kind.ZERO_HOPF)


class Line(NamedTuple):
    """A diagram in one of the two parameters, at a coordinate of the other."""

    along: int
    at: float
    diagram: Diagram


class Survey:
    """The lines, curves and points that are known so far."""

    def __init__(self, varied: Varied, start: Any, doublings: int, effort: int, tick: Callable[[], Any]) -> None:
        self.varied, self._start, self._doublings, self._effort, self._tick = varied, start, doublings, effort, tick
        self.lines: list[Line] = []
        self.curves: list[Curve] = []
        self.points: list[Point] = []
        self.notes: list[str] = []

    def note(self, text: str) -> None:
        """Add a remark for the user, once."""
        if text not in self.notes:
            self.notes.append(text)

    def coordinates(self, values: Sequence[Any]) -> np.ndarray:
        """The coordinates of a pair of values, or a row for each entry of two arrays."""
        return np.stack([axis.coordinate(np.asarray(own)) for axis, own in zip(self.varied.axes, values)], axis=-1)

    def place(self, point: Point) -> np.ndarray:
        """The coordinates of a point."""
        return self.coordinates(list(values_of(point, self.varied.names)))

    def add_line(self, along: int, qs: np.ndarray, x: np.ndarray | None = None) -> None:
        """Make a diagram through some coordinates, with a simulation from x there, and follow its new curves."""
        varied = self.varied.along(along, self.varied.theta_at(*qs))
        trials = [] if x is None else [Trial.long(float(qs[along]), x)]
        found = diagram_of(varied, self._start, self._doublings, self._effort, self._tick, trials)
        self.lines.append(Line(along, float(qs[1 - along]), found))
        for point in sorted(found.points, key=lambda own: isinstance(own, CyclePoint)):
            # A saddle-node on a cycle lies on the curve of its fold.
            if point.kind != Kind.SADDLE_NODE_ON_CYCLE:
                self._follow(point, Kind(point.kind))

    def _follow(self, point: Point, kind: Kind) -> None:
        """Add the curve of a kind through a point, unless it is known, and the curves from the points on that."""
        invaders = point.invaders if len(point.parameters) == 1 else ()
        period = float(point.period) if isinstance(point, CyclePoint) else np.inf
        if self._is_known(kind, invaders, point.present, self.place(point), period):
            return
        if len(self.curves) >= _MOST_CURVES:
            return self.note(f"The portrait stops at {_MOST_CURVES} curves.")
        varied = replace(self.varied, model=point.model, theta=flatten(point.model)[1])
        try:
            curve = curve_through(point, varied, self._tick, kind)
        except (InputError, NumericalError) as error:
            if not any(note.endswith(str(error)) for note in self.notes):
                where = named(varied.names, values_of(point, varied.names))
                self.note(f"A curve of {kind_in_words(kind)} points is missing, as at {where}. {error}")
            return
        middle = len(curve.states) // 2
        period = np.inf if curve.periods is None else curve.periods[middle]
        if not middle or self._is_known(kind, invaders, curve.present, self.trail(curve)[middle], period):
            return
        self.curves.append(curve)
        for note in (*curve.notes, *curve._early_ends):
            self.note(note)
        for own in curve.points:
            self._branch_out(own)

    def _branch_out(self, point: Point) -> None:
        place = self.place(point)
        if any(own.kind == point.kind and np.abs(self.place(own) - place).max() < _SAME_POINT for own in self.points):
            return
        self.points.append(point)
        if point.kind in _ON_HOPF_CURVES:
            self._follow(point, Kind.HOPF)
        if point.kind in BORN_AT:
            self._follow(point, BORN_AT[Kind(point.kind)])

    def trail(self, curve: Curve) -> np.ndarray:
        """The coordinates along a curve."""
        return self.coordinates([curve.values[name] for name in self.varied.names])

    def _is_known(
        self, kind: Kind, invaders: tuple[str, ...], present: tuple[str, ...], place: np.ndarray, period: float
    ) -> bool:
        for curve in self.curves:
            if (curve.kind, curve.invaders, curve.present) != (kind, invaders, present):
                continue
            trail = self.trail(curve)
            chords = np.diff(trail, axis=0)
            along = np.clip(((place - trail[:-1]) * chords).sum(axis=1) / ((chords**2).sum(axis=1) + 1e-300), 0, 1)
            is_near = np.linalg.norm(trail[:-1] + along[:, None] * chords - place, axis=1) < _ON_A_CURVE
            if curve.periods is not None and np.isfinite([period, *curve.periods]).all():
                logs = np.log(curve.periods)
                is_near &= np.abs(logs[:-1] + along * np.diff(logs) - np.log(period)) < _SAME_PERIOD
            if is_near.any():
                return True
        return False
