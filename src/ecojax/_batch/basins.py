"""Grouping many initial states by the attractor that they reach."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from .._cycles.sighting import Outcome
from .._models.base import Model, check_model
from .._models.names import find, initial_names, require_once
from .._models.restarting import with_parameters_settled
from .._support.errors import InputError
from .._support.tables import show
from .engine import Controls
from .points import Points
from .regimes import KINDS, classified, describe_regimes

# Two attractors are one if the logarithms of their bounds agree to a fixed amount plus a share of their swing.
# Bounds come from the solver's steps, so they are less exact on a cycle, and only statistical in chaos.
_TOLERANCES = {
    Outcome.EQUILIBRIUM: (1e-4, 0.0),
    Outcome.CYCLE: (1e-3, 0.03),
    Outcome.IRREGULAR: (1e-3, 0.5),
    Outcome.HETEROCLINIC: (np.inf, 0.0),
}
# As shares of its starts: the least size by which a signed state is judged, and what is printed as zero.
_LEAST_SIZE, _ROUNDING = 1e-4, 1e-12


def basins(
    model: Model,
    grid: Any = None,
    *,
    samples: Any = None,
    x0: Any = None,
    threshold: float | None = None,
    max_steps: int = 100_000,
    forcing_period: float | str | None = None,
    **controls: Unpack[Controls],
) -> Any:
    """Group many initial states by the attractor that they reach, and return an `xarray.Dataset`.

    It has the variables of `regimes`, and `basin`, the number of each point's attractor or -1 if it is unresolved.
    Along the dimension `attractor` it has each one's `description` and `fraction` of all points.

    Args:
        model: The model.
        grid: Initial values for some states, named as "S" or "S(0)".
        samples: As in `sweep`, with the same names.
        x0: The values of the other states. By default they come from `model.initial`.
        threshold: As in `regimes`.
        max_steps: As in `regimes`.
        forcing_period: As in `regimes`. The phases of one cycle count as one attractor.
        **controls: As in `sweep`.
    """
    check_model(model)
    points = Points(model, *(_as_initial(model, table) for table in (grid, samples)))
    if wrong := [name for name in points.names if model._numbers.one(name).parameter]:
        raise InputError(f"basins varies initial states, and {wrong[0]} is a parameter. Use ej.regimes for that.")
    model = with_parameters_settled(model, points.names) if x0 is None else model
    return classified("basins", model, x0, points, threshold, max_steps, forcing_period, controls, _grouped)


def _as_initial(model: Model, table: Any) -> Any:
    def rename(name: str) -> str:
        return f"{name}(0)" if find(name, model.states) else name

    if isinstance(table, np.ndarray) and table.ndim == 2 and table.shape[1] == len(model.states):
        return [dict(zip(initial_names(model.states), row)) for row in table]
    if isinstance(table, list):
        return [_as_initial(model, row) for row in table]
    if isinstance(table, Mapping):
        require_once("the starts", ((name, rename(name)) for name in table))
        return {rename(name): values for name, values in table.items()}
    return table.rename(columns=rename) if hasattr(table, "rename") else table


def _reach(found: Any, sizes: np.ndarray) -> np.ndarray:
    """How far each state's starts lie from zero. One that is not varied takes the largest of those and of `sizes`."""
    names = initial_names(tuple(map(str, found["state"].values)))
    starts = [np.nan_to_num(found[name].values, posinf=0, neginf=0) if name in found.coords else 0.0 for name in names]
    own = np.array([np.abs(values).max() for values in starts])
    return np.where(own > 0, own, max(own.max(), sizes.max()))


def _grouped(found: Any, signed: np.ndarray) -> Any:
    kinds, periods, states = found["kind"].values.ravel(), found["period"].values.ravel(), found["state"].values
    persists, low, high = (found[name].values.reshape(len(kinds), -1) for name in ("persists", "minimum", "maximum"))
    tiny = np.finfo(float).tiny
    size = np.nanmax(np.abs(np.concatenate([low, high, np.full((1, len(states)), tiny)])), axis=0)
    # A signed state that rests at zero has only rounding error there, so the starts must give it a size.
    reach = _reach(found, size)
    size = np.maximum(size, _LEAST_SIZE * reach)
    lows, highs = (np.where(signed, bound / size, np.log(np.abs(bound) + tiny)) for bound in (low, high))
    basin, words = np.full(len(kinds), -1), describe_regimes(found).ravel()
    counts: list[int] = []
    descriptions = []
    while (left := np.flatnonzero((basin < 0) & (kinds != KINDS[Outcome.UNRESOLVED]))).size:
        k = left[0]
        outcome = Outcome[kinds[k].upper()]
        fixed, share = _TOLERANCES[Outcome.CYCLE if outcome is Outcome.COLLAPSE else outcome]
        gaps = np.maximum(np.abs(lows[left] - lows[k]), np.abs(highs[left] - highs[k]))
        alike = (persists[left] == persists[k]) & (gaps <= fixed + share * (highs[k] - lows[k]))
        same = left[(words[left] == words[k]) & alike.all(axis=1)]
        basin[same] = len(counts)
        detail = f", period {periods[k]:.5g}" if outcome is Outcome.CYCLE else ""
        if outcome is Outcome.EQUILIBRIUM and persists[k].any():
            is_zero = signed & (np.abs(low[k]) < _ROUNDING * reach)
            detail = f" at ({show(np.where(is_zero, 0.0, low[k]), 4)})"
        counts.append(len(same))
        descriptions.append(words[k] + detail)
    order = np.argsort(-np.array(counts), kind="stable")
    return found.assign(
        basin=(found["kind"].dims, np.append(np.argsort(order), -1)[basin].reshape(found["kind"].shape)),
        fraction=("attractor", np.array(counts)[order] / len(kinds)),
        description=("attractor", np.array(descriptions, dtype=str)[order]),
    )
