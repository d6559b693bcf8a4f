"""The Taylor coefficients of a model's solution, in the coordinates in which it is integrated.

A state that is a tuple gets them unrolled, one scalar operation at a time. An array gets a loop over the orders, whose
program is no longer than the model's own.
"""

from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._graph import floats
from .._graph.nodes import DIVISIONS, Op
from .._graph.program import Arithmetic, Inputs, Program
from .._graph.series import Recurrence, next_order
from .._numerics.elementary import exp, quotient
from .._support.arrays import Count, Floats, Scalar
from .forms import each, like, scalars, select

# The degree of a step's polynomial. The best degree runs from 9 at a tolerance of 1e-7 to 15 at 1e-12, and the cost at
# this one is within a fifth of the best over that range.
ORDER = 12


class Series(NamedTuple):
    """Polynomials in the time since the start, divided by a unit. `Recurrence` describes the last two.

    `logs` is `y` with zeros for the coordinates that are not logarithms.
    """

    y: Any
    logs: Any
    arguments: Any
    denominators: Any


class Probe(NamedTuple):
    """The true values, at one point, of the slope and of what is watched."""

    slope: Any
    arguments: Any
    denominators: Any


def _inverse(op: Op, a: Scalar, b: Scalar) -> Scalar:
    """1 / b, or zero where the division is to give zero for want of a denominator."""
    if op is not Op.DIVIDE:
        b = jnp.where((b == 0) & (a == 0) if op is Op.RATIO else b == 0, jnp.inf, b)
    return quotient(np.float64(1), b)


@cache
def _arithmetic() -> Arithmetic:
    """Divisions by one denominator share its inverse."""
    divisions = {op: lambda a, b, op=op: a * _inverse(op, a, b) for op in DIVISIONS}
    return Arithmetic(np.float64, {**floats.plain(jnp).functions, **divisions})


def _densities(y: Any, offsets: Any, log: Any) -> Any:
    """The states from their coordinates, lifted by the offsets."""
    return each(lambda u, offset, is_log: select(is_log, exp(u + offset), u), y, offsets, log)


@dataclass(frozen=True)
class Expansion:
    """A recurrence at one point. `log` and `offsets` have the form of the state, and `origin` is that of the time."""

    recurrence: Recurrence
    constants: tuple[Scalar, ...]
    origin: Scalar
    log: Any
    offsets: Any

    def _values(self, program: Program, t: Scalar, y: Any) -> list[Any]:
        x = _densities(y, self.offsets, self.log)
        divisors = each(lambda value, is_log: select(is_log, value, 1.0), x, self.log)
        inputs = Inputs(x.__getitem__, self.constants.__getitem__, self.origin + t, divisors.__getitem__)
        with np.errstate(all="ignore"):
            return program.run(_arithmetic(), inputs)

    def probe(self, t: Scalar, y: Any) -> Probe:
        """The values at a point."""
        program, n = self.recurrence.at_a_point, len(y)
        values = self._values(program, t, y)
        found = [values[k] for k in program.outputs]
        edges = np.cumsum([0, n, n, len(self.recurrence.arguments), len(self.recurrence.denominators)])
        rates, growth, arguments, denominators = (like(y, found[a:b]) for a, b in zip(edges, edges[1:]))
        return Probe(each(select, self.log, growth, rates), arguments, denominators)

    def series(self, t: Scalar, y: Any, unit: Scalar) -> Series:
        """The polynomials around a point."""
        own, n = self.recurrence, len(y)
        values = self._values(own.program, t, y)
        inverses = {
            place: _inverse(op, *(values[k] for k in args))
            for place, (op, args, _) in enumerate(own.program.steps)
            if op in DIVISIONS
        }
        wanted = (own.rates[:n], own.growth, own.arguments, own.denominators)
        expand = _unrolled if isinstance(y, tuple) else _looped
        rates, growth, arguments, denominators = expand(own, values, inverses, unit, wanted)

        if isinstance(y, tuple):
            polynomials = tuple(map(partial(_integral, unit), y, self.log, growth, rates))
            logs = tuple([select(is_log, c, 0.0) for c in own] for own, is_log in zip(polynomials, self.log))
            return Series(polynomials, logs, arguments, denominators)
        slopes, factors = jnp.where(self.log[None], growth, rates), unit / np.arange(1.0, ORDER + 1)
        table = jnp.concatenate([y[None], slopes * factors[:, None]])
        return Series(table, jnp.where(self.log[None], table, 0.0), arguments, denominators)


def _integral(unit: Scalar, start: Scalar, is_log: Any, growth: list[Scalar], rate: list[Scalar]) -> list[Scalar]:
    """The coefficients of one coordinate, from those of its slope."""
    slopes = (select(is_log, a, b) for a, b in zip(growth, rate))
    return [start, *(slope * (unit * (1 / k)) for k, slope in enumerate(slopes, 1))]


_Groups = tuple[tuple[int, ...], ...]


def _unrolled(own: Recurrence, values: list[Any], inverses: dict[int, Any], unit: Scalar, wanted: _Groups) -> list[Any]:
    """For each group of steps, a tuple with the list of each one's coefficients."""
    orders = [values]
    for k in range(1, ORDER):

        def middle(pair: tuple[int, int], k: int = k) -> Any:
            factors = [(orders[j][pair[0]], orders[k - j][pair[1]]) for j in range(1, k)]
            terms = [lax.mul(a, b) for a, b in factors if a is not None and b is not None]
            return reduce(lax.add, terms) if terms else None

        factor = unit * (1 / k)
        integrated = [None if orders[-1][rate] is None else orders[-1][rate] * factor for rate in own.rates]
        orders.append(next_order(own, values, inverses, integrated, middle))
    return [tuple([0.0 if row[k] is None else row[k] for row in orders] for k in group) for group in wanted]


def _looped(own: Recurrence, values: list[Any], inverses: dict[int, Any], unit: Scalar, wanted: _Groups) -> list[Any]:
    """For each group of steps, a table with a row for each order."""
    groups = (own.rates, *(tuple(pair[side] for pair in own.pairs) for side in (0, 1)), *wanted[1:])
    edges = np.cumsum([0, *map(len, groups)])
    rates, left, right, *others = (slice(a, b) for a, b in zip(edges, edges[1:]))

    def row(coefficients: list[Any]) -> Floats:
        return like(None, [0.0 if coefficients[k] is None else coefficients[k] for group in groups for k in group])

    def add_order(k: Count, table: Floats) -> Floats:
        def entries(order: Count, part: slice) -> Floats:
            return lax.dynamic_index_in_dim(table, order, keepdims=False, allow_negative_indices=False)[part]

        sums = lax.fori_loop(1, k, lambda j, s: s + entries(j, left) * entries(k - j, right), jnp.zeros(len(own.pairs)))
        integrated = scalars(entries(k - 1, rates) * (unit / k))
        found = next_order(own, values, inverses, integrated, dict(zip(own.pairs, scalars(sums))).__getitem__)
        return lax.dynamic_update_index_in_dim(table, row(found), k, 0, allow_negative_indices=False)

    table = lax.fori_loop(1, ORDER, add_order, jnp.broadcast_to(row(values)[None], (ORDER, edges[-1])))
    return [table[:, : len(wanted[0])], *(table[:, part] for part in others)]
