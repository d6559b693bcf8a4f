"""Watching a trajectory for a window of steps, to see whether it has reached an equilibrium or a cycle.

Recurrence is judged on the per-capita rates. Unlike the logarithms, they repeat even while a species dies out, and its
logarithm's drift over one period then tells a decline from a deep trough.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.kernels import Effort, compiled
from .._integration.accuracy import Accuracy, accuracy_for
from .._integration.coordinates import EMPTIED, Arguments, LogField, Start, start_for
from .._integration.forms import stacked
from .._integration.march import March, Plan, locate, march_from
from .._integration.polynomials import Piece
from .._integration.saving import Method, integrate
from .._integration.solve import may_have_plunged
from .._integration.stepping import Stepper, repays_unrolling
from .._models.algebra import per_capita
from .._models.family import Family
from .._models.hybrid import is_hybrid
from .._structure.laws import Laws
from .._support.arrays import Count, Flag, Floats, Mask, Scalar, State, Theta, Vector
from .._support.tracing import choose, namespace, on_host, while_loop
from .rest import judge_rest

RETURNS = 16  # the most turns that one period may have
# An orbit has closed when its per-capita rates return to this share of their range.
_CLOSED = 1e-6
# A step spans at most this many of the fastest time scales at the start of its window.
_LONGEST_STEP = 100.0
# An implicit step may span this many.
_LONGEST_IMPLICIT = 1e12
# Stiffness holds a window back if it limits this share of the steps.
_STRAINED = 0.5
# A step that a switch has cut to this share of its plan shows no turn.
_BRIEF = 1e-3
# A logarithm above this is about to overflow.
_OVERFLOWING = 690.0
# The steps in the first window, and the factor by which each is longer than the one before.
_FIRST_WINDOW, _LENGTHENING = 300, 1.25
# The next window starts at the sharpest turn after this share of the steps, where a return is easiest to see.
_LATE = 0.7
# An orbit that changes its rates by less than this before it returns has not moved.
_MOTION = 1e-3
# An earlier return is the period if it misses by a few times the best miss, or by many times if that is still small.
_FEW, _MANY, _SMALL_MISS = 3, 300, 3e-4
# One turn may miss by this many times the solver's tolerance.
_ERROR_IN_A_TURN = 100.0
# A logarithm is steady if it drifts less than this in a period, with an allowance for this share of its swing.
_STEADY, _SWING_SHARE = 1e-5, 0.1
# A decline must be clear of the miss by this factor, and be seen over a period of at most this share of the window.
_CLEAR_DECLINE, _LONGEST_PERIOD = 0.05, 0.4


class Outcome(enum.IntEnum):
    """What a trajectory does in the long run. Stores hold these numbers."""

    UNRESOLVED = 0
    EQUILIBRIUM = 1
    CYCLE = 2
    IRREGULAR = 3
    FAILED = 4
    COLLAPSE = 5


class Sighting(NamedTuple):
    """What one window shows. The next window begins at `start`, whose coordinates are kept.

    `low` and `high` bound the coordinates. `gap` is the relative miss of the best return to the window's first point,
    `period` that return's time, and `turns` the number of returns. `persists` belongs to the verdict `kind`.
    The last two say whether the smooth solver was held back by stiffness, or lost a population on its way to zero.
    """

    start: Start
    kind: Count
    persists: Mask
    low: Floats
    high: Floats
    period: Scalar
    gap: Scalar
    turns: Count
    origin: State
    is_strained: Flag
    has_plunged: Flag


class Engine(enum.Enum):
    """What takes the steps."""

    LOOPED = enum.auto()
    UNROLLED = enum.auto()
    HYBRID = enum.auto()


def engine_for(family: Family, in_batch: bool = False) -> Engine:
    """The engine to try first."""
    if is_hybrid(family):
        return Engine.HYBRID
    return Engine.UNROLLED if in_batch and repays_unrolling(family) else Engine.LOOPED


def window_length(number: Scalar) -> Scalar:
    """The number of steps in each successive window."""
    return _FIRST_WINDOW * _LENGTHENING**number


def begin(family: Family, theta: Theta, x0: State) -> Start:
    """The coordinates of an initial state, without its tallies."""
    return start_for(family, family.unpack(theta), namespace(x0).where(family.tallies, 0.0, x0))


def recast(family: Family, start: Start, y: State) -> Start:
    """A later state y as a start, with logarithms for the populations that are present in it."""
    xp = namespace(start, y)
    arrived, emptied = ~start.log & ~family.signed & (y > 0), start.log & (y == EMPTIED)
    y = xp.where(arrived, xp.log(xp.where(arrived, y, 1.0)), xp.where(emptied, 0.0, y))
    return Start(y, (start.log | arrived) & ~emptied, xp.where(arrived, 1.0, start.scale))


def stepper_for(family: Family, engine: Engine, theta: Theta, start: Start, rtol: Scalar) -> Stepper:
    """The model in the coordinates of `start`."""
    args = Arguments((*family.unpack(theta), jnp.zeros(())), start.log)
    return stepper_with(family, engine, args, accuracy_for(start, rtol))


def stepper_with(family: Family, engine: Engine, args: Arguments, accuracy: Accuracy) -> Stepper:
    """The stepper for the arguments of a `LogField`."""
    if engine is not Engine.HYBRID:
        return Stepper.of(LogField(family), engine is Engine.UNROLLED, args, accuracy)
    from .._integration.hybrid.marching import HybridStepper

    return HybridStepper(LogField(family), False, args, accuracy, None)


def _sampled(family: Family, engine: Engine, theta: Theta, start: Start, ts: Vector) -> Floats:
    """The coordinates at the times ts, or NaN."""
    stepper = stepper_for(family, engine, theta, start, 1e-10)
    if engine is Engine.HYBRID:
        ys, status = stepper.sampled(start.y, ts)  # type: ignore[attr-defined]
    else:
        ys, status = integrate(stepper.field, Method(), start.y, stepper.args, ts, stepper.accuracy)
    return jnp.where(status == 0, ys, jnp.nan)


sample_path = compiled(static=2)(_sampled)
_sample_briefly = compiled(static=2, effort=Effort.NONE)(_sampled)


def sample_turn(family: Family, engine: Engine, theta: Theta, start: Start, ts: Vector) -> Floats:
    """As `sample_path`, for one turn of a cycle. A smooth one is over before a better program would compile."""
    return (sample_path if engine is Engine.HYBRID else _sample_briefly)(family, engine, theta, start, ts)


class _Record(NamedTuple):
    """Bounds in each half of the window, bounds of the slopes, and the place where they change fastest."""

    low: Floats
    high: Floats
    slopes: State
    score: Scalar
    anchor: State


@compiled(static=2, effort=Effort.SOME)
def observe(
    family: Family, engine: Engine, laws: Laws, theta: Theta, start: Start, steps: Scalar, rtol: Scalar
) -> Sighting:
    """Take some steps from `start`, and judge them."""
    stepper, is_hybrid_engine = stepper_for(family, engine, theta, start, rtol), engine is Engine.HYBRID
    units = jnp.where(start.log, 1.0, start.scale)
    first = stepper.slope(0.0, start.y)
    slopes = jax.jacfwd(stepper.slope, 1)(0.0, start.y)
    normal = slopes @ first / units**2
    # With constant rates the error estimate is zero, and nothing else would bound the step.
    growth = jnp.abs(first) * start.log.astype(float)
    fastest = jnp.maximum(jnp.max(growth), jnp.sqrt(jnp.max(jnp.abs(slopes * slopes.T))))
    longest = (_LONGEST_IMPLICIT if is_hybrid_engine else _LONGEST_STEP) / jnp.where(fastest > 0, fastest, 1.0)
    stepper = stepper._replace(accuracy=stepper.accuracy._replace(max_step=longest))

    most, late = jnp.ceil(jnp.array([1, _LATE]) * steps).astype(int)

    def event(t: Scalar, y: State, slope: State) -> Floats:
        return jnp.sum((slope - first) * normal)

    def watch(march: March, piece: Piece, slope: State) -> _Record:
        record, h = march.memo, piece.end - piece.start
        y, extreme = piece.at(piece.end), piece.turning_values(slope)
        half = (np.array([False, True]) == (2 * march.steps >= most))[:, None]
        is_late = (march.steps >= late) & (h > 0)
        before, anchor = march.slope, y
        if is_hybrid_engine:
            # A step begins or ends on each switch, where the slopes jump.
            before, anchor = piece.slope_at(piece.start), piece.at(piece.start + h / 2)
            is_late &= h > _BRIEF * march.place.size
        score = jnp.where(is_late, jnp.sum(((slope - before) / units) ** 2) / h**2, -1.0)
        return _Record(
            jnp.where(half, jnp.minimum(record.low, jnp.minimum(extreme, y)[None]), record.low),
            jnp.where(half, jnp.maximum(record.high, jnp.maximum(extreme, y)[None]), record.high),
            jnp.maximum(record.slopes, jnp.abs(slope - first)),
            *choose(score > record.score, (score, anchor), (record.score, record.anchor)),
        )

    blank = jnp.full((2, family.n), jnp.inf)
    record = _Record(blank, -blank, jnp.zeros(family.n), -jnp.ones(()), start.y)
    march = march_from(stepper, Plan(event, RETURNS, lambda m: m.steps < most, watch=watch), start.y, record)
    record = march.memo
    low, high = record.low.min(axis=0), record.high.max(axis=0)
    cycles, lives, period, gap = _judge_returns(march, locate(stepper, event, march), first, start, units, rtol)
    end, absent = stacked(march.place.y), ~start.log & ~family.signed
    rests, level, stays = judge_rest(
        family, laws, _rates_at(stepper, march), theta, start, end, record.low, record.high
    )
    has_plunged = ~march.alive & may_have_plunged(start.y, end, start.log) | jnp.any(absent & ((low < 0) | (high > 0)))
    failed = ~march.alive | jnp.any(start.log & (high > _OVERFLOWING)) | has_plunged & (not is_hybrid_engine)
    kind = jnp.select([failed, rests, cycles], [Outcome.FAILED, Outcome.EQUILIBRIUM, Outcome.CYCLE], Outcome.UNRESOLVED)
    # A signed state takes the size of its own swings.
    swing = jnp.maximum(jnp.abs(record.low[1]), jnp.abs(record.high[1]))
    following = Start(record.anchor, start.log, jnp.where(start.log, 1.0, jnp.maximum(swing, start.scale)))
    if is_hybrid_engine:
        # A window in which a population reaches or leaves zero decides nothing.
        renewed = recast(family, following, end)
        has_changed = jnp.any(renewed.log != start.log) | has_plunged | jnp.any(start.log & (low == EMPTIED))
        kind = jnp.where(has_changed & ~failed, Outcome.UNRESOLVED, kind)
        following = choose(has_changed | (record.score < 0), renewed, following)
    low, high, persists = choose(rests, (level, level, stays), (low, high, lives))
    return Sighting(
        following,
        kind,
        persists & (start.log | family.signed),
        low,
        high,
        period,
        gap,
        march.crossings,
        start.y,
        march.place.strain > _STRAINED * steps,
        has_plunged,
    )


def _rates_at(stepper: Stepper, march: March) -> Callable[[State], State]:
    """dx/dt near the end of a march. Along a switch that is the sliding motion."""
    family, inner = stepper.field.family, march.place.inner  # type: ignore[attr-defined]
    if inner is None:
        return lambda x: per_capita(family, stepper.args.numbers[:-1], 0.0, x, x)[0]
    solver = stepper.solver  # type: ignore[attr-defined]
    return lambda x: solver.base.resting_rates(x, inner.mode, solver.args)


def _judge_returns(
    march: March, returns: tuple[Floats, Floats, Floats], first: State, start: Start, units: State, rtol: Scalar
) -> tuple[Floats, ...]:
    """Whether the orbit closes, who persists on it, its period, and the miss."""
    ts, ys, slopes = returns
    spread = jnp.max(march.memo.slopes / units)
    gaps = jnp.max(jnp.abs(slopes - first[None]) / units[None], axis=1) / spread
    gaps = jnp.where((jnp.arange(RETURNS) < march.crossings) & (spread * ts > _MOTION), gaps, jnp.inf)
    best = jnp.argmin(gaps)
    # An orbit that converges from alternate sides closes better after two periods than after one.
    allowed = jnp.maximum(_FEW * gaps[best], jnp.minimum(_MANY * gaps[best], _SMALL_MISS))
    # The steps can repeat after some turns, and that return is then far better than the solver's accuracy.
    closes = gaps <= jnp.maximum(allowed, jnp.maximum(_CLOSED, _ERROR_IN_A_TURN * rtol))
    shortest = jnp.argmax(closes)
    # The first period still holds the last of the transient.
    again = (np.arange(RETURNS) == 2 * shortest + 1) & closes & jnp.isfinite(gaps)
    period = jnp.where(jnp.any(again), ts[jnp.argmax(again)] - ts[shortest], ts[shortest])
    drift = (ys[best] - start.y) / units
    steady = jnp.abs(drift) < _STEADY * (1 + _SWING_SHARE * (march.memo.high[1] - march.memo.low[1]) / units)
    # A decline counts only once the species is too rare for its own numbers to turn it round.
    dies = start.log & (drift < 0) & ~steady & (gaps[best] * spread * ts[best] < _CLEAR_DECLINE * drift**2)
    # The rates also repeat if it is rare only in that phase, so its peaks must fall too.
    dies &= (march.memo.high[1] - march.memo.high[0] < 0.5 * drift) & (ts[best] < _LONGEST_PERIOD * march.place.t)
    return (gaps[best] < _CLOSED) & jnp.all(steady | dies), ~dies, period, gaps[best]


def settle(
    family: Family,
    laws: Laws,
    theta: Theta,
    x0: State,
    most_steps: Scalar,
    close_enough: float = 0.0,
    rtol: float = 1e-9,
    engine: Engine | None = None,
) -> Sighting:
    """Watch one trajectory until it settles, has used its steps, or returns within `close_enough`.

    That takes two windows in a row, since a transient can linger beside something that repels.
    """
    xp, engine = namespace(theta, x0), engine or engine_for(family)
    start = begin(family, theta, x0)
    nothing = xp.zeros(family.n)

    def keep_going(state: Any) -> Floats:
        sighting, gap_before, _, used = state
        has_returned = (sighting.gap < close_enough) & (gap_before < close_enough)
        return (sighting.kind == Outcome.UNRESOLVED) & (used < most_steps) & ~has_returned

    def watch(state: Any) -> Any:
        sighting, _, number, used = state
        return (
            on_host(observe(family, engine, laws, theta, sighting.start, window_length(number), rtol)),
            sighting.gap,
            number + 1,
            used + window_length(number),
        )

    blank = Sighting(
        start,
        xp.asarray(Outcome.UNRESOLVED, dtype=int),
        nothing > 0,
        nothing,
        nothing,
        xp.ones(()),
        xp.full((), np.inf, dtype=float),
        xp.zeros((), int),
        nothing,
        *xp.zeros(2, bool),
    )
    return while_loop(keep_going, watch, (blank, blank.gap, xp.zeros(()), xp.zeros(())), xp)[0]
