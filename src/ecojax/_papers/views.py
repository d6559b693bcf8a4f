"""The two kinds of figure that the papers draw most."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import ecojax as ej


def series(model: ej.Model, starts: Sequence[Any], duration: float) -> Any:
    """A panel of time series for each start."""
    axes = plt.subplots(len(starts), figsize=(7, 1.5 + 2.2 * len(starts)), layout="constrained", squeeze=False)[1][:, 0]
    return [ej.simulate(model, x0, np.linspace(0, duration, 4000)).plot(ax) for ax, x0 in zip(axes, starts)]


def portraits_and_series(
    models: Sequence[ej.Model], x0: Any, duration: float, states: Sequence[str] | None = None
) -> Any:
    """For each model a row, with its phase portrait and its time series."""
    figure = plt.figure(figsize=(12, 3.9 * len(models)), layout="constrained")
    for row, model in enumerate(models):
        ej.phase_portrait(
            model,
            [x0],
            states=states,
            duration=duration,
            ax=figure.add_subplot(len(models), 2, 2 * row + 1, projection="3d"),
        )
        ej.simulate(model, x0, np.linspace(0, duration, 4000)).plot(figure.add_subplot(len(models), 2, 2 * row + 2))
    return figure.axes
