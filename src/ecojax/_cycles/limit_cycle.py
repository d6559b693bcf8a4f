"""Converging to a periodic orbit."""

import enum
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.kernels import compiled
from .._models import algebra
from .._models.base import Model, starting_state
from .._models.family import Family
from .._models.graph import values_on_face
from .._numerics.newton import implicit
from .._steady.chart import Chart, chart_on
from .._steady.points import HopfPoint, Point
from .._steady.solve import resolve_point
from .._structure.totals import Reference
from .._structure.varied import Varied, vary
from .._support.arrays import Count, Elementwise, Flag, Floats, Scalar, State, Theta, Vector
from .._support.errors import InputError, positive_number, whole_number
from .._support.tracing import choose, is_traced, namespace, nan_unless, on_host, raise_on_failure, while_loop
from .checks import follows_the_rates
from .collocation import (
    System,
    as_orbit,
    as_vector,
    converge,
    fixed_parameter,
    least_intervals,
    linearise,
    phase_row,
    residual,
    solve,
)
from .guesses import INTERVALS, after_forcing, from_hopf, from_trajectory
from .mesh import Orbit, interpolate, remeshed, shares_needed
from .orbit import LimitCycle, Solved, describe
from .settle import Outcome, begin, settle

MOST_INTERVALS = 2000
# The multipliers are trusted if the trivial one is this close to 1.
TRUSTED_ERROR = 1e-5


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


MESSAGES: dict[int, str] = {
    Status.DISAGREES: (
        "The orbit that was found does not follow the model's own rates: the model has other faces or conserved sums "
        "than the one that x0 came from. Start from a state."
    ),
    Status.AT_REST: "The state settles on an equilibrium, not on a cycle. ej.equilibria(model) lists them.",
    Status.NOT_PERIODIC: (
        "The state settles on nothing periodic. "
        "It may be chaotic (see ej.lyapunov) or quasi-periodic, or it converges too slowly for max_steps."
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
        forcing_period: The period of a seasonally forced model. The orbit's is a whole multiple of it, up to 16.
        intervals: The size of the mesh. A plain call enlarges it as needed. Under a transformation it is fixed: 64, or
            the size of x0's mesh.
        max_steps: The most solver steps to wait for a state to settle.
    """
    varied = vary(model)
    family, theta = varied.family, varied.theta
    intervals = None if intervals is None else whole_number("intervals", intervals, 4, MOST_INTERVALS)
    period, forcing = (
        v if v is None or is_traced(v) else positive_number(k, v)
        for k, v in (("period", period), ("forcing_period", forcing_period))
    )
    forced = not algebra.is_autonomous(family)
    _check_forcing(family, theta, forcing)
    if (
        isinstance(x0, Point | LimitCycle)
        and (x0.states if isinstance(x0, LimitCycle) else x0.model.states) != family.states
    ):
        raise InputError("x0 belongs to a model with other states.")
    source, start = _source(varied, x0, period)
    if source is not Source.STATE and model.initial is None:
        # The totals may come from an initial state, and are then those of x0's own model.
        known = start.system.theta if source is Source.ORBIT else start._anchor.setting.theta
        theta = namespace(known, theta).where(np.arange(family.size) < family.first_initial, theta, known)
    run = _traced if is_traced(theta, start, forcing) else _plain
    most_steps = float(whole_number("max_steps", max_steps))
    cycle, status = run(family, source, intervals, forced, theta, start, forcing if forced else 0.0, most_steps)
    raise_on_failure(cycle, status, MESSAGES)
    return cycle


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


def _check_forcing(family: Family, theta: Theta, forcing: Scalar | None) -> None:
    autonomous = algebra.is_autonomous(family)
    if autonomous != (forcing is None):
        raise InputError(
            "These equations do not depend on the time t, so leave out forcing_period."
            if autonomous
            else "These equations depend on the time t. Give the period of that forcing as forcing_period=."
        )
    if forcing is not None and not is_traced(theta, forcing):
        times, xs = forcing * np.array([0.137, 0.419, 0.773]), np.linspace(0.6, 1.4, 3 * family.n).reshape(3, -1)
        program = algebra.program_for(family, algebra.rates)
        now, later = (values_on_face(family, program, theta, xs, t) for t in (times, times + forcing))
        if not np.allclose(now, later, rtol=1e-5, atol=0, equal_nan=True):
            raise InputError(f"The equations do not repeat after forcing_period = {forcing:g}.")


def _guess(
    family: Family,
    source: Source,
    count: int | None,
    forced: bool,
    theta: Theta,
    start: Any,
    forcing: Scalar,
    most_steps: Scalar,
) -> tuple[Solved, Elementwise, Count, Flag]:
    """An orbit, for theta or for other values; the shape in which it grows on the way to theta; a status; and whether
    only a stable orbit would be the one that was asked for."""
    xp = namespace(theta, start)
    fine, anything = xp.zeros((), int), xp.asarray(False)
    if source is Source.ORBIT:
        return start._replace(orbit=remeshed(start.orbit, count)) if count else start, 0.0, fine, anything
    if source is Source.HOPF:
        solved, shape, bend = from_hopf(family, start, count or INTERVALS)
        square = (theta - solved.system.theta)[start._anchor.setting.places[0]] / bend
        return solved, xp.sqrt(xp.abs(square)) * shape, xp.where(square > 0, 0, Status.WRONG_SIDE), anything
    x0, period, template = start
    if period is not None or forced:
        here = on_host(begin(family, theta, x0))
        present, status = here.log, fine
        if period is None:
            here, present, seasons, gap = after_forcing(family, theta, here, forcing)
            period, status = (
                seasons * forcing,
                xp.where(gap < 0.05, 0, xp.where(xp.isnan(gap), Status.BLOWS_UP, Status.NOT_PERIODIC)),
            )
            anything = gap > 1e-6
        elif forced:
            period = forcing * xp.maximum(xp.round(period / forcing), 1)
    else:
        seen = settle(family, template.laws, theta, x0, most_steps)
        here, present, period, anything = (
            seen.start._replace(y=seen.origin),
            seen.persists,
            seen.period,
            seen.kind != Outcome.CYCLE,
        )
        status = xp.select(
            [seen.kind == Outcome.EQUILIBRIUM, seen.kind == Outcome.FAILED, ~(seen.gap < 1e-3)],
            [Status.AT_REST, Status.BLOWS_UP, Status.NOT_PERIODIC],
            0,
        )
    period = xp.where(status == 0, period, 1e-300)
    return (
        from_trajectory(family, theta, here, present, period, template, forcing, count or INTERVALS),
        0.0,
        status,
        anything,
    )


def _follow(family: Family, solved: Solved, shape: Elementwise, theta: Theta, wanted: Flag) -> tuple[Solved, Flag]:
    """Move the parameters to theta in steps. They move as s², so that a cycle from a Hopf point grows as s."""
    xp, (system, orbit) = namespace(solved, theta), solved
    growing = xp.abs(shape).max()
    far = xp.any(theta != system.theta)

    def advance(state: Any) -> Any:
        known, done, step, tries = state
        s = xp.minimum(done + step, 1.0)
        centre = known.mean(known.u)[None, None]
        stretch = xp.where((growing > 0) & (done > 0), xp.minimum(s / xp.maximum(done, 1e-300), 2.0), 1.0)
        guess = known._replace(u=centre + stretch * (known.u - centre) + xp.where(done > 0, 0.0, s) * shape)
        new, ok = converge(family, system._replace(theta=system.theta + s**2 * (theta - system.theta)), guess)
        # A long jump can land on another branch.
        ok &= ~far | (xp.abs(new.log_period - guess.log_period) < 0.15) & (
            xp.abs(xp.log((new.amplitude + 1e-9) / (guess.amplitude + 1e-9))) < 0.3
        )
        return choose(
            ok, (new, s, step * 1.5, tries + 1), (known, done, (s - done) * xp.where(far, 0.4, 0.0), tries + 1)
        )

    first = (orbit, xp.zeros(()), wanted * xp.minimum(1.0, 0.2 / (growing + 1e-300)), xp.zeros((), int))
    orbit, done, *_ = while_loop(
        lambda state: (state[1] < 1) & (state[2] > 1e-3 * first[2]) & (state[3] < 80), advance, first, xp
    )
    return Solved(system._replace(theta=theta), orbit), done == 1


def shortest(system: System, orbit: Orbit) -> Orbit:
    """An orbit that goes round several times, cut to one."""
    for k in range(16, 1, -1):
        if system.forcing and np.round(np.exp(orbit.log_period) / system.forcing) % k:
            continue
        if (
            np.abs(interpolate(orbit.u, orbit.widths, (orbit.phases[:, -1] + 1 / k) % 1) - orbit.u[:, -1]).max()
            < 1e-4 * orbit.amplitude + 1e-10
        ):
            return Orbit(
                interpolate(orbit.u, orbit.widths, orbit.phases / k), orbit.widths, orbit.log_period - np.log(k)
            )
    return orbit


def polish(family: Family, solved: Solved) -> tuple[Solved, bool]:
    """Converge in NumPy, to the minimal period and on as large a mesh as that needs."""
    system = solved.system
    orbit, ok = converge(family, *solved)
    for _ in range(4):
        cut = shortest(system, orbit) if ok else solved.orbit
        shares = np.maximum(shares_needed(cut.u, 2e-7), least_intervals(cut, linearise(family, system, cut)))
        if (cut is orbit or not ok) and (shares.max() < 1.5 or len(shares) >= MOST_INTERVALS):
            break
        count = min(max(int(1.4 * shares.sum()), len(shares)), MOST_INTERVALS)
        orbit, ok = converge(family, system, remeshed(cut, count, shares), adaptations=0)
    return Solved(system, orbit), bool(ok)


def _plain(
    family: Family, source: Source, count: int | None, forced: bool, theta: Theta, *rest: Any
) -> tuple[Any, Count]:
    with np.errstate(all="ignore"):
        solved, shape, status, must_be_stable = _guess(family, source, count, forced, theta, *rest)
        if status or not np.isfinite(solved.orbit.u).all():
            return None, status or Status.BLOWS_UP
        if source is Source.STATE:
            # In a conservative system every orbit is periodic, and the trajectory itself is the answer.
            cycle = describe(family, solved, forced)
            closes = np.abs(linearise(family, *solved).residual).max() < 1e-7
            if closes and not forced and np.abs(cycle.multipliers[1:] - 1).min(initial=1) < 1e-6:
                return _finish(cycle, np.False_), 0
        else:
            solved, ok = _follow(family, solved, shape, theta, True)
            if not ok:
                return None, Status.NOT_CONVERGED
        solved, ok = polish(family, solved)
        if not ok:
            return None, Status.NOT_PERIODIC if must_be_stable else Status.NOT_CONVERGED
        cycle = describe(family, solved, forced)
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
    (system, orbit), ok = _follow(family, solved, jnp.asarray(shape), fixed[0], status == 0)
    chart = system.chart._replace(reference=Reference.fixed(start.x)) if source is Source.STATE else system.chart
    system = system._replace(chart=chart, theta=theta, forcing=forcing + jnp.zeros(()))
    seasons = jnp.round(jnp.exp(orbit.log_period) / fixed[2]) if forced else None
    rows = jnp.stack([phase_row(jax.lax.stop_gradient(system), orbit), fixed_parameter(orbit)])

    def equations(z: Vector, args: Any) -> Floats:
        own, widths, border, turns = args
        closing = border @ z - (0.0 if turns is None else jnp.stack([jnp.log(turns * own.forcing), 0.0]))
        return jnp.concatenate([residual(family, own, as_orbit(z, widths)), closing])

    def newton(z: Vector, args: Any, right: Floats) -> Floats:
        return solve(linearise(family, args[0], as_orbit(z, args[1])), args[2], right[:, None])[:, 0]

    z = implicit(equations, newton, as_vector(orbit), (system, orbit.widths, rows, seasons))
    cycle = describe(family, Solved(system, as_orbit(z, orbit.widths)), forced)
    isolated = jnp.all(jnp.abs(cycle.multipliers[(not forced) :] - 1) > 1e-7)
    status = jnp.select(
        [status != 0, ~ok | ~isolated], [status, Status.NOT_CONVERGED], _verdict(family, cycle, must_be_stable)
    )
    return replace(nan_unless(status == 0, cycle), ok=status == 0, stable=cycle.stable & (status == 0)), status
