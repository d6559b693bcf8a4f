"""Phase portraits."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.lines import Line2D

from .._integration.simulate import simulate
from .._models import algebra
from .._models.base import Model, starting_state
from .._models.delays import refuse_delays
from .._models.graph import values_on_face
from .._models.names import resolve
from .._steady.equilibria import equilibria
from .._structure.varied import for_search
from .._support.errors import InputError, interval, positive_number
from .style import colour, legend_beside, panels, plain


def draw_portrait(
    model: Model, starts: Any, states: Sequence[str] | None, duration: float | None, limits: Any, ax: Any
) -> Any:
    """See `phase_portrait`."""
    varied = for_search(model, "phase_portrait")
    refuse_delays(varied.family, "phase_portrait")
    family, theta = varied.family, np.asarray(varied.theta)
    essential = family.names(~family.tallies)
    names = [
        resolve("state", name, family.states)
        for name in states or (essential if len(essential) > 1 else family.states)[:3]
    ]
    if len(names) not in (2, 3):
        raise InputError("A phase portrait needs two or three states.")
    shown, found = [family.states.index(name) for name in names], equilibria(model)
    if starts is None:
        richest = max((e.state for e in found), key=np.count_nonzero, default=np.ones(family.n))
        starts = [
            *([] if model.initial is None else [model.initial]),
            richest * np.linspace(1.2, 0.8, family.n) + 0.1 * family.signed,
        ]
    starts = [starting_state(model, x, "Each start") for x in starts]
    if duration is None:
        rates = np.abs(np.concatenate([np.zeros(0), *(e.eigenvalues for e in found)]))
        duration = 60 / np.quantile(rates[rates > 0], 0.25) if (rates > 0).any() else 100.0
    paths = [
        np.asarray(simulate(model, x, np.linspace(0, positive_number("duration", duration), 4000)).ys) for x in starts
    ]
    everything = np.vstack(
        [*paths, *(e.state for e in found if e.stable or np.count_nonzero(e.state) == len(essential))]
    )
    low, high = np.where(family.signed, everything.min(axis=0), 0.0), everything.max(axis=0)
    low, high = low - 0.1 * (high - low) * family.signed, high + 0.1 * np.where(high > low, high - low, 10.0)
    for name, ends in (limits or {}).items():
        k = family.states.index(resolve("state", name, names))
        low[k], high[k] = interval(name, ends)
    if len(names) == 3 and ax is None:
        ax = plt.figure(figsize=(7.5, 5.2), layout="constrained").add_subplot(projection="3d")
    (ax,) = panels(ax)
    if (len(names) == 3) != hasattr(ax, "set_zlim"):
        raise InputError('Three states need axes with projection="3d", and two need plain axes.')
    handles = _nullclines(ax, family, theta, shown, low, high) if set(names) == set(essential) else []
    for k, path in enumerate(paths):
        ax.plot(*path[:, shown].T, color=("black", colour(3), colour(4), colour(5))[k % 4], lw=0.7)
        ax.plot(*path[:1, shown].T, "s", color="grey", markersize=3)
    for stable, label in ((True, "stable equilibrium"), (False, "unstable equilibrium")):
        places = np.array(
            [
                e.state[shown]
                for e in found
                if e.stable == stable and ((e.state >= low) & (e.state <= high))[shown].all()
            ]
        )
        if len(places):
            handles += ax.plot(
                *places.T,
                "o",
                color="black",
                markerfacecolor="black" if stable else "white",
                label=label,
                zorder=5,
                clip_on=len(names) == 3,
            )
    for axis, name, k in zip("xyz", names, shown):
        ax.set(**{f"{axis}label": plain(name), f"{axis}lim": (low[k], high[k])})
    if len(names) == 3:
        ax.set_box_aspect(None, zoom=0.85)
        ax.locator_params(nbins=4)
        ax.legend(handles=handles, loc="upper center", ncols=3, frameon=False, fontsize="x-small")
    elif handles:
        legend_beside(ax, handles)
    return ax


def _nullclines(
    ax: Any, family: Any, theta: np.ndarray, shown: list[int], low: np.ndarray, high: np.ndarray
) -> list[Any]:
    """Where each rate is zero: curves in a plane, or the slices of a surface in space."""
    from contourpy import contour_generator

    sides = [np.linspace(low[k] + 1e-4 * (high - low)[k], high[k], size) for k, size in zip(shown, (120, 120, 7))]
    grid = np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1)
    points = np.zeros(grid.shape)
    points[..., shown] = grid
    rates = values_on_face(family, algebra.program_for(family, algebra.rates), theta, points)
    rates = rates.reshape(120, 120, -1, family.n)
    handles, flat = [], len(shown) == 2
    for k in shown:
        for layer in range(rates.shape[2]):
            for line in contour_generator(sides[0], sides[1], np.ma.masked_invalid(rates[:, :, layer, k].T)).lines(0.0):
                ax.plot(
                    *np.asarray(line).T,
                    *([] if flat else [sides[2][layer]]),
                    color=colour(k),
                    lw=1.3 if flat else 0.6,
                    alpha=1 if flat else 0.45,
                )
        handles.append(Line2D([], [], color=colour(k), label=plain(f"d{family.states[k]}/dt = 0")))
    if flat:
        ax.streamplot(
            *sides,
            *(rates[:, :, 0, k].T for k in shown),
            color="#c8c8c8",
            linewidth=0.5,
            density=0.8,
            arrowsize=0.7,
            zorder=0,
        )
    return handles
