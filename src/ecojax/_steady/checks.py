"""Checking a result against the model's own rates.

Nothing here uses the expression graph, a chart's field or a solver, so a fault in those cannot hide itself. The
one exception is a state on a switch, where the graph says which way to step aside.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.kernels import Effort, run_kernel_on_rows
from .._models.delays import Delays, delays_of
from .._models.family import Family
from .._models.graph import INSIDE
from .._models.regions import Region
from .._models.switching import switching_of
from .._numerics.linear import inverse
from .._support.arrays import Flag, Flags, Mask, Matrix, State, Theta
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
# The sides of a switch are evaluated at this share of its terms from it.
_BESIDE = 1e-11


class Verdict(NamedTuple):
    """Whether the rates are zero at a state, their Jacobian there, and the size of each rate's terms."""

    rests: Flags
    slopes: Matrix
    gross: State


def _mixed_rates(family: Family, region: Region, theta: Theta, x: State, widths: State) -> tuple[State, State]:
    """Filippov's mix of the model's own rates just beside the surfaces that x slides on, and the size of its parts."""
    switching, places = switching_of(family, region.layout.places), np.array(region.layout.sliding)
    heights, sizes, shares, _ = region.reading(family, theta, x)
    offsets = (heights - jnp.where(switching.is_stairs, region.levels + 1, 0.0))[places] / sizes[places]
    normals = jax.jacfwd(lambda v: region.reading(family, theta, x + widths * v).heights[places] / sizes[places])(0 * x)
    moves = inverse(normals @ normals.T) @ normals * widths[None]
    targets = _BESIDE * (2 * np.eye(len(places) + 1, len(places), -1) - 1)
    sides = jax.vmap(lambda point: family.rates(theta, point))(x[None] + (targets - offsets[None]) @ moves)
    is_between = jnp.all((jnp.abs(shares - 0.5) < 0.5 + _BALANCED) & (jnp.abs(offsets) < _BALANCED))
    return jnp.where(is_between, sides[0] + shares @ (sides[1:] - sides[:1]), jnp.inf), jnp.abs(sides).sum(axis=0)


def examine(
    family: Family, theta: Theta, x: State, scale: State, region: Region | None = None, held: Mask | bool = False
) -> Verdict:
    """The model's own rates at x, in JAX. A region must slide. The states that are `held` at zero may be drained."""
    theta, x, scale, region = jax.lax.stop_gradient((theta, x, scale, region))
    step_inside = jnp.where((x == 0) & ~family.signed, INSIDE * scale, 0.0)
    slopes = jnp.nan_to_num(jax.jacfwd(family.rates, 1)(theta, x + step_inside), posinf=0.0, neginf=0.0)
    # Terms that no state changes show when every parameter changes by an arbitrary share.
    shares = np.random.default_rng(0).uniform(-1, 1, family.size)
    inside, by_theta = jax.jvp(lambda numbers: family.rates(numbers, x + step_inside), (theta,), (theta * shares,))
    nudge = jnp.where(family.signed, _NEAR_ZERO * scale, 0.0)
    sizes = jnp.abs(x) + nudge
    gross = jnp.abs(slopes) @ sizes + jnp.abs(jnp.nan_to_num(by_theta))
    rates = family.rates(theta, x)
    if family.has_signed:
        # At zero a term such as z^2 has no slope that would show its size.
        gross += jnp.nan_to_num(jnp.abs(family.rates(theta, x + nudge) - rates), posinf=0)
    if region is not None:
        rates, parts = _mixed_rates(family, region, theta, x, sizes)
        gross += parts
    rates = jnp.where(held, jnp.maximum(rates, 0.0), rates)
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
    rests = examine(family, theta, x, chart.scale, chart.unfrozen().region).rests & keeps_totals(chart, theta, x)
    return rests if (delays := delays_of(family)) is None else rests & jnp.all(delays.values(theta) >= 0)


def _kernel(family: Family, region: Region | None, theta: Theta, x: State, scale: State, held: Mask) -> Verdict:
    return examine(family, theta, x, scale, region, held)


def examine_many(
    family: Family,
    thetas: np.ndarray,
    xs: np.ndarray,
    scale: np.ndarray,
    region: Region | None = None,
    held: np.ndarray | bool = False,
) -> Verdict:
    """`examine` for each row of xs, in NumPy. There is one theta and scale for all, or one for each."""
    rows = np.broadcast_to(thetas, (len(xs), family.size)), xs, *(np.broadcast_to(v, xs.shape) for v in (scale, held))
    rests, slopes, gross = run_kernel_on_rows(_kernel, (family,), region, *rows, effort=Effort.NONE)
    return Verdict(rests > 0, slopes, gross)


def prepare_checks(family: Family) -> None:
    """Begin to compile them, so that a search can go on meanwhile."""
    examine_many(family, np.zeros(family.size), np.zeros((0, family.n)), np.ones(family.n))


def all_rest(family: Family, chart: Chart, thetas: np.ndarray, xs: np.ndarray) -> bool:
    """Whether every row of xs is an equilibrium with the chart's totals, apart from the tails that run into a face."""
    checkable = ((xs == 0) | family.signed | (xs > _CHECKABLE * chart.scale)).all(axis=1)
    verdict = examine_many(family, thetas, xs, np.asarray(chart.scale), chart.unfrozen().region)
    rests = verdict.rests & keeps_totals(chart, thetas, xs)
    return bool(np.all(rests | ~checkable))


def confirms(family: Family, chart: Chart, theta: np.ndarray, x: np.ndarray, values: Sequence[complex]) -> bool:
    """Whether x is an equilibrium with the chart's totals, at which these are eigenvalues.

    Eigenvalues at a singular boundary or on a switch are not checked, since the model's own code cannot give them.
    """
    verdict = examine_many(family, theta, x[None], np.asarray(chart.scale), chart.unfrozen().region)
    rests, slopes, gross = (part[0] for part in verdict)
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
    if (delays := delays_of(family)) is not None and any(values) and not chart.singular:
        return _are_roots(family, delays, theta, x, widths, row_sizes, values)
    for value in () if chart.singular or chart.slides else values:
        shifted = (matrix - value * np.eye(len(matrix))) / (row_sizes + abs(value))[:, None]
        if not np.linalg.svd(np.vstack([shifted, sums]), compute_uv=False)[-1] < _EIGENVALUE:
            return False
    return True


def _are_roots(
    family: Family,
    delays: Delays,
    theta: np.ndarray,
    x: np.ndarray,
    widths: np.ndarray,
    row_sizes: np.ndarray,
    values: Sequence[complex],
) -> bool:
    """Whether the characteristic matrix of the model's own rates is singular at each value."""
    n, kept, units = family.n, ~family.tallies, delays.at_rest(widths)
    slopes = examine_many(delays.unfolded, np.asarray(delays.numbers(theta)), delays.at_rest(x)[None], units).slopes[0]
    slopes = (np.asarray(slopes) * units[None, :] / units[:, None])[:n][kept]
    for value in values:
        with np.errstate(all="ignore"):
            earlier = np.where(slopes[:, n:] == 0, 0.0, slopes[:, n:] * np.exp(-value * delays.of_taps(theta)))
        matrix = (slopes[:, :n] + earlier @ np.eye(n)[delays.sources])[:, kept] - value * np.eye(kept.sum())
        sizes = row_sizes + np.abs(earlier).sum(axis=1) + abs(value)
        if not np.linalg.svd(matrix / sizes[:, None], compute_uv=False)[-1] < _EIGENVALUE:
            return False
    return True
