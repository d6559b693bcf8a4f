"""The recent past of a solve: a ring with one row for each step.

A row has, for each state, the step's start and length, whether the coordinate is a logarithm, and the coefficients of
its polynomial. They lie side by side, so that a delayed value is one read.
"""

import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Count, Elementwise, Flags, Floats, Integers, Mask, Matrix, Scalar, State, Vector
from ..polynomials import Piece, value_at

DEGREE = 7
_START, _LENGTH, _IS_LOG, _FIRST = range(4)
WIDTH = _FIRST + DEGREE + 1
# A step reads at most this many earlier ones for each delay, so it cannot pass over a brief event in the past.
SPAN = 8


def row_of(start: Scalar, length: Scalar, log: Mask, coefficients: Matrix) -> Matrix:
    """The row of a step. The coefficients come lowest first, and those that are left out are zero."""
    head = jnp.stack(jnp.broadcast_arrays(start, length, log.astype(float)))
    return jnp.concatenate([head, coefficients, jnp.zeros((DEGREE + 1 - len(coefficients), len(log)))]).T


def constant_row(t: Scalar, y: State, log: Mask) -> Matrix:
    """A row that stays at y."""
    return row_of(t, 1.0, log, y[None])


def straightened(row: Matrix, is_far: Flags) -> Matrix:
    """A row as its tangent, if it is to be read far beyond its end."""
    return jnp.where(is_far & (np.arange(WIDTH) > _FIRST + 1)[None], 0.0, row)


def piece_of(rows: Floats) -> Piece:
    """Rows, or entries of them, as polynomials with their axes."""
    start, length = rows[..., _START], rows[..., _LENGTH]
    return Piece(start, start + length, length, jnp.moveaxis(rows[..., _FIRST:], -1, 0))


def is_log(rows: Floats) -> Flags:
    """Which entries are logarithms."""
    return rows[..., _IS_LOG] > 0


def read(rows: Floats, t: Elementwise) -> Floats:
    """The coordinates at some times."""
    share = (t - rows[..., _START]) / rows[..., _LENGTH]
    return value_at([rows[..., k] for k in range(_FIRST, WIDTH)], share)


def starts_after(ring: Floats, count: Count, cursors: Integers) -> Matrix:
    """The starts of the `SPAN` steps after each of some, of `count` that were stored. Infinity stands for none."""
    numbers = cursors[:, None] + np.arange(1, SPAN + 1)[None]
    return jnp.where(numbers < count, ring[numbers % len(ring), 0, _START], jnp.inf)


def numbers_at(times: Vector, cursors: Integers, starts: Matrix) -> Integers:
    """The step that holds a time for each cursor, given `starts_after`."""
    return cursors + jnp.sum(starts <= times[:, None], axis=1)
