"""A number that depends on the state, given by a user as text or as a function."""

from collections.abc import Callable

import jax.numpy as jnp

from .._graph.adapter import Traced
from .._support.arrays import Floats, Scalar, State
from .._support.tracing import traceable
from .base import Model
from .equations import parse_for, scope_of
from .expression import Syntax, evaluate
from .family import Family


def quantity(model: Model, family: Family, given: str | Syntax | Callable[[State], Floats], where: str) -> Traced:
    """An expression or a function of the state, as a program of the leaves, the time and the state.

    A function is traced at every call, so the compiled code that uses it can never belong to an earlier one.
    """
    tree = given if callable(given) or isinstance(given, Syntax) else parse_for(model, given, where)

    def value(own: Model, t: Scalar, x: State) -> Floats:
        found = evaluate(tree, scope_of(own, t, x)) if isinstance(tree, Syntax) else tree(x)
        return jnp.asarray(found, dtype=float).reshape(())

    with traceable():
        return family.trace(value)
