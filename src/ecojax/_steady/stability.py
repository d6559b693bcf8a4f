"""Eigenvalues inside a face, invasion across it, and the Routh–Hurwitz conditions."""

from collections.abc import Sequence

import numpy as np

from .._models.family import Family
from .._numerics.kernel import evaluate
from .._support.tracing import Numeric, namespace
from .chart import Chart, linearise
from .structure import floor_for


def inner_eigenvalues(chart: Chart, matrix: np.ndarray) -> np.ndarray:
    """The eigenvalues inside the face and the conserved totals, by decreasing real part."""
    values = np.linalg.eigvals(matrix[chart.present][:, chart.present]).astype(complex)
    if len(chart.laws):
        values = values[np.argsort(np.abs(values + chart.rate))[int(chart.laws[:, chart.present].any(axis=1).sum()) :]]
    return values[np.lexsort((-values.imag, -values.real))]


def group_rate(matrix: np.ndarray, group: np.ndarray) -> float:
    """The growth rate of a rare group: the leading eigenvalue of its block."""
    block = matrix[group][:, group]
    if len(block) == 1 or not np.isfinite(block).all():
        return float(block.max())
    return float(np.linalg.eigvals(block).real.max())


def invasion_rates(
    family: Family, chart: Chart, theta: np.ndarray, u: np.ndarray, groups: Sequence[np.ndarray]
) -> list[float]:
    """The growth rate of each group when it invades alone. These exist even where the Jacobian does not."""
    return [
        group_rate(evaluate(linearise, (family,), chart._replace(floor=floor_for(g)), theta, u)[3], g) for g in groups
    ]


def characteristic_polynomial(eigenvalues: Numeric) -> Numeric:
    """The coefficients 1, a1, ..., an of the monic polynomial with these roots."""
    xp = namespace(eigenvalues)
    coefficients = xp.ones(1, dtype=complex)
    for value in eigenvalues:
        coefficients = xp.convolve(coefficients, xp.stack([xp.ones((), dtype=complex), -value]))
    return coefficients.real


def hurwitz_determinants(coefficients: Numeric) -> Numeric:
    """The leading minors of the Hurwitz matrix. All are positive exactly when every root has a negative real part."""
    xp, n = namespace(coefficients), len(coefficients) - 1
    index = 2 * np.arange(n)[None] - np.arange(n)[:, None] + 1
    matrix = xp.where((index >= 0) & (index <= n), coefficients[np.clip(index, 0, n)], 0.0)
    return xp.stack([xp.linalg.det(matrix[:k, :k]) for k in range(1, n + 1)])
