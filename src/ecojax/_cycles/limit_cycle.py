"""Converging to a periodic orbit."""

import enum
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.kernels import compiled
from .._integration.coordinates import EMPTIED
from .._models import algebra
from .._models.base import Model, starting_state
from .._models.delays import refuse_delays
from .._models.family import Family
from .._models.forcing import forcing_for, needs_period, repeats
from .._models.restarting import with_parameters_for
from .._numerics.newton import implicit
from .._steady.chart import Chart, chart_on
from .._steady.points import HopfPoint, Point
from .._steady.solve import resolve_point
from .._structure.totals import Reference
from .._structure.varied import Varied, require_totals, vary
from .._support.arrays import Count, Elementwise, Flag, Floats, Scalar, State, Theta, Vector
from .._support.errors import InputError, positive_number, whole_number
from .._support.reopened import solvable
from .._support.tracing import is_traced, namespace, nan_unless, on_host, raise_on_failure
from .checks import follows_the_rates
from .collocation import (
    as_orbit,
    as_vector,
    condense,
    fixed_parameter,
    phase_row,
    residual,
    solve,
)
from .follow import MOST_INTERVALS, follow, polish
from .guesses import INTERVALS, after_forcing, from_hopf, from_trajectory
from .mesh import Orbit, remeshed
from .nodes import System
from .orbit import LimitCycle, Solved, describe
from .settle import Engine, begin, engine_for, settle
from .sighting import Outcome

# The multipliers are trusted if the trivial one is this close to 1.
TRUSTED_ERROR = 1e-5
# A simulation is a usable guess if it returns to these shares, free and forced. Within the last it has settled.
_RETURNS, _RETURNS_FORCED, _SETTLED = 1e-3, 0.05, 1e-6
# A trajectory with a residual below the first is an orbit already. It is one of a family if a multiplier is as close to
# 1 as the second, and cannot be differentiated within the third.
_CLOSES, _IN_A_FAMILY, _NOT_ISOLATED = 1e-7, 1e-6, 1e-7


class Status(enum.IntEnum):
    """How the search for an orbit ended."""

    OK = 0
    AT_REST = 1
    NOT_PERIODIC = 2
    BLOWS_UP = 3
    NOT_CONVERGED = 4
    WRONG_SIDE = 5
    INACCURATE = 6
    DISAGREES = 7
    EMPTIES = 8
    NO_SUCH_PERIOD = 9


# A relaxation oscillation is lost on a coarse mesh, and is then tried again on this many intervals.
_MESH_FAILURES, _FINE_MESH = (Status.NOT_CONVERGED, Status.INACCURATE), 1024


class Source(enum.Enum):
    """What a first guess comes from: a `FromState`, a Hopf point, or a solved orbit."""

    STATE = enum.auto()
    HOPF = enum.auto()
    ORBIT = enum.auto()


class FromState(NamedTuple):
    """An initial state, a guess for the period if there is one, and a chart that suits any face."""

    x: State
    period: Scalar | None
    template: Chart


class _Guess(NamedTuple):
    """An orbit, for the wanted numbers or for others, and a status.

    It grows in its `shape` on the way to the wanted numbers. It `must_be_stable` if a simulation has only come near
    it, since that is then no evidence for an unstable one.
    """

    solved: Solved
    shape: Elementwise
    status: Count
    must_be_stable: Flag


MESSAGES: dict[int, str] = {
    Status.DISAGREES: (
        "The orbit that was found does not follow the model's own rates: the model has other faces or conserved sums "
        "than the one that x0 came from. Start from a state."
    ),
    Status.EMPTIES: (
        "A population is zero during part of each period, so the orbit has no logarithm of it. "
        "Leave that state out of positive=, which makes it signed."
    ),
    Status.NO_SUCH_PERIOD: "The equations or the events do not repeat after forcing_period.",
    Status.AT_REST: "The state settles on an equilibrium, not on a cycle. ej.equilibria(model) lists them.",
    Status.NOT_PERIODIC: (
        "The state settles on nothing periodic. "
        "It may be chaotic (see ej.lyapunov) or quasi-periodic, or too slow or too stiff to settle within max_steps."
    ),
    Status.BLOWS_UP: "The trajectory from this state cannot be followed: it blows up, or its rates stop being finite.",
    Status.NOT_CONVERGED: (
        "Newton's method found no periodic orbit from this start. "
        "If its branch folds on the way, use ej.diagram(...).cycles_at(value)."
    ),
    Status.WRONG_SIDE: (
        "The model is not on the side of the Hopf point where its cycle appears. Move the parameter to that side."
    ),
    Status.INACCURATE: "The orbit is not resolved: its trivial multiplier is far from 1. Raise intervals.",
}


def limit_cycle(
    model: Model,
    x0: Any = None,
    *,
    period: Any = None,
    forcing_period: Any = None,
    intervals: int | None = None,
    max_steps: int = 200_000,
) -> LimitCycle:
    """Converge to a periodic orbit, stable or not. Works under `jit`, `vmap`, `grad` and `jacfwd`.

    >>> import ecojax as ej
    >>> cycle = ej.limit_cycle(ej.models.NajiMustafa(lam=0.5), [10, 10, 10])
    >>> print(f"{cycle.period:.5f} {cycle.minimum[1]:.3g}")
    98.28956 5.84e-45

    Args:
        model: The model.
        x0: Where to start. A state is simulated until it settles, and None stands for `model.initial`. The cycle of a
            Hopf point, or a `LimitCycle` of another model, is followed to this model's parameters.
        period: A guess for the period. With it, x0 must lie near the orbit, and is not simulated first.
        forcing_period: The period of a seasonally forced model. It is a number, or a formula in the parameters such
            as "2*pi/omega", which derivatives follow. The orbit's period is a whole multiple of it, up to 16. For a
            model whose only forcing is periodic events, it is by default their longest period. For a cycle as x0 it is
            that cycle's.
        intervals: The size of the mesh. A plain call enlarges it as needed. Under a transformation it is fixed: 64, or
            the size of x0's mesh.
        max_steps: The most solver steps to wait for a state to settle.
    """
    x0 = solvable(x0)
    model = model if isinstance(x0, Point | LimitCycle) else with_parameters_for(model, x0, "x0")
    varied = vary(model)
    family, theta = varied.family, varied.theta
    intervals = None if intervals is None else whole_number("intervals", intervals, 4, MOST_INTERVALS)
    period = period if period is None or is_traced(period) else positive_number("period", period)
    forced = not algebra.is_autonomous(family)
    require_totals(varied, "limit_cycle")
    if period is not None and not forced:
        refuse_delays(family, "limit_cycle with period=")
    forcing = _period_of_forcing(family, theta, forcing_period, x0)
    owner = x0.model if isinstance(x0, Point) else x0
    if isinstance(x0, Point | LimitCycle) and owner.states != family.states:
        raise InputError("x0 belongs to a model with other states.")
    source, start = _source(varied, x0, period)
    if source is not Source.STATE and model.initial is None:
        # The totals may come from an initial state, and are then those of x0's own model.
        known = start.system.theta if source is Source.ORBIT else start._anchor.setting.theta
        theta = namespace(known, theta).where(np.arange(family.size) < family.first_initial, theta, known)
    run = _traced if is_traced(theta, start, forcing) else _plain
    most_steps = float(whole_number("max_steps", max_steps))
    cycle, status = run(family, source, intervals, forced, theta, start, forcing, most_steps)
    if run is _plain and source is Source.STATE and intervals is None and status in _MESH_FAILURES:
        cycle, status = run(family, source, _FINE_MESH, forced, theta, start, forcing, most_steps)
    raise_on_failure(cycle, status, MESSAGES)
    return cycle


def _period_of_forcing(family: Family, theta: Theta, given: Any, x0: Any) -> Scalar:
    """Zero if there is no forcing. That of a cycle as x0 stands in where the model has no events to tell it."""
    cycle = x0 if isinstance(x0, LimitCycle) else getattr(x0, "cycle", None)
    if given is None and cycle is not None and not algebra.is_autonomous(family) and needs_period(family):
        known = on_host(cycle._solved.system.forcing)
        given = known if is_traced(known) or known else None
    if given is not None and is_traced(given):
        # Only the kind of forcing can be checked here. `_traced` checks its period.
        forcing_for(family, np.zeros((0, family.size)), 1.0, "limit_cycle")
        return given
    forcing = forcing_for(family, theta[None], given, "limit_cycle")
    return 0.0 if forcing is None else forcing.period(family, theta)


def _source(varied: Varied, x0: Any, period: Scalar | None) -> tuple[Source, Any]:
    if isinstance(x0, HopfPoint):
        return Source.HOPF, resolve_point(x0, varied.model)[0]
    if isinstance(x0, LimitCycle) or isinstance(x0, Point) and isinstance(x0._anchor, Solved):
        return Source.ORBIT, on_host(x0._solved if isinstance(x0, LimitCycle) else x0._anchor)
    if isinstance(x0, Point):
        raise InputError(f"x0 must be a state, a Hopf point or a cycle, not a point of the kind {x0.kind}.")
    family = varied.family
    # Any species may die out on the way, so the boundary is that of the smallest face.
    template = chart_on(varied.structure, family.signed, np.ones(family.n), Reference.fixed(np.zeros(family.n)))
    return Source.STATE, FromState(starting_state(varied.model, x0) * varied.structure.interior, period, template)


def _guess(
    family: Family,
    source: Source,
    count: int | None,
    forced: bool,
    theta: Theta,
    start: Any,
    forcing: Scalar,
    most_steps: Scalar,
) -> _Guess:
    xp = namespace(theta, start)
    fine, must_be_stable = xp.zeros((), int), xp.asarray(False)
    if source is Source.ORBIT:
        solved = start._replace(orbit=remeshed(start.orbit, count)) if count else start
        return _Guess(solved, 0.0, fine, must_be_stable)
    if source is Source.HOPF:
        solved, shape, bend = from_hopf(family, start, count or INTERVALS)
        square = (theta - solved.system.theta)[start._anchor.setting.places[0]] / bend
        status = xp.where(square > 0, 0, Status.WRONG_SIDE)
        return _Guess(solved, xp.sqrt(xp.abs(square)) * shape, status, must_be_stable)
    (x0, period, template), engine = start, engine_for(family)
    if period is not None:
        here = begin(family, theta, x0)
        present, status = here.log, fine
        if forced:
            period = forcing * xp.maximum(xp.round(period / forcing), 1)
    elif forced:
        here, present, seasons, gap = after_forcing(family, theta, begin(family, theta, x0), forcing)
        period, must_be_stable = xp.asarray(seasons, float) * forcing, gap > _SETTLED
        status = xp.where(gap < _RETURNS_FORCED, 0, xp.where(xp.isnan(gap), Status.BLOWS_UP, Status.NOT_PERIODIC))
    else:
        seen = settle(family, template.laws, theta, x0, most_steps)
        if xp is np and seen.is_strained and seen.kind == Outcome.UNRESOLVED and engine is not Engine.HYBRID:
            engine = Engine.HYBRID
            seen = settle(family, template.laws, theta, x0, most_steps, engine=engine)
        here, present = seen.start._replace(y=seen.origin), seen.persists
        period, must_be_stable = seen.period, seen.kind != Outcome.CYCLE
        status = xp.select(
            [seen.kind == Outcome.EQUILIBRIUM, seen.kind == Outcome.FAILED, ~(seen.gap < _RETURNS)],
            [Status.AT_REST, Status.BLOWS_UP, Status.NOT_PERIODIC],
            0,
        )
    # After a failure the trajectory is sampled all the same, but over no time.
    period = xp.where(status == 0, period, 1e-300)
    solved = from_trajectory(family, theta, here, present, period, template, forcing, count or INTERVALS, engine)
    return _Guess(solved, 0.0, xp.where(xp.any(solved.orbit.u == EMPTIED), Status.EMPTIES, status), must_be_stable)


def _plain(
    family: Family,
    source: Source,
    count: int | None,
    forced: bool,
    theta: Theta,
    start: Any,
    forcing: Scalar,
    most_steps: Scalar,
) -> tuple[Any, Count]:
    with np.errstate(all="ignore"):
        solved, shape, status, must_be_stable = _guess(family, source, count, forced, theta, start, forcing, most_steps)
        if status or not np.isfinite(solved.orbit.u).all():
            return None, status or Status.BLOWS_UP
        if source is Source.STATE:
            # In a conservative system every orbit is periodic, and the trajectory itself is the answer.
            cycle = describe(family, solved)
            closes = np.abs(condense(family, *solved).residual).max() < _CLOSES
            if closes and not forced and np.abs(cycle.multipliers[1:] - 1).min(initial=1) < _IN_A_FAMILY:
                return _finish(cycle, np.False_), 0
        else:
            solved, ok = follow(family, solved, shape, theta, forcing, True)
            if not ok:
                return None, Status.NOT_CONVERGED
        solved, ok = polish(family, solved)
        if not ok:
            return None, Status.NOT_PERIODIC if must_be_stable else Status.NOT_CONVERGED
        cycle = describe(family, solved)
    return _finish(cycle, cycle.stable), _verdict(family, cycle, must_be_stable)


def _finish(cycle: LimitCycle, stable: Flag) -> LimitCycle:
    return jax.device_put(replace(cycle, stable=stable))


def _verdict(family: Family, cycle: LimitCycle, must_be_stable: Flag) -> Count:
    failures = {
        Status.NOT_PERIODIC: must_be_stable & ~cycle._attracts,
        Status.INACCURATE: ~(cycle.error < TRUSTED_ERROR),
        Status.DISAGREES: ~follows_the_rates(family, cycle._solved),
    }
    return namespace(cycle).select(list(failures.values()), list(failures), Status.OK)


@compiled(static=4)
def _traced(
    family: Family,
    source: Source,
    count: int | None,
    forced: bool,
    theta: Theta,
    start: Any,
    forcing: Scalar,
    most_steps: Scalar,
) -> tuple[LimitCycle, Count]:
    fixed = jax.lax.stop_gradient((theta, start, forcing, most_steps))
    solved, shape, status, must_be_stable = _guess(family, source, count, forced, *fixed)
    (system, orbit), ok = follow(family, solved, jnp.asarray(shape), fixed[0], fixed[2], status == 0)
    chart = system.chart._replace(reference=Reference.fixed(start.x)) if source is Source.STATE else system.chart
    system = system._replace(chart=chart, theta=theta, forcing=forcing + jnp.zeros(()))
    cycle = describe(family, with_derivatives(family, system, orbit, forced))
    isolated = jnp.all(jnp.abs(cycle.multipliers[(not forced) :] - 1) > _NOT_ISOLATED)
    status = jnp.select(
        [status != 0, ~ok | ~isolated], [status, Status.NOT_CONVERGED], _verdict(family, cycle, must_be_stable)
    )
    if forced:
        status = jnp.where(repeats(family, fixed[0], fixed[2]), status, Status.NO_SUCH_PERIOD)
    return replace(nan_unless(status == 0, cycle), ok=status == 0, stable=cycle.stable & (status == 0)), status


def with_derivatives(family: Family, system: System, orbit: Orbit, forced: bool) -> Solved:
    """In JAX: a converged orbit, with the derivatives in its system that the implicit function theorem gives it."""
    seasons = jnp.round(jnp.exp(orbit.log_period) / jax.lax.stop_gradient(system.forcing)) if forced else None
    rows = jnp.stack([phase_row(jax.lax.stop_gradient(system), orbit), fixed_parameter(orbit)])

    def equations(z: Vector, args: Any) -> Floats:
        own, widths, border, turns = args
        if turns is None:
            return jnp.concatenate([residual(family, own, as_orbit(z, widths)), border @ z])
        log_period = jnp.log(turns * own.forcing)
        forced_orbit = as_orbit(z, widths)._replace(log_period=log_period)
        return jnp.concatenate([residual(family, own, forced_orbit), border @ z - jnp.stack([log_period, 0.0])])

    def newton(z: Vector, args: Any, right: Floats) -> Floats:
        return solve(condense(family, args[0], as_orbit(z, args[1])), args[2], right[:, None])[:, 0]

    z = implicit(equations, newton, as_vector(orbit), (system, orbit.widths, rows, seasons))
    return Solved(system, as_orbit(z, orbit.widths))
