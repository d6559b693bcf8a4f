"""Bifurcation diagrams, and curves in two parameters."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._bifurcation.curve_result import kind_in_words
from .._models.groups import blocks_of, grouped, in_words, places_of, title_of
from .style import colour, label_points, legend_beside, panels, plain, returned, runs

# The lines of the members of a group are this share as thick.
_THIN = 0.4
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


def _word(point: Any) -> str:
    if point.invaders and len(point.parameters) == 1:
        return f"{in_words(point.invaders, point.model.states)} invades"
    return "doubling" if point.kind == "period_doubling" else kind_in_words(point.kind)


def _panels_of(states: tuple[str, ...], state: str | None, most: int, total: bool) -> dict[str, np.ndarray]:
    """For each panel's title, a row for each curve, with the places of the states that it adds up."""
    if state:
        places = places_of(state, states)
        chosen = {
            (title_of(state, states) if state in blocks_of(states) else state)
            if np.ndim(places)
            else states[places]: places
        }
    else:
        chosen = {title_of(name, states): places for name, places in list(blocks_of(states).items())[:most]}
    return {
        "total " * (total and np.ndim(own) > 0) + title: np.reshape(own, (1, -1) if total else (-1, 1))
        for title, own in chosen.items()
    }


def _draw_branches(panel: Any, diagram: Any, faces: list[tuple[str, ...]], curves: np.ndarray, log: bool) -> None:
    states, thin = diagram.model.states, 1.0 if len(curves) == 1 else _THIN
    for places in curves:
        names = {states[k] for k in places}
        for branch in diagram.cycle_branches:
            tint = colour(faces.index(branch.present))
            for part, stable in () if names.isdisjoint(branch.present) else runs(branch.stable):
                low, high = (bound[part][:, places].sum(axis=1) for bound in (branch.minimum, branch.maximum))
                style = {"color": tint, "lw": 0.9 * thin, "ls": "-" if stable else ":"}
                panel.plot(branch.values[part], np.column_stack([low, high]), **style)
                if stable:
                    panel.fill_between(branch.values[part], low, high, color=tint, alpha=0.13 / len(curves), lw=0)
        for branch in diagram.branches:
            for part, stable in () if log and names.isdisjoint(branch.present) else runs(branch.stable):
                style = {"lw": thin * (2.2 if stable else 1.2), "ls": "-" if stable else "--", "zorder": 3 + stable}
                heights = branch.states[part][:, places].sum(axis=1)
                panel.plot(branch.values[part], heights, color=colour(faces.index(branch.present)), **style)


def plot_diagram(diagram: Any, ax: Any, state: str | None, log: bool, log_parameter: bool, total: bool = False) -> Any:
    """One panel for each state or group. Colour tells who is present."""
    states = diagram.model.states
    shown = _panels_of(states, state, 6 if ax is None else np.size(ax), total)
    axes = panels(ax, len(shown), width=8.5, height=2.7)
    faces = sorted(
        {b.present for b in (*diagram.branches, *diagram.cycle_branches)}, key=lambda face: (-len(face), face)
    )
    for panel, (name, curves) in zip(axes, shown.items()):
        _draw_branches(panel, diagram, faces, curves, log)
        panel.set(ylabel=plain(name), yscale="log" if log else "linear", xscale="log" if log_parameter else "linear")
        panel.set_xlim(diagram.range[0] if diagram.range[0] > 0 or not log_parameter else None, diagram.range[1])
        tops = (np.asarray(p.cycle.maximum if hasattr(p, "cycle") else p.state) for p in diagram.points)
        heights = [float(top[curves].sum(axis=1).max()) for top in tops]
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
        Line2D([], [], color=colour(k), lw=2, label=plain(", ".join(grouped(face, states)) or "nothing"))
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


def draw_line(curve: Any, ax: Any, across: str, up: str, tint: str, width: float = 1.6) -> list[Any]:
    """A curve without its points. Returns the legend's entries."""
    kinds = np.ones(len(curve[across]), bool) if curve.supercritical is None else curve.supercritical
    handles = {}
    for part, solid in runs(kinds):
        label = curve.label + ("" if curve.supercritical is None else ", supercritical" if solid else ", subcritical")
        (handles[label],) = ax.plot(
            curve[across][part],
            curve[up][part],
            color=tint,
            lw=width,
            ls=_LINES.get(curve.kind, ":") if solid else "--",
            label=plain(label),
        )
    return list(handles.values())


def draw_curve(curve: Any, ax: Any, across: str, up: str, tint: str) -> list[Any]:
    """The same with its points."""
    handles = draw_line(curve, ax, across, up, tint)
    label_points(
        ax, [(float(p.values[across]), float(p.values[up])) for p in curve.points], [_word(p) for p in curve.points]
    )
    return handles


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
