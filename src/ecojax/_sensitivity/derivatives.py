"""A function of a model as a function of some of its numbers, with exact derivatives."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.kernels import executable
from .._graph.adapter import Traced
from .._models.base import Model, check_model
from .._models.groups import blocks_of, members_of
from .._models.names import initial_names
from .._support.arrays import Floats
from .._support.errors import InputError
from .._support.tracing import traceable


def inputs_of(model: Model, names: str | Sequence[str] | None = None) -> dict[str, np.ndarray]:
    """Some parameters and initial states by name. By default, all that the model has."""
    check_model(model)
    # What follows a formula for the start moves with the other numbers.
    parameters = [name for name in model.parameters if name not in model._following]
    independent = [
        name for name in blocks_of(model.states) if model._following.isdisjoint(members_of([name], model.states))
    ]
    numbers, starts = model._numbers, () if model.initial is None else initial_names(independent)
    chosen = [*parameters, *starts] if names is None else [names] if isinstance(names, str) else names
    if not (found := [*map(numbers.find, chosen)]):
        raise InputError("Name at least one parameter.")
    if model.initial is None and (missing := [number.name for number in found if number.parameter is None]):
        raise InputError(f"The model has no initial state, so there is no {missing[0]}. Give it one with replace.")
    return {number.name: np.asarray(number.value_in(model), dtype=float) for number in found}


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
