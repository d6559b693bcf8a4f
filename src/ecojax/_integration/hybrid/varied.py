"""A system together with its derivatives along some directions, across its changes of mode too.

A change happens where its cue g is zero, so a direction moves its time by dt = -dg / (dg/dt). The state before it then
moves by f dt more, and the state after it by f dt less. That is the jump term, or saltation.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp

from ..._support.arrays import Floats, Matrix, Scalar, Vector
from ..coordinates import Arguments
from ..variational import is_live, pushed
from .equations import Change, Equations, Mode, System


@dataclass(frozen=True)
class Varied:
    """A `System` for an inner one of some `width`. Its `fixed` is the inner one's, and the numbers' directions."""

    inner: System
    width: int

    @property
    def base(self) -> Equations:
        return self.inner.base

    def _parts(self, y: Vector) -> tuple[Vector, Matrix]:
        return y[: self.width], y[self.width :].reshape(-1, self.width)

    def rates(self, t: Scalar, y: Vector, mode: Mode, args: Arguments) -> Vector:
        (fixed, directions), (own, changes) = args.fixed, self._parts(y)

        def inner(state: Vector, *numbers: Floats) -> tuple[Vector, Vector]:
            return (self.inner.rates(t, state, mode, Arguments(numbers, fixed)),) * 2

        changes, slope = pushed(inner, (own, *args.numbers), (changes, *directions))
        return jnp.concatenate([slope, jnp.where(is_live(y, self.width)[:, None], changes, 0.0).ravel()])

    def jump(self, t: Scalar, y: Vector, change: Change, args: Arguments) -> Vector:
        (fixed, directions), (own, changes), time = args.fixed, self._parts(y), jnp.asarray(t, float)

        def slope(state: Vector, mode: Mode) -> Vector:
            # A mode that is left at once may have no rates. It is entered and left alike, so any value cancels.
            rates = self.inner.rates(time, state, mode, Arguments(args.numbers, fixed))
            return jnp.where(jnp.isfinite(rates), rates, 0.0)

        def cue(t: Scalar, state: Vector, *numbers: Floats) -> tuple[Scalar, None]:
            return self.base.cue(t, state, change, Arguments(numbers, None)), None

        def inner(t: Scalar, state: Vector, *numbers: Floats) -> tuple[Vector, Vector]:
            return (self.inner.jump(t, state, change, Arguments(numbers, fixed)),) * 2

        # One more direction follows the trajectory.
        before, count = slope(own, change.before), len(changes)
        longer = [None if rows is None else jnp.concatenate([rows, 0 * rows[:1]]) for rows in directions]
        along = (jnp.arange(count + 1.0) // count, jnp.concatenate([changes, before[None]]), *longer)
        cues = pushed(cue, (time, own, *args.numbers), along)[0]
        delays = jnp.where(cues[-1] == 0, 0.0, -cues[:-1] / jnp.where(cues[-1] == 0, 1.0, cues[-1]))
        delayed = changes + delays[:, None] * before[None]
        changes, after = pushed(inner, (time, own, *args.numbers), (delays, delayed, *directions))
        return jnp.concatenate([after, (changes - delays[:, None] * slope(after, change.after)[None]).ravel()])

    def mapped(self, fn: Callable[[Vector], Vector], y: Vector) -> Vector:
        own, changes = self._parts(y)
        changes, value = pushed(lambda state: (self.inner.mapped(fn, state),) * 2, (own,), (changes,))
        return jnp.concatenate([value, changes.ravel()])
