"""Left sides such as "N[i]" and "N[0]", and the one tree that all those of a name make."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .._support.errors import InputError, suggestion
from .entries import Cases
from .expression import Form, Syntax
from .groups import entry_name, place_on, split_entry
from .indices import Arrays, Index
from .names import find
from .parser import parse

MAX_AXES = 6
# For each name, the text of each of its left sides, by the labels in its brackets.
Texts = dict[str, dict[tuple[str, ...], Any]]


def by_name(table: Mapping[str, Any]) -> Texts:
    """The entries of a table, gathered by the name in their keys."""
    found: Texts = {}
    for key, text in table.items():
        name, labels = split_entry(key)
        found.setdefault(name, {})[labels] = text
    return found


def axes_from(name: str, keys: Collection[tuple[str, ...]], indices: Mapping[str, Index]) -> tuple[Index, ...]:
    """The axes of a name, from the labels on its left sides."""
    if len(set(map(len, keys))) > 1 or len(next(iter(keys))) > MAX_AXES:
        written = " and ".join(entry_name(name, key) for key in list(keys)[:5])
        raise InputError(f"{name} must have one number of indices, up to {MAX_AXES}, but it is written as {written}.")
    return tuple(_axis(name, labels, indices) for labels in zip(*keys))


def _axis(name: str, labels: tuple[str, ...], indices: Mapping[str, Index]) -> Index:
    running = {indices[own][:2] for label in labels if (own := find(label, indices))}
    if len(running) > 1:
        raise InputError(f"{name} is written with the indices {', '.join(labels)} in one place, and they differ.")
    if running:
        return Index(*running.pop())
    if all(label.isascii() and label.isdigit() for label in labels):
        return Index(len(set(labels)))
    for index in indices.values():
        if find(labels[0], index.levels):
            return Index(*index[:2])
    raise InputError(
        f"In {name}[{labels[0]}]: {labels[0]!r} is not an index or a level.{suggestion(labels[0], indices)} "
        'Give each index its size, as in indices={"i": 10}.'
    )


def parse_block(
    name: str,
    texts: Mapping[tuple[str, ...], Any],
    known: Collection[str],
    where: str,
    timed: Collection[str],
    arrays: Arrays,
    is_whole: bool = True,
) -> Syntax:
    """The tree of a name. Where left sides overlap, the one with fewer indices holds.

    `where` has a place for the left side. If the result `is_whole`, every entry must be covered.
    """
    axes, trees = arrays.axes.get(name, ()), {}
    for labels, text in texts.items():
        written = entry_name(name, labels)
        if len(labels) != len(axes):
            raise InputError(f"In {where.format(written)}: {name} takes {len(axes)} index(es) in brackets.")
        key, bound = _key(written, labels, axes, arrays.indices)
        if key in trees:
            raise InputError(f"{written} is given twice.")
        trees[key] = parse(text, known, where.format(written), timed, arrays, bound)
    if not axes:
        return trees[()]
    cases = Cases(tuple(axis.size for axis in axes), tuple(sorted(trees, key=lambda key: -key.count(None))))
    _check_cover(name, axes, cases, is_whole)
    return Syntax(Form.CASES, tuple(trees[key] for key in cases.keys), cases)


def _key(
    written: str, labels: tuple[str, ...], axes: tuple[Index, ...], indices: Mapping[str, Index]
) -> tuple[tuple[int | None, ...], tuple[str, ...]]:
    """The key of a left side, and its indices."""
    key: list[int | None] = []
    bound: list[str] = []
    for label, axis in zip(labels, axes):
        if (index := find(label, indices)) is None:
            key.append(place_on(label, axis.size, axis.levels, written))
        elif index in bound or indices[index].size != axis.size:
            raise InputError(f"In {written}: {index} must stand once, and have the size {axis.size}.")
        else:
            key.append(None)
            bound.append(index)
    return tuple(key), tuple(bound)


def _check_cover(name: str, axes: tuple[Index, ...], cases: Cases, is_whole: bool) -> None:
    def first_of(mask: np.ndarray) -> str:
        return entry_name(name, (axis.labels[k] for axis, k in zip(axes, np.argwhere(mask)[0])))

    settled = np.zeros(cases.shape, bool)
    for count in range(len(axes) + 1):
        claims = sum((cases.mask(key) for key in cases.keys if key.count(None) == count), np.zeros(cases.shape, int))
        if (is_disputed := (claims > 1) & ~settled).any():
            raise InputError(f"Two left sides cover {first_of(is_disputed)}. Give it one of its own.")
        settled |= claims > 0
    if is_whole and not settled.all():
        raise InputError(f"{first_of(~settled)} has no equation.")
