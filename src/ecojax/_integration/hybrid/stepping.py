"""One attempt at a step, and the length of the next."""

import jax
import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Count, Flag, Mask, Scalar, Vector
from ..._support.tracing import choose, only_if
from ..saving import Status
from .changing import PROMPT, change_modes
from .collocation import POINTS, Stages
from .ending import ending_of
from .progress import NOTHING, Pending, Progress, Solver, blur
from .recasting import with_coordinates, with_zeros
from .timetable import SAME_TIME
from .trial import Trial, tried

# The margin of safety, the bounds on a step's change, and the change after an iteration that failed.
_SAFETY, _SHRINK, _GROW, _AFTER_FAILURE = 0.85, 0.15, 4.0, 0.4
# A step does not grow after this many rounds of the iteration, which struggles at the next.
_MANY_ROUNDS, _TOO_MANY_ROUNDS = 9, 14
# Above this logarithm the rates can no longer be evaluated.
_OVERFLOWING = 699.0


def advance(solver: Solver, progress: Progress, horizon: Scalar) -> tuple[Flag, Progress]:
    """Make any change of mode that is pending, and attempt a step towards the horizon. Returns whether it is kept."""
    return attempt(solver, change_modes(solver, progress, horizon), horizon)


def attempt(solver: Solver, progress: Progress, horizon: Scalar) -> tuple[Flag, Progress]:
    """As `advance`, where no change is pending."""
    base, t = solver.base, progress.t
    dues = jnp.append(base.timetable(solver.args).due(progress.mode.ticks), horizon)
    end = jnp.minimum(t + jnp.minimum(progress.size, solver.accuracy.max_step), dues.min())
    trial = tried(solver, progress, end - t)
    ending = ending_of(solver, progress, trial)
    error = jnp.maximum(jnp.max(trial.errors), ending.misfit)
    # The rates need not exist beyond a switch.
    is_defined = ~jnp.any(trial.stages.undefined & (ending.share >= POINTS))
    keep = trial.stages.converged & (error <= 1) & is_defined & (progress.status == Status.OK)

    is_cut, share = ending.share <= 1, jnp.minimum(ending.share, 1.0)
    is_due = (end == dues[:-1].min(initial=jnp.inf)) & ~is_cut
    cause = jnp.select([is_cut, is_due], [ending.guard, base.guard_count + _first_clock(solver, dues, end)], NOTHING)
    time = jnp.where(is_cut, t + share * trial.h, end)
    y = jnp.where(is_cut, trial.piece.at(time), progress.y + trial.stages.changes[-1])
    piece, pending = trial.piece._replace(end=time), Pending(cause, is_cut & (share < PROMPT))
    kept = progress._replace(t=time, y=y, pending=pending, piece=piece, piece_mode=progress.mode)
    guide = trial.piece._replace(coefficients=jnp.where(trial.stages.converged & is_defined, piece.coefficients, 0.0))
    after = choose(keep, with_zeros(solver, kept, trial), progress)._replace(guide=guide, budget=progress.budget - 1)
    after, is_recast = with_coordinates(solver, after, trial, keep)
    after = _with_size(after, trial, jnp.where(is_defined, error, jnp.inf), keep, is_recast)
    return keep, _with_failures(solver, after, trial)


def _first_clock(solver: Solver, dues: Vector, end: Scalar) -> Count:
    """The first in order of the clocks that tick at the end of a step."""
    return jnp.argmax(dues <= end + SAME_TIME * solver.clock(end))


def growth_after(stages: Stages, error: Scalar) -> Scalar:
    """The length of the next step, as a multiple of one with this error in tolerances."""
    factor = jnp.clip(_SAFETY * jax.lax.rsqrt(jnp.sqrt(jnp.sqrt(error))), _SHRINK, _GROW)
    factor = jnp.where(stages.rounds >= _MANY_ROUNDS, jnp.minimum(factor, 1.0), factor)
    return jnp.where(stages.converged & (error < jnp.inf), factor, _AFTER_FAILURE)


def _with_size(progress: Progress, trial: Trial, error: Scalar, keep: Flag, is_recast: Flag) -> Progress:
    stages = trial.stages
    size = trial.h * jnp.where(is_recast & ~keep, 1.0, growth_after(stages, error))
    # A step that was cut short by a clock says nothing against the size that was planned.
    size = jnp.where(keep & (trial.h < 0.5 * progress.size), jnp.maximum(size, progress.size), size)
    struggles = progress.record.struggles + jnp.where(stages.converged & (stages.rounds < _TOO_MANY_ROUNDS), 0, 1)
    return progress._replace(size=size, record=progress.record._replace(struggles=struggles))


def _with_failures(solver: Solver, progress: Progress, trial: Trial) -> Progress:
    base, (t, y, mode), n = solver.base, progress[:3], solver.base.family.n
    x, is_holding = base.densities(y, mode), jnp.any(mode.held) & (progress.pending.cause == NOTHING)
    drained: Mask = only_if(is_holding, lambda _: base.drained(t, y, mode, solver.args), np.zeros(n, bool))
    progress = progress.failing(jnp.any(drained), Status.NEGATIVE, jnp.argmax(drained))
    start = trial.stages.slopes[0, :n]
    progress = progress.failing(~jnp.all(jnp.isfinite(start)), Status.NOT_FINITE, jnp.argmin(jnp.isfinite(start)))
    overflows = mode.log & (y[:n] > _OVERFLOWING)
    progress = progress.failing(jnp.any(overflows), Status.OVERFLOW, jnp.argmax(overflows))
    fastest = jnp.argmax(jnp.abs(start) / jnp.where(mode.log, 1.0, jnp.abs(x) + solver.accuracy.absolute))
    progress = progress.failing(progress.size < blur(solver, progress), Status.STEP_UNDERFLOW, fastest)
    return progress.failing(progress.budget <= 0, Status.TOO_MANY_STEPS, fastest)
