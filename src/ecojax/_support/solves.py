"""Marking the solves in a traced function, so that a sweep can tell which of its points failed."""

from typing import Any

import jax

from .arrays import Flag

# The title of the call that stands in a traced program for each solve. XLA removes it, since nothing uses its result.
SOLVE_MARK = "solve_has_failed"


@jax.jit
def solve_has_failed(ok: jax.Array) -> Flag:
    return ~ok


def mark_solve(result: Any) -> None:
    """Leave a mark on a result's `ok`, if that is being traced."""
    if isinstance(ok := getattr(result, "ok", None), jax.core.Tracer):
        solve_has_failed(ok)
