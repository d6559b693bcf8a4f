"""Which signs a quantity can have, for many faces at once. A set of signs is the bits of a small integer."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache, partial
from itertools import product

import numpy as np

from .exact import EXACT, Exact
from .nodes import Op
from .program import Arithmetic

NEGATIVE, NIL, POSITIVE, MINUS_INFINITY, PLUS_INFINITY = (1 << k for k in range(5))
ANY_NUMBER = NEGATIVE | NIL | POSITIVE
_ANYTHING = ANY_NUMBER | MINUS_INFINITY | PLUS_INFINITY
# Between them, these give every sign that any of the operations can give.
_SIZES = tuple(map(Fraction, (0.5, 1, 2, 4)))
_EXAMPLES: dict[int, tuple[Exact, ...]] = {
    NEGATIVE: tuple(-size for size in _SIZES),
    NIL: (Fraction(0),),
    POSITIVE: _SIZES,
    MINUS_INFINITY: (-math.inf,),
    PLUS_INFINITY: (math.inf,),
}

Signs = np.ndarray | int


def sign_of(value: Exact) -> int:
    """The sign of one number."""
    if isinstance(value, float) and not math.isfinite(value):
        return {math.inf: PLUS_INFINITY, -math.inf: MINUS_INFINITY}.get(value, _ANYTHING)
    if value == 0:
        return NIL
    return POSITIVE if value > 0 else NEGATIVE


@cache
def _table(op: Op, arity: int, count: int | None) -> np.ndarray:
    """The signs of the result, for every set of signs of each argument."""
    function = EXACT.functions[op] if count is None else partial(EXACT.functions[op], count=count)
    table = np.zeros((_ANYTHING + 1,) * arity, np.uint8)
    sets = np.arange(_ANYTHING + 1)
    for signs in product(_EXAMPLES, repeat=arity):
        results = {sign_of(function(*args)) for args in product(*(_EXAMPLES[sign] for sign in signs))}
        table[np.ix_(*((sets & sign) > 0 for sign in signs))] |= np.bitwise_or.reduce(np.array([*results], np.uint8))
    return table


def _looked_up(op: Op, *args: Signs, count: int | None = None) -> Signs:
    return _table(op, len(args), count)[args]


def _select(condition: Signs, a: Signs, b: Signs) -> Signs:
    return np.where(condition != NIL, a, 0) | np.where(condition & NIL, b, 0)


_FUNCTIONS: dict[Op, Callable[..., Signs]] = {op: partial(_looked_up, op) for op in EXACT.functions}
SIGNS: Arithmetic[Signs] = Arithmetic(sign_of, _FUNCTIONS | {Op.SELECT: _select})
