"""Keeping track of the solves in a user's function, so that a sweep can tell which of its points failed."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
from jax.extend.core import get_opaque_trace_state

from .arrays import Flag


class _Record(NamedTuple):
    trace: Any
    flags: list[Flag]


_record: ContextVar[_Record | None] = ContextVar("solves", default=None)


@contextmanager
def recording_solves() -> Iterator[list[Flag]]:
    """A list that gets the `ok` of each solve that is traced here, unless another transformation lies in between."""
    token = _record.set(record := _Record(get_opaque_trace_state(), []))
    try:
        yield record.flags
    finally:
        _record.reset(token)


def record_solve(result: Any) -> None:
    """Add a result's `ok` to the list, if one is being kept."""
    record, ok = _record.get(), getattr(result, "ok", None)
    if record is not None and isinstance(ok, jax.core.Tracer) and record.trace == get_opaque_trace_state():
        record.flags.append(ok)
