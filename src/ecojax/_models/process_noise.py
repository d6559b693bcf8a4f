"""The sizes of process noise, by state: d log N = (N'/N) dt + sigma dW, and dx = x' dt + sigma dW if x is signed."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .._support.arrays import State
from .._support.errors import InputError
from .._support.tracing import is_traced, namespace
from .base import Model, spread
from .groups import places_of
from .names import resolve
from .numbers import with_values

# A model's own noise: for some states or groups, a number or the name of a parameter.
Declared = tuple[tuple[str, float | str], ...]
_EXAMPLE = 'noise must give a size for some states, as in {"N": 0.1}'


def declared_noise(
    given: Any, states: tuple[str, ...], parameters: Collection[str], indices: Collection[str]
) -> Declared:
    """The checked `noise` of `from_equations`."""
    if not (given is None or isinstance(given, Mapping)):
        raise InputError(f"{_EXAMPLE}.")
    found: dict[str, float | str] = {}
    for name, size in (given or {}).items():
        places_of(name, states, indices)
        if isinstance(size, str):
            found[name] = resolve("parameter", size, parameters)
        elif isinstance(size, int | float) and not isinstance(size, bool) and 0 <= size < math.inf:
            found[name] = float(size)
        else:
            raise InputError(f"The noise of {name} must be a parameter, or a number from 0 up, not {size!r}.")
    return tuple(found.items())


def sizes_of_noise(model: Model, noise: Any) -> State:
    """The sigma of every state, from a mapping in which text names a parameter. None is the model's own noise."""
    noise = dict(model._noise) or None if noise is None else noise
    if not isinstance(noise, Mapping):
        raise InputError(f"{_EXAMPLE}." + " This model has none of its own." * (noise is None))
    values = {
        name: model._numbers.find(size).value_in(model) if isinstance(size, str) else size
        for name, size in noise.items()
    }
    sizes: State = np.zeros(len(model.states))
    for places, value in spread(model, values, "noise"):
        sizes = with_values(sizes, places, value, namespace(sizes, value))
    if not is_traced(sizes) and (wrong := ~(np.isfinite(sizes) & (sizes >= 0))).any():
        k = np.argmax(wrong)
        raise InputError(f"The noise of {model.states[k]} must be a number from 0 up, not {sizes[k]:g}.")
    return sizes
