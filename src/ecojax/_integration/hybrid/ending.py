"""Whether and where a guard ends a step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._graph.switches import Shape
from ..._numerics.linear import product
from ..._numerics.radau import DEGREE
from ..._support.arrays import Count, Flags, Matrix, Scalar, Vector
from ..._support.tracing import only_if
from ..polynomials import derivative, value_at
from .changing import PROMPT
from .collocation import AT_POINTS, POINTS
from .crossings import Courses, courses_of, first_failures
from .progress import Progress, Solver, blur
from .trial import Trial

# A surface in time cannot be more accurate than this share of its terms.
_TIME_ROUNDING = 2e-15
# A guard is not resolved within this many blurs.
_GUARD_BLURS = 30.0
# A plain population is negative at this many tolerances below zero.
_BELOW_ZERO = 10.0
# The argument of a function that levels off moves by at most this, or this share of its size.
_MOST_TRAVEL, _TRAVEL_SHARE = 4.0, 0.5
# Guards that fail within this share of a step fail together.
_TOGETHER = 1e-9


class Ending(NamedTuple):
    """The share of a step after which a guard fails, which guard that is, and the error of the guards' polynomials."""

    share: Scalar
    guard: Count
    misfit: Scalar


def ending_of(solver: Solver, progress: Progress, trial: Trial) -> Ending:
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
    rebounds = _rebounds(solver, progress, courses)
    misfit = jnp.maximum(courses.misfit, _excess_travel(solver, progress, times, states) ** (DEGREE + 1))
    is_worth_it = (
        jnp.any(courses.may_fail | rebounds) & trial.stages.converged & (jnp.max(trial.errors) <= 1) & (misfit <= 1)
    )
    none = Ending(jnp.full((), jnp.inf, float), jnp.zeros((), int), misfit)
    return only_if(
        is_worth_it, lambda _: _located(solver, progress, trial, courses, rebounds)._replace(misfit=misfit), none
    )


def _rebounds(solver: Solver, progress: Progress, courses: Courses) -> Flags:
    """The guards of conditions that an event has just turned back. However slight that is, the event can come again."""
    switching = solver.base.switching
    has_fired = (switching.shapes == Shape.TRIGGER) & (progress.record.fired == progress.t)
    is_lower = jnp.pad(has_fired, (0, len(courses.first) - switching.count))
    return is_lower & (courses.first <= courses.slack) & (courses.coefficients[1] < -courses.slack * PROMPT)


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


def _located(solver: Solver, progress: Progress, trial: Trial, courses: Courses, rebounds: Flags) -> Ending:
    base, count = solver.base, solver.base.switching.count
    shares = jnp.where(rebounds, 0.0, first_failures(courses))
    # Of guards that fail together, the switch that was crossed last goes first, and then they go in order.
    number = np.concatenate([np.tile(np.arange(count), 2), count + np.arange(base.family.n)])
    rank = jnp.where((number == progress.record.latest) & (number < count), -1, number)
    guard = jnp.argmin(jnp.where(shares <= shares.min() + _TOGETHER, rank.astype(float), np.inf))
    share = shares[guard]
    # One step of Newton's method on the guard itself removes the error of its polynomial.
    time = progress.t + share * trial.h
    miss = base.guards(time, trial.piece.at(time), progress.mode, solver.args).values[guard] - courses.level[guard]
    correction = miss / value_at(derivative(courses.coefficients[:, guard]), share)
    is_small = (jnp.abs(correction) < PROMPT) & (share > PROMPT)
    return Ending(jnp.where(is_small, jnp.minimum(share - correction, 1.0), share), guard, courses.misfit)
