"""Where each state starts.

A start is the first of these that there is: x0; an initial value or a formula that the user gave the model; the
observation at the start time; and a built-in model's default. Where the observation cannot serve, the start is fitted.
"""

import enum
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._data.data import Data
from .._models.base import Model, as_state, signed_states
from .._models.equations import following_memories
from .._models.family import split
from .._models.groups import blocks_of, grouped
from .._models.names import initial_names
from .._support.errors import InputError
from .._support.tables import listing
from .covariates import set_at
from .request import Request, fits_start
from .series import rows_by_group, start_times

# Whether a population can leave zero is tried at this many of the data's times.
_TIMES_TRIED = 20


class Origin(enum.StrEnum):
    """Where a start comes from. Saved fits give the name."""

    GIVEN = "from x0"
    SET = "from the model's initial state"
    OBSERVED = "from the first observation"
    DEFAULT = "from the built-in model's default"
    COLUMN = "from a column"
    FOLLOWS = "from the other states"
    FORMULA = "from the model's formula"
    FITTED = "fitted"
    LATE = "fitted, since there is no observation at the start"
    ZERO = "fitted, since a first observation of zero would keep the population at zero"
    NOISY = "fitted, since the first observation has noise"


def set_by_user(model: Model) -> np.ndarray:
    """Which entries of a model's initial state are not a built-in default."""
    count = len(model.states)
    declaring = next(own for own in type(model).__mro__ if "_default_initial" in vars(own))
    if model._default_initial is None or declaring.__module__ != "ecojax.models":
        return np.full(count, model.initial is not None)
    if model._initial is None:
        return np.zeros(count, bool)
    differs = np.asarray(model._initial) != as_state(model, model._default_initial)
    return differs if differs.any() else np.ones(count, bool)


def _observations(data: Data, column: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A group's times and values, where it has them."""
    rows = rows[np.isfinite(data[column][rows])]
    return data.times[rows], data[column][rows]


class _Evidence(NamedTuple):
    """What a column says of a state's start: the groups in which it is `seen` at all, and among those the ones in which
    it is first seen `late`, is at first zero, and is `never` anything else."""

    seen: list[str]
    late: list[str]
    zero: list[str]
    never: list[str]


def _evidence(data: Data, column: str, groups: Mapping[str, tuple[np.ndarray, float]], is_signed: bool) -> _Evidence:
    """`groups` has the rows and the start time of each."""
    found = _Evidence([], [], [], [])
    for label, (rows, t0) in groups.items():
        times, values = _observations(data, column, rows)
        if not len(times):
            continue
        is_zero = not is_signed and values[times == times[0]].mean() <= 0
        found.seen.append(label)
        if times[0] > t0:
            found.late.append(label)
        if is_zero:
            found.zero.append(label)
        if is_zero and not (values > 0).any():
            found.never.append(label)
    return found


def settle_starts(model: Model, data: Data, request: Request, columns: Mapping[str, list[str]]) -> Request:
    """The request with the user's initial values in x0, and with the starts free that the data do not give.

    `columns` has those of each state that is observed on its own.
    """
    free, per_group, x0 = list(request["free"]), list(request["per_group"]), dict(request["x0"])
    origins, absent = dict[str, Origin](), dict[str, list[str]]()
    groups, is_set, signed = rows_by_group(data), set_by_user(model), signed_states(model)
    t0s = start_times(data, request, fits_start(model, request))
    pulsed, first_rows = {label: set_at(model, t0) for label, t0 in t0s.items()}, [rows[0] for rows in groups.values()]
    direct = {
        state: max(own[::-1], key=lambda name: np.isfinite(data[name][first_rows]).sum())
        for state, own in columns.items()
    }

    def is_stuck(place: int, label: str) -> bool:
        return _stays_at_zero(model, place, _first_values(data, direct, groups[label]) | x0, data.times[groups[label]])

    for k, (state, name) in enumerate(zip(model.states, initial_names(model.states))):
        if state not in direct or state in x0 or name in request["from_columns"]:
            continue
        if state in model._following and name not in free:
            continue
        unpulsed = {label: (rows, t0s[label]) for label, rows in groups.items() if state not in pulsed[label]}
        seen, late, zero, never = _evidence(data, direct[state], unpulsed, signed[k])
        # For a start that is fitted anyway, a good observation is the better guess.
        beats_observation = is_set[k] and (late or zero) and (model.initial[k] > 0 or signed[k])
        if beats_observation if name in free else is_set[k]:
            x0[state], origins[state] = float(model.initial[k]), Origin.SET
            continue
        if name not in free and never != seen:
            if late:
                origins[state] = Origin.LATE
            elif any(is_stuck(k, label) for label in zero if label not in never):
                origins[state] = Origin.ZERO
            elif request["process_noise"] and zero != seen:
                origins[state] = Origin.NOISY
        if state in origins:
            free.append(name)
            per_group += [name] if len(groups) > 1 else []
        if name in per_group and 0 < len(never) < len(groups):
            absent[state] = never
    settled: Any = {"direct": direct, "free": free, "per_group": per_group, "x0": x0, "absent": absent}
    return request | settled | {"origins": {state: origin.name for state, origin in origins.items()}}


def _first_values(data: Data, direct: Mapping[str, str], rows: np.ndarray) -> dict[str, float]:
    seen = {state: _observations(data, column, rows)[1] for state, column in direct.items()}
    return {state: max(float(values[0]), 0.0) for state, values in seen.items() if len(values)}


def _stays_at_zero(model: Model, place: int, known: Mapping[str, float | str], times: np.ndarray) -> bool:
    """Whether nothing flows into a population at zero, even by way of others, and no event brings it in."""
    family, leaves = split(model)
    others = np.ones(family.n) if model.initial is None else np.asarray(model.initial)
    given = [known.get(state, other) for state, other in zip(model.states, others)]
    x = np.array([1.0 if isinstance(value, str) else value for value in given])
    x[place], driven = 0.0, model._driven
    for t in np.linspace(times[0], times[-1], _TIMES_TRIED):
        events = range(len(driven._program.events) if driven else 0)
        changes = [family.rates_of(leaves, t, x), *(driven._after_event(k, t, x) for k in events)]
        x = np.where((x == 0) & (np.array(changes) > 0).any(axis=0), 1.0, x)
    return bool(x[place] == 0)


def initial_values(
    model: Model,
    data: Data,
    request: Request,
    rows: np.ndarray,
    direct: Mapping[str, str],
    settled: Collection[str],
    t0: float,
) -> tuple[dict[str, float], dict[str, Origin]]:
    """One group's starts, or the guesses for them, after `settle_starts`; and where each state's comes from."""
    found, pulsed, signed = {}, set_at(model, t0), signed_states(model)
    origins, is_set = dict.fromkeys(model.states, Origin.FOLLOWS), set_by_user(model)
    for k, (state, name) in enumerate(zip(model.states, initial_names(model.states))):
        times, seen = _observations(data, direct[state], rows) if state in direct else np.zeros((2, 0))
        if state in settled or name in settled:
            origins[state] = Origin.GIVEN if state in settled else Origin.COLUMN
        elif state in request["x0"]:
            found[name], origins[state] = float(request["x0"][state]), Origin.GIVEN
        elif state in model._following and name not in request["free"]:
            origins[state] = Origin.FOLLOWS if state in following_memories(model) else Origin.FORMULA
        elif len(seen) and state not in pulsed:
            found[name], origins[state] = float(seen[times == times[0]].mean()), Origin.OBSERVED
            if found[name] <= 0 and (seen > 0).any() and not signed[k]:
                found[name] = 0.5 * seen[seen > 0].min() if name in request["free"] else 0.0
        elif model.initial is not None:
            found[name], origins[state] = float(model.initial[k]), Origin.SET if is_set[k] else Origin.DEFAULT
    _require_all(model, request, found, settled, pulsed)
    origins |= {state: Origin[name] for state, name in request["origins"].items()}
    fitted = [s for s in model.states if f"{s}(0)" in request["free"] and not origins[s].startswith(Origin.FITTED)]
    return found, origins | dict.fromkeys(fitted, Origin.FITTED)


def _require_all(
    model: Model, request: Request, found: Collection[str], settled: Collection[str], pulsed: Collection[str]
) -> None:
    """Refuse a state that has no start. A memory follows from the other states."""
    blocks = blocks_of(model.states)
    is_known = np.array([f"{s}(0)" in found or s in settled or f"{s}(0)" in settled for s in model.states])
    for name in model._complete({name: np.ones(np.shape(own)) for name, own in blocks.items() if is_known[own].all()}):
        is_known[blocks[name]] = True
    unknown = set(request["free"]) - set(found)
    if lacking := [s for s, known in zip(model.states, is_known) if not known or f"{s}(0)" in unknown]:
        reason = "is changed by an event at the start" if lacking[0] in pulsed else "has no column of its own densities"
        raise InputError(f'{lacking[0]} {reason}, so it needs an initial value: pass x0={{"{lacking[0]}": ...}}.')


def starts_in_words(origins: Mapping[str, str]) -> str:
    """A line for a summary."""
    states = tuple(origins)
    alike = {origin: [state for state in states if origins[state] == origin] for origin in origins.values()}
    return "Starts: " + "; ".join(f"{listing(grouped(own, states))} {origin}" for origin, own in alike.items()) + "."
