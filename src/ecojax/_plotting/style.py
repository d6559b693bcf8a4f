"""Colours, axes and labels that all figures share."""

import re
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from .._models.names import greek_letter
from .._support.errors import InputError

# Okabe and Ito's colours, which stay distinct with the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F7F7F", "#F0E442", "#000000")
_NAME = re.compile(r"(?<![\w.])([A-Za-z]+)((?:_?[0-9]+)?)(?![^\W_])")
_LOWERED = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉", "_")


def colour(k: int) -> str:
    """The kth colour."""
    return PALETTE[k % len(PALETTE)]


def plain(text: object) -> str:
    """A user's text, which Matplotlib must neither typeset as mathematics nor hide from a legend."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def symbols(text: str) -> str:
    """Names, or an expression of them, with Greek letters and lowered digits: "lam" is λ, and "beta1" is β₁."""

    def written(match: re.Match[str]) -> str:
        letter = greek_letter(match[1])
        return (letter or match[1]) + match[2].translate(_LOWERED) if letter or len(match[1]) == 1 else match[0]

    return plain(_NAME.sub(written, text))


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
