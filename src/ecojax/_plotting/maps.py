"""Maps of regimes, basins and other swept results."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap, to_rgb
from matplotlib.patches import Patch

from .._batch.regimes import describe_regimes
from .._support.errors import InputError, unknown
from .curves import draw_on_map
from .style import colour, legend_beside, panels, plain, symbols
from .ticks import tidy


def _categories(found: Any, variable: str) -> np.ndarray:
    if variable == "basin":
        names = [f"{text} ({share:.0%})" for text, share in zip(found["description"].values, found["fraction"].values)]
        return np.array([*names, "unresolved"])[found["basin"].values]
    words = describe_regimes(found)
    if "quasi_extinct" not in found:
        return words
    return np.char.add(words, np.where(found["quasi_extinct"].values.any(axis=-1), ", quasi-extinct", ""))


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
    (ax,) = panels(ax, width=9.0)
    x, y = found[dims[0]].values, found[dims[1]].values if len(dims) == 2 else np.array([0.0, 1.0])
    handles: list[Any] = []
    if variable in ("kind", "basin"):
        texts, codes = np.unique(_categories(found, variable), return_inverse=True)
        tints = [
            (0.85,) * 3 if label == "unresolved" else tuple(0.7 * np.array(to_rgb(colour(k))) + 0.3)
            for k, label in enumerate(texts)
        ]
        values = np.broadcast_to(codes.reshape(len(x), -1), (len(x), len(y)))
        ax.pcolormesh(
            x,
            y,
            values.T,
            cmap=ListedColormap(tints),
            vmin=-0.5,
            vmax=len(texts) - 0.5,
            shading="nearest",
            rasterized=True,
        )
        handles = [Patch(color=tint, label=plain(label)) for tint, label in zip(tints, texts)]
    elif len(dims) == 1:
        ax.plot(x, found[variable].values, color=colour(0))
        ax.set_ylabel(plain(variable))
    else:
        ax.figure.colorbar(
            ax.pcolormesh(x, y, found[variable].values.T, shading="nearest", rasterized=True),
            ax=ax,
            label=plain(variable),
        )
    for name, axis, setter in zip(dims, (x, y), (ax.set_xscale, ax.set_yscale)):
        if (
            name != "state"
            and len(axis) > 3
            and axis.min() > 0
            and axis.max() > 20 * axis.min()
            and np.allclose(np.diff(np.log(axis), 2), 0)
        ):
            setter("log")
    ax.set_xlabel(symbols(dims[0]))
    if len(dims) == 2:
        ax.set_ylabel(symbols(dims[1]))
    elif handles:
        ax.set_yticks([])
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    for curve in curves:
        if set(curve.values) != set(dims):
            raise InputError(f"A curve in {', '.join(curve.values)} cannot go on a map in {', '.join(dims)}.")
    if curves:
        handles += draw_on_map(
            curves, [point for curve in curves for point in curve.points], ax, dims[0], dims[1], labels
        )
    tidy(ax)
    if handles:
        legend_beside(ax, list({h.get_label(): h for h in handles}.values()))
    return ax
