"""Taking the steps of a delay equation, with its derivatives along some directions under the same error control.

The derivatives are those of the steps themselves. A step that ends on a break moves with it, which gives them the
terms that a change of a delay brings about there.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._models.delays import Delays, delays_of
from ..._models.family import Family
from ..._models.outflows import delayed_outflows
from ..._support.arrays import Count, Flag, Floats, Integers, Leaves, Mask, Scalar, State
from ..._support.tracing import choose
from ..accuracy import LOG_ROUNDING, RESOLUTION, Accuracy, accuracy_for
from ..coordinates import start_at
from ..saving import Status
from ..solve import STORED_STEPS
from ..solver import Controller, Errors, Stride
from ..variational import pushed, widened
from . import memory
from .breaks import breaks_of
from .history import History
from .step import Attempt, Choices, Constants, Motion, attempt

# The polynomial of a step is less accurate than its end, and later steps read it. So the tolerance is this share.
_FOR_THE_POLYNOMIAL = 0.1
# The first step is this share of the longest delay, or of the run.
_FIRST_SHARE = 0.05
# A step of up to this many delays is cut to one, which is cheaper than repeating it.
_WORTH_REPEATING = 4.0
# A step is repeated at most this often, and then tried at this share. After the next many, the step does not grow.
_MOST_ROUNDS, _SHRINK, _MANY_ROUNDS = 7, 0.4, 4
# A step below this share of the time is not stored. The one before it holds there.
_SLIVER = 1e-13
# For a population with no logarithm, the absolute error in tolerances: of the largest state, and of its own largest.
_OF_THE_LARGEST, _OF_ITS_EXTENT = 1e-6, 1e-3
# Such a population is negative once it is this many tolerances of its largest value below zero.
_BELOW_ZERO = 1e4
# The effect of an absent invader grows without bound. It is held at this size so that the others stay finite.
_SATURATED = 1e100
_ORDER = 8


class Given(NamedTuple):
    """The inputs in which a solve has derivatives."""

    x0: State
    leaves: Leaves
    origin: Scalar
    history: History | None

    @property
    def past(self) -> History:
        """The history, which by default is x0."""
        return self.history or History(None, (self.x0,))


class Walk(NamedTuple):
    """How far a solve has got.

    Attributes:
        changes: The derivatives of the motion, with a first axis for the directions, or None.
        extent: The largest value that each coordinate has had while it was no logarithm.
        count: The steps that have been stored. Each delay reaches back to the step of its cursor.
        rounds: How often the present step has been repeated.
    """

    motion: Motion
    changes: Motion | None
    log: Mask
    extent: State
    size: Scalar
    budget: Scalar
    next_break: Count
    count: Count
    cursors: Integers
    rounds: Count
    status: Count


def _along(fn: Any, value: Any, changes: Any) -> tuple[Any, Any]:
    """`fn(value)` gives two things. This gives both, and the changes of the first. A change of None is none."""
    if changes is None:
        return fn(value), None
    leaves, layout = jax.tree.flatten(value)

    def of_leaves(*own: Any) -> Any:
        found = fn(layout.unflatten(own))
        return found[0], found

    moved, found = pushed(of_leaves, leaves, layout.flatten_up_to(changes))
    return found, moved


@dataclass(frozen=True)
class Walker:
    """A family with its inputs, their `directions` if any, and the error control. The run lasts up to the `horizon`."""

    family: Family
    given: Given
    directions: Given | None
    accuracy: Accuracy
    horizon: Scalar
    constants: Constants
    changes: Constants | None
    first_breaks: Integers

    @classmethod
    def of(
        cls, family: Family, given: Given, directions: Given | None, limits: Any, horizon: Scalar, apart: float = 0.0
    ) -> "Walker":
        """`limits` are the arguments of `accuracy_for`. The delays are moved `apart` by up to a share of themselves."""

        def constants_of(own: Given) -> tuple[Constants, Integers]:
            lengths = delays_of(family).values(family.pack(own.leaves))  # type: ignore[union-attr]
            lengths *= 1 + apart * np.sin(np.arange(len(lengths)) ** 2.0)
            breaks = breaks_of(lengths)
            return Constants(own.leaves, own.origin, own.past, lengths, breaks.times), breaks.firsts

        (constants, firsts), changes = _along(constants_of, given, directions)
        if directions is not None:
            changes = changes._replace(leaves=directions.leaves, origin=directions.origin, history=directions.past)
        x0 = lax.stop_gradient(given.x0)
        sizes = jnp.where(x0 == 0, jnp.abs(given.past.at(given.origin - constants.delays.max())), x0)
        accuracy = accuracy_for(start_at(family, *[lax.stop_gradient(sizes)] * 2), **limits)
        return cls(family, given, directions, accuracy, lax.stop_gradient(horizon), constants, changes, firsts)

    @property
    def delays(self) -> Delays:
        """The family's."""
        return delays_of(self.family)  # type: ignore[return-value]

    @property
    def may_be_log(self) -> np.ndarray:
        """The populations, apart from those that are a difference of two flows and so have no relative accuracy."""
        return ~self.family.signed & ~delayed_outflows(self.family)

    def begin(self, stored_steps: int = STORED_STEPS) -> Walk:
        """A solve at time 0."""
        log, zero, lengths = self.may_be_log & (self.given.x0 > 0), jnp.zeros((), int), self._lengths

        def motion_of(given: Given) -> tuple[Motion, None]:
            y = jnp.where(log, jnp.log(jnp.where(log, given.x0, 1.0)), given.x0)
            row = memory.constant_row(0.0, y, log)
            return Motion(jnp.zeros(()), y, row, jnp.broadcast_to(row, (stored_steps, *row.shape))), None

        (motion, _), changes = _along(motion_of, self.given, self.directions)
        span = jnp.minimum(jnp.where(lengths.max() > 0, lengths.max(), jnp.inf), self.horizon)
        size = jnp.minimum(_FIRST_SHARE * jnp.where(span < jnp.inf, span, 1.0), self.accuracy.max_step)
        status = jnp.select(
            [jnp.any(lengths < 0), ~jnp.all(jnp.isfinite(lengths)) | jnp.isnan(self.horizon)],
            [Status.NEGATIVE_DELAY, Status.NOT_FINITE],
            Status.OK,
        )
        extent, cursors = jnp.abs(lax.stop_gradient(self.given.x0)), jnp.zeros(len(lengths), int)
        return Walk(motion, changes, log, extent, size, self.accuracy.max_steps, zero, zero, cursors, zero, status)

    @property
    def _lengths(self) -> Floats:
        return lax.stop_gradient(self.constants.delays)

    def _choices(self, walk: Walk) -> Choices:
        t, ring, breaks = lax.stop_gradient((walk.motion.t, walk.motion.ring, self.constants.breaks))
        lengths, starts = self._lengths, memory.starts_after(ring, walk.count, walk.cursors)
        is_near = (lengths < walk.size) & (walk.size < _WORTH_REPEATING * lengths) & (lengths == lengths.min())
        length = jnp.minimum(jnp.where(is_near, lengths, walk.size), starts[:, -1] + lengths - t).min()
        return Choices(
            length=length,
            ends_on_break=t + length >= breaks[walk.next_break],
            next_break=walk.next_break,
            log=walk.log,
            may_be_log=self.may_be_log,
            is_early=self.first_breaks >= walk.next_break,
            is_blank=walk.count == 0,
            cursors=walk.cursors,
            starts=starts,
        )

    def _tolerances(self, walk: Walk) -> Accuracy:
        rtol, signed = self.accuracy.rtol, self.family.signed
        largest = jnp.where(walk.extent.max() > 0, walk.extent.max(), 1.0)
        plain = rtol * (_OF_THE_LARGEST * largest + _OF_ITS_EXTENT * walk.extent)
        absolute = jnp.where(walk.log, rtol, jnp.where(signed, self.accuracy.absolute, plain))
        relative = jnp.where(walk.log, LOG_ROUNDING, _FOR_THE_POLYNOMIAL * rtol)
        return self.accuracy._replace(
            absolute=_FOR_THE_POLYNOMIAL * absolute, relative=relative, rtol=_FOR_THE_POLYNOMIAL * rtol
        )

    def _judged(self, walk: Walk, step: Attempt, changes: Attempt | None) -> tuple[Flag, Scalar, Scalar]:
        """Whether a step is accurate, the size for the next, and the mismatch of its guess in tolerances."""
        t, y, accuracy = walk.motion.t, walk.motion.y, self._tolerances(walk)
        parts: Any = [y[None], step.y[None], step.fifth[None], step.third[None], step.mismatch[None]]
        if changes is not None and walk.changes is not None:
            accuracy = widened(accuracy, y, len(changes.y))
            is_live = jnp.abs(walk.changes.y).max(axis=1) < _SATURATED
            more = (walk.changes.y, changes.y, changes.fifth, changes.third, changes.mismatch)
            parts = [
                jnp.concatenate([own, jnp.where(is_live.reshape(-1, *[1] * (own.ndim - 1)), rows, 0.0)])
                for own, rows in zip(parts, more)
            ]
        t, end, (before, after, fifth, third, mismatch) = lax.stop_gradient((t, step.end, parts))
        stride, errors = Stride(walk.size, walk.budget, 0.0), Errors(fifth.ravel(), third.ravel())
        keep, *_, stride, _ = Controller(accuracy._replace(scale=()), stride, 0.0).adapt_step_size(  # type: ignore[arg-type]
            t, end, before.ravel(), after.ravel(), None, errors, _ORDER, stride
        )
        allowed = accuracy.absolute + accuracy.relative * jnp.maximum(jnp.abs(before), jnp.abs(after)).ravel()
        weights = 1 / allowed.reshape(before.shape)[:, None, self.delays.sources]
        return keep, stride.size, jnp.max(jnp.abs(mismatch) * weights)

    def advance(self, walk: Walk, is_running: Flag) -> tuple[Walk, Flag, Attempt, Attempt | None]:
        """Try a step, unless the walk is to stand still. Also gives whether it was taken, the step, and its changes."""
        choices = self._choices(walk)
        both = None if walk.changes is None else (self.changes, walk.changes)
        (step, log), changes = _along(
            lambda own: attempt(self.delays, *own, choices), (self.constants, walk.motion), both
        )
        is_accurate, size, mismatch = self._judged(walk, step, changes)
        t, end, y = lax.stop_gradient((walk.motion.t, step.end, step.y))
        has_settled = mismatch <= 1
        keep, repeat = is_running & is_accurate & has_settled, (mismatch > 1) & (mismatch < jnp.inf)
        repeat &= walk.rounds < _MOST_ROUNDS
        size = jnp.where(walk.rounds >= _MANY_ROUNDS, jnp.minimum(size, walk.size), size)
        size = jnp.select([repeat, has_settled], [walk.size, size], _SHRINK * (end - t))
        is_stored = keep & (end - t > _SLIVER * (t + self._lengths.max()))
        outcome = _Outcome(keep, is_running & (repeat | has_settled & jnp.all(jnp.isfinite(y))), is_running, is_stored)
        move = partial(_moved, outcome, walk.count, walk.log)
        reach = end - self._lengths
        cursors = jnp.where(
            (reach >= t) & is_stored, walk.count, memory.numbers_at(reach, walk.cursors, choices.starts)
        )
        after = Walk(
            motion=move(walk.motion, step, False),
            changes=None if changes is None else jax.vmap(partial(move, is_change=True))(walk.changes, changes),
            log=jnp.where(keep, log, walk.log),
            extent=jnp.where(keep & ~walk.log, jnp.maximum(walk.extent, jnp.abs(y)), walk.extent),
            size=jnp.where(is_running, size, walk.size),
            budget=walk.budget - is_running.astype(float),
            next_break=walk.next_break + (keep & choices.ends_on_break).astype(int),
            count=walk.count + is_stored.astype(int),
            cursors=jnp.where(keep, cursors, walk.cursors),
            rounds=jnp.where(is_running, jnp.where(repeat, walk.rounds + 1, 0), walk.rounds),
            status=walk.status,
        )
        return after._replace(status=jnp.where(is_running, self._status(after), walk.status)), keep, step, changes

    def _status(self, walk: Walk) -> Count:
        t, y = lax.stop_gradient((walk.motion.t, walk.motion.y))
        allowance = _BELOW_ZERO * self.accuracy.rtol * (walk.extent + _OF_THE_LARGEST * walk.extent.max())
        oldest = jnp.where(self._lengths < self.horizon, walk.cursors, walk.count).min()
        has_stalled = ~(walk.size > RESOLUTION * t + 1e-305)
        failures = {
            Status.NEGATIVE: jnp.any(~walk.log & ~self.family.signed & (y < -allowance)),
            Status.NOT_FINITE: has_stalled & (t == 0),
            Status.STEP_UNDERFLOW: has_stalled,
            Status.FORGETS: walk.count - oldest > len(walk.motion.ring),
            Status.TOO_MANY_STEPS: (walk.budget <= 0) & (t < self.horizon),
        }
        return jnp.select(list(failures.values()), list(failures), Status.OK)


class _Outcome(NamedTuple):
    """Whether a step is kept, can serve as a guess, was made at all, and goes into the ring."""

    is_kept: Flag
    is_usable: Flag
    is_running: Flag
    is_stored: Flag


def _moved(outcome: _Outcome, count: Count, log: Mask, motion: Motion, step: Attempt, is_change: bool) -> Motion:
    """The motion after a step, or a change of it after the change of the step."""
    t, y, guess, ring = motion
    fresh = memory.constant_row(t, y, log)
    if is_change:
        fresh -= memory.constant_row(0.0, jnp.zeros_like(y), log)
        is_live = jnp.abs(y).max() < _SATURATED
        step = step._replace(following=jnp.where(is_live, step.following, y))
    guess = jnp.where(outcome.is_usable, step.row, jnp.where(outcome.is_running, fresh, guess))
    t, y, guess = choose(outcome.is_kept, (step.end, step.following, step.guess), (t, y, guess))
    # A row that is not stored goes beyond the ring, and is dropped.
    place = jnp.where(outcome.is_stored, count % len(ring), len(ring))
    return Motion(t, y, guess, ring.at[place].set(step.row, mode="drop"))
