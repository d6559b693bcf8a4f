"""Portraits in two parameters."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from .._portrait.plane import edges
from .curves import draw_on_map
from .style import legend_beside, panels, plain, symbols, tint
from .ticks import tidy

# By default an axis is logarithmic if its range spans more than this factor.
_WIDE = 20.0
# A region has this share of its colour and the rest white. A hole is grey.
_STRENGTH, _GREY = 0.45, (0.88, 0.88, 0.88)
# The characters in a line of the legend, the most regions in it, and the inches for each of its lines.
_LINE_WIDTH, _MOST_LISTED, _LINE_HEIGHT = 48, 14, 0.19
# Where a file does not say how far a region reaches, a square of so many points stands inside it.
_SWATCH = 20


def plot_portrait(portrait: Any, ax: Any, log: bool | None, labels: bool | None) -> Any:
    """See `Portrait.plot`."""
    regions, (across, up) = portrait.regions, portrait.ranges
    texts = [textwrap.fill(plain(region.description), _LINE_WIDTH) for region in regions[:_MOST_LISTED]]
    lines = sum(label.count("\n") + 1.4 for label in texts) + len({curve.label for curve in portrait.curves}) + 3
    (ax,) = panels(ax, width=10.5, height=max(5.5, _LINE_HEIGHT * lines))
    tints = [tint(k, _STRENGTH) if region.attractors else _GREY for k, region in enumerate(regions)]
    if portrait._cells is None:
        for region, colour in zip(regions, tints):
            ax.plot(*region.values.values(), "s", color=colour, markersize=_SWATCH)
    else:
        colours = {"cmap": ListedColormap(tints), "vmin": -0.5, "vmax": len(tints) - 0.5}
        ax.pcolormesh(*map(edges, portrait._axes), portrait._cells.T, rasterized=True, **colours)
    for (low, high), scale, limit in zip(
        portrait.ranges.values(), (ax.set_xscale, ax.set_yscale), (ax.set_xlim, ax.set_ylim)
    ):
        scale("log" if low > 0 and (high > _WIDE * low if log is None else log) else "linear")
        limit(low, high)
    ax.set(xlabel=symbols(across), ylabel=symbols(up))

    handles: list[Any] = [Patch(color=own, label=label) for own, label in zip(tints, texts)]
    if len(regions) > _MOST_LISTED:
        handles.append(Patch(color="none", label=f"and {len(regions) - _MOST_LISTED} smaller regions"))
    handles += draw_on_map(portrait.curves, portrait.points, ax, across, up, labels)
    if wrong := [list(check.values.values()) for check in portrait.disagreements]:
        style = {"color": "#B00020", "markersize": 8, "markeredgewidth": 2, "label": "a simulation disagrees"}
        handles += ax.plot(*np.transpose(wrong), "x", **style)
    legend_beside(ax, handles)
    tidy(ax)
    return ax
