"""Curves in two parameters."""

from typing import Any

import numpy as np

from .marks import draw_marks, marks_in_plane
from .smoothing import runs, smoothed
from .style import colour, legend_beside, panels, plain, symbols
from .ticks import tidy

# The line of each kind of curve. A subcritical Hopf curve is dashed, and any other kind dotted.
_LINES = {
    "hopf": "-",
    "fold": "-.",
    "cycle_fold": (0, (6, 1.5, 1, 1.5, 1, 1.5)),
    "period_doubling": (0, (9, 2)),
    "torus": (0, (2, 2)),
    "homoclinic": (0, (9, 1.5, 3, 1.5)),
    "heteroclinic": (0, (9, 1.5, 3, 1.5, 3, 1.5)),
}
# All invasions are dotted, so on a map their colours tell them apart.
_INKS = ("#00306B", "#8B2500", "#00502F", "#6A1B6A", "#444444")


def _draw_line(curve: Any, ax: Any, across: str, up: str, tint: str, width: float = 1.6) -> list[Any]:
    """A curve without its points. Returns the legend's entries."""
    kinds = np.ones(len(curve[across]), bool) if curve.supercritical is None else curve.supercritical
    handles = {}
    for part, solid in runs(kinds):
        label = curve.label + ("" if curve.supercritical is None else ", supercritical" if solid else ", subcritical")
        rows = smoothed(np.column_stack([curve[across][part], curve[up][part]]))
        style = _LINES.get(curve.kind, ":") if solid else "--"
        (handles[label],) = ax.plot(*rows.T, color=tint, lw=width, ls=style, label=plain(label))
    return list(handles.values())


def draw_on_map(curves: Any, points: Any, ax: Any, across: str, up: str, labels: bool | None) -> list[Any]:
    """Some curves and points on axes whose limits are set. Returns the legend's entries for those in sight."""
    (left, right), (bottom, top) = sorted(ax.get_xlim()), sorted(ax.get_ylim())

    def is_inside(x: Any, y: Any) -> bool:
        return bool(np.any((x >= left) & (x <= right) & (y >= bottom) & (y <= top)))

    invasions = dict.fromkeys(curve.label for curve in curves if curve.invaders)
    inks = {label: _INKS[k % len(_INKS)] for k, label in enumerate(invasions)}
    lines = [line for own in curves for line in _draw_line(own, ax, across, up, inks.get(own.label, "black"), 1.3)]
    handles = {line.get_label(): line for line in lines if is_inside(*line.get_data())}
    marks = [mark for mark in marks_in_plane(points, across, up) if is_inside(mark.x, mark.y)]
    return [*handles.values(), *draw_marks(ax, marks, labels)]


def plot_curve(curve: Any, ax: Any, labels: bool | None) -> Any:
    """A curve in the plane of its parameters."""
    (ax,) = panels(ax)
    across, up = curve.values
    known = [line.get_label() for line in ax.get_legend_handles_labels()[0] if line.get_linestyle() != "None"]
    _draw_line(curve, ax, across, up, colour(len({label.partition(",")[0] for label in known})))
    draw_marks(ax, marks_in_plane(curve.points, across, up), labels)
    ax.set(xlabel=symbols(across), ylabel=symbols(up))
    handles, texts = ax.get_legend_handles_labels()
    legend_beside(ax, list(dict(zip(texts, handles)).values()))
    tidy(ax)
    return ax
