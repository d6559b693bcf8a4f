"""Where each state starts.

A start is the first of these that there is: x0; an initial value that the user gave the model; the observation at the
start time; and a built-in model's default. Where the observation cannot serve, the start is fitted.
"""

import enum
from collections.abc import Collection, Mapping

import numpy as np

from .._data.data import Data
from .._models.base import Model, as_state, signed_states
from .._models.family import split
from .._models.groups import blocks_of, grouped
from .._models.names import initial_names
from .._support.errors import InputError
from .._support.tables import listing
from .covariates import set_at
from .request import Request, fits_start
from .series import rows_by_group, start_time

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


def settle_starts(model: Model, data: Data, request: Request, columns: Mapping[str, list[str]]) -> Request:
    """The request with the user's initial values in x0, and with the starts free that the data do not give.

    `columns` has those of each state that is observed on its own.
    """
    free, x0, origins, absent = list(request["free"]), dict(request["x0"]), {}, dict[str, list[str]]()
    per_group, groups, is_set = list(request["per_group"]), rows_by_group(data), set_by_user(model)
    t0s = {label: start_time(data, request, rows, fits_start(model, request)) for label, rows in groups.items()}
    first_rows = [rows[0] for rows in groups.values()]
    direct = {
        s: max(own[::-1], key=lambda name: np.isfinite(data[name][first_rows]).sum()) for s, own in columns.items()
    }
    is_open = {s: s not in x0 and f"{s}(0)" not in request["from_columns"] for s in direct}
    pulsed, signed = {label: set_at(model, t0) for label, t0 in t0s.items()}, signed_states(model)
    guesses: dict[str, dict[str, float]] = {}
    for k, state in enumerate(model.states):
        if not is_open.get(state):
            continue
        name, seen = f"{state}(0)", {label: _observations(data, direct[state], rows) for label, rows in groups.items()}
        seen = {label: own for label, own in seen.items() if len(own[0]) and state not in pulsed[label]}
        firsts = {label: values[times == times[0]].mean() for label, (times, values) in seen.items()}
        is_late = any(times[0] > t0s[label] for label, (times, _) in seen.items())
        is_signed = signed[k]
        zeros = [label for label, first in firsts.items() if first <= 0 and not is_signed]
        never = [label for label in zeros if not (seen[label][1] > 0).any()]
        if is_set[k] and (name not in free or (is_late or zeros) and (model.initial[k] > 0 or is_signed)):
            x0[state], origins[state] = float(model.initial[k]), Origin.SET
            continue
        if name in per_group and 0 < len(never) < len(groups):
            absent[state] = never
        if name in free or len(never) == len(seen):
            continue
        guesses = guesses or {label: _first_values(data, direct, rows) for label, rows in groups.items()}
        stuck = [label for label in zeros if label not in never]
        if is_late:
            origins[state] = Origin.LATE
        elif any(_stays_at_zero(model, k, {**guesses[label], **x0}, data.times[groups[label]]) for label in stuck):
            origins[state] = Origin.ZERO
        elif request["process_noise"] and len(zeros) < len(seen):
            origins[state] = Origin.NOISY
        else:
            continue
        free.append(name)
        per_group += [name] * (len(groups) > 1)
        absent |= {state: never} if never else {}
    names = {state: origin.name for state, origin in origins.items()}
    return {
        **request,
        "direct": direct,
        "free": free,
        "per_group": per_group,
        "x0": x0,
        "origins": names,
        "absent": absent,
    }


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
