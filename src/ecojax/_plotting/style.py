"""Colours, axes and labels that all figures share."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from .._support.errors import InputError

# Okabe and Ito's colours, which stay distinct with the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F7F7F", "#F0E442", "#000000")


def colour(k: int) -> str:
    """The kth colour."""
    return PALETTE[k % len(PALETTE)]


def plain(text: object) -> str:
    """A user's text, which Matplotlib must neither typeset as mathematics nor hide from a legend."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def panels(
    ax: Any, count: int = 1, columns: int = 1, share: bool = True, height: float = 2.4, width: float = 7.0
) -> list[Any]:
    """The given axes, or those of a new figure."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) < count:
            raise InputError(f"This figure needs {count} axes, but ax has {len(axes)}.")
        return axes[:count]
    rows = -(-count // columns)
    _, grid = plt.subplots(
        rows, columns, figsize=(width, max(4.2, height * rows)), sharex=share, layout="constrained", squeeze=False
    )
    for k, new in enumerate(grid.flat):
        new.spines[["top", "right"]].set_visible(False)
        new.set_visible(k < count)
    return list(grid.flat[:count])


def returned(axes: list[Any]) -> Any:
    """One axes by itself, or an array of several."""
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def legend_beside(ax: Any, handles: Sequence[Any] | None = None) -> None:
    """A legend to the right, where it hides nothing."""
    ax.legend(
        handles=handles or ax.get_legend_handles_labels()[0],
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        fontsize="small",
    )


def label_points(ax: Any, places: Sequence[tuple[float, float]], texts: Sequence[str]) -> None:
    """Mark points, and put each label at the nearest spot that no other label or point takes."""
    if not len(places):
        return
    ax.plot(*np.transpose(places), "o", color="black", markerfacecolor="white", markersize=4.5, zorder=5)
    ax.autoscale_view()
    ax.get_xlim(), ax.get_ylim()
    size = ax.bbox.size * 72 / ax.figure.dpi * [0.8, 1]
    spots = ax.transAxes.inverted().transform(ax.transData.transform(places)) * size
    taken = [(spot, np.array([3.0, 3.0])) for spot in spots]
    shifts = [
        radius * np.array([np.cos(angle), np.sin(angle)])
        for radius in range(16, 130, 12)
        for angle in np.radians([60, 120, 90, 20, 160, -60, -120, -90])
    ]
    for place, spot, text in zip(places, spots, texts):
        half = np.array([2.6 * len(text) + 3, 6.0])

        def is_clear(shift: np.ndarray, spot: np.ndarray = spot, half: np.ndarray = half) -> bool:
            inside = (spot + shift > half).all() and (spot + shift < size - half).all()
            return bool(inside) and all((np.abs(spot + shift - other) > half + extent).any() for other, extent in taken)

        shift = next(filter(is_clear, shifts), shifts[0])
        taken.append((spot + shift, half))
        box = {"boxstyle": "round,pad=0.1", "facecolor": "white", "edgecolor": "none", "alpha": 0.8}
        ax.annotate(
            plain(text),
            place,
            tuple(shift),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=8,
            bbox=box,
            arrowprops={"arrowstyle": "-", "lw": 0.5, "shrinkA": 0, "shrinkB": 3},
            zorder=6,
        )


def runs(flags: np.ndarray) -> list[tuple[slice, bool]]:
    """The stretches over which a flag keeps its value. Each reaches to the start of the next."""
    edges = [0, *(np.flatnonzero(np.diff(flags)) + 1), len(flags)]
    return [(slice(a, b + 1), bool(flags[a])) for a, b in zip(edges, edges[1:])]
