"""Tornado charts, bars with intervals, and sensitivities over time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._sensitivity.local import MOST_RANKED
from .._support.errors import InputError
from .style import colour, legend_beside, panels, symbols
from .ticks import tidy

# The inches that a bar needs for its label.
_BAR_HEIGHT = 0.22


def _curves(ax: Any, curves: Mapping[str, Any], ts: Any, label: str, bands: Mapping[str, Any]) -> Any:
    shape = np.shape(next(iter(curves.values())))
    if len(shape) != 1 or ts is not None and np.shape(ts) != shape:
        raise InputError(
            f"Curves need one value for each time, but the value has shape {shape}. Return one state, as in run['S']."
        )
    across = np.arange(shape[0]) if ts is None else ts
    for k, (name, values) in enumerate(curves.items()):
        ax.plot(across, values, color=colour(k), ls=("-", "--", ":")[k // 9 % 3], label=symbols(name))
        if name in bands:
            ax.fill_between(across, *bands[name], color=colour(k), alpha=0.15, lw=0)
    ax.set(xlabel="index" if ts is None else "time", ylabel=label)
    tidy(ax)
    legend_beside(ax)
    return ax


def plot_local(found: Any, ax: Any, ts: Any) -> Any:
    """Elasticities."""
    names, _, values = zip(*found._ranked()[:MOST_RANKED])
    (ax,) = panels(ax, height=0 if np.ndim(found.value) else _BAR_HEIGHT * len(names))
    elasticities = found._by_entry(found.elasticities)
    if np.ndim(found.value):
        return _curves(
            ax,
            {name: np.where(found.reliable, elasticities[name], np.nan) for name in names},
            ts,
            "elasticity",
            {},
        )
    ax.barh([symbols(name) for name in names], values, color=[colour(int(v < 0)) for v in values])
    ax.axvline(0, color="black", lw=0.7)
    ax.yaxis.set_inverted(True)
    ax.set_xlabel("elasticity: % change of the result for +1% in the parameter")
    tidy(ax)
    return ax


def plot_global(found: Any, ax: Any, ts: Any) -> Any:
    """The ranking measure, and for Sobol indices both."""
    names, leading = [row[0] for row in found._table()[1]], next(iter(found.measures))
    (ax,) = panels(ax, height=_BAR_HEIGHT * min(len(names), MOST_RANKED))
    if np.ndim(found.measures[leading][names[0]]):
        return _curves(
            ax,
            {name: found.measures[leading][name] for name in names},
            ts,
            f"{found.method}: {leading}",
            found.intervals[leading],
        )
    shown = list(found.measures) if found.method == "sobol" else [leading]
    for k, measure in enumerate(shown):
        places = np.arange(len(names)) + 0.8 * ((k + 0.5) / len(shown) - 0.5)
        ax.barh(
            places, [found.measures[measure][name] for name in names], 0.8 / len(shown), color=colour(k), label=measure
        )
        ax.hlines(places, *np.transpose([found.intervals[measure][name] for name in names]), color="black", lw=1)
    ax.set_yticks(range(len(names)), map(symbols, names))
    ax.axvline(0, color="black", lw=0.7)
    ax.yaxis.set_inverted(True)
    ax.set_xlabel(f"{found.method}, with {found.level:.0%} intervals")
    tidy(ax)
    legend_beside(ax)
    return ax
