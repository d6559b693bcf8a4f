"""Limits at zero, by running a program on leading terms.

A quantity near a face is c ε^k plus terms of higher order, as ε goes to zero. The coefficient c and the order k follow
from those of the arguments, so the slope of I^p at I = 0 comes out as 0, 1 or infinity, with no small number in it.
"""

from collections.abc import Callable
from functools import cache, partial
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np

from .._support.arrays import Elementwise, Flags, Floats
from . import floats
from .nodes import DIVISIONS, SMOOTH_FUNCTIONS, Op
from .program import Arithmetic

# The order of a state that is absent and does not invade: no power of it can rival an invader, whose order is 1.
BYSTANDER = 1024.0
# The order of what is smaller than every power: zero, or exp(-1/ε).
_BEYOND_POWERS = 2.0**40
# A logarithm grows, but more slowly than any power that a model would have.
_LOGARITHMIC = -(2.0**-20)
# Orders that differ by less than this are equal. They are sums of exponents, such as 0.3 + 0.7.
_SAME_ORDER = 1e-13
# A sum that is this small beside its terms has cancelled.
_CANCELLED = 1e-14
# An infinite argument of a function, at which the function's own slope is still a number.
_HUGE = 1e100
# Near zero these are their own argument.
_THROUGH_ZERO = (Op.EXPM1, Op.LOG1P, Op.SIN, Op.TAN, Op.SINH, Op.TANH, Op.ARCSIN, Op.ARCTAN, Op.ARCSINH)


class Germ(NamedTuple):
    """The leading term of a quantity."""

    coefficient: Elementwise
    order: Elementwise


def finite(xp: ModuleType, value: Elementwise) -> Germ:
    """A quantity that does not depend on ε."""
    return _tidy(xp, value, 0.0)


def limit(xp: ModuleType, germ: Germ, infinity: float = np.inf) -> Floats:
    """The value as ε goes to zero."""
    unbounded = xp.where(germ.coefficient > 0, infinity, xp.where(germ.coefficient < 0, -infinity, np.nan))
    return xp.where(_shrinks(germ), 0.0, xp.where(_grows(germ), unbounded, germ.coefficient))


def _shrinks(germ: Germ) -> Flags | bool:
    return germ.order > _SAME_ORDER


def _grows(germ: Germ) -> Flags | bool:
    return germ.order < -_SAME_ORDER


def _tidy(xp: ModuleType, coefficient: Elementwise, order: Elementwise) -> Germ:
    """A zero has no order. JAX alone keeps one of order 0 as it is, since it may still have a derivative."""
    if xp is not np and isinstance(order, float) and order == 0:
        return Germ(coefficient, order)
    is_zero = (coefficient == 0) & ((xp is np) | (xp.abs(order) > _SAME_ORDER))
    return Germ(coefficient, xp.where(is_zero, _BEYOND_POWERS, order))


def _choose(xp: ModuleType, condition: Flags | bool, a: Germ, b: Germ) -> Germ:
    return Germ(xp.where(condition, a.coefficient, b.coefficient), xp.where(condition, a.order, b.order))


def _negate(a: Germ) -> Germ:
    return Germ(-a.coefficient, a.order)


def _add(xp: ModuleType, a: Germ, b: Germ) -> Germ:
    first = xp.where(a.order <= b.order + _SAME_ORDER, a.coefficient, 0.0)
    second = xp.where(b.order <= a.order + _SAME_ORDER, b.coefficient, 0.0)
    both = first + second
    rounding = xp.where(xp.abs(both) < _CANCELLED * xp.abs(first), both, 0.0)
    rounding = rounding if xp is np else jax.lax.stop_gradient(rounding)
    return _tidy(xp, both - rounding, xp.minimum(a.order, b.order))


def _multiply(xp: ModuleType, a: Germ, b: Germ) -> Germ:
    return _tidy(xp, a.coefficient * b.coefficient, a.order + b.order)


def _divide(xp: ModuleType, a: Germ, b: Germ) -> Germ:
    denominator = xp.where((a.coefficient == 0) & (b.coefficient == 0), 1.0, b.coefficient)
    return _tidy(xp, a.coefficient / denominator, a.order - b.order)


def _power(xp: ModuleType, base: Germ, exponent: Germ) -> Germ:
    p = limit(xp, exponent, _HUGE)
    return _tidy(xp, floats.plain(xp).functions[Op.POWER](base.coefficient, p), base.order * p)


def _function(xp: ModuleType, op: Op, a: Germ) -> Germ:
    function = floats.plain(xp).functions[op]
    if op is Op.LOG:
        settles = xp.logical_not(_shrinks(a) | _grows(a))
        ordinary = finite(xp, function(xp.where(settles, a.coefficient, 1.0)))
        return _choose(xp, settles, ordinary, Germ(-xp.sign(a.order), _LOGARITHMIC))
    found = finite(xp, function(limit(xp, a, _HUGE)))
    if op is Op.EXP:
        found = _choose(xp, _grows(a), Germ(1.0, -xp.sign(a.coefficient) * _BEYOND_POWERS), found)
    if op is Op.LOG1P:
        found = _choose(xp, _grows(a), Germ(1.0, _LOGARITHMIC), found)
    if op is Op.ARCSINH:
        found = _choose(xp, _grows(a), Germ(xp.sign(a.coefficient), _LOGARITHMIC), found)
    return _choose(xp, _shrinks(a), a, found) if op in _THROUGH_ZERO else found


@cache
def germs(xp: ModuleType) -> Arithmetic[Germ]:
    """The arithmetic of leading terms, in NumPy or in jax.numpy."""

    def difference(a: Germ, b: Germ) -> Germ:
        return _add(xp, a, _negate(b))

    def truth(condition: Flags | bool) -> Germ:
        return _choose(xp, condition, number(1.0), number(0.0))

    def number(value: float) -> Germ:
        return Germ(np.float64(value), 0.0 if value else _BEYOND_POWERS)

    functions: dict[Op, Callable[..., Germ]] = {
        **{op: partial(_function, xp, op) for op in (*SMOOTH_FUNCTIONS, Op.FLOOR)},
        **dict.fromkeys(DIVISIONS, partial(_divide, xp)),
        Op.ADD: partial(_add, xp),
        Op.SUBTRACT: difference,
        Op.NEGATE: _negate,
        Op.MULTIPLY: partial(_multiply, xp),
        Op.WHOLE_POWER: lambda base, count: Germ(base.coefficient**count, base.order * count),
        Op.POWER: partial(_power, xp),
        Op.LESS: lambda a, b: truth(difference(a, b).coefficient < 0),
        Op.EQUAL: lambda a, b: truth(difference(a, b).coefficient == 0),
        Op.SELECT: lambda condition, a, b: _choose(xp, condition.coefficient != 0, a, b),
        Op.MAXIMUM: lambda a, b: _choose(xp, difference(a, b).coefficient >= 0, a, b),
        Op.MINIMUM: lambda a, b: _choose(xp, difference(a, b).coefficient <= 0, a, b),
    }
    return Arithmetic(number, functions)
