"""A function of a model as a function of some of its numbers, with exact derivatives."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.kernels import executable
from .._graph.adapter import Traced
from .._models.base import Model, check_model
from .._models.names import initial_names, resolve
from .._support.arrays import Floats
from .._support.errors import InputError
from .._support.tracing import traceable


def inputs_of(model: Model, names: str | Sequence[str] | None = None) -> dict[str, np.ndarray]:
    """Some parameters and initial states by name. By default, all that the model has."""
    check_model(model)
    known = {
        **model.parameters,
        **({} if model.initial is None else dict(zip(initial_names(model.states), np.asarray(model.initial)))),
    }
    chosen = (
        list(known)
        if names is None
        else [resolve("parameter", name, known) for name in ([names] if isinstance(names, str) else names)]
    )
    if not chosen:
        raise InputError("Name at least one parameter.")
    return {name: np.asarray(known[name], dtype=float) for name in chosen}


def real_array(value: Any) -> Floats:
    """A function's result, which must be one array of real numbers."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise InputError(
            f"The function must return a number or an array, not a {type(value).__name__}. "
            "Pick a field, as in lambda m: ej.refine(point, m).value."
        ) from None
    if jnp.iscomplexobj(array):
        raise InputError("The function returns complex numbers. Return their .real or .imag part.")
    return array.astype(float)


def compiled_if_possible(fn: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    """`fn` compiled as a whole, or as it is if it has a search inside, which needs plain numbers."""
    try:
        traced = Traced(fn, *example)
        program: Callable[..., Any] = executable(traced, lambda: jax.jit(traced.__call__).trace(*example))
    except (InputError, jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        program = fn

    def run(*args: Any) -> Any:
        with traceable():
            return jax.tree.map(np.asarray, program(*args))

    return run
