"""Running a program in floating point, in NumPy or in JAX."""

import math
import operator
from collections.abc import Callable
from functools import cache
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.elementary import guarded_power, guarded_ratio, quotient
from .._support.arrays import Elementwise
from .nodes import DIVISIONS, SMOOTH_FUNCTIONS, Op
from .program import Arithmetic

# Stands for a zero that is divided by, so that 1 / (1 + K/x) is 0 to rounding error at x = 0, with finite slopes.
_NEARLY_ZERO = 1e-40
# The logarithm of the largest exponential in `capped`, which leaves room for the factors of a derivative.
_LARGEST_LOG = 650.0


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
def capped() -> Arithmetic[Elementwise]:
    """That of JAX, in which an exponential or a power that nears overflow is infinite and has no slope.

    So a term such as 1 / (1 + exp(k / x)) keeps finite derivatives as x nears a switch at zero.
    """
    functions = dict(plain(jnp).functions)
    functions[Op.EXP] = lambda a: jnp.where(a > _LARGEST_LOG, jnp.inf, jnp.exp(jnp.minimum(a, _LARGEST_LOG)))

    def power(base: Elementwise, exponent: Elementwise) -> Elementwise:
        overflows = (exponent * jnp.log(jnp.abs(base)) > _LARGEST_LOG) & (base > 0)
        return jnp.where(overflows, jnp.inf, guarded_power(base, jnp.where(overflows, 1.0, exponent)))

    return Arithmetic(np.float64, functions | {Op.POWER: power})


@cache
def python() -> Arithmetic[float]:
    """Python's own floats, which are ten times as fast as NumPy's scalars.

    It raises an `ArithmeticError` or a `ValueError` where the others would give a NaN or apply a guard.
    """
    names = {op: op.name.lower().replace("arc", "a") for op in SMOOTH_FUNCTIONS if op is not Op.LOGISTIC}
    functions: dict[Op, Callable[..., float]] = {
        **{op: getattr(math, name) for op, name in names.items()},
        Op.LOGISTIC: lambda a: 1 / (1 + math.exp(-a)),
        Op.FLOOR: lambda a: float(math.floor(a)),
        Op.POWER: math.pow,
        Op.LESS: lambda a, b: float(a < b),
        Op.EQUAL: lambda a, b: float(a == b),
        Op.SELECT: lambda condition, a, b: a if condition else b,
        Op.MAXIMUM: lambda a, b: a if a >= b or a != a else b,
        Op.MINIMUM: lambda a, b: a if a <= b or a != a else b,
    }
    return Arithmetic(float, {**plain(np).functions, **functions})  # type: ignore[dict-item]


@cache
def guarded(xp: ModuleType) -> Arithmetic[Elementwise]:
    """As `plain`, but finite on a face where a denominator, a base or a logarithm's argument is zero. 0/0 is 0.

    Values and slopes along the face are right. For slopes across it, see `germs`.
    """
    functions = dict(plain(xp).functions)
    raised = functions[Op.POWER]

    def nonzero(a: Elementwise) -> Elementwise:
        return a if xp is np and np.count_nonzero(a) == np.size(a) else xp.where(a == 0, _NEARLY_ZERO, a)

    functions |= dict.fromkeys((Op.DIVIDE, Op.RATIO), lambda a, b: a / nonzero(b))
    functions[Op.LOG] = lambda a: xp.log(nonzero(a))
    functions[Op.POWER] = lambda base, exponent: raised(xp.where(exponent < 0, nonzero(base), base), exponent)
    return Arithmetic(np.float64, functions)
