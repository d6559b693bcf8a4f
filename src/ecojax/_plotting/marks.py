"""Special points in a figure: a few with their labels, and many as markers with a key."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from .._bifurcation.curve_result import kind_in_words
from .._models.groups import grouped, in_words
from .style import plain

# By default up to this many points in a panel are labelled.
_MOST_LABELS = 8
_MARKERS = {
    "Hopf": "o",
    "fold": "s",
    "fold of cycles": "D",
    "period doubling": "^",
    "torus": "*",
    "homoclinic": "h",
    "Bautin": "p",
    "Bogdanov–Takens": "X",
}
_OTHER_MARKERS = "v<>Pd8H"
# In points: the size of a marker, among few and among many; and half the height of a label and the width of a letter.
_SIZE, _SMALL_SIZE, _MANY, _HALF_LINE, _HALF_LETTER = 5.0, 3.5, 25, 6.0, 2.6
# Where a label is tried, from its point.
_SHIFTS = [
    radius * np.array([np.cos(angle), np.sin(angle)])
    for radius in range(16, 130, 12)
    for angle in np.radians([60, 120, 90, 20, 160, -60, -120, -90])
]
# So many of the nearest free spots are tried for one that is off the lines.
_MOST_TRIED = 20
# A legend will take some of the axes' width, which leaves this share.
_WIDTH_LEFT = 0.8


class Mark(NamedTuple):
    """Where a point is drawn, and what it is called."""

    x: float
    y: float
    text: str


def word_for(point: Any) -> str:
    """A point's label."""
    if not (point.invaders and len(point.parameters) == 1):
        return kind_in_words(point.kind)
    states = point.model.states
    is_one = len(point.invaders) == 1 or len(grouped(point.invaders, states)) == 1
    return f"{in_words(point.invaders, states)} {'invades' if is_one else 'invade'}"


def marks_in_plane(points: Sequence[Any], across: str, up: str) -> list[Mark]:
    """Those of some points in two parameters."""
    return [Mark(float(point.values[across]), float(point.values[up]), word_for(point)) for point in points]


def draw_marks(ax: Any, marks: Sequence[Mark], labels: bool | None, texts: Sequence[str] = ()) -> list[Any]:
    """Returns the entries of the key, if there is one. Panels with the same `texts` have the same markers."""
    style = {"color": "black", "markerfacecolor": "white", "markeredgewidth": 0.8, "ls": "", "zorder": 10}
    if not marks:
        return []
    if len(marks) <= _MOST_LABELS if labels is None else labels:
        ax.plot([mark.x for mark in marks], [mark.y for mark in marks], marker="o", markersize=_SIZE, **style)
        _label(ax, marks)
        return []
    others = [text for text in dict.fromkeys([*texts, *(mark.text for mark in marks)]) if text not in _MARKERS]
    markers, handles = _MARKERS | dict(zip(others, cycle(_OTHER_MARKERS))), []
    for text in dict.fromkeys(mark.text for mark in marks):
        xs, ys = zip(*(mark[:2] for mark in marks if mark.text == text))
        size = _SMALL_SIZE if len(marks) > _MANY else _SIZE
        handles += ax.plot(xs, ys, marker=markers[text], markersize=size, label=plain(text), **style)
    return handles


def _label(ax: Any, marks: Sequence[Mark]) -> None:
    """Put each label at the nearest spot that no other label or point takes, and if possible off the lines."""
    ax.autoscale_view()
    ax.get_xlim(), ax.get_ylim()
    size = ax.bbox.size * 72 / ax.figure.dpi * [_WIDTH_LEFT, 1]
    to_panel = ax.transData + ax.transAxes.inverted()
    spots = to_panel.transform([mark[:2] for mark in marks]) * size
    ink = np.concatenate([to_panel.transform(line.get_xydata()) * size for line in ax.lines])
    taken = [(spot, np.full(2, _SIZE / 2)) for spot in spots]

    def is_clear(centre: np.ndarray, half: np.ndarray) -> bool:
        inside = (centre > half).all() and (centre < size - half).all()
        return bool(inside) and all((np.abs(centre - other) > half + extent).any() for other, extent in taken)

    for mark, spot in zip(marks, spots):
        half = np.array([_HALF_LETTER * (len(mark.text) + 1), _HALF_LINE])
        free = [own for own in _SHIFTS if is_clear(spot + own, half)][:_MOST_TRIED] or _SHIFTS[:1]
        shift = free[int(np.argmin([(np.abs(ink - spot - own) < half).all(axis=1).any() for own in free]))]
        taken.append((spot + shift, half))
        ax.annotate(
            plain(mark.text),
            mark[:2],
            tuple(shift),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=8,
            bbox={"boxstyle": "round,pad=0.1", "facecolor": "white", "edgecolor": "none", "alpha": 0.8},
            arrowprops={"arrowstyle": "-", "lw": 0.5, "shrinkA": 0, "shrinkB": 3},
            zorder=11,
        )
