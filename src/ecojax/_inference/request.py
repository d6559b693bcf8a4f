"""What a user asked to fit, checked and reduced to plain data that a saved fit can hold."""

import math
import re
from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np

from .._data.data import Data, column_name, find_column
from .._models.base import Model
from .._models.names import find, initial_names, resolve
from .._models.parser import NAME
from .._support.errors import InputError
from .._support.tracing import floats
from .noise import kind_of
from .priors import as_prior


class Request(TypedDict):
    """The arguments of `fit`, with every name in its own spelling. An absent bound is None."""

    free: list[str]
    observe: dict[str, str]
    noise: str | dict[str, str]
    x0: dict[str, float | str]
    t0: float | None
    parameters: dict[str, float]
    per_group: list[str]
    from_columns: dict[str, str]
    inputs: dict[str, list[str]]
    bounds: dict[str, list[float | None]]
    priors: dict[str, str]
    trials: dict[str, str | float]
    solver: str
    rtol: float


def counted_part(text: str) -> str | None:
    """The rate in "new(rate)"."""
    match = re.fullmatch(r"\s*new\s*\((.*)\)\s*", text, re.DOTALL)
    return match[1] if match else None


def noise_names(request: Request) -> dict[str, str]:
    """The name of each column's noise parameter."""
    return {
        column: "noise" if isinstance(request["noise"], str) else f"noise[{column}]" for column in request["observe"]
    }


def _number(name: str, value: Any) -> float:
    array = floats(name, value)
    if array.ndim or not np.isfinite(array):
        raise InputError(f"{name} must be one finite number, not {value!r}.")
    return float(array)


def _mapping(name: str, value: Any, example: str) -> Mapping[str, Any]:
    if not (value is None or isinstance(value, Mapping)):
        raise InputError(f"{name} must be a mapping, as in {example}.")
    return value or {}


def _names(value: Any) -> list[str]:
    return [value] if isinstance(value, str) else list(value)


def make_request(model: Model, data: Data, given: Mapping[str, Any]) -> Request:
    """Check the arguments of `fit`."""
    observe = given["observe"]
    if observe is None:
        observe = {column: state for state in model.states if (column := find_column(state, data.columns))}
    observe = {column_name(k, data.columns): text for k, text in _mapping("observe", observe, '{"Hare": "H"}').items()}
    if not observe or not all(isinstance(text, str) for text in observe.values()):
        raise InputError(
            "Say what each column measures, as in "
            f'observe={{"{next(iter(data.columns), "count")}": "{model.states[0]}"}}.'
        )
    noise = given["noise"]
    noise = (
        {column_name(k, observe): kind_of(v) for k, v in noise.items()}
        if isinstance(noise, Mapping)
        else kind_of(noise)
    )
    if isinstance(noise, dict) and noise.keys() != observe.keys():
        raise InputError(f"noise has no entry for {min(observe.keys() - noise.keys())!r}.")
    scales = ["noise"] if isinstance(noise, str) else [f"noise[{column}]" for column in observe]

    parameters = {
        k: _number(f"The value of {k}", v)
        for k, v in _mapping("parameters", given["parameters"], '{"rho": 0.5}').items()
    }
    for name in parameters:
        if find(name, [*model.parameters, *model.states, "t"]) or not (NAME.fullmatch(name) or name in scales):
            raise InputError(
                f"parameters is for new names, and for {', '.join(scales)}; {name!r} is neither. "
                "Set a model's own values with model.replace."
            )
    own = [name for name, value in model.parameters.items() if not np.ndim(value)]
    known = [*own, *initial_names(model.states), *(name for name in parameters if name not in scales)]
    from_columns = {
        resolve("parameter", k, known): column_name(v, data.columns)
        for k, v in _mapping("from_columns", given["from_columns"], '{"P": "predators"}').items()
    }
    per_group = [resolve("parameter", name, known) for name in _names(given["per_group"])]
    free = (
        [name for name in known if name not in from_columns and not name.endswith("(0)")]
        if given["free"] is None
        else _names(given["free"])
    )
    if states := [name for name in free if name in model.states]:
        raise InputError(f'{states[0]} is a state. To fit its initial value, write "{states[0]}(0)".')
    free = list(dict.fromkeys([*(resolve("parameter", name, known) for name in free), *per_group]))
    if not free or from_columns.keys() & free:
        raise InputError("free must name at least one parameter, and none that from_columns sets.")
    if per_group and not data.group:
        raise InputError("per_group needs data with groups: pass group= to read_data.")

    x0 = given["x0"]
    if x0 is not None and not isinstance(x0, Mapping):
        if np.ndim(x0) != 1 or len(x0) != len(model.states):
            raise InputError(
                f"x0 must be a mapping by state, or have {len(model.states)} values, for {', '.join(model.states)}."
            )
        x0 = dict(zip(model.states, x0))
    x0 = {
        resolve("state", k, model.states): v if isinstance(v, str) else _number(f"x0 of {k}", v)
        for k, v in (x0 or {}).items()
    }
    bounds = {
        resolve("free parameter", k, free): _bounds(k, v)
        for k, v in _mapping("bounds", given["bounds"], '{"rho": (0, 1)}').items()
    }
    bounds |= {resolve("free parameter", name, free): [None, None] for name in _names(given["signed"])}
    priors = {
        resolve("free parameter", k, [*free, *scales]): str(as_prior(k, v))
        for k, v in _mapping("priors", given["priors"], '{"r": "normal(1, 0.5)"}').items()
    }
    trials = {
        column_name(k, observe): column_name(v, data.columns) if isinstance(v, str) else _number("trials", v)
        for k, v in _mapping("trials", given["trials"], '{"infected": "examined"}').items()
    }
    if given["solver"] not in ("default", "stiff"):
        raise InputError(f'solver must be "default" or "stiff", not {given["solver"]!r}.')
    t0 = None if given["t0"] is None else _number("t0", given["t0"])
    return Request(
        free=free,
        observe=observe,
        noise=noise,
        x0=x0,
        t0=t0,
        parameters=parameters,
        per_group=per_group,
        from_columns=from_columns,
        inputs=dict(given.get("inputs", {})),
        bounds=bounds,
        priors=priors,
        trials=trials,
        solver=given["solver"],
        rtol=_number("rtol", given["rtol"]),
    )


def _bounds(name: str, limits: Any) -> list[float | None]:
    try:
        low, high = (
            default if v is None else float(v) for v, default in zip(limits, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise InputError(f"The bounds of {name} must be a pair (low, high), not {limits!r}.") from None
    if not low < high:
        raise InputError(f"The bounds of {name} are reversed or empty: ({low:g}, {high:g}).")
    return [v if math.isfinite(v) else None for v in (low, high)]
