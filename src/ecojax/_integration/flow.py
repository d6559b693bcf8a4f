"""The flow of a field through Diffrax, with derivatives from the variational equations.

The sensitivities are integrated beside the state under the same error control. They are therefore right even where the
state alone would allow huge steps, as at an equilibrium. The rule is linear in the tangents, so it serves reverse mode
too, and it calls itself for higher orders.
"""

import enum
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from .._support.arrays import Floats, Matrix, Scalar, State, Vector
from .coordinates import Arguments, Field, Start
from .solver import Controller, Dop853, Stride

_SATURATED = 1e100
# A signed state's absolute error is by default this share of the relative error times its scale.
_SIGNED_SHARE = 1e-3
# A logarithm cannot be more accurate than this share of itself.
_LOG_ROUNDING = 1e-15
# The first step changes the coordinates by at most the first share of their scale. The second is of the run.
_FIRST_CHANGE, _FIRST_SHARE = 0.05, 0.01


class Status(enum.IntEnum):
    """How a solve ended."""

    OK = 0
    NOT_FINITE = 1
    STEP_UNDERFLOW = 2
    TOO_MANY_STEPS = 3
    NEGATIVE = 4
    OVERFLOW = 5


class Method(NamedTuple):
    """The static choices of a solve. No solver means `Dop853`."""

    solver: diffrax.AbstractSolver | None = None
    unroll: bool = False


class Accuracy(NamedTuple):
    """Error control for each coordinate, whose large changes are `scale`, and limits on the steps."""

    absolute: State
    relative: State
    scale: State
    rtol: Scalar
    max_step: Scalar
    max_steps: Scalar


def accuracy_for(
    start: Start, rtol: Scalar, atol: Scalar | None = None, max_step: Scalar = jnp.inf, max_steps: Scalar = 1e6
) -> Accuracy:
    """An absolute error in a logarithm is a relative error in the population."""
    absolute = jnp.where(start.log, rtol, _SIGNED_SHARE * rtol * start.scale if atol is None else atol)
    limits = (jnp.asarray(v, dtype=float) for v in (rtol, max_step, max_steps))
    return lax.stop_gradient(Accuracy(absolute, jnp.where(start.log, _LOG_ROUNDING, rtol), start.scale, *limits))


def integrate(
    field: Field, method: Method, y0: State, args: Arguments, ts: Vector, accuracy: Accuracy
) -> tuple[Floats, Floats]:
    """The states at the times `ts`, counted from the start, and a status. A failed solve repeats its last state."""

    def form(array: Floats) -> Any:
        return tuple(array[i] for i in range(len(y0))) if method.unroll else array

    term: Any = diffrax.ODETerm(lambda t, y, a: field(t, y, a, field.context(y, a)))
    solver = method.solver or Dop853(field)
    slope = term.vf(0.0, y0, args)
    speed = jnp.max(jnp.abs(slope) * accuracy.rtol / (accuracy.absolute + accuracy.relative * jnp.abs(y0) + 1e-300))
    first = jnp.minimum(jnp.minimum(_FIRST_CHANGE / speed, _FIRST_SHARE * ts[-1] + 1e-300), accuracy.max_step)
    status = jnp.where(jnp.all(jnp.isfinite(slope)) & jnp.all(jnp.isfinite(ts)), Status.OK, Status.NOT_FINITE)

    def leg(carry: Any, end: Scalar) -> tuple[Any, Any]:
        t, y, stride, status = carry
        end = jnp.where(status == Status.OK, jnp.maximum(end, t), t)
        solution: Any = diffrax.diffeqsolve(
            term,
            solver,
            t,
            end,
            None,
            y,
            args,
            stepsize_controller=Controller(form(accuracy.absolute), form(accuracy.relative), accuracy.max_step, stride),
            saveat=diffrax.SaveAt(t1=True, controller_state=True),
            adjoint=diffrax.ForwardMode(),
            max_steps=None,
            throw=False,
        )
        y, after = jax.tree.map(lambda v: v[0], solution.ys), solution.controller_state
        failure = jnp.where(after.budget <= 0, Status.TOO_MANY_STEPS, Status.STEP_UNDERFLOW)
        status = jnp.where(solution.result == diffrax.RESULTS.successful, status, failure)
        return (end, y, after, status), y

    start = (jnp.zeros(()), form(y0), Stride(first, accuracy.max_steps + len(ts)), status)
    (*_, status), ys = lax.scan(leg, start, ts)
    return (jnp.stack(ys, axis=1) if method.unroll else ys), status


@dataclass(frozen=True)
class Variational:
    """A field of n coordinates, extended by their derivatives along some directions in its numbers."""

    base: Field
    n: int

    def context(self, y: State, args: Arguments) -> Any:
        # The effect of an absent invader grows without bound. It is held at 1e100 so that the others stay finite.
        live = jnp.max(jnp.abs(y[self.n :].reshape(-1, self.n)), axis=1) < _SATURATED
        return self.base.context(y[: self.n], Arguments(args.numbers, args.fixed[0])), live

    def __call__(self, t: Scalar, y: State, args: Arguments, context: Any) -> Floats:
        fixed, directions = args.fixed
        moving = [i for i, d in enumerate(directions) if d is not None]

        def base(state: State, *moved: Floats) -> Floats:
            changed = dict(zip(moving, moved))
            numbers = tuple(changed.get(i, v) for i, v in enumerate(args.numbers))
            return self.base(t, state, Arguments(numbers, fixed), context[0])

        point = (y[: self.n], *(args.numbers[i] for i in moving))
        tangents = (y[self.n :].reshape(-1, self.n), *(directions[i] for i in moving))
        slope, pushed = jax.vmap(lambda *v: jax.jvp(base, point, v), out_axes=(None, 0))(*tangents)
        return jnp.concatenate([slope, jnp.where(context[1][:, None], pushed, 0.0).ravel()])


def with_tangents(
    field: Field,
    method: Method,
    y0: State,
    args: Arguments,
    ts: Vector,
    accuracy: Accuracy,
    seeds: Matrix,
    directions: tuple[Any, ...],
) -> tuple[Floats, Floats, Floats]:
    """The states, their derivatives (time, direction, coordinate) and a status.

    Direction k moves the initial state by `seeds[k]` and number i by `directions[i][k]`, unless that entry is None.
    """
    count, n = seeds.shape
    size = (accuracy.absolute + accuracy.relative * jnp.abs(lax.stop_gradient(y0))) / accuracy.rtol
    wide = accuracy._replace(
        absolute=jnp.concatenate([accuracy.absolute, jnp.tile(accuracy.rtol * size, count)]),
        relative=jnp.concatenate([accuracy.relative, jnp.full(count * n, accuracy.rtol)]),
        scale=jnp.concatenate([accuracy.scale, jnp.tile(size, count)]),
    )
    extended = Arguments(args.numbers, (args.fixed, directions))
    ys, status = flow(
        Variational(field, n), method._replace(unroll=False), jnp.concatenate([y0, seeds.ravel()]), extended, ts, wide
    )
    return ys[:, :n], ys[:, n:].reshape(len(ts), count, n), status


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def flow(
    field: Field, method: Method, y0: State, args: Arguments, ts: Vector, accuracy: Accuracy
) -> tuple[Floats, Floats]:
    """`integrate`, differentiable in y0, the numbers and the times."""
    return integrate(field, method, y0, args, ts, accuracy)


@partial(flow.defjvp, symbolic_zeros=True)
def _flow_jvp(field: Field, method: Method, primals: Any, tangents: Any) -> Any:
    y0, args, ts, accuracy = primals
    inputs = [y0, *args.numbers]
    changes = [tangents[0], *tangents[1].numbers]
    # Each direction is a large change of one input, so that all sensitivities are comparable with the tolerance.
    scales = [accuracy.scale, *(jnp.where(v == 0, 1.0, jnp.abs(lax.stop_gradient(v))) for v in args.numbers)]
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    if moving:
        sizes = [inputs[i].size for i in moving]
        blocks = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
        basis = {
            i: (block * scales[i].reshape(1, -1)).reshape(-1, *inputs[i].shape) for i, block in zip(moving, blocks)
        }
        seeds = basis.get(0, jnp.zeros((sum(sizes), len(y0))))
        directions = tuple(basis.get(i) for i in range(1, len(inputs)))
        ys, slopes, status = with_tangents(field, method, y0, args, ts, accuracy, seeds, directions)
        change = jnp.einsum("tkn,k->tn", slopes, jnp.concatenate([(changes[i] / scales[i]).ravel() for i in moving]))
    else:
        ys, status = flow(field, method, y0, args, ts, accuracy)
        change = jnp.zeros_like(ys)
    if not isinstance(tangents[2], SymbolicZero):
        change += jax.vmap(lambda t, y: field(t, y, args, field.context(y, args)))(ts, ys) * tangents[2][:, None]
    return (ys, status), (change, np.zeros((), jax.dtypes.float0))
