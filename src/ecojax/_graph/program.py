"""A graph as a list of steps, which can be run in any arithmetic."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any, Generic, NamedTuple, TypeVar

from .nodes import LEAVES, Node, Op, in_order, make

T = TypeVar("T")


class Opaque(NamedTuple):
    """Which opaque quantity a node is. With a `column` it is that quantity's slope in a state or a parameter.

    The columns count the states first, and then the parameters.
    """

    number: int
    column: int = -1


class Step(NamedTuple):
    """One node, whose arguments are the places of earlier steps."""

    op: Op
    args: tuple[int, ...]
    value: Any


@dataclass(frozen=True, eq=False)
class Arithmetic(Generic[T]):
    """A kind of number: how to make one from a float, and a function for each operation."""

    number: Callable[[float], T]
    functions: Mapping[Op, Callable[..., T]]


def _missing(*_: Any) -> Any:
    raise LookupError("The program has a leaf for which it was given no value.")


@dataclass(frozen=True)
class Inputs(Generic[T]):
    """The values of the leaves. `opaque` also gets the values of the node's arguments."""

    state: Callable[[int], T]
    parameter: Callable[[int], T]
    time: T
    divisor: Callable[[int], T] = _missing
    opaque: Callable[..., T] = _missing


class Program:
    """The steps that compute some outputs. Programs with the same steps are equal."""

    def __init__(self, outputs: Sequence[Node]) -> None:
        nodes = sorted(in_order(outputs), key=lambda node: node.op not in LEAVES)
        place = {node: k for k, node in enumerate(nodes)}
        self.steps = tuple(Step(node.op, tuple(place[arg] for arg in node.args), node.value) for node in nodes)
        self.outputs = tuple(place[node] for node in outputs)
        self._leaves = sum(node.op in LEAVES for node in nodes)
        self.is_opaque = any(node.opaque for node in outputs)
        self._hash = hash(tuple(node.digest for node in outputs))
        self._plans: dict[Arithmetic, list[Any]] = {}

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and (self.steps, self.outputs) == (other.steps, other.outputs)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_plans": {}}

    def nodes(self) -> list[Node]:
        """The outputs as a graph again."""
        made: list[Node] = []
        for op, args, value in self.steps:
            made.append(make(op, *(made[k] for k in args), value=value))
        return [made[k] for k in self.outputs]

    def __call__(self, arithmetic: Arithmetic[T], inputs: Inputs[T]) -> list[T]:
        """The outputs."""
        values = self.run(arithmetic, inputs)
        return [values[k] for k in self.outputs]

    def run(
        self, arithmetic: Arithmetic[T], inputs: Inputs[T], instead: Mapping[int, Callable[..., T]] | None = None
    ) -> list[T]:
        """The value of every step. `instead` gives some steps, by their place, another function."""
        leaves: dict[Op, Any] = {
            Op.CONSTANT: arithmetic.number,
            Op.STATE: inputs.state,
            Op.PARAMETER: inputs.parameter,
            Op.TIME: lambda _: inputs.time,
            Op.DIVISOR: inputs.divisor,
        }
        values: list[T] = [leaves[op](value) for op, _, value in self.steps[: self._leaves]]
        plan = self._plan(arithmetic)
        if instead:
            plan = [(instead.get(k, function), args) for k, (function, args) in enumerate(plan, self._leaves)]
        for function, args in plan:
            if isinstance(function, Opaque):
                function = partial(inputs.opaque, function)
            if len(args) == 2:
                values.append(function(values[args[0]], values[args[1]]))
            else:
                values.append(function(*[values[k] for k in args]))
        return values

    def on_lists(self, arithmetic: Arithmetic[T]) -> Callable[[list[T], list[T], list[T], T], list[T]]:
        """The outputs from the states, the divisors, the parameters and the time, for a program that is not opaque.

        It does the least work for each step, since a search calls it thousands of times.
        """
        kinds = (Op.STATE, Op.DIVISOR, Op.PARAMETER, Op.TIME, Op.CONSTANT)
        leaves = self.steps[: self._leaves]
        numbers = [arithmetic.number(value) for op, _, value in leaves if op is Op.CONSTANT]
        counter = count()
        sources = [(kinds.index(op), next(counter) if op is Op.CONSTANT else value or 0) for op, _, value in leaves]
        plan: list[Any] = [
            (function, *args, None) if len(args) == 2 else (function, 0, 0, args)
            for function, args in self._plan(arithmetic)
        ]

        def run(states: list[T], divisors: list[T], parameters: list[T], time: T) -> list[T]:
            given = (states, divisors, parameters, [time], numbers)
            values = [given[kind][index] for kind, index in sources]
            append = values.append
            for function, a, b, others in plan:
                append(function(values[a], values[b]) if others is None else function(*[values[k] for k in others]))
            return [values[k] for k in self.outputs]

        return run

    def _plan(self, arithmetic: Arithmetic) -> list[Any]:
        def function(op: Op, value: Any) -> Any:
            if op is Op.OPAQUE:
                return value
            return partial(arithmetic.functions[op], count=value) if op is Op.WHOLE_POWER else arithmetic.functions[op]

        if arithmetic not in self._plans:
            self._plans[arithmetic] = [(function(op, value), args) for op, args, value in self.steps[self._leaves :]]
        return self._plans[arithmetic]
