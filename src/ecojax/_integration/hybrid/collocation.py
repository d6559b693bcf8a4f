"""One step of Radau collocation, whose polynomial is also the solution within the step.

The stages solve Z = h A f(y + Z) by a simplified Newton iteration. In the eigenvectors of A that takes one real and
three complex systems of the model's size, which every block of derivatives shares. With no Jacobian it is Picard's
iteration.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._numerics.linear import product
from ..._numerics.radau import DEGREE, FIT, INTEGRATE, NODES, POWERS
from ..._support.arrays import Complexes, Count, Flag, Flags, Floats, Matrix, Scalar, Vector
from ..._support.tracing import only_if

# The shares of a step at which the rates are evaluated: its start, the nodes, and a probe between the middle two.
POINTS = np.array([0.0, *NODES, NODES[2:4].mean()])
# From values at the nodes, less that at the start: the values at all the points, and the coefficients in s.
AT_POINTS = ((2 * POINTS[:, None] - 1) ** POWERS @ FIT)[:, 1:]
AT_POINTS[:-1] = np.eye(DEGREE + 1)[:, 1:]
COEFFICIENTS = np.linalg.inv(NODES[:, None] ** POWERS[1:])

_values, _vectors = np.linalg.eig(INTEGRATE)
_kept = np.argsort(np.where(_values.imag < 0, np.inf, _values.imag))[: DEGREE // 2 + 1]
_EIGENVALUES, _TO_MODES = _values[_kept], np.linalg.inv(_vectors)[_kept]
_FROM_MODES = _vectors[:, _kept] * np.where(_EIGENVALUES.imag > 0, 2, 1)
# The rates at the start and at the probe, less what the nodes suggest there. The first is four times as large.
_suggested = POINTS[[0, -1], None] ** POWERS[:-1] @ np.linalg.inv(NODES[:, None] ** POWERS[:-1])
_DEFECTS = np.hstack([[[1], [0]], -_suggested, [[0], [1]]]) * np.array([[0.25], [1.0]])

# The iteration ends when what remains is this share of the tolerance. It is given up after the most rounds, or if it
# diverges after the first few, in which states that begin at zero are still being reached.
_CONVERGED, _MOST_ROUNDS, _FREE_ROUNDS = 0.01, 16, 3
# An iteration that no longer contracts has reached rounding error if it is within this share of the tolerance.
_STALLED = 0.3
# A change of this many tolerances is divergence.
_WILD = 1e18


class Stages(NamedTuple):
    """The last iterate.

    Attributes:
        changes: Z, one row for each node.
        slopes: The rates at all the points, before the last correction. Where they are not finite, the point is
            `undefined` and has the rates of the start.
        size: The last correction, in tolerances.
    """

    changes: Matrix
    slopes: Matrix
    undefined: Flags
    rounds: Count
    size: Scalar
    converged: Flag
    finished: Flag


class Newton(NamedTuple):
    """The `inverses` of a step, and whether they are used, or None if they always are. Without them it is Picard's."""

    matrices: Complexes
    is_used: Flag | None

    def applied(self, fn: Callable[[Complexes, Floats], Floats], value: Floats) -> Floats:
        """`fn` of the matrices and a value, or the value as it is."""
        apply = partial(fn, self.matrices)
        return apply(value) if self.is_used is None else only_if(self.is_used, apply, value)


def inverses(jacobian: Matrix, h: Scalar) -> Complexes:
    """(I - h λ J)^-1 for each eigenvalue λ of A that is needed.

    There is no pivoting, which would mix rounding error into an absent state, and depend on the units.
    """
    n = len(jacobian)
    places = np.arange(n)

    def clear(k: Count, work: Complexes) -> Complexes:
        is_row, is_column = (places == k)[None, :, None], (places == k)[None, None, :]
        row, column = lax.dynamic_slice_in_dim(work, k, 1, 1), lax.dynamic_slice_in_dim(work, k, 1, 2)
        pivot = lax.dynamic_slice_in_dim(row, k, 1, 2)
        reciprocal = pivot.conj() * (1 / (pivot.real**2 + pivot.imag**2)).astype(complex)
        row = jnp.where(is_column, 1.0, row) * reciprocal
        return jnp.where(is_row, row, jnp.where(is_column, 0.0, work) - column * row)

    scaled = _EIGENVALUES[:, None, None] * jnp.asarray(h * jacobian, complex)[None]
    return lax.fori_loop(0, n, clear, np.eye(n, dtype=complex)[None] - scaled)


def _solved(matrices: Floats, right: Floats) -> Floats:
    """Each matrix applied to every block of its row of `right`."""
    blocks = right.reshape(len(right), -1, matrices.shape[-1])
    return product(blocks, matrices.swapaxes(-1, -2)).reshape(right.shape)


def _correction(matrices: Complexes, residual: Matrix) -> Matrix:
    return product(_FROM_MODES, _solved(matrices, product(_TO_MODES, residual.astype(complex)))).real


def _damped(matrices: Complexes, defects: Matrix) -> Matrix:
    return _solved(matrices[:1].real, defects.reshape(1, -1)).reshape(defects.shape)


def solve_stages(
    rates: Callable[[Scalar, Vector], Vector],
    t: Scalar,
    y: Vector,
    h: Scalar,
    guess: Matrix,
    newton: Newton | None,
    tolerance: Callable[[Matrix], Vector],
) -> Stages:
    """The stages of a step. `tolerance` gives each coordinate's from the changes."""

    def improve(last: Stages) -> Stages:
        points = y[None] + jnp.concatenate(
            [jnp.zeros_like(y)[None], last.changes, product(AT_POINTS[-1:], last.changes)]
        )
        slopes = jax.vmap(rates)(t + h * POINTS, points)
        is_finite = jnp.isfinite(slopes)
        slopes = jnp.where(is_finite, slopes, slopes[:1])
        residual = h * product(INTEGRATE, slopes[1:-1]) - last.changes
        correction = newton.applied(_correction, residual) if newton else residual
        changes = last.changes + correction
        size = jnp.max(jnp.abs(correction) / tolerance(changes)[None])
        ratio, rounds = size / last.size, last.rounds + 1
        remaining = jnp.where((rounds > 1) & (ratio < 0.5), size * ratio / (1 - ratio), size)
        converged = (remaining < _CONVERGED) | (rounds > 1) & (ratio >= 0.5) & (size < _STALLED)
        is_lost = ~(size < _WILD) | (rounds > _FREE_ROUNDS) & (ratio > 1) | (rounds >= _MOST_ROUNDS)
        return Stages(changes, slopes, ~is_finite.all(axis=1), rounds, size, converged, converged | is_lost)

    blank, no = jnp.zeros((len(POINTS), len(y))), jnp.zeros((), bool)
    first = Stages(guess, blank, np.zeros(len(POINTS), bool), jnp.zeros((), int), jnp.ones(()), no, no)
    return lax.while_loop(lambda stages: ~stages.finished, improve, first)


def error_of(slopes: Matrix, h: Scalar, newton: Newton | None) -> Vector:
    """The largest error within the step, from the defects. A stiff mode's defect is divided by its rate."""
    defects = product(_DEFECTS, slopes) * (h * _EIGENVALUES[0].real)
    return jnp.abs(newton.applied(_damped, defects) if newton else defects).max(axis=0)
