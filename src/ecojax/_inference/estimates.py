"""Numbers by the name of their unknown."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._support.arrays import Floats
from .unknowns import Unknowns


class _WithArrays(dict[str, Any]):
    """A number for each unknown. The name of a free array gives all of its own."""

    unknowns: Unknowns

    def __missing__(self, name: str) -> Any:
        if name in self.unknowns.arrays:
            return np.array([self[own] for own in self])[self.unknowns.arrays[name]]
        if (own := self.unknowns.own_name(name)) not in self:
            raise KeyError(name)
        return self[own]


def _flattened(own: _WithArrays) -> tuple[Sequence[Any], Any]:
    return tuple(own.values()), tuple(own)


def _as_plain(names: Any, values: Any) -> Any:
    return dict(zip(names, values))


# JAX does not look inside a subclass of dict. It gives this one back as a plain dict.
jax.tree_util.register_pytree_node(_WithArrays, _flattened, _as_plain)


def by_name(unknowns: Unknowns, values: Floats) -> dict[str, Any]:
    """A number for each unknown that is not a noise."""
    plain = {name: value for name, value, own in zip(unknowns.names, values.tolist(), unknowns.is_noise) if not own}
    if not unknowns.arrays:
        return plain
    found = _WithArrays(plain)
    found.unknowns = unknowns
    return found
