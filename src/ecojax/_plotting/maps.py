"""Maps of regimes, basins and other swept results."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from .._batch.regimes import describe_regimes
from .._support.errors import InputError, unknown
from .curves import draw_on_map
from .style import colour, legend_beside, panels, plain, symbols, tint
from .ticks import tidy

# A category has this share of its colour and the rest white. What is unresolved is grey.
_STRENGTH, _GREY = 0.7, (0.85, 0.85, 0.85)
# A geometric grid gets a logarithmic axis if it spans more than this factor.
_WIDE = 20.0
# The only cell along an axis reaches this share of its value to each side.
_LONE_CELL = 0.05


def _categories(found: Any, variable: str) -> np.ndarray:
    if variable == "basin":
        names = [f"{text} ({share:.0%})" for text, share in zip(found["description"].values, found["fraction"].values)]
        return np.array([*names, "unresolved"])[found["basin"].values]
    words = describe_regimes(found)
    if "quasi_extinct" not in found:
        return words
    return np.char.add(words, np.where(found["quasi_extinct"].values.any(axis=-1), ", quasi-extinct", ""))


def _draw_categories(ax: Any, x: np.ndarray, y: np.ndarray, categories: np.ndarray) -> list[Any]:
    """A colour for each distinct text. Returns the legend's entries."""
    texts, codes = np.unique(categories, return_inverse=True)
    tints = [_GREY if text == "unresolved" else tint(k, _STRENGTH) for k, text in enumerate(texts)]
    values = np.broadcast_to(codes.reshape(len(x), -1), (len(x), len(y)))
    scale = {"cmap": ListedColormap(tints), "vmin": -0.5, "vmax": len(texts) - 0.5}
    _draw_cells(ax, x, y, values, **scale)
    return [Patch(color=own, label=plain(text)) for own, text in zip(tints, texts)]


def _draw_cells(ax: Any, x: np.ndarray, y: np.ndarray, values: np.ndarray, **style: Any) -> Any:
    """A cell around each point of a grid. Labels such as the states' are numbered in their order."""
    cells = ax.pcolormesh(_edges(x), _edges(y), values.T, rasterized=True, **style)
    for axis, centres in ((ax.xaxis, x), (ax.yaxis, y)):
        if not _is_numeric(centres):
            axis.set_ticks(np.arange(len(centres)), [plain(str(label)) for label in centres])
    return cells


def _edges(centres: np.ndarray) -> np.ndarray:
    """The ends of cells, which lie halfway between their centres on the axis that is drawn."""
    if not _is_numeric(centres):
        return np.arange(len(centres) + 1) - 0.5
    if len(centres) == 1:
        return centres[0] + np.array([-1, 1]) * _LONE_CELL * (abs(centres[0]) or 1)
    places = np.log(centres) if _is_geometric(centres) else centres
    middles = (places[:-1] + places[1:]) / 2
    edges = np.concatenate([[2 * places[0] - middles[0]], middles, [2 * places[-1] - middles[-1]]])
    return np.exp(edges) if _is_geometric(centres) else edges


def _is_numeric(values: np.ndarray) -> bool:
    return values.dtype.kind in "fiu"


def _in_order(found: Any, dims: Sequence[str]) -> Any:
    """The dataset with each finite value of a grid once, in increasing order."""
    for name in dims:
        if _is_numeric(values := found[name].values):
            distinct, places = np.unique(values, return_index=True)
            found = found.isel({name: places[np.isfinite(distinct)]})
    return found


def _is_geometric(values: np.ndarray) -> bool:
    is_wide = len(values) > 3 and values.min() > 0 and values.max() > _WIDE * values.min()
    return bool(is_wide and np.allclose(np.diff(np.log(values), 2), 0))


def draw_map(found: Any, variable: str | None, curves: Sequence[Any], ax: Any, labels: bool | None) -> Any:
    """See `plot_map`."""
    if not hasattr(found, "data_vars"):
        raise InputError("plot_map takes the result of regimes, basins or sweep.")
    variable = variable or next((name for name in ("basin", "kind") if name in found), next(iter(found.data_vars)))
    if variable not in found.data_vars:
        raise unknown("variable", variable, found.data_vars)
    dims = found[variable].dims
    if len(dims) not in (1, 2) or "sample" in dims:
        raise InputError(
            f"A map needs a grid of one or two dimensions, but {variable} has {dims}. Choose with .sel or .isel."
        )
    for curve in curves:
        if set(curve.values) != set(dims):
            raise InputError(f"A curve in {', '.join(curve.values)} cannot go on a map in {', '.join(dims)}.")
    found = _in_order(found, dims)
    (ax,) = panels(ax, width=9.0)
    x, y = found[dims[0]].values, found[dims[1]].values if len(dims) == 2 else np.array([0.0, 1.0])
    handles: list[Any] = []
    if variable in ("kind", "basin"):
        handles = _draw_categories(ax, x, y, _categories(found, variable))
    elif len(dims) == 1:
        ax.plot(x, found[variable].values, color=colour(0), marker="o" if len(x) == 1 else "")
        ax.set_ylabel(plain(variable))
    else:
        cells = _draw_cells(ax, x, y, found[variable].values)
        ax.figure.colorbar(cells, ax=ax, label=plain(variable))
    for name, axis, setter in zip(dims, (x, y), (ax.set_xscale, ax.set_yscale)):
        if name != "state" and _is_geometric(axis):
            setter("log")
    ax.set_xlabel(symbols(dims[0]))
    if len(dims) == 2:
        ax.set_ylabel(symbols(dims[1]))
    elif handles:
        ax.set_yticks([])
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    if curves:
        points = [point for curve in curves for point in curve.points]
        handles += draw_on_map(curves, points, ax, dims[0], dims[1], labels)
    tidy(ax)
    if handles:
        legend_beside(ax, list({h.get_label(): h for h in handles}.values()))
    return ax
