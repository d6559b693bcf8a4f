"""Bifurcation diagrams."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import offset_copy

from .._models.groups import grouped
from .marks import Mark, draw_marks, word_for
from .quantities import MOST_PANELS, Quantity, quantities_of
from .smoothing import pieces, smoothed
from .style import colour, legend_beside, panels, plain, returned, symbols
from .ticks import tidy

Face = tuple[str, ...]
# The widths of lines: of a stable and an unstable equilibrium, and of a cycle. Members of a group have the last share.
_STABLE, _UNSTABLE, _CYCLE, _THIN = 2.2, 1.2, 0.9, 0.4
# A line is hidden if others lie within the first share of the panel's height, over the second share of its length.
_TOUCHING, _MOSTLY, _COLUMNS = 0.004, 0.5, 400
# It then moves to one of these lanes, which are so many points apart. More would stray too far from its values.
_LANES, _APART = (0, 1, -1, 2, -2), 2.0
# A logarithmic panel spans at most this factor, unless a special point lies deeper.
_DEPTH = 1e5
_MOST_FACES_LISTED = 8


class _Stroke(NamedTuple):
    """One stretch of a branch in one panel. An equilibrium has one column of `heights`, and a cycle two."""

    face: Face
    stable: bool
    values: np.ndarray
    heights: np.ndarray
    is_absent: bool

    @property
    def is_cycle(self) -> bool:
        return self.heights.shape[1] == 2


def plot_diagram(
    diagram: Any, ax: Any, state: Any, log: bool, log_parameter: bool, total: bool, labels: bool | None
) -> Any:
    """One panel for each state, group or expression. Colour tells who is present."""
    shown = quantities_of(diagram, state, MOST_PANELS if ax is None else np.size(ax), total)
    axes = panels(ax, len(shown), width=8.5, height=2.7)
    faces = sorted({own.present for own in (*diagram.branches, *diagram.cycle_branches)}, key=lambda f: (-len(f), f))
    for panel, quantity in zip(axes, shown):
        panel.set_ylabel(quantity.title)
        panel.set(yscale="log" if log else "linear", xscale="log" if log_parameter else "linear")
        strokes = [own for own in _strokes(diagram, quantity) if not (log and own.is_absent)]
        marks = list(_marks(diagram, quantity))
        _set_limits(panel, diagram.range, strokes, marks)
        strokes = [own for own in strokes if own.heights.max() >= panel.get_ylim()[0]]
        _draw(panel, strokes, faces, len(quantity.members or [None]))
        floor = panel.get_ylim()[0] * 1.07
        marks = [mark._replace(y=max(mark.y, floor)) if log else mark for mark in marks]
        key = draw_marks(panel, marks, labels, [word_for(point) for point in diagram.points])
        if handles := [*_legend(diagram, strokes, faces), *key]:
            legend_beside(panel, handles)
        tidy(panel)
    axes[-1].set_xlabel(symbols(diagram.parameter))
    return returned(axes)


def _strokes(diagram: Any, quantity: Quantity) -> Iterator[_Stroke]:
    every = [
        *((branch, bounds) for branch, bounds in zip(diagram.cycle_branches, quantity.swings)),
        *((branch, (rests,)) for branch, rests in zip(diagram.branches, quantity.rests)),
    ]
    for branch, bounds in every:
        # An orbit that the seasons do not move is an equilibrium.
        is_steady = getattr(branch, "_noun", "") == "equilibrium" and np.allclose(bounds[0], bounds[-1], atol=0)
        bounds = bounds[:1] if is_steady else bounds
        for part, stable in pieces(branch.values, branch.stable):
            rows = smoothed(np.column_stack([branch.values[part], *(bound[part] for bound in bounds)]))
            lines = rows[:, 1:].reshape(len(rows), len(bounds), -1)
            for k, members in enumerate(quantity.members or [None]):
                is_absent = not lines[..., k].any() if members is None else members.isdisjoint(branch.present)
                if np.isfinite(lines[..., k]).all() and not (is_absent and len(bounds) == 2):
                    yield _Stroke(branch.present, stable, rows[:, 0], lines[..., k], is_absent)


def _marks(diagram: Any, quantity: Quantity) -> Iterator[Mark]:
    """A point is left out of the panel of a state that has no part in it."""
    shown = set().union(*quantity.members or [diagram.model.states])
    for point, height in zip(diagram.points, quantity.heights):
        if np.isfinite(height) and not shown.isdisjoint((*point.present, *point.invaders)):
            yield Mark(float(point.value), height, word_for(point))


def _set_limits(panel: Any, ends: tuple[float, float], strokes: Sequence[_Stroke], marks: Sequence[Mark]) -> None:
    values = np.concatenate([ends, *(own.values for own in strokes)])
    panel.set_xlim(values[values > 0].min() if panel.get_xscale() == "log" and ends[0] <= 0 else ends[0], ends[1])
    heights = np.concatenate([[mark.y for mark in marks], *(own.heights.ravel() for own in strokes)])
    if panel.get_yscale() == "log" and (heights > 0).any():
        # Troughs of 1e-60, and branches that run into a face, would squeeze everything else out of sight.
        deepest = min([heights.max() / _DEPTH, *(mark.y / 3 for mark in marks if mark.y > heights.max() / _DEPTH**2)])
        panel.set_ylim(max(heights[heights > 0].min(), deepest) / 1.5, heights.max() * 2)
    elif len(heights) and panel.get_yscale() != "log":
        margin = 0.07 * (np.ptp(heights) or abs(heights[0]) or 1.0)
        panel.set_ylim(heights.min() - margin, heights.max() + margin)


def _draw(panel: Any, strokes: Sequence[_Stroke], faces: list[Face], count: int) -> None:
    thin = 1.0 if count == 1 else _THIN
    for stroke, lane in zip(strokes, _lanes(panel, strokes)):
        tint, (values, heights) = colour(faces.index(stroke.face)), stroke[2:4]
        if not stroke.is_cycle:
            moved = offset_copy(panel.transData, panel.figure, y=lane * _APART * thin, units="points")
            style = {"lw": thin * (_STABLE if stroke.stable else _UNSTABLE), "ls": "-" if stroke.stable else "--"}
            panel.plot(values, heights, color=tint, zorder=3 + stroke.stable, transform=moved, **style)
            continue
        panel.plot(values, heights, color=tint, lw=_CYCLE * thin, ls="-" if stroke.stable else ":")
        if stroke.stable:
            panel.fill_between(values, *heights.T, color=tint, alpha=0.13 / count, lw=0)


# On a logarithmic axis a zero lies at minus infinity.
@np.errstate(invalid="ignore", over="ignore")
def _lanes(panel: Any, strokes: Sequence[_Stroke]) -> list[int]:
    """How many lanes each stroke moves up or down, so that no other face hides it. Stable and fuller ones stay."""
    columns, lanes = np.linspace(0, 1, _COLUMNS), [0] * len(strokes)
    to_panel, placed = panel.transData + panel.transAxes.inverted(), list[tuple[Face, int, np.ndarray]]()
    order = sorted(range(len(strokes)), key=lambda k: (not strokes[k].stable, -len(strokes[k].face)))
    for k in (k for k in order if not strokes[k].is_cycle):
        x, y = to_panel.transform(np.column_stack([strokes[k].values, strokes[k].heights])).T
        level = np.interp(columns, np.sort(x), y[np.argsort(x)], np.nan, np.nan)
        covered = {lane: np.zeros(_COLUMNS, bool) for lane in _LANES}
        for face, lane, other in placed:
            covered[lane] |= (face != strokes[k].face) & (np.abs(other - level) < _TOUCHING)
        hidden = _MOSTLY * np.isfinite(level).sum()
        lanes[k] = next((lane for lane in _LANES if covered[lane].sum() <= hidden), 0)
        placed.append((strokes[k].face, lanes[k], level))
    return lanes


def _legend(diagram: Any, strokes: Sequence[_Stroke], faces: list[Face]) -> list[Any]:
    """Only what the panel draws."""
    cast, drawn = diagram.model._cast, [face for face in faces if any(own.face == face for own in strokes)]

    def words(face: Face) -> str:
        names = ", ".join(grouped(face, cast.states))
        if cast.is_disease_free(face):
            return f"disease-free: {names}" if names else "disease-free"
        return names or "extinction"

    listed = drawn[:_MOST_FACES_LISTED] if len(faces) > 1 else []
    handles: list[Any] = [Line2D([], [], color=colour(faces.index(f)), lw=2, label=plain(words(f))) for f in listed]
    if listed and len(drawn) > len(listed):
        handles.append(Patch(color="none", label=f"and {len(drawn) - len(listed)} more"))
    kinds = {
        (False, True): Line2D([], [], color="black", lw=_STABLE, label="stable"),
        (False, False): Line2D([], [], color="black", lw=_UNSTABLE, ls="--", label="unstable"),
        (True, True): Patch(facecolor="#e0e0e0", edgecolor="black", lw=_CYCLE, label="stable cycle"),
        (True, False): Line2D([], [], color="black", lw=_CYCLE, ls=":", label="unstable cycle"),
    }
    seen = {(own.is_cycle, own.stable) for own in strokes}
    return [*handles, *(handle for kind, handle in kinds.items() if kind in seen)]
