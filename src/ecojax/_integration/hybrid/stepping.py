"""One attempt at a step: its stages, its error, the first guard that fails in it, and the next coordinates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics.linear import product
from ..._numerics.radau import DEGREE, NODES
from ..._support.arrays import Complexes, Count, Flag, Floats, Mask, Matrix, Scalar, Vector
from ..._support.tracing import choose
from ..lifting import LIFTED_BELOW
from ..polynomials import Piece, derivative, value_at
from ..saving import Status
from .changing import PROMPT, change_modes
from .collocation import AT_POINTS, COEFFICIENTS, POINTS, Stages, error_of, inverses, solve_stages
from .crossings import Courses, courses_of, first_failures
from .equations import DEEP, recoordinated
from .progress import NOTHING, Pending, Progress, Solver, blur, only_if
from .timetable import SAME_TIME

# The margin of safety, the bounds on a step's change, and the change after an iteration that failed.
_SAFETY, _SHRINK, _GROW, _AFTER_FAILURE = 0.85, 0.15, 4.0, 0.4
# A step does not grow after this many rounds of the iteration.
_MANY_ROUNDS = 9
# Up to this many states the Jacobian always pays. A larger model uses it after Picard's iteration has failed so often.
_ALWAYS_NEWTON, _STRUGGLES = 16, 4
# A logarithm cannot be more accurate than this share of itself, nor a surface in time than the next share of its terms.
_LOG_ROUNDING, _TIME_ROUNDING = 1e-15, 2e-15
# A guard is not resolved within this many blurs.
_GUARD_BLURS = 30.0
# A plain population is negative at this many tolerances below zero.
_BELOW_ZERO = 10.0
# The argument of a function that levels off moves by at most this, or this share of its size.
_MOST_TRAVEL, _TRAVEL_SHARE = 4.0, 0.5
# Guards that fail within this share of a step fail together.
_TOGETHER = 1e-9
# A population is stepped as itself when that bends less than the first share as much as its logarithm, until the second.
_TO_PLAIN, _TO_LOG = 0.4, 0.8
# A falling logarithm is taken for zero this many blurs before it would get there.
_LAST_MOMENT = 1e4
# It is too if it nears the depth at which it is lifted, and falls faster by at least this share with each e-fold.
_NEARLY_LIFTED, _SUBLINEAR = LIFTED_BELOW + 30.0, 1e-3
# Above this logarithm the rates can no longer be evaluated.
_OVERFLOWING = 699.0


class _Trial(NamedTuple):
    """A step of length h with its stages, each coordinate's tolerance, and its error in those."""

    h: Scalar
    stages: Stages
    piece: Piece
    tolerance: Vector
    errors: Vector


class _Ending(NamedTuple):
    """The share of a step after which a guard fails, which guard that is, and the error of the guards' polynomials."""

    share: Scalar
    guard: Count
    misfit: Scalar


def advance(solver: Solver, progress: Progress, horizon: Scalar) -> tuple[Flag, Progress]:
    """Make any change of mode that is pending, and attempt a step towards the horizon. Returns whether it is kept."""
    progress = change_modes(solver, progress, horizon)
    base, t = solver.base, progress.t
    dues = jnp.append(base.timetable(solver.args).due(progress.mode.ticks), horizon)
    end = jnp.minimum(t + jnp.minimum(progress.size, solver.accuracy.max_step), dues.min())
    trial = _tried(solver, progress, end - t)
    ending = _ending(solver, progress, trial)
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
    after = choose(keep, _with_zeros(solver, kept, trial), progress)._replace(guide=guide, budget=progress.budget - 1)
    after, is_recast = _with_coordinates(solver, after, trial, keep)
    after = _with_size(after, trial, jnp.where(is_defined, error, jnp.inf), keep, is_recast)
    return keep, _with_failures(solver, after, trial)


def _first_clock(solver: Solver, dues: Vector, end: Scalar) -> Count:
    """The first in order of the clocks that tick at the end of a step."""
    return jnp.argmax(dues <= end + SAME_TIME * solver.clock(end))


def _matrices(solver: Solver, progress: Progress, h: Scalar) -> Complexes:
    (t, y, mode), width = progress[:3], solver.base.family.n + 1

    def with_jacobian(_: Complexes) -> Complexes:
        jacobian = jax.jacfwd(solver.base.rates, 1)(t, y[:width], mode, solver.args)
        return inverses(jnp.where(jnp.isfinite(jacobian), jacobian, 0.0), h)

    plain = jnp.broadcast_to(jnp.eye(width, dtype=complex), (DEGREE // 2 + 1, width, width))
    if solver.base.family.n <= _ALWAYS_NEWTON:
        return with_jacobian(plain)
    return only_if(solver.is_stiff | (progress.record.struggles >= _STRUGGLES), with_jacobian, plain)


def _tolerance(solver: Solver, progress: Progress, h: Scalar, changes: Matrix) -> Vector:
    """What each coordinate may be wrong by. A derivative is as accurate as its state, or has the relative error."""
    accuracy, log, signed = solver.accuracy, progress.mode.log, solver.base.family.signed
    travel = jnp.abs(changes).max(axis=0).reshape(-1, len(log) + 1)
    sizes = jnp.maximum(jnp.abs(progress.y), jnp.abs(progress.y + changes[-1])).reshape(travel.shape)
    own = sizes[0, :-1]
    plain = accuracy.rtol * own + jnp.where(signed, accuracy.absolute, accuracy.rtol * DEEP)
    of_state = jnp.where(log, accuracy.rtol + _LOG_ROUNDING * own, plain)
    of_change = jnp.where(log | signed | (own > 0), of_state, accuracy.rtol * accuracy.scale)
    first, others = jnp.append(of_state, 1.0)[None], jnp.append(of_change, 1.0)[None] + accuracy.rtol * sizes[1:]
    return (jnp.concatenate([first, others]) + travel * jnp.minimum(blur(solver, progress) / h, 0.5)).ravel()


def _tried(solver: Solver, progress: Progress, h: Scalar) -> _Trial:
    t, y, mode = progress[:3]
    h = jnp.maximum(h, 1e-300)
    matrices, ahead = _matrices(solver, progress, h), jax.vmap(progress.guide.at)(t + h * np.append(0.0, NODES))

    def rates(time: Scalar, state: Vector) -> Vector:
        return solver.system.rates(time, state, mode, solver.args)

    def tolerance(changes: Matrix) -> Vector:
        return _tolerance(solver, progress, h, changes)

    stages = solve_stages(rates, t, y, h, ahead[1:] - ahead[:1], matrices, tolerance)
    piece = Piece(t, t + h, h, jnp.concatenate([y[None], product(COEFFICIENTS, stages.changes)]))
    allowed = tolerance(stages.changes)
    return _Trial(h, stages, piece, allowed, error_of(stages, h, matrices) / allowed)


def _ending(solver: Solver, progress: Progress, trial: _Trial) -> _Ending:
    base, args, mode, n = solver.base, solver.args, progress.mode, solver.base.family.n
    switching, rtol = base.switching, solver.accuracy.rtol
    times = progress.t + trial.h * POINTS
    states = progress.y[None, : n + 1] + product(AT_POINTS, trial.stages.changes[:, : n + 1])
    values, sizes = jax.vmap(lambda t, y: base.guards(t, y, mode, args))(times, states)
    sizes = jnp.where(jnp.isfinite(sizes), sizes, 0.0).max(axis=0)
    on_states = np.concatenate([switching.on_states, switching.on_states, np.ones(n, bool)])
    zeros = jnp.concatenate(
        [np.zeros(2 * switching.count), jnp.where(mode.held, 0.0, _BELOW_ZERO * trial.tolerance[:n])]
    )
    courses = courses_of(
        values,
        jnp.where(on_states, rtol, _TIME_ROUNDING) * sizes + zeros,
        rtol * sizes + zeros,
        _GUARD_BLURS * blur(solver, progress) / trial.h,
    )
    misfit = jnp.maximum(courses.misfit, _excess_travel(solver, progress, times, states) ** (DEGREE + 1))
    is_worth_it = jnp.any(courses.may_fail) & trial.stages.converged & (jnp.max(trial.errors) <= 1) & (misfit <= 1)
    none = _Ending(jnp.full((), jnp.inf, float), jnp.zeros((), int), misfit)
    return only_if(is_worth_it, lambda _: _located(solver, progress, trial, courses)._replace(misfit=misfit), none)


def _excess_travel(solver: Solver, progress: Progress, times: Vector, states: Matrix) -> Scalar:
    """How far the arguments of smooth pulses move, as a share of what they may."""
    base, program = solver.base, solver.base.switching.of_arguments
    if not program.outputs:
        return jnp.zeros(())

    def arguments(t: Scalar, y: Vector) -> Vector:
        return base.evaluate(program, t, base.densities(y, progress.mode), progress.mode, solver.args)

    values = jax.vmap(arguments)(times, states)
    excess = jnp.ptp(values, axis=0) / jnp.maximum(_MOST_TRAVEL, _TRAVEL_SHARE * jnp.abs(values[0]))
    return jnp.max(jnp.where(jnp.isfinite(excess), excess, 0.0))


def _located(solver: Solver, progress: Progress, trial: _Trial, courses: Courses) -> _Ending:
    base, count = solver.base, solver.base.switching.count
    shares = first_failures(courses)
    # Of guards that fail together, the switch that was crossed last goes first, and then they go in order.
    number = np.concatenate([np.tile(np.arange(count), 2), count + np.arange(base.family.n)])
    rank = jnp.where((number == progress.record.latest) & (number < count), -1, number)
    guard = jnp.argmin(jnp.where(shares <= shares.min() + _TOGETHER, rank, np.inf))
    share = shares[guard]
    # One step of Newton's method on the guard itself removes the error of its polynomial.
    time = progress.t + share * trial.h
    miss = base.guards(time, trial.piece.at(time), progress.mode, solver.args).values[guard] - courses.level[guard]
    correction = miss / value_at(derivative(courses.coefficients[:, guard]), share)
    is_small = (jnp.abs(correction) < PROMPT) & (share > PROMPT)
    return _Ending(jnp.where(is_small, jnp.minimum(share - correction, 1.0), share), guard, courses.misfit)


def _bends(trial: _Trial, progress: Progress) -> tuple[Floats, Floats]:
    """The first two derivatives of each state's coordinate at the end of the piece, in units of the step."""
    slope = derivative(trial.piece.coefficients[:, : len(progress.mode.log)])
    s = (progress.t - trial.piece.start) / trial.h
    return value_at(slope, s), value_at(derivative(slope), s)


def _with_zeros(solver: Solver, progress: Progress, trial: _Trial) -> Progress:
    """After a step: clear rounding error below zero, and notice a logarithm that is about to reach minus infinity."""
    base, (t, y, mode), n = solver.base, progress[:3], solver.base.family.n
    slope, bend = _bends(trial, progress)
    plunges = mode.log & (slope < 0) & (bend < 0)
    is_gone = plunges & (slope * trial.h / bend < _LAST_MOMENT * blur(solver, progress))
    if base.switching.has_root.any():
        is_deep = mode.log & (y[:n] < _NEARLY_LIFTED)
        deeper = jnp.append(jnp.where(is_deep, 1.0, 0.0), 0.0)
        rates, change = jax.jvp(lambda v: base.rates(t, v, mode, solver.args), (y[: n + 1],), (deeper,))
        is_gone |= plunges & is_deep & base.switching.has_root & (change > -_SUBLINEAR * rates)[:n]
    has_one = jnp.any(is_gone) & (progress.pending.cause == NOTHING)
    cause = jnp.where(has_one, base.guard_count - n + jnp.argmax(is_gone), progress.pending.cause)
    is_below = ~mode.log & ~base.family.signed & (y[:n] < 0) & (cause == NOTHING)
    y = y.at[:n].set(jnp.where(is_below, 0.0, y[:n]))
    return progress._replace(y=y, pending=progress.pending._replace(cause=cause))


def _with_coordinates(solver: Solver, progress: Progress, trial: _Trial, keep: Flag) -> tuple[Progress, Flag]:
    """Each population goes on as itself or as its logarithm, whichever is straighter. Returns whether any changes."""
    base, (_, y, mode), n = solver.base, progress[:3], solver.base.family.n
    x, (slope, bend) = base.densities(y, mode), _bends(trial, progress)
    # x'' / x and (log x)'' differ by the square of the per-capita rate.
    of_log, of_plain = (
        jnp.where(mode.log, bend, bend / x - (slope / x) ** 2),
        jnp.where(mode.log, bend + slope**2, bend / x),
    )
    is_straight = jnp.abs(of_plain) < jnp.where(mode.log, _TO_PLAIN, _TO_LOG) * jnp.abs(of_log)
    is_steady = progress.pending.cause == NOTHING
    after_step = jnp.where(is_steady & (x > DEEP), ~is_straight, mode.log)
    # A step fails where an inflow swamps a rare population.
    growth = trial.h * trial.stages.slopes[:, :n].max(axis=0)
    is_flooded = (growth > 1) & (growth * x > DEEP) & base.switching.is_fed
    log: Mask = jnp.where(keep, after_step, mode.log & ~is_flooded) & ~base.family.signed
    changed = jnp.append(log != mode.log, False)
    moved = solver.system.mapped(lambda own: recoordinated(own, mode.log, log), y)
    guide = jnp.where(jnp.tile(changed, len(y) // (n + 1))[None], 0.0, progress.guide.coefficients)
    after = progress._replace(y=moved, mode=mode._replace(log=log), guide=progress.guide._replace(coefficients=guide))
    return after, jnp.any(changed)


def _with_size(progress: Progress, trial: _Trial, error: Scalar, keep: Flag, is_recast: Flag) -> Progress:
    stages = trial.stages
    factor = jnp.clip(_SAFETY * jax.lax.rsqrt(jnp.sqrt(jnp.sqrt(error))), _SHRINK, _GROW)
    factor = jnp.where(stages.rounds >= _MANY_ROUNDS, jnp.minimum(factor, 1.0), factor)
    factor = jnp.where(stages.converged & (error < jnp.inf), factor, _AFTER_FAILURE)
    size = trial.h * jnp.where(is_recast & ~keep, 1.0, factor)
    # A step that was cut short by a clock says nothing against the size that was planned.
    size = jnp.where(keep & (trial.h < 0.5 * progress.size), jnp.maximum(size, progress.size), size)
    struggles = progress.record.struggles + (~stages.converged | (stages.rounds >= 1.5 * _MANY_ROUNDS))
    return progress._replace(size=size, record=progress.record._replace(struggles=struggles))


def _with_failures(solver: Solver, progress: Progress, trial: _Trial) -> Progress:
    base, (t, y, mode), n = solver.base, progress[:3], solver.base.family.n
    x, is_holding = base.densities(y, mode), jnp.any(mode.held) & (progress.pending.cause == NOTHING)
    drained = only_if(is_holding, lambda _: base.drained(t, y, mode, solver.args), np.zeros(n, bool))
    progress = progress.failing(jnp.any(drained), Status.NEGATIVE, jnp.argmax(drained))
    start = trial.stages.slopes[0, :n]
    progress = progress.failing(~jnp.all(jnp.isfinite(start)), Status.NOT_FINITE, jnp.argmin(jnp.isfinite(start)))
    overflows = mode.log & (y[:n] > _OVERFLOWING)
    progress = progress.failing(jnp.any(overflows), Status.OVERFLOW, jnp.argmax(overflows))
    fastest = jnp.argmax(jnp.abs(start) / jnp.where(mode.log, 1.0, jnp.abs(x) + solver.accuracy.absolute))
    progress = progress.failing(progress.size < blur(solver, progress), Status.STEP_UNDERFLOW, fastest)
    return progress.failing(progress.budget <= 0, Status.TOO_MANY_STEPS, fastest)
