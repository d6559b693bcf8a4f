"""Syntax trees of equations, and their values."""

import enum
import operator
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .. import terms
from .._graph.nodes import LARGEST_WHOLE_POWER
from .._numerics.elementary import first_maximum, first_minimum, guarded_power, guarded_ratio
from .._support.arrays import Elementwise, Flags, Floats
from .._support.errors import InputError
from .entries import along_last, summed

# What delayed values need among the names: a function of a delay and some names, which gives their values then.
PAST = "the past"
# With this among the names, a sum whose terms cancel to rounding error is zero, as 1 - 0.9 - 0.1 is meant to be.
EXACT_ZEROS = "exact zeros"
_CANCELLED = 4 * np.finfo(float).eps
MAX_DELAYS = 100
_LARGEST_FACTORIAL, _MOST_CASES = 12, 200


class Form(enum.Enum):
    """What a part of an expression is."""

    NUMBER = enum.auto()
    NAME = enum.auto()
    SUM = enum.auto()
    NEGATE = enum.auto()
    PRODUCT = enum.auto()
    # One factor of a product, which is divided by.
    DIVIDE = enum.auto()
    POWER = enum.auto()
    CALL = enum.auto()
    # The values of these are an `Entry` twice, a `Count`, the size of the index that is added over, and `Cases`.
    ENTRY = enum.auto()
    WHOLE = enum.auto()
    COUNT = enum.auto()
    TOTAL = enum.auto()
    CASES = enum.auto()
    # One of `FOLDS` over an index. The value is its name and the size of that index.
    FOLD = enum.auto()
    # A name or an entry some time ago. The second child is the delay.
    DELAYED = enum.auto()
    # Tests, which as numbers are 1 or 0. The value of a comparison is its sign.
    COMPARE = enum.auto()
    BOTH = enum.auto()
    EITHER = enum.auto()
    NOT = enum.auto()


class Syntax(NamedTuple):
    """An expression as it is written."""

    kind: Form
    children: tuple["Syntax", ...] = ()
    value: Any = None


def _folded(function: Callable[..., Floats]) -> Callable[..., Floats]:
    return lambda *values: reduce(function, values)


def _step(x: Floats) -> Floats:
    return jnp.where(x >= 0, 1.0, 0.0)


def _factorial(x: Floats) -> Floats:
    """A product of switches, so that a solver sees each jump. It is NaN unless x is a whole number in range."""
    factors = [jnp.where(x >= k - 0.5, float(k), 1.0) for k in range(2, _LARGEST_FACTORIAL + 1)]
    is_defined = (x == jnp.floor(x)) & (x > -0.5) & (x < _LARGEST_FACTORIAL + 0.5)
    return jnp.where(is_defined, reduce(operator.mul, factors), jnp.nan)


def _chosen(*parts: Floats) -> Floats:
    """The value after the first condition that holds, or else the last."""
    found = parts[-1]
    for condition, value in reversed([*zip(parts[::2], parts[1::2])]):
        found = jnp.where(condition, value, found)
    return found


_UNARY = {
    **{name: getattr(jnp, name) for name in ("exp", "expm1", "log", "log1p", "log2", "log10", "abs", "sign", "floor")},
    "ceil": jnp.ceil,
    "factorial": _factorial,
    **{name: getattr(jnp, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan")},
    **{name: getattr(jnp, name) for name in ("arcsin", "arccos", "arctan", "asinh", "arcsinh")},
    "ln": jnp.log,
    "sqrt": lambda x: guarded_power(x, 0.5),
    "step": _step,
    "heaviside": _step,
}
_TERMS = {
    "holling_1": 2,
    "holling_2": 3,
    "holling_3": 3,
    "beddington_deangelis": 5,
    "ratio_dependent": 4,
    "mass_action": 3,
    "frequency_dependent": 4,
}
# Each function, with the numbers of arguments that it takes.
FUNCTIONS: dict[str, tuple[Callable[..., Elementwise], range]] = {
    **{name: (fn, range(1, 2)) for name, fn in _UNARY.items()},
    **{name: (getattr(terms, name), range(count, count + 1)) for name, count in _TERMS.items()},
    "saturating": (terms.saturating, range(3, 5)),
    "max": (_folded(first_maximum), range(2, 21)),
    "min": (_folded(first_minimum), range(2, 21)),
    "mod": (jnp.mod, range(2, 3)),
    "pow": (guarded_power, range(2, 3)),
    "if": (_chosen, range(3, 2 * _MOST_CASES + 2, 2)),
}
COMPARISONS: dict[str, Callable[..., Flags]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
TESTS = (Form.COMPARE, Form.BOTH, Form.EITHER, Form.NOT)
FOLDS: dict[str, Callable[..., Floats]] = {"min": first_minimum, "max": first_maximum, "prod": operator.mul}


def names_in(node: Syntax) -> set[str]:
    """The names that an expression uses."""
    if node.kind in (Form.ENTRY, Form.WHOLE):
        return {node.value.name}
    if node.kind is Form.DELAYED:
        return {PAST}.union(*map(names_in, node.children))
    return {node.value} if node.kind is Form.NAME else set().union(*map(names_in, node.children))


def _varies(node: Syntax, varying: Collection[str]) -> bool:
    if node.kind in (Form.ENTRY, Form.WHOLE):
        return node.value.varies
    return node.value in varying if node.kind is Form.NAME else any(_varies(own, varying) for own in node.children)


def _passes_an_end(node: Syntax) -> bool:
    return node.value.may_vanish if node.kind is Form.ENTRY else any(map(_passes_an_end, node.children))


def evaluate(node: Syntax, values: Mapping[str, Any], varying: Collection[str] = ()) -> Floats:
    """The value of an expression. Where a denominator of `varying` names vanishes with its numerator, 0/0 is 0."""
    kind, children = node.kind, node.children
    if kind is Form.NUMBER:
        return jnp.asarray(node.value, dtype=float)
    if kind is Form.NAME:
        return values[node.value]
    if kind is Form.ENTRY:
        return node.value.of(values[node.value.name])
    if kind is Form.WHOLE:
        return jnp.sum(values[node.value.name])
    if kind is Form.COUNT:
        return jnp.asarray(node.value.values())
    if kind is Form.TOTAL:
        return _total(children[0], node.value, values, varying)
    if kind is Form.DELAYED:
        return _delayed(children[0], evaluate(children[1], values, varying), values, varying)
    if kind is Form.PRODUCT:
        return _product(children, values, varying)
    if kind in TESTS:
        return jnp.where(holds(node, values, varying), 1.0, 0.0)
    if kind is Form.CALL and node.value == "if":
        is_condition = [k % 2 == 0 and k + 1 < len(children) for k in range(len(children))]
        return _chosen(*((holds if own else evaluate)(c, values, varying) for c, own in zip(children, is_condition)))
    if kind is Form.CALL and node.value in ("max", "min"):
        children = tuple(sorted(children, key=lambda c: not _varies(c, varying)))
    parts = [evaluate(child, values, varying) for child in children]
    if kind is Form.CASES:
        return node.value.of(parts)
    if kind is Form.FOLD:
        return reduce(FOLDS[node.value[0]], along_last(parts[0], node.value[1]))
    if kind is Form.SUM:
        return _cancelled(parts) if EXACT_ZEROS in values else reduce(operator.add, parts)
    if kind is Form.NEGATE:
        return -parts[0]
    if kind is Form.POWER:
        whole = _small_integer(children[1])
        return guarded_power(*parts) if whole is None else parts[0] ** whole
    return jnp.asarray(FUNCTIONS[node.value][0](*parts))


def _cancelled(terms: list[Floats]) -> Floats:
    """A sum without the rounding error that is left where it cancels. Its derivatives stay."""
    total, size = reduce(operator.add, terms), reduce(operator.add, map(jnp.abs, terms))
    return total - lax.stop_gradient(jnp.where(jnp.abs(total) < _CANCELLED * size, total, 0.0))


def holds(node: Syntax, values: Mapping[str, Any], varying: Collection[str] = (), slack: float = 0.0) -> Flags:
    """Whether a test is met, or a number is other than zero. Two sides are equal within the share `slack`."""
    if node.kind is Form.COMPARE:
        left, right = (jnp.asarray(evaluate(side, values, varying)) for side in node.children)
        left = jnp.where(jnp.abs(left - right) < slack * jnp.abs(right), right, left) if slack else left
        return COMPARISONS[node.value](left, right)
    if node.kind not in TESTS:
        return jnp.asarray(evaluate(node, values, varying)) != 0
    parts = [holds(child, values, varying, slack) for child in node.children]
    return (
        ~parts[0] if node.kind is Form.NOT else reduce(operator.and_ if node.kind is Form.BOTH else operator.or_, parts)
    )


def _delayed(node: Syntax, delays: Floats, values: Mapping[str, Any], varying: Collection[str]) -> Floats:
    """A delay that has indices gives each entry its own."""
    if (count := np.size(delays)) > MAX_DELAYS:
        raise InputError(f"A delay has {count} entries, and the limit is {MAX_DELAYS}.")
    found: Any = 0.0
    places = np.arange(count).reshape(jnp.shape(delays))
    for k, delay in enumerate(jnp.ravel(delays)):
        then = evaluate(node, values[PAST](delay, names_in(node)), varying)
        found = jnp.where(places == k, then, found) if places.ndim else then
    return found


def _small_integer(node: Syntax) -> int | None:
    if node.kind is Form.NEGATE:
        inner = _small_integer(node.children[0])
        return None if inner is None else -inner
    return (
        int(node.value)
        if node.kind is Form.NUMBER and node.value % 1 == 0 and abs(node.value) <= LARGEST_WHOLE_POWER
        else None
    )


def _total(body: Syntax, size: int, values: Mapping[str, Any], varying: Collection[str]) -> Floats:
    """The entries of parameters stand apart from the other factors, so that a sum can be a matrix product."""
    factors = body.children if body.kind is Form.PRODUCT else (body,)
    fixed = tuple(own for own in factors if own.kind is Form.ENTRY and not own.value.varies and not _passes_an_end(own))
    others = tuple(own for own in factors if own not in fixed)
    if not fixed:
        return summed(jnp.ones(()), evaluate(body, values, varying), size)
    one = () if others and others[0].kind is not Form.DIVIDE else (Syntax(Form.NUMBER, (), 1.0),)
    return summed(_product(fixed, values, varying), _product((*one, *others), values, varying), size)


def _product(factors: tuple[Syntax, ...], values: Mapping[str, Any], varying: Collection[str]) -> Floats:
    def may_vanish(factor: Syntax) -> bool:
        divisor = factor.children[0]
        summands = divisor.children if divisor.kind is Form.SUM else (divisor,)
        return all(_varies(own, varying) or _passes_an_end(own) for own in summands)

    result = evaluate(factors[0], values, varying)
    risky = [f for f in factors if f.kind is Form.DIVIDE and may_vanish(f)]
    for factor in factors[1:]:
        if factor.kind is not Form.DIVIDE:
            result = result * evaluate(factor, values, varying)
        elif factor not in risky:
            result = result / evaluate(factor.children[0], values, varying)
    # These come last, so that beta/N*S*I is as safe as beta*S*I/N.
    for factor in risky:
        result = guarded_ratio(result, evaluate(factor.children[0], values, varying))
    return result


def is_non_negative(node: Syntax, signed: Collection[str]) -> bool:
    """Whether the form of an expression keeps it non-negative, given that only the `signed` names can be negative."""
    if node.kind in (Form.NAME, Form.ENTRY, Form.WHOLE):
        return names_in(node).isdisjoint(signed)
    if (
        node.kind in TESTS
        or node.kind is Form.CALL
        and node.value in ("exp", "abs", "sqrt", "cosh", "step", "heaviside")
    ):
        return True
    if node.kind is Form.NEGATE or (node.kind is Form.CALL and node.value in _UNARY):
        return False
    return all(
        is_non_negative(c, signed) for c in node.children[: 1 if node.kind in (Form.POWER, Form.DELAYED) else None]
    )
