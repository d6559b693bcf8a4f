"""Watching a trajectory with delays for a window of steps.

Its state is its recent past. So the solver's ring goes from one window to the next, and returns are sought in that,
backward from the sharpest late turn. The rates must repeat over the whole of the longest delay.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._integration.coordinates import Start, start_at
from .._integration.delayed import memory
from .._integration.delayed.flow import walk_through
from .._integration.delayed.walk import Given, Walk, Walker, blank_walk
from .._integration.march import root_on
from .._integration.polynomials import Piece
from .._integration.saving import Status
from .._integration.solve import STORED_STEPS
from .._models.delays import Delays, delays_of
from .._models.family import Family
from .._numerics.batches import any_member
from .._numerics.characteristic import Characteristic
from .._numerics.spectrum import leading_roots
from .._steady.chart import typical_rate
from .._structure.laws import Laws
from .._support.arrays import Count, Floats, Mask, Matrix, Scalar, State, Theta, Vector
from .._support.tracing import choose, namespace
from .rest import judge_rest
from .returns import RETURNS, Returns, judge_returns
from .sighting import LATE, LONGEST_STEP, OVERFLOWING, Outcome, Sighting

# The rates are compared at these shares of the longest delay before a return.
_LAGS = np.array([0.0, 0.5, 1.0])
# A stage with no relative accuracy is empty below this share of its largest value.
_EMPTY = 1e-6
# A state that is absent has this many times the rate of the fastest, so that its root is never the first.
_FAR_LEFT = 1e3


class Underway(NamedTuple):
    """A `Start` with its constant past and the solver's walk from that, whose step size is zero until it begins."""

    y: State
    log: Mask
    scale: State
    x0: State
    walk: Walk


def underway(family: Family, x0: State) -> Underway:
    """A run that has not begun. NumPy takes rows of states."""
    xp = namespace(x0)
    walk = jax.tree.map(lambda own: xp.broadcast_to(own, (*x0.shape[:-1], *own.shape)), blank_walk(family))
    return Underway(*start_at(family, x0, x0), x0, walk)


def _characteristic(family: Family, theta: Theta, x: State, widths: State, live: Mask, laws: Laws) -> Characteristic:
    """The linearised equations of some states under a constant past, in units of their widths."""
    delays, n = cast(Delays, delays_of(family)), family.n
    slopes = jax.jacfwd(delays.unfolded.rates, 1)(delays.numbers(theta), delays.at_rest(x))[:n]
    slopes = jnp.nan_to_num(slopes * (delays.at_rest(widths)[None] / widths[:, None]), posinf=0.0, neginf=0.0)
    now, earlier = jnp.split(jnp.where(live[:, None] & delays.at_rest(live)[None], slopes, 0.0), [n], axis=1)
    rate = typical_rate(jnp.abs(now) + jnp.abs(earlier) @ np.eye(n)[delays.sources])
    now -= jnp.diag(jnp.where(live, 0.0, _FAR_LEFT * rate))
    return Characteristic(now, earlier, delays.sources, delays.of_taps(theta), laws.fixed, rate)


def _resumed(family: Family, laws: Laws, theta: Theta, start: Underway, rtol: Scalar) -> tuple[Walker, Walk]:
    # With constant rates the error estimate is zero, and nothing else would bound the step.
    widths = jnp.where(start.x0 != 0, jnp.abs(start.x0), start.scale)
    system = _characteristic(family, theta, start.x0, widths, family.face_of(start.x0), laws)
    limits = {"rtol": rtol, "max_step": LONGEST_STEP * jnp.maximum(system.delays.max(), 1 / system.rate)}
    walker = Walker.of(family, Given(start.x0, family.unpack(theta), jnp.zeros(()), None), None, limits, jnp.inf)
    walk = choose(start.walk.size == 0, walker.begin(), start.walk)
    return walker, walk._replace(budget=walker.accuracy.max_steps)


def _in_logs(values: Floats, is_log: Any, wanted: Mask) -> Floats:
    """The solver's coordinates, with a logarithm for each of some more populations."""
    return jnp.where(wanted & ~is_log, jnp.log(jnp.maximum(values, np.finfo(float).tiny)), values)


def sampled(family: Family, theta: Theta, start: Underway, ts: Vector, rtol: Scalar) -> Matrix:
    """The coordinates at some times after the end of a window, or NaN."""
    walker, walk = _resumed(family, Laws(np.zeros((0, family.n))), theta, start, rtol)
    path = walk_through(walker, walk, walk.motion.t + ts)
    return jnp.where(path.status == Status.OK, _in_logs(path.us, path.log > 0, start.log[None]), jnp.nan)


def _stepped(walker: Walker, first: Walk, steps: Scalar) -> tuple[Walk, Matrix, Matrix]:
    """The walk after some attempts, and the bounds of its coordinates in each half of them."""

    def is_running(walk: Walk) -> Any:
        return (first.budget - walk.budget < steps) & (walk.status == Status.OK)

    def advance(state: tuple[Walk, Matrix, Matrix]) -> tuple[Walk, Matrix, Matrix]:
        before, low, high = state
        walk, keep, step, _ = walker.advance(before, is_running(before))
        piece, is_late = memory.piece_of(step.row), 2 * (first.budget - before.budget) >= steps
        extreme = piece.turning_values(piece.slope_at(piece.end))
        half = (keep & (step.end > before.motion.t) & (np.array([False, True]) == is_late))[:, None]
        low = jnp.where(half, jnp.minimum(low, jnp.minimum(extreme, step.y)[None]), low)
        return walk, low, jnp.where(half, jnp.maximum(high, jnp.maximum(extreme, step.y)[None]), high)

    blank = jnp.full((2, len(first.log)), jnp.inf, float)
    start: tuple[Walk, Matrix, Matrix] = first, blank, -blank
    return lax.while_loop(lambda state: any_member(is_running(state[0])), advance, start)


def _returns(walk: Walk, first: Count, longest: Scalar, units: State) -> Returns:
    """The latest returns among the steps from number `first` on."""
    ring = walk.motion.ring
    numbers = walk.stored - len(ring) + np.arange(len(ring))
    starts = jnp.where(numbers >= 0, jnp.asarray(memory.piece_of(ring[:, 0]).start)[numbers % len(ring)], -jnp.inf)
    oldest = jnp.where(numbers >= 0, starts, jnp.inf).min()
    is_usable = (numbers >= first) & (starts - longest >= oldest)
    pieces = memory.piece_of(ring)
    slopes, bends = ((k * pieces.coefficients[k] / pieces.unit**k)[numbers % len(ring)] / units[None] for k in (1, 2))
    is_late = is_usable & (jnp.cumsum(is_usable.astype(float)) > LATE * is_usable.astype(float).sum())
    anchor = jnp.argmax(jnp.where(is_late, (bends**2).sum(axis=1), -1.0))
    levels = ((slopes - slopes[anchor][None]) * bends[anchor][None]).sum(axis=1)
    places = np.arange(len(ring) - 1)
    crosses = is_usable[:-1] & (levels[:-1] < 0) & (levels[1:] >= 0) & (places < anchor - 1)
    latest = lax.top_k(jnp.where(crosses, places, -1), RETURNS)[0]

    def piece_at(place: Count) -> Piece:
        piece: Any = memory.piece_of(ring[numbers[place] % len(ring)])
        return Piece(piece.start[0], piece.end[0], piece.unit[0], piece.coefficients)

    def event(t: Scalar, y: State, slope: State) -> Scalar:
        return (slope / units - slopes[anchor]) @ bends[anchor]

    def rates_before(t: Scalar) -> Matrix:
        def at(time: Scalar) -> State:
            return piece_at(jnp.searchsorted(starts, time, "right") - 1).slope_at(time) / units

        return jax.vmap(at)(t - longest * _LAGS)

    def one(place: Count) -> tuple[Floats, Floats, State]:
        piece, now = piece_at(place), starts[anchor]
        t = root_on(event, piece, piece.start, piece.end)
        miss = jnp.abs(rates_before(t) - rates_before(now)).max()
        return now - t, miss, (piece_at(anchor).at(now) - piece.at(t)) / units

    ts, misses, drifts = jax.vmap(one)(latest)
    spread = jnp.where(is_usable[:, None], jnp.abs(slopes - slopes[anchor][None]), 0.0).max()
    return Returns(crosses.astype(int).sum(), ts, misses, drifts, spread, is_backward=True)


def observe(family: Family, laws: Laws, theta: Theta, start: Underway, steps: Scalar, rtol: Scalar) -> Sighting:
    """Take some steps from `start`, and judge them."""
    walker, first = _resumed(family, laws, theta, start, rtol)
    walk, low, high = _stepped(walker, first, steps)
    present = walk.log | (walk.extent > 0) & ~family.signed
    swing = jnp.maximum(jnp.abs(low[1]), jnp.abs(high[1]))
    scale = jnp.where(present, 1.0, jnp.maximum(swing, start.scale))
    units = jnp.where(walk.log, 1.0, jnp.where(present, walk.extent, scale))
    returns = _returns(walk, first.stored, walker.constants.delays.max(), units)
    duration = walk.motion.t - first.motion.t
    cycles, lives, period, gap = judge_returns(returns, low / units[None], high / units[None], duration, walk.log, rtol)

    is_empty = present & ~walk.log & (high[1] < _EMPTY * walk.extent)
    end, low, high = (_in_logs(own, walk.log[None], present[None]) for own in (walk.motion.y[None], low, high))

    def growth_at(x: State, widths: State) -> Scalar:
        system = _characteristic(family, theta, x, widths, present | family.signed, laws)
        (root,), is_known = leading_roots(system, 1)
        return jnp.where(is_known, jnp.maximum(root.real / system.rate, -1.0), jnp.nan)

    filled = Start(end[0], present & ~is_empty, scale)
    y, lowest, highest = (jnp.where(is_empty[None], 0.0, own) for own in (end, low, high))
    rests, level, stays = judge_rest(
        family, laws, lambda x: family.rates(theta, x), theta, filled, y[0], lowest, highest, growth_at
    )
    # A window in which a population gets its logarithm decides nothing.
    has_changed = jnp.any(walk.log != first.log) | jnp.any(present != start.log)
    failed = (walk.status != Status.OK) | jnp.any(present & (high[1] > OVERFLOWING))
    outcomes = [Outcome.FAILED, Outcome.UNRESOLVED, Outcome.EQUILIBRIUM, Outcome.CYCLE]
    kind = jnp.select([failed, has_changed, rests, cycles], outcomes, Outcome.UNRESOLVED)
    low, high, persists = choose(rests, (level, level, stays), (low.min(axis=0), high.max(axis=0), lives))
    # The ring may hold only a part of the window's turns.
    turns = returns.number * jnp.maximum(walk.stored - first.stored, STORED_STEPS) // STORED_STEPS
    following, no = Underway(end[0], present, scale, start.x0, walk), jnp.zeros((), bool)
    persists &= (present | family.signed) & ~is_empty
    return Sighting(following, kind, persists, low, high, period, gap, turns, start.y, no, no)
