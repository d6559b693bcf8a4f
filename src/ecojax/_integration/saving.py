"""Integrating a field through a sequence of save times."""

import enum
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._support.arrays import Count, Flag, Floats, Scalar, State, Vector
from .._support.tracing import choose
from .accuracy import STIFF_STRAIN, Accuracy, first_step
from .adjoint import Adjoint
from .coordinates import Arguments, Field
from .forms import stacked
from .polynomials import Piece
from .stepping import Place, Stepper

if TYPE_CHECKING:
    import diffrax

# The first step is at most this share of the run.
_FIRST_SHARE = 0.01


class Status(enum.IntEnum):
    """How a solve ended."""

    OK = 0
    NOT_FINITE = 1
    STEP_UNDERFLOW = 2
    TOO_MANY_STEPS = 3
    NEGATIVE = 4
    OVERFLOW = 5
    TOO_RARE = 6
    STIFF = 7
    CHATTERS = 8
    TANGLED = 9
    OUTSIDE_INPUT = 10
    NO_PERIOD = 11
    NEGATIVE_DELAY = 12
    FORGETS = 13
    HISTORY_JUMPS = 14


class Method(NamedTuple):
    """The static choices of a solve. No solver means Taylor's method, or `Dop853` for a field with no series.

    One that `gives_way` ends as soon as it finds the equations stiff.
    """

    solver: "diffrax.AbstractSolver | None" = None
    unroll: bool = False
    gives_way: bool = False
    adjoint: Adjoint = Adjoint.FORWARD

    @property
    def most_strain(self) -> float:
        """The strain at which a solve ends."""
        return STIFF_STRAIN if self.gives_way else jnp.inf


class Progress(NamedTuple):
    """How far a solve has got: its place, the steps that are left, its status, and the piece that led there."""

    place: Place
    budget: Scalar
    status: Count
    piece: Piece | None


def integrate(
    field: Field, method: Method, y0: State, args: Arguments, ts: Vector, accuracy: Accuracy
) -> tuple[Floats, Floats]:
    """The states at the times `ts`, counted from the start, and a status. A failed solve repeats its last state."""
    stepper, horizon = Stepper.of(field, method.unroll, args, accuracy), jnp.max(ts)
    progress = begin(stepper, y0, horizon)
    if len(ts) <= 2:
        # The start and the end need no polynomial, and a batch is faster without one.
        progress = progress._replace(piece=None)
    progress, ys = save(stepper, method, progress, ts, horizon)
    return ys, progress.status  # type: ignore[return-value]


def begin(stepper: Stepper, y0: State, horizon: Scalar) -> Progress:
    """A solve at time 0, which is to end at the horizon."""
    zero, size = jnp.zeros(()), first_size(stepper.accuracy, y0, stepper.slope(0.0, y0), horizon)
    status = jnp.where(jnp.isnan(size), Status.NOT_FINITE, Status.OK)
    return Progress(stepper.first_place(y0, size), stepper.accuracy.max_steps, status, stepper.blank(zero, y0))


def first_size(accuracy: Accuracy, y0: State, slope: State, horizon: Scalar) -> Scalar:
    """The length of the first step, or NaN if the rates or the horizon are not finite."""
    size = jnp.minimum(first_step(accuracy, y0, slope), _FIRST_SHARE * horizon + 1e-300)
    return jnp.where(jnp.all(jnp.isfinite(slope)) & jnp.isfinite(horizon), size, jnp.nan)


def save(stepper: Stepper, method: Method, progress: Progress, ts: Vector, horizon: Scalar) -> tuple[Progress, Floats]:
    """The states at some further times up to the horizon."""
    most_strain = method.most_strain

    def leg(progress: Progress, time: Scalar) -> tuple[Progress, State]:
        if method.solver is None and stepper.is_dense:
            return _past(stepper, progress, time, horizon, most_strain)
        return _onto(stepper, method.solver, progress, time, horizon, most_strain)

    return lax.scan(leg, progress, ts)


def failure_of(budget: Scalar, is_stiff: Flag) -> Count:
    """The status of a solve that has stopped early."""
    return jnp.select([is_stiff, budget <= 0], [Status.STIFF, Status.TOO_MANY_STEPS], Status.STEP_UNDERFLOW)


def _past(
    stepper: Stepper, progress: Progress, time: Scalar, horizon: Scalar, most_strain: float
) -> tuple[Progress, State]:
    """Take Taylor steps until one holds the time. Without a piece to read it from, the last step ends on it."""
    place, budget, _, piece = progress
    dense, is_running = piece is not None, progress.status == Status.OK

    def must_go_on(place: Place, budget: Scalar, time: Scalar) -> Flag:
        return (place.t < time) & place.can_move & (budget > 0) & (place.strain < most_strain)

    # The condition is carried, since a batch would otherwise compute it again for each thing that it carries.
    def advance(state: Any) -> Any:
        _, place, piece = stepper.attempt(state[1], horizon if dense else time, dense)
        return must_go_on(place, state[2] - 1, time), place, state[2] - 1, piece

    goes_on = is_running & must_go_on(place, budget, time)
    if stepper.unroll and not dense:
        place, budget = stepper.run_to(time, place, budget, goes_on, must_go_on)
    else:
        _, place, budget, piece = lax.while_loop(lambda state: state[0], advance, (goes_on, place, budget, piece))
    status = jnp.where(is_running & (place.t < time), failure_of(budget, place.strain >= most_strain), progress.status)
    y = stacked(place.y)
    return Progress(place, budget, status, piece), choose(time < place.t, piece.at(time), y) if piece else y


def _onto(
    stepper: Stepper, solver: Any, progress: Progress, time: Scalar, horizon: Scalar, most_strain: float
) -> tuple[Progress, State]:
    """Solve with Diffrax, whose last step ends on the time. That step is not counted."""
    import diffrax

    from .solver import Controller, Dop853, Stride

    (t, y, size, strain, _), (field, _, args, *_) = progress.place, stepper
    end = jnp.where(progress.status == Status.OK, jnp.maximum(time, t), t)
    stride = Stride(size, progress.budget + jnp.asarray(end > t, float), strain)
    solution: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, a: field(t, y, a, field.context(y, a))),
        solver or Dop853(field),
        t,
        end,
        None,
        y,
        args,
        stepsize_controller=Controller(stepper.limits, stride, horizon, most_strain),
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
        throw=False,
    )
    y, (size, budget, strain) = jax.tree.map(lambda v: v[0], solution.ys), solution.controller_state
    failure = failure_of(budget, strain >= most_strain)
    status = jnp.where(solution.result == diffrax.RESULTS.successful, progress.status, failure)
    return Progress(Place(solution.ts[0], y, size, strain), budget, status, progress.piece), stacked(y)
