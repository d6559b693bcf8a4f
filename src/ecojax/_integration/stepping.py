"""One step at a time, by Taylor's method where the field has a series and by `Dop853` where it has none.

Diffrax takes longer to import than a first Taylor solve takes to compile, so it is loaded only for the second.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp

from .._compilation.one_loop import in_one_loop, while_in_one_loop
from .._models.family import Family
from .._models.graph import survey_of
from .._support.arrays import Flag, Floats, Scalar, State
from .._support.tracing import choose
from . import taylor
from .accuracy import Accuracy, moves_time, strained
from .coordinates import Arguments, Field, form_of
from .forms import each, largest, scalars, stacked
from .polynomials import Piece
from .series import ORDER

# After a Taylor step the next may be this many times as long, and after a rejected one this share as long.
_GROW, _SHRINK = 2.0, 0.4
# Unrolling is refused above this many states or operations for `Dop853`, and this many operations in a series.
_MOST_STATES, _MOST_WORK, _MOST_OPERATIONS = 6, 300, 6000
_CUBIC = 3


class Place(NamedTuple):
    """A point of a trajectory, and the most that the next step may be long. `y` is in the stepper's form.

    `strain` counts the recent steps that stiffness has kept short while the horizon was far. `inner` is what
    the hybrid solver carries.
    """

    t: Scalar
    y: Any
    size: Scalar
    strain: Scalar = 0.0
    inner: Any = None

    @property
    def can_move(self) -> Flag:
        """Whether the next step would change the time."""
        return moves_time(self.size, self.t)


class Stepper(NamedTuple):
    """A field with its arguments and error control. If `unroll` is set, states are tuples of scalars.

    `series` is the field's series with its own arguments, or None.
    """

    field: Field
    unroll: bool
    args: Arguments
    accuracy: Accuracy
    series: tuple[Any, Arguments] | None

    @classmethod
    def of(cls, field: Field, unroll: bool, args: Arguments, accuracy: Accuracy) -> "Stepper":
        """The stepper for a field."""
        return cls(field, unroll, args, accuracy, field.for_series(args, unroll))

    @property
    def is_dense(self) -> bool:
        """Whether a piece is as accurate as a step. If not, it is the cubic through the ends and their slopes."""
        return self.series is not None

    def form(self, array: Floats) -> Any:
        """A state in the form that is stepped."""
        return scalars(array) if self.unroll else array

    @property
    def limits(self) -> Accuracy:
        """The error control, with tolerances in the form that is stepped."""
        absolute, relative = self.form(self.accuracy.absolute), self.form(self.accuracy.relative)
        return self.accuracy._replace(absolute=absolute, relative=relative, scale=())  # type: ignore[arg-type]

    def slope(self, t: Scalar, y: Any) -> Any:
        """dy/dt."""
        return self.field(t, y, self.args, self.field.context(y, self.args))

    def first_place(self, y: State, size: Scalar) -> Place:
        """The place at time 0."""
        return Place(jnp.zeros(()), self.form(y), size, jnp.zeros(()))

    def back_to(self, place: Place, piece: Piece, t: Scalar) -> Place:
        """The place at an earlier time of the step that led to one."""
        return place._replace(t=t, y=self.form(piece.at(t)))

    def blank(self, t: Scalar, y: State) -> Piece:
        """A piece that stays at one point."""
        higher = jnp.zeros((ORDER if self.is_dense else _CUBIC, len(y)))
        return Piece(t, t, jnp.ones(()), jnp.concatenate([y[None], higher]))

    def attempt(self, place: Place, horizon: Scalar, dense: bool = True) -> tuple[Flag, Place, Any]:
        """Whether a step that ends by the horizon is kept, the place after it, and its `Piece` if that is wanted."""
        if self.series is None:
            return self._runge_kutta(place, horizon)
        field, args = self.series
        if self.unroll:
            coefficients: Any
            keep, after, coefficients = in_one_loop(partial(_taylor, field, dense), args, place, self.limits, horizon)
            coefficients = jnp.stack([jnp.stack(row) for row in zip(*coefficients)]) if dense else ()
        else:
            keep, after, coefficients = _taylor(field, dense, args, place, self.limits, horizon)
        return keep, after, Piece(place.t, after.t, place.size, coefficients) if dense else None

    def run_to(
        self, time: Scalar, place: Place, budget: Scalar, goes_on: Flag, must_go_on: Callable[..., Flag]
    ) -> tuple[Place, Scalar]:
        """The place and the budget after unrolled steps towards a time, `while must_go_on(place, budget, time)`."""
        assert self.series is not None
        field, args = self.series

        def step(state: tuple[Place, Scalar], constants: tuple[Arguments, Accuracy, Scalar]) -> Any:
            (place, budget), (args, limits, time) = state, constants
            _, place, _ = _taylor(field, False, args, place, limits, time)
            return must_go_on(place, budget - 1, time), (place, budget - 1)

        return while_in_one_loop(step, goes_on, (place, budget), (args, self.limits, time))

    def runge_kutta_step(self, t: Scalar, y: Any, end: Scalar) -> tuple[Any, Any]:
        """The state after one step of `Dop853`, and its error."""
        from .solver import Dop853

        return Dop853(self.field).step(None, t, end, y, self.args, None, False)[:2]

    def _runge_kutta(self, place: Place, horizon: Scalar) -> tuple[Flag, Place, Piece]:
        from .solver import DOP853_ORDER, Controller, Stride

        t, y, size, strain, _ = place
        end, controller = jnp.minimum(t + size, horizon), Controller(self.limits, Stride(size, 2.0, strain), horizon)
        moved, errors = self.runge_kutta_step(t, y, end)
        keep, now, _, _, stride, _ = controller.adapt_step_size(
            t, end, y, moved, None, errors, DOP853_ORDER, controller.first
        )
        first, last = (stacked(self.slope(*point)) * (end - t) for point in ((t, y), (end, moved)))
        change = stacked(moved) - stacked(y)
        cubic = jnp.stack([stacked(y), first, 3 * change - 2 * first - last, first + last - 2 * change])
        return keep, Place(now, choose(keep, moved, y), stride.size, stride.strain), Piece(t, now, end - t, cubic)


def _taylor(
    field: Any, dense: bool, args: Arguments, place: Place, limits: Accuracy, horizon: Scalar
) -> tuple[Flag, Place, Any]:
    t, y, unit, strain, _ = place
    weights = each(lambda a, r, v: 1 / (a + r * jnp.abs(v)), limits.absolute, limits.relative, y)
    expanded = taylor.expand(field, t, y, args, unit)
    planned = taylor.longest(expanded, weights)
    end = jnp.minimum(t + planned, horizon)
    moved, errors = taylor.step(expanded, t, end)
    keep = largest(each(lambda error, weight: jnp.abs(error) * weight, errors, weights)) <= 1
    # Coefficients that overflow say nothing about the step, except that the unit was too long.
    has_overflowed = ~(largest(each(lambda own: jnp.abs(own[ORDER]), expanded.series.y)) < jnp.inf)
    shorter = _SHRINK * jnp.where(has_overflowed, unit, jnp.fmin(end - t, unit))
    size = jnp.where(keep, jnp.minimum(_GROW * planned, limits.max_step), shorter)
    is_idle, rests = taylor.idleness(expanded, weights, planned)
    strain = jnp.where(keep, strained(strain, is_idle, rests, planned, horizon - t, limits.many_steps), strain)
    return keep, Place(*choose(keep, (end, moved), (t, y)), size, strain), expanded.series.y if dense else ()


def degree_of(family: Family) -> int:
    """The degree of the pieces of a family's solutions."""
    return _CUBIC if form_of(family, False) is None else ORDER


def repays_unrolling(family: Family) -> bool:
    """Whether a family is small enough to compile quickly in the form for a batch."""
    form = form_of(family, True)
    is_small = family.n <= _MOST_STATES and survey_of(family).work <= _MOST_WORK
    return is_small if form is None else form.size <= _MOST_OPERATIONS
