"""Finding the curves of a portrait: from diagrams along lines, and from the points where curves meet."""

from collections.abc import Callable, Iterator, Sequence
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
from .._numerics.continuation import projected
from .._steady.kinds import Kind
from .._steady.points import Point
from .._structure.varied import Varied
from .._support.errors import InputError, NumericalError
from .._support.notes import Notes
from .._support.tables import named

_MOST_CURVES = 150
# In the coordinates a point lies on a curve within this distance, if the logarithms of their periods agree to the next.
_ON_A_CURVE, _SAME_PERIOD = 0.01, 0.15
# Two curves are compared at these shares of their rows.
_COMPARED = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
# Two points of codimension two are one within this distance.
_SAME_POINT = 1e-5
# A line is simulated at these distances from a curve of cycles, in its coordinate.
_BESIDE = np.array([-0.03, 0.03])
# A Hopf curve passes through each of these.
_ON_HOPF_CURVES = (Kind.BOGDANOV_TAKENS, Kind.ZERO_HOPF)


class Line(NamedTuple):
    """A diagram in one of the two parameters, at a coordinate of the other."""

    along: int
    at: float
    diagram: Diagram


class _Crossing(NamedTuple):
    """The coordinate along a line at which a curve crosses it, and a state on the cycle there."""

    q: float
    x: np.ndarray


def _subject(curve: Curve) -> tuple[Any, ...]:
    return curve.kind, curve.invaders, curve.present


class Survey:
    """The lines, curves and points that are known so far."""

    def __init__(self, varied: Varied, start: Any, doublings: int, effort: int, tick: Callable[[], Any]) -> None:
        self.varied, self._start, self._doublings, self._effort, self._tick = varied, start, doublings, effort, tick
        self.lines: list[Line] = []
        self.curves: list[Curve] = []
        self.points: list[Point] = []
        self.notes = Notes()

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
        for crossing in self._crossings(along, float(qs[1 - along])):
            trials += [Trial.long(q, crossing.x) for q in np.clip(crossing.q + _BESIDE, 0, varied.axes[0].length)]
        found = diagram_of(varied, self._start, self._doublings, self._effort, self._tick, trials)
        self.lines.append(Line(along, float(qs[1 - along]), found))
        for point in sorted(found.points, key=lambda own: isinstance(own, CyclePoint)):
            # A saddle-node on a cycle lies on the curve of its fold.
            if point.kind != Kind.SADDLE_NODE_ON_CYCLE:
                self._follow(point, Kind(point.kind))

    def complete_lines(self) -> None:
        """Make those diagrams again that have missed a curve of cycles, now with simulations from that."""
        for line in [own for own in self.lines if self._has_missed(own)]:
            self.lines = [own for own in self.lines if own is not line]
            self.add_line(line.along, np.full(2, line.at))

    def _has_missed(self, line: Line) -> bool:
        places = np.array([self.place(p)[line.along] for p in line.diagram.points if isinstance(p, CyclePoint)])
        return any(not (np.abs(places - own.q) < _BESIDE[1]).any() for own in self._crossings(line.along, line.at))

    def _crossings(self, along: int, at: float) -> Iterator[_Crossing]:
        """Where the curves of cycle points cross a line."""
        for curve in self.curves:
            qs, others = self.trail(curve).T[[along, 1 - along]]
            for k in np.flatnonzero(np.diff(others > at)) if curve.periods is not None else ():
                share = (at - others[k]) / (others[k + 1] - others[k])
                yield _Crossing(float(qs[k] + share * (qs[k + 1] - qs[k])), curve.states[k + round(share)])

    def _follow(self, point: Point, kind: Kind) -> None:
        """Add the curve of a kind through a point, unless it is known, and the curves from the points on that."""
        invaders = point.invaders if len(point.parameters) == 1 else ()
        period = float(point.period) if isinstance(point, CyclePoint) else np.inf
        if self._holds(self.curves, (kind, invaders, point.present), self.place(point), period):
            return
        if len(self.curves) >= _MOST_CURVES:
            return self.notes.add(f"The portrait stops at {_MOST_CURVES} curves.")
        varied = replace(self.varied, model=point.model, theta=flatten(point.model)[1])
        try:
            curve = curve_through(point, varied, self._tick, kind)
        except (InputError, NumericalError) as error:
            if not any(note.endswith(str(error)) for note in self.notes):
                where = named(varied.names, values_of(point, varied.names))
                self.notes.add(f"A curve of {kind_in_words(kind)} points is missing, as at {where}. {error}")
            return
        if len(curve.states) < 2 or self._covers(self.curves, curve):
            return
        self.curves = [*(own for own in self.curves if not self._covers([curve], own)), curve]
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

    def _covers(self, curves: Sequence[Curve], other: Curve) -> bool:
        """Whether some curves run along all of another."""
        trail, rows = self.trail(other), (_COMPARED * (len(other.states) - 1)).round().astype(int)
        periods = np.full(len(trail), np.inf) if other.periods is None else other.periods
        return all(self._holds(curves, _subject(other), trail[row], periods[row]) for row in rows)

    def _holds(self, curves: Sequence[Curve], subject: tuple[Any, ...], place: np.ndarray, period: float) -> bool:
        """Whether one of some curves with a `_subject` passes through a place."""
        for curve in (own for own in curves if _subject(own) == subject):
            along, distances = projected(place, self.trail(curve))
            along, is_near = np.clip(along, 0, 1), distances < _ON_A_CURVE
            if curve.periods is not None and np.isfinite([period, *curve.periods]).all():
                logs = np.log(curve.periods)
                is_near &= np.abs(logs[:-1] + along * np.diff(logs) - np.log(period)) < _SAME_PERIOD
            if is_near.any():
                return True
        return False
