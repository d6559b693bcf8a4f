"""Dense linear algebra that is safe in a batch. NumPy arrays go to NumPy.

On a CPU, JAX hands a large batch of matrices to its thread pool and waits for it from inside that pool. Once every
thread is waiting, the program hangs. So small matrices are eliminated here, which is also faster in a batch, and LAPACK
gets one matrix at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._support.arrays import Count, Flags, Floats, Matrix, Vector
from .._support.tracing import is_traced
from .platforms import by_platform
from .schur import eigenpairs_by_qr

_SMALL = 48
# Null vectors are taken this share of its scale beside a root, where the matrix is regular.
_BESIDE = 1e-13


def product(a: Floats, b: Floats) -> Floats:
    """a @ b in JAX. A small product is written out, since a call of the library costs more than its work."""
    if a.shape[-1] > _SMALL:
        return jnp.matmul(a, b)
    return jnp.sum(a[..., :, :, None] * b[..., None, :, :], axis=-2)


@dataclass(frozen=True)
class _Routine:
    """A function of a matrix that gives a list. A batch is a loop if it `is_serial`."""

    fn: Callable[[Floats], Any]
    is_serial: bool

    def __call__(self, matrix: Matrix) -> list[Floats]:
        return jax.tree.leaves((jax.custom_batching.sequential_vmap(self.fn) if self.is_serial else self.fn)(matrix))


def one_at_a_time(fn: Callable[[Floats], Any], matrix: Matrix, elsewhere: Callable[[Floats], Any] | None = None) -> Any:
    """A LAPACK routine on one matrix, without derivatives. Other devices take a whole batch, or a stand-in."""
    like, layout = jax.tree.flatten(jax.eval_shape(fn, matrix))
    forms = _Routine(fn, True), _Routine(elsewhere or fn, False)
    return jax.tree.unflatten(layout, by_platform(*forms, like, lax.stop_gradient(matrix)))


@jax.jit
def _eliminate(matrix: Matrix, right: Floats) -> Floats:
    """Gauss–Jordan elimination with partial pivoting."""
    rows = jnp.arange(len(matrix))

    def clear(k: Count, work: Floats) -> Floats:
        column = work[:, k]
        chosen = rows == jnp.argmax(jnp.where(rows >= k, jnp.abs(column.real) + jnp.abs(column.imag), -1.0))
        pivot = jnp.sum(jnp.where(chosen[:, None], work, 0), axis=0)
        pivot, column = pivot * (1 / pivot[k]), jnp.where(chosen, column[k], column)
        rest = jnp.where(chosen[:, None], work[k][None], work) - column[:, None] * pivot[None]
        return jnp.where((rows == k)[:, None], pivot[None], rest)

    return lax.fori_loop(0, len(matrix), clear, jnp.hstack([matrix, right.astype(matrix.dtype)]))[:, len(matrix) :]


@jax.custom_jvp
def _inverse(matrix: Matrix) -> Floats:
    return _eliminate(matrix, jnp.eye(len(matrix))) if len(matrix) <= _SMALL else one_at_a_time(jnp.linalg.inv, matrix)


_inverse.defjvps(lambda change, value, matrix: -value @ change @ value)


def inverse(matrices: Matrix) -> Floats:
    """The inverse of a matrix, or of each in a stack."""
    return (
        jnp.vectorize(_inverse, signature="(n,n)->(n,n)")(matrices) if is_traced(matrices) else np.linalg.inv(matrices)
    )


def solve(matrix: Matrix, right: Floats) -> Floats:
    """The solution of a linear system. A singular one gives infinities or NaN under a transformation."""
    return _inverse(matrix) @ right if is_traced(matrix, right) else np.linalg.solve(matrix, right)


def solve_values(matrix: Matrix, vector: Vector) -> Floats:
    """As `solve` for one vector, in half the time, where no derivative is needed."""
    return _eliminate(matrix, vector[:, None])[:, 0] if len(matrix) <= _SMALL else solve(matrix, vector)


def solve_unrolled(matrix: Matrix, vector: Vector) -> Floats:
    """As `solve_values`, with no loop and no computed index, so that it can be read as a graph."""
    rows, pivots = list(jnp.column_stack([matrix, vector])), []
    while rows:
        pivot, *others = rows
        for k, row in enumerate(others):
            is_larger = jnp.abs(row[0]) > jnp.abs(pivot[0])
            pivot, others[k] = jnp.where(is_larger, row, pivot), jnp.where(is_larger, pivot, row)
        pivots.append(pivot[1:] * (1 / pivot[0]))
        rows = [row[1:] - row[0] * pivots[-1] for row in others]
    solution = jnp.zeros(0)
    for pivot in reversed(pivots):
        solution = jnp.append(pivot[-1] - pivot[:-1] @ solution, solution)
    return solution


def eigenpairs(matrix: Matrix) -> tuple[Floats, Floats]:
    """Eigenvalues and eigenvectors, without derivatives."""
    finite = jnp.nan_to_num(matrix, posinf=0.0, neginf=0.0)
    return tuple(one_at_a_time(jnp.linalg.eig, finite, eigenpairs_by_qr))


def _values_by_qr(matrix: Matrix) -> Floats:
    return eigenpairs_by_qr(matrix)[0]


@jax.custom_jvp
def _eigenvalues(matrix: Matrix) -> Floats:
    return one_at_a_time(jnp.linalg.eigvals, jnp.nan_to_num(matrix), _values_by_qr)


@_eigenvalues.defjvp
def _eigenvalues_jvp(primals: Any, tangents: Any) -> tuple[Floats, Floats]:
    values, vectors = _decomposition(primals[0])
    return values, jnp.sum((_inverse(vectors) @ tangents[0].astype(vectors.dtype)) * vectors.T, axis=1)


@jax.custom_jvp
def _decomposition(matrix: Matrix) -> tuple[Floats, Floats]:
    return eigenpairs(matrix)


@_decomposition.defjvp
def _decomposition_jvp(primals: Any, tangents: Any) -> Any:
    values, vectors = _decomposition(primals[0])
    change = _inverse(vectors) @ tangents[0].astype(vectors.dtype) @ vectors
    gaps = values[None] - values[:, None]
    return (values, vectors), (
        jnp.diag(change),
        vectors @ (change * jnp.where(gaps == 0, 0, 1 / jnp.where(gaps == 0, 1, gaps))),
    )


def eigenvalues(matrix: Matrix) -> Floats:
    """Complex eigenvalues. Simple ones are differentiable to any order."""
    return _eigenvalues(matrix) if is_traced(matrix) else np.linalg.eigvals(np.nan_to_num(matrix)).astype(complex)


def groups_of(reach: Flags) -> Matrix:
    """From which states act on which, themselves included: 1 for each two that reach each other, and else 0."""
    for _ in range(len(reach).bit_length()):
        reach = reach.astype(float) @ reach.astype(float) > 0
    return (reach & reach.T).astype(float)


def simple_root(matrix_at: Callable[[Any, Any], Matrix], value: Any, args: Any, size: Any) -> Floats:
    """A complex value at which `matrix_at(value, args)` is singular, with its derivatives in args to any order.

    The matrix is bordered by its null vectors, and the corner of that one's inverse vanishes at the root. Unlike the
    derivative of `eigenvalues`, this needs no other root to be simple. `size` is a large change of the value.
    """
    return _simple_root(matrix_at, *lax.stop_gradient((value, jnp.asarray(size, complex))), args)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _simple_root(matrix_at: Callable[[Any, Any], Matrix], value: Any, size: Any, args: Any) -> Floats:
    return value


@_simple_root.defjvp
def _simple_root_jvp(matrix_at: Callable[[Any, Any], Matrix], primals: Any, tangents: Any) -> Any:
    value, (_, size, args) = _simple_root(matrix_at, *primals), primals
    beside = value + _BESIDE * size
    opposite = _inverse(lax.stop_gradient(matrix_at(beside, args)))
    probe = np.exp(1j * np.arange(len(opposite)) ** 2)
    right, left = (v.conj() / jnp.linalg.norm(v).astype(complex) for v in (opposite @ probe, probe @ opposite))
    bordered = _inverse(
        jnp.block([[matrix_at(beside, args), left[:, None]], [right[None], jnp.zeros((1, 1), complex)]])
    )

    def corner(s: Any, own: Any) -> Floats:
        return bordered[-1, :-1] @ matrix_at(s, own) @ bordered[:-1, -1]

    slope = jax.jvp(lambda s: corner(s, args), (value,), (jnp.ones((), complex),))[1]
    return value, -jax.jvp(partial(corner, value), (args,), (tangents[2],))[1] / slope


def left_null_vector(matrix: Matrix) -> Floats:
    """The left singular vector of the smallest singular value, without derivatives."""
    return one_at_a_time(lambda m: jnp.linalg.svd(m)[0][:, -1], jnp.nan_to_num(matrix))
