"""The linear system that remains of a periodic problem: each interval's end follows from its start."""

from functools import lru_cache

import jax.numpy as jnp
import numpy as np

from .._numerics.linear import inverse
from .._support.arrays import Floats, Matrix
from .._support.tracing import namespace

# Up to this size a dense factorisation is faster than a sparse one.
_DENSE = 200


# A branch stays on one size of mesh for a while, and the pattern of a large model takes megabytes.
@lru_cache(8)
def _pattern(count: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of each entry: those of the transfers, of the starts that follow, and of the border."""
    size = count * n
    index = np.arange(size).reshape(count, n)
    columns = np.concatenate([index, np.tile([size, size + 1], (count, 1))], axis=1)
    i = [np.repeat(index.ravel(), n + 2), index.ravel(), np.repeat([size, size + 1], size + 2)]
    j = [np.repeat(columns, n, axis=0).ravel(), np.roll(index, -1, axis=0).ravel(), np.tile(np.arange(size + 2), 2)]
    return np.concatenate(i), np.concatenate(j)


def solve_cyclic(transfers: Floats, border: Matrix, known: Matrix) -> Matrix:
    """The starts v and two more unknowns w, where v[k + 1] - transfers[k] (v[k], w) and `border` (v, w) are `known`.

    A singular system gives NaN.
    """
    (count, n, _), size = transfers.shape, len(known)
    places, xp = _pattern(count, n), namespace(transfers, border, known)
    entries = xp.concatenate([-transfers.ravel(), np.ones(size - 2), border.ravel()])
    if xp is not np:
        return inverse(jnp.zeros((size, size)).at[places].add(entries)) @ known
    try:
        if size <= _DENSE:
            matrix = np.bincount(places[0] * size + places[1], entries, size * size).reshape(size, size)
            return np.linalg.solve(matrix, known)
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        return splu(csc_array((entries, places))).solve(known)
    except (np.linalg.LinAlgError, RuntimeError):
        return known * np.nan
