"""Choosing between the solver for smooth equations and the hybrid one, under any transformation.

A smooth model is first given to Taylor's method. If that finds it stiff, or cannot follow a population to or from zero,
the hybrid solver starts again. Compiling the second takes seconds, so ecojax's own batches leave it out of their first
pass, and run again only those members that ask for it.
"""

import enum
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state

from .._models.delays import is_delayed
from .._models.family import Family
from .._models.hybrid import has_unguarded_pulses, is_hybrid, warn_of_hidden_jumps
from .._support.arrays import Count, Flag, Flags, Floats, Leaves, Mask, Scalar, State, Vector
from .._support.errors import InputError
from .._support.tracing import choose, is_traced, namespace
from .accuracy import MOST_STIFF_STATES, accuracy_for
from .adjoint import Adjoint
from .coordinates import Arguments, LogField, enter, leave, start_at
from .flow import flow
from .saving import Method, Status

# A state that has grown by this factor may have blown up.
_BLOWN_UP = 1e6
# The steps that the solver for delays keeps, unless it is asked for more.
STORED_STEPS = 1024


class Route(enum.Enum):
    """Which solvers a program holds."""

    SMOOTH = enum.auto()
    EITHER = enum.auto()
    HYBRID = enum.auto()
    # The hybrid solver, with the Jacobian from the first step.
    STIFF = enum.auto()
    DELAYED = enum.auto()


class Plan(NamedTuple):
    """The static choices of a solve. `present` promises that no population starts at zero."""

    route: Route
    method: Method = Method()
    present: bool = False
    stored_steps: int = STORED_STEPS


class Solved(NamedTuple):
    """The coordinates at the save times, and which of them are logarithms.

    Attributes:
        wants_hybrid: Whether the smooth solver failed in a way that the hybrid one may not.
        emptied: When each population last reached zero, counted from the start, or infinity.
    """

    us: Floats
    log: Flags
    status: Count
    wants_hybrid: Flag
    emptied: State


def plan_for(family: Family, solver: Any, adjoint: Any = None, unroll: bool = False) -> Plan:
    """The plan that a user's `solver` and `adjoint` arguments ask for."""
    warn_of_hidden_jumps(family, reads_graph=False)
    name = solver if isinstance(solver, str) else "default" if solver is None else ""
    method = Method(adjoint=Adjoint.of(adjoint))
    if is_delayed(family):
        if name not in ("default", "explicit"):
            raise InputError("A model with a delay has an explicit solver of its own, and no other. Leave out solver=.")
        if method.adjoint is Adjoint.REVERSE:
            raise InputError("The reverse adjoint cannot handle a delay. Leave out adjoint=: grad works without it.")
        return Plan(Route.DELAYED)
    if name == "stiff" and family.n > MOST_STIFF_STATES:
        raise InputError(f"The implicit solver takes up to {MOST_STIFF_STATES} states. Leave out solver=.")
    if name == "stiff":
        return Plan(Route.STIFF, method)
    if name == "explicit" and not (is_hybrid(family) or has_unguarded_pulses(family)):
        return Plan(Route.SMOOTH, method._replace(unroll=unroll))
    if name not in ("default", "explicit"):
        from .solver import diffrax_solver

        if (own := diffrax_solver(solver)) is not None and not is_hybrid(family):
            if method.adjoint is Adjoint.REVERSE:
                raise InputError("The reverse adjoint goes through ecojax's own solvers. Leave out solver=.")
            return Plan(Route.SMOOTH, Method(own))
    if is_hybrid(family) or has_unguarded_pulses(family):
        return Plan(Route.HYBRID, method)
    return Plan(Route.EITHER, method._replace(unroll=unroll, gives_way=family.n <= MOST_STIFF_STATES))


def first_interval(ts: Vector) -> Floats:
    """The time until a state is first reported, beside whose value then a seed must be negligible."""
    xp, elapsed = namespace(ts), ts - ts[0]
    return xp.where(elapsed > 0, elapsed, elapsed[-1]).min()


def may_have_plunged(first: State, last: State, log: Mask) -> Flag:
    """Whether steps that shrank to nothing between two states may have met a zero, and not only a blow-up."""
    xp = namespace(first, last, log)
    before, after = (xp.abs(leave(y, log)).max() for y in (first, last))
    return xp.any(log & (last < first - 1)) | (after < _BLOWN_UP * xp.maximum(before, 1.0))


def judged(family: Family, us: Floats, log: Mask, status: Count) -> Solved:
    """What the smooth solver found. It has no accuracy in a population that was absent at first and then moves."""
    xp = namespace(us, log, status)
    absent = ~log & ~family.signed
    # A mask that is known is applied here. XLA would take seconds to fold it over a wide batch.
    has_moved = xp.any(absent[None] & (us != 0) if is_traced(absent) else us[:, absent] != 0)
    has_plunged = (status == Status.STEP_UNDERFLOW) & may_have_plunged(us[0], us[-1], log)
    wants = (status == Status.STIFF) | has_plunged | has_moved & (status != Status.NOT_FINITE)
    status = xp.where(wants & (status == Status.OK), Status.NEGATIVE, status)
    return Solved(us, xp.broadcast_to(log, us.shape), status, wants, xp.full(family.n, np.inf, float))


def solve(
    family: Family, plan: Plan, leaves: Leaves, x0: State, t0: Scalar, ts: Vector, limits: dict[str, Any]
) -> Solved:
    """The trajectory from x0 at t0, in JAX."""
    if plan.route is Route.DELAYED:
        return solve_delayed(family, plan, leaves, x0, t0, ts, limits)[0]
    if plan.route in (Route.HYBRID, Route.STIFF):
        return _hybrid(family, plan, leaves, x0, t0, ts, limits, True)
    start = enter(family, leaves, x0, t0, first_interval(jnp.append(t0, ts)), plan.present)
    args = Arguments((*leaves, t0), None if plan.present else start.log)
    us, status = flow(LogField(family), plan.method, start.y, args, ts - t0, accuracy_for(start, **limits))
    log = ~family.signed if plan.present else start.log
    smooth = judged(family, jnp.concatenate([start.y[None], us]), log, status)
    smooth = smooth._replace(us=us, log=smooth.log[1:])
    if plan.route is Route.SMOOTH:
        return smooth
    return choose(smooth.wants_hybrid, _hybrid(family, plan, leaves, x0, t0, ts, limits, smooth.wants_hybrid), smooth)


def solve_delayed(
    family: Family, plan: Plan, leaves: Leaves, x0: State, t0: Scalar, ts: Vector, limits: Any, history: Any = None
) -> tuple[Solved, Any]:
    """As `solve`, with the solver's own `Path`. With no `History` the past is x0."""
    from .delayed.flow import flow
    from .delayed.walk import Given

    given = jax.tree.map(jnp.asarray, Given(x0, leaves, jnp.asarray(t0, float), history))
    path = flow(family, plan.stored_steps, given, ts - t0, lax.stop_gradient(limits))
    status, never = jnp.astype(path.status, int), jnp.full(family.n, np.inf, float)
    return Solved(path.us, path.log > 0, status, jnp.zeros((), bool), never), path


def _hybrid(
    family: Family, plan: Plan, leaves: Leaves, x0: State, t0: Scalar, ts: Vector, limits: dict[str, Any], wanted: Flag
) -> Solved:
    from .hybrid.equations import Equations
    from .hybrid.flow import flow

    start = start_at(family, x0, lax.stop_gradient(x0))
    args, accuracy = Arguments((*leaves, t0), None), accuracy_for(start, **limits)
    flags = jnp.asarray(plan.route is not Route.HYBRID), jnp.asarray(wanted)
    system, y0 = Equations(family, plan.method.adjoint), jnp.append(start.y, 0.0)
    ys, modes, report = flow(system, False, y0, start.log, args, ts - t0, accuracy, *flags)
    return Solved(ys[:, :-1], modes.log, report.status, jnp.zeros((), bool), report.emptied)


class _Pass(NamedTuple):
    trace: Any
    wishes: list[Flag]


_first_pass: ContextVar[_Pass | None] = ContextVar("first pass", default=None)


@contextmanager
def first_pass(is_first: bool) -> Iterator[list[Flag]]:
    """Leave the hybrid solver out of what is traced here, if it `is_first`. The list gets each `wants_hybrid`."""
    own = _Pass(get_opaque_trace_state(), [])
    token = _first_pass.set(own if is_first else None)
    try:
        yield own.wishes
    finally:
        _first_pass.reset(token)


def wishes_of_pass() -> list[Flag] | None:
    """The list of a `first_pass`, unless there is none, or another transformation lies between it and here."""
    own = _first_pass.get()
    return own.wishes if own is not None and own.trace == get_opaque_trace_state() else None
