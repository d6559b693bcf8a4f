"""A model split into its structure, which is traced and compiled once, and its numbers."""

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.cache import remembered
from .._graph import nodes
from .._graph.adapter import Traced
from .._graph.reading import MOST_OPERATIONS, Reading, read
from .._support.arrays import Floats, Leaves, Mask, Scalar, State, Theta
from .._support.errors import InputError
from .._support.tracing import is_traced, namespace
from .base import Model, check_model, signed_states, vector_field
from .cast import Cast
from .equations import EquationModel
from .groups import in_words
from .names import initial_names
from .outside_values import Snapshot, snapshot_of
from .paths import as_floats, is_parameter

T = TypeVar("T")
# The scalar operations of equation text that are read one by one.
MOST_IN_TEXT = 200_000


class Outline(NamedTuple):
    """A model's pytree: its structure, its leaves with None for each parameter, and the parameters' shapes."""

    treedef: Any
    fixed: tuple[Any, ...]
    shapes: tuple[tuple[int, ...], ...]


class Family:
    """All models that differ only in their numbers. Families are equal if their rates trace to the same program.

    The numbers travel as a tuple of `leaves`, which keeps track of what is being differentiated, or as one flat vector
    `theta`, which ends with the initial state from the place `first_initial` on.

    Attributes:
        signed: The states that may be negative.
        tallies: The states that `without` has left out. They are populations whose rate is zero.
        program: The model's own rates, as a function of the leaves, the time and the state.
        is_text: Whether the rates are equation text, and so hold none of a user's code.
        is_driven: Whether the model has inputs or events.
        looks_back: Whether it takes a past. Its `program` is then for a constant one; see `delays`.
        has_history: Whether its text declares the past before a run.
        infers_populations: Whether nobody declared its populations, as in another tool's file.
    """

    def __init__(self, outline: Outline) -> None:
        self._outline = outline
        self._offsets = np.cumsum([0, *map(math.prod, outline.shapes)]).tolist()
        self.first_initial = self._offsets[-1]
        # A model whose every number is its own place in theta tells where each name leads.
        numbered = self.model(np.arange(self.first_initial, dtype=float))
        self.states, self.n = numbered.states, len(numbered.states)
        self.size = self.first_initial + self.n
        self.signed, self.tallies = signed_states(numbered), np.zeros(self.n, bool)
        self.has_signed = bool(self.signed.any())
        self._places = {name: np.asarray(places).astype(int) for name, places in numbered.parameters.items()}
        self.numbers, self.is_driven = numbered._numbers, numbered._driven is not None
        _refuse_hidden_drive(numbered)
        self.program, self.is_text = self.trace(vector_field), numbered._is_text
        self.looks_back, self.has_history = numbered._looks_back, numbered._has_history
        self.infers_populations = numbered._infers_populations
        self._derived: dict[Hashable, Any] = {}
        # A class can take these from outside the model, and they do not show in the program.
        with_delays = self.trace(_rates_with_marked_past) if self.looks_back and not self.is_text else None
        self._declared = (self.states, self.signed.tobytes(), numbered._infected)
        self._programs = (self.program,) if with_delays is None else (self.program, with_delays)
        self._key = (outline, self._declared, self._programs, self.tallies.tobytes())
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Family) and self._key == other._key

    def __reduce__(self) -> tuple[Any, ...]:
        # The structure of a pytree does not survive pickling, and a model does.
        return _restored, (self.model(np.ones(self.first_initial)), self.tallies)

    def resembles(self, other: "Family") -> bool:
        """As ==, for two with one outline, but passing over the callbacks in their programs."""
        return self._declared == other._declared and all(map(Traced.resembles, self._programs, other._programs))

    def derived(self, key: Hashable, make: Callable[[], T]) -> T:
        """Something that follows from the equations alone, which is made once."""
        try:
            return self._derived[key]
        except KeyError:
            pass
        return self._derived.setdefault(key, make())

    def without(self, tallies: np.ndarray) -> "Family":
        """The same models with some states, on which no rate depends, held at zero."""

        def make() -> Family:
            other = copy.copy(self)
            other.tallies, other.signed, other._derived = tallies, self.signed & ~tallies, {}
            other.has_signed = bool(other.signed.any())
            other._key = (self._outline, self._declared, self._programs, tallies.tobytes())
            other._hash = hash(other._key)
            return other

        return self.derived(("without", tallies.tobytes()), make) if tallies.any() else self

    def with_program(self, program: Traced) -> "Family":
        """The same numbers and states with other rates, and with neither inputs nor events."""
        other = copy.copy(self)
        other.program, other.is_driven, other._derived = program, False, {}
        other._programs = (program,)
        other._key = (self._outline, self._declared, other._programs, self.tallies.tobytes())
        other._hash = hash(other._key)
        return other

    def __copy__(self) -> "Family":
        other = object.__new__(Family)
        vars(other).update(vars(self))
        return other

    def trace(self, fn: Callable[[Model, Scalar, State], Floats], n: int | None = None) -> Traced:
        """A function of a model, the time and the state, as a program of the leaves, the time and the state."""
        leaves = tuple(jax.ShapeDtypeStruct(shape, float) for shape in self._outline.shapes)
        time, state = jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((n or self.n,), float)
        return Traced(lambda numbers, t, x: fn(self.build(numbers), t, x), leaves, time, state)

    def read(self, program: Traced, n: int | None = None) -> Reading:
        """The graph of a program from `trace`."""
        theta = np.array([nodes.parameter(k) for k in range(self.first_initial)], dtype=object)
        leaves = [np.asarray(leaf, dtype=object) for leaf in self.unpack(theta)]
        states = np.array([nodes.state(k) for k in range(n or self.n)], dtype=object)
        room = MOST_IN_TEXT if self.is_text else MOST_OPERATIONS
        return read(program, [*leaves, np.asarray(nodes.TIME, dtype=object), states], room=room)

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shapes of the leaves."""
        return self._outline.shapes

    def build(self, leaves: Sequence[Floats]) -> Model:
        """The model with these leaves."""
        numbers = iter(leaves)
        return self._outline.treedef.unflatten([next(numbers) if f is None else f for f in self._outline.fixed])

    def leaves_of(self, model: Model) -> list[Floats]:
        """The inverse of `build`."""
        return [leaf for leaf, fixed in zip(jax.tree.leaves(model), self._outline.fixed) if fixed is None]

    def unpack(self, theta: Theta) -> Leaves:
        """The leaves in a flat vector."""
        if is_traced(theta) and not any(self._outline.shapes):
            # One step to trace, where indexing would take one for each leaf.
            return jnp.unstack(theta)[: self.first_initial]
        spans = zip(pairwise(self._offsets), self._outline.shapes)
        return tuple(theta[a:b].reshape(shape) if shape else theta[a] for (a, b), shape in spans)

    def pack(self, leaves: Sequence[Floats]) -> jax.Array:
        """The parameters as a flat vector, in JAX."""
        return jnp.concatenate([np.zeros(0), *(jnp.ravel(leaf) for leaf in leaves)])

    def entries(self, leaves: Sequence[Floats]) -> list[Scalar]:
        """The parameters one by one, each apart from the others."""
        return [leaf[index] if index else leaf for leaf in leaves for index in np.ndindex(np.shape(leaf))]

    def entry(self, leaves: Sequence[Floats], place: int) -> Scalar:
        """One of the `entries` of some leaves, without taking the others apart."""
        for leaf in leaves:
            if place < np.size(leaf):
                return leaf[np.unravel_index(place, np.shape(leaf))] if np.ndim(leaf) else leaf
            place -= np.size(leaf)
        raise IndexError(place)

    def model(self, theta: Theta) -> Model:
        """The model with these parameters."""
        return self.build([np.asarray(v) if isinstance(v, np.generic) else v for v in self.unpack(theta)])

    def rates(self, theta: Theta, x: State, t: Scalar = 0.0) -> jax.Array:
        """dx/dt, by the model's own code."""
        return self.rates_of(self.unpack(theta), t, x)

    def rates_of(self, leaves: Sequence[Floats], t: Scalar, x: State) -> jax.Array:
        """As `rates`, from the leaves."""
        rates = self.program(tuple(leaves), jnp.asarray(t, dtype=float), x)
        return jnp.where(self.tallies, 0.0, rates) if self.tallies.any() else rates

    def locate(self, parameter: object) -> tuple[str, int]:
        """The own spelling of a parameter, an entry, or an initial value such as "S(0)", and its place in theta."""
        number = self.numbers.one(parameter)
        if number.parameter is None:
            return number.name, self.first_initial + number.places
        return number.name, int(self._places[number.parameter][number.at])

    @cached_property
    def parameter_names(self) -> dict[int, str]:
        """What the number at each place of theta is called."""
        return {
            int(place): f"{name}[{','.join(map(str, index))}]" if index else name
            for name, places in self._places.items()
            for index, place in np.ndenumerate(places)
        }

    def names(self, mask: Mask) -> tuple[str, ...]:
        """The states that a boolean mask selects."""
        return tuple(s for s, chosen in zip(self.states, mask) if chosen)

    @property
    def cast(self) -> Cast:
        """What chooses the words for a face."""
        return self.derived("cast", lambda: self.build(range(len(self.shapes)))._cast)  # type: ignore[arg-type]

    def in_words(self, mask: Mask) -> str:
        """Those states as in a sentence."""
        return in_words(self.names(mask), self.states)

    def face_of(self, x: State) -> Mask:
        """The states that are present in x. Signed states always are, and tallies never."""
        return (self.signed | (x != 0)) & ~self.tallies


def _refuse_hidden_drive(model: Model) -> None:
    def is_part(part: Any) -> bool:
        return part is not model and isinstance(part, EquationModel)

    parts = filter(is_part, jax.tree.leaves(model, is_leaf=is_part))
    if model._driven is None and any(part._driven for part in parts):
        raise InputError(
            f"{type(model).__name__} holds a model with inputs or events, which would be passed over inside a class. "
            "Write the whole model with ej.from_equations."
        )


def _rates_with_marked_past(model: Model, t: Scalar, x: State) -> Floats:
    """The rates under a past that has the delay in it, so that their program shows each delay and where it is used."""

    def past(delay: Floats) -> State:
        lengths = jnp.asarray(delay, dtype=float)
        return jnp.broadcast_to(x, (*lengths.shape, len(x))) + lengths[..., None]

    return vector_field(model, t, x, past)


@dataclass
class _Latest:
    """The family of a class when it was last traced, with a snapshot of all that its code could read then."""

    family: Family | None = None
    snapshot: Snapshot | None = None


def _family_of(outline: Outline) -> Family:
    """The family as the model's code stands now. A class is traced again if what it reads may have changed."""
    structure = outline.treedef.unflatten(outline.fixed)
    if structure._is_text:
        return remembered(outline, lambda: Family(outline))
    latest = remembered(outline, _Latest)
    if latest.family is None or latest.snapshot is None or latest.snapshot != snapshot_of(structure):
        family, snapshot = Family(outline), snapshot_of(structure)
        if latest.family is None or _has_changed(latest.family, family, is_sure=snapshot is not None):
            latest.family = family
        latest.snapshot = snapshot
    return latest.family


def _has_changed(old: Family, new: Family, is_sure: bool) -> bool:
    """Whether a new trace differs from the old. It `is_sure` that something has changed if a snapshot has."""
    if new == old:
        return False
    # With a callback no two traces are equal, and without a snapshot every call would then compile.
    return is_sure or not new.resembles(old) or new == Family(new._outline)


def _restored(model: Model, tallies: np.ndarray) -> Family:
    return split(model)[0].without(tallies)


def split(model: Model) -> tuple[Family, Leaves]:
    """A model's family and leaves."""
    check_model(model)
    if not jax.config.read("jax_enable_x64"):
        raise InputError("ecojax needs float64, which is switched off. Unset JAX_ENABLE_X64, or set it to 1.")
    pairs, treedef = jax.tree.flatten_with_path(model._with_initial(None))
    fixed = tuple(None if is_parameter(model, path, leaf) else leaf for path, leaf in pairs)
    leaves = tuple(as_floats(leaf) for (_, leaf), kept in zip(pairs, fixed) if kept is None)
    if any(eqx.is_array(leaf) for leaf in fixed):
        raise InputError(
            "A model's arrays must hold floats. Declare other data with eqx.field(static=True), as a tuple."
        )
    if not is_traced(leaves):
        for name, value in model.parameters.items():
            if not np.isfinite(value).all():
                raise InputError(
                    f"The parameter {name} must be finite, not {np.ravel(value)[np.argmin(np.isfinite(value))]}."
                )
    outline = Outline(treedef, fixed, tuple(leaf.shape for leaf in leaves))
    return _family_of(outline), leaves


def flatten(model: Model) -> tuple[Family, Theta]:
    """A model's family and flat vector of numbers. A missing initial state is zeros."""
    family, leaves = split(model)
    initial = model.initial
    parts = [*leaves, np.zeros(family.n) if initial is None else initial]
    xp = namespace(parts)
    return family, xp.concatenate([xp.ravel(xp.asarray(part)) for part in parts])


def value_of(model: Model, name: str) -> Floats:
    """A parameter, an entry of one, or an initial value."""
    return model._numbers.find(name).value_in(model)


def model_at(model: Model, family: Family, theta: Theta, free: Sequence[str]) -> Model:
    """`model` with other parameters, and with another initial state if some of the `free` names are in it."""
    theta = theta if is_traced(theta) else np.asarray(theta)
    moves_initial = not set(free).isdisjoint(initial_names(family.states))
    initial = theta[family.first_initial :] if moves_initial else model._initial
    following = model._following - {name.removesuffix("(0)") for name in free}
    return family.model(theta)._with_initial(initial, following)
