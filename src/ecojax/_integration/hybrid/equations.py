"""A model's equations in one mode, the guards that end that mode, and the jump to the next.

The state y has a coordinate for each of the model's states, and then the time of the last change of mode. A change that
another sets off at once takes its time from there, and with it that time's derivatives.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from ..._graph.program import Program
from ..._graph.switches import beyond, bounds_of
from ..._models.family import Family
from ..._models.switching import Switching
from ..._models.wide import switching_for_steps
from ..._numerics.elementary import exp, quotient
from ..._numerics.linear import solve
from ..._support.arrays import Count, Flag, Flags, Floats, Integers, Mask, Matrix, Scalar, State, Vector
from ..adjoint import Adjoint
from ..coordinates import Arguments
from ..lifting import doubts_lift, lowered, offsets, unless_lift_matters
from .timetable import Timetable

# A side's share in a sliding motion may pass this far beyond 0 and 1, so that the end of the motion can be located.
_BEYOND = 1.0
# Two surfaces are independent if their joint effect is the sum of each one's, to this share.
_INDEPENDENT = 1e-9
# A state that has slid along a surface lies within this share of its terms.
_ON_SURFACE = 1e-8
# Two ways to compute a quota agree to this share.
_ROUNDING = 1e-9
# A pulse that leaves a population below this has left it in proportion to its lifted value.
DEEP = 1e-100


class Mode(NamedTuple):
    """What stays the same between two changes.

    Attributes:
        levels: That of each switch. One that is `sliding` has the level below its surface.
        ticks: How far each clock of the `Timetable` has got.
        log: The states whose coordinate is their logarithm.
        held: The populations that are kept at zero while their rate would take them below.
        units: The typical size of each signed state, and zero for the others.
    """

    levels: Vector
    sliding: Flags
    ticks: Integers
    log: Mask
    held: Mask
    units: State


class Guards(NamedTuple):
    """Numbers that are not negative while a mode lasts, and the size of each one's terms.

    There is one below each switch, one above each, and one for each state's zero. One that cannot fail is infinite.
    """

    values: Vector
    sizes: Vector


class Change(NamedTuple):
    """A change of mode.

    Attributes:
        cause: A guard, or after those a clock. It is negative if the change follows at once from the one before.
        event: The event whose pulse is given, or a negative number.
        emptied: The populations that become zero.
    """

    before: Mode
    after: Mode
    cause: Count
    event: Count
    emptied: Mask


class System(Protocol):
    """Equations with modes. Their state begins with that of the `base`, and the rest is derivatives of that."""

    @property
    def base(self) -> "Equations":
        """The model's own equations."""

    def rates(self, t: Scalar, y: Vector, mode: Mode, args: Arguments) -> Vector:
        """dy/dt."""

    def jump(self, t: Scalar, y: Vector, change: Change, args: Arguments) -> Vector:
        """The state after a change."""

    def mapped(self, fn: Callable[[Vector], Vector], y: Vector) -> Vector:
        """A function of the base's state, with its derivatives."""


class Motion(NamedTuple):
    """dx/dt, the same before any population is held, and what is known of sliding.

    `pushes` has two rows: how fast each surface that can slide is approached from below and from above.
    """

    rates: State
    pressure: State
    pushes: Matrix
    is_tangled: Flag


def recoordinated(y: Vector, before: Mask, after: Mask, lift: Floats | float = 0.0) -> Vector:
    """The state with other logarithms. A `lift` is added to those that are left."""
    u, leaves, enters = y[:-1], before & ~after, after & ~before
    moved = jnp.where(leaves, jnp.exp(jnp.where(leaves, u + lift, 0.0)), u)
    return jnp.append(jnp.where(enters, jnp.log(jnp.where(enters, u, 1.0)), moved), y[-1])


@dataclass(frozen=True)
class Equations:
    """The `System` of a family. The numbers are the model's leaves and the origin of time."""

    family: Family
    adjoint: Adjoint = Adjoint.FORWARD

    @property
    def base(self) -> "Equations":
        return self

    @property
    def switching(self) -> Switching:
        """The family's frozen graph."""
        return switching_for_steps(self.family)

    @property
    def guard_count(self) -> int:
        """The number of guards."""
        return 2 * self.switching.count + self.family.n

    def timetable(self, args: Arguments) -> Timetable:
        """The inputs and the events."""
        return Timetable(self.switching, args.numbers[:-1], args.numbers[-1])

    def lift(self, y: Vector, mode: Mode) -> State:
        """What is added to the logarithms, as in `lifting`."""
        return offsets(jnp.where(mode.log, y[: self.family.n], 0.0))

    def densities(self, y: Vector, mode: Mode, lift: State | None = None) -> State:
        """The state at which the rates are evaluated."""
        u = y[: self.family.n]
        return jnp.where(mode.log, exp(u + (self.lift(y, mode) if lift is None else lift)), u)

    def evaluate(self, program: Program, t: Scalar, x: State, mode: Mode, args: Arguments) -> Vector:
        """A program of the frozen graph."""
        held = self._held(mode, args)
        return self.switching.evaluate(program, args.numbers[:-1], held, args.numbers[-1] + t, x, mode.units)

    def _held(self, mode: Mode, args: Arguments) -> Vector:
        return jnp.concatenate([self.timetable(args).segments(mode.ticks), mode.levels])

    def _one_side(self, t: Scalar, x: State, mode: Mode, args: Arguments) -> State:
        family = self.family
        # A step may look a little below zero, where a population has no root.
        x = jnp.where(self.switching.has_root & ~family.signed & (x < 0), 0.0, x)
        return self.switching.rates_at(args.numbers[:-1], self._held(mode, args), args.numbers[-1] + t, x, mode.units)

    def motion(self, t: Scalar, x: State, mode: Mode, args: Arguments, misses: Vector | None = None) -> Motion:
        """The rates, in which Filippov's rule mixes the two sides of each surface that the state slides on.

        A surface that it `misses` by some share of its terms draws it back.
        """
        switching, places = self.switching, np.flatnonzero(self.switching.can_slide)
        if not len(places):
            rates = self._one_side(t, x, mode, args)
            return Motion(jnp.where(mode.held, 0.0, rates), rates, jnp.zeros((2, 0)), np.False_)
        slides, alone = mode.sliding[places], np.eye(switching.count, dtype=bool)[places]
        # No surface is crossed in the first row, one in each of the next, and all in the last.
        crossed = np.vstack([np.zeros_like(alone[:1]), alone, *[np.ones_like(alone[:1])] * (len(places) > 1)])
        above = beyond(jnp, mode.levels, jnp.ones(switching.count), switching.is_stairs)
        rows = jnp.where(crossed & mode.sliding[None], above[None], mode.levels[None])
        sides = jax.vmap(lambda levels: self._one_side(t, x, mode._replace(levels=levels), args))(rows)
        below, effects = sides[0], sides[1 : 1 + len(places)] - sides[:1]

        def speeds(dt: Scalar, dx: State) -> Vector:
            def heights(t: Scalar, x: State) -> Vector:
                return self.evaluate(switching.of_surfaces, t, x, mode, args)[places]

            return jnp.where(slides, jax.jvp(heights, (jnp.asarray(t, float), x), (dt, dx))[1], 0.0)

        moves = jnp.where(mode.held[None], 0.0, jnp.concatenate([below[None], effects]))
        found = jax.vmap(speeds)(np.eye(1, 1 + len(places))[0], moves)
        drift, own = found[0], jnp.diag(found[1:].T)
        drift = drift if misses is None else drift + jnp.abs(own) * misses[places]
        shares, others = _shares(drift, found[1:].T, slides), found[1:].T - jnp.diag(own)
        from_below = drift + (others * shares[None]).sum(axis=1)
        pressure = below + (shares[:, None] * effects).sum(axis=0)
        stays = mode.held | jnp.any(switching.at_zero & mode.sliding[:, None], axis=0)
        joint = jnp.abs(sides[-1] - below - effects.sum(axis=0)) > _INDEPENDENT * jnp.abs(sides).max(axis=0)
        is_nested = jnp.any(mode.sliding & switching.needs.any(axis=0))
        pushes = jnp.stack([from_below, -from_below - own])
        return Motion(jnp.where(stays, 0.0, pressure), pressure, pushes, jnp.any(joint) | is_nested)

    def with_sliding(self, t: Scalar, y: Vector, mode: Mode, args: Arguments) -> Mode:
        """A mode that also slides on each surface on which the state lies while both sides push towards it."""
        switching, (heights, sizes) = self.switching, self.heights(t, y, mode, args)
        nearest = jnp.where(switching.is_stairs, jnp.round(heights), 0.0)
        is_on = switching.can_slide & (jnp.abs(heights - nearest) < _ON_SURFACE * sizes)
        tried = mode._replace(levels=jnp.where(is_on, nearest - 1, mode.levels), sliding=is_on)
        pushes = self.guards(t, y, tried, args).values[: 2 * switching.count].reshape(2, -1)
        slides = is_on & jnp.all(pushes > 0, axis=0)
        return mode._replace(levels=jnp.where(slides, tried.levels, mode.levels), sliding=slides)

    def resting_rates(self, x: State, mode: Mode, args: Arguments) -> State:
        """dx/dt of equations that ignore the time, in which only the switches that slide keep their levels."""
        levels = self.switching.levels(args.numbers[:-1], jnp.zeros(0), 0.0, jax.lax.stop_gradient(x))
        mode = mode._replace(levels=jnp.where(mode.sliding, mode.levels, levels), log=np.zeros(len(x), bool))
        heights, sizes = self.heights(0.0, x, mode, args)
        misses = (heights - bounds_of(jnp, mode.levels, self.switching.is_stairs)[1]) / jax.lax.stop_gradient(sizes)
        return self.motion(0.0, x, mode, args, jnp.where(mode.sliding, misses, 0.0)).rates

    def rates(self, t: Scalar, y: Vector, mode: Mode, args: Arguments) -> Vector:
        def lifted_by(lift: State) -> State:
            # Dividing the whole rate keeps the rounding errors of a flow the same at both its ends.
            x = self.densities(y, mode, lift)
            return quotient(self.motion(t, x, mode, args).rates, jnp.where(mode.log, x, 1.0))

        lift = self.lift(y, mode)
        if not doubts_lift(self.family):
            return jnp.append(lifted_by(lift), 0.0)
        return jnp.append(unless_lift_matters(*jax.vmap(lifted_by)(jnp.stack([lift, lowered(lift)]))), 0.0)

    def heights(self, t: Scalar, y: Vector, mode: Mode, args: Arguments) -> tuple[Vector, Vector]:
        """The surfaces, and the size of each one's terms."""
        x, programs = self.densities(y, mode), (self.switching.of_surfaces, self.switching.of_sizes)
        return tuple(self.evaluate(program, t, x, mode, args) for program in programs)  # type: ignore[return-value]

    def guards(self, t: Scalar, y: Vector, mode: Mode, args: Arguments) -> Guards:
        """The guards of a mode."""
        switching, x = self.switching, self.densities(y, mode)
        motion, (heights, sizes) = self.motion(t, x, mode, args), self.heights(t, y, mode, args)
        low, high = bounds_of(jnp, mode.levels, switching.is_stairs)
        pushes = jnp.zeros((2, switching.count)).at[:, np.flatnonzero(switching.can_slide)].set(motion.pushes)
        sides = jnp.where(mode.sliding[None], pushes, jnp.stack([heights - low, high - heights]))
        sizes = jnp.where(mode.sliding, jnp.abs(pushes).sum(axis=0), sizes)
        zeros = jnp.where(mode.held, -motion.pressure, jnp.where(mode.log | self.family.signed, jnp.inf, x))
        return Guards(jnp.concatenate([sides.ravel(), zeros]), jnp.concatenate([sizes, sizes, jnp.abs(zeros)]))

    def drained(self, t: Scalar, y: Vector, mode: Mode, args: Arguments) -> Mask:
        """The populations that are held at zero against more than a quota.

        A loss that other states cause, or that another state gains, cannot just be dropped.
        """
        x = self.densities(y, mode)
        quotas = jnp.nan_to_num(self.evaluate(self.switching.of_quotas, t, x, mode, args))
        return mode.held & (self.motion(t, x, mode, args).pressure < jnp.minimum(quotas, 0.0) * (1 + _ROUNDING))

    def cue(self, t: Scalar, y: Vector, change: Change, args: Arguments) -> Scalar:
        """A number that passes through zero at the time of a change."""
        mode, n = change.before, self.family.n
        guards = self.guards(t, y, mode, args).values
        # A population may be taken for zero while it is still a logarithm.
        zeros = jnp.where(mode.log, y[:n], guards[-n:])
        cues = jnp.concatenate([guards[:-n], zeros, self.timetable(args).due(mode.ticks) - t, (y[n] - t)[None]])
        return cues[change.cause]

    def pulsed(self, t: Scalar, y: Vector, mode: Mode, event: Count, args: Arguments) -> tuple[State, Mask]:
        """The densities after an event, lifted where they were before, and which of them it sets."""
        return self.timetable(args).pulse(event, t, self.densities(y, mode), mode.ticks)

    def jump(self, t: Scalar, y: Vector, change: Change, args: Arguments) -> Vector:
        before, after, u = change.before, change.after, y[:-1]
        if self.switching.events:
            x, is_set = self.pulsed(t, y, before, change.event, args)
            lift = jnp.where(before.log & (x < DEEP), self.lift(y, before), 0.0)
            u = jnp.where(is_set, jnp.where(after.log, jnp.log(jnp.where(after.log, x, 1.0)) - lift, x), u)
        return jnp.append(jnp.where(change.emptied, 0.0, u), t)

    def mapped(self, fn: Callable[[Vector], Vector], y: Vector) -> Vector:
        return fn(y)


def _shares(drift: Vector, effects: Matrix, slides: Flags) -> Vector:
    """The share of the upper side of each surface, at which all that slide stay where they are."""
    is_felt: Any = slides & (jnp.diag(effects) != 0)
    matrix = jnp.where(is_felt[:, None] & is_felt[None], effects, np.eye(len(drift)))
    right = jnp.where(is_felt, -drift, 0.0)
    shares = right / matrix[0] if len(drift) == 1 else solve(matrix, right)
    return jnp.clip(jnp.nan_to_num(shares), -_BEYOND, 1 + _BEYOND)
