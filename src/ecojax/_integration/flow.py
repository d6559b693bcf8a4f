"""The flow of a field, with derivatives of any order in both modes.

For a few inputs, the sensitivities to each are integrated beside the state under the same error control. They are
therefore right even where the state alone would allow huge steps, as at an equilibrium. The rule is linear in the
tangents, so it serves reverse mode too, and it calls itself for higher orders. For many inputs see `adjoint`.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._support.arrays import Flag, Floats, Matrix, State, Vector
from .accuracy import Accuracy
from .adjoint import Point, change_of_states, no_change, one_direction, or_nothing, scales_of
from .coordinates import Arguments, Field
from .saving import Method, Status, integrate
from .variational import Variational, widened


class Basis(NamedTuple):
    """A direction for each input that moves, as in `with_tangents`, and how far the tangent goes along each."""

    seeds: Matrix
    directions: tuple[Any, ...]
    weights: Vector

    def combined(self, slopes: Floats, ok: Flag) -> Floats:
        """The change of the states, from their derivatives. A failed solve has none, so that another can replace it."""
        return jnp.einsum("tkn,k->tn", jnp.where(ok, slopes, 0.0), self.weights)


def basis_for(scales: Point, change: Point) -> Basis | None:
    """The basis for a change of the initial state and the numbers, unless there is none.

    Each direction is a large change of one input, so that all sensitivities are comparable with the tolerance.
    """
    sizes, changes = [scales.y0, *scales.numbers], [change.y0, *change.numbers]
    moving = [i for i, own in enumerate(changes) if own is not None]
    if not moving:
        return None
    counts = [sizes[i].size for i in moving]
    blocks = np.split(np.eye(sum(counts)), np.cumsum(counts)[:-1], axis=1)
    basis = {i: (block * sizes[i].reshape(1, -1)).reshape(-1, *sizes[i].shape) for i, block in zip(moving, blocks)}
    return Basis(
        basis.get(0, jnp.zeros((sum(counts), len(scales.y0)))),
        tuple(basis.get(i) for i in range(1, len(sizes))),
        jnp.concatenate([(changes[i] / sizes[i]).ravel() for i in moving]),
    )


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
    (count, n), extended = seeds.shape, Arguments(args.numbers, (args.fixed, directions))
    start, wide = jnp.append(y0, seeds), widened(accuracy, y0, count)
    ys, status = flow(Variational(field, n), method._replace(unroll=False), start, extended, ts, wide)
    return ys[:, :n], ys[:, n:].reshape(len(ts), count, n), status


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def flow(
    field: Field, method: Method, y0: State, args: Arguments, ts: Vector, accuracy: Accuracy
) -> tuple[Floats, Floats]:
    """`integrate`, differentiable in y0, the numbers and the times."""
    return integrate(field, method, y0, args, ts, accuracy)


@partial(flow.defjvp, symbolic_zeros=True)
def _flow_jvp(field: Field, method: Method, primals: Any, tangents: Any) -> Any:
    (y0, args, ts, accuracy), change = primals, Point.of_tangents(tangents[0], tangents[1].numbers, tangents[2])
    if method.adjoint.reverses(change):
        results, changes = _taped_jvp(_Explicit.of(field, method, change), primals, tangents)
        return results[:2], changes[:2]
    if (basis := basis_for(scales_of(Point(y0, args.numbers, ts), accuracy.scale), change)) is not None:
        ys, slopes, status = with_tangents(field, method, y0, args, ts, accuracy, basis.seeds, basis.directions)
        moved = basis.combined(slopes, status == Status.OK)
    else:
        ys, status = flow(field, method, y0, args, ts, accuracy)
        moved = jnp.zeros_like(ys)
    return (ys, status), (_with_later_times(field, args, ts, ys, moved, change), no_change(status))


def _with_later_times(field: Field, args: Arguments, ts: Vector, ys: Matrix, moved: Matrix, change: Point) -> Matrix:
    if change.ts is None:
        return moved
    return moved + jax.vmap(lambda t, y: field(t, y, args, field.context(y, args)))(ts, ys) * change.ts[:, None]


@dataclass(frozen=True)
class _Explicit:
    """The `Engine` of a field whose steps suit the inputs that are `moving`.

    Its context is the fixed arguments, the accuracy, whether the solve succeeded, and its tape.
    """

    field: Field
    method: Method
    moving: Point

    @classmethod
    def of(cls, field: Field, method: Method, change: Point) -> "_Explicit":
        return cls(field, method, jax.tree.map(lambda _: True, change._replace(ts=None)))

    def run(self, point: Point, fixed: Any, accuracy: Accuracy) -> Any:
        from .taped import Run

        return Run(self.field, self.method, point, fixed, accuracy, self.moving)

    def push(self, point: Point, context: Any, change: Point) -> Matrix:
        (fixed, accuracy, ok, _), method = context, self.method._replace(gives_way=False)
        args, ts = Arguments(point.numbers, fixed), jnp.where(ok, point.ts, 0.0)
        size, *direction = one_direction(change, scales_of(point, accuracy.scale))
        ys, slopes, status = with_tangents(self.field, method, point.y0, args, ts, accuracy, *direction)  # type: ignore[arg-type]
        moved = slopes[:, 0] * jnp.where((status == Status.OK) | ~ok, size, jnp.nan)
        return or_nothing(ok, _with_later_times(self.field, args, ts, ys, moved, change), change)

    def pull(self, point: Point, context: Any, weights: Matrix, moving: Point) -> Point:
        fixed, accuracy, ok, tape = context
        return or_nothing(ok, self.run(point, fixed, accuracy).backward(tape, weights, ok), weights)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _taped(engine: _Explicit, y0: State, args: Arguments, ts: Vector, accuracy: Accuracy) -> Any:
    return engine.run(Point(y0, args.numbers, ts), args.fixed, accuracy).forward()


@partial(_taped.defjvp, symbolic_zeros=True)
def _taped_jvp(engine: _Explicit, primals: Any, tangents: Any) -> Any:
    (y0, args, ts, accuracy), change = primals, Point.of_tangents(tangents[0], tangents[1].numbers, tangents[2])
    # A higher derivative may move other inputs, and then needs steps of its own.
    own = _Explicit.of(engine.field, engine.method, change)
    ys, status, tape = results = _taped(engine, *primals)
    moved = jnp.zeros_like(ys)
    if jax.tree.leaves(own.moving):
        tape = tape if own == engine else _taped(own, *primals)[2]
        context = (args.fixed, accuracy, status == Status.OK, tape)
        moved = change_of_states(own, Point(y0, args.numbers, ts), context, change._replace(ts=None), ys)
    return results, (
        _with_later_times(engine.field, args, ts, ys, moved, change),
        *jax.tree.map(no_change, results[1:]),
    )
