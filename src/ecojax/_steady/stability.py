"""Eigenvalues inside a face, invasion across it, and the Routh–Hurwitz conditions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._models.family import Family
from .._models.regions import PULL, Layout, switch_in_words
from .._support.arrays import Complexes, Vector
from .._support.tracing import namespace
from .chart import Chart
from .field import Local, gross_rates
from .limits import across

# A mode that is slower than the fastest by more than this factor is judged against the rates that it involves.
_SLOW = 1e-3
# The shares in which a group invades a singular face are improved at most this often, until they change this little.
_MOST_ROUNDS, _SETTLED = 40, 1e-12
# No member of an invading group has a smaller share than this.
LEAST_SHARE = 1e-12


class Modes(NamedTuple):
    """The eigenvalues inside a face at fixed totals, by decreasing real part, and the rate that each is judged by."""

    values: np.ndarray
    sizes: np.ndarray


def inner_matrix(chart: Chart, local: Local) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobian inside the face with the conserved sums removed, and the states that remain."""
    kept, matrix = np.asarray(chart.present), local.by_u
    if chart.laws.number:
        kept, matrix = kept & np.asarray(local.pins.free), np.asarray(local.pins.reduced(matrix))
    matrix = matrix[kept][:, kept]
    return np.where(np.isfinite(matrix), matrix, 0.0), kept


def inner_modes(family: Family, chart: Chart, theta: np.ndarray, u: np.ndarray, local: Local, least: float) -> Modes:
    """The modes at an equilibrium. The fastest is judged by a rate of at least `least`."""
    matrix, kept = inner_matrix(chart, local)
    values = (np.linalg.eigvals(matrix) if len(matrix) > 1 else matrix.ravel()).astype(complex)
    fastest = np.abs(values).max(initial=0) + least
    sizes = np.full(len(values), fastest)
    if (np.abs(values) < _SLOW * fastest).any():
        gross = gross_rates(family, chart, theta, u)[kept] + np.abs(matrix).sum(axis=1)
        values, own = _with_own_rates(matrix, gross, _SLOW * fastest)
        sizes = np.where((own > 0) & (own < _SLOW * fastest), own / _SLOW, fastest)
    order = np.lexsort((-values.imag, -values.real))
    return Modes(values[order], sizes[order])


def _with_own_rates(matrix: np.ndarray, gross: np.ndarray, slow: float) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues, and how much each would move if every row were wrong by its gross rate.

    LAPACK's error is that of the fastest mode, so those of slow processes are improved by a Rayleigh quotient.
    """
    values, right = (part.astype(complex) for part in np.linalg.eig(matrix))
    try:
        left = np.linalg.inv(right)
    except np.linalg.LinAlgError:
        return values, np.full(len(values), np.inf)
    with np.errstate(all="ignore"):
        own = (np.abs(left) @ gross) * np.abs(right).max(axis=0)
        better = np.where(own < slow, np.diag(left @ (matrix @ right)), values)
    # LAPACK lists each conjugate straight after its partner.
    return np.select([values.imag == 0, values.imag > 0], [better.real, better], np.roll(better, 1).conj()), own


def along_switches(chart: Chart, values: Complexes) -> Complexes:
    """Some eigenvalues without those that a sliding region has across its switches, in the same order."""
    xp = namespace(values)
    for pull in chart.region.pulls if chart.region is not None else ():
        places = np.arange(len(values) - 1)
        across = xp.argmin(xp.abs(values + xp.asarray(PULL * chart.rate * pull, values.dtype)))
        values = values[xp.where(places < across, places, places + 1)]
    return values


def sliding_in_words(family: Family, chart: Chart) -> tuple[str, ...]:
    """The switches on which a chart lies."""
    layout = Layout(()) if chart.region is None else chart.region.layout
    return tuple(switch_in_words(family, layout.places, k) for k in layout.sliding)


def leading(block: np.ndarray) -> tuple[float, np.ndarray]:
    """The growth rate of a rare group with this block, and the shares of its members as it grows."""
    if len(block) == 1:
        return float(block[0, 0]), np.ones(1)
    if not np.isfinite(block).all():
        return (np.inf if np.isposinf(np.diag(block)).any() else -np.inf), np.ones(len(block))
    values, vectors = np.linalg.eig(block)
    first = np.argmax(values.real)
    return float(values[first].real), np.maximum(np.abs(vectors[:, first]), LEAST_SHARE)


def invasion_blocks(
    family: Family, chart: Chart, theta: np.ndarray, u: np.ndarray, groups: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """The block of each group when it invades alone. These exist even where the Jacobian does not."""
    if not groups:
        return []
    x = chart.state(family, u)
    if not chart.singular:
        matrix = np.asarray(across(family, chart, theta, x))
        return [matrix[group][:, group] for group in groups]
    # Here a block can depend on the shares of the invaders, as with two sexes, and they on it.
    shares = np.array(groups, dtype=float)
    blocks: list[np.ndarray] = []
    for _ in range(_MOST_ROUNDS):
        matrices = np.asarray(across(family, chart, theta, x, direction=shares * chart.scale))
        before, blocks = blocks, [matrix[group][:, group] for matrix, group in zip(matrices, groups)]
        if all(len(block) == 1 for block in blocks):
            break
        if before and all(np.allclose(a, b, _SETTLED, 0, equal_nan=True) for a, b in zip(before, blocks)):
            break
        for row, group, block in zip(shares, groups, blocks):
            row[group] = np.sqrt(row[group] * leading(block)[1])
    return blocks


def characteristic_polynomial(eigenvalues: Complexes) -> Vector:
    """The coefficients 1, a1, ..., an of the monic polynomial with these roots."""
    xp = namespace(eigenvalues)
    coefficients = xp.ones(1, dtype=complex)
    for value in eigenvalues:
        coefficients = xp.convolve(coefficients, xp.stack([xp.ones((), dtype=complex), -value]))
    return coefficients.real


def hurwitz_determinants(coefficients: Vector) -> Vector:
    """The leading minors of the Hurwitz matrix. All are positive exactly when every root has a negative real part."""
    xp, n = namespace(coefficients), len(coefficients) - 1
    index = 2 * np.arange(n)[None] - np.arange(n)[:, None] + 1
    matrix = xp.where((index >= 0) & (index <= n), coefficients[np.clip(index, 0, n)], 0.0)
    return xp.asarray([xp.linalg.det(matrix[:k, :k]) for k in range(1, n + 1)])
