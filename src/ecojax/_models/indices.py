"""The indices of equations, and the arrays that they run over."""

import enum
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.errors import InputError, unknown, whole_number
from .names import NAME, find, require_once, spelled

MAX_NAME_LENGTH = 100
MAX_SIZE, MAX_INDICES = 2000, 100


class Ends(enum.StrEnum):
    """What a neighbour beyond an end is. Each value is what a user writes."""

    ZERO = "zero"
    WRAP = "wrap"
    NEAREST = "nearest"


class Index(NamedTuple):
    """An index, or an axis of an array. It has no `levels` unless they are named."""

    size: int
    levels: tuple[str, ...] = ()
    ends: Ends = Ends.ZERO

    @property
    def labels(self) -> tuple[str, ...]:
        """What each place is called."""
        return self.levels or tuple(map(str, range(self.size)))

    def plain(self) -> dict[str, Any]:
        """As `read_index` takes it."""
        return {**({"levels": list(self.levels)} if self.levels else {"size": self.size}), "ends": str(self.ends)}


class Arrays(NamedTuple):
    """The indices that text can use, and the axes of each name that is an array."""

    indices: Mapping[str, Index] = {}
    axes: Mapping[str, tuple[Index, ...]] = {}

    def levels_for(self, label: str, axis: Index) -> tuple[str, ...]:
        """An axis's levels. If it has none, they are those of the indices of its size that agree on a label."""
        fitting = [own.levels for own in self.indices.values() if own.size == axis.size and find(label, own.levels)]
        places = {own.index(str(find(label, own))) for own in fitting}
        return axis.levels or (fitting[0] if len(places) == 1 else ())

    def labels_along(self, shape: Sequence[int]) -> tuple[tuple[str, ...], ...]:
        """What the places of an array are called: by level, where all the indices of a size have the same."""
        found = [{own.labels for own in self.indices.values() if own.size == size} for size in shape]
        return tuple(own.pop() if len(own) == 1 else Index(size).labels for own, size in zip(found, shape))


def axes_of(shape: Sequence[int]) -> tuple[Index, ...]:
    """Axes with no levels."""
    return tuple(map(Index, shape))


def read_index(name: str, given: Any) -> Index:
    """From a size, a list of levels, or a mapping with either and "ends"."""
    options = dict(given) if isinstance(given, Mapping) else {"size" if _is_one(given) else "levels": given}
    for key in options.keys() - {"size", "levels", "ends"}:
        raise unknown(f"option of the index {name}:", key, ("size", "levels", "ends"))
    if ("size" in options) == ("levels" in options):
        raise InputError(f'The index {name} needs either a "size" or a list of "levels".')
    if (ends := options.get("ends", "zero")) not in list(Ends):
        raise unknown(f"rule for the ends of {name}:", ends, map(str, Ends))
    if "size" in options:
        return Index(whole_number(f"The size of the index {name}", options["size"], 1, MAX_SIZE), (), Ends(ends))
    levels = options["levels"]
    if _is_one(levels) or not 0 < len(levels) <= MAX_SIZE:
        raise InputError(f"The levels of the index {name} must be a list of 1 to {MAX_SIZE} names.")
    levels = tuple(_level(name, level) for level in levels)
    require_once(f"the levels of the index {name}", zip(levels, map(spelled, levels)))
    return Index(len(levels), levels, Ends(ends))


def _is_one(value: Any) -> bool:
    return isinstance(value, str) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0


def _level(index: str, level: Any) -> str:
    """A level such as "0-4" or "75+" is allowed. A plain number could be mistaken for a place."""
    text = level.strip() if isinstance(level, str | np.str_) else ""
    if not 0 < len(text) <= 100 or text.isdigit() or not text.isprintable() or set(text) & set("[],:="):
        raise InputError(
            f"{repr(level)[:100]} cannot be a level of {index}. Use text without brackets, commas, ':' or '=', "
            'and not a plain number: "age5" or "5-9".'
        )
    return str(text)


def is_name(text: str) -> bool:
    """Whether some text can name a state, a parameter or an index."""
    return len(text) <= MAX_NAME_LENGTH and bool(NAME.fullmatch(text))
