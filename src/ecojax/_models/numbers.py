"""What a name such as "r", "A", "A[0,1]", "S(0)" or "I[3](0)" stands for among a model's numbers."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Floats
from .._support.errors import InputError, UnknownNameError, unknown
from .groups import blocks_of, entry_name, place_on, places_of, split_entry
from .indices import Arrays
from .names import find, initial_names, require_once


class Number(NamedTuple):
    """A parameter or an entry of one, or else the initial value of the states at some `places`.

    Attributes:
        name: Its own spelling.
        shape: That of its value.
        at: The place of an entry in its parameter.
    """

    name: str
    shape: tuple[int, ...]
    parameter: str | None = None
    at: tuple[int, ...] = ()
    places: Any = None

    @property
    def identity(self) -> Hashable:
        """The same for all spellings of one number, such as "C[0,1]" and "C[child,adult]"."""
        return (self.parameter, self.at) if self.parameter else (self.shape, *np.ravel(self.places))

    def value_in(self, model: Any) -> Any:
        """Its value in a model, or in each of a batch."""
        if self.parameter is None:
            return model.initial[..., self.places]
        value = model.parameters[self.parameter]
        return value[(..., *self.at)] if self.at else value


class Numbers(NamedTuple):
    """The names of a model's parameters, the axes of those that are arrays, and its states."""

    parameters: Collection[str]
    arrays: Arrays
    states: tuple[str, ...]

    def find(self, name: object, what: str = "parameter") -> Number:
        """The number, or the array, that a name stands for."""
        if (whole := find(name, self.parameters)) is not None:
            return Number(whole, tuple(axis.size for axis in self.arrays.axes.get(whole, ())), whole)
        base, labels = split_entry(name)
        if labels and (whole := find(base, self.parameters)) is not None:
            return self._entry(whole, labels)
        state = str(name).strip().removesuffix("(0)")
        starts_a_block = state != str(name).strip() and find(split_entry(state)[0], blocks_of(self.states))
        if starts_a_block or find(name, initial_names(self.states)):
            places = places_of(state, self.states, self.arrays.indices)
            return Number(f"{state if np.ndim(places) else self.states[places]}(0)", np.shape(places), places=places)
        if (state := find(name, self.states)) is not None:
            raise UnknownNameError(f"Unknown {what} {name!r}. That is a state, whose initial value is '{state}(0)'.")
        raise unknown(what, name, [*self.parameters, *initial_names(blocks_of(self.states))])

    def one(self, name: object) -> Number:
        """As `find`, where it must be a single number."""
        number = self.find(name)
        if number.shape:
            first = f"{self.states[number.places.flat[0]]}(0)" if number.parameter is None else self.entries(number)[0]
            raise InputError(f"{number.name} is an array. Name one of its entries, as in {first!r}.")
        return number

    def given(self, pairs: Sequence[tuple[str, Any]], keywords: Mapping[str, Any]) -> list[tuple[Number, Any]]:
        """Each number with its value, from the items of a mapping and from keywords, which hold over those."""
        found: dict[Hashable, tuple[Number, Any]] = {}
        for items in (pairs, list(keywords.items())):
            numbers = [self.find(name) for name, _ in items]
            require_once("the values", ((name, number.identity) for (name, _), number in zip(items, numbers)))
            found |= {number.identity: (number, value) for number, (_, value) in zip(numbers, items)}
        return list(found.values())

    def entries(self, number: Number) -> list[str]:
        """The name of each single number in an array."""
        if number.parameter is None:
            return initial_names(self.states[k] for k in np.ravel(number.places))
        return [entry_name(number.name, own) for own in product(*self.arrays.labels_along(number.shape))]

    def listed_as(self, parameter: str, at: tuple[int, ...]) -> str:
        """The name that `entries` has for one entry."""
        labels = self.arrays.labels_along([axis.size for axis in self.arrays.axes[parameter]])
        return entry_name(parameter, (own[k] for own, k in zip(labels, at)))

    def _entry(self, parameter: str, labels: tuple[str, ...]) -> Number:
        axes, name = self.arrays.axes.get(parameter, ()), entry_name(parameter, labels)
        if len(labels) != len(axes):
            shape = f"has the shape {tuple(axis.size for axis in axes)}" if axes else "is one number"
            raise InputError(f"{name} does not exist: {parameter} {shape}.")
        index = (place_on(k, axis.size, self.arrays.levels_for(k, axis), name) for k, axis in zip(labels, axes))
        return Number(name, (), parameter, tuple(index))


def require_one_number(name: str, value: Floats) -> None:
    """Refuse an array in the place of one number."""
    if np.ndim(value):
        raise InputError(
            f"{name} is one number, so it cannot take values of shape {np.shape(value)}. "
            "To try several values, use ej.sweep."
        )


def with_entries(array: Any, entries: Mapping[tuple[int, ...], Any], xp: Any) -> Any:
    """A copy of an array in which some entries have other values."""
    return with_values(array, tuple(np.transpose(list(entries))), xp.stack(list(entries.values())), xp)


def with_values(array: Any, places: Any, values: Any, xp: Any) -> Any:
    """A copy of an array with other values at some places, in NumPy or in JAX."""
    if xp is not np:
        return xp.asarray(array).at[places].set(values)
    copy = np.array(array)
    copy[places] = values
    return copy
