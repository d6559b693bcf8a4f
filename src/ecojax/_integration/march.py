"""Stepping along a trajectory to find where it crosses a surface, without storing it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._support.arrays import Count, Flag, Floats, Matrix, Scalar, State, Vector
from .._support.tracing import choose
from .accuracy import first_step
from .polynomials import Piece
from .stepping import Place, Stepper

# event(t, y, slope). A crossing is a change of its sign from negative.
Event = Callable[[Any, State, State], Scalar]
# A start lies on the surface if it would reach it within this share of the first step.
_ON_THE_SURFACE = 1e-5
# Where nothing moves, the first step has this length.
_LONGEST_FIRST = 1e28
# The steps of Newton's method on a piece, and then on the length of a Runge–Kutta step.
_ON_THE_PIECE, _ON_THE_STEP = 8, 3


class March(NamedTuple):
    """Where a march stands, with the slope and the event's level there.

    Each row of `crossed` has the times between which a crossing lies, and its piece. The last row is scratch.
    """

    place: Place
    slope: State
    level: Scalar
    steps: Scalar
    crossings: Count
    crossed: Matrix
    memo: Any
    alive: Flag


class Plan(NamedTuple):
    """What a march looks for.

    Attributes:
        capacity: How many crossings are noted, while `armed` and after the time `opening`.
        keep_going: Whether to take another step. A march that has failed stands still, so this need not ask.
        probes: The places in each Taylor step at which the event is evaluated.
        watch: Updates the memo, from the march before a step that is kept, the step's piece and the slope after it.
    """

    event: Event
    capacity: int
    keep_going: Callable[[March], Flag]
    armed: Callable[[March], Flag] = lambda march: True
    opening: Scalar = 0.0
    probes: int = 1
    watch: Callable[[March, Piece, State], Any] | None = None


def _row(low: Scalar, high: Scalar, piece: Piece) -> Vector:
    return jnp.concatenate([jnp.stack([low, high, piece.start, piece.unit]), piece.coefficients.ravel()])


def _level_on(event: Event, piece: Piece, t: Scalar) -> Scalar:
    return event(t, piece.at(t), piece.slope_at(t))


def _level_and_speed(stepper: Stepper, event: Event, t: Scalar, y: State) -> tuple[Floats, Floats]:
    return jax.jvp(lambda s, v: event(s, v, stepper.slope(s, v)), (t, y), (jnp.ones(()), stepper.slope(t, y)))


def march_from(stepper: Stepper, plan: Plan, y0: State, memo: Any = None) -> March:
    """March from y0 at time 0."""
    zero, slope = jnp.zeros(()), stepper.slope(0.0, y0)
    size = jnp.minimum(first_step(stepper.accuracy, y0, slope), _LONGEST_FIRST)
    level, speed = _level_and_speed(stepper, plan.event, zero, y0)
    first = March(
        place=stepper.first_place(y0, size),
        slope=slope,
        level=jnp.where(jnp.abs(level) < _ON_THE_SURFACE * jnp.abs(speed) * size, 0.0, level),
        steps=jnp.zeros((), int),
        crossings=jnp.zeros((), int),
        crossed=jnp.tile(_row(zero, zero, stepper.blank(zero, y0)), (plan.capacity + 1, 1)),
        memo=memo,
        alive=jnp.all(jnp.isfinite(slope)),
    )
    return lax.while_loop(plan.keep_going, lambda march: _advance(stepper, plan, march), first)


def _advance(stepper: Stepper, plan: Plan, march: March) -> March:
    is_open = march.place.t >= plan.opening
    keep, place, piece = stepper.attempt(march.place, jnp.where(is_open, jnp.inf, plan.opening))
    keep &= march.alive
    low, high, level = piece.start, piece.end, _level_on(plan.event, piece, piece.end)
    crosses = (march.level < 0) & (level >= 0)
    if plan.probes > 1 and stepper.is_dense:
        # A step can hold several crossings. It is cut short after the first, so that the next step finds the others.
        times = piece.start + (piece.end - piece.start) * np.linspace(0, 1, plan.probes + 1)
        between = jax.vmap(lambda t: _level_on(plan.event, piece, t))(times[1:-1])
        levels = jnp.hstack([march.level, between, level])
        rises = (levels[:-1] < 0) & (levels[1:] >= 0)
        k, crosses = jnp.argmax(rises), jnp.any(rises)
        low, high, level = choose(crosses, (times[k], times[k + 1], levels[k + 1]), (low, high, level))
        place = choose(keep & crosses & (high < piece.end), stepper.back_to(place, piece, high), place)
    slope = piece.slope_at(place.t)
    memo = choose(keep, plan.watch(march, piece, slope), march.memo) if plan.watch else None
    index = jnp.minimum(march.crossings, plan.capacity)
    return March(
        place=place,
        slope=jnp.where(keep, slope, march.slope),
        level=jnp.where(keep, level, march.level),
        steps=march.steps + 1,
        crossings=march.crossings + jnp.asarray(keep & crosses & is_open & plan.armed(march), int),
        crossed=lax.dynamic_update_index_in_dim(march.crossed, _row(low, high, piece), index, 0),
        memo=memo,
        alive=march.alive & place.can_move,
    )


def locate(stepper: Stepper, event: Event, march: March) -> tuple[Floats, Floats, Floats]:
    """The times, states and slopes of the noted crossings. Rows beyond their number mean nothing."""

    def one(row: Vector) -> tuple[Floats, Floats, Floats]:
        piece = Piece(row[2], row[1], row[3], row[4:].reshape(-1, len(march.slope)))
        t = root_on(event, piece, row[0], row[1])
        return (t, piece.at(t), piece.slope_at(t)) if stepper.is_dense else _stepped_onto(stepper, event, piece, t)

    return jax.vmap(one)(march.crossed[:-1])


def root_on(event: Event, piece: Piece, low: Scalar, high: Scalar) -> Floats:
    """Newton's method, with bisection where that would leave the bracket."""

    def improve(_: Count, state: tuple[Floats, Floats, Floats]) -> tuple[Floats, Floats, Floats]:
        low, t, high = state
        level, speed = jax.jvp(lambda s: _level_on(event, piece, s), (t,), (jnp.ones(()),))
        low, high, guess = jnp.where(level < 0, t, low), jnp.where(level < 0, high, t), t - level / speed
        return low, jnp.where((guess >= low) & (guess <= high), guess, (low + high) / 2), high

    # The level can jump across zero between two steps, at a switch.
    root = lax.fori_loop(0, _ON_THE_PIECE, improve, (low, (low + high) / 2, high))[1]
    return jnp.where(_level_on(event, piece, low) >= 0, low, root)


def _stepped_onto(stepper: Stepper, event: Event, piece: Piece, t: Scalar) -> tuple[Floats, Floats, Floats]:
    """A crossing near t to the accuracy of a Runge–Kutta step, which its cubic does not have."""

    def improve(_: Count, state: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        y = stepper.runge_kutta_step(piece.start, piece.coefficients[0], state[0])[0]
        level, speed = _level_and_speed(stepper, event, state[0], y)
        time = jnp.clip(state[0] - jnp.nan_to_num(level / speed), piece.start, piece.start + piece.unit)
        return time, y + (time - state[0]) * stepper.slope(state[0], y)

    t, y = lax.fori_loop(0, _ON_THE_STEP, improve, (t, piece.coefficients[0]))
    return t, y, stepper.slope(t, y)
