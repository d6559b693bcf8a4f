"""From equation text to a model."""

import graphlib
import math
from collections.abc import Collection, Mapping, Sequence
from itertools import product
from typing import Any

from .._support.errors import InputError, unknown, whole_number
from .._support.tracing import is_traced
from .base import Model, as_parameter
from .blocks import Texts, axes_from, by_name, parse_block
from .delay_text import check_delays
from .delays import NOT_HYBRID, require_delays
from .equations import EquationModel, Parsed, initial_as_written, source_of
from .events import Names, parse_assignments, parse_event, plain_events
from .expression import PAST, Form, Syntax, is_non_negative, names_in
from .family import flatten
from .groups import entry_name, members_of, split_entry
from .indices import MAX_INDICES, Arrays, Index, is_name, read_index
from .inputs import read_input, require_same_scale
from .labels import require_levels, require_one_order, require_order_of_axes
from .left_sides import LONGEST_LEFT_SIDE, right_side_of_definition, right_side_of_equation, state_of_equation
from .names import Spellings, find, require_once, resolve, spelled
from .parameter_tables import MAX_ENTRIES, levels_in_use, read_value
from .process_noise import declared_noise
from .start_formulas import divided, parse_starts

MAX_STATES = 2000
MAX_NAMES = 20_000
MAX_ORDER = 100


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
    indices: Mapping[str, Any] | None = None,
    noise: Mapping[str, float | str] | None = None,
    history: Mapping[str, float | str] | None = None,
    outputs: Sequence[str] | None = None,
) -> Model:
    """Build a model from the right-hand side of each state. The text is parsed, never executed.

    >>> import ecojax as ej
    >>> model = ej.from_equations({"H": "a*H - b*H*L", "L": "d*H*L - c*L"}, {"a": 0.5, "b": 0.1, "c": 1, "d": 0.1})
    >>> model(0.0, {"H": 10, "L": 5}).tolist()
    [0.0, 0.0]

    Args:
        equations: The rate of change of each state, with or without "dN/dt =" in front. `t` is the time, and
            `N(t - tau)` is N a fixed time ago.
        parameters: The value of each parameter. An array can also be a mapping by level, or the path of a table.
        initial: The default initial state. In a mapping a value can be a formula, as in `{"S": "N - I", "I": 10}`,
            which then follows the parameters and the other initial values. A parameter can have one there too.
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
        indices: The size of each index, or a list of its levels, for equations such as
            `{"N[i]": "N[i]*(r[i] + sum(j, A[i,j]*N[j]))"}`. They count from 0. A neighbour such as `N[i-1]` is zero
            beyond the ends, unless the index is given as in `{"size": 20, "ends": "wrap"}`, or "nearest".
        noise: The process noise of some states, each a number or a parameter's name. It acts only in a run that is
            given a random key.
        history: With delays, the past of some states before a run, each a number or an expression such as
            "N*exp(r*(t - 1990))". A state's name stands for its initial value, at which the others have always been.
        outputs: The definitions or parameters that `simulate` reports beside the states.
    """
    equations = _table("equations", equations, has_brackets=True, keys_are_states=True)
    equations = {state: right_side_of_equation(state, text) for state, text in equations.items()}
    definitions = _table("definitions", definitions, has_brackets=True)
    definitions = {name: right_side_of_definition(name, text) for name, text in definitions.items()}
    memory = _table("memory", memory, has_brackets=True)
    parameters, inputs, events = _table("parameters", parameters), _table("inputs", inputs), plain_events(events)
    own_indices = {name: read_index(name, given) for name, given in _table("indices", indices, MAX_INDICES).items()}
    if not equations:
        raise InputError("A model needs at least one equation.")
    rates, defined_texts, remembered = by_name(equations), by_name(definitions), by_name(memory)
    chains = {name: _chain(name, own) for name, own in remembered.items()}
    written = {**rates, **{stage: remembered[name] for name, chain in chains.items() for stage in chain}}
    blocks = [*rates, *(stage for chain in chains.values() for stage in chain)]
    roles = {"state": blocks, "parameter": parameters, "definition": defined_texts, "input": inputs}
    _require_distinct({**roles, "index": own_indices})
    known = Spellings(["t", *blocks, *parameters, *defined_texts, *inputs])
    axes = {name: axes_from(name, own, own_indices) for name, own in {**written, **defined_texts}.items()}
    _check_sizes(blocks, axes)
    values = {name: read_value(name, given, own_indices) for name, given in parameters.items()}
    axes |= {name: value.axes for name, value in values.items()}
    arrays = Arrays(own_indices, {name: own for name, own in axes.items() if own})

    varying = {*blocks, *inputs, "t"}
    names = Names(known, blocks, {*blocks, *defined_texts, *inputs}, arrays)
    trees, defined = _parsed(rates, "the equation of {}", names), _parsed(defined_texts, "the definition of {}", names)
    defined, signals = _in_order(defined), {}
    for name, chain in chains.items():
        signals[name], stages = _memory(name, chain, remembered[name], names)
        trees |= stages

    order = _block_order(states, blocks)
    all_states = tuple(entry_name(name, at) for name in order for at in product(*(axis.labels for axis in axes[name])))
    populations = _populations(positive, all_states, own_indices)
    signed = {*inputs, *(split_entry(state)[0] for state in all_states if state not in populations)}
    signed -= {stage for chain in chains.values() for stage in chain}
    for name, tree in defined.items():
        signed |= set() if is_non_negative(tree, signed) else {name}
        varying |= set() if names_in(tree).isdisjoint(varying) else {name}
    for name, chain in chains.items():
        is_population = positive and is_non_negative(signals[name], signed)
        signed |= set() if is_population else set(chain)
        members = set(members_of(chain, all_states))
        populations = populations | members if is_population else populations - members

    source: dict[str, Any] = {
        "equations": equations,
        "definitions": definitions,
        "memory": memory,
        "positive": positive,
        "states": order,
    }
    source |= {"events": events} if events else {}
    source |= {"indices": {name: index.plain() for name, index in own_indices.items()}} if own_indices else {}
    declared = declared_noise(noise, all_states, parameters, own_indices)
    source |= {"noise": dict(declared)} if declared else {}
    tables = {name: read_input(name, given) for name, given in inputs.items()}
    require_same_scale({name: given.scale for name, given in tables.items()})
    has_delays = check_delays(trees.values(), defined, varying)
    changes = tuple(parse_event(event, k, names._replace(varying=varying)) for k, event in enumerate(events, 1))
    in_events = [tree for own in changes for tree in (*own.terms, *dict(own.assignments).values())]
    if has_delays and (inputs or events) or any(PAST in names_in(tree) for tree in in_events):
        raise InputError(NOT_HYBRID)
    history = _table("history", history, has_brackets=True)
    past = parse_assignments(history, "the history", names, "{}")
    if past and (not has_delays or any(PAST in names_in(tree) for _, tree in past)):
        raise InputError("A history is for a model with delays, and cannot itself hold one.")
    source |= {"history": history} if history else {}
    reported = _outputs(outputs, [name for name in (*defined, *parameters, *inputs) if name not in arrays.axes])
    source |= {"outputs": list(reported)} if reported else {}
    initial, formulas = divided(initial)
    starts = parse_starts(formulas, names, parameters, defined, [stage for chain in chains.values() for stage in chain])
    other_trees = [*(tree for _, tree in past), *(formula.tree for formula in starts)]
    levels = levels_in_use([*trees.values(), *defined.values(), *in_events, *other_trees])
    labels = {along for value in values.values() for along in value.unmatched if along}
    for name, value in values.items():
        require_order_of_axes(name, parameters[name], source)
        require_levels(name, value, levels.get(name, {}))
        require_one_order(name, value.unmatched, labels)
    chosen = tuple(state for state in all_states if state in populations)
    program = Parsed(
        states=all_states,
        parameters=tuple(parameters),
        positive=bool(chosen) if len(chosen) in (0, len(all_states)) else chosen,
        definitions=tuple(defined.items()),
        equations=tuple(trees[name] for name in order),
        memories=tuple((chains[name], signals[name]) for name in chains),
        varying=frozenset(varying),
        has_delays=has_delays,
        history=past,
        starts=starts,
        infected=_infected(infected, all_states, own_indices),
        noise=declared,
        inputs=tuple((name, own.holds) for name, own in tables.items()),
        time_scales=tuple(given.scale for given in tables.values()),
        events=changes,
        indices=tuple(own_indices.items()),
        axes=tuple(arrays.axes.items()),
        outputs=reported,
        source=source,
        levels=levels,
        labels=frozenset(labels),
    )
    numbers = tuple(as_parameter(name, value.array) for name, value in values.items())
    model = EquationModel(program, numbers, tuple(own.table for own in tables.values()))
    if has_delays and not is_traced(model):
        require_delays(*flatten(model))  # type: ignore[arg-type]
    if initial is None:
        return model
    return model._with_initial(None, frozenset(own.name for own in starts)).replace(initial=initial)


def with_inputs(
    model: Model,
    inputs: Mapping[str, Any],
    events: Sequence[Mapping[str, Any]] = (),
    history: Mapping[str, Any] | None = None,
) -> Model:
    """A model of equations with other inputs, further events and more history. An input may replace a parameter."""
    if (source := source_of(model)) is None:
        raise InputError(
            "Inputs, events and a history as text need a model from ej.from_equations or a model file, and not a class."
        )
    known = [*source.get("inputs", ()), *model.parameters]
    names = [resolve("input or parameter", name, known) for name in inputs]
    require_once("inputs", zip(inputs, names))
    inputs = dict(zip(names, inputs.values()))
    parameters = {name: value for name, value in model.parameters.items() if name not in inputs}
    source["inputs"] = {**source.get("inputs", {}), **inputs}
    source["events"] = [*source.get("events", ()), *events]
    source["history"] = {**source.get("history", {}), **(history or {})}
    return from_equations(**source, parameters=parameters, initial=initial_as_written(model), infected=model._infected)


def _table(
    what: str, entries: Any, most: int = MAX_NAMES, has_brackets: bool = False, keys_are_states: bool = False
) -> dict[str, Any]:
    if entries is None:
        return {}
    if not isinstance(entries, Mapping):
        raise InputError(f"{what} must be a mapping by name, not a {type(entries).__name__}.")
    if len(entries) > most:
        raise InputError(f"{what} has {len(entries)} entries, and the limit is {most}.")
    names = []
    for key in entries:
        text = key.strip() if isinstance(key, str) and len(key) <= LONGEST_LEFT_SIDE else ""
        name, labels = split_entry(state_of_equation(text) if keys_are_states else text)
        if labels and not has_brackets and is_name(name):
            raise InputError(f"In {what}: write {name} without brackets. An array is given whole, as a list or a file.")
        if not is_name(name):
            raise InputError(
                f"In {what}: {repr(key)[:100]} is not a name. "
                "Use up to 100 letters, digits and '_', starting with a letter."
            )
        names.append(entry_name(name, labels))
    require_once(what, zip(entries, map(spelled, names)))
    return dict(zip(names, entries.values()))


def _require_distinct(names_by_role: Mapping[str, Collection[str]]) -> None:
    """Refuse a name with two meanings, however it is spelled."""
    meanings = {"t": "time", "initial": "initial state"}
    for role, names in names_by_role.items():
        for name in names:
            if (taken := meanings.get(spelled(name))) is not None:
                raise InputError(f"{name} cannot name the {role}: it already names the {taken}. Rename it.")
            meanings[spelled(name)] = f"{role} {name}"


def _check_sizes(blocks: Sequence[str], axes: Mapping[str, tuple[Index, ...]]) -> None:
    sizes = {name: math.prod(axis.size for axis in own) for name, own in axes.items()}
    if (count := sum(sizes[name] for name in blocks)) > MAX_STATES:
        raise InputError(f"The model has {count} states, and the limit is {MAX_STATES}.")
    if sizes[largest := max(sizes, key=sizes.__getitem__)] > MAX_ENTRIES:
        raise InputError(f"The definition {largest} has {sizes[largest]:,} entries, and the limit is {MAX_ENTRIES:,}.")


def _parsed(texts: Texts, where: str, names: Names) -> dict[str, Syntax]:
    return {
        name: parse_block(name, own, names.known, where, names.varying, names.arrays) for name, own in texts.items()
    }


def _in_order(definitions: dict[str, Syntax]) -> dict[str, Syntax]:
    needs = {name: sorted(names_in(tree) & definitions.keys()) for name, tree in definitions.items()}
    try:
        return {name: definitions[name] for name in graphlib.TopologicalSorter(needs).static_order()}
    except graphlib.CycleError as error:
        raise InputError(f"The definitions are circular: {' -> '.join(error.args[1])}.") from None


def _chain(name: str, given: Mapping[tuple[str, ...], Any]) -> tuple[str, ...]:
    options, *others = given.values()
    if others or not isinstance(options, Mapping) or "of" not in options or ("rate" in options) == ("mean" in options):
        raise InputError(
            f'The memory {name} needs "of" (an expression), either "rate" or "mean", and optionally "order".'
        )
    for key in options.keys() - {"of", "rate", "mean", "order"}:
        raise unknown(f"option of the memory {name}:", key, ("of", "rate", "mean", "order"))
    order = whole_number(f"The order of the memory {name}", options.get("order", 1), 1, MAX_ORDER)
    return (*(f"{name}_{k}" for k in range(1, order)), name)


def _memory(
    name: str, chain: Sequence[str], given: Mapping[tuple[str, ...], Any], names: Names
) -> tuple[Syntax, dict[str, Syntax]]:
    """What a memory follows, and the equation of each of its stages. A name alone stands for a whole array."""
    ((labels, options),) = given.items()
    key = "rate" if "rate" in options else "mean"
    signal = _parsed({name: {labels: options["of"]}}, "the memory {}", names)[name]
    rate = _parsed({name: {labels: options[key]}}, f"the {key} of the memory {{}}", names)[name]
    own = rate.children[0] if rate.kind is Form.CASES else rate
    if own.kind is Form.NEGATE or own == Syntax(Form.NUMBER, (), 0.0):
        raise InputError(f"The {key} of the memory {name} must be positive.")
    if key == "mean":
        rate = Syntax(Form.PRODUCT, (Syntax(Form.NUMBER, (), float(len(chain))), Syntax(Form.DIVIDE, (rate,))))
    stages = [Syntax(Form.NAME, (), stage) for stage in chain]
    gaps = (Syntax(Form.SUM, (before, Syntax(Form.NEGATE, (own,)))) for before, own in zip([signal, *stages], stages))
    return signal, {stage: Syntax(Form.PRODUCT, (rate, gap)) for stage, gap in zip(chain, gaps)}


def _block_order(wanted: Sequence[str] | None, blocks: list[str]) -> tuple[str, ...]:
    if wanted is None:
        return tuple(blocks)
    order = tuple(dict.fromkeys(split_entry(name)[0] for name in wanted)) if isinstance(wanted, list | tuple) else ()
    if sorted(order) != sorted(blocks) or len(set(map(str, wanted))) < len(wanted):
        raise InputError(f"states must list each of {', '.join(blocks)} once.")
    return order


def _populations(positive: Any, states: tuple[str, ...], indices: Collection[str]) -> set[str]:
    if not isinstance(positive, bool | list | tuple):
        raise InputError(f"positive must be true, false or a list of states, not {positive!r}.")
    return set(states if positive is True else members_of(positive or (), states, indices))


def _outputs(given: Any, known: Sequence[str]) -> tuple[str, ...]:
    if not (given is None or isinstance(given, list | tuple)):
        raise InputError(f'outputs must be a list of names, as in ["prevalence"], not {repr(given)[:80]}.')
    names = dict.fromkeys(known)
    return tuple(dict.fromkeys(find(own, names) or resolve("output", own, names) for own in given or ()))


def _infected(given: Sequence[str] | None, states: tuple[str, ...], indices: Collection[str]) -> tuple[str, ...]:
    if not (given is None or isinstance(given, str | list | tuple)):
        raise InputError(f"infected must be a list of states, not {given!r}.")
    return tuple(members_of([given] if isinstance(given, str) else given or (), states, indices))
