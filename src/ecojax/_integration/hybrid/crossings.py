"""Where within a step a guard first fails, from its values at the points of that step."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._numerics.linear import product
from ..._numerics.radau import DEGREE, POWERS
from ..._support.arrays import Count, Flags, Matrix, Scalar, Vector
from ..polynomials import derivative, value_at
from .collocation import AT_POINTS, COEFFICIENTS

# A polynomial lies between its least and greatest coefficient in Bernstein's basis.
_BERNSTEIN = np.array([[math.comb(j, k) / math.comb(DEGREE, k) for k in POWERS[1:]] for j in POWERS]) @ COEFFICIENTS
# A step is searched in this many cells, in each of which a guard has at most one minimum.
_CELLS, _NEWTON_STEPS, _BISECTIONS = 24, 3, 52
# A guard that stays clear of zero may be wrong by this share of its distance.
_CLEARANCE = 0.05
# The rounding error of a polynomial, as a share of its range.
_ROUNDING = 2e-12


class Courses(NamedTuple):
    """The guards over a step. Each fails if it falls `slack` below its `level`, and `misfit` should be below 1."""

    first: Vector
    changes: Matrix
    level: Vector
    slack: Vector
    may_fail: Flags
    misfit: Scalar

    @property
    def coefficients(self) -> Matrix:
        """Those of each guard's height above its level."""
        return jnp.concatenate([(self.first - self.level)[None], product(COEFFICIENTS, self.changes)])


def courses_of(values: Matrix, slack: Vector, accuracy: Vector, blurred: Scalar) -> Courses:
    """The polynomials through the guards' values. One that comes near zero must have the given accuracy.

    A share of its range is `blurred`, which lets a step of next to no length pass a guard that jumps.
    """
    values = jnp.where(jnp.isfinite(values).all(axis=0)[None], values, 1.0)
    first, changes = values[0], values[1:-1] - values[:1]
    # Rounding error and drift may start a guard just below zero.
    level, rounding = jnp.minimum(first, 0.0), _ROUNDING * jnp.abs(changes).max(axis=0)
    lowest = first - level + product(_BERNSTEIN, changes).min(axis=0)
    error = jnp.abs(values[-1] - first - product(AT_POINTS[-1:], changes)[0])
    allowed = _CLEARANCE * jnp.maximum(lowest, 0.0) + accuracy + rounding + blurred * jnp.abs(changes).max(axis=0)
    misfit = jnp.max(jnp.where(error > 0, error / allowed, 0.0))
    return Courses(first, changes, level, slack + rounding, lowest < -slack - rounding, misfit)


def first_failures(courses: Courses) -> Vector:
    """For each guard, the share of the step at which it leaves its level on the way to failing, or infinity."""
    own = courses.coefficients[:, None]
    slope, edges = derivative(own), np.linspace(0, 1, _CELLS + 1)[:, None]
    left, right = (jnp.broadcast_to(side, (_CELLS, own.shape[-1])) for side in (edges[:-1], edges[1:]))
    dips = (value_at(slope, left) < 0) & (value_at(slope, right) > 0)

    def descend(_: Count, s: Matrix) -> Matrix:
        return jnp.clip(s - jnp.nan_to_num(value_at(slope, s) / value_at(derivative(slope), s)), left, right)

    lowest = jnp.where(dips, lax.fori_loop(0, _NEWTON_STEPS, descend, (left + right) / 2), right)
    high = jnp.where(value_at(own, lowest) < -courses.slack[None], lowest, jnp.inf).min(axis=0)
    low = jnp.where((left < high[None]) & (value_at(own, left) >= 0), left, 0.0).max(axis=0)

    def halve(_: Count, ends: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        middle = (ends[0] + ends[1]) / 2
        holds = value_at(own[:, 0], middle) >= 0
        return jnp.where(holds, middle, ends[0]), jnp.where(holds, ends[1], middle)

    root = lax.fori_loop(0, _BISECTIONS, halve, (low, jnp.minimum(high, low + 1 / _CELLS)))[0]
    return jnp.where(courses.may_fail & (high <= 1), root, jnp.inf)
