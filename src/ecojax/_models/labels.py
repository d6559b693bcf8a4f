"""Numbers that come with labels, as in pandas, xarray or a table. They are never placed against those labels."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Floats
from .._support.errors import InputError
from .._support.tables import brief_listing
from .._support.tracing import floats
from .groups import groups_of, split_entry
from .indices import Index, axes_of
from .names import Spellings, find, require_once, spelled

Labels = tuple[str, ...]
# What R and spreadsheets put before the number of a column that has no name.
_PLACEHOLDER = re.compile(r"^(V|X|Column ?)(?=\d+$)")
_BY_POSITION = "To go by position, give the numbers without labels, as .to_numpy() does."


class Value(NamedTuple):
    """An array, and its axes, which have levels where the numbers came with them.

    Attributes:
        unmatched: For each axis, its labels if they are not the levels of any index.
    """

    array: Floats
    axes: tuple[Index, ...]
    unmatched: tuple[Labels, ...] = ()


def has_labels(given: object) -> bool:
    """Whether some numbers are a pandas series or table, an xarray array, or a list of those."""
    if isinstance(given, list | tuple):
        return any(map(has_labels, given[:1]))
    return hasattr(given, "to_numpy") and (hasattr(given, "axes") or hasattr(given, "indexes"))


def labels_of_rows(name: str, rows: object) -> list[Labels]:
    """The labels along the further axes of a list of labelled rows, which must all have the same."""
    labelled = [labels_of(row) for row in rows if has_labels(row)] if isinstance(rows, list | tuple) else []
    if any(labels != labelled[0] for labels in labelled):
        raise InputError(f"The rows of {name} have different labels, or the same in different orders. Sort them alike.")
    return labelled[0] if labelled else []


def labels_of(given: Any) -> list[Labels]:
    """The labels along each axis of such numbers. An xarray dimension without coordinates has none."""
    if isinstance(given, list | tuple):
        return [(), *labels_of_rows("an array", given)]
    axes = given.axes if hasattr(given, "axes") else [given.indexes.get(dim, ()) for dim in given.dims]
    return [tuple(map(str, axis)) for axis in axes]


def _only_count(labels: Labels) -> bool:
    """Whether labels are numbers that count up, as those of rows do, and so say nothing but the position."""
    try:
        numbers = [float(_PLACEHOLDER.sub("", label)) for label in labels]
    except ValueError:
        return False
    return all(earlier < later for earlier, later in pairwise(numbers))


def _key(label: str) -> str:
    return spelled(label.strip()).casefold()


def from_labelled(name: str, given: Any, indices: Iterable[Index]) -> Value:
    """Numbers with labels, in the order of the levels that those name."""
    return in_order_of_levels(name, floats(f"The values of {name}", given), labels_of(given), indices)


def in_order_of_levels(name: str, array: Floats, labels: Sequence[Labels], indices: Iterable[Index]) -> Value:
    """An array in which each axis whose labels are the levels of an index is put in their order."""
    indices, axes = list(indices), list(axes_of(array.shape))
    unmatched: list[Labels] = [()] * array.ndim
    is_moved = False
    for k, along in enumerate(labels):
        if (index := _index_named_by(name, along, indices)) is not None:
            order = _places_of_levels(index, along)
            array, axes[k] = array.take(np.array(order), axis=k), index
            is_moved |= order != sorted(order)
        elif not _only_count(along):
            _require_no_shuffled_places(name, along)
            unmatched[k] = along
    is_square = array.ndim == 2 and array.shape[0] == array.shape[1]
    has_one_meaning = is_square and len({index.levels for index in indices if index.size == len(array)}) == 1
    if is_moved and has_one_meaning and not all(axis.levels for axis in axes):
        raise InputError(
            f"Only one side of {name} has labels, and they are not in the order of the levels, so the order of the "
            "other side is not known. Label both sides."
        )
    require_one_order(name, unmatched, unmatched)
    return Value(array, tuple(axes), tuple(unmatched))


def _index_named_by(name: str, labels: Labels, indices: Sequence[Index]) -> Index | None:
    """The index whose levels are these labels. Labels that name only some of its levels are refused."""
    keys = set(map(_key, labels))

    def count_shared(index: Index) -> int:
        return len(keys.intersection(map(_key, index.levels)))

    closest = max(indices, key=count_shared, default=None)
    if closest is None or not count_shared(closest):
        return None
    for index in (closest, *indices):
        if sorted(map(_key, index.levels)) == sorted(map(_key, labels)):
            return index
    raise _wrong_labels(name, labels, closest.levels)


def _places_of_levels(index: Index, labels: Labels) -> list[int]:
    """Where each level stands among the labels. Letter case matters only if it tells levels apart."""
    if set(labels) == set(index.levels):
        return [labels.index(level) for level in index.levels]
    keys = [_key(label) for label in labels]
    return [keys.index(_key(level)) for level in index.levels]


def _wrong_labels(name: str, labels: Labels, levels: Labels) -> InputError:
    return InputError(
        f"{name} has the labels {', '.join(labels[:30])}, and needs the levels {', '.join(levels[:30])} in that "
        f"place. Rename the labels, or transpose the table. {_BY_POSITION}"
    )


def _require_no_shuffled_places(name: str, labels: Labels) -> None:
    """Labels such as 2, 0, 1 may be places, or be left over from sorting a table."""
    if sorted(labels) == sorted(Index(len(labels)).labels):
        raise InputError(
            f"The labels of {name} are the numbers {brief_listing(labels)}, out of order. "
            f"To go by them, sort by them first, as .sort_index() does. {_BY_POSITION}"
        )


def require_one_order(name: str, labels: Iterable[Labels], others: Collection[Labels]) -> None:
    """Refuse labels that other numbers have in another order, where no levels say which order is right."""
    for along in labels:
        for other in others:
            if along != other and sorted(along) == sorted(other):
                raise InputError(
                    f"{name} has the labels {brief_listing(along)}, and there are also {brief_listing(other)}: the "
                    "same labels in different orders. Sort them alike."
                )


def require_order_of_axes(name: str, given: Any, source: Mapping[str, Any]) -> None:
    """Refuse an array whose axes have the names of indices, if the equations write those in another order."""
    if not has_labels(given) or isinstance(given, list | tuple):
        return
    axes = [str(axis.name) for axis in given.axes] if hasattr(given, "axes") else list(map(str, given.dims))
    texts = " ".join(map(str, [*source["equations"].values(), *source["definitions"].values()]))
    brackets = re.findall(rf"(?<!\w){re.escape(name)}\s*\[([^\]]*)\]", texts)
    written = [[index.strip() for index in inside.split(",")] for inside in brackets]
    if axes not in written and (others := [order for order in written if sorted(order) == sorted(axes)]):
        raise InputError(
            f"The axes of {name} are {', '.join(axes)}, but the equations have {name}[{','.join(others[0])}]. "
            "Transpose it."
        )


def require_levels(name: str, value: Value, wanted: Mapping[int, Labels]) -> None:
    """Refuse an array whose labels along some axes are not the levels that are wanted there."""
    for k, (axis, unmatched) in enumerate(zip(value.axes, value.unmatched)):
        labels = axis.levels or unmatched
        if labels and wanted.get(k) and labels != wanted[k]:
            raise _wrong_labels(name, labels, wanted[k])


def _index_of(labels: Labels) -> Index:
    return Index(len(labels), () if labels[0].isdigit() else labels)


def for_states(name: str, given: Any, places: np.ndarray, states: tuple[str, ...]) -> Value:
    """Numbers with labels, for the members of a group that stand at some places."""
    members = (split_entry(states[place])[1] for place in places.ravel())
    indices = [_index_of(tuple(dict.fromkeys(column))) for column in zip(*members)]
    value = from_labelled(name, given, indices)
    long_axes = [k for k, size in enumerate(places.shape) if size > 1]
    require_levels(name, value, dict(zip(long_axes, (index.levels for index in indices if index.size > 1))))
    return value


def for_class(name: str, given: Any, states: tuple[str, ...]) -> Floats:
    """Numbers with labels, for an array of a class. Its levels can be those of a group, or the states themselves."""
    indices = [_index_of(labels) for group in groups_of(states).values() for labels in group.labels]
    labelled = {_key(label) for along in labels_of(given) for label in along}
    # An array may well be for only some of the states, whose order the class does not declare.
    of_states = [Index(len(states), states)] if labelled >= set(map(_key, states)) else []
    value = from_labelled(name, given, [*indices, *of_states])
    require_one_order(name, value.unmatched, [tuple(state for state in states if _key(state) in labelled)])
    levels_by_size = {index.size: index.levels for index in indices if index.levels}
    wanted = {k: axis.levels or levels_by_size.get(axis.size, ()) for k, axis in enumerate(value.axes)}
    require_levels(name, value, wanted)
    return value.array


def by_label(x: Any, states: tuple[str, ...], argument: str = "x0") -> Any:
    """A state with labels as a mapping by name. Anything else stays as it is."""
    if isinstance(x, tuple) and set(getattr(x, "_fields", ())) == set(states):
        return x._asdict()  # type: ignore[attr-defined]
    if not has_labels(x) or np.ndim(x) != 1:
        return x
    (labels,), groups = labels_of(x), groups_of(states)
    if _only_count(labels) and set(labels) != set(states):
        return x
    names = [label.removesuffix("(0)") for label in labels]
    known = Spellings([*states, *groups])
    unknown = [name for name in names if find(name, known) is None]
    if not unknown:
        require_once(argument, zip(labels, names))
        return dict(zip(names, np.asarray(x).tolist()))
    is_one_group = len(groups) == 1 and next(iter(groups.values())).places.shape == (len(states),)
    if is_one_group and len(unknown) == len(names):
        return dict.fromkeys(groups, x)
    raise InputError(
        f"{argument} has the label {unknown[0]!r}, which is not among the states {brief_listing(states)}. "
        f"Rename it. {_BY_POSITION}"
    )
