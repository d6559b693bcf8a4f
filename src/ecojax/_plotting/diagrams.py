"""Bifurcation diagrams, and curves in two parameters."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._models.names import resolve
from .._support.tables import listing
from .style import colour, label_points, legend_beside, panels, plain, returned, runs

_WORDS = {
    "hopf": "Hopf",
    "bautin": "Bautin",
    "bogdanov_takens": "Bogdanov–Takens",
    "zero_hopf": "zero-Hopf",
    "double_hopf": "double Hopf",
    "period_doubling": "doubling",
}


def _word(point: Any) -> str:
    if point.invaders and len(point.parameters) == 1:
        return f"{listing(point.invaders)} invades"
    return _WORDS.get(point.kind, point.kind.replace("_", " "))


def plot_diagram(diagram: Any, ax: Any, state: str | None, log: bool, log_parameter: bool) -> Any:
    """One panel for each state. Colour tells who is present."""
    states = diagram.model.states
    shown = [resolve("state", state, states)] if state else states[: 6 if ax is None else np.size(ax)]
    axes = panels(ax, len(shown), width=8.5, height=2.7)
    faces = sorted(
        {b.present for b in (*diagram.branches, *diagram.cycle_branches)}, key=lambda face: (-len(face), face)
    )
    for panel, name in zip(axes, shown):
        k = states.index(name)
        for branch in diagram.cycle_branches:
            tint = colour(faces.index(branch.present))
            for part, stable in runs(branch.stable) if name in branch.present else ():
                low, high = branch.minimum[part, k], branch.maximum[part, k]
                panel.plot(
                    branch.values[part], np.column_stack([low, high]), color=tint, lw=0.9, ls="-" if stable else ":"
                )
                if stable:
                    panel.fill_between(branch.values[part], low, high, color=tint, alpha=0.13, lw=0)
        for branch in diagram.branches:
            for part, stable in runs(branch.stable) if not log or name in branch.present else ():
                panel.plot(
                    branch.values[part],
                    branch.states[part, k],
                    color=colour(faces.index(branch.present)),
                    lw=2.2 if stable else 1.2,
                    ls="-" if stable else "--",
                    zorder=3 + stable,
                )
        panel.set(ylabel=plain(name), yscale="log" if log else "linear", xscale="log" if log_parameter else "linear")
        panel.set_xlim(diagram.range[0] if diagram.range[0] > 0 or not log_parameter else None, diagram.range[1])
        heights = [float(p.cycle.maximum[k] if hasattr(p, "cycle") else p.state[k]) for p in diagram.points]
        if log:
            # Troughs of 1e-60, and branches that run into a face, would squeeze everything else out of sight.
            top = max((np.max(line.get_ydata()) for line in panel.lines), default=1.0)
            bottom = max(
                min((np.min(line.get_ydata()) for line in panel.lines), default=0.1),
                min([top * 1e-5, *(h / 3 for h in heights if h > 0)]),
            )
            panel.set_ylim(bottom / 1.5, top * 2)
            heights = [h if h > 0 else bottom / 1.4 for h in heights]
        label_points(
            panel, [(float(p.value), h) for p, h in zip(diagram.points, heights)], [_word(p) for p in diagram.points]
        )
    axes[-1].set_xlabel(plain(diagram.parameter))
    handles: list[Any] = [
        Line2D([], [], color=colour(k), lw=2, label=plain(", ".join(face) or "nothing"))
        for k, face in enumerate(faces[:9])
        if len(faces) > 1
    ]
    handles += [
        Line2D([], [], color="black", lw=2.2, label="stable"),
        Line2D([], [], color="black", lw=1.2, ls="--", label="unstable"),
    ]
    if diagram.cycle_branches:
        handles += [
            Patch(facecolor="#e0e0e0", edgecolor="black", lw=0.9, label="stable cycle"),
            Line2D([], [], color="black", lw=0.9, ls=":", label="unstable cycle"),
        ]
    legend_beside(axes[0], handles)
    return returned(axes)


def draw_curve(curve: Any, ax: Any, across: str, up: str, tint: str) -> list[Any]:
    """A curve and its points. Returns the legend's entries."""
    kinds = np.ones(len(curve[across]), bool) if curve.supercritical is None else curve.supercritical
    handles = {}
    for part, solid in runs(kinds):
        label = curve.label + ("" if curve.supercritical is None else ", supercritical" if solid else ", subcritical")
        (handles[label],) = ax.plot(
            curve[across][part],
            curve[up][part],
            color=tint,
            lw=1.6,
            ls={"hopf": "-" if solid else "--", "fold": "-."}.get(curve.kind, ":"),
            label=plain(label),
        )
    label_points(
        ax, [(float(p.values[across]), float(p.values[up])) for p in curve.points], [_word(p) for p in curve.points]
    )
    return list(handles.values())


def plot_curve(curve: Any, ax: Any) -> Any:
    """A curve in the plane of its parameters."""
    (ax,) = panels(ax)
    across, up = curve.values
    known = ax.get_legend_handles_labels()[1]
    draw_curve(curve, ax, across, up, colour(len({label.partition(",")[0] for label in known})))
    ax.set(xlabel=plain(across), ylabel=plain(up))
    handles, labels = ax.get_legend_handles_labels()
    legend_beside(ax, list(dict(zip(labels, handles)).values()))
    return ax
