"""The parts of a syntax tree that run over indices, as array operations.

A value has an axis for each index that is in scope, with length 1 where it does not depend on that index. A value that
depends on none may be a plain number.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._support.arrays import Floats
from .indices import Ends


class Place(NamedTuple):
    """What stands for one axis in brackets: the index on some axis of the scope plus an offset, or the offset alone.

    `levels` are those of that index, or those among which the offset was named.
    """

    axis: int | None
    offset: int = 0
    ends: Ends = Ends.ZERO
    levels: tuple[str, ...] = ()


class Entry(NamedTuple):
    """An array with its brackets, where `rank` indices are in scope. It `varies` along a trajectory."""

    name: str
    places: tuple[Place, ...]
    rank: int
    varies: bool

    @property
    def may_vanish(self) -> bool:
        """Whether it reaches beyond an end, where it is zero."""
        return any(place.axis is not None and place.offset and place.ends is Ends.ZERO for place in self.places)

    def of(self, array: Floats) -> Floats:
        """Its value, from that of the whole array."""
        array = jnp.asarray(array)[tuple(own.offset if own.axis is None else slice(None) for own in self.places)]
        running = [place for place in self.places if place.axis is not None]
        for k, place in enumerate(running):
            array = _shifted(array, k, place.offset, place.ends)
        axes = [place.axis or 0 for place in running]
        distinct = sorted(set(axes))
        if len(distinct) < len(axes):
            counts = np.ix_(*(np.arange(array.shape[axes.index(axis)]) for axis in distinct))
            array = array[tuple(counts[distinct.index(axis)] for axis in axes)]
        else:
            array = array.transpose([axes.index(axis) for axis in distinct])
        return jnp.expand_dims(array, [k for k in range(self.rank) if k not in distinct]) if axes else array


def _shifted(array: Floats, axis: int, offset: int, ends: Ends) -> Floats:
    """Entry i of the result is entry i + offset."""
    size = array.shape[axis]

    def part(first: int, last: int) -> Floats:
        return lax.slice_in_dim(array, first, last, axis=axis)

    if not offset:
        return array
    if ends is Ends.WRAP:
        return jnp.concatenate([part(offset % size, size), part(0, offset % size)], axis)
    count = min(abs(offset), size)
    edge = part(size - 1, size) if offset > 0 else part(0, 1)
    shape = (*array.shape[:axis], count, *array.shape[axis + 1 :])
    beyond = jnp.zeros(shape) if ends is Ends.ZERO else jnp.broadcast_to(edge, shape)
    return jnp.concatenate([part(count, size), beyond] if offset > 0 else [beyond, part(0, size - count)], axis)


class Count(NamedTuple):
    """An index as a number."""

    axis: int
    size: int
    rank: int

    def values(self) -> Floats:
        """0, 1, and so on, along its own axis."""
        return np.arange(float(self.size)).reshape([-1 if k == self.axis else 1 for k in range(self.rank)])


def along_last(value: Floats, size: int) -> list[Floats]:
    """The value at each place of the last index in scope."""
    if not jnp.ndim(value):
        return [value] * size
    return [lax.index_in_dim(value, k % value.shape[-1], -1, keepdims=False) for k in range(size)]


def summed(fixed: Floats, moving: Floats, size: int) -> Floats:
    """The sum of a product over the last index in scope. It is a matrix product where the factors allow."""
    own, other = jnp.shape(fixed), jnp.shape(moving)
    if own and other and own[-1] == other[-1] == size and not any(a > 1 and b > 1 for a, b in zip(own[:-1], other)):
        first, second = ([k for k, length in enumerate(shape[:-1]) if length > 1] for shape in (own, other))
        left, right = fixed.reshape([own[k] for k in (*first, -1)]), moving.reshape([other[k] for k in (*second, -1)])
        product = jnp.tensordot(left, right, (-1, -1)).transpose(np.argsort(first + second).tolist())
        return product.reshape(np.broadcast_shapes(own, other)[:-1])
    terms = fixed * moving
    return terms.sum(axis=-1) if jnp.shape(terms)[-1:] == (size,) else size * (terms[..., 0] if terms.ndim else terms)


class Cases(NamedTuple):
    """An array from several expressions, the most general first. A key has a place, or None, for each axis."""

    shape: tuple[int, ...]
    keys: tuple[tuple[int | None, ...], ...]

    def mask(self, key: tuple[int | None, ...]) -> np.ndarray:
        """The entries that a key covers."""
        mask = np.zeros(self.shape, bool)
        mask[tuple(slice(None) if place is None else place for place in key)] = True
        return mask

    @property
    def covered(self) -> np.ndarray:
        """The entries that any key covers."""
        return np.any([*map(self.mask, self.keys)], axis=0)

    def of(self, values: list[Floats]) -> Floats:
        """The array, from the value of each expression. An entry that none covers is zero."""
        result = jnp.zeros(self.shape)
        for key, value in zip(self.keys, values):
            fixed = [k for k, place in enumerate(key) if place is not None]
            value = jnp.broadcast_to(jnp.expand_dims(value, fixed) if jnp.ndim(value) else value, self.shape)
            result = jnp.where(self.mask(key), value, result) if fixed else value
        return result
