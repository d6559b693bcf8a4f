"""What a user asked to fit, checked and reduced to plain data that a saved fit can hold."""

import math
import re
from collections.abc import Collection, Mapping
from typing import Any, TypedDict

import numpy as np

from .._data.cells import key
from .._data.data import Data, column_name, find_column
from .._models.base import Model, spread
from .._models.groups import blocks_of, grouped, groups_of, members_of, places_of, split_entry
from .._models.labels import by_label
from .._models.names import NAME, find
from .._support.errors import InputError, unknown
from .._support.tracing import floats
from .free import START_TIME, Namer, by_default
from .noise import kind_of
from .priors import as_prior

METHODS = ("default", "newton", "gradient")


class Request(TypedDict):
    """The arguments of `fit`, with every name in its own spelling. An absent bound is None.

    Attributes:
        process_noise: The states and groups that have it. The size of each is named as in "process_noise[N]".
        origins: Where the starts came from that `settle_starts` decided on, by state.
        absent: For a state whose start is fitted for each group, the groups in which it is zero throughout.
        left_out: For a column, the groups in which it is zero throughout whatever the parameters, and is not fitted.
        direct: For a state that several columns measure, the one from which it starts.
        units: The sizes of signed unknowns, where the search found that their guesses were far off.
    """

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
    penalty: dict[str, float]
    method: str
    solver: str
    rtol: float
    process_noise: list[str]
    origins: dict[str, str]
    absent: dict[str, list[str]]
    left_out: dict[str, list[str]]
    direct: dict[str, str]
    units: dict[str, float]


def counted_part(text: str) -> str | None:
    """The rate in "new(rate)"."""
    match = re.fullmatch(r"\s*new\s*\((.*)\)\s*", text, re.DOTALL)
    return match[1] if match else None


def noise_names(request: Request) -> dict[str, str]:
    """The name of each column's noise parameter."""
    return {
        column: "noise" if isinstance(request["noise"], str) else f"noise[{column}]" for column in request["observe"]
    }


def process_name(state: str) -> str:
    """The name of the process noise of a state or a group."""
    return f"process_noise[{state}]"


def extra_values(request: Request) -> dict[str, float]:
    """The further parameters that expressions use."""
    return {name: value for name, value in request["parameters"].items() if name != "noise" and NAME.fullmatch(name)}


def fits_start(model: Model, request: Request) -> bool:
    """Whether the time of the initial state is free."""
    return START_TIME in request["free"] and START_TIME not in {*model.parameters, *request["parameters"]}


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
    """Check the arguments of `fit`, or a saved request, which lacks the keys that were added after it was written."""
    observe = given["observe"]
    if observe is None:
        observe = _named_as_states(model, data)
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
    noisy, fixed = _process_noise(model, given.get("process_noise"))
    scales += map(process_name, noisy)

    parameters = _parameters(model, given["parameters"], fixed, scales)
    extra = [name for name in parameters if name not in scales]
    namer = Namer(model, extra if START_TIME in model.parameters else dict.fromkeys([*extra, START_TIME]))
    from_columns = {
        namer.one(k).name: column_name(v, data.columns)
        for k, v in _mapping("from_columns", given["from_columns"], '{"P": "predators"}').items()
    }
    per_group = namer.names(_names(given["per_group"]))
    free = by_default(model, extra, from_columns) if given["free"] is None else _names(given["free"])
    free = namer.names([*free, *per_group])
    if not free or from_columns.keys() & free:
        raise InputError("free must name at least one parameter, and none that from_columns sets.")
    if per_group and not data.group:
        raise InputError("per_group needs data with groups: pass group= to read_data.")

    limits = {k: _bounds(k, v, data) for k, v in _mapping("bounds", given["bounds"], '{"rho": (0, 1)}').items()}
    bounds = {own: limits.pop(name) for name in list(limits) if noisy and (own := find(name, scales))}
    bounds |= namer.among(free, limits, "bounds")
    bounds |= namer.among(free, {name: [None, None] for name in _names(given["signed"])}, "signed")
    priors = {k: str(as_prior(k, v)) for k, v in _mapping("priors", given["priors"], '{"r": "normal(1, 1)"}').items()}
    of_noise = {own: priors.pop(name) for name in list(priors) if (own := find(name, scales))}
    priors = namer.among(free, priors, "priors") | of_noise
    trials = {
        column_name(k, observe): column_name(v, data.columns) if isinstance(v, str) else _number("trials", v)
        for k, v in _mapping("trials", given["trials"], '{"infected": "examined"}').items()
    }
    if given["solver"] not in ("default", "stiff"):
        raise InputError(f'solver must be "default" or "stiff", not {given["solver"]!r}.')
    if (method := given.get("method", "default")) not in METHODS:
        raise unknown("method", method, METHODS)
    if noisy and method == "gradient":
        raise InputError('A fit with process noise has no method="gradient". Leave out method=.')
    t0 = None if given["t0"] is None else _time("t0", given["t0"], data)
    return Request(
        free=free,
        observe=observe,
        noise=noise,
        x0=_starts(model, given["x0"]),
        t0=t0,
        parameters=parameters,
        per_group=per_group,
        from_columns=from_columns,
        inputs=dict(given.get("inputs", {})),
        bounds=bounds,
        priors=priors,
        trials=trials,
        penalty=_penalty(namer, free, given.get("penalty")),
        method=method,
        solver=given["solver"],
        rtol=_number("rtol", given["rtol"]),
        process_noise=noisy,
        origins=dict(given.get("origins", {})),
        absent=dict(given.get("absent", {})),
        left_out=dict(given.get("left_out", {})),
        direct=dict(given.get("direct", {})),
        units=dict(given.get("units", {})),
    )


def _parameters(model: Model, given: Any, fixed: Mapping[str, Any], scales: list[str]) -> dict[str, float]:
    """The further parameters, with the `fixed` process noises. `scales` are the names of all sizes of noise."""
    values = {**fixed, **_mapping("parameters", given, '{"rho": 0.5}')}
    parameters = {name: _number(f"The value of {name}", value) for name, value in values.items()}
    for name in (name for name in scales if name in parameters):
        may_be_zero = name.startswith("process_noise")
        if parameters[name] < 0 or parameters[name] == 0 and not may_be_zero:
            raise InputError(f"{name} must be positive, not {parameters[name]:g}.")
    for name in parameters:
        is_taken = find(name, [*model.parameters, *blocks_of(model.states), "t"])
        if is_taken or not (NAME.fullmatch(name) or name in scales):
            raise InputError(
                f"parameters is for new names, and for {', '.join(scales)}; {name!r} is neither. "
                "Set a model's own values with model.replace."
            )
    return parameters


def _time(name: str, value: Any, data: Data) -> float:
    try:
        return data.time_of(value)
    except InputError as error:
        raise InputError(f"In {name}: {error}") from None


def _process_noise(model: Model, given: Any) -> tuple[list[str], dict[str, Any]]:
    """The states and groups with process noise, and the sizes that are fixed."""
    if given is True:
        given = list(dict(model._noise) or blocks_of(model.states))
    if not (given is None or given is False or isinstance(given, str | Collection)):
        raise InputError(f'process_noise must list states, as in ["{model.states[0]}"], or be True for all.')
    sizes = given if isinstance(given, Mapping) else dict.fromkeys(_names(given or ()))
    spellings = {name: find(name, blocks_of(model.states)) or name for name in sizes}
    members = [state for name in sizes for state in members_of([name], model.states, model._arrays.indices)]
    if len(set(members)) < len(members):
        raise InputError(f"process_noise names {max(members, key=members.count)} twice.")
    fixed = {process_name(spellings[name]): size for name, size in sizes.items() if size is not None}
    return list(spellings.values()), fixed


def _named_as_states(model: Model, data: Data) -> dict[str, str]:
    """A member of a group is "I[3]" or "I[adult]", or "I adult". "I3" could count from 1, so it is not guessed."""
    states, groups = model.states, groups_of(model.states)
    columns = {key(name).replace(", ", ","): name for name in data.columns}
    found: dict[str, str] = {}
    for state, (base, labels) in zip(states, map(split_entry, states)):
        spaced = None if any(map(str.isdigit, labels)) else columns.get(key(" ".join([base, *labels])))
        column = state if state in data.columns else columns.get(key(state)) or spaced
        column = column if base in groups else find_column(state, data.columns)
        found |= {column: state} if column else {}
    for name in data.columns:
        if name not in found and (entry := split_entry(name))[1] and entry[0] in groups:
            raise InputError(
                f"The column {name!r} is no state of the model, whose indices count from 0. Pass observe=."
            )
    return found


def _starts(model: Model, x0: Any) -> dict[str, float | str]:
    """The initial value, or the expression for it, of each state that has one."""
    states, x0 = model.states, by_label(x0, model.states)
    if x0 is not None and not isinstance(x0, Mapping):
        if np.ndim(x0) != 1 or len(x0) != len(states):
            names = ", ".join(grouped(states, states))
            raise InputError(f"x0 must be a mapping by state, or have {len(states)} values, for {names}.")
        x0 = dict(zip(states, x0))
    texts = {name: value for name, value in (x0 or {}).items() if isinstance(value, str)}
    given: list[Any] = [(places_of(name, states, model._arrays.indices), text) for name, text in texts.items()]
    given += spread(model, {name: value for name, value in (x0 or {}).items() if name not in texts}, "x0")
    found: dict[str, float | str] = {}
    for places, value in sorted(given, key=lambda pair: -np.size(pair[0])):
        for k, own in zip(np.ravel(places), np.broadcast_to(value, np.shape(places)).ravel().tolist()):
            found[states[k]] = own if isinstance(own, str) else _number(f"x0 of {states[k]}", own)
    return found


def _penalty(namer: Namer, free: list[str], given: Any) -> dict[str, float]:
    """One number is for every free array."""
    if given is not None and not isinstance(given, Mapping):
        arrays = [name for name in free if namer.slots(name)[0].shape]
        if not arrays:
            raise InputError('One number as the penalty is for arrays, and none is free. Name its own, as {"r": 1}.')
        given = dict.fromkeys(arrays, given)
    weights = {name: _number(f"The penalty of {name}", value) for name, value in (given or {}).items()}
    if any(weight < 0 for weight in weights.values()):
        raise InputError("A penalty cannot be negative.")
    return namer.among(free, weights, "penalty")


def _bounds(name: str, limits: Any, data: Data) -> list[float | None]:
    if name == START_TIME and isinstance(limits, list | tuple):
        limits = [end if end is None or isinstance(end, float) else _time("bounds", end, data) for end in limits]
    try:
        low, high = (
            default if v is None else float(v) for v, default in zip(limits, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise InputError(f"The bounds of {name} must be a pair (low, high), not {limits!r}.") from None
    if not low < high:
        raise InputError(f"The bounds of {name} are reversed or empty: ({low:g}, {high:g}).")
    return [v if math.isfinite(v) else None for v in (low, high)]
