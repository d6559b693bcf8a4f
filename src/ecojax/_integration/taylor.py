"""Taylor's method. A step is one polynomial, which is also the solution within the step.

The last coefficients alone are no safe guide. While a population is rare its effect on every coefficient is tiny, so
they would allow a step over its whole recovery. Three guards prevent that, and none depends on the units:

- The polynomial's slope at the end of a step must be the rate there.
- A logarithm may bend only a little within a step, so a term that is negligible at both ends is so between them.
- A term that levels off may not switch on and off again. Its argument may move only part of the way to zero, and that
  and every sum in a denominator must end where their own polynomials say.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from .._numerics.elementary import exp, rough_log
from .._support.arrays import Flag, Floats, Scalar
from .accuracy import STILL
from .forms import each, largest
from .polynomials import derivative, value_at, variation
from .series import ORDER, Series

# The last two terms set the step, of which this share is taken.
_SAFETY = 0.9
# A logarithm bends by at most this, and an argument moves by at most this or the given share of its size.
_MOST_BEND, _MOST_TRAVEL, _TRAVEL_SHARE = 2.0, 2.0, 0.5
# Below the smallest float a logarithm may bend by this share of its depth as well.
_UNDERFLOW, _DEPTH_SHARE = -745.0, 1 / 16
# A watched quantity ends within this share of what its polynomial says.
_MISMATCH = 0.1
# The term of this order is some 1e5 tolerances in a step that accuracy limits, and below the next if stability does.
_MIDDLE_ORDER, _IDLE = 5, 40.0


class Expanded(NamedTuple):
    """The series at the start of a step, its unit of time, and the field's expansion that it came from."""

    series: Series
    unit: Scalar
    expansion: Any


def expand(field: Any, t: Scalar, y: Any, args: Any, unit: Scalar) -> Expanded:
    """The series at a point. A unit near the step's length keeps the coefficients within the range of floats."""
    expansion = field.expansion(args, field.context(y, args))
    return Expanded(expansion.series(t, y, unit), unit, expansion)


def longest(expanded: Expanded, weights: Any) -> Scalar:
    """The longest guarded step, up to the unit, whose error times `weights` should be below 1."""

    def log_of_reach(k: int) -> Scalar:
        return rough_log(largest(each(lambda own, w: jnp.abs(own[k]) * w, expanded.series.y, weights))) * (-1 / k)

    # One coefficient alone can vanish, as that of an even or an odd function does.
    reach = jnp.minimum(log_of_reach(ORDER), log_of_reach(ORDER - 1)) + math.log(_SAFETY)
    return expanded.unit * guarded(expanded.series, exp(jnp.minimum(reach, 0.0)))


def idleness(expanded: Expanded, weights: Any, size: Scalar) -> tuple[Flag, Flag]:
    """Whether a step from `longest` was kept short by a mode that has no part in it, and whether all rests."""
    s = size / expanded.unit

    def term(k: int) -> Scalar:
        return largest(each(lambda own, w: jnp.abs(own[k]) * w, expanded.series.y, weights)) * s**k

    return (term(_MIDDLE_ORDER) < _IDLE) & (s < _SAFETY), term(1) < STILL


def step(expanded: Expanded, start: Scalar, end: Scalar) -> tuple[Any, Any]:
    """The state at the end of a step, and its error. That is infinite if something watched ends in the wrong place."""
    series, unit, expansion = expanded
    s = (end - start) / unit
    y = each(lambda own: value_at(own, s), series.y)
    truth = expansion.probe(end, y)
    is_safe = _ends_at(series.arguments, truth.arguments, s, 1.0)
    is_safe &= _ends_at(series.denominators, truth.denominators, s, 0.0)

    def error(own: Any, slope: Floats) -> Floats:
        # The defect grows as s to the power of the order, and the error is its integral.
        defect = value_at(derivative(own), s) - unit * slope
        return jnp.where(is_safe, defect * (s * (1 / (ORDER + 1))), jnp.inf)

    return y, each(error, series.y, truth.slope)


def guarded(series: Series, s: Scalar) -> Scalar:
    """The step s, shortened so that no logarithm bends and no argument travels too far."""

    def bend(own: Any) -> Floats:
        return variation(own, s, 2) / jnp.maximum(_MOST_BEND, _DEPTH_SHARE * (_UNDERFLOW - own[0]))

    def travel(own: Any) -> Floats:
        return variation(own, s, 1) / jnp.maximum(_MOST_TRAVEL, _TRAVEL_SHARE * jnp.abs(own[0]))

    # A bend falls at least as s², and a travel as s.
    excess = jnp.maximum(lax.sqrt(largest(each(bend, series.logs))), largest(each(travel, series.arguments)))
    return s / jnp.maximum(excess, 1.0)


def _ends_at(polynomials: Any, truth: Any, s: Scalar, least: float) -> Flag:
    """Whether polynomials have about their true values at s. Those count as being at least `least` in size."""

    def excess(own: Any, true: Floats) -> Floats:
        miss = jnp.abs(value_at(own, s) - true)
        return jnp.where((miss <= _MISMATCH * jnp.maximum(jnp.abs(true), least)) & (miss < jnp.inf), 0.0, 1.0)

    return jnp.equal(largest(each(excess, polynomials, truth)), 0)
