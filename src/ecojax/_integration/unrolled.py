"""A series one scalar operation at a time, for a state that is a tuple. A batch of these fills the vector units."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._graph import floats, nodes
from .._graph.nodes import DIVISIONS, Node, Op, make, rewritten
from .._graph.program import Inputs, Program
from .._graph.series import Recurrence
from .._support.arrays import Floats, Scalar
from .forms import select
from .series import ORDER, Point, Series, arithmetic, inverse

# One coefficient of every step of a program, with None where it is zero.
_Order = list[Any]


class Unrolled:
    """A `Form`. `size` is about the number of operations in one series."""

    def __init__(self, recurrence: Recurrence) -> None:
        count, self._parts, self._n = len(recurrence.integrated), recurrence.parts, len(recurrence.growth)
        named, constants = _with_constants_named([*recurrence.integrated, *recurrence.outputs])
        self._constants, self._program = Program(constants), Program(named)
        self._integrated, self._outputs = self._program.outputs[:count], self._program.outputs[count:]
        self._varies = _varying(self._program)
        self._pairs = [_pair(self._program, self._varies, place) for place in range(len(self._varies))]
        self.size = ORDER * sum(self._varies) + ORDER**2 * sum(pair is not None for pair in self._pairs)

    def constants(self, parameters: Any) -> tuple[Floats, ...]:
        with np.errstate(all="ignore"):
            found = self._constants(floats.plain(jnp), Inputs[Any](float, parameters.__getitem__, np.nan))
        return tuple(jnp.asarray(value, dtype=float) for value in found)

    def _first_order(self, constants: Any, point: Point) -> _Order:
        inputs = Inputs(point.x.__getitem__, constants.__getitem__, point.t, point.divisors.__getitem__)
        return self._program.run(arithmetic(), inputs)

    def _grouped(self, read: Callable[[int], Any]) -> list[Any]:
        rates, *others = (tuple(map(read, self._outputs[part])) for part in self._parts)
        return [rates[: self._n], *others]

    def values(self, constants: Any, point: Point) -> list[Any]:
        return self._grouped(self._first_order(constants, point).__getitem__)

    def series(self, constants: Any, point: Point, y: Any, log: Any, unit: Scalar) -> Series:
        orders = [self._first_order(constants, point)]
        inverses = {
            place: inverse(op, *(orders[0][k] for k in args))
            for place, (op, args, _) in enumerate(self._program.steps)
            if op in DIVISIONS
        }
        for k in range(1, ORDER):
            orders.append(self._next_order(orders, inverses, unit * (1 / k)))
        rates, growth, *watched = self._grouped(lambda k: [0.0 if own[k] is None else own[k] for own in orders])
        polynomials = tuple(map(partial(_integral, unit), y, log, growth, rates))
        logs = tuple([select(is_log, c, 0.0) for c in own] for own, is_log in zip(polynomials, log))
        return Series(polynomials, logs, *watched)

    def _next_order(self, orders: list[_Order], inverses: dict[int, Any], factor: Scalar) -> _Order:
        """The coefficients after some. `factor` turns those of a rate into those of its integral."""
        integrals = [_times(orders[-1][rate], factor) for rate in self._outputs[self._parts[0]]]
        given, first = dict(zip(self._integrated, integrals)), orders[0]
        found: _Order = []
        for place, (op, args, value) in enumerate(self._program.steps):
            own = [found[k] for k in args]
            if place in given or not self._varies[place]:
                found.append(given.get(place))
            elif op is Op.DIVISOR:
                found.append(integrals[value])
            elif op is Op.ADD:
                found.append(_sum(*own))
            elif op in (Op.SUBTRACT, Op.NEGATE):
                found.append(_difference(own[0] if op is Op.SUBTRACT else None, own[-1]))
            elif op is Op.MULTIPLY:
                ends = _sum(_times(own[0], first[args[1]]), _times(own[1], first[args[0]]))
                found.append(_sum(_middle_sum(orders, self._pairs[place]), ends))
            else:
                known = _sum(_middle_sum(orders, self._pairs[place]), _times(own[1], first[place]))
                found.append(_times(_difference(own[0], known), inverses[place]))
        return found


def _middle_sum(orders: list[_Order], pair: tuple[int, int] | None) -> Any:
    if pair is None:
        return None
    factors = [(a[pair[0]], b[pair[1]]) for a, b in zip(orders[1:], orders[:0:-1])]
    terms = [lax.mul(a, b) for a, b in factors if a is not None and b is not None]
    return reduce(lax.add, terms) if terms else None


def _integral(unit: Scalar, start: Scalar, is_log: Any, growth: list[Scalar], rate: list[Scalar]) -> list[Scalar]:
    """The coefficients of one coordinate, from those of its slope."""
    slopes = (select(is_log, a, b) for a, b in zip(growth, rate))
    return [start, *(slope * (unit * (1 / k)) for k, slope in enumerate(slopes, 1))]


def _with_constants_named(outputs: Sequence[Node]) -> tuple[list[Node], list[Node]]:
    """The outputs with a parameter in place of each part that does not vary, and those parts."""
    named: dict[Node, Node] = {}

    def name(node: Node) -> Node:
        return node if node.op is Op.CONSTANT else named.setdefault(node, nodes.parameter(len(named)))

    def rule(node: Node, args: list[Node]) -> Node:
        if not node.varies:
            return node
        return make(node.op, *(arg if arg.varies else name(arg) for arg in args), value=node.value)

    return [node if node.varies else name(node) for node in rewritten(outputs, rule)], list(named)


def _varying(program: Program) -> tuple[bool, ...]:
    varies: list[bool] = []
    for op, args, _ in program.steps:
        is_source = op in (Op.STATE, Op.DIVISOR, Op.TIME)
        varies.append(is_source or op is not Op.EQUAL and any(varies[k] for k in args))
    return tuple(varies)


def _pair(program: Program, varies: Sequence[bool], place: int) -> tuple[int, int] | None:
    """The series whose middle sum a step needs."""
    op, args, _ = program.steps[place]
    if op is Op.MULTIPLY and varies[args[0]] and varies[args[1]]:
        return args[0], args[1]
    return (args[1], place) if op in DIVISIONS and varies[args[1]] else None


def _sum(a: Any, b: Any) -> Any:
    return b if a is None else a if b is None else a + b


def _difference(a: Any, b: Any) -> Any:
    return a if b is None else -b if a is None else a - b


def _times(a: Any, b: Any) -> Any:
    return None if a is None else a * b
