"""Stepping the solver by hand, to find where a trajectory crosses a surface without storing it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax

from .._support.arrays import Count, Flag, Floats, Matrix, Scalar, State, Vector
from .._support.tracing import choose
from .coordinates import Arguments, Field
from .flow import Accuracy
from .solver import Controller, Dop853, Stride

# event(t, y, slope). A crossing is a change of its sign from negative.
Event = Callable[[Any, State, State], Scalar]


class Place(NamedTuple):
    """A point of a trajectory, with its slope and the size of the next step."""

    t: Scalar
    y: State
    slope: State
    size: Scalar


class March(NamedTuple):
    """Where the march stands. Each crossing is a row of its step's time, its offset, and the step's size and state."""

    place: Place
    level: Scalar
    steps: Scalar
    crossings: Count
    crossed: Matrix
    memo: Any
    alive: Flag


class Marcher(NamedTuple):
    """A field with its arguments and error control."""

    field: Field
    unroll: bool
    args: Arguments
    accuracy: Accuracy

    def slope(self, t: Scalar, y: State) -> Floats:
        """dy/dt."""
        return self.field(t, y, self.args, self.field.context(y, self.args))

    def start(self, t: Scalar, y: State) -> Place:
        """A place with a cautious first step."""
        slope, accuracy = self.slope(t, y), self.accuracy
        speed = jnp.max(jnp.abs(slope) * accuracy.rtol / (accuracy.absolute + accuracy.relative * jnp.abs(y)))
        return Place(t + jnp.zeros(()), y, slope, jnp.minimum(0.01 / (speed + 1e-30), accuracy.max_step))

    def _step(self, t: Scalar, y: Any, size: Scalar) -> tuple[Any, Any]:
        return Dop853(self.field).step(None, t, t + size, y, self.args, None, False)[:2]

    def run(
        self,
        start: Place,
        event: Event,
        capacity: int,
        keep_going: Callable[[March], Flag],
        watch: Callable[[Any, March, Place], Any] | None = None,
        memo: Any = None,
        armed: Callable[[March], Flag] = lambda march: True,
    ) -> March:
        """Step while `keep_going`, and note the first `capacity` crossings while `armed`. `watch` updates `memo`."""

        def form(array: Floats) -> Any:
            return tuple(array[i] for i in range(len(array))) if self.unroll else array

        def advance(march: March) -> March:
            t, y, _, size = march.place
            controller = Controller(
                form(self.accuracy.absolute), form(self.accuracy.relative), self.accuracy.max_step, Stride(size, 2.0)
            )
            moved, errors = self._step(t, form(y), size)
            keep, now, _, _, stride, result = controller.adapt_step_size(
                t, t + size, form(y), moved, None, errors, 8, controller.first
            )
            slope = self.field(now, moved, self.args, self.field.context(moved, self.args))
            moved, slope = (jnp.stack(v) if self.unroll else v for v in (moved, slope))
            new = Place(now, moved, slope, stride.size)
            new = choose(keep, new, march.place._replace(size=stride.size))
            level = event(*new[:3])
            crosses = keep & (march.level < 0) & (level >= 0) & armed(march)
            row = jnp.concatenate([jnp.stack([t, size * march.level / (march.level - level), size]), y])
            crossed = jnp.where(
                (crosses & (jnp.arange(capacity) == march.crossings))[:, None], row[None], march.crossed
            )
            memo = watch(march.memo, march, new) if watch else None
            return March(
                new,
                jnp.where(keep, level, march.level),
                march.steps + 1,
                march.crossings + crosses,
                crossed,
                memo,
                result == diffrax.RESULTS.successful,
            )

        # A start on the surface, to within rounding error, is not a crossing.
        level, speed = self._level(event, start.t, start.y)
        level = jnp.where(jnp.abs(level) < 1e-5 * jnp.abs(speed) * start.size, 0.0, level)
        unused = jnp.tile(jnp.concatenate([jnp.stack([start.t, 0.0, 0.0]), start.y]), (capacity, 1))
        first = March(
            start, level, jnp.zeros((), int), jnp.zeros((), int), unused, memo, jnp.all(jnp.isfinite(start.slope))
        )
        return lax.while_loop(lambda march: march.alive & keep_going(march), advance, first)

    def _level(self, event: Event, t: Scalar, y: State) -> tuple[Floats, Floats]:
        return jax.jvp(lambda s, v: event(s, v, self.slope(s, v)), (t, y), (jnp.ones(()), self.slope(t, y)))

    def locate(self, march: March, event: Event, iterations: int = 3) -> tuple[Floats, Floats]:
        """The times and states of the noted crossings, by Newton's method on the length of the step."""

        def one(row: Vector) -> tuple[Floats, Floats]:
            def improve(_: Floats, state: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
                y = self._step(row[0], row[3:], state[0])[0]
                level, speed = self._level(event, row[0] + state[0], y)
                offset = jnp.clip(state[0] - jnp.nan_to_num(level / speed), 0.0, row[2])
                return offset, y + (offset - state[0]) * self.slope(row[0] + state[0], y)

            offset, y = lax.fori_loop(0, iterations, improve, (row[1], row[3:]))
            return row[0] + offset, y

        return jax.vmap(one)(march.crossed)
