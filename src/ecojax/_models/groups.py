"""Groups of states, such as I[0] to I[15], which are known by their names alone."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Floats, State
from .._support.errors import InputError, unknown
from .._support.tables import listing, named
from .names import find

_ENTRY = re.compile(r"\s*(.+?)\s*\[([^\[\]]+)\]\s*")
_LETTERS = "ijklmn"
# A table has a column for each of up to this many states. A sentence names up to the next of one group.
_MOST_COLUMNS, _MOST_NAMED = 8, 3


class Group(NamedTuple):
    """The places of its members among the states, as an array of its own shape, and the labels along each axis."""

    places: np.ndarray
    labels: tuple[tuple[str, ...], ...]

    def of(self, x: Floats) -> Floats:
        """Its part of the last axis of some states."""
        flat = self.places.ravel()
        own = x[..., flat[0] : flat[-1] + 1] if (np.diff(flat) == 1).all() else x[..., flat]
        return own.reshape(*x.shape[:-1], *self.places.shape)


def split_entry(text: object) -> tuple[str, tuple[str, ...]]:
    """The name and the labels in "A[0, 1]". Anything else has no labels."""
    match = _ENTRY.fullmatch(text) if isinstance(text, str) and len(text) < 1000 else None
    return (match[1], tuple(label.strip() for label in match[2].split(","))) if match else (str(text), ())


def entry_name(name: str, labels: Iterable[object]) -> str:
    """The name of one entry, or with no labels that of the whole."""
    inside = ",".join(map(str, labels))
    return f"{name}[{inside}]" if inside else name


@lru_cache(maxsize=64)
def groups_of(states: tuple[str, ...]) -> dict[str, Group]:
    """The groups among some states. Each has a member for every combination of its labels."""
    members: dict[str, dict[tuple[str, ...], int]] = {}
    for place, (name, labels) in enumerate(map(split_entry, states)):
        if labels:
            members.setdefault(name, {})[labels] = place
    groups = {}
    for name, own in members.items():
        axes = tuple(tuple(dict.fromkeys(column)) for column in zip(*own))
        is_whole = len(set(map(len, own))) == 1 and math.prod(map(len, axes)) == len(own)
        if is_whole and name not in states:
            shape = tuple(map(len, axes))
            places = [own[tuple(axis[k] for axis, k in zip(axes, index))] for index in np.ndindex(shape)]
            groups[name] = Group(np.reshape(places, shape), axes)
    return groups


@lru_cache(maxsize=64)
def blocks_of(states: tuple[str, ...]) -> dict[str, Any]:
    """The places of each group, and the place of each state that is in none, in the order of the states."""
    groups, blocks = groups_of(states), dict[str, Any]()
    for place, state in enumerate(states):
        name = split_entry(state)[0]
        blocks |= {name: groups[name].places} if name in groups else {state: place}
    return blocks


def by_block(states: tuple[str, ...], x: State) -> dict[str, Floats]:
    """A state as an array for each group, and a number for each state that is in none."""
    if not (groups := groups_of(states)):
        return dict(zip(states, x))
    return {name: groups[name].of(x) if name in groups else x[place] for name, place in blocks_of(states).items()}


def place_on(label: str, size: int, levels: Sequence[str], whole: str) -> int:
    """Where a level, or a number that counts from 0, stands on one axis of an array."""
    if (level := find(label, levels)) is not None:
        return list(levels).index(level)
    if label.isascii() and label.isdigit() and len(label) < 10 and int(label) < size:
        return int(label)
    choices = f", or be one of {', '.join(levels[:30])}" if levels and not levels[0].isdigit() else ""
    raise InputError(f"{whole} does not exist: {label[:30]!r} must count from 0 to {size - 1}{choices}.")


def places_of(name: object, states: tuple[str, ...], indices: Collection[str] = (), what: str = "state") -> Any:
    """The place of a state, or an array of those of a group or of a part of one.

    A group is "I" or "I[i]". In brackets a single letter, a colon or one of the `indices` stands for every label.
    """
    if name in states:
        return states.index(name)
    base, labels = split_entry(name)
    if (found := find(base, groups := groups_of(states))) is None:
        if (state := find(name, states)) is None:
            raise unknown(what, name, blocks_of(states))
        return states.index(state)
    places, axes = groups[found]
    if labels and len(labels) != len(axes):
        raise InputError(f"{name} does not exist: it is written as {title_of(found, states)}.")

    def chosen(label: str, axis: tuple[str, ...]) -> Any:
        is_all = label in (":", *indices) or len(label) == 1 and label.isalpha()
        return slice(None) if is_all and label not in axis else place_on(label, len(axis), axis, str(name))

    own = places[tuple(map(chosen, labels, axes))]
    return own if own.ndim else int(own)


def members_of(names: Iterable[object], states: tuple[str, ...], indices: Collection[str] = ()) -> list[str]:
    """The states that some names stand for, each once."""
    return list(dict.fromkeys(states[k] for name in names for k in np.ravel(places_of(name, states, indices))))


def pick(values: Floats, states: tuple[str, ...], name: object) -> Floats:
    """A state or a group, from the last axis of some values."""
    return values[..., places_of(name, states)]


def total_of(values: Floats, states: tuple[str, ...], names: Sequence[object]) -> Floats:
    """The sum of some states and groups, or of all."""
    places = [k for name in names for k in np.ravel(places_of(name, states))]
    return (values[..., np.unique(places)] if names else values).sum(axis=-1)


def title_of(block: str, states: tuple[str, ...]) -> str:
    """What a group is called, as in "I[i]". A state keeps its name."""
    return entry_name(block, _LETTERS[: np.ndim(blocks_of(states)[block])])


def grouped(names: Iterable[str], states: tuple[str, ...]) -> list[str]:
    """Some states, with "I[i]" in place of a whole group, and "12 of I[i]" in place of many members."""
    groups, members = groups_of(states), dict[str, list[str]]()
    for name in names:
        members.setdefault(base if (base := split_entry(name)[0]) in groups else name, []).append(name)
    words = []
    for base, own in members.items():
        if base in groups and len(own) == groups[base].places.size:
            words.append(title_of(base, states))
        else:
            words += own if len(own) <= _MOST_NAMED else [f"{len(own)} of {title_of(base, states)}"]
    return words


def in_words(names: Iterable[str], states: tuple[str, ...]) -> str:
    """`grouped` as in a sentence."""
    return listing(grouped(names, states))


def columns_of(values: Floats, states: tuple[str, ...], left_out: Collection[str] = ()) -> dict[str, Floats]:
    """The columns of a table: each state, or if those are many, the total of each group."""
    if len(states) <= _MOST_COLUMNS or not (groups := groups_of(states)):
        return {name: values[..., k] for k, name in enumerate(states) if name not in left_out}
    return {
        f"total {title_of(name, states)}" if name in groups else name: values[..., np.ravel(places)].sum(axis=-1)
        for name, places in blocks_of(states).items()
        if any(states[k] not in left_out for k in np.ravel(places))
    }


def state_in_words(x: State, states: tuple[str, ...], digits: int = 6) -> str:
    """A state as in "S = 1, total I[i] = 2"."""
    columns = columns_of(np.asarray(x), states)
    return named(columns, columns.values(), digits)
