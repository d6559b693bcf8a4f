"""Phase portraits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.lines import Line2D

from .._cycles.settle import settle
from .._cycles.sighting import Outcome
from .._integration.coordinates import leave
from .._integration.simulate import simulate
from .._models import algebra
from .._models.base import Model, starting_state
from .._models.delays import refuse_delays
from .._models.family import Family
from .._models.graph import values_on_face
from .._models.names import resolve
from .._models.restarting import with_parameters_settled
from .._steady.equilibria import equilibria
from .._structure.varied import Varied, for_search
from .._support.errors import InputError, interval, positive_number
from .style import colour, legend_beside, panels, symbols
from .ticks import tidy

# The points of a trajectory, and those along each side of the grid for nullclines.
_POINTS, _GRID = 8000, 120
# This share of a trajectory's points are even in time, and the others even along its length.
_EVEN_IN_TIME = 0.2
# By default a trajectory lasts this many of the slower time scales at the equilibria.
_TIME_SCALES = 60.0
# The solver steps in which a trajectory must show where it ends, and the multiple of its length that is drawn of chaos.
_STEPS, _LONGER = 20_000.0, 3.0
# Two attractors are one if their extrema agree to this share, or to the next if they are irregular.
_SAME_CYCLE, _SAME_CHAOS = 0.01, 0.3
# An unstable equilibrium on a face is left out if it lies this many times as far out as all else.
_FAR_OUT = 3.0
_ATTRACTORS = {Outcome.CYCLE: ("cycle", 2.0), Outcome.UNRESOLVED: ("long-run motion", 0.5)}
# A run that has not settled is drawn if it still makes this many turns.
_MANY_TURNS = 8


class _Attractor(NamedTuple):
    kind: Outcome
    path: np.ndarray


def draw_portrait(
    model: Model, starts: Any, states: Sequence[str] | None, duration: float | None, limits: Any, ax: Any
) -> Any:
    """See `phase_portrait`."""
    varied = for_search(model, "phase_portrait")
    family = varied.family
    refuse_delays(family, "phase_portrait")
    essential = family.names(~family.tallies)
    wanted = states or (essential if len(essential) > 1 else family.states)[:3]
    names = [resolve("state", name, family.states) for name in wanted]
    if len(names) not in (2, 3):
        raise InputError("A phase portrait needs two or three states.")
    shown, found = [family.states.index(name) for name in names], equilibria(model)
    starts = [starting_state(model, x, "Each start") for x in (_starts(varied, found) if starts is None else starts)]
    duration = _duration(found) if duration is None else positive_number("duration", duration)
    # The picture is that of one model, so no parameter follows the starts.
    paths = [_path(with_parameters_settled(model), x, duration) for x in starts]
    attractors = _attractors(varied, paths, duration)
    low, high = _bounds(family, [*paths, *(own.path for own in attractors)], found)
    for name, ends in (limits or {}).items():
        k = family.states.index(resolve("state", name, names))
        low[k], high[k] = interval(name, ends)

    ax = _axes(ax, len(names))
    is_whole_plane = len(names) == 2 and set(names) == set(essential)
    handles = _nullclines(ax, varied, shown, low, high) if is_whole_plane else []
    handles += _draw_paths(ax, paths, attractors, shown)
    handles += _draw_equilibria(ax, [e for e in found if ((e.state >= low) & (e.state <= high))[shown].all()], shown)
    for axis, name, k in zip("xyz", names, shown):
        ax.set(**{f"{axis}label": symbols(name), f"{axis}lim": (low[k], high[k])})
    if len(names) == 3:
        ax.set_box_aspect(None, zoom=0.85)
        ax.locator_params(nbins=4)
    else:
        tidy(ax)
    if handles:
        legend_beside(ax, handles)
    return ax


def _axes(ax: Any, dimension: int) -> Any:
    if dimension == 3 and ax is None:
        ax = plt.figure(figsize=(8.0, 5.2), layout="constrained").add_subplot(projection="3d")
    (ax,) = panels(ax)
    if (dimension == 3) != hasattr(ax, "set_zlim"):
        raise InputError('Three states need axes with projection="3d", and two need plain axes.')
    return ax


def _starts(varied: Varied, found: Any) -> list[Any]:
    """The model's own, and one beside the fullest equilibrium."""
    family, own = varied.family, varied.model.initial
    richest = max((e.state for e in found), key=np.count_nonzero, default=np.ones(family.n))
    return [*([] if own is None else [own]), richest * np.linspace(1.2, 0.8, family.n) + 0.1 * family.signed]


def _duration(found: Any) -> float:
    rates = np.abs(np.concatenate([np.zeros(0), *(e.eigenvalues for e in found)]))
    return _TIME_SCALES / np.quantile(rates[rates > 0], 0.25) if (rates > 0).any() else 100.0


def _path(model: Model, x0: Any, duration: float) -> np.ndarray:
    """A trajectory, run a second time with more points where it moves fast, so that an outbreak has no corners."""
    ts = np.linspace(0, duration, _POINTS)
    rough = np.asarray(simulate(model, x0, ts).ys)
    spans = np.ptp(rough, axis=0)
    lengths = np.linalg.norm(np.diff(rough, axis=0) / np.where(spans > 0, spans, 1.0), axis=1)
    if not lengths.any():
        return rough
    weights = _EVEN_IN_TIME * lengths.mean() + (1 - _EVEN_IN_TIME) * lengths
    progress = np.append(0.0, weights.cumsum())
    return np.asarray(simulate(model, x0, np.interp(np.linspace(0, progress[-1], _POINTS), progress, ts)).ys)


def _attractors(varied: Varied, paths: Sequence[np.ndarray], duration: float) -> list[_Attractor]:
    """The distinct cycles and irregular motions on which some trajectories settle."""
    found: list[_Attractor] = []
    for path in paths:
        with np.errstate(all="ignore"):
            seen = settle(varied.family, varied.structure.laws, np.asarray(varied.theta), path[-1], _STEPS)
        kind = Outcome(int(seen.kind))
        if kind not in _ATTRACTORS or kind is Outcome.UNRESOLVED and seen.turns < _MANY_TURNS:
            continue
        length, same = (seen.period, _SAME_CYCLE) if kind is Outcome.CYCLE else (_LONGER * duration, _SAME_CHAOS)
        start = np.asarray(leave(seen.start.y, seen.start.log))
        own = _path(varied.model, start, float(length))
        bounds, allowed = np.stack([own.min(axis=0), own.max(axis=0)]), same * np.ptp(own, axis=0)
        known = (np.stack([other.path.min(axis=0), other.path.max(axis=0)]) for other in found if other.kind is kind)
        if not any((np.abs(bounds - other) <= allowed)[:, ~varied.family.tallies].all() for other in known):
            found.append(_Attractor(kind, own))
    return found


def _bounds(family: Family, paths: Sequence[np.ndarray], found: Any) -> tuple[np.ndarray, np.ndarray]:
    """The box that holds the paths and the equilibria."""
    main = np.vstack([*paths, *(e.state for e in found if e.stable or len(e.present) == (~family.tallies).sum())])
    reach = _FAR_OUT * np.abs(main).max(axis=0)
    everything = np.vstack([main, *(e.state for e in found if (np.abs(e.state) <= reach).all())])
    low, high = np.where(family.signed, everything.min(axis=0), 0.0), everything.max(axis=0)
    return low - 0.1 * (high - low) * family.signed, high + 0.1 * np.where(high > low, high - low, 10.0)


def _draw_paths(ax: Any, paths: Sequence[np.ndarray], attractors: Sequence[_Attractor], shown: list[int]) -> list[Any]:
    handles = {}
    for path in paths:
        (handles["trajectory"],) = ax.plot(*path[:, shown].T, color="#444444", lw=0.6, label="trajectory")
        (handles["start"],) = ax.plot(*path[:1, shown].T, "s", color="#555555", markersize=3, label="start")
    for kind, path in attractors:
        label, width = _ATTRACTORS[kind]
        (handles[label],) = ax.plot(*path[:, shown].T, color=colour(3), lw=width, label=label, zorder=4)
    return list(handles.values())


def _draw_equilibria(ax: Any, found: Sequence[Any], shown: list[int]) -> list[Any]:
    handles = []
    for stable, label in ((True, "stable equilibrium"), (False, "unstable equilibrium")):
        if places := [e.state[shown] for e in found if e.stable == stable]:
            style = {"color": "black", "markerfacecolor": "black" if stable else "white", "clip_on": len(shown) == 3}
            handles += ax.plot(*np.transpose(places), "o", label=label, zorder=5, **style)
    return handles


# Rates need not be defined all over the plane.
@np.errstate(all="ignore")
def _nullclines(ax: Any, varied: Varied, shown: list[int], low: np.ndarray, high: np.ndarray) -> list[Any]:
    """In a plane: where each rate is zero, and the flow."""
    from contourpy import contour_generator

    family, handles = varied.family, []
    sides = [np.linspace(low[k] + 1e-4 * (high - low)[k], high[k], _GRID) for k in shown]
    points = np.zeros((_GRID, _GRID, family.n))
    points[..., shown] = np.stack(np.meshgrid(*sides), axis=-1)
    rates = values_on_face(family, algebra.program_for(family, algebra.rates), np.asarray(varied.theta), points)
    for number, k in enumerate(shown):
        lines = contour_generator(sides[0], sides[1], np.ma.masked_invalid(rates[..., k])).lines(0.0)
        for line in lines:
            ax.plot(*np.asarray(line).T, color=colour(number), lw=1.3)
        if lines:
            handles.append(Line2D([], [], color=colour(number), label=f"d{symbols(family.states[k])}/dt = 0"))
    flow = (rates[..., k] for k in shown)
    ax.streamplot(*sides, *flow, color="#c8c8c8", linewidth=0.5, density=0.8, arrowsize=0.7, zorder=0)
    return handles
