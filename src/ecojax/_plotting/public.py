"""The figures that are functions, and not methods of a result."""

from collections.abc import Mapping, Sequence
from typing import Any

from .._models.base import Model


def phase_portrait(
    model: Model,
    starts: Sequence[Any] | None = None,
    *,
    states: Sequence[str] | None = None,
    duration: float | None = None,
    limits: Mapping[str, Any] | None = None,
    ax: Any = None,
) -> Any:
    """Draw equilibria, trajectories and the attractors that those reach, and return the axes.

    Args:
        model: A model that does not depend on time.
        starts: A list of initial states. By default the model's own, and one near an equilibrium.
        states: The two or three states to show. By default the first ones. A model of two also gets its nullclines.
        duration: The length of each trajectory.
        limits: The range to show of some states.
        ax: The axes to draw on.
    """
    from .phase import draw_portrait

    return draw_portrait(model, starts, states, duration, limits, ax)


def plot_map(
    dataset: Any, variable: str | None = None, *, curves: Sequence[Any] = (), ax: Any = None, labels: bool | None = None
) -> Any:
    """Draw a result of `regimes`, `basins` or `sweep` over its grid, and return the axes.

    Args:
        dataset: The result, over one or two dimensions.
        variable: What to show. By default the basin or the regime, with a legend, or else the first variable.
        curves: Results of `curve` to draw on top.
        ax: The axes to draw on.
        labels: As in `Diagram.plot`.
    """
    from .maps import draw_map

    return draw_map(dataset, variable, curves, ax, labels)
