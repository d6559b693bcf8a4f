"""Arithmetic without rounding, and linear relations among exact numbers.

A function such as exp takes its floating-point value, which is then kept exactly. So equal arguments give equal
values, and only identities between different functions are missed. Infinities and NaN stay floats.
"""

import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from . import floats
from .nodes import DIVISIONS, LARGEST_WHOLE_POWER, SMOOTH_FUNCTIONS, Op
from .program import Arithmetic

Exact: TypeAlias = Fraction | float

# A float that is within two rounding errors of a fraction with a denominator up to this was meant as that fraction.
_PLAIN_DENOMINATOR = 10**5
_TWO_ROUNDINGS = 2.0**-51
# Repeated squaring makes numbers without end. Past this many bits one is rounded to a float.
_MOST_BITS = 8000
# A Mersenne prime. Elimination runs modulo it, and recovers fractions whose two parts have up to 260 bits.
_PRIME = 2**521 - 1


@lru_cache(maxsize=2**14)
def as_meant(number: float) -> Exact:
    """The number that a float stands for: 1/3 for 0.333..., and otherwise its 15 decimal digits."""
    if not math.isfinite(number):
        return float(number)
    simple = Fraction(number).limit_denominator(_PLAIN_DENOMINATOR)
    return simple if abs(simple - number) <= _TWO_ROUNDINGS * abs(number) else Fraction(f"{number:.15g}")


def _as_float(a: Exact) -> np.float64:
    try:
        return np.float64(a)
    except OverflowError:
        return np.float64(math.inf if a > 0 else -math.inf)


def _rounded(function: Callable[..., Any]) -> Callable[..., Exact]:
    def call(*args: Exact) -> Exact:
        with np.errstate(all="ignore"):
            value = float(function(*map(_as_float, args)))
        return Fraction(value) if math.isfinite(value) else value

    return call


def _rational(function: Callable[..., Any]) -> Callable[..., Exact]:
    fallback = _rounded(function)

    def call(a: Exact, b: Exact) -> Exact:
        if isinstance(a, float) or isinstance(b, float):
            return fallback(a, b)
        value = function(a, b)
        too_long = value.numerator.bit_length() + value.denominator.bit_length() > _MOST_BITS
        return fallback(a, b) if too_long else value

    return call


_times, _over, _raised = _rational(operator.mul), _rational(operator.truediv), _rational(operator.pow)


def _multiply(a: Exact, b: Exact) -> Exact:
    """Zero times anything is zero, as N log(K/N) is at N = 0."""
    return _times(a, b) if a and b else Fraction(0)


def _divide(a: Exact, b: Exact) -> Exact:
    """0/0 is 0."""
    if not a:
        return Fraction(0)
    return _over(a, b) if b else _times(a, math.inf)


def _power(base: Exact, exponent: Exact) -> Exact:
    is_whole = -LARGEST_WHOLE_POWER <= exponent <= LARGEST_WHOLE_POWER and exponent % 1 == 0
    return _raised(base, exponent) if is_whole and base else _rounded(operator.pow)(base, exponent)


EXACT: Arithmetic[Exact] = Arithmetic(
    as_meant,
    {
        **{op: _rounded(floats.plain(np).functions[op]) for op in (*SMOOTH_FUNCTIONS, Op.FLOOR)},
        **dict.fromkeys(DIVISIONS, _divide),
        Op.ADD: _rational(operator.add),
        Op.SUBTRACT: _rational(operator.sub),
        Op.NEGATE: operator.neg,
        Op.MULTIPLY: _multiply,
        Op.WHOLE_POWER: lambda base, count: _power(base, Fraction(count)),
        Op.POWER: _power,
        Op.LESS: lambda a, b: Fraction(a < b),
        Op.EQUAL: lambda a, b: Fraction(a == b),
        Op.SELECT: lambda condition, a, b: a if condition else b,
        Op.MAXIMUM: max,
        Op.MINIMUM: min,
    },
)


def relations(rows: Sequence[Sequence[Fraction]]) -> list[list[Fraction]]:
    """A basis of the weights w with row . w = 0 for every row.

    The last entry of each that is not zero is 1, and the other members of the basis are zero there.
    """
    width = len(rows[0])
    matrix = np.array([[v.numerator * pow(v.denominator, -1, _PRIME) % _PRIME for v in row] for row in rows], object)
    pivots: list[int] = []
    basis = []
    for column in range(width):
        top = len(pivots)
        candidates = np.flatnonzero(matrix[top:, column])
        if not len(candidates):
            weights = [Fraction(k == column) for k in range(width)]
            for row, pivot in enumerate(pivots):
                weights[pivot] = -_recovered(matrix[row, column])
            basis.append(weights)
            continue
        matrix[[top, top + candidates[0]]] = matrix[[top + candidates[0], top]]
        scaled = matrix[top, column:] * pow(matrix[top, column], -1, _PRIME) % _PRIME
        matrix[:, column:] = (matrix[:, column:] - np.outer(matrix[:, column], scaled)) % _PRIME
        matrix[top, column:] = scaled
        pivots.append(column)
    return basis


def _recovered(residue: int) -> Fraction:
    """The smallest fraction with this residue, by Euclid's algorithm stopped half-way."""
    remainder, next_remainder, factor, next_factor = _PRIME, residue, 0, 1
    while 2 * next_remainder**2 > _PRIME:
        times = remainder // next_remainder
        remainder, next_remainder = next_remainder, remainder - times * next_remainder
        factor, next_factor = next_factor, factor - times * next_factor
    return Fraction(next_remainder, next_factor)
