"""Running a program in floating point, in NumPy or in JAX."""

import operator
from collections.abc import Callable
from functools import cache
from types import ModuleType

import jax
import numpy as np

from .._numerics.elementary import guarded_power, guarded_ratio, quotient
from .._support.arrays import Elementwise
from .nodes import DIVISIONS, SMOOTH_FUNCTIONS, Op
from .program import Arithmetic

# Stands for a zero that is divided by, so that 1 / (1 + K/x) is 0 to rounding error at x = 0, with finite slopes.
_NEARLY_ZERO = 1e-40


def _logistic(a: Elementwise) -> Elementwise:
    return np.exp(-np.logaddexp(0.0, -a))


@cache
def plain(xp: ModuleType) -> Arithmetic[Elementwise]:
    """The arithmetic of NumPy or of jax.numpy."""
    functions: dict[Op, Callable[..., Elementwise]] = {
        **{op: getattr(xp, op.name.lower()) for op in (*SMOOTH_FUNCTIONS, Op.FLOOR) if op is not Op.LOGISTIC},
        **dict.fromkeys(DIVISIONS, operator.truediv),
        Op.LOGISTIC: _logistic,
        Op.ADD: operator.add,
        Op.SUBTRACT: operator.sub,
        Op.NEGATE: operator.neg,
        Op.MULTIPLY: operator.mul,
        Op.WHOLE_POWER: lambda base, count: base**count,
        Op.POWER: operator.pow,
        Op.LESS: lambda a, b: xp.where(a < b, 1.0, 0.0),
        Op.EQUAL: lambda a, b: xp.where(a == b, 1.0, 0.0),
        Op.SELECT: lambda condition, a, b: xp.where(condition != 0, a, b),
        Op.MAXIMUM: lambda a, b: xp.where((a >= b) | xp.isnan(a), a, b),
        Op.MINIMUM: lambda a, b: xp.where((a <= b) | xp.isnan(a), a, b),
    }
    if xp is not np:
        functions[Op.LOGISTIC] = jax.nn.sigmoid
        functions |= {Op.POWER: guarded_power, Op.RATIO: guarded_ratio, Op.QUOTIENT: quotient}
    return Arithmetic(np.float64, functions)


@cache
def guarded(xp: ModuleType) -> Arithmetic[Elementwise]:
    """As `plain`, but finite on a face where a denominator, a base or a logarithm's argument is zero. 0/0 is 0.

    Values and slopes along the face are right. For slopes across it, see `germs`.
    """
    functions = dict(plain(xp).functions)
    raised = functions[Op.POWER]

    def nonzero(a: Elementwise) -> Elementwise:
        return xp.where(a == 0, _NEARLY_ZERO, a)

    functions |= dict.fromkeys((Op.DIVIDE, Op.RATIO), lambda a, b: a / nonzero(b))
    functions[Op.LOG] = lambda a: xp.log(nonzero(a))
    functions[Op.POWER] = lambda base, exponent: raised(xp.where(exponent < 0, nonzero(base), base), exponent)
    return Arithmetic(np.float64, functions)
