"""Eigenvalues and eigenvectors by shifted QR steps, for devices on which JAX would hand that work to the host."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._support.arrays import Complexes, Count, Matrix, Vector

_ROUNDING = float(np.finfo(float).eps)
# Balancing sweeps. The steps allowed for each eigenvalue, and how often one of them has an arbitrary shift.
_SWEEPS, _MOST_STEPS, _BETWEEN_JOLTS = 40, 200, 12
# An imaginary part below this share of the matrix is rounding error.
_REAL = 1e-13
# Up to this size the arithmetic is written out. A GPU's library takes the QR factors of a batch one at a time.
_WRITTEN_OUT = 16


class _Reduction(NamedTuple):
    """A similar matrix that is triangular beyond its first `active` rows, and the unitary basis that gives it."""

    matrix: Complexes
    basis: Complexes
    active: Count
    steps: Count


def _balance(matrix: Matrix) -> Vector:
    """Units, as powers of two, in which each row is about as large as its column."""
    others = jnp.abs(matrix) * (1 - np.eye(len(matrix)))

    def sweep(_: Count, logs: Vector) -> Vector:
        scaled = others * jnp.exp2(logs[None] - logs[:, None])
        rows, columns = scaled.sum(axis=1), scaled.sum(axis=0)
        return logs + jnp.where((rows > 0) & (columns > 0), jnp.log2(rows / columns) / 4, 0.0)

    return jnp.exp2(jnp.round(lax.fori_loop(0, _SWEEPS, sweep, jnp.zeros(len(matrix)))))


def _product(a: Complexes, b: Complexes) -> Complexes:
    return jnp.sum(a[:, :, None] * b[None], axis=1) if len(a) <= _WRITTEN_OUT else a @ b


def _unitary_factor(matrix: Complexes) -> Complexes:
    """Q of the QR factorisation, by Householder reflections."""
    n = len(matrix)
    if n > _WRITTEN_OUT:
        return jnp.linalg.qr(matrix)[0]
    rows, unitary = np.arange(n), jnp.eye(n, dtype=complex)
    for k in range(n - 1):
        column = jnp.where(rows >= k, matrix[:, k], 0)
        length = jnp.linalg.norm(column)
        column /= jnp.where(length > 0, length, 1.0).astype(complex)
        # The column moves away from its first entry, so that nothing cancels.
        size = jnp.abs(column[k])
        phase = jnp.where(size > 0, column[k] / size.astype(complex), 1)
        normal = jnp.where(rows == k, column + phase, column)
        normal /= jnp.linalg.norm(normal).astype(complex)
        matrix -= 2 * normal[:, None] * jnp.sum(normal.conj()[:, None] * matrix, axis=0)[None]
        unitary -= 2 * jnp.sum(unitary * normal[None], axis=1)[:, None] * normal.conj()[None]
    return unitary


def _step(state: _Reduction) -> _Reduction:
    matrix, basis, active, steps = state
    is_active, last = jnp.arange(len(matrix)) < active, active - 1
    a, b, c, d = (matrix[last - i, last - j] for i, j in ((1, 1), (1, 0), (0, 1), (0, 0)))
    # Wilkinson's shift is the eigenvalue of the last two rows that is nearer to the last entry.
    half, root = (a - d) / 2, jnp.sqrt(((a - d) / 2) ** 2 + b * c)
    shift = d + jnp.where(jnp.abs(half + root) < jnp.abs(half - root), half + root, half - root)
    is_beside = jnp.arange(len(matrix)) < last
    jolt = jnp.linalg.norm(jnp.where(is_beside, matrix[last], 0)).astype(complex) * jnp.exp(
        1j * jnp.asarray(steps, complex)
    )
    shift += jnp.where(steps % _BETWEEN_JOLTS == _BETWEEN_JOLTS - 1, jolt, 0)
    eye = np.eye(len(matrix), dtype=complex)
    turn = _unitary_factor(jnp.where(is_active[:, None] & is_active[None], matrix - shift * eye, eye))
    matrix = _product(turn.conj().T, _product(matrix, turn))
    is_split = jnp.linalg.norm(jnp.where(is_beside, matrix[last], 0)) <= len(matrix) * _ROUNDING
    return _Reduction(matrix, _product(basis, turn), active - is_split.astype(int), jnp.where(is_split, 0, steps + 1))


def _vectors_of(triangle: Complexes) -> Complexes:
    """The eigenvectors of a triangular matrix of size 1, from the last row up."""
    n, values = len(triangle), jnp.diag(triangle)

    def fill(k: Count, vectors: jax.Array) -> jax.Array:
        row = n - 1 - k
        gaps = values - values[row]
        found = triangle[row] @ vectors / jnp.where(jnp.abs(gaps) < _ROUNDING, _ROUNDING, gaps)
        return vectors.at[row].set(jnp.where(jnp.arange(n) > row, found, vectors[row]))

    return lax.fori_loop(0, n, fill, jnp.eye(n, dtype=complex))


def eigenpairs_by_qr(matrix: Matrix) -> tuple[Complexes, Complexes]:
    """As `numpy.linalg.eig`, for a real matrix. The values are NaN if the steps do not converge."""
    n, units = len(matrix), _balance(matrix)
    balanced = matrix * units[None] / units[:, None]
    size = jnp.where(jnp.any(balanced != 0), jnp.linalg.norm(balanced), 1.0)
    first = _Reduction((balanced / size).astype(complex), jnp.eye(n, dtype=complex), *jnp.array([n, 0]))
    last = lax.while_loop(lambda state: (state.active > 1) & (state.steps < _MOST_STEPS), _step, first)
    triangle = jnp.triu(last.matrix)
    values, vectors = jnp.diag(triangle), units.astype(complex)[:, None] * (last.basis @ _vectors_of(triangle))
    values = lax.complex(size * values.real, jnp.where(jnp.abs(values.imag) < _REAL, 0.0, size * values.imag))
    vectors /= vectors[jnp.argmax(jnp.abs(vectors), axis=0), np.arange(n)][None]
    return jnp.where(last.active > 1, np.nan, values), vectors / jnp.linalg.norm(vectors, axis=0).astype(complex)[None]
