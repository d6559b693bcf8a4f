"""The Taylor series of a model's solution, in the coordinates in which it is integrated."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np

from .._graph import floats
from .._graph.nodes import DIVISIONS, Op
from .._graph.program import Arithmetic
from .._numerics.elementary import exp, quotient
from .._support.arrays import Elementwise, Floats, Scalar
from .forms import each, select
from .lifting import lowered, unless_lift_matters

# The degree of a step's polynomial. The work for a unit of time varies little with it between 10 and 16.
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


class Point(NamedTuple):
    """The inputs of a graph."""

    t: Scalar
    x: Any
    divisors: Any


class Form(Protocol):
    """A recurrence in the form for one kind of state. Its constants follow from the parameters alone."""

    def constants(self, parameters: Any) -> tuple[Floats, ...]:
        """The constants."""

    def values(self, constants: Any, point: Point) -> list[Any]:
        """The states' rates, their growth, the arguments and the denominators."""

    def series(self, constants: Any, point: Point, y: Any, log: Any, unit: Scalar) -> Series:
        """The polynomials of the coordinates y, of which `log` marks the logarithms."""


def inverse(op: Op, a: Elementwise, b: Elementwise) -> Floats:
    """1 / b, or zero where the division is to give zero for want of a denominator."""
    if op is not Op.DIVIDE:
        b = jnp.where((b == 0) & (a == 0) if op is Op.RATIO else b == 0, jnp.inf, b)
    return quotient(jnp.ones_like(b), b)


@cache
def arithmetic() -> Arithmetic:
    """That of JAX, in which divisions by one denominator share its inverse."""
    divisions = {op: lambda a, b, op=op: a * inverse(op, a, b) for op in DIVISIONS}
    return Arithmetic(np.float64, {**floats.plain(jnp).functions, **divisions})


@dataclass(frozen=True)
class Expansion:
    """A form with its numbers. `log` and `offsets` have the form of the state, and `origin` is that of the time.

    `doubts_lift` says whether the rates may depend on how far a rare population is lifted.
    """

    form: Form
    constants: Any
    origin: Scalar
    log: Any
    offsets: Any
    doubts_lift: bool

    def _point(self, t: Scalar, y: Any) -> Point:
        x = each(lambda u, offset, is_log: select(is_log, exp(u + offset), u), y, self.offsets, self.log)
        return Point(self.origin + t, x, each(lambda value, is_log: select(is_log, value, 1.0), x, self.log))

    def probe(self, t: Scalar, y: Any) -> Probe:
        """The values at a point."""
        found = self._probe(t, y)
        if not self.doubts_lift:
            return found
        deeper = replace(self, offsets=lowered(self.offsets))._probe(t, y)
        return found._replace(slope=unless_lift_matters(found.slope, deeper.slope))

    def _probe(self, t: Scalar, y: Any) -> Probe:
        rates, growth, *watched = self.form.values(self.constants, self._point(t, y))
        return Probe(each(select, self.log, growth, rates), *watched)

    def series(self, t: Scalar, y: Any, unit: Scalar) -> Series:
        """The polynomials around a point."""
        return self.form.series(self.constants, self._point(t, y), y, self.log, unit)
