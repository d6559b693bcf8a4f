"""The linear system that remains of a periodic problem: each interval's end follows from its start."""

from functools import lru_cache

import numpy as np

from .._numerics.sparse import solve_sparse
from .._support.arrays import Floats, Matrix
from .._support.tracing import namespace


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
    (count, n, _), xp = transfers.shape, namespace(transfers, border, known)
    entries = xp.concatenate([-transfers.ravel(), np.ones(len(known) - 2), border.ravel()])
    return solve_sparse((*_pattern(count, n), entries), known)
