"""Dividing the plane among what is stable.

The curves are drawn on a grid, where they wall off its cells into patches. Nothing changes within a patch, so any
diagram that crosses one speaks for all of it.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from .._bifurcation.intervals import Attractor
from .._numerics.axis import Axis
from .survey import Line, Survey

CELLS = 600  # along each side
# In cells: the end of a curve is closed off by a square of this radius, and a patch that is nowhere as deep as the next
# gets no diagram of its own.
_PLUG, _SHALLOW = 3, 2.5
# A line contradicts itself in a patch if it has two answers for this many cells each.
_CONTRADICTION = 4
UNKNOWN = -1


class Answer(NamedTuple):
    """What is stable, as in an `Interval`. A hole has no description."""

    attractors: tuple[Attractor, ...]
    description: str


def centres(axis: Axis) -> np.ndarray:
    """The coordinate of each cell."""
    return np.asarray(axis.spread((np.arange(CELLS) + 0.5) / CELLS))


def edges(axis: Axis) -> np.ndarray:
    """The values between the cells."""
    return np.asarray(axis.value(axis.spread(np.arange(CELLS + 1) / CELLS)))


def cell_of(axis: Axis, values: np.ndarray) -> np.ndarray:
    """The cell that holds each of some values."""
    return np.clip((axis.share(values) * CELLS).astype(int), 0, CELLS - 1)


def densely(trail: np.ndarray, spacing: float) -> np.ndarray:
    """Rows along a polygon that are at most `spacing` apart."""
    lengths = np.append(0, np.cumsum(np.linalg.norm(np.diff(trail, axis=0), axis=1)))
    places = np.union1d(lengths, np.arange(0, lengths[-1], spacing))
    return np.column_stack([np.interp(places, lengths, column) for column in trail.T])


class Plane:
    """The plane by what a survey knows.

    Attributes:
        answers: The different answers. `codes` has the number of each cell's, with the first parameter down the rows.
        depths: Each cell's distance from the nearest curve, in cells.
        blank: A cell in each patch that no diagram crosses, the largest first.
        disputed: A cell in each patch whose diagrams disagree, so that a curve must be missing.
    """

    def __init__(self, survey: Survey) -> None:
        from scipy import ndimage

        self._axes, self._is_forced = survey.varied.axes, survey.varied.forcing is not None
        self.answers: list[Answer] = []
        walls = self._walls(survey)
        patches, count = ndimage.label(~walls)
        self.depths = ndimage.distance_transform_edt(~walls) if walls.any() else np.full(walls.shape, float(CELLS))
        rows = [(self._index(line), self._codes_along(line)) for line in survey.lines]
        seen = np.full(walls.shape, UNKNOWN)
        for index, codes in rows:
            seen[index] = codes
        room = np.minimum(self.depths, ndimage.distance_transform_edt(seen == UNKNOWN))

        self.codes = np.full(walls.shape, UNKNOWN)
        self.blank: list[tuple[int, ...]] = []
        self.disputed: list[tuple[int, ...]] = []
        for patch in np.argsort(-np.bincount(patches.ravel(), minlength=count + 1)[1:], kind="stable") + 1:
            inside = patches == patch
            # Beside a curve a cell may lie on either side, so those count only where there are no others.
            crossings = [codes[(inside & (self.depths > 1))[index]] for index, codes in rows]
            crossings = crossings if any(map(len, crossings)) else [codes[inside[index]] for index, codes in rows]
            roomiest = _best(room * inside)
            if (code := self._agreed([own for own in crossings if len(own)])) is not None:
                self.codes[inside] = code
            elif any(map(len, crossings)):
                self.codes[inside] = _nearest(np.where(inside, seen, UNKNOWN))[inside]
                self.disputed += [roomiest] * bool(room[roomiest] >= _SHALLOW)
            elif room[roomiest] >= _SHALLOW:
                self.blank.append(roomiest)
        self.codes = _nearest(self.codes)

    def area(self, code: int) -> float:
        """The share of the plane that has an answer, on linear scales."""
        shares = [np.diff(edges(axis)) / (axis.high - axis.low) for axis in self._axes]
        return float(shares[0] @ (self.codes == code) @ shares[1])

    def deepest(self, code: int) -> tuple[int, ...]:
        """The cell with an answer that is furthest from any other answer. It lies on no curve if that can be helped."""
        from scipy import ndimage

        depths = ndimage.distance_transform_edt(np.pad(self.codes == code, 1))[1:-1, 1:-1]
        return _best(np.where(self.depths > 0, depths, np.sign(depths) / 2))

    def _walls(self, survey: Survey) -> np.ndarray:
        walls = np.zeros((CELLS, CELLS), bool)
        spacing = min(np.diff(centres(axis)).min() for axis in self._axes) / 2
        for curve in survey.curves:
            trail = densely(survey.trail(curve), spacing)
            cells = np.array([cell_of(axis, axis.value(qs)) for axis, qs in zip(self._axes, trail.T)])
            walls[tuple(cells)] = True
            for i, j in cells.T[[0, -1]]:
                if min(i, j) > 0 and max(i, j) < CELLS - 1:
                    walls[max(i - _PLUG, 0) : i + _PLUG + 1, max(j - _PLUG, 0) : j + _PLUG + 1] = True
        return walls

    def _index(self, line: Line) -> tuple[slice | int, ...]:
        other = self._axes[1 - line.along]
        cell = int(cell_of(other, np.asarray(other.value(line.at))))
        return (cell, slice(None)) if line.along else (slice(None), cell)

    def _codes_along(self, line: Line) -> np.ndarray:
        axis, intervals = self._axes[line.along], line.diagram.intervals
        answers = [Answer(own.attractors, own.description if own.attractors else "") for own in intervals]
        self.answers += [answer for answer in dict.fromkeys(answers) if answer not in self.answers]
        which = np.searchsorted([own.high for own in intervals[:-1]], axis.value(centres(axis)))
        return np.array([self.answers.index(answer) for answer in answers])[which]

    def _agreed(self, crossings: list[np.ndarray]) -> int | None:
        """The answer of a patch, given the codes along each line through it, unless they contradict each other.

        With forcing a diagram can miss a subharmonic, so there an answer that includes all the others counts.
        """
        counts = [np.bincount(codes) for codes in crossings]
        if not counts or any((own >= _CONTRADICTION).sum() > 1 for own in counts):
            return None
        codes = {int(np.argmax(own)) for own in counts}
        fullest = max(codes, key=lambda code: len(self.answers[code].attractors))
        whole = self.answers[fullest].attractors
        others = [self.answers[code].attractors for code in codes - {fullest}]
        is_chain = self._is_forced and all(_lacks_only_cycles(own, whole) for own in others)
        return fullest if is_chain or not others else None


def _lacks_only_cycles(some: tuple[Attractor, ...], whole: tuple[Attractor, ...]) -> bool:
    missing = Counter(whole) - Counter(some)
    return Counter(some) < Counter(whole) and all(kind == "cycle" for kind, _ in missing)


def _best(scores: np.ndarray) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(np.argmax(scores), scores.shape)))


def _nearest(codes: np.ndarray) -> np.ndarray:
    """Each unknown cell with the code of the nearest that is known."""
    from scipy import ndimage

    nearest = ndimage.distance_transform_edt(codes == UNKNOWN, return_distances=False, return_indices=True)
    return codes[tuple(nearest)]
