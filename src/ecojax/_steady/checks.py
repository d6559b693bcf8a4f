"""Checking a result against the model's own rates.

Nothing here uses the expression graph, a chart's field or a solver, so a fault in those cannot hide itself.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.kernels import Effort, run_kernel_on_rows
from .._models.family import Family
from .._models.graph import INSIDE
from .._support.arrays import Flag, Flags, Matrix, State, Theta
from .._support.tracing import namespace
from .chart import Chart

# A rate is zero, and a total is kept, to this share of its terms. Solvers reach 1e-9 or better.
_BALANCED, _ROUNDING = 1e-7, 1e-14
# A number is an eigenvalue if a relative change of this size in the Jacobian's rows would make it one.
_EIGENVALUE = 1e-6
# A signed state that is near zero is judged as if it had this share of its scale.
_NEAR_ZERO = 1e-3
# A rate that is 0/0 on a face vanishes there if, just inside, it is at most this many times its linear part.
_VANISHING = 1e3
# The model's own code can lose all digits of a term such as 1 - exp(-x) for a state below this share of its scale.
_CHECKABLE = 1e-6


class Verdict(NamedTuple):
    """Whether the rates are zero at a state, their Jacobian there, and the size of each rate's terms."""

    rests: Flags
    slopes: Matrix
    gross: State


def examine(family: Family, theta: Theta, x: State, scale: State) -> Verdict:
    """The model's own rates at x, in JAX."""
    theta, x, scale = jax.lax.stop_gradient((theta, x, scale))
    step_inside = jnp.where((x == 0) & ~family.signed, INSIDE * scale, 0.0)
    slopes = jnp.nan_to_num(jax.jacfwd(family.rates, 1)(theta, x + step_inside), posinf=0.0, neginf=0.0)
    # Terms that no state changes show when every parameter changes by an arbitrary share.
    shares = np.random.default_rng(0).uniform(-1, 1, family.size)
    inside, by_theta = jax.jvp(lambda numbers: family.rates(numbers, x + step_inside), (theta,), (theta * shares,))
    gross = jnp.abs(slopes) @ (jnp.abs(x) + _NEAR_ZERO * scale * family.signed) + jnp.abs(jnp.nan_to_num(by_theta))
    rates = family.rates(theta, x)
    if family.has_signed:
        # At zero a term such as z^2 has no slope that would show its size.
        gross += jnp.nan_to_num(jnp.abs(family.rates(theta, x + _NEAR_ZERO * scale * family.signed) - rates), posinf=0)
    errors = jnp.where(jnp.isnan(rates), jnp.abs(inside) - _VANISHING * jnp.abs(slopes) @ step_inside, jnp.abs(rates))
    # Terms that cancel all over a face, as in mu N - mu S, show only in the slopes across it.
    rounding = _ROUNDING * jnp.abs(slopes).sum(axis=1) * jnp.abs(x).max()
    return Verdict(jnp.all(errors <= _BALANCED * gross + rounding), slopes, gross)


def keeps_totals(chart: Chart, theta: Theta, x: State) -> Flag:
    """Whether x has the chart's totals."""
    xp = namespace(chart, theta, x)
    sizes = (xp.abs(x) + xp.abs(chart.reference.state(theta)))[..., None, :]
    allowed = _BALANCED * (xp.abs(chart.laws.weights(theta)) * sizes).sum(axis=-1)
    return xp.all(xp.abs(chart.excess(theta, x)) <= allowed, axis=-1)


def is_equilibrium(family: Family, chart: Chart, theta: Theta, u: State) -> Flag:
    """Whether the model rests at the coordinates u, with the right totals, in JAX."""
    x = chart.state(family, u)
    return examine(family, theta, x, chart.scale).rests & keeps_totals(chart, theta, x)


def _kernel(family: Family, _: None, theta: Theta, x: State, scale: State) -> Verdict:
    return examine(family, theta, x, scale)


def examine_many(family: Family, thetas: np.ndarray, xs: np.ndarray, scale: np.ndarray) -> Verdict:
    """`examine` for each row of xs, in NumPy. There is one theta and scale for all, or one for each."""
    rows = np.broadcast_to(thetas, (len(xs), family.size)), xs, np.broadcast_to(scale, xs.shape)
    rests, slopes, gross = run_kernel_on_rows(_kernel, (family,), None, *rows, effort=Effort.NONE)
    return Verdict(rests > 0, slopes, gross)


def prepare_checks(family: Family) -> None:
    """Begin to compile them, so that a search can go on meanwhile."""
    examine_many(family, np.zeros(family.size), np.zeros((0, family.n)), np.ones(family.n))


def all_rest(family: Family, chart: Chart, thetas: np.ndarray, xs: np.ndarray) -> bool:
    """Whether every row of xs is an equilibrium with the chart's totals, apart from the tails that run into a face."""
    checkable = ((xs == 0) | family.signed | (xs > _CHECKABLE * chart.scale)).all(axis=1)
    rests = examine_many(family, thetas, xs, np.asarray(chart.scale)).rests & keeps_totals(chart, thetas, xs)
    return bool(np.all(rests | ~checkable))


def confirms(family: Family, chart: Chart, theta: np.ndarray, x: np.ndarray, values: Sequence[complex]) -> bool:
    """Whether x is an equilibrium with the chart's totals, at which these are eigenvalues.

    Eigenvalues at a singular boundary are limits, which the model's own code cannot give, and are not checked.
    """
    rests, slopes, gross = (part[0] for part in examine_many(family, theta, x[None], np.asarray(chart.scale)))
    if not (rests and keeps_totals(chart, theta, x)):
        return False
    kept = ~family.tallies
    widths = np.asarray(chart.widths(family, chart.coordinates(family, x)))
    matrix = (slopes * widths[None, :] / widths[:, None])[kept][:, kept]
    sums = (chart.laws.weights(theta) * widths)[:, kept]
    sums = sums / np.abs(sums).max(axis=1, keepdims=True, initial=0)
    # The terms of an absent state's rate were measured just inside the face.
    per_head = gross / np.where((x == 0) & ~family.signed, INSIDE * widths, widths)
    row_sizes = np.abs(matrix).sum(axis=1) + per_head[kept] + _EIGENVALUE * chart.rate
    for value in () if chart.singular else values:
        shifted = (matrix - value * np.eye(len(matrix))) / (row_sizes + abs(value))[:, None]
        if not np.linalg.svd(np.vstack([shifted, sums]), compute_uv=False)[-1] < _EIGENVALUE:
            return False
    return True
