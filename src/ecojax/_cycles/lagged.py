"""The collocation equations of a periodic orbit with delays, whose taps are read from the orbit itself.

A node depends on intervals far from its own, so nothing can be eliminated. The equations are those of the slopes,
DIFFERENTIATE u = T h field, which keeps their matrix sparse. A conserved sum is pulled on by its mean over the period,
since the part that the delays hold is then that of a constant past.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._models.delays import Delays, delays_of
from .._models.family import Family
from .._numerics.radau import DEGREE, DIFFERENTIATE
from .._numerics.sparse import Entries, joined, solve_sparse
from .._steady.field import excess_slope, field
from .._steady.lags import unfolded
from .._structure.totals import Pins
from .._support.arrays import Floats, Integers, Matrix, State, Theta, Vector
from .._support.tracing import namespace, without_derivative
from .mesh import Orbit, stencil, with_starts
from .nodes import Condensed, System, at_nodes, lifted, spans_of


class Coupling(NamedTuple):
    """The linearised equations at an orbit.

    Attributes:
        inside, outside: For each node, the slopes in the states and then in the taps, inside the face and across it.
        lags: The delay of each tap, in periods.
        entries: The Jacobian in (u, log T, p) and then the miss of each total, without its two closing rows.
    """

    inside: Floats
    outside: Floats
    lags: Vector
    entries: Entries
    size: int


class Reads(NamedTuple):
    """Some values of a mesh's polynomials: the nodes that each is made from, and their weights."""

    nodes: Integers
    weights: Floats


def _delays(family: Family) -> Delays:
    return cast(Delays, delays_of(family))


def _lags(family: Family, theta: Theta, orbit: Orbit) -> Vector:
    return _delays(family).of_taps(theta) / namespace(orbit).exp(orbit.log_period)


def _taps(family: Family, theta: Theta, orbit: Orbit) -> tuple[Reads, Matrix, Matrix]:
    """For each node and tap: where it is read, its value, and its slope in the phase."""
    xp, sources, flat = namespace(theta, orbit), _delays(family).sources, orbit.u.reshape(-1, family.n)
    nodes, weights, slopes = stencil(
        orbit.widths, (orbit.phases.reshape(-1, 1) - _lags(family, theta, orbit)[None]) % 1
    )
    nodes = (nodes - 1) % len(flat)
    values = xp.asarray(flat)[nodes, sources[None, :, None]]
    return Reads(nodes, weights), (weights * values).sum(axis=-1), (slopes * values).sum(axis=-1)


def with_taps(family: Family, theta: Theta, orbit: Orbit) -> Matrix:
    """The unfolded coordinates at each node."""
    return namespace(theta, orbit).concatenate([orbit.u.reshape(-1, family.n), _taps(family, theta, orbit)[1]], axis=1)


def _mean_state(family: Family, system: System, orbit: Orbit) -> tuple[State, Pins, Matrix]:
    """The mean densities, the conserved sums there, and the derivative of that mean in each node."""
    chart, xp, weights = system.chart, namespace(system, orbit), orbit.weights.reshape(-1, 1)
    xs, widths = chart.along(family, orbit.u.reshape(-1, family.n))
    pins = chart.pins(without_derivative(system.theta), without_derivative((weights * widths).sum(axis=0)))
    return (weights * xs).sum(axis=0), pins, weights * xp.where(chart.present[None], widths, 0.0)


def _pull(family: Family, system: System, orbit: Orbit) -> Floats:
    chart = system.chart
    if not chart.laws.number:
        return np.zeros((1, family.n))
    mean, pins, _ = _mean_state(family, system, orbit)
    return (chart.rate * chart.present.astype(float) * pins.misses(chart.excess(system.theta, mean)))[None]


def _defect(orbit: Orbit, rates: Matrix) -> Vector:
    return (DIFFERENTIATE @ with_starts(orbit.u) - spans_of(orbit) * rates.reshape(orbit.u.shape)).ravel()


def residual(family: Family, system: System, orbit: Orbit) -> Vector:
    """The equations alone, in JAX."""
    whole, chart, theta = unfolded(family, system.chart, system.theta)
    rates = jax.vmap(lambda u: field(whole, chart, theta, lifted(whole, u)))(with_taps(family, system.theta, orbit))
    return _defect(orbit, rates[:, : family.n] - _pull(family, system, orbit))


def linear_entries(orbit: Orbit, sources: np.ndarray, slopes: Floats, own: Integers, reads: Reads) -> Entries:
    """The matrix of dv/dt = slopes (v, its taps) at the nodes. `own` has the nodes of each interval, start first."""
    xp, (count, n, _) = namespace(orbit, slopes, reads), slopes.shape
    spans, states = xp.repeat(spans_of(orbit).ravel(), DEGREE)[:, None, None], np.arange(n)
    rows, own = np.arange(count * n).reshape(count, n, 1), xp.repeat(own, DEGREE, axis=0)
    here = own[np.arange(count), 1 + np.arange(count) % DEGREE]
    return joined(
        (rows, n * own[:, None] + states[None, :, None], np.tile(DIFFERENTIATE, (count // DEGREE, 1))[:, None]),
        (rows, n * here[:, None, None] + states[None, None], -spans * slopes[..., :n]),
        (
            rows[..., None],
            (n * reads.nodes + sources[None, :, None])[:, None],
            -(spans * slopes[..., n:])[..., None] * reads.weights[:, None],
        ),
    )


def _along_push(system: System, of_place: Callable[[int], Floats], fn: Callable[[Theta], Floats]) -> Floats:
    """The change of a function of theta along the push. NumPy is given its derivative in one place."""
    if namespace(system) is not np:
        return jax.jvp(fn, (jnp.asarray(system.theta),), (jnp.asarray(system.push),))[1]
    changes = (system.push[place] * of_place(int(place)) for place in np.flatnonzero(system.push))
    return sum(changes, 0.0 * fn(system.theta))


def linearised(family: Family, system: System, orbit: Orbit, with_across: bool) -> Condensed:
    """The equations and their derivatives."""
    delays, xp, n, theta = _delays(family), namespace(system, orbit), family.n, system.theta
    whole, chart, numbers = unfolded(family, system.chart, theta)
    reads, taps, tap_slopes = _taps(family, theta, orbit)
    us, lags = xp.concatenate([orbit.u.reshape(-1, n), taps], axis=1), _lags(family, theta, orbit)
    own = System(chart, numbers, delays.numbers(system.push), system.forcing)
    rates, inside, pushed, outside = (v[:, :n] for v in at_nodes(whole, own, us, np.zeros(len(us)), with_across))
    rates = rates - _pull(family, system, orbit)

    # A longer period, or a shorter delay, reads each tap at a later phase.
    by_phase, period = inside[..., n:] * tap_slopes[:, None], xp.exp(orbit.log_period)
    longer = _along_push(system, lambda place: delays.slopes(theta, place), delays.of_taps)
    changes = xp.stack([rates + by_phase @ lags, pushed - by_phase @ longer / period], axis=-1)
    spans, size = xp.repeat(spans_of(orbit).ravel(), DEGREE)[:, None, None], len(us) * n
    nodes = (DEGREE * np.arange(len(orbit.u))[:, None] + np.arange(-1, DEGREE)[None]) % len(us)
    rows = np.arange(size).reshape(-1, n, 1)
    parts = [linear_entries(orbit, delays.sources, inside, nodes, reads), (rows, size + np.arange(2), -spans * changes)]
    parts += _pull_entries(family, system, orbit, spans)
    coupling = Coupling(inside, outside, lags, joined(*parts), size + 2 + system.chart.laws.number)

    def by_interval(values: Floats) -> Floats:
        return values.reshape(len(orbit.u), DEGREE, *values.shape[1:])

    at_rest = outside[..., :n] + xp.nan_to_num(outside[..., n:], posinf=0.0, neginf=0.0) @ np.eye(n)[delays.sources]
    slopes, unused = by_interval(inside[..., :n]), np.zeros(0)
    return Condensed(
        by_interval(rates), slopes, _defect(orbit, rates), None, unused, unused, by_interval(at_rest), None, coupling
    )


def _pull_entries(family: Family, system: System, orbit: Orbit, spans: Floats) -> list[Entries]:
    """The miss of each total is one more unknown, so that the matrix stays sparse."""
    chart, theta, size = system.chart, system.theta, orbit.u.size
    if not chart.laws.number:
        return []
    mean, pins, by_node = _mean_state(family, system, orbit)
    misses, places = size + 2 + np.arange(chart.laws.number), np.arange(size).reshape(-1, family.n)
    by_push = _along_push(system, lambda k: excess_slope(chart, theta, mean, k), lambda own: chart.excess(own, mean))
    pulled = chart.rate * spans * (pins.pivots.T * chart.present.astype(float)[:, None])[None]
    return [
        (places[..., None], misses[None, None], pulled),
        (misses[:, None, None], places[None], (pins.mixing @ chart.laws.weights(theta))[:, None] * by_node[None]),
        (misses, np.array([size + 1]), pins.mixing @ by_push),
        (misses, misses, -np.ones(1)),
    ]


def solve(coupling: Coupling, rows: Matrix, right: Matrix) -> Matrix:
    """Solve the linearised equations, bordered by two rows, for each column of `right`."""
    xp, count = namespace(coupling.entries, rows, right), len(right)
    entries = joined(coupling.entries, (np.arange(count - 2, count)[:, None], np.arange(count)[None], rows))
    return solve_sparse(entries, xp.pad(right, ((0, coupling.size - count), (0, 0))))[:count]
