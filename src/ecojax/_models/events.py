"""Events: sudden changes of the states at given times, periodically, or on a condition."""

import enum
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.errors import InputError, unknown
from .._support.tables import ends
from .blocks import by_name, parse_block
from .expression import Form, Syntax, names_in
from .indices import Arrays
from .names import find, resolve
from .parser import parse

MAX_EVENTS, MAX_TIMES, MAX_COMPARISONS = 100, 100_000, 10
# Keys beside "at": an earlier time is moved to the first, and nothing happens at the second.
LIMITS_OF_TIMES = ("earliest", "except")
# A time before any run.
NEVER = -1e200
_EXAMPLE = '{"every": 1, "set": {"N": "N/2"}}'

# Some states or groups, each with an expression for its value.
Assignments = tuple[tuple[str, Syntax], ...]


class Timing(enum.StrEnum):
    """What sets an event off. Each value is the key that a user writes."""

    AT = "at"
    EVERY = "every"
    WHEN = "when"


class Event(NamedTuple):
    """A parsed event.

    Attributes:
        terms: For AT, the times that are expressions, beside the plain `dates`. For EVERY, the period, the first time
            and the latest. For WHEN, an expression that is positive where the condition holds, and the condition.
        assignments: Each state or group that changes, and its new value in terms of those before.
        at_start: For WHEN, whether it happens at the start of a run if its condition holds there.
    """

    timing: Timing
    terms: tuple[Syntax, ...]
    dates: tuple[float, ...]
    assignments: Assignments
    at_start: bool = True


class Names(NamedTuple):
    """What an event can name: everything, the groups and other states, what changes along a trajectory, and arrays."""

    known: Collection[str]
    states: Sequence[str]
    varying: Collection[str]
    arrays: Arrays


def plain_events(events: Any) -> list[dict[str, Any]]:
    """A user's events as plain data, which a file can hold."""
    events = [] if events is None else [events] if isinstance(events, Mapping) else events
    if not isinstance(events, list | tuple) or not all(isinstance(event, Mapping) for event in events):
        raise InputError(f"events must be a list of mappings, as in [{_EXAMPLE}].")
    if len(events) > MAX_EVENTS:
        raise InputError(f'There are {len(events)} events, and the limit is {MAX_EVENTS}. One "at" takes many times.')
    return [{key: _plain(value) for key, value in event.items()} for event in events]


def _plain(value: Any, depth: int = 0) -> Any:
    if depth > 1:
        return value
    if isinstance(value, Mapping):
        return {key: _plain(part, depth + 1) for key, part in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(part, depth + 1) for part in value[: MAX_TIMES + 1]]
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def parse_event(event: Mapping[str, Any], number: int, names: Names) -> Event:
    """One of `plain_events`, which are numbered from 1 in messages."""
    where, timings = f"event {number}", [timing for timing in Timing if timing in event]
    allowed = [*Timing, "set", *(("from", "until") if Timing.EVERY in timings else ())]
    allowed += ["at_start"] * (Timing.WHEN in timings)
    allowed += LIMITS_OF_TIMES if Timing.AT in timings else ()
    for key in event.keys() - set(allowed):
        raise unknown(f"entry of {where}:", key, map(str, allowed))
    if len(timings) != 1 or not isinstance(event.get("set"), Mapping) or not event["set"]:
        raise InputError(
            f'In {where}: give one of "at", "every" and "when", and the states to "set", as in {_EXAMPLE}.'
        )
    timing, dates, terms = timings[0], (), ()
    if timing is Timing.AT:
        dates, terms = _times(event, where, names)  # type: ignore[assignment]
    elif timing is Timing.EVERY:
        terms = _series(event, where, names)  # type: ignore[assignment]
    else:
        terms = _condition(event["when"], f"the condition of {where}", names)  # type: ignore[assignment]
    if not isinstance(at_start := event.get("at_start", True), bool):
        raise InputError(f'In {where}: "at_start" must be true or false, not {repr(at_start)[:80]}.')
    return Event(timing, terms, dates, parse_assignments(event["set"], where, names), at_start)


def parse_assignments(changes: Mapping[str, Any], where: str, names: Names, part: str = "the new {}") -> Assignments:
    """The values that some states are given. `part` names one of them in a message."""
    found = {}
    for name, texts in by_name(changes).items():
        if find(name, names.known) and not find(name, names.states):
            raise InputError(
                f'In {where}: {name} is not a state, so it cannot be set. Make it one, with the equation "0".'
            )
        state = resolve(f"state in {where}:", name, names.states)
        if state in found:
            raise InputError(f"In {where}: {state} is set twice.")
        found[state] = parse_block(state, texts, names.known, f"{part} of {where}", names.varying, names.arrays, False)
    return tuple(found.items())


def _constant(text: Any, where: str, names: Names) -> Syntax:
    if isinstance(text, float) and not math.isfinite(text):
        raise InputError(f"In {where}: expected a finite number, not {text}.")
    tree = parse(text, names.known, where, names.varying, names.arrays)
    if moving := sorted(names_in(tree) & set(names.varying)):
        raise InputError(f'In {where}: a time cannot depend on {moving[0]}, which changes. Use "when" for that.')
    return tree


def _times(event: Mapping[str, Any], where: str, names: Names) -> tuple[tuple[float, ...], tuple[Syntax, ...]]:
    """The times of an event that are plain numbers, and those that are expressions."""
    times = event["at"] if isinstance(event["at"], list) else [event["at"]]
    if not 0 < len(times) <= MAX_TIMES:
        raise InputError(f'In {where}: "at" needs from 1 to {MAX_TIMES} times.')
    is_date = [isinstance(time, int | float) and not isinstance(time, bool) and abs(time) < 1e300 for time in times]
    limits = {key: _constant(event[key], f'"{key}" of {where}', names) for key in LIMITS_OF_TIMES if key in event}
    if limits:
        is_date = [False] * len(times)
    dates = tuple(float(time) for time, chosen in zip(times, is_date) if chosen)
    if len(times) - len(dates) > MAX_EVENTS:
        raise InputError(f"In {where}: at most {MAX_EVENTS} times can be expressions.")
    others = (_constant(time, f"a time of {where}", names) for time, chosen in zip(times, is_date) if not chosen)
    return dates, tuple(_within_limits(time, limits) for time in others)


def _within_limits(time: Syntax, limits: Mapping[str, Syntax]) -> Syntax:
    if "earliest" in limits:
        time = Syntax(Form.CALL, (time, limits["earliest"]), "max")
    if "except" in limits:
        is_excepted = Syntax(Form.COMPARE, (time, limits["except"]), "==")
        time = Syntax(Form.CALL, (is_excepted, Syntax(Form.NUMBER, (), NEVER), time), "if")
    return time


def _series(event: Mapping[str, Any], where: str, names: Names) -> tuple[Syntax, Syntax, Syntax]:
    period = _constant(event["every"], f"the period of {where}", names)
    if period.kind is Form.NEGATE or period == Syntax(Form.NUMBER, (), 0.0):
        raise InputError(f"The period of {where} must be positive.")
    defaults = {"from": period, "until": Syntax(Form.NUMBER, (), math.inf)}
    first, last = (_constant(event[k], f'"{k}" of {where}', names) if k in event else v for k, v in defaults.items())
    return period, first, last


def _condition(text: Any, where: str, names: Names) -> tuple[Syntax, Syntax]:
    """An expression that is positive where a condition holds, and the condition itself."""
    if not isinstance(text, str):
        raise InputError(f'In {where}: expected a comparison such as "N > 40".')
    test, comparisons = parse(text, names.known, where, names.varying, names.arrays, is_test=True), list[Syntax]()

    def margin(node: Syntax) -> Syntax:
        if node.kind is Form.NOT:
            return Syntax(Form.NEGATE, (margin(node.children[0]),))
        if node.kind in (Form.BOTH, Form.EITHER):
            return Syntax(Form.CALL, tuple(map(margin, node.children)), "min" if node.kind is Form.BOTH else "max")
        comparisons.append(node)
        if node.kind is not Form.COMPARE or node.value in ("==", "!=") or len(comparisons) > MAX_COMPARISONS:
            raise InputError(
                f'In {where}: expected from 1 to {MAX_COMPARISONS} comparisons with < or >, such as "N > 40", '
                'joined by "and" or "or".'
            )
        larger, smaller = node.children if node.value in (">", ">=") else node.children[::-1]
        return Syntax(Form.SUM, (larger, Syntax(Form.NEGATE, (smaller,))))

    return margin(test), test


def event_in_words(event: Mapping[str, Any]) -> str:
    """One of `plain_events` as a line of text."""

    def shown(value: Any) -> str:
        return ", ".join(str(row[0]) for row in ends([[v] for v in value])) if isinstance(value, list) else str(value)

    timing = " ".join(f"{key} {shown(value)}" for key, value in event.items() if key not in ("set", "at_start"))
    timing += "" if event.get("at_start", True) else " turns true"
    return f"{timing}: {', '.join(f'{state} becomes {text}' for state, text in event['set'].items())}"
