"""Two things that `vmap` alone would do wastefully."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._support.arrays import Count, Flag


@jax.custom_batching.custom_vmap
def any_member(flag: Flag) -> Flag:
    """Whether a flag holds for any member of a batch. A loop on it does not copy its arrays at each turn."""
    return flag


any_member.def_vmap(lambda size, batched, flags: (any_member(jnp.any(flags)), False))


def for_each_row(fn: Callable[..., Any], *rows: Any) -> Callable[[Count], Any]:
    """`fn` of some rows, computed together and read one by one. A part that is the same for all is kept once."""
    layouts: list[Any] = []
    differs: list[bool] = []

    @jax.custom_batching.custom_vmap
    def note(row: Any, leaves: list[Any]) -> tuple[()]:
        return ()

    @note.def_vmap
    def _(size: int, is_batched: Any, row: Any, leaves: list[Any]) -> Any:
        # The batch of the rows comes first. One that a caller makes comes later, and is no concern here.
        differs[:] = differs or is_batched[1]
        return (), ()

    def apart(*row: Any) -> tuple[dict[int, Any], ...]:
        leaves, layout = jax.tree.flatten(fn(*row))
        layouts.append(layout)
        note(row, jax.lax.stop_gradient(leaves))
        return tuple({k: leaf for k, leaf in enumerate(leaves) if differs[k] == side} for side in (True, False))

    own, shared = jax.vmap(apart, out_axes=(0, None))(*rows)
    return lambda j: layouts[0].unflatten([own[k][j] if k in own else shared[k] for k in range(len(differs))])
