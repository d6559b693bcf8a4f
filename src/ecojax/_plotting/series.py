"""States against time, return maps and orbit diagrams."""

from typing import Any

import numpy as np

from .._support.errors import InputError
from .style import colour, legend_beside, panels, plain


def plot_series(ts: Any, ys: Any, states: tuple[str, ...], ax: Any, log: bool) -> Any:
    """One line for each state."""
    if np.ndim(ys) != 2:
        raise InputError("This is a batch of results. Plot one of them.")
    (ax,) = panels(ax)
    for k, name in enumerate(states):
        ax.plot(ts, np.asarray(ys)[:, k], color=colour(k), label=plain(name), lw=1.3)
    ax.set(xlabel="time", ylabel="density", yscale="log" if log else "linear")
    legend_beside(ax)
    return ax


def plot_returns(values: np.ndarray, state: str, ax: Any) -> Any:
    """Each crossing against the one before."""
    (ax,) = panels(ax, width=4.6)
    ax.plot(values[:-1], values[1:], ".", color=colour(0), markersize=3)
    ax.axline((values[0], values[0]), slope=1, color="grey", lw=0.7)
    ax.set(xlabel=f"{plain(state)} at one crossing", ylabel=f"{plain(state)} at the next")
    return ax


def plot_maxima(found: Any, ax: Any) -> Any:
    """An orbit diagram."""
    (ax,) = panels(ax)
    ax.plot(
        np.repeat(found.values, found.maxima.shape[1]),
        found.maxima.ravel(),
        ".",
        color=colour(0),
        markersize=1,
        rasterized=True,
    )
    ax.set(xlabel=plain(found.parameter), ylabel=f"local maxima of {plain(found.state)}")
    return ax
