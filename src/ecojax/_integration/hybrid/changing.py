"""Changing mode at one instant: what a guard or a clock does, and all that follows at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._graph.switches import Shape, beyond, bounds_of, levels_at
from ..._support.arrays import Count, Flag, Flags, Mask, Scalar, Vector
from ..._support.tracing import choose, without_derivative
from ..saving import Status
from .equations import Change, Mode
from .progress import NOTHING, OWED, REVIEW, Landing, Pending, Progress, Solver
from .timetable import SAME_TIME

# A guard has clearly failed at the larger of this share of its terms and this many tolerances.
_CLEAR, _CLEAR_TOLERANCES = 1e-7, 100.0
# One whose surface an inner switch has just moved has failed at this share.
_MOVED = 1e-14
# Two conditions are met together within the larger of this share of their terms and this many tolerances.
_TOGETHER, _TOGETHER_TOLERANCES = 1e-11, 10.0
# A switch that is crossed back within this share of a step has not been left.
PROMPT = 1e-6
# An event on a condition chatters if it comes again within this share of the time.
_TOO_SOON = 1e-6
# After this many changes, their pace must allow the run to end within its steps.
_BETWEEN_COUNTS = 2000
# A pulse leaves a population negative if it is this share of its old size below zero.
_ROUNDING = 1e-12


class Coming(NamedTuple):
    """A change that is to be made. If it is `at_once`, a switch goes to its entry of `levels`."""

    cause: Count
    at_once: Flag
    levels: Vector
    is_prompt: Flag


def taken_up(progress: Progress) -> tuple[Progress, Coming]:
    """The progress with nothing pending, and the change that was."""
    cause, is_prompt = progress.pending
    nothing = Pending(jnp.full((), NOTHING, int), jnp.zeros((), bool))
    return progress._replace(pending=nothing), Coming(cause, cause == REVIEW, progress.mode.levels, is_prompt)


def change_once(solver: Solver, progress: Progress, coming: Coming, horizon: Scalar) -> tuple[Progress, Coming, Change]:
    """Make one change. Returns also the one that must follow at once, and what was done."""
    changed, change = _changed(solver, progress, coming)
    return *_reviewed(solver, _counted(changed, coming, solver.base.guard_count, horizon), coming.cause), change


def change_modes(solver: Solver, progress: Progress, horizon: Scalar) -> Progress:
    """Make the change that is pending, and those that it sets off."""

    def is_open(state: tuple[Progress, Coming]) -> Flag:
        return (state[1].cause != NOTHING) & (state[0].status == Status.OK)

    return lax.while_loop(is_open, lambda state: change_once(solver, *state, horizon)[:2], taken_up(progress))[0]


def _chosen(solver: Solver, cause: Count) -> tuple[Flags, Flags, Mask, Flags]:
    """A cause as masks: the switches that are left downward and upward, the zeros, and the clocks."""
    base, count = solver.base, solver.base.switching.count
    is_cause = jnp.arange(base.guard_count + len(base.timetable(solver.args).event_of)) == cause
    return tuple(jnp.split(is_cause, [count, 2 * count, base.guard_count]))  # type: ignore[return-value]


def _switched(solver: Solver, progress: Progress, coming: Coming, down: Flags, up: Flags) -> Mode:
    """The mode after some switch is left. One that is crossed back at once is slid along."""
    switching, mode = solver.base.switching, progress.mode
    crossed = beyond(jnp, mode.levels, jnp.where(up, 1.0, -1.0), switching.is_stairs)
    is_fresh = progress.t - progress.record.fired <= PROMPT * progress.size
    catches = switching.can_slide & is_fresh & coming.is_prompt & ~coming.at_once & ~mode.sliding
    # A sliding switch has the level below its surface.
    stays_below = (catches & up) | (mode.sliding & down)
    levels = jnp.where(coming.at_once, coming.levels, jnp.where(stays_below, mode.levels, crossed))
    return mode._replace(
        levels=jnp.where(down | up, levels, mode.levels), sliding=jnp.where(down | up, catches, mode.sliding)
    )


def _changed(solver: Solver, progress: Progress, coming: Coming) -> tuple[Progress, Change]:
    base, args, (t, y, before), record = solver.base, solver.args, progress[:3], progress.record
    switching, populations = base.switching, ~base.family.signed
    down, up, zero, ticks = _chosen(solver, coming.cause)
    after, moves = _switched(solver, progress, coming, down, up), down | up
    reaches_zero = jnp.any(switching.at_zero & (moves & ~coming.at_once)[:, None], axis=0) & ~before.log
    emptied = reaches_zero | zero & ~before.held
    # A logarithm that is taken for zero may not need holding. The next step shows that.
    after = after._replace(ticks=before.ticks + ticks.astype(int))
    after = after._replace(log=before.log & ~zero, held=before.held ^ (zero & ~before.log))

    event_of = np.array([{v: k for k, v in switching.triggers.items()}.get(k, -1) for k in range(switching.count)], int)
    is_met = up & (event_of >= 0) & (after.levels > 0)
    if len(switching.events) > 1 and switching.triggers:
        is_met, is_owed = _in_their_order(is_met, ~moves & _are_being_met(solver, progress), jnp.any(ticks))
        after = after._replace(levels=jnp.where(is_owed, OWED, after.levels))
    candidates = jnp.where(jnp.concatenate([is_met, ticks]), np.append(event_of, base.timetable(args).event_of), -1)
    event = jnp.max(candidates, initial=-1)
    if switching.events:
        x, is_set = base.pulsed(t, y, before, event, args)
        is_set &= populations
        negative = is_set & (x < -_ROUNDING * jnp.abs(base.densities(y, before)))
        progress = progress.failing(jnp.any(negative), Status.NEGATIVE, jnp.argmax(negative))
        progress = progress.failing(~jnp.all(jnp.isfinite(x)), Status.NOT_FINITE, jnp.argmin(jnp.isfinite(x)))
        after = after._replace(log=jnp.where(is_set, x > 0, after.log), held=after.held & ~(is_set & (x > 0)))
        emptied |= is_set & (x < 0)
    if switching.triggers:
        chatters = is_met & (t - record.fired <= _TOO_SOON * t)
        progress = progress.failing(jnp.any(chatters), Status.CHATTERS, jnp.argmax(chatters))

    change = Change(before, after, jnp.where(coming.at_once, -1, coming.cause), event, emptied)
    moved = solver.system.jump(t, y, change, args)
    n = base.family.n
    has_gone = populations & ~after.log & (moved[:n] == 0) & (before.log | (y[:n] != 0) | after.held & ~before.held)
    record = progress.record._replace(
        fired=jnp.where(jnp.where(event_of >= 0, is_met, moves), t, record.fired),
        latest=jnp.where(jnp.any(moves), jnp.sum(moves.astype(int) * np.arange(switching.count)), record.latest),
        emptied=jnp.where(has_gone, t, record.emptied),
    )
    # The rates change little at a row of a linear input, so the last polynomial is still a good guess.
    is_row = jnp.any(ticks) & (event < 0)
    guide = progress.guide._replace(coefficients=jnp.where(is_row, progress.guide.coefficients, 0.0))
    landing = Landing(t, moved, after.log)
    return progress._replace(y=moved, mode=after, record=record, guide=guide, landing=landing), change


def _in_their_order(is_met: Flags, others: Flags, has_ticked: Flag) -> tuple[Flags, Flags]:
    """The condition whose event happens now, and those that are owed. Rounding must not decide which goes first."""
    waits = jnp.any(is_met & (jnp.cumsum(others.astype(int)) > 0))
    return is_met & ~waits, others & (jnp.any(is_met) | has_ticked) | is_met & waits


def _are_being_met(solver: Solver, progress: Progress) -> Flags:
    """The conditions that turn true at this instant. Their events happen, whatever an earlier one does to them."""
    base, (args, (t, y, mode)) = solver.base, without_derivative((solver.args, progress[:3]))
    own = y[: base.family.n + 1]
    (heights, sizes), (slopes, _) = jax.jvp(
        lambda s, v: base.heights(s, v, mode, args), (t, own), (jnp.ones(()), base.rates(t, own, mode, args))
    )
    near = jnp.maximum(_TOGETHER, _TOGETHER_TOLERANCES * solver.accuracy.rtol) * sizes
    is_waiting = (base.switching.shapes == Shape.TRIGGER) & (mode.levels < 0)
    return is_waiting & ((heights > near) | (heights >= -near) & (slopes > 0))


def _counted(progress: Progress, last: Coming, guard_count: int, horizon: Scalar) -> Progress:
    """Refuse changes that come too fast for the run ever to end."""
    record = progress.record
    changes = record.changes + jnp.asarray((last.cause >= 0) & (last.cause < guard_count), int)
    is_due = changes >= _BETWEEN_COUNTS
    elapsed, remaining = progress.t - record.counted_since, jnp.where(jnp.isfinite(horizon), horizon - progress.t, 0.0)
    chatters = is_due & (elapsed * progress.budget <= remaining * changes.astype(float))
    changes, since = choose(is_due, (0, progress.t), (changes, record.counted_since))
    progress = progress._replace(record=record._replace(changes=changes, counted_since=since))
    return progress.failing(chatters, Status.CHATTERS, record.latest)


def _reviewed(solver: Solver, progress: Progress, last: Count) -> tuple[Progress, Coming]:
    """What must change next at this instant: a switch that is on the wrong side, a zero, or a clock that is due."""
    base, args, (t, y, mode) = solver.base, solver.args, progress[:3]
    switching, x = base.switching, base.densities(y, mode)
    clear = jnp.maximum(_CLEAR, jnp.where(switching.on_states, _CLEAR_TOLERANCES * solver.accuracy.rtol, 0.0))
    is_moved = jnp.any(switching.needs & (progress.record.fired == t)[None], axis=1) & (progress.record.fired < t)
    clear = jnp.where(is_moved & ~mode.sliding, _MOVED, clear)
    guards, (heights, sizes) = base.guards(t, y, mode, args), base.heights(t, y, mode, args)
    fails = guards.values < -jnp.concatenate([clear, clear, np.zeros(len(x))]) * guards.sizes
    down, up, zero = jnp.split(fails, [switching.count, 2 * switching.count])
    levels, is_trigger = levels_at(jnp, heights, switching.is_stairs), switching.shapes == Shape.TRIGGER
    up |= is_trigger & (mode.levels == OWED)

    surface = bounds_of(jnp, mode.levels, switching.is_stairs)[1]
    is_off = mode.sliding & (jnp.abs(heights - surface) > clear * sizes) & switching.can_slide
    above = beyond(jnp, mode.levels, jnp.ones(switching.count), switching.is_stairs)
    levels = jnp.where(mode.sliding & ~is_off, jnp.where(down, mode.levels, above), levels)
    # The last change may have made a surface zero throughout, as in step(max(0, x)).
    moved = jnp.any(jnp.stack(_chosen(solver, last)[:2]), axis=0)
    # So may an event, by giving a flag the very value with which it is compared.
    may_tie = jnp.any(switching.needs & moved[None], axis=1) | switching.is_steady
    is_tied = may_tie & (heights == 0) & (levels != mode.levels) & ~mode.sliding
    # An event that puts the state back on its own threshold can happen again.
    is_rearmed = moved & switching.rearms & (mode.levels > 0) & (heights <= clear * sizes)
    levels = jnp.where(is_trigger, jnp.where(up, 1.0, -1.0), levels)
    down |= is_off | is_tied & ~is_trigger | is_rearmed

    due = base.timetable(args).due(mode.ticks) <= t + SAME_TIME * solver.clock(t)
    wanted = jnp.concatenate([down, up, zero & mode.held, due])
    # Inner switches go first, since the others may be wrong only through them.
    rank = np.concatenate([np.tile(np.arange(switching.count), 2), switching.count + np.arange(len(x) + len(due))])
    cause = jnp.where(jnp.any(wanted), jnp.argmin(jnp.where(wanted, rank.astype(float), np.inf)), NOTHING)
    if switching.can_slide.any():
        is_tangled = (cause == NOTHING) & base.motion(t, x, mode, args).is_tangled
        progress = progress.failing(is_tangled, Status.TANGLED, progress.record.latest)
    drained = base.drained(t, y, mode, args) & (cause == NOTHING)
    progress = progress.failing(jnp.any(drained), Status.NEGATIVE, jnp.argmax(drained))
    return progress, Coming(cause, cause < base.guard_count, levels, jnp.zeros((), bool))
