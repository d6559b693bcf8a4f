"""What a pure function does differently in a plain call and under a JAX transformation."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Count, Flag, Floats
from .errors import InputError, NumericalError
from .solves import mark_solve

Tree = TypeVar("Tree")
_is_tracer, _leaves = jax.core.Tracer.__instancecheck__, jax.tree_util.tree_leaves


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is inside `jit`, `vmap` or `grad`."""
    # The searches ask this at every step, so it avoids Python's slower loops.
    if len(trees) == 1 and type(trees[0]) is np.ndarray:
        return False
    return any(map(_is_tracer, _leaves(trees)))


def concrete(value: Any) -> np.ndarray | None:
    """The numbers in `value`, which `grad` alone still knows, or None under `jit` and `vmap`."""
    if is_traced(value):
        value = jax.lax.stop_gradient(value)
    return None if is_traced(value) else np.asarray(value)


def without_derivative(tree: Tree) -> Tree:
    """The same values, as constants to `grad`."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def floats(name: str, value: Any) -> Floats:
    """`value` as a float array. Plain numbers stay in NumPy, which compiles nothing."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must be numeric, not {repr(value)[:80]}.")
    return array.astype(float)


def nan_unless(ok: Flag, tree: Tree) -> Tree:
    """Turn the float leaves of a failed result into NaN. Multiplying carries the NaN into derivatives too."""
    factor = namespace(ok, tree).where(ok, 1.0, np.nan)
    return jax.tree.map(lambda x: x * factor if jnp.issubdtype(jnp.result_type(x), jnp.inexact) else x, tree)


def raise_on_failure(result: Any, status: Count, messages: Mapping[int, str]) -> None:
    """In a plain call, raise the message that belongs to a status other than zero."""
    mark_solve(result)
    if not is_traced(result, status) and int(status):
        raise NumericalError(messages[int(status)])


def is_single(result: Any) -> bool:
    """Whether a result holds the numbers of one call, and so can print as a table."""
    return not is_traced(result) and np.ndim(result.ok) == 0


def namespace(*trees: Any) -> Any:
    """NumPy for plain numbers, which compiles nothing, and jax.numpy under a transformation."""
    return jnp if is_traced(*trees) else np


def while_loop(keep_going: Callable[[Tree], Any], body: Callable[[Tree], Tree], state: Tree, xp: Any) -> Tree:
    """A loop in Python for NumPy, and a compiled one for jax.numpy."""
    if xp is not np:
        return jax.lax.while_loop(keep_going, body, state)
    while keep_going(state):
        state = body(state)
    return state


def choose(condition: Flag, a: Tree, b: Tree) -> Tree:
    """a if the condition holds, and b if not."""
    if is_traced(condition):
        return jax.tree.map(lambda u, v: jnp.where(condition, u, v), a, b)
    return a if condition else b


def only_if(condition: Flag, fn: Callable[[Any], Tree], value: Any) -> Tree:
    """`fn(value)` if the condition holds, or else the value. A batch skips it if no member needs it."""
    return jax.lax.while_loop(
        lambda state: state[0], lambda state: (jnp.zeros((), bool), fn(state[1])), (condition, value)
    )[1]


def on_host(tree: Tree) -> Tree:
    """Plain numbers as NumPy arrays. Traced ones stay as they are."""
    return tree if is_traced(tree) else jax.tree.map(lambda v: np.asarray(v) if isinstance(v, jax.Array) else v, tree)


def compiling() -> AbstractContextManager[None]:
    """Keep loops as loops even under `jax.disable_jit`, which would write out every step of a solve."""
    return jax.disable_jit(False)


@contextmanager
def traceable() -> Iterator[None]:
    """Explain the errors of a user's function that JAX cannot trace."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"The function cannot be traced by JAX ({type(error).__name__}). Use jax.numpy in place of numpy and math, "
            "jnp.where in place of if, and no float() on anything that depends on the model."
        ) from error
