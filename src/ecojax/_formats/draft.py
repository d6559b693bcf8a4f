"""A model on its way in from another tool's file, and what turns it into one of ours."""

import graphlib
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._models.base import Model
from .._models.building import MAX_NAMES, from_equations
from .._models.equations import as_imported
from .._models.expression import FUNCTIONS, evaluate
from .._models.family import flatten
from .._models.indices import MAX_NAME_LENGTH
from .._models.names import resolve
from .._models.parser import KEYWORDS, MAX_DEPTH, parse
from .._models.populations import populations_of
from .._support.errors import InputError
from .._support.notes import Notes
from .._support.tables import brief_listing
from . import formulas
from .formulas import Formula

_RESERVED = frozenset({"t", "pi", "initial", *FUNCTIONS, *KEYWORDS})
# Functions and sums are written out, which may take this many operations in all.
_MOST_WORK = 300_000
# The expressions within one another, through all the functions that they call.
_DEEPEST = 2 * MAX_DEPTH


class LineError(InputError):
    """An error that has its line already."""


@contextmanager
def at_line(line: int) -> Iterator[None]:
    """Put a line's number in front of an error."""
    try:
        yield
    except LineError:
        raise
    except InputError as error:
        raise LineError(f"line {line}: {error}") from None


@dataclass
class Draft:
    """The arguments of `from_equations`, in our names.

    Attributes:
        starts: The initial value of each state, and the value of each parameter. It may need the others' values.
        steady: The states that only events change.
        lines: The line in which each name gets its formula. An event has the key "event 1", and any delay "delay".
    """

    equations: dict[str, Formula] = field(default_factory=dict)
    definitions: dict[str, Formula] = field(default_factory=dict)
    starts: dict[str, Formula] = field(default_factory=dict)
    history: dict[str, Formula] = field(default_factory=dict)
    events: list[dict[str, Any]] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)
    steady: set[str] = field(default_factory=set)
    lines: dict[str, int] = field(default_factory=dict)
    notes: Notes = field(default_factory=Notes)
    _taken: set[str] = field(default_factory=set)
    _values: dict[str, float] = field(default_factory=lambda: {"t": 0.0})
    _work: int = 0
    _depth: int = 0

    def reserve(self, names: Iterable[str]) -> dict[str, str]:
        """Our name for each of a file's own. It is the same unless equation text could not hold it."""
        names = list(names)
        if len(names) > MAX_NAMES:
            raise InputError(f"The model has {len(names)} names, and the limit is {MAX_NAMES}.")
        self._taken |= {name for name in names if _as_name(name) == name}
        return {name: name if _as_name(name) == name else self.renamed(name) for name in names}

    def renamed(self, name: str) -> str:
        """A new name for one of the file's own, with a note."""
        if (own := self.fresh(name)) != name:
            self.notes.add(f"{name} is called {own} here.")
        return own

    def fresh(self, wanted: str) -> str:
        """A name that nothing has yet."""
        name, count = _as_name(wanted), 1
        while name in self._taken:
            count += 1
            name = f"{_as_name(wanted)}_{count}"
        self._taken.add(name)
        return name

    @contextmanager
    def nested(self) -> Iterator[None]:
        """Count one operation of a translation, within the limits."""
        self._work, self._depth = self._work + 1, self._depth + 1
        if self._work > _MOST_WORK:
            raise InputError(f"written out, the model has more than the limit of {_MOST_WORK:,} operations.")
        if self._depth > _DEEPEST:
            raise InputError(f"this is nested deeper than the limit of {MAX_DEPTH} levels, or a function calls itself.")
        yield
        self._depth -= 1

    def add_event(self, line: int, timing: Mapping[str, Any], changes: Mapping[str, Formula]) -> None:
        """Add an event, given its entries other than "set"."""
        texts = {key: own.text if isinstance(own, Formula) else own for key, own in timing.items()}
        self.events.append({**texts, "set": _texts(changes)})
        self.lines[f"event {len(self.events)}"] = line

    def make_steady(self, name: str) -> None:
        """Turn a parameter that an event sets into a state."""
        if name not in self.equations:
            self.equations[name] = formulas.ZERO
            self.steady.add(name)

    def needs(self, names: Iterable[str], at_start: bool = False) -> set[str]:
        """Some names, with all that their definitions use, and `at_start` all that their initial values do."""
        found, pending = set[str](), list(names)
        while pending:
            if (name := pending.pop()) not in found:
                found.add(name)
                formula = self.definitions.get(name) or at_start and self.starts.get(name)
                pending += formula.names if formula else ()
        return found

    def moving(self, formula: Formula) -> set[str]:
        """The states, and the time, on which a formula depends."""
        return {name for name in self.needs(formula.names) if name in self.equations or name == "t"}

    def value_of(self, formula: Formula) -> float:
        """A formula at the start."""
        if not formula.names <= self._values.keys():
            unknown = self.needs(formula.names, at_start=True) - self._values.keys()
            given = {name: self.definitions.get(name) or self.starts[name] for name in unknown}
            try:
                order = list(graphlib.TopologicalSorter({k: v.names for k, v in given.items()}).static_order())
            except graphlib.CycleError as error:
                circle = error.args[1]
                with at_line(self.lines[circle[0]]):
                    raise InputError(f"these values depend on each other: {' -> '.join(circle)}.") from None
            for name in filter(given.__contains__, order):
                with at_line(self.lines[name]):
                    self._values[name] = self._evaluated(given[name], f"the value of {name}")
        return self._evaluated(formula, "this expression")

    def _evaluated(self, formula: Formula, where: str) -> float:
        if formula.value is not None:
            return formula.value
        if formula.has_delay:
            raise InputError(f"{where} is needed for an initial value, which cannot depend on a delayed value.")
        values = {name: self._values[name] for name in formula.names}
        return float(evaluate(parse(str(formula), values, where), _as_arrays(values)))

    def change(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Give some parameters and initial values other numbers, before anything follows from them.

        Returns those that are still to be put in the finished model.
        """
        rest = dict(values)
        for key, value in values.items():
            name = str(key).removesuffix("(0)")
            is_parameter = key == name and (name in self.steady or name not in self.equations)
            is_start = key != name and name in self.equations
            if name not in self.starts or not (is_parameter or is_start):
                continue
            try:
                self.starts[name] = formulas.number(float(value))
            except (TypeError, ValueError):
                raise InputError(f"The value of {key} must be one finite number.") from None
            if is_parameter:
                del rest[key]
        return rest

    def fix(self, names: Collection[str]) -> None:
        """Make some parameters definitions, since a change in them would not have its whole effect."""
        for name in names:
            self.definitions[name] = formulas.number(self.value_of(formulas.name(name)))
            del self.starts[name]

    def model(self, positive: Any = None) -> Model:
        """The model. Unless `positive` says which states are populations, the equations do."""
        if not self.equations:
            clock = self.fresh("time")
            self.equations[clock], self.starts[clock], self.lines[clock] = formulas.ONE, formulas.ZERO, 1
            self.notes.add(f"Nothing has a differential equation, so the one state is the clock {clock}.")
        if self.steady:
            self.notes.add(f"Set by events, and so among the states: {brief_listing(sorted(self.steady))}.")
        values = {name: self._finite_start(name) for name in self.starts}
        infers_populations = positive is None
        if infers_populations:
            # The proof reads the graph of a model, so a first one is built in which every state is signed.
            positive = self._populations(self._built(values, False))
        return as_imported(self._built(values, positive), self.notes, infers_populations)

    def _finite_start(self, name: str) -> float:
        if not math.isfinite(value := self.value_of(formulas.name(name))):
            raise LineError(f"line {self.lines[name]}: {name} starts at {value}, which is not supported.")
        return value

    def _initial(self, values: Mapping[str, float]) -> dict[str, str | float]:
        """The start of each state, and the formula of each parameter that is computed from the start."""
        formulas = {name: str(formula) for name, formula in self.starts.items() if formula.names}
        return {name: values[name] for name in self.equations} | formulas

    def _populations(self, signed: Model) -> list[str]:
        family, theta = flatten(signed)
        found = [name for name in family.names(populations_of(family, np.asarray(theta))) if name not in self.steady]
        others = [name for name in self.equations if name not in found and name not in self.steady]
        if found:
            self.notes.add(f"Shown never to turn negative, and so among the populations: {brief_listing(found)}.")
        if others:
            self.notes.add(
                f"Not shown to stay positive, and so taken for signed: {brief_listing(others)}. "
                "To name the populations yourself, use load_model(..., positive=) or --positive."
            )
        return found

    def _built(self, values: Mapping[str, float], positive: Any) -> Model:
        try:
            return from_equations(
                _texts(self.equations),
                {name: values[name] for name in self.starts if name not in self.equations},
                initial=self._initial(values),
                definitions=_texts(self.definitions),
                positive=self._without_steady(positive),
                events=self.events,
                history=_texts(self.history),
                outputs=self.outputs,
            )
        except InputError as error:
            line = self._line_meant(str(error))
            raise error if line is None else LineError(f"line {line}: {error}") from None

    def _without_steady(self, positive: Any) -> Any:
        """A value that only events change is kept exact, and so signed."""
        if positive is True:
            return [name for name in self.equations if name not in self.steady]
        is_list = isinstance(positive, list | tuple)
        return [resolve("state", name, self.equations) for name in positive] if is_list else positive

    def _line_meant(self, message: str) -> int | None:
        subject = re.search(r"(event \d+)|(?:equation|definition|delay|start) of (\w+)|circular: (\w+)", message)
        if "delay" in message.partition("\n")[0]:
            return self.lines.get("delay")
        return self.lines.get(next(filter(None, subject.groups()))) if subject else None


def _as_name(text: str) -> str:
    name = re.sub(r"\W", "_", text, flags=re.ASCII)[: MAX_NAME_LENGTH - 10]
    if name in _RESERVED:
        return f"{name}_"
    return f"_{name}" if name[:1].isdigit() else name


def _texts(table: Mapping[str, Formula]) -> dict[str, str]:
    return {name: str(formula) for name, formula in table.items()}


def _as_arrays(values: Mapping[str, float]) -> dict[str, Any]:
    """Python's own floats would raise at a division by zero."""
    return {name: jnp.asarray(value, dtype=float) for name, value in values.items()}
