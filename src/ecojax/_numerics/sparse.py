"""Linear systems that are given by their entries: sparse in NumPy, and dense under a transformation."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._support.arrays import Matrix
from .._support.tracing import namespace
from .linear import inverse

# Rows, columns and values, which broadcast against each other. Values at the same place add up.
Entries = tuple[Any, Any, Any]
# Up to this size a dense factorisation is faster than a sparse one.
_DENSE = 200


def joined(*parts: Entries) -> Entries:
    """The entries of several parts as three vectors."""
    xp = namespace(parts)
    rows, columns, values = zip(*(xp.broadcast_arrays(*part) for part in parts))
    return tuple(xp.concatenate([own.ravel() for own in side]) for side in (rows, columns, values))  # type: ignore[return-value]


def dense(entries: Entries, shape: tuple[int, int]) -> Matrix:
    """The matrix of three vectors."""
    rows, columns, values = entries
    if namespace(entries) is not np:
        return jnp.zeros(shape).at[rows, columns].add(values)
    return np.bincount(rows * shape[1] + columns, values, shape[0] * shape[1]).reshape(shape)


def solve_sparse(entries: Entries, right: Matrix) -> Matrix:
    """The solution for each column of `right`, from three vectors. A singular system gives NaN."""
    shape = (len(right), len(right))
    if namespace(entries, right) is not np:
        return inverse(jnp.asarray(dense(entries, shape))) @ right
    try:
        if len(right) <= _DENSE:
            return np.linalg.solve(dense(entries, shape), right)
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        return splu(csc_array((entries[2], entries[:2]), shape)).solve(right)
    except (np.linalg.LinAlgError, RuntimeError):
        return right * np.nan
