"""Evaluating rates where populations are too rare for floats.

Per-capita rates usually depend on very rare populations only through their ratios, so these are lifted together. A
logarithm or a small power does feel the depth. Rates with one are evaluated at two heights, and fail if those differ.
"""

from collections.abc import Sequence
from functools import reduce
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._graph.nodes import Op, in_order
from .._models.family import Family
from .._models.graph import graph_of, is_wide, survey_of
from .._models.switching import switching_of
from .._support.arrays import Flag, Floats
from .._support.tracing import namespace
from .forms import each, largest

# In logarithms: the levels below which populations are lifted, the widest gap that is kept below each, and the lowest
# value at which the rates are ever evaluated. A product of two such populations is still a float.
_ANCHORS = (-230.0, -290.0)
_GAP = 40.0
_FLOOR = -400.0
LIFTED_BELOW = _ANCHORS[0] - _GAP
# The second height is up to this much lower, and the slopes there must agree to this share of the largest.
_LOWERED, _SAME_SLOPES = 20.0, 1e-9
# Beside a parameter this small, a lifted population is not rare.
_TINY_PARAMETER = 1e-100


def offsets(logs: Any) -> Any:
    """What to add to logarithms, to lift populations below 1e-117 to where f(x)/x does not underflow.

    Such populations affect the rates only through their ratios. So they are lifted together, and only a gap wider than
    e^40, which rounding hides anyway, is narrowed.
    """
    xp = namespace(logs)
    lifted = logs = logs if xp is np else lax.stop_gradient(logs)
    for anchor in _ANCHORS:
        lifted = _lift(xp, lifted, anchor)
    return jax.tree.map(lambda new, old: xp.maximum(new, _FLOOR) - old, lifted, logs)


def _lift(xp: ModuleType, logs: Any, anchor: float) -> Any:
    """The states are a tuple of scalars, or the last axis of an array."""
    below = jax.tree.map(lambda u: xp.where(u < anchor, u, -1e300), logs)
    highest = reduce(xp.maximum, below) if isinstance(logs, tuple) else below.max(axis=-1, keepdims=True)
    shift = xp.maximum(anchor - _GAP - highest, 0.0)
    return jax.tree.map(lambda u: xp.where(u < anchor, u + shift, u), logs)


def doubts_lift(family: Family) -> bool:
    """Whether the rates have a logarithm or a general power of a state."""

    def find() -> bool:
        if is_wide(family):
            return survey_of(family).feels_depth
        rates = switching_of(family).rates if family.is_driven else graph_of(family).rates
        return any(node.op in (Op.LOG, Op.POWER) and node.args[0].states for node in in_order(rates))

    return family.derived("doubts lift", find)


def lowered(lifts: Any) -> Any:
    """Offsets that are nearer to the truth, by the same amount for all that are lifted so far."""
    return each(lambda lift: jnp.maximum(lift - _LOWERED, 0.0), lifts)


def unless_lift_matters(slope: Any, deeper: Any) -> Any:
    """The slope, or NaN if that at the `lowered` offsets is another."""
    change = largest(each(lambda a, b: jnp.abs(a - b), slope, deeper))
    matters = change > _SAME_SLOPES * largest(each(jnp.abs, slope))
    return each(lambda own: jnp.where(matters, jnp.nan, own), slope)


def has_tiny_parameter(leaves: Sequence[Floats]) -> Flag:
    """Whether some parameter may set a scale at which populations are lifted."""
    xp = namespace(leaves)
    return reduce(xp.logical_or, (xp.any((v != 0) & (xp.abs(v) < _TINY_PARAMETER)) for v in leaves), np.False_)
