"""A model split into its structure, which is compiled once, and its numbers."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._support.errors import InputError
from .._support.tracing import Numeric, is_traced
from .base import Model, check_model, signed_states, vector_field
from .names import resolve


class Family:
    """All models that differ only in their parameter values.

    There is one object for each structure, so it is a cheap static argument of a compiled kernel. The numbers travel
    as a tuple of `leaves`, which keeps track of what is being differentiated, or as one flat vector `theta`.
    """

    def __init__(self, treedef: Any, fixed: tuple[Any, ...], shapes: tuple[tuple[int, ...], ...]) -> None:
        self._treedef, self._fixed, self.shapes = treedef, fixed, shapes
        self._offsets = np.cumsum([0, *(int(np.prod(s)) for s in shapes)])
        self.size = int(self._offsets[-1])
        numbered = self.model(np.arange(self.size, dtype=float))
        self.states = numbered.states
        self.n = len(self.states)
        self.signed = signed_states(numbered)
        self._places = numbered.parameters

    def build(self, leaves: Sequence[Any]) -> Model:
        """The model with these leaves."""
        numbers = iter(leaves)
        return self._treedef.unflatten([next(numbers) if f is None else f for f in self._fixed])

    def unpack(self, theta: Numeric) -> tuple[Any, ...]:
        """The leaves in a flat vector."""
        return tuple(
            theta[a:b].reshape(s) if s else theta[a] for a, b, s in zip(self._offsets, self._offsets[1:], self.shapes)
        )

    def model(self, theta: Numeric) -> Model:
        """The model with these numbers."""
        return self.build([np.asarray(v) if isinstance(v, np.generic) else v for v in self.unpack(theta)])

    def rates(self, theta: Numeric, x: Numeric, t: Numeric = 0.0) -> jax.Array:
        """dx/dt."""
        return self.rates_of(self.unpack(theta), t, x)

    def rates_of(self, leaves: Sequence[Any], t: Numeric, x: Numeric) -> jax.Array:
        """dx/dt, from the leaves."""
        return vector_field(self.build(leaves), t, x)

    def locate(self, parameter: object) -> tuple[str, int]:
        """A scalar parameter's own spelling and its place in theta."""
        name = resolve("parameter", parameter, self._places)
        if np.ndim(self._places[name]):
            raise InputError(
                f"{name} is an array. Only a scalar parameter can be varied: make the entry a field of its own."
            )
        return name, int(self._places[name])

    def names(self, mask: Numeric) -> tuple[str, ...]:
        """The states that a boolean mask selects."""
        return tuple(s for s, chosen in zip(self.states, mask) if chosen)

    @cached_property
    def autonomous(self) -> bool:
        """Whether the equations ignore the time."""
        shapes = (jax.ShapeDtypeStruct(s, jnp.result_type(float)) for s in ((self.size,), (self.n,), ()))
        program = jax.make_jaxpr(self.rates)(*shapes).jaxpr
        return not any(v is program.invars[-1] for step in program.eqns for v in step.invars)

    def require_autonomous(self, verb: str) -> None:
        """Refuse a model that depends on time."""
        if not self.autonomous:
            raise InputError(
                f"{verb} needs equations that do not depend on the time t. "
                "For a seasonally forced model, use simulate, or limit_cycle with forcing_period=."
            )


_family = lru_cache(maxsize=None)(Family)


def split(model: Model) -> tuple[Family, tuple[Any, ...]]:
    """A model's family and leaves."""
    check_model(model)
    if not jax.config.read("jax_enable_x64"):
        raise InputError("ecojax needs float64, which is switched off. Unset JAX_ENABLE_X64, or set it to 1.")
    everything, treedef = jax.tree.flatten(model._with_fields({"_initial": None}))
    leaves = tuple(leaf for leaf in everything if eqx.is_inexact_array(leaf))
    fixed = tuple(None if eqx.is_inexact_array(leaf) else leaf for leaf in everything)
    if any(eqx.is_array(f) for f in fixed):
        raise InputError(
            "A model's arrays must hold floats. Declare other data with eqx.field(static=True), as a tuple."
        )
    if not is_traced(leaves):
        for name, value in model.parameters.items():
            if not np.isfinite(value).all():
                raise InputError(f"The parameter {name} must be finite, not {value}.")
    return _family(treedef, fixed, tuple(leaf.shape for leaf in leaves)), leaves


def pack(leaves: Sequence[Any]) -> Numeric:
    """Leaves as one flat vector."""
    if is_traced(leaves):
        return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])
    return np.concatenate([np.zeros(0), *(np.asarray(leaf).ravel() for leaf in leaves)])


def flatten(model: Model) -> tuple[Family, Numeric]:
    """A model's family and flat vector of numbers."""
    family, leaves = split(model)
    return family, pack(leaves)


def flatten_plain(model: Model, verb: str) -> tuple[Family, np.ndarray]:
    """As `flatten`, for a search that runs in Python and needs an autonomous model."""
    family, theta = flatten(model)
    if is_traced(theta):
        raise InputError(
            f"{verb} is a search whose result has no fixed size, so it cannot run under jit, vmap or grad. "
            "Call it once outside, and pass what it finds to ej.refine."
        )
    family.require_autonomous(verb)
    return family, theta
