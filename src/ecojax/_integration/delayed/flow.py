"""The solution of a delay equation at some times, with derivatives of any order in both modes."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ..._models.family import Family
from ..._numerics.batches import any_member
from ..._numerics.forward import by_forward_mode
from ..._support.arrays import Count, Flag, Flags, Floats, Matrix, Scalar, State, Vector
from ..adjoint import Point, scales_of
from ..coordinates import leave, start_at
from ..flow import basis_for
from ..saving import Status
from . import memory
from .step import Attempt
from .walk import Given, Walk, Walker

# Second derivatives need to know which of two breaks comes first, so for them several delays move apart by this share.
_APART = 1e-9


class Path(NamedTuple):
    """At the save times: the coordinates, their rates, 1 where they are logarithms, and their derivatives if any.

    The rest says how and where the solve ended, and which state moved fastest then. All are floats.
    """

    us: Matrix
    rates: Matrix
    log: Matrix
    slopes: Floats | None
    status: Scalar
    time: Scalar
    state: State
    culprit: Scalar


class _Saved(NamedTuple):
    """How many times are done, and for each the coordinates, rates, flags and derivatives. The last row is scratch."""

    done: Count
    rows: Floats


def _saved_row(t: Scalar, row: Matrix, changes: Floats | None) -> Matrix:
    own = jnp.stack([*jax.jvp(partial(memory.read, row), (t,), (jnp.ones(()),)), memory.is_log(row).astype(float)])
    if changes is None:
        return own
    moved = jax.vmap(lambda change: jax.jvp(lambda r: memory.read(r, t), (row,), (change,))[1])(changes)
    return jnp.concatenate([own, moved])


def walk_through(walker: Walker, walk: Walk, ts: Vector) -> Path:
    """Go on from a walk, through times that are not before its own."""

    def is_running(walk: Walk, saved: _Saved) -> Flag:
        return (saved.done < len(ts)) & (walk.status == Status.OK)

    def save(saved: _Saved, is_new: Flag, step: Attempt, changes: Attempt | None) -> _Saved:
        def is_due(count: Count) -> Flag:
            return lax.stop_gradient(is_new & (count < len(ts)) & (ts[count] <= step.end))

        def save_one(saved: _Saved) -> _Saved:
            # A member of a batch with nothing due writes a row that it will write again.
            row = _saved_row(ts[saved.done], step.row, changes and changes.row)
            rows = lax.dynamic_update_index_in_dim(saved.rows, row, saved.done, 0)
            return _Saved(saved.done + jnp.astype(is_due(saved.done), int), rows)

        return lax.while_loop(lambda saved: any_member(is_due(saved.done)), save_one, saved)

    def advance(state: tuple[Walk, _Saved]) -> tuple[Walk, _Saved]:
        walk, keep, step, changes = walker.advance(state[0], is_running(*state))
        return walk, save(state[1], keep & (step.end > state[0].motion.t), step, changes)

    first = _saved_row(walk.motion.t, walk.motion.guess, walk.changes and walk.changes.guess)
    done = jnp.where(walker.horizon > 0, 0, len(ts))
    saved = _Saved(done, jnp.broadcast_to(first, (len(ts) + 1, *first.shape)))
    walk, saved = lax.while_loop(lambda state: any_member(is_running(*state)), advance, (walk, saved))

    last = lax.stop_gradient(jnp.asarray(first).at[0].set(walk.motion.y).at[2].set(walk.log.astype(float)))
    rows = jnp.where((np.arange(len(ts)) < saved.done)[:, None, None], saved.rows[:-1], last[None])
    status, culprit = ending_of(walker.family, walk)
    end = lax.stop_gradient((walk.motion.t, leave(walk.motion.y, walk.log)))
    slopes = None if walk.changes is None else rows[:, 3:]
    return Path(rows[:, 0], rows[:, 1], rows[:, 2], slopes, jnp.astype(status, float), *end, jnp.astype(culprit, float))


def ending_of(family: Family, walk: Walk) -> tuple[Count, Count]:
    """A walk's status, which tells a population that plunged to zero from a blow-up; and the state concerned."""
    y, ring = lax.stop_gradient((walk.motion.y, walk.motion.ring))
    piece = memory.piece_of(ring[(walk.stored - 1) % len(ring)])
    speeds = piece.coefficients[1] / jnp.where(walk.log, 1.0, jnp.abs(y) + walk.extent + 1e-300)
    is_negative: Flags = ~walk.log & ~family.signed & (y < 0) & (walk.status == Status.NEGATIVE)
    culprit = jnp.argmax(jnp.where(is_negative, jnp.inf, jnp.abs(speeds)))
    has_plunged = (walk.status == Status.STEP_UNDERFLOW) & walk.log[culprit] & (speeds[culprit] < 0)
    return jnp.where(has_plunged, Status.NEGATIVE, walk.status), culprit


def _solved(
    family: Family,
    stored_steps: int,
    given: Given,
    directions: Given | None,
    ts: Vector,
    limits: Any,
    apart: float = 0.0,
) -> Path:
    walker = Walker.of(family, given, directions, limits, jnp.max(ts), apart)
    return walk_through(walker, walker.begin(stored_steps), ts)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def flow(family: Family, stored_steps: int, given: Given, ts: Vector, limits: Any) -> Path:
    """The path at the times ts, counted from the start."""
    return _solved(family, stored_steps, given, None, ts, limits)


@partial(flow.defjvp, symbolic_zeros=True)
def _flow_jvp(family: Family, stored_steps: int, primals: Any, tangents: Any) -> tuple[Path, Path]:
    (given, ts, limits), layout = primals, jax.tree.structure(primals[0])
    (x0, *numbers), (of_x0, *of_numbers) = jax.tree.leaves(given), jax.tree.leaves(tangents[0])
    change, fixed = Point.of_tangents(of_x0, of_numbers, tangents[1]), lax.stop_gradient(x0)
    start = start_at(family, fixed, fixed)
    basis = basis_for(scales_of(Point(x0, tuple(numbers), ts), jnp.where(start.log, fixed, start.scale)), change)

    def solved(moving: Any, others: Any, apart: float = 0.0) -> Path:
        return _solved(family, stored_steps, moving[0], others[0], moving[1], others[1], apart)

    directions = basis and jax.tree.unflatten(layout, [basis.seeds, *basis.directions])
    path = by_forward_mode(solved, partial(solved, apart=_APART))((given, ts), (directions, limits))
    moved = jnp.zeros_like(path.us) if basis is None else basis.combined(path.slopes, path.status == Status.OK)
    if not isinstance(tangents[1], SymbolicZero):
        moved += path.rates * tangents[1][:, None]
    path = path._replace(slopes=None)
    return path, jax.tree.map(jnp.zeros_like, path)._replace(us=moved)
