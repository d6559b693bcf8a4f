"""Solving through a sequence of save times."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._graph.switches import Shape
from ..._models.family import Family
from ..._numerics.radau import DEGREE
from ..._support.arrays import Count, Flag, Integers, Mask, Matrix, Scalar, State, Vector
from ..._support.tracing import choose
from ..accuracy import Accuracy
from ..coordinates import Arguments
from ..polynomials import Piece
from ..saving import Status
from .equations import Equations, Mode
from .progress import OWED, REVIEW, Landing, Pending, Progress, Record, Solver
from .stepping import advance
from .timetable import SAME_TIME

# The first step is at most this share of the run, and changes no logarithm by more than the next.
_FIRST_SHARE, _FIRST_CHANGE = 0.01, 0.05
# A solve runs this share of the time past its end, to see what happens at the end itself, and at least the next.
_OVERSHOOT, _LEAST_RUN = 1e-10, 1e-100


class Report(NamedTuple):
    """How a solve ended, when and in which state, and what a failure is about. See `Record` for the rest."""

    status: Count
    time: Scalar
    state: State
    culprit: Count
    emptied: State


def just_after(solver: Solver, time: Scalar) -> Scalar:
    """The latest time that counts as the same."""
    return time + 2 * SAME_TIME * solver.clock(time)


def end_of(solver: Solver, horizon: Scalar) -> Scalar:
    """The time at which the last step ends."""
    return horizon + _OVERSHOOT * solver.clock(horizon) + _LEAST_RUN


def first_mode(solver: Solver, log: Mask, ticks: Integers) -> Mode:
    """A mode in which nothing slides or is held, and whose levels are still zero."""
    count, units = solver.base.switching.count, jnp.where(solver.base.family.signed, solver.accuracy.scale, 0.0)
    return Mode(jnp.zeros(count), jnp.zeros(count, bool), ticks, log, jnp.zeros_like(log), units)


def begin(solver: Solver, y0: Vector, log: Mask, horizon: Scalar, resumes: bool = False) -> Progress:
    """A solve at time 0. The end of y0's own block is the time of the last change, which is zero.

    One that `resumes` a periodic solution starts where a save at its origin would, after any change there.
    """
    base, args, zero = solver.base, solver.args, jnp.zeros(())
    switching, timetable, n = base.switching, base.timetable(args), base.family.n
    past = 2 * SAME_TIME * jnp.maximum(solver.clock(zero), horizon) if resumes else None
    mode = first_mode(solver, log, ticks := timetable.first_ticks(past))
    levels = switching.levels(
        args.numbers[:-1],
        timetable.segments(ticks),
        args.numbers[-1] + (0.0 if past is None else past),
        base.densities(y0, mode),
    )
    # A condition that holds at the start sets its event off then, unless the event says otherwise.
    is_met, is_owed = timetable.met_at_start(base.densities(y0, mode), ticks)
    of_triggers = jnp.select([is_owed, is_met], [OWED, 1.0], -1.0)
    mode = mode._replace(levels=jnp.where(switching.shapes == Shape.TRIGGER, of_triggers, levels))
    speeds = jnp.abs(base.rates(zero, y0[: n + 1], mode, args)[:n]) / jnp.where(log, 1.0, solver.accuracy.scale)
    fastest = jnp.max(jnp.where(jnp.isfinite(speeds), speeds, 0.0))
    longest = jnp.where(jnp.isfinite(horizon) & (horizon > 0), _FIRST_SHARE * horizon, 1.0)
    size = jnp.where(resumes & (horizon > 0), horizon, jnp.minimum(_FIRST_CHANGE / fastest, longest))
    piece = Piece(zero, zero, jnp.ones(()), jnp.zeros((DEGREE + 1, len(y0))).at[0].set(y0))
    none, never = jnp.zeros((), int), jnp.full(switching.count, -jnp.inf, float)
    progress = Progress(
        t=zero,
        y=y0,
        mode=mode,
        size=size,
        pending=Pending(none + REVIEW, jnp.zeros((), bool)),
        landing=Landing(zero, y0, log),
        piece=piece,
        piece_mode=mode,
        guide=piece,
        budget=solver.accuracy.max_steps,
        status=none,
        record=Record(never, none, none, zero, jnp.full(n, jnp.inf, float), none, none),
    )
    if switching.inputs:
        covered = timetable.covered(horizon)
        progress = progress.failing(~jnp.all(covered), Status.OUTSIDE_INPUT, jnp.argmin(covered))
    progress = progress.failing(jnp.logical_not(timetable.has_periods()), Status.NO_PERIOD)
    return progress.failing(jnp.isnan(horizon) | ~jnp.all(jnp.isfinite(y0)), Status.NOT_FINITE)


def blank_progress(family: Family) -> Progress:
    """Zeros in the shape of a solve of the model's own equations."""

    def shape(leaves: Any, x: State) -> Progress:
        solver = Solver(Equations(family), Arguments((*leaves, 0.0), None), Accuracy(x, x, x, *x[:1].repeat(3)), True)
        return begin(solver, jnp.append(x, 0.0), x > 0, x[0])

    def make() -> Progress:
        shapes = jax.eval_shape(shape, tuple(map(np.zeros, family.shapes)), np.zeros(family.n))
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)

    return family.derived("blank progress", make)


def save(solver: Solver, progress: Progress, ts: Vector, horizon: Scalar) -> tuple[Progress, tuple[Matrix, Mode]]:
    """The states and their modes at some further times, each after any change at that time.

    A failed solve repeats its last state.
    """
    end = end_of(solver, horizon)

    def leg(progress: Progress, time: Scalar) -> tuple[Progress, tuple[Vector, Mode]]:
        latest = just_after(solver, time)

        def must_go_on(progress: Progress) -> Flag:
            return (progress.t <= latest) & (progress.status == Status.OK)

        progress = lax.while_loop(must_go_on, lambda progress: advance(solver, progress, end)[1], progress)
        piece, mode, landing = progress.piece, progress.piece_mode, progress.landing
        is_landing = (landing.t == piece.start) & (time - landing.t <= latest - time)
        y = piece.at(jnp.clip(time, piece.start, piece.end))
        return progress, choose(is_landing, (landing.y, mode._replace(log=landing.log)), (y, mode))

    return lax.scan(leg, progress, ts)


def report_of(progress: Progress) -> Report:
    """How a solve stands."""
    log, record = progress.mode.log, progress.record
    own = progress.y[: len(log)]
    state = jnp.where(log, jnp.exp(jnp.where(log, own, 0.0)), own)
    return Report(progress.status, progress.t, state, record.culprit, record.emptied)
