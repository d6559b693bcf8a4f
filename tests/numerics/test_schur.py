"""The eigenvalues that a GPU would find, run here against LAPACK's."""

import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from support import close

from ecojax._numerics.schur import eigenpairs_by_qr

N, RANDOM = 6, np.random.default_rng(0)
UNITS = 10.0 ** np.linspace(-8, 8, N)
MATRICES = {
    "random": RANDOM.normal(size=(N, N)),
    "badly scaled": RANDOM.normal(size=(N, N)) * np.outer(UNITS, 1 / UNITS),
    "cyclic": np.roll(np.eye(N), 1, axis=0),
    "lower triangle": np.tril(RANDOM.normal(size=(N, N))),
    "equal pairs": np.kron(np.eye(3), [[0, -2.0], [0.5, 0]]),
    "zero": np.zeros((N, N)),
}
solve = jax.jit(eigenpairs_by_qr)


@pytest.mark.parametrize("name", MATRICES)
def test_eigenpairs(name):
    matrix, expected = MATRICES[name], np.linalg.eigvals(MATRICES[name])
    values, vectors = map(np.asarray, solve(matrix))
    order = linear_sum_assignment(np.abs(expected[:, None] - values[None]))[1]
    close(values[order], expected, 1e-10, 1e-13)
    assert (values[order].imag == 0).tolist() == (expected.imag == 0).tolist()
    assert (np.abs(matrix @ vectors - vectors * values) <= 1e-10 * np.abs(matrix) @ np.abs(vectors) + 1e-13).all()
    close(np.linalg.norm(vectors, axis=0), 1, 1e-13)


def test_a_matrix_without_values_gives_nan():
    assert np.isnan(solve(np.full((N, N), np.nan))[0]).all()
