"""The two forms of a state: an array, which compiles quickly, or a tuple of scalars, which fills a batch's vectors."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._support.arrays import Floats, Scalar


def each(fn: Callable[..., Any], *states: Any) -> Any:
    """`fn` of each coordinate."""
    return tuple(map(fn, *states)) if isinstance(states[0], tuple) else fn(*states)


def largest(state: Any) -> Scalar:
    """The largest of coordinates that are not negative, or NaN if any is."""
    if not isinstance(state, tuple):
        return jnp.max(state, initial=0.0)
    return reduce(jnp.maximum, state) if state else np.float64(0)


def scalars(array: Floats) -> tuple[Floats, ...]:
    """The tuple form of an array."""
    return tuple(array[i] for i in range(len(array)))


def stacked(state: Any) -> Floats:
    """The array form of either."""
    return jnp.stack(state) if isinstance(state, tuple) else state


def select(mask: Any, a: Any, b: Any) -> Any:
    """a where the mask holds, and b elsewhere. A single flag that is known beforehand costs nothing."""
    return (a if mask else b) if isinstance(mask, np.bool_) else jnp.where(mask, a, b)
