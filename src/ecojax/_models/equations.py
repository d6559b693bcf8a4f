"""Models written as equation text."""

import graphlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

import equinox as eqx
import numpy as np

from .._support.arrays import Elementwise, Floats, Scalar, State
from .._support.errors import InputError, unknown, whole_number
from .._support.tracing import is_traced
from .base import Model, as_parameter
from .events import Event, Names, event_in_words, parse_event, plain_events
from .expression import Form, Syntax, evaluate, is_non_negative, names_in
from .inputs import INTERPOLATIONS, Table, common_origin, read_input
from .names import resolve, state_of_equation
from .parser import NAME, parse
from .paths import as_floats

MAX_STATES = 200
MAX_NAMES = 2000
MAX_ORDER = 100


@dataclass(frozen=True)
class _Program:
    """Parsed equations. Two models with equal programs share their compiled code."""

    states: tuple[str, ...]
    parameters: tuple[str, ...]
    positive: bool | tuple[str, ...]
    definitions: tuple[tuple[str, Syntax], ...]
    equations: tuple[Syntax, ...]
    memories: tuple[tuple[tuple[str, ...], Syntax], ...]
    varying: frozenset[str]
    infected: tuple[str, ...]
    # Each input, and whether it holds its values between rows; and the date at each one's time zero.
    inputs: tuple[tuple[str, bool], ...]
    origins: tuple[str | None, ...]
    events: tuple[Event, ...]
    source: dict[str, Any] = field(compare=False)


class EquationModel(Model):
    """A model from `from_equations` or `load_model`."""

    _program: _Program = eqx.field(static=True)
    _values: tuple[Any, ...]
    _tables: tuple[Table, ...] = ()
    _input_values: Mapping[str, Any] | None = None

    @property
    def states(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._program.states

    @property
    def positive(self) -> bool | tuple[str, ...]:  # type: ignore[override]
        return self._program.positive

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(zip(self._program.parameters, map(as_floats, self._values)))

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self._program.parameters:
            return self.parameters[name]
        raise AttributeError(f"The model has no attribute or parameter {name!r}.")

    def _with_parameters(self, values: Mapping[str, Any]) -> Self:
        return self._with_fields({"_values": tuple({**self.parameters, **values}.values())})

    @property
    def _driven(self) -> Self | None:
        return self if self._program.inputs or self._program.events else None

    def _with_inputs(self, values: Mapping[str, Any]) -> Self:
        return self._with_fields({"_input_values": values})

    def _inputs_at(self, t: Elementwise) -> Mapping[str, Any]:
        if self._input_values is not None:
            return self._input_values
        return {name: table.at(t, holds) for (name, holds), table in zip(self._program.inputs, self._tables)}

    def _scope(self, known: Mapping[str, Any]) -> dict[str, Any]:
        scope = {**self.parameters, **(self._inputs_at(known["t"]) if "t" in known else {}), **known}
        for name, tree in self._program.definitions:
            if names_in(tree) <= scope.keys():
                scope[name] = evaluate(tree, scope, self._program.varying)
        return scope

    def rates(self, t: Scalar, x: State) -> list[Floats]:
        scope = self._scope({**dict(zip(self.states, x)), "t": t})
        return [evaluate(tree, scope, self._program.varying) for tree in self._program.equations]

    def _complete(self, given: dict[str, Any]) -> dict[str, Any]:
        # A memory that is not given starts as if the past had been constant.
        given = dict(given)
        for chain, signal in self._program.memories:
            if all(s in given for s in chain):
                continue
            scope = self._scope({**{k: as_parameter(k, v) for k, v in given.items()}, "t": 0.0})
            if chain[-1] in given or names_in(signal) <= scope.keys():
                value = given[chain[-1]] if chain[-1] in given else evaluate(signal, scope, self._program.varying)
                given = {**dict.fromkeys(chain, value), **given}
        return given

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
        lines += map(event_in_words, source.get("events", ()))
        head, _, rest = super().__repr__().partition("\n")
        return "\n".join([head, *lines, rest])


def from_equations(
    equations: Mapping[str, str],
    parameters: Mapping[str, Any] | None = None,
    *,
    initial: Any = None,
    definitions: Mapping[str, str] | None = None,
    memory: Mapping[str, Mapping[str, Any]] | None = None,
    positive: bool | Sequence[str] = True,
    states: Sequence[str] | None = None,
    infected: Sequence[str] | None = None,
    inputs: Mapping[str, Any] | None = None,
    events: Sequence[Mapping[str, Any]] | None = None,
) -> Model:
    """Build a model from the right-hand side of each state. The text is parsed, never executed.

    >>> import ecojax as ej
    >>> model = ej.from_equations({"H": "a*H - b*H*L", "L": "d*H*L - c*L"}, {"a": 0.5, "b": 0.1, "c": 1, "d": 0.1})
    >>> model(0.0, {"H": 10, "L": 5}).tolist()
    [0.0, 0.0]

    Args:
        equations: The rate of change of each state. `t` is the time.
        parameters: The value of each parameter.
        initial: The default initial state.
        definitions: Named sub-expressions, in any order.
        memory: Distributed delays. `{"Q": {"of": "I*P", "rate": "delta", "order": 2}}` makes Q the past of I*P under
            a gamma kernel, and adds the states Q_1 and Q. `"mean"`, which is order / rate, can replace `"rate"`.
        positive: False for signed states, or the names of those that are populations.
        states: The order of the states, if not that of the equations followed by the memories.
        infected: The states that carry infection, for `reproduction_number` and `next_generation` to use by default.
        inputs: Measured covariates. Each is `(times, values)`, which is linear between the rows; `(times, values,
            "step")`, which holds each value; or the path of a table.
        events: Sudden changes, as in `{"every": 1, "set": {"N": "(1 - h)*N"}}`. In place of "every", "at" takes a list
            of times, and "when" a condition such as "N > 40". The right sides see the state before the event.
    """
    equations = _table("equations", equations, keys_are_states=True)
    parameters, definitions, memory = (
        _table("parameters", parameters),
        _table("definitions", definitions),
        _table("memory", memory),
    )
    inputs, events = _table("inputs", inputs), plain_events(events)
    if not equations:
        raise InputError("A model needs at least one equation.")
    chains = {name: _chain(name, options) for name, options in memory.items()}
    all_states = [*equations, *(s for chain in chains.values() for s in chain)]
    if len(all_states) > MAX_STATES:
        raise InputError(f"The model has {len(all_states)} states, and the limit is {MAX_STATES}.")
    known = _distinct({"state": all_states, "parameter": parameters, "definition": definitions, "input": inputs})
    timed = {*all_states, *definitions, *inputs}
    trees = {s: parse(text, known, f"the equation of {s}", timed) for s, text in equations.items()}
    defined = _in_order(
        {name: parse(text, known, f"the definition of {name}", timed) for name, text in definitions.items()}
    )
    signals = {}
    for name, chain in chains.items():
        signals[name] = parse(memory[name]["of"], known, f"the memory {name}", timed)
        rate = _kernel_rate(name, memory[name], len(chain), known)
        for before, stage in zip([signals[name], *(Syntax(Form.NAME, (), s) for s in chain)], chain):
            trees[stage] = Syntax(
                Form.PRODUCT, (rate, Syntax(Form.SUM, (before, Syntax(Form.NEGATE, (Syntax(Form.NAME, (), stage),)))))
            )

    if not isinstance(positive, bool | list | tuple):
        raise InputError(f"positive must be true, false or a list of states, not {positive!r}.")
    populations = (
        (all_states if positive else [])
        if isinstance(positive, bool)
        else [resolve("state", s, all_states) for s in positive]
    )
    signed, varying = {*equations, *inputs} - set(populations), {*all_states, *inputs, "t"}
    for name, tree in defined:
        signed |= set() if is_non_negative(tree, signed) else {name}
        varying |= set() if names_in(tree).isdisjoint(varying) else {name}
    for name, chain in chains.items():
        signed |= set() if positive and is_non_negative(signals[name], signed) else set(chain)

    order = _state_order(states, all_states)
    populations = [s for s in order if s not in signed]
    source = {
        "equations": equations,
        "definitions": definitions,
        "memory": memory,
        "positive": positive,
        "states": order,
        **({"events": events} if events else {}),
    }
    tables = {name: read_input(name, given) for name, given in inputs.items()}
    common_origin({name: own.origin for name, own in tables.items()})
    program = _Program(
        order,
        tuple(parameters),
        bool(populations) if len(populations) in (0, len(order)) else tuple(populations),
        defined,
        tuple(trees[s] for s in order),
        tuple((chains[name], signals[name]) for name in chains),
        frozenset(varying),
        _infected(infected, order),
        tuple((name, own.holds) for name, own in tables.items()),
        tuple(own.origin for own in tables.values()),
        tuple(parse_event(event, k, Names(known, order, varying)) for k, event in enumerate(events, 1)),
        source,
    )
    values = tuple(_scalar(name, value) for name, value in parameters.items())
    model = EquationModel(program, values, tuple(own.table for own in tables.values()))
    if initial is None:
        return model
    return model.replace(initial=initial)


def source_of(model: Model) -> dict[str, Any] | None:
    """The arguments of `from_equations`, other than the numbers, that rebuild a model. None for a class."""
    if not isinstance(model, EquationModel):
        return None
    inputs = {
        name: {**table._asdict(), "interpolation": INTERPOLATIONS[holds], "origin": origin}
        for (name, holds), origin, table in zip(model._program.inputs, model._program.origins, model._tables)
    }
    return {**model._program.source, **({"inputs": inputs} if inputs else {})}


def with_inputs(model: Model, inputs: Mapping[str, Any], events: Sequence[Mapping[str, Any]] = ()) -> Model:
    """A model of equations with other inputs and further events. An input may take the place of a parameter."""
    if (source := source_of(model)) is None:
        raise InputError("Inputs and events need a model from ej.from_equations or a model file, and not a class.")
    known = [*source.get("inputs", ()), *model.parameters]
    inputs = {resolve("input or parameter", name, known): given for name, given in inputs.items()}
    parameters = {name: value for name, value in model.parameters.items() if name not in inputs}
    source["inputs"] = {**source.get("inputs", {}), **inputs}
    source["events"] = [*source.get("events", ()), *events]
    return from_equations(**source, parameters=parameters, initial=model.initial, infected=infected_in(model))


def infected_in(model: Model) -> tuple[str, ...]:
    """The states that a model's text declares as infected."""
    return model._program.infected if isinstance(model, EquationModel) else ()


def recipe(model: Model) -> dict[str, Any]:
    """A model as plain data: its equations or the name of its class, and its numbers."""
    plain = {
        f.name: getattr(model, f.name)
        for f in fields(model)
        if not f.name.startswith("_") and f.name not in model.parameters
    }
    options = {
        name: v if isinstance(v, bool | int | float | str) else getattr(v, "__name__", type(v).__name__)
        for name, v in plain.items()
    }
    kind = source_of(model) or {"class": type(model).__name__, "states": model.states, "options": options}
    return {**kind, "parameters": model.parameters, "initial": model.initial}


def scope_of(model: Model, t: Elementwise, x: State) -> dict[str, Any]:
    """Everything that an expression about a model can name: states, parameters, definitions and t."""
    known = {**dict(zip(model.states, x)), "t": t}
    return model._scope(known) if isinstance(model, EquationModel) else {**model.parameters, **known}


def parse_for(model: Model, text: object, where: str, extra: Collection[str] = ()) -> Syntax:
    """Parse an expression in the names of `scope_of`, and any `extra` ones."""
    return parse(text, [*names_of(model), *extra], where, model.states)


def names_of(model: Model) -> list[str]:
    """The names in `scope_of`."""
    source = source_of(model) or {}
    return [*model.states, *model.parameters, *source.get("definitions", ()), *source.get("inputs", ()), "t"]


def _table(what: str, entries: Any, keys_are_states: bool = False) -> dict[str, Any]:
    if entries is None:
        return {}
    if not isinstance(entries, Mapping):
        raise InputError(f"{what} must be a mapping by name, not a {type(entries).__name__}.")
    if len(entries) > MAX_NAMES:
        raise InputError(f"{what} has {len(entries)} entries, and the limit is {MAX_NAMES}.")
    table = {}
    for key, value in entries.items():
        name = (
            (state_of_equation(key) if keys_are_states else key.strip())
            if isinstance(key, str) and len(key) <= 100
            else ""
        )
        if not NAME.fullmatch(name):
            raise InputError(
                f"In {what}: {repr(key)[:100]} is not a name. "
                "Use up to 100 letters, digits and '_', starting with a letter."
            )
        if name in table:
            raise InputError(f"In {what}: {name} appears twice.")
        table[name] = value
    return table


def _distinct(groups: Mapping[str, Collection[str]]) -> dict[str, str]:
    roles = {"t": "time", "initial": "initial state"}
    for role, names in groups.items():
        for name in names:
            if name in roles:
                raise InputError(f"{name} cannot name the {role}: it already names the {roles[name]}. Rename it.")
            roles[name] = role
    del roles["initial"]
    return roles


def _in_order(definitions: dict[str, Syntax]) -> tuple[tuple[str, Syntax], ...]:
    needs = {name: sorted(names_in(tree) & definitions.keys()) for name, tree in definitions.items()}
    try:
        return tuple((name, definitions[name]) for name in graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        raise InputError(f"The definitions are circular: {' -> '.join(error.args[1])}.") from None


def _chain(name: str, options: Any) -> tuple[str, ...]:
    if not isinstance(options, Mapping) or "of" not in options or ("rate" in options) == ("mean" in options):
        raise InputError(
            f'The memory {name} needs "of" (an expression), either "rate" or "mean", and optionally "order".'
        )
    for key in options.keys() - {"of", "rate", "mean", "order"}:
        raise unknown(f"option of the memory {name}:", key, ("of", "rate", "mean", "order"))
    order = whole_number(f"The order of the memory {name}", options.get("order", 1), 1, MAX_ORDER)
    return (*(f"{name}_{k}" for k in range(1, order)), name)


def _kernel_rate(name: str, options: Mapping[str, Any], order: int, known: Collection[str]) -> Syntax:
    key = "rate" if "rate" in options else "mean"
    tree = parse(options[key], known, f"the {key} of the memory {name}")
    if tree.kind is Form.NEGATE or tree == Syntax(Form.NUMBER, (), 0.0):
        raise InputError(f"The {key} of the memory {name} must be positive.")
    return (
        tree
        if key == "rate"
        else Syntax(Form.PRODUCT, (Syntax(Form.NUMBER, (), float(order)), Syntax(Form.DIVIDE, (tree,))))
    )


def _state_order(wanted: Sequence[str] | None, states: list[str]) -> tuple[str, ...]:
    if wanted is None:
        return tuple(states)
    if not isinstance(wanted, list | tuple) or sorted(map(str, wanted)) != sorted(states):
        raise InputError(f"states must list each of {', '.join(states)} once.")
    return tuple(wanted)


def _infected(given: Sequence[str] | None, states: Sequence[str]) -> tuple[str, ...]:
    if not (given is None or isinstance(given, str | list | tuple)):
        raise InputError(f"infected must be a list of states, not {given!r}.")
    return tuple(resolve("state", name, states) for name in ([given] if isinstance(given, str) else given or ()))


def _scalar(name: str, value: Any) -> Floats:
    array = as_parameter(name, value)
    if isinstance(value, bool) or array.ndim or not (is_traced(array) or np.isfinite(array)):
        raise InputError(f"The parameter {name} must be one finite number, not {repr(value)[:80]}.")
    return array
