"""Recognising a function that has been compiled before, by its code and the values that it refers to."""

import dis
import functools
import types
from typing import Any

import jax
import numpy as np


class _Same:
    """Equal only to a wrapper of the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


@functools.lru_cache(maxsize=512)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The global names that code reads, and the outer names that it assigns."""
    steps = list(dis.get_instructions(code))
    inner = [_names(c) for c in code.co_consts if isinstance(c, types.CodeType)]
    reads = frozenset(s.argval for s in steps if s.opname == "LOAD_GLOBAL").union(*(r for r, _ in inner))
    return reads, frozenset(s.argval for s in steps if s.opname in ("STORE_GLOBAL", "STORE_DEREF")).union(
        *(w for _, w in inner)
    )


def identity(value: Any, depth: int = 0) -> Any:
    """A key that is the same for a lambda written anew, and differs once a variable that it uses is reassigned."""
    if value is None or isinstance(value, bool | int | float | complex | str):
        return type(value), repr(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.size < 1e6:
        return value.shape, str(value.dtype), np.asarray(value).tobytes()
    if depth < 5 and isinstance(value, tuple):
        return type(value), tuple(identity(v, depth + 1) for v in value)
    if depth < 5 and isinstance(value, functools.partial):
        return identity((value.func, value.args, tuple(value.keywords.items())), depth + 1)
    if (
        depth < 5
        and isinstance(value, types.FunctionType)
        and (depth < 2 or not (value.__module__ or "").startswith(("jax", "ecojax", "numpy")))
    ):
        reads, writes = _names(value.__code__)
        used = {name: value.__globals__.get(name) for name in sorted(reads)}
        used |= {
            name: cell.cell_contents
            for name, cell in zip(value.__code__.co_freevars, value.__closure__ or ())
            if not repr(cell).endswith("empty>")
        }
        defaults = (*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values())
        return value.__code__, tuple(
            identity(v, depth + 1) for v in (*defaults, *(v for name, v in used.items() if name not in writes))
        )
    return _Same(value)
