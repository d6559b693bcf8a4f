"""The linear system that remains of a periodic problem: each interval's end follows from its start."""

from functools import lru_cache

import numpy as np

from .._numerics.sparse import solve_sparse
from .._support.arrays import Floats, Matrix
from .._support.tracing import namespace

# Neighbouring intervals are merged down to this many unknowns, unless a perturbation would grow by the next in one.
_FEW_UNKNOWNS, _MOST_GROWTH = 48, 1e4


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
    is_long = xp is np and count > 1 and count * n > _FEW_UNKNOWNS
    if is_long and (solution := _by_pairs(transfers, border, known)) is not None:
        return solution
    entries = xp.concatenate([-transfers.ravel(), np.ones(len(known) - 2), border.ravel()])
    return solve_sparse((*_pattern(count, n), entries), known)


def _by_pairs(transfers: Floats, border: Matrix, known: Matrix) -> Matrix | None:
    """The same in NumPy, with every second start eliminated first. None if that would lose digits."""
    count, n, _ = transfers.shape
    paired = count // 2 * 2
    firsts, seconds = slice(0, paired, 2), slice(1, paired, 2)
    # Each interval's map acts on its start, on w, and on one unit for each column of `known`.
    maps = np.concatenate([transfers, known[:-2].reshape(count, n, -1)], axis=2)
    merged = maps[seconds, :, :n] @ maps[firsts]
    if not np.abs(merged[:, :, :n]).max() < _MOST_GROWTH:
        return None
    merged[:, :, n:] += maps[seconds, :, n:]
    merged = np.concatenate([merged, maps[paired:]])

    weights = border[:, :-2].reshape(2, count, n).swapaxes(0, 1)
    passed_on = weights[seconds] @ maps[firsts]
    on_starts = np.concatenate([weights[firsts] + passed_on[:, :, :n], weights[paired:]])
    on_others = passed_on[:, :, n:].sum(axis=0)
    fewer = solve_cyclic(
        merged[:, :, : n + 2],
        np.concatenate([on_starts.swapaxes(0, 1).reshape(2, -1), border[:, -2:] + on_others[:, :2]], axis=1),
        np.concatenate([merged[:, :, n + 2 :].reshape(len(merged) * n, -1), known[-2:] - on_others[:, 2:]]),
    )

    w, every = fewer[-2:], np.empty((count, n, known.shape[1]))
    every[::2] = fewer[:-2].reshape(len(merged), n, -1)
    every[seconds] = maps[firsts, :, :n] @ every[firsts] + maps[firsts, :, n : n + 2] @ w + maps[firsts, :, n + 2 :]
    return np.concatenate([every.reshape(count * n, -1), w])
