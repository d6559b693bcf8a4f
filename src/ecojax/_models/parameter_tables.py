"""The value of a parameter that is an array: from numbers, from a mapping by level, or from a table."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._support.errors import InputError, unknown
from .._support.tracing import floats, is_traced
from .expression import Form, Syntax
from .indices import Index, axes_of
from .labels import Labels, Value, from_labelled, has_labels, in_order_of_levels, labels_of_rows

MAX_ENTRIES = 5_000_000
_READING = ("decimal", "delimiter", "encoding", "sheet")


def names_a_file(given: Any) -> bool:
    """Whether a parameter is given as a file. Other text is a number that was put in quotes."""
    is_path = isinstance(given, str) and given.lower().endswith((".csv", ".tsv", ".txt", ".xlsx", ".dat"))
    return is_path or isinstance(given, os.PathLike) or isinstance(given, Mapping) and "file" in given


def read_value(name: str, given: Any, indices: Mapping[str, Index]) -> Value:
    """A checked parameter."""
    if names_a_file(given):
        value = _from_file(name, given if isinstance(given, Mapping) else {"file": given}, indices)
    elif isinstance(given, Mapping):
        value = _from_mapping(name, given, indices)
    elif has_labels(given):
        value = from_labelled(name, given, indices.values())
    else:
        array = floats(f"The value of {name}", given)
        value = Value(array, axes_of(array.shape))
    array = value.array
    if not 0 < array.size <= MAX_ENTRIES:
        raise InputError(f"The parameter {name} has {array.size:,} entries, and needs from 1 to {MAX_ENTRIES:,}.")
    if not array.ndim and (isinstance(given, bool) or not (is_traced(array) or np.isfinite(array))):
        raise InputError(f"The parameter {name} must be one finite number, not {repr(given)[:80]}.")
    if not is_traced(array) and not np.isfinite(array).all():
        place = ",".join(map(str, np.argwhere(~np.isfinite(array))[0]))
        raise InputError(
            f"The parameter {name} must be finite, but {name}[{place}] is {array[~np.isfinite(array)][0]}."
        )
    return value


def _from_file(name: str, options: Mapping[str, Any], indices: Mapping[str, Index]) -> Value:
    from .._data.matrix import read_matrix

    for key in options.keys() - {"file", *_READING}:
        raise unknown(f"option of the parameter {name}:", key, ("file", *_READING))
    if not isinstance(options["file"], str | os.PathLike):
        raise InputError(f"The file of the parameter {name} must be a path, not {repr(options['file'])[:80]}.")
    array, labels = read_matrix(options["file"], *map(options.get, _READING))
    if 1 in array.shape:
        array, labels = array.ravel(), [labels[array.shape[0] == 1 and array.size > 1]]
    return in_order_of_levels(name, array, [tuple(along) for along in labels], indices.values())


def _from_mapping(name: str, given: Mapping[str, Any], indices: Mapping[str, Index]) -> Value:
    labels = tuple(map(str, given))
    array = floats(f"The values of {name}", list(given.values()))
    value = in_order_of_levels(name, array, [labels, *labels_of_rows(name, list(given.values()))], indices.values())
    if not value.axes[0].levels:
        raise InputError(f"{name} has the labels {', '.join(labels[:30])}, and needs the levels of an index.")
    return value


def levels_in_use(trees: Iterable[Syntax]) -> dict[str, dict[int, Labels]]:
    """For each array, the levels by which some expressions run along its axes."""
    found: dict[str, dict[int, Labels]] = {}
    pending = list(trees)
    while pending:
        node = pending.pop()
        pending += node.children
        if node.kind is Form.ENTRY:
            levels = {k: place.levels for k, place in enumerate(node.value.places) if place.levels}
            found.setdefault(node.value.name, {}).update(levels)
    return found
