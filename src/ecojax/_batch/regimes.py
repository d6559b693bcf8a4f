"""The long-run behaviour at many parameter values, or from many initial states."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Unpack

import jax
import numpy as np

from .._cycles.settle import CYCLE, EQUILIBRIUM, FAILED, IRREGULAR, UNRESOLVED, begin, observe, window_length
from .._integration.coordinates import Start, leave
from .._integration.simulate import MOST_UNROLLED
from .._models.base import Model, check_model, starting_state
from .._models.family import Family, flatten, flatten_plain
from .._models.names import find, initial_names
from .._support.errors import InputError, positive_number, whole_number
from .._support.tables import listing, show
from .._support.tracing import on_host
from .engine import Controls, Results, run
from .mapper import Mapper
from .points import Points
from .sweep import remembered

KINDS = np.array(["unresolved", "equilibrium", "cycle", "irregular"])
_RTOL = 1e-9
_HISTORY = 6
_FIRST_IRREGULAR = 12


def _mappers(family: Family) -> tuple[Mapper, Mapper]:
    theta, x = np.zeros(family.size), np.zeros(family.n)
    unroll = family.n <= MOST_UNROLLED
    enter = remembered(("begin", family), lambda: Mapper(lambda _, row: begin(family, *row), (), (theta, x)))
    watch = remembered(
        ("observe", family),
        lambda: Mapper(
            lambda steps, row: observe(family, unroll, *row, steps, _RTOL), 0.0, (theta, Start(x, x > 0, x))
        ),
    )
    return enter, watch


@dataclass
class RegimeJob:
    """Watches every row for longer and longer windows. After each, only those that have not settled go on."""

    model: Model
    names: tuple[str, ...]
    options: Mapping[str, Any]

    def mapper(self) -> Mapper:
        return _mappers(flatten(self.model)[0])[1]

    def layout(self) -> dict[str, tuple[tuple[int, ...], np.dtype]]:
        each, real = (len(self.model.states),), np.dtype(float)
        return {
            "code": ((), np.dtype(np.int8)),
            "persists": (each, np.dtype(bool)),
            "period": ((), real),
            "minimum": (each, real),
            "maximum": (each, real),
        }

    def __call__(self, rows: np.ndarray) -> Results:
        family, theta = flatten(self.model)
        enter, watch = _mappers(family)
        thetas, xs = np.tile(theta, (len(rows), 1)), np.tile(self.model.initial, (len(rows), 1))
        for name, values in zip(self.names, rows.T):
            if name in self.model.parameters:
                thetas[:, family.locate(name)[1]] = values
            else:
                xs[:, initial_names(family.states).index(name)] = values
        out = {
            name: np.full((len(rows), *shape), np.nan if dtype.kind == "f" else 0, dtype)
            for name, (shape, dtype) in self.layout().items()
        }
        start, open_rows = enter((), (thetas, xs)), np.arange(len(rows))
        history: list[Any] = []
        number = used = 0
        while len(open_rows) and used < self.options["max_steps"]:
            seen = watch(window_length(number), (thetas[open_rows], start))
            number, used, history = number + 1, used + window_length(number), [*history[1 - _HISTORY :], seen]
            kind, persists, low, high = seen.kind, seen.persists, seen.low, seen.high
            if number >= _FIRST_IRREGULAR:
                wanders, lasts = _is_irregular(history)
                wanders &= kind == UNRESOLVED
                kind, persists = (
                    np.where(wanders, IRREGULAR, kind),
                    np.where(wanders[:, None], lasts & (start.log | family.signed), persists),
                )
                low = np.where(wanders[:, None], np.min([h.low for h in history[-3:]], axis=0), low)
                high = np.where(wanders[:, None], np.max([h.high for h in history[-3:]], axis=0), high)
            settled = (kind != UNRESOLVED) & (kind != FAILED)
            where = open_rows[settled]
            out["code"][where], out["persists"][where] = kind[settled], persists[settled]
            out["period"][where] = np.where(kind == CYCLE, seen.period, np.nan)[settled]
            for name, bound in (("minimum", low), ("maximum", high)):
                out[name][where] = np.where(persists[settled], leave(bound[settled], start.log[settled]), 0.0)
            going = kind == UNRESOLVED
            open_rows, start, history = jax.tree.map(lambda v, going=going: v[going], (open_rows, seen.start, history))
        return out


def _is_irregular(history: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Which rows keep oscillating without closing and without a trend, and who persists in them."""
    low, high, gap, turns = (np.array([getattr(h, name) for h in history]) for name in ("low", "high", "gap", "turns"))
    sinks = (np.diff(high, axis=0) < 0).all(axis=0) & history[-1].start.log
    dies = sinks & (high[0] - high[-1] > 10)
    trend = np.sign(np.diff(np.where(dies, 0, high - low).sum(axis=2), axis=0))
    drifts = (
        (trend == trend[0]).all(axis=0)
        | (sinks & ~dies).any(axis=1)
        | (high[-1] - high[0] > 10 * history[-1].start.scale).any(axis=1)
    )
    return (turns >= 8).all(axis=0) & (np.median(gap, axis=0) > 1e-3) & np.isfinite(gap).all(axis=0) & ~drifts, ~dies


def _survey(
    verb: str, model: Model, points: Points, threshold: float | None, max_steps: int, finish: Any, controls: Controls
) -> Any:
    family, _ = flatten_plain(model, verb)
    threshold = None if threshold is None else positive_number("threshold", threshold)
    for state, name, signed in zip(family.states, initial_names(family.states), family.signed):
        if not signed and np.any({**points.grid, **points.samples}.get(name, np.zeros(0)) < 0):
            raise InputError(f"{name} has negative values, but {state} is a population.")

    def label(results: Results) -> Any:
        import xarray as xr

        found = {"kind": KINDS[results["code"]], **{name: v for name, v in results.items() if name != "code"}}
        if threshold is not None:
            found["quasi_extinct"] = found["persists"] & (found["minimum"] < threshold) & ~family.signed
        if clash := found.keys() & points.names:
            raise InputError(f"The parameter {min(clash)} has the name of a result. Rename the parameter.")
        variables = {name: ((*points.dims, "state")[: v.ndim], v) for name, v in found.items()}
        return finish(xr.Dataset(variables, {**points.coords, "state": list(family.states)}))

    return run(
        RegimeJob(on_host(model), points.names, {"max_steps": whole_number("max_steps", max_steps)}),
        points,
        label,
        **controls,
    )


def _with_start(model: Model, x0: Any, points: Points) -> Model:
    """The model with an initial state. Entries that are swept need no value of their own."""
    swept = {state: 1.0 for state, name in zip(model.states, initial_names(model.states)) if name in points.names}
    if isinstance(x0, Mapping) or x0 is None and model.initial is None and swept:
        x0 = {**swept, **(x0 or {})}
    return model._with_fields({"_initial": starting_state(model, x0)})


def regimes(
    model: Model,
    x0: Any,
    grid: Any = None,
    *,
    samples: Any = None,
    threshold: float | None = None,
    max_steps: int = 100_000,
    **controls: Unpack[Controls],
) -> Any:
    """Classify the long-run behaviour at many parameter values, and return an `xarray.Dataset`.

    Its variables are `kind` ("equilibrium", "cycle", "irregular" or "unresolved"), `period`, and for each state
    `persists`, `minimum` and `maximum`. Persistence is decided by long-run growth rates, not by the depth of a trough.
    An unresolved point has NaN and no persisting states. `ej.plot_map` draws the result.

    Args:
        model: A model that does not depend on time.
        x0: The initial state. None stands for `model.initial`.
        grid: As in `sweep`.
        samples: As in `sweep`.
        threshold: A density. If given, `quasi_extinct` marks the states that persist but fall below it.
        max_steps: The solver steps after which a point is left unresolved.
        **controls: As in `sweep`.
    """
    points = Points(model, grid, samples)
    return _survey(
        "regimes", _with_start(model, x0, points), points, threshold, max_steps, lambda found: found, controls
    )


def basins(
    model: Model,
    grid: Any = None,
    *,
    samples: Any = None,
    x0: Any = None,
    threshold: float | None = None,
    max_steps: int = 100_000,
    **controls: Unpack[Controls],
) -> Any:
    """Group many initial states by the attractor that they reach, and return an `xarray.Dataset`.

    It has the variables of `regimes`, and `basin`, the number of each point's attractor or -1 if it is unresolved.
    Along the dimension `attractor` it has each one's `description` and `fraction` of all points.

    Args:
        model: A model that does not depend on time.
        grid: Initial values for some states, named as "S" or "S(0)".
        samples: As in `sweep`, with the same names.
        x0: The values of the other states. By default they come from `model.initial`.
        threshold: As in `regimes`.
        max_steps: As in `regimes`.
        **controls: As in `sweep`.
    """
    check_model(model)
    points = Points(model, *(_as_initial(model, table) for table in (grid, samples)))
    if wrong := [name for name in points.names if name in model.parameters]:
        raise InputError(f"basins varies initial states, and {wrong[0]} is a parameter. Use ej.regimes for that.")
    return _survey(
        "basins",
        _with_start(model, x0, points),
        points,
        threshold,
        max_steps,
        lambda found: _grouped(found, flatten(model)[0]),
        controls,
    )


def _as_initial(model: Model, table: Any) -> Any:
    def rename(name: str) -> str:
        return f"{name}(0)" if find(name, model.states) else name

    if isinstance(table, np.ndarray) and table.ndim == 2 and table.shape[1] == len(model.states):
        return [dict(zip(initial_names(model.states), row)) for row in table]
    if isinstance(table, list):
        return [_as_initial(model, row) for row in table]
    return (
        {rename(k): v for k, v in table.items()}
        if isinstance(table, Mapping)
        else table.rename(columns=rename)
        if hasattr(table, "rename")
        else table
    )


def describe_regime(kind: str, names: Any) -> str:
    """A regime in words."""
    if kind == "unresolved":
        return kind
    return f"{kind.replace('irregular', 'irregular oscillation')} of {listing(names)}" if len(names) else "extinction"


def _grouped(found: Any, family: Family) -> Any:
    kind = found["kind"].values.ravel()
    persists, low, high = (found[name].values.reshape(len(kind), -1) for name in ("persists", "minimum", "maximum"))
    size = np.nanmax(np.abs(np.concatenate([low, high, np.full((1, family.n), 1e-300)])), axis=0)
    marks = np.column_stack([np.where(family.signed, v / size, np.log(np.abs(v) + 1e-300)) for v in (low, high)])
    basin = np.full(len(kind), -1)
    groups: list[tuple[int, str]] = []
    while (left := np.flatnonzero((basin < 0) & (kind != KINDS[UNRESOLVED]))).size:
        k = left[0]
        # Ranges come from the solver's steps, so they are less exact on a cycle, and only statistical in chaos.
        swing = np.tile(marks[k, family.n :] - marks[k, : family.n], 2)
        tolerance = 1e-4 if kind[k] == KINDS[EQUILIBRIUM] else 1e-3 + swing * (0.03 if kind[k] == KINDS[CYCLE] else 0.5)
        same = (
            (kind[left] == kind[k])
            & (persists[left] == persists[k]).all(axis=1)
            & (np.abs(marks[left] - marks[k]) <= tolerance).all(axis=1)
        )
        basin[left[same]] = len(groups)
        period = found["period"].values.ravel()[k]
        detail = (
            f", period {period:.5g}"
            if kind[k] == KINDS[CYCLE]
            else f" at ({show(low[k], 4)})"
            if kind[k] == KINDS[EQUILIBRIUM] and persists[k].any()
            else ""
        )
        groups.append((int(same.sum()), describe_regime(kind[k], family.names(persists[k])) + detail))
    order = np.argsort([-count for count, _ in groups], kind="stable")
    basin = np.append(np.argsort(order), -1)[basin]
    fraction, description = (
        np.array([groups[k][0] / len(kind) for k in order]),
        np.array([groups[k][1] for k in order], dtype=str),
    )
    return found.assign(
        basin=(found["kind"].dims, basin.reshape(found["kind"].shape)),
        fraction=("attractor", fraction),
        description=("attractor", description),
    )
