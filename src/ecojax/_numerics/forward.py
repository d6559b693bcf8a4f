"""Reverse derivatives of a function whose loops JAX can only differentiate forwards."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

Function = Callable[[Any, Any], Any]


def by_forward_mode(fn: Function, stand_in: Function | None = None) -> Function:
    """`fn(numbers, fixed)`, which gives float arrays, with one forward derivative for each number that moves.

    The rule is linear in the tangents, so it serves reverse mode too. `fixed` has no derivative. A `stand_in` is
    differentiated in place of `fn`.
    """
    wrapped = jax.custom_jvp(fn)

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        (numbers, layout), fixed = jax.tree.flatten(primals[0]), jax.lax.stop_gradient(primals[1])
        changes = {k: own for k, own in enumerate(jax.tree.leaves(tangents[0])) if not isinstance(own, SymbolicZero)}
        if not changes:
            value = fn(*primals)
            return value, jax.tree.map(jnp.zeros_like, value)

        def of_moving(moved: dict[int, Any]) -> tuple[Any, Any]:
            value = (stand_in or fn)(
                jax.tree.unflatten(layout, [moved.get(k, own) for k, own in enumerate(numbers)]), fixed
            )
            return value, value

        def along_changes(_: Any, slopes: dict[int, Any]) -> Any:
            return sum(jnp.tensordot(slopes[k], change, jnp.ndim(change)) for k, change in changes.items())

        slopes, value = jax.jacfwd(of_moving, has_aux=True)({k: numbers[k] for k in changes})
        return value, jax.tree.map(along_changes, value, slopes)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
