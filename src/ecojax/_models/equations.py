"""Models written as equation text."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._support.arrays import Elementwise, Floats, Scalar, State
from .._support.errors import InputError
from .._support.files import PathLike
from .._support.tables import brief_listing, listing
from .._support.tables import ends as ends_of
from .._support.tracing import is_traced, namespace
from . import start_values
from .base import Model, Past, as_parameter, constant_past, named_states
from .events import Assignments, Event, event_in_words
from .expression import PAST, Form, Syntax, evaluate, names_in
from .groups import blocks_of, by_block, groups_of, members_of, split_entry
from .indices import Arrays, Ends, Index
from .inputs import INTERPOLATIONS, Table, TimeScale
from .labels import Labels, by_label, require_levels, require_one_order, require_order_of_axes
from .memory_starts import memories_moved_by, memory_states, with_following_memories, with_missing_memories
from .numbers import require_one_number
from .parameter_tables import read_value
from .parser import parse
from .paths import as_floats
from .process_noise import Declared
from .start_formulas import StartFormula, formulas_moved_by


@dataclass(frozen=True)
class Parsed:
    """Parsed equations, one for each group or other state. Two models with equal ones share their compiled code."""

    states: tuple[str, ...]
    parameters: tuple[str, ...]
    positive: bool | tuple[str, ...]
    definitions: tuple[tuple[str, Syntax], ...]
    equations: tuple[Syntax, ...]
    memories: tuple[tuple[tuple[str, ...], Syntax], ...]
    varying: frozenset[str]
    has_delays: bool
    history: Assignments
    starts: tuple[StartFormula, ...]
    infected: tuple[str, ...]
    noise: Declared
    # Each input, and whether it holds its values between rows; and how each one's times are counted.
    inputs: tuple[tuple[str, bool], ...]
    time_scales: tuple[TimeScale, ...]
    events: tuple[Event, ...]
    indices: tuple[tuple[str, Index], ...]
    axes: tuple[tuple[str, tuple[Index, ...]], ...]
    outputs: tuple[str, ...]
    source: dict[str, Any] = field(compare=False)
    # The levels by which the text runs along each array's axes, and the labels that arrays had in place of levels.
    levels: dict[str, dict[int, Labels]] = field(compare=False)
    labels: frozenset[Labels] = field(compare=False)
    notes: tuple[str, ...] = field(default=(), compare=False)
    # Whether `positive` was not declared, but shown from the equations at some values of the numbers.
    infers_populations: bool = False


class EquationModel(Model):
    """A model from `from_equations` or `load_model`."""

    _program: Parsed = eqx.field(static=True)
    _values: tuple[Any, ...]
    _tables: tuple[Table, ...] = ()
    _input_values: Mapping[str, Any] | None = None
    _with_formulas: frozenset[str] = eqx.field(static=True, default=frozenset())

    @property
    def states(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._program.states

    @property
    def positive(self) -> bool | tuple[str, ...]:  # type: ignore[override]
        return self._program.positive

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(zip(self._program.parameters, map(as_floats, self._values)))

    @property
    def initial(self) -> Any:
        # The formulas are evaluated here too, so that they hold for leaves that JAX or Equinox has replaced.
        if not self._following or np.ndim(self._initial) != 1:
            return self._initial
        return with_following_memories(self, start_values.initial_state(self))

    def _with_formulas_applied(self) -> Self:
        if not self._following:
            return self
        parameters, initial = start_values.all_numbers(self)
        model = self._with_parameters(parameters)
        return model._with_initial(with_following_memories(model, initial), self._following)

    @property
    def _infers_populations(self) -> bool:
        return self._program.infers_populations

    def _with_populations_checked(self) -> Self:
        if not self._infers_populations or self._initial is None or is_traced(self):
            return self
        from .family import flatten
        from .populations import doubtful_populations

        # A number that is not finite is refused where the model is used.
        if not all(np.isfinite(value).all() for value in (*self._values, self._initial)):
            return self
        family, theta = flatten(self)
        if not (doubtful := doubtful_populations(family, np.asarray(theta))):
            return self
        kept = tuple(state for state in family.names(~family.signed) if state not in doubtful)
        note = f"Not shown to stay positive at the new values, and so now signed: {brief_listing(doubtful)}."
        source, notes = {**self._program.source, "positive": list(kept)}, (*self._program.notes, note)
        program = replace(self._program, positive=kept or False, source=source, notes=notes)
        return self._with_fields({"_program": program})

    @property
    def _following(self) -> frozenset[str]:
        return self._with_formulas

    def _left_to_formulas(self, x0: Any) -> frozenset[str]:
        if not isinstance(x0 := by_label(x0, self.states), Mapping):
            return frozenset()
        with_formulas = frozenset(formula.name for formula in self._program.starts).intersection(self.states)
        can_follow = with_formulas.union(memory_states(self))
        return can_follow - named_states(self, x0) if can_follow else can_follow

    def _moved_by(self, name: str, fixed: Collection[str] = ()) -> list[str]:
        following = self._following.difference(fixed)
        source = split_entry(name.removesuffix("(0)"))[0]
        moved = formulas_moved_by([formula for formula in self._program.starts if formula.name in following], source)
        return moved + memories_moved_by(self, [source, *moved], following)

    def _with_initial(self, x0: State | None, following: frozenset[str] = frozenset()) -> Self:
        return self._with_fields({"_initial": x0, "_with_formulas": frozenset(following)})

    @property
    def notes(self) -> Any:
        """See `notes_of`. A parameter of this name goes first."""
        return self.parameters.get("notes", notes_of(self))

    def to_toml(self, path: PathLike | None = None) -> str:
        from .files import write_toml

        return write_toml(self, path)

    @property
    def _infected(self) -> tuple[str, ...]:
        return self._program.infected

    @property
    def _outputs(self) -> tuple[str, ...]:
        return self._program.outputs

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self._program.parameters:
            return self.parameters[name]
        raise AttributeError(f"The model has no attribute or parameter {name!r}.")

    @property
    def _arrays(self) -> Arrays:
        return Arrays(dict(self._program.indices), dict(self._program.axes))

    @property
    def _labels(self) -> frozenset[Labels]:
        return self._program.labels

    def _as_parameter(self, name: str, value: Any) -> Floats:
        arrays = self._arrays
        if name not in arrays.axes:
            require_one_number(name, number := as_parameter(name, value))
            return number
        given = read_value(name, value, arrays.indices)
        require_order_of_axes(name, value, self._program.source)
        require_levels(name, given, self._program.levels.get(name, {}))
        require_one_order(name, given.unmatched, self._labels)
        shape, array = tuple(axis.size for axis in arrays.axes[name]), given.array
        if array.ndim and array.shape != shape:
            raise InputError(f"{name} has the shape {shape}, so it cannot take values of shape {array.shape}.")
        return as_parameter(name, namespace(array).broadcast_to(array, shape))

    def _with_parameters(self, values: Mapping[str, Any]) -> Self:
        return self._with_fields({"_values": tuple({**self.parameters, **values}.values())})

    @property
    def _noise(self) -> Declared:
        return self._program.noise

    @property
    def _driven(self) -> Self | None:
        return self if self._program.inputs or self._program.events else None

    @property
    def _looks_back(self) -> bool:
        return self._program.has_delays

    @property
    def _has_history(self) -> bool:
        return bool(self._program.history)

    def _history_at(self, t: Scalar, x0: State) -> State:
        return self._assigned(self._program.history, t, x0)

    @property
    def _is_text(self) -> bool:
        return True

    def _with_inputs(self, values: Mapping[str, Any]) -> Self:
        return self._with_fields({"_input_values": values})

    def _inputs_at(self, t: Elementwise) -> Mapping[str, Any]:
        if self._input_values is not None:
            return self._input_values
        return {name: table.at(t, holds) for (name, holds), table in zip(self._program.inputs, self._tables)}

    def _scope(
        self, known: Mapping[str, Any], past: Past | None = None, wanted: Collection[str] | None = None
    ) -> dict[str, Any]:
        """Some values, with all the definitions that follow from them, or with those that are `wanted`."""
        scope = {**self.parameters, **(self._inputs_at(known["t"]) if "t" in known else {}), **known}
        if past is not None:
            scope[PAST] = partial(self._scope_earlier, known["t"], past)
        needed = None if wanted is None else self._needed_for(wanted)
        for name, tree in self._program.definitions:
            if (needed is None or name in needed) and names_in(tree) <= scope.keys():
                scope[name] = evaluate(tree, scope, self._program.varying)
        return scope

    def _scope_earlier(self, t: Scalar, past: Past, delay: Scalar, wanted: Collection[str]) -> dict[str, Any]:
        known = {**by_block(self.states, past(delay)), "t": t - delay}
        return self._scope(known, lambda more: past(delay + more), wanted)

    def _scope_at_rest(self, known: Mapping[str, Any], wanted: Collection[str] | None = None) -> dict[str, Any]:
        """As `_scope`, for values that have always been as they are, and of which some may be missing."""
        return self._scope({**known, PAST: lambda _, names: self._scope_at_rest(known, names)}, None, wanted)

    def _needed_for(self, names: Collection[str]) -> set[str]:
        """Some names, and all that their definitions use."""
        needed = set(names)
        for name, tree in reversed(self._program.definitions):
            needed |= names_in(tree) if name in needed else set()
        return needed

    def rates(self, t: Scalar, x: State, past: Past | None = None) -> Any:
        if self._looks_back and past is None:
            raise InputError("This model has a delay, so its rates need the past, as in model(t, x, past=x).")
        scope = scope_of(self, t, x, past)
        rates = [evaluate(tree, scope, self._program.varying) for tree in self._program.equations]
        return jnp.concatenate([jnp.ravel(own) for own in rates]) if groups_of(self.states) else rates

    def _after_event(self, number: int, t: Scalar, x: State) -> State:
        """The state after an event. It may have further entries after the model's own."""
        return self._assigned(self._program.events[number].assignments, t, x)

    def _assigned(self, assignments: Assignments, t: Scalar, x: State) -> State:
        scope, after = scope_of(self, t, x[: len(self.states)]), jnp.asarray(x)
        for name, tree in assignments:
            places, value = blocks_of(self.states)[name], evaluate(tree, scope, self._program.varying)
            first, size = np.min(places), np.size(places)
            after = jnp.concatenate([after[:first], jnp.ravel(value), after[first + size :]])
        return jnp.where(self._covered(assignments, len(after)), after, x)

    def _set_by(self, number: int, count: int) -> np.ndarray:
        """Which of `count` states an event sets."""
        return self._covered(self._program.events[number].assignments, count)

    def _covered(self, assignments: Assignments, count: int) -> np.ndarray:
        is_set = np.zeros(count, bool)
        for name, tree in assignments:
            is_set[blocks_of(self.states)[name]] = tree.value.covered if tree.kind is Form.CASES else True
        return is_set

    def _complete(self, given: dict[str, Any]) -> dict[str, Any]:
        return with_missing_memories(self, start_values.completed(self, given))

    @property
    def _title(self) -> str:
        return "Model"

    def __repr__(self) -> str:
        source = self._program.source
        lines = [f"d{state}/dt = {text}" for state, text in source["equations"].items()]
        lines += [f"{name} = {text}" for name, text in source["definitions"].items()]
        lines += [f"{name} = memory of {m['of']}, order {m.get('order', 1)}" for name, m in source["memory"].items()]
        for (name, holds), table in zip(self._program.inputs, self._tables):
            lines.append(f"{name} = input of {table.times.shape[-1]} rows, {INTERPOLATIONS[holds]}")
        lines += [_index_in_words(name, index) for name, index in self._program.indices]
        lines += [f"{name} has process noise {size}" for name, size in self._noise]
        lines += [f"{name} was {text} before the start" for name, text in source.get("history", {}).items()]
        lines += starts_in_words(self)
        lines += map(event_in_words, source.get("events", ()))
        head, _, rest = super().__repr__().partition("\n")
        lines += [f"A run also gives {listing(self._outputs)}"] if self._outputs else []
        return "\n".join([head, *lines, rest, *self._program.notes])


def _index_in_words(name: str, index: Index) -> str:
    ends = f", with the ends {index.ends}" * (index.ends is not Ends.ZERO)
    return f"{name} runs over {', '.join(label for (label,) in ends_of([[v] for v in index.labels], 3))}{ends}"


def source_of(model: Model) -> dict[str, Any] | None:
    """The arguments of `from_equations`, other than the numbers, that rebuild a model. None for a class."""
    if not isinstance(model, EquationModel):
        return None
    inputs = {
        name: {**table._asdict(), "interpolation": INTERPOLATIONS[holds], **scale._asdict()}
        for (name, holds), scale, table in zip(model._program.inputs, model._program.time_scales, model._tables)
    }
    return {**model._program.source, **({"inputs": inputs} if inputs else {})}


def start_formulas(model: Model) -> list[StartFormula]:
    """The formulas that a model's start follows, each after those that it needs."""
    formulas = model._program.starts if isinstance(model, EquationModel) else ()
    return [own for own in formulas if own.name in model._following]


def starts_in_words(model: Model) -> list[str]:
    """A line for each of those."""
    return [
        f"{own.name} starts at {own.text}" if own.name in model.states else f"{own.name} is {own.text} at the start"
        for own in start_formulas(model)
    ]


def initial_as_written(model: Model) -> dict[str, Any] | None:
    """The initial state as `from_equations` takes it: with its formulas, and without the memories that follow it."""
    if model.initial is None:
        return None
    following = set(following_memories(model))
    numbers = {
        name: value
        for name, value in by_block(model.states, model.initial).items()
        if not following or not following.issuperset(members_of([name], model.states))
    }
    return numbers | {formula.name: formula.text for formula in start_formulas(model)}


def following_memories(model: Model) -> list[str]:
    """The states of memories whose start follows the other states."""
    states = memory_states(model) if isinstance(model, EquationModel) else []
    return [state for state in states if state in model._following]


def notes_of(model: Model) -> tuple[str, ...]:
    """What was decided when a model was read from another tool's file."""
    return model._program.notes if isinstance(model, EquationModel) else ()


def as_imported(model: Model, notes: Collection[str], infers_populations: bool) -> Model:
    """A model of equations, with what was decided when it was read from another tool's file."""
    assert isinstance(model, EquationModel)
    program = replace(model._program, notes=tuple(notes), infers_populations=infers_populations)
    return model._with_fields({"_program": program})


def scope_of(model: Model, t: Elementwise, x: State, past: Past | None = None) -> dict[str, Any]:
    """All that an expression about a model can name: states, parameters, definitions and t. A past of None is flat."""
    known = {**by_block(model.states, x), "t": t}
    if isinstance(model, EquationModel):
        return model._scope(known, past or constant_past(x) if model._looks_back else None)
    return {**model.parameters, **known}


def parse_for(
    model: Model,
    text: object,
    where: str,
    extra: Collection[str] = (),
    bound: tuple[str, ...] = (),
    has_past: bool = False,
) -> Syntax:
    """Parse an expression in the names of `scope_of`, and any `extra` ones. It needs to know the past for a delay."""
    varying = model._program.varying - {"t"} if isinstance(model, EquationModel) else blocks_of(model.states)
    tree = parse(text, dict.fromkeys([*names_of(model), *extra]), where, varying, model._arrays, bound)
    needed, knows_past = names_in(tree), False
    if isinstance(model, EquationModel):
        needed, knows_past = model._needed_for(needed), has_past and model._looks_back
    if PAST in needed and not knows_past:
        raise InputError(f"In {where}: a delayed value cannot be used here, not even by way of a definition.")
    return tree


def names_of(model: Model) -> list[str]:
    """The names in `scope_of`."""
    source = source_of(model) or {}
    defined = dict.fromkeys(split_entry(name)[0] for name in source.get("definitions", ()))
    return [*blocks_of(model.states), *model.parameters, *defined, *source.get("inputs", ()), "t"]
