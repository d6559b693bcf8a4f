"""Arithmetic on intervals, which bounds an expression from the bounds of its leaves.

An infinite end stands for values that are large but finite, so zero times anything is zero. Rounding is ignored.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .nodes import DIVISIONS, Op
from .program import Arithmetic


class Range(NamedTuple):
    """The lowest and highest value of something."""

    low: float
    high: float


EVERYTHING, NOT_NEGATIVE, _TRUTH = Range(-math.inf, math.inf), Range(0.0, math.inf), Range(0.0, 1.0)


def hull(*values: float) -> Range:
    """The least range that holds some numbers. NaN could be anything."""
    return EVERYTHING if any(map(math.isnan, values)) else Range(min(values), max(values))


def _add(a: Range, b: Range) -> Range:
    return hull(a.low + b.low, a.high + b.high)


def _negate(a: Range) -> Range:
    return Range(-a.high, -a.low)


def _multiply(a: Range, b: Range) -> Range:
    return hull(*(x * y if x and y else 0.0 for x in a for y in b))


def _divide(a: Range, b: Range) -> Range:
    if b.low < 0 < b.high or b.low == b.high == 0:
        return Range(0.0, 0.0) if a.low == a.high == 0 else EVERYTHING
    at_zero = math.inf if b.high > 0 else -math.inf
    return _multiply(a, hull(*(1 / end if end else at_zero for end in b)))


def _power(base: Range, exponent: Range) -> Range:
    if exponent.low == exponent.high and exponent.low % 1 == 0:
        count = int(exponent.low)
        return _whole_power(base, count) if count >= 0 else _divide(hull(1.0), _whole_power(base, -count))
    # A negative base gives no number at all.
    return hull(*(float(np.power(max(x, 0.0), y)) for x in base for y in exponent))


def _whole_power(a: Range, count: int) -> Range:
    ends = [float(np.power(end, float(count))) for end in a]
    return hull(*ends, *([0.0] if a.low < 0 < a.high and count else []))


def _rising(function: Callable[..., float]) -> Callable[[Range], Range]:
    return lambda a: hull(*(float(function(end)) for end in a))


def _bounded(function: Callable[..., float], bounds: Range) -> Callable[[Range], Range]:
    return lambda a: hull(float(function(a.low))) if a.low == a.high else bounds


def _less(a: Range, b: Range) -> Range:
    return Range(float(a.high < b.low), float(a.low < b.high))


def _equal(a: Range, b: Range) -> Range:
    if a.high < b.low or b.high < a.low:
        return hull(0.0)
    return hull(1.0) if a.low == a.high == b.low == b.high else _TRUTH


def _select(condition: Range, a: Range, b: Range) -> Range:
    return hull(*(a if condition.high else ()), *(b if not condition.low else ()))


RANGES: Arithmetic[Range] = Arithmetic(
    hull,
    {
        Op.ADD: _add,
        Op.SUBTRACT: lambda a, b: _add(a, _negate(b)),
        Op.NEGATE: _negate,
        Op.MULTIPLY: _multiply,
        **dict.fromkeys(DIVISIONS, _divide),
        Op.WHOLE_POWER: _whole_power,
        Op.POWER: _power,
        Op.EXP: _rising(np.exp),
        Op.EXPM1: _rising(np.expm1),
        Op.LOG: _rising(np.log),
        Op.LOG1P: _rising(np.log1p),
        Op.LOGISTIC: _rising(lambda x: 1 / (1 + np.exp(-x))),
        Op.SINH: _rising(np.sinh),
        Op.TANH: _rising(np.tanh),
        Op.ARCSIN: _rising(np.arcsin),
        Op.ARCTAN: _rising(np.arctan),
        Op.ARCSINH: _rising(np.arcsinh),
        Op.FLOOR: _rising(np.floor),
        Op.SIN: _bounded(np.sin, Range(-1.0, 1.0)),
        Op.COS: _bounded(np.cos, Range(-1.0, 1.0)),
        Op.TAN: _bounded(np.tan, EVERYTHING),
        Op.COSH: _bounded(np.cosh, Range(1.0, math.inf)),
        Op.ARCCOS: _bounded(np.arccos, Range(0.0, math.pi)),
        Op.LESS: _less,
        Op.EQUAL: _equal,
        Op.SELECT: _select,
        Op.MAXIMUM: lambda a, b: Range(*map(max, a, b)),
        Op.MINIMUM: lambda a, b: Range(*map(min, a, b)),
    },
)
