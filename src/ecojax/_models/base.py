"""The base class of all models."""

import dataclasses
import inspect
import numbers
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._support.arrays import Floats, Scalar, State
from .._support.errors import InputError
from .._support.files import PathLike
from .._support.tables import show, table
from .._support.tracing import floats, is_traced, namespace
from .cast import Cast
from .groups import blocks_of, by_block, grouped, groups_of, members_of, places_of, state_in_words
from .indices import Arrays, Index, axes_of
from .labels import Labels, by_label, for_class, for_states, has_labels, require_one_order
from .names import require_once, resolve
from .numbers import Number, Numbers, require_one_number, with_entries, with_values
from .paths import as_floats, is_structure, named_leaves

# A larger array prints as its shape and range.
_MOST_SHOWN = 9

# The state some time ago, or one for each of an array of such delays.
Past = Callable[[Any], State]


class Model(eqx.Module):
    """A system of ordinary differential equations, dx/dt = model(t, x).

    A subclass names its states, declares one field for each parameter, and defines `rates`:

    >>> import ecojax as ej
    >>> class Logistic(ej.Model):
    ...     states = ("N",)
    ...     initial = (1.0,)
    ...     r: float = 0.5
    ...     K: float = 10.0
    ...     def rates(self, t, x):
    ...         (N,) = x
    ...         return (self.r * N * (1 - N / self.K),)
    >>> float(Logistic(K=4.0)(0.0, [2.0])[0])
    0.5

    Every float in the model's pytree is a parameter, so a new value never recompiles. A field annotated `int`, `bool`
    or `str`, or declared with `eqx.field(static=True)`, is part of the model's structure instead. `initial` is
    optional. States are populations unless `positive` is False, or lists only those that are. An optional
    `infected = ("E", "I")` is as in `from_equations`.

    For fixed delays define `rates(self, t, x, past)`, in which `past(self.tau)` is the state at the time t - tau.
    """

    states: ClassVar[tuple[str, ...]] = ()
    positive: ClassVar[bool | tuple[str, ...]] = True
    _default_initial: ClassVar[Any] = None
    _initial: Any = eqx.field(default=None, kw_only=True, repr=False)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in ("states", "positive", "initial"):
            cls.__annotations__.pop(name, None)
        declared = cls.__dict__.get("initial")
        if declared is not None and not isinstance(declared, property):
            cls._default_initial = declared
            delattr(cls, "initial")
        if isinstance(cls.__dict__.get("states"), list):
            cls.states = tuple(cls.states)

    def __check_init__(self) -> None:
        states = self.states
        if not (isinstance(states, tuple) and states and all(isinstance(s, str) for s in states)):
            raise InputError(f'{type(self).__name__} must name its states, as in states = ("S", "I").')
        if len(set(states)) < len(states):
            raise InputError(f"The states must have different names, not {states}.")
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.name.startswith("_") or is_structure(field):
                continue
            is_numeric = isinstance(value, numbers.Real | np.ndarray | jax.Array) or has_labels(value)
            if is_numeric or field.type in (float, "float"):
                object.__setattr__(self, field.name, self._as_parameter(field.name, value))

    def rates(self, t: Scalar, x: State) -> Any:
        """dx/dt at time t: one value for each state, in order or as a mapping by name."""
        raise InputError(f"{type(self).__name__} must define rates(self, t, x).")

    def __call__(self, t: Scalar, x: Any, args: Any = None, *, past: Any = None) -> jax.Array:
        """dx/dt as an array. The state is a sequence, or a mapping by name. `args` is for Diffrax, and is not used.

        A model with delays needs its `past`: a state that has been constant, or a function of the delay.
        """
        state = jnp.asarray(as_state(self, x, "x"))
        if not self._looks_back:
            with _arrays_named_on_failure(self):
                return _stack(self, self.rates(t, state))
        if past is None:
            raise InputError(
                "This model has a delay, so its rates need the past, as in model(t, x, past=x). "
                "Solvers of ordinary equations cannot integrate it: use ej.simulate."
            )
        past = past if callable(past) else constant_past(jnp.asarray(as_state(self, past, "past")))
        with _arrays_named_on_failure(self):
            return _stack(self, self.rates(t, state, past))  # type: ignore[call-arg]

    @property
    def _looks_back(self) -> bool:
        """Whether `rates` takes the past."""
        parameters = inspect.signature(self.rates).parameters.values()
        return sum(own.default is own.empty and own.kind <= own.POSITIONAL_OR_KEYWORD for own in parameters) > 2

    @property
    def _has_history(self) -> bool:
        """Whether the model's text declares the past before a run."""
        return False

    def _history_at(self, t: Scalar, x0: State) -> State:
        """That past, given the initial state."""
        return x0

    @property
    def _is_text(self) -> bool:
        """Whether the rates are equation text, and so hold none of a user's code."""
        return False

    @property
    def parameters(self) -> dict[str, jax.Array]:
        """The parameters by name. One inside a field is named by its path, as in "net.layers[0].weight"."""
        found: dict[str, jax.Array] = {}
        for name, leaf in named_leaves(self, _is_model)[0]:
            if name is not None and _is_model(leaf):
                found |= {f"{name}.{inner}": value for inner, value in leaf.parameters.items()}
            elif name is not None:
                found[name] = as_floats(leaf)
        return found

    @property
    def initial(self) -> Any:
        """The default initial state, or None. `replace` changes it."""
        if self._initial is None and self._default_initial is not None:
            return as_state(self, self._default_initial, "initial")
        return self._initial

    def replace(self, values: Mapping[str, Any] | None = None, /, **changes: Any) -> Self:
        """A copy with other values.

        Names that are not Python keywords can be keyword arguments; any name can be in the mapping `values`. A name
        such as "A[0,1]" sets one entry of an array, "S(0)" sets one of the initial state, and `initial=` all of it.
        A keyword holds over the mapping. What has a formula for its start follows the other values until it is itself
        given a number.
        """
        numbers, pairs = self._numbers, [] if values is None else list(values.items())
        whole = None
        if "initial" not in numbers.parameters:
            whole = changes.pop("initial", dict(pairs).get("initial"))
            pairs = [(name, value) for name, value in pairs if name != "initial"]
        given = numbers.given(pairs, changes)
        copy = self._with_numbers([pair for pair in given if pair[0].parameter is not None])
        start = None if whole is None else as_state(copy, whole, "initial")
        following = self._following - {number.parameter for number, _ in given}
        if whole is not None:
            following = following - set(self.states) | self._left_to_formulas(whole)
        if starts := {number.name.removesuffix("(0)"): value for number, value in given if number.parameter is None}:
            base = self.initial if start is None else start
            following = self._left_to_formulas(starts) if base is None else following - named_states(self, starts)
            start = _state_from(copy, starts, "The initial state", base)
        start = self._initial if start is None else jax.device_put(start)
        return copy._with_initial(start, following)._with_formulas_applied()._with_populations_checked()

    @property
    def _following(self) -> frozenset[str]:
        """The states and parameters whose value at the start follows a formula, and the memories that follow too."""
        return frozenset()

    def _moved_by(self, name: str, fixed: Collection[str] = ()) -> list[str]:
        """Those of them, other than the `fixed`, that depend on a parameter, an entry, or a start such as "I(0)"."""
        return []

    def _left_to_formulas(self, x0: Any) -> frozenset[str]:
        """The states that have a formula for their start or are memories, and that x0 does not give."""
        return frozenset()

    def _with_initial(self, x0: State | None, following: frozenset[str] = frozenset()) -> Self:
        """A copy with another initial state, in which only those that are `following` keep their formulas."""
        return self._with_fields({"_initial": x0})

    def _with_formulas_applied(self) -> Self:
        """A copy whose numbers are those that its formulas give."""
        return self

    @property
    def _infers_populations(self) -> bool:
        """Whether nobody declared the populations. They were then shown to stay positive at some values only."""
        return False

    def _with_populations_checked(self) -> Self:
        """A copy in which such a population is signed, unless it is shown to stay positive at the present values."""
        return self

    def to_toml(self, path: PathLike | None = None) -> str:
        """The text of a model file with the present values, which is also written to `path` if that is given."""
        raise InputError(f"{type(self).__name__} is a class, whose code no file can hold. Use ej.from_equations.")

    @property
    def _outputs(self) -> tuple[str, ...]:
        """The names that a run reports beside the states."""
        return ()

    @property
    def _arrays(self) -> Arrays:
        groups = {name: tuple(Index(len(own), own) for own in g.labels) for name, g in groups_of(self.states).items()}
        return Arrays({}, groups | {k: axes_of(np.shape(v)) for k, v in self.parameters.items() if np.ndim(v)})

    @property
    def _numbers(self) -> Numbers:
        return Numbers(dict.fromkeys(self.parameters), self._arrays, self.states)

    @property
    def _labels(self) -> frozenset[Labels]:
        """The labels that the model's arrays came with, where those are not the levels of an index."""
        return frozenset()

    def _as_parameter(self, name: str, value: Any) -> Floats:
        return as_parameter(name, for_class(name, value, self.states) if has_labels(value) else value)

    def _with_numbers(self, given: Sequence[tuple[Number, Any]]) -> Self:
        """A copy with other parameters. An entry holds over its whole array."""
        values = {number.name: self._as_parameter(number.name, value) for number, value in given if not number.at}
        entries: dict[str, dict[tuple[int, ...], Floats]] = {}
        for number, value in (pair for pair in given if pair[0].at):
            require_one_number(number.name, array := floats(f"The value of {number.name}", value))
            entries.setdefault(str(number.parameter), {})[number.at] = array
        for name, own in entries.items():
            array = values[name] if name in values else self.parameters[name]
            values[name] = as_parameter(name, with_entries(array, own, namespace(array, list(own.values()))))
        return self._with_parameters(values)

    def _with_fields(self, fields: Mapping[str, Any]) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update({**vars(self), **fields})
        return copy

    def _with_parameters(self, values: Mapping[str, Any]) -> Self:
        leaves, treedef = named_leaves(self, _is_model)

        def changed(name: str | None, leaf: Any) -> Any:
            if name is None or not _is_model(leaf):
                return values.get(name, leaf)  # type: ignore[arg-type]
            own = {k.removeprefix(f"{name}."): v for k, v in values.items() if k.startswith(f"{name}.")}
            return leaf._with_parameters(own)

        return treedef.unflatten([changed(name, leaf) for name, leaf in leaves])

    def _complete(self, given: dict[str, Any]) -> dict[str, Any]:
        """Add the states and groups that follow from the given ones."""
        return given

    @property
    def _noise(self) -> tuple[tuple[str, float | str], ...]:
        """The process noise that the model's text declares."""
        return ()

    @property
    def _driven(self) -> Any:
        """The `EquationModel` whose inputs and events act on this model's first states, or None."""
        return None

    def _with_inputs(self, values: Mapping[str, Any]) -> Self:
        """A copy whose inputs have these values at all times."""
        return self

    @property
    def _title(self) -> str:
        return type(self).__name__

    @property
    def _infected(self) -> tuple[str, ...]:
        """The states that are declared to carry infection."""
        declared = getattr(type(self), "infected", ())
        return tuple(members_of(declared, self.states)) if isinstance(declared, list | tuple) else ()

    @property
    def _cast(self) -> Cast:
        return Cast.of(self.states, self._infected, np.array(self.states)[signed_states(self)].tolist())

    def _repr_latex_(self) -> str | None:
        from .typesetting import as_latex

        return as_latex(self)

    def __repr__(self) -> str:
        head = f"{self._title} with states {', '.join(grouped(self.states, self.states))}"
        if is_traced(self):
            return head
        values = [(name, _in_brief(value)) for name, value in self.parameters.items()]
        lines = [head, table(("parameter", "value"), values, 10)]
        if self.initial is not None:
            lines.append(f"initial state: {state_in_words(self.initial, self.states)}")
        return "\n".join(lines)


def constant_past(x: State) -> Past:
    """The past of a state that has always been x."""
    return lambda delay: jnp.broadcast_to(x, (*jnp.shape(delay), len(x)))


def _in_brief(value: Floats) -> Any:
    if np.size(value) <= _MOST_SHOWN:
        return value
    return f"{' x '.join(map(str, value.shape))} entries from {show(np.min(value))} to {show(np.max(value))}"


def _is_model(part: Any) -> bool:
    return isinstance(part, Model)


def as_parameter(name: str, value: Any) -> Floats:
    """A parameter's value as a float array that is not weakly typed."""
    array = floats(f"The value of {name}", value)
    return array if is_traced(array) else jax.device_put(array)


def as_state(model: Model, x: Any, argument: str = "x0") -> State:
    """A sequence or a mapping by name as an array in the order of the states."""
    states = model.states
    if isinstance(x := by_label(x, states, argument), Mapping):
        x = _state_from(model, x, argument)
    array = floats(argument, x)
    if array.shape == () and len(states) == 1:
        array = array[None]
    if array.shape != (len(states),):
        names = ", ".join(grouped(states, states))
        raise InputError(f"{argument} must have {len(states)} values, for {names}, but its shape is {array.shape}.")
    return array


def _state_from(model: Model, given: Mapping[str, Any], argument: str, base: State | None = None) -> State:
    """A state from values by name, and otherwise from a base. A group takes an array or one number for all."""
    states = model.states
    if not groups_of(states):
        known = {} if base is None else dict(zip(states, base))
        if texts := [name for name, value in given.items() if isinstance(value, str)]:
            raise InputError(
                f"{argument} must be numeric, but {texts[0]} is {given[texts[0]][:80]!r}. "
                "A formula for a start belongs in from_equations(..., initial=) or a model file."
            )
        names = [resolve("state", name, states) for name in given]
        require_once(argument, zip(given, names))
        for name, value in zip(names, given.values()):
            require_one_number(f"In {argument}: {name}", floats(f"{argument}, for {name},", value))
        known = model._complete(known | dict(zip(names, given.values())))
        if missing := [state for state in states if state not in known]:
            can_follow = model._left_to_formulas(given)
            lacking = [state for state in missing if state not in can_follow] or missing
            raise InputError(f"{argument} has no value for {', '.join(lacking)}.")
        return floats(argument, [known[state] for state in states])
    x, is_known = (
        (np.zeros(len(states)), np.zeros(len(states), bool)) if base is None else (base, np.ones(len(states), bool))
    )
    for places, value in spread(model, given, argument):
        x, is_known[places] = with_values(x, places, value, namespace(x, value)), True
    if not is_known.all():
        blocks = blocks_of(states)
        whole = {name: value for name, value in by_block(states, x).items() if is_known[blocks[name]].all()}
        for name, value in model._complete(whole).items():
            if not is_known[blocks[name]].all():
                xp = namespace(x, value)
                x = xp.where(is_known, x, with_values(x, blocks[name], value, xp))
                is_known[blocks[name]] = True
    if not is_known.all():
        missing = grouped((state for state, known in zip(states, is_known) if not known), states)
        raise InputError(f"{argument} has no value for {', '.join(missing)}.")
    return x


def _with_levels_in_names(given: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """The items of a mapping, in which {"N": {"child": 1}} becomes "N[child]" and 1."""
    pairs: list[tuple[str, Any]] = []
    for name, value in given.items():
        is_by_level = isinstance(value, Mapping)
        pairs += [(f"{name}[{level}]", entry) for level, entry in value.items()] if is_by_level else [(name, value)]
    return pairs


def named_states(model: Model, given: Mapping[str, Any]) -> set[str]:
    """The states to which a mapping gives a value, by themselves or by their group."""
    return set(members_of((name for name, _ in _with_levels_in_names(given)), model.states, model._arrays.indices))


def spread(model: Model, given: Mapping[str, Any], argument: str) -> list[tuple[Any, Floats]]:
    """The places and values of some states and groups. The larger go first, so that one member holds over its group."""
    found, indices, pairs = [], model._arrays.indices, _with_levels_in_names(given)
    for name, value in pairs:
        places = places_of(name, model.states, indices)
        if has_labels(value):
            labelled = for_states(str(name), value, np.asarray(places), model.states)
            require_one_order(str(name), labelled.unmatched, model._labels)
            value = labelled.array
        array = floats(f"{argument}, for {name},", value)
        if array.ndim and array.shape != np.shape(places):
            raise InputError(f"In {argument}: {name} has the shape {np.shape(places)}, but its values {array.shape}.")
        found.append((places, array))
    require_once(
        argument, ((name, (np.ndim(places), *np.ravel(places))) for (name, _), (places, _) in zip(pairs, found))
    )
    return sorted(found, key=lambda pair: -np.size(pair[0]))


def signed_states(model: Model) -> np.ndarray:
    """Which states may be negative."""
    if isinstance(model.positive, bool):
        return np.full(len(model.states), not model.positive)
    populations = set(members_of(model.positive, model.states))
    return np.array([s not in populations for s in model.states])


def starting_state(model: Model, x0: Any, argument: str = "x0") -> State:
    """A checked state. None stands for the model's own initial state."""
    check_model(model)
    if x0 is None and model.initial is None:
        wanted = ", ".join(grouped(model.states, model.states))
        raise InputError(f"This model has no initial state: pass {argument}, with values for {wanted}.")
    x = as_state(model, model.initial if x0 is None else x0, argument)
    if not is_traced(x):
        for name, value, signed in zip(model.states, x, signed_states(model)):
            if not np.isfinite(value):
                raise InputError(f"{argument} must be finite, but {name} is {value}.")
            if value < 0 and not signed:
                raise InputError(
                    f"{argument} has {name} = {value:g}, but a population cannot be negative. "
                    "For signed states, build the model with positive=False."
                )
    return x


def check_model(model: Any) -> None:
    """Refuse what is not a model, with a hint for a class that was not called."""
    if not isinstance(model, Model):
        hint = (
            f": write {model.__name__}()"
            if isinstance(model, type)
            else ", from ej.models, ej.from_equations or ej.load_model"
        )
        raise InputError(f"model must be an instance of ej.Model{hint}.")


def vector_field(model: Model, t: Scalar, x: State, past: Past | None = None) -> jax.Array:
    """dx/dt, also for a subclass that defines `__call__` in place of `rates`. By default the past is constant."""
    if model._looks_back:
        return model(t, x, past=past or x)
    with _arrays_named_on_failure(model):
        return _stack(model, model(t, x))


@contextmanager
def _arrays_named_on_failure(model: Model) -> Iterator[None]:
    """If the rates of a class fail, name a field that is declared as a float and holds an array.

    Such a field is not refused beforehand, since the rates may be written for either.
    """
    try:
        yield
    except jax.errors.JAXTypeError:
        raise
    except (TypeError, ValueError):
        for field in dataclasses.fields(model):
            if field.type in (float, "float"):
                require_one_number(field.name, getattr(model, field.name))
        raise


def _stack(model: Model, rates: Any) -> jax.Array:
    return jnp.asarray(as_state(model, rates, f"The result of {type(model).__name__}.rates"))
