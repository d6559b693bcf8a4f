"""The value of a parameter that is an array: from numbers, from a mapping by level, or from a table."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Floats
from .._support.errors import InputError, unknown
from .._support.tracing import floats, is_traced
from .indices import Index, axes_of

MAX_ENTRIES = 5_000_000
_READING = ("decimal", "delimiter", "encoding", "sheet")


class Value(NamedTuple):
    """A parameter's numbers, and its axes, which have levels where the numbers came with them."""

    array: Floats
    axes: tuple[Index, ...]


def names_a_file(given: Any) -> bool:
    """Whether a parameter is given as a file. Other text is a number that was put in quotes."""
    is_path = isinstance(given, str) and given.lower().endswith((".csv", ".tsv", ".txt", ".xlsx", ".dat"))
    return is_path or isinstance(given, os.PathLike) or isinstance(given, Mapping) and "file" in given


def has_labels(given: Any) -> bool:
    """Whether some numbers are a pandas series or table."""
    return hasattr(given, "axes") and hasattr(given, "to_numpy")


def from_labelled(name: str, given: Any, indices: Mapping[str, Index]) -> Value:
    """A pandas series or table, in the order of the levels that its labels name."""
    return _ordered(name, floats(f"The values of {name}", given), [list(own) for own in given.axes], indices)


def read_value(name: str, given: Any, indices: Mapping[str, Index]) -> Value:
    """A checked parameter."""
    if names_a_file(given):
        value = _from_file(name, given if isinstance(given, Mapping) else {"file": given}, indices)
    elif isinstance(given, Mapping):
        value = _ordered(name, floats(f"The values of {name}", list(given.values())), [list(given)], indices, True)
    elif has_labels(given):
        value = from_labelled(name, given, indices)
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
    return _ordered(name, array, labels, indices)


def _ordered(
    name: str, array: Floats, labels: Sequence[Sequence[Any]], indices: Mapping[str, Index], must_match: bool = False
) -> Value:
    """An array whose labelled axes are put in the order of the levels that they name."""
    axes, is_moved = list(axes_of(array.shape)), False
    for k, own in enumerate(labels):
        texts = [str(label).strip().casefold() for label in own]
        known = [(index, [level.casefold() for level in index.levels]) for index in indices.values()]
        index, levels = max(known, key=lambda pair: len({*pair[1]} & {*texts}), default=(None, []))
        if index and levels and sorted(levels) == sorted(texts):
            array, axes[k] = array.take(np.array([texts.index(level) for level in levels]), axis=k), index
            is_moved |= levels != texts
        elif index and {*levels} & {*texts} or must_match:
            wanted = f"the levels {', '.join(index.levels[:30])}" if index and levels else "the levels of an index"
            raise InputError(f"{name} has the labels {', '.join(map(str, own[:30]))}, and needs {wanted}.")
    is_square = array.shape == (len(array),) * 2
    has_one_meaning = len({index.levels for index in indices.values() if index.size == len(array)}) == 1
    if is_moved and is_square and has_one_meaning and not all(axis.levels for axis in axes):
        raise InputError(
            f"Only one side of {name} has labels, and they are not in the order of the levels, so the order of the "
            "other side is not known. Label both sides."
        )
    rows, columns = (*([str(label) for label in own] for own in labels), [], [])[:2]
    if rows != columns and sorted(rows) == sorted(columns) and not axes[0].levels:
        raise InputError(
            f"The rows and the columns of {name} have the same labels in different orders. Sort them alike."
        )
    return Value(array, tuple(axes))
