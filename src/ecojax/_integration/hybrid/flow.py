"""The flow of a system with modes, with derivatives of any order in both modes, as in the smooth solver's `flow`."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from ..._models.hybrid import is_hybrid
from ..._numerics.batches import any_member
from ..._support.arrays import Flag, Floats, Mask, Matrix, Vector
from ..._support.tracing import choose, only_if
from ..accuracy import Accuracy
from ..adjoint import Point, change_of_states, no_change, one_direction, or_nothing, scales_of
from ..coordinates import Arguments
from ..flow import basis_for
from ..saving import Status
from .backward import Retrace, in_other_logs
from .equations import Mode, System
from .progress import Solver
from .solving import Report, begin, first_mode, report_of, save
from .varied import Varied


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def flow(
    system: System,
    resumes: bool,
    y0: Vector,
    log: Mask,
    args: Arguments,
    ts: Vector,
    accuracy: Accuracy,
    is_stiff: Flag,
    is_wanted: Flag,
) -> tuple[Matrix, Mode, Report]:
    """The states at the times `ts`, counted from the start. Unless it `is_wanted`, no step is taken."""
    solver, horizon = Solver(system, args, accuracy, is_stiff), jnp.max(ts)

    def solved(_: Any) -> tuple[Matrix, Mode, Report]:
        progress = begin(solver, y0, log, horizon, resumes).failing(jnp.logical_not(is_wanted), Status.TOO_MANY_STEPS)
        progress, (ys, modes) = save(solver, progress, ts, horizon)
        return ys, modes, report_of(progress)

    if is_hybrid(system.base.family):
        return solved(None)
    modes = jax.tree.map(lambda own: jnp.tile(own, (len(ts), 1)), first_mode(solver, log, jnp.zeros(0, int)))
    none, nowhere = jnp.zeros((), int), jnp.zeros(len(log))
    unsolved = Report(none + Status.TOO_MANY_STEPS, jnp.zeros(()), nowhere, none, nowhere)
    return only_if(any_member(jnp.asarray(is_wanted)), solved, (jnp.tile(y0, (len(ts), 1)), modes, unsolved))


def _scales(point: Point, log: Mask, accuracy: Accuracy) -> Point:
    own = jnp.append(jnp.where(log, 1.0, accuracy.scale), 1.0)
    return scales_of(point, jnp.tile(own, len(point.y0) // len(own)))


def _with_tangents(system: System, resumes: bool, primals: Any, seeds: Matrix, directions: tuple[Any, ...]) -> Any:
    """As `flow`, and after the states their derivatives (time, direction, coordinate)."""
    y0, log, args, ts, *others = primals
    wide, extended = jnp.append(y0, seeds), Arguments(args.numbers, (args.fixed, directions))
    ys, modes, report = flow(Varied(system, len(y0)), resumes, wide, log, extended, ts, *others)
    return ys[:, : len(y0)], ys[:, len(y0) :].reshape(len(ts), -1, len(y0)), modes, report


def _of_later_times(system: System, args: Arguments, ts: Vector, results: Any, change: Point) -> Floats | float:
    if change.ts is None:
        return 0.0
    slopes = jax.vmap(lambda t, y, mode: system.rates(t, y, mode, args))(ts, *results[:2])
    return choose(results[2].status == Status.OK, slopes, 0.0) * change.ts[:, None]


@partial(flow.defjvp, symbolic_zeros=True)
def _flow_jvp(system: System, resumes: bool, primals: Any, tangents: Any) -> Any:
    y0, log, args, ts, accuracy, is_stiff, _ = primals
    point, change = Point(y0, args.numbers, ts), Point.of_tangents(tangents[0], tangents[2].numbers, tangents[3])
    if system.base.adjoint.reverses(change):
        ys, modes, report = flow(system, resumes, *primals)
        context = (log, args.fixed, accuracy, is_stiff, report.status == Status.OK, modes.log)
        moved: Floats = change_of_states(_Collocating(system), point, context, change._replace(ts=None), ys)
    elif (basis := basis_for(_scales(point, log, accuracy), change)) is not None:
        ys, slopes, modes, report = _with_tangents(system, resumes, primals, basis.seeds, basis.directions)
        moved = basis.combined(slopes, report.status == Status.OK)
    else:
        ys, modes, report = flow(system, resumes, *primals)
        moved = jnp.zeros_like(ys)
    if change.ts is not None:
        moved += _of_later_times(system, args, ts, (ys, modes, report), change)
    return (ys, modes, report), (moved, *jax.tree.map(no_change, (modes, report)))


@dataclass(frozen=True)
class _Collocating:
    """The `Engine` of a system, for a solve that does not resume."""

    system: System

    def push(self, point: Point, context: Any, change: Point) -> Matrix:
        log, fixed, accuracy, is_stiff, ok, saved_logs = context
        args, (size, *direction) = Arguments(point.numbers, fixed), one_direction(change, _scales(point, log, accuracy))
        primals = (point.y0, log, args, point.ts, accuracy, is_stiff, ok)
        ys, slopes, modes, report = _with_tangents(self.system, False, primals, *direction)  # type: ignore[arg-type]
        moved = slopes[:, 0] * jnp.where((report.status == Status.OK) | ~ok, size, jnp.nan)
        moved += _of_later_times(self.system, args, point.ts, (ys, modes, report), change)

        # This solve takes other steps than the first, and so may be in other coordinates at a save time.
        def converted(y: Vector, moved: Vector, own: Mask, wanted: Mask) -> Vector:
            return jax.jvp(partial(in_other_logs, self.system, own, wanted), (y,), (moved,))[1]

        return or_nothing(ok, jax.vmap(converted)(ys, moved, modes.log, saved_logs), change)

    def pull(self, point: Point, context: Any, weights: Matrix, moving: Point) -> Point:
        log, fixed, accuracy, is_stiff, ok, saved_logs = context
        solver = Solver(self.system, Arguments(point.numbers, fixed), accuracy, is_stiff)
        retrace = Retrace(solver, point, moving, _scales(point, log, accuracy), weights, saved_logs)
        return or_nothing(ok, retrace.gradient(log, ok), weights)
