"""The equations of a periodic orbit with switches or events, which no polynomial on a fixed mesh could follow.

Each interval's nodes are where the hybrid solver takes its start. So the unknowns, and the linear algebra after each
interval's nodes are eliminated, are those of collocation, and the derivatives carry the jump terms.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.kernels import Effort, compiled
from .._integration.accuracy import accuracy_for
from .._integration.coordinates import EMPTIED, Arguments, Start
from .._integration.hybrid.equations import Equations, Mode
from .._integration.hybrid.flow import flow
from .._integration.hybrid.marching import in_coordinates
from .._integration.hybrid.varied import Varied
from .._integration.saving import Status
from .._models.family import Family
from .._numerics.radau import DEGREE, NODES
from .._steady.chart import Chart
from .._support.arrays import Flag, Flags, Floats, Matrix, Scalar, State, Theta, Vector
from .._support.tracing import is_traced, namespace, nan_unless
from .mesh import Orbit, Pieces, starts

_RTOL, _MOST_STEPS = 1e-11, 5000.0
# A plain call takes the intervals in blocks of this many, so that any mesh shares one compilation.
_BLOCK = 16
# An interval is cut at up to this many changes of mode, and each piece stays this share of the period clear of them.
_MOST_CHANGES, _CLEAR = 4, 1e-13


class Shots(NamedTuple):
    """For each interval and node: the coordinates, their rates, and their derivatives in the start and along the push.

    `across` is the map of the absent states over each interval.
    """

    u: Floats
    rates: Floats
    by_start: Floats
    by_push: Floats
    across: Floats


class _Leg(NamedTuple):
    """The solver's view of a start on a face."""

    family: Family
    chart: Chart
    theta: Theta

    @property
    def log(self) -> Flags:
        return self.chart.present & ~self.family.signed

    def entered(self, u: State) -> Vector:
        """The solver's state. The coordinate of an absent state is an invader's density, in the chart's units."""
        x = jnp.where(self.chart.present, self.chart.state(self.family, u), self.chart.scale * u)
        return jnp.append(jnp.where(self.log, u, x), 0.0)

    def left(self, y: Vector, mode: Mode) -> State:
        """The inverse of that. It is NaN where a population has reached zero, or an absent one has arrived."""
        own = in_coordinates(y[:-1], mode.log, self.log)
        u = jnp.where(self.log, own, own / self.chart.scale)
        is_off_face = jnp.where(self.chart.present, self.log & (own == EMPTIED), (own != 0) & ~self.family.tallies)
        return jnp.where(is_off_face, jnp.nan, jnp.where(self.family.signed, jnp.arcsinh(u), u))

    def flown(self, system: Any, y: Vector, origin: Scalar, ts: Vector, fixed: Any = None) -> tuple[Matrix, Mode, Flag]:
        start = Start(y[: self.family.n], self.log, jnp.where(self.log, 1.0, self.chart.scale))
        args, yes = Arguments((*self.family.unpack(self.theta), origin), fixed), jnp.ones((), bool)
        ys, modes, report = flow(
            system, True, y, self.log, args, ts, accuracy_for(start, _RTOL, max_steps=_MOST_STEPS), yes, yes
        )
        return ys, modes, report.status == Status.OK

    def on_totals(self, u: State) -> State:
        """The coordinates with absent states at zero, and moved towards the chart's totals."""
        u, chart = jnp.where(self.chart.present, u, 0.0), self.chart
        if not chart.laws.number:
            return u
        pins = chart.pins(self.theta, chart.widths(self.family, u))
        return u - chart.present * pins.misses(chart.excess(self.theta, chart.state(self.family, u)))


def _shot(leg: _Leg, push: Theta, start: State, origin: Scalar, span: Scalar) -> Shots:
    family, n, equations = leg.family, leg.family.n, Equations(leg.family)
    start = jnp.where(leg.chart.present, start, 0.0)
    seeds = jnp.concatenate([jax.jacfwd(leg.entered)(start).T, jnp.zeros((1, n + 1))])
    is_push = np.eye(n + 1)[-1]
    directions = (*(jnp.tensordot(is_push, leaf, 0) for leaf in family.unpack(push)), None)
    wide = jnp.append(leg.entered(start), seeds)
    ys, modes, ok = leg.flown(Varied(equations, n + 1), wide, origin, span * NODES, (None, directions))

    def at_node(t: Scalar, y: Vector, mode: Mode) -> tuple[Floats, ...]:
        own, changes = y[: n + 1], y[n + 1 :].reshape(n + 1, n + 1)
        slope = equations.rates(t, own, mode, Arguments((*family.unpack(leg.theta), origin), None))
        u, moved = jax.linearize(lambda v: leg.left(v, mode), own)
        changes = jax.vmap(moved)(changes)
        node, pulled = jax.linearize(lambda v, p: leg._replace(theta=leg.theta + p * push).on_totals(v), u, 0.0)
        return node, moved(slope) * leg.chart.present.astype(float), jax.vmap(pulled)(changes, is_push).T, changes[:n].T

    u, rates, slopes, raw = jax.vmap(at_node)(span * NODES, ys, modes)
    present, absent = leg.chart.present, ~leg.chart.present & ~family.tallies
    by_start, across = (
        jnp.where(present[None, None], slopes[..., :n], 0.0),
        jnp.where(absent[:, None] & absent[None], raw[-1], 0.0),
    )
    return nan_unless(ok, Shots(u, rates, by_start, slopes[..., n], across))


@compiled(static=1, effort=Effort.SOME)
def _shots(family: Family, chart: Chart, theta: Theta, push: Theta, rows: tuple[Floats, ...]) -> Shots:
    return jax.lax.map(lambda row: _shot(_Leg(family, chart, theta), push, *row), rows)


def _intervals(orbit: Orbit) -> tuple[Floats, Floats, Floats]:
    """The start, the first time and the length of each interval.

    The times are those of the second period, whose start has the same rounding error as its end.
    """
    xp = namespace(orbit)
    period, edges = xp.exp(orbit.log_period), xp.concatenate([xp.zeros(1), orbit.widths.cumsum()[:-1], xp.ones(1)])
    times = period * (1 + edges)
    return starts(orbit.u), times[:-1], xp.diff(times)


def _in_blocks(fn: Any, shared: tuple[Any, ...], rows: tuple[Floats, ...]) -> Any:
    if is_traced(shared[1:], rows):
        return fn(*shared, rows)
    count = len(rows[0])
    # The rows that fill the last block have no length.
    padded = [np.pad(column, [(0, -count % _BLOCK)] + [(0, 0)] * (column.ndim - 1)) for column in rows]
    blocks = [fn(*shared, tuple(column[k : k + _BLOCK] for column in padded)) for k in range(0, count, _BLOCK)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks)


def _plainest(chart: Chart) -> Chart:
    """A chart without what shooting ignores, so that all faces share one compilation."""
    return chart._replace(boundary=None, region=None)  # type: ignore[arg-type]


def shoot(family: Family, chart: Chart, theta: Theta, push: Theta, orbit: Orbit) -> Shots:
    """Where each interval's start leads."""
    return _in_blocks(_shots, (family, _plainest(chart), theta, push), _intervals(orbit))


def nodes_reached(family: Family, chart: Chart, theta: Theta, orbit: Orbit) -> Floats:
    """The nodes of `shoot` alone, in JAX."""
    leg = _Leg(family, chart, theta)

    def nodes(row: tuple[State, Scalar, Scalar]) -> Floats:
        start = row[0] * chart.present.astype(float)
        ys, modes, ok = leg.flown(Equations(family), leg.entered(start), row[1], row[2] * NODES)
        return nan_unless(ok, jax.vmap(lambda y, mode: leg.on_totals(leg.left(y, mode)))(ys, modes))

    return jax.lax.map(nodes, _intervals(orbit))


def _cut(leg: _Leg, margin: Scalar, start: State, origin: Scalar, span: Scalar) -> tuple[Floats, ...]:
    """The pieces of one interval, last first. Each solve also finds the change before the piece that it samples."""
    shares, y = np.append(0.0, NODES), leg.entered(start * leg.chart.present.astype(float))

    def piece(ends: tuple[Scalar, Scalar], _: None) -> tuple[tuple[Scalar, Scalar], tuple[Any, ...]]:
        low, high = ends
        earlier = jnp.maximum(low - margin, 0.0)
        ys, modes, ok = leg.flown(Equations(leg.family), y, origin, jnp.append(earlier, low + (high - low) * shares))
        u = nan_unless(ok, jax.vmap(leg.left)(ys, modes)[1:] * leg.chart.present[None].astype(float))
        is_free = ~jnp.any(modes.sliding[1 + DEGREE // 2])
        return (jnp.where(low > 0, ys[0, -1], 0.0), earlier), (u, origin + low, high - low, is_free)

    (_, rest), (u, *others) = jax.lax.scan(piece, (span, span), None, _MOST_CHANGES + 2)
    return nan_unless(rest == 0, u), *others


@compiled(static=1, effort=Effort.SOME)
def _cuts(family: Family, chart: Chart, theta: Theta, margin: Scalar, rows: tuple[Floats, ...]) -> tuple[Floats, ...]:
    return jax.lax.map(lambda row: _cut(_Leg(family, chart, theta), margin, *row), rows)


def smooth_pieces(family: Family, chart: Chart, theta: Theta, orbit: Orbit) -> Pieces:
    """An orbit cut at every change of mode. They are NaN if an interval holds too many."""
    xp = namespace(chart, theta, orbit)
    period = xp.exp(orbit.log_period)
    found = _in_blocks(_cuts, (family, _plainest(chart), theta, _CLEAR * period), _intervals(orbit))
    u, times, lengths, is_free = (part[:, ::-1].reshape(-1, *part.shape[2:]) for part in found)
    kept = slice(None) if xp is not np else (lengths > 0) | (np.arange(len(u)) == len(u) - 1)
    return Pieces(u[kept], xp.maximum(times[kept] / period - 1, 0.0), lengths[kept] / period, is_free[kept])
