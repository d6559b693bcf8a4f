"""Formulas for the start: "N - I" for the state S, or "S + I" for the parameter N.

In them a state stands for its initial value, and the time is zero.
"""

import graphlib
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from .._support.errors import InputError
from .events import Names
from .expression import PAST, Syntax, names_in
from .groups import split_entry
from .names import find, require_once, resolve, spelled
from .parser import parse


class StartFormula(NamedTuple):
    """A state or a parameter, its formula as text and as a tree, and all that this needs, through definitions too."""

    name: str
    text: str
    tree: Syntax
    needs: frozenset[str]


def divided(initial: Any) -> tuple[Any, dict[str, str]]:
    """The numbers of an initial state, and its formulas."""
    if not isinstance(initial, Mapping):
        return initial, {}
    require_once("initial", ((name, spelled(str(name))) for name in initial))
    formulas = {name: value for name, value in initial.items() if isinstance(value, str)}
    return {name: value for name, value in initial.items() if name not in formulas}, formulas


def parse_starts(
    texts: Mapping[str, str],
    names: Names,
    parameters: Collection[str],
    definitions: Mapping[str, Syntax],
    memories: Collection[str],
) -> tuple[StartFormula, ...]:
    """Each formula, after those that it needs. Each of the `definitions` must stand after those that it uses."""
    found = {}
    for written, text in texts.items():
        name = resolve("state or parameter", split_entry(written)[0], [*names.states, *parameters])
        where = f"the start of {name}"
        if name in names.arrays.axes:
            raise InputError(f"In {where}: an array or a state with indices takes numbers, and no formula.")
        tree = parse(_without_zeros(text, names.states), names.known, where, names.varying, names.arrays)
        needs = _with_definitions(names_in(tree), definitions)
        if PAST in needs or not needs.isdisjoint(memories):
            raise InputError(f"In {where}: an initial value cannot depend on a delayed value or a memory.")
        found[name] = StartFormula(name, text, tree, needs)
    sorter = graphlib.TopologicalSorter({name: sorted(own.needs & found.keys()) for name, own in found.items()})
    try:
        return tuple(found[name] for name in sorter.static_order())
    except graphlib.CycleError as error:
        raise InputError(f"The initial values are circular: {' -> '.join(error.args[1])}.") from None


def _without_zeros(text: str, states: Collection[str]) -> str:
    """I(0) is the same as I. Spaces keep the positions in a message right."""
    return re.sub(r"\b(\w+)\(0\)", lambda match: f"{match[1]}   " if find(match[1], states) else match[0], text)


def _with_definitions(names: set[str], definitions: Mapping[str, Syntax]) -> frozenset[str]:
    needs = set(names)
    for name in reversed(list(definitions)):
        if name in needs:
            needs |= names_in(definitions[name])
    return frozenset(needs)


def formulas_moved_by(formulas: Collection[StartFormula], source: str) -> list[str]:
    """The names whose formulas depend on a parameter, or on the initial value of a state or a group."""
    moved: list[str] = []
    for formula in formulas:
        if not formula.needs.isdisjoint([source, *moved]):
            moved.append(formula.name)
    return moved
