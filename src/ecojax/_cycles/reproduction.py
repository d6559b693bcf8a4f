"""The basic reproduction number, also of a forced model.

With forcing it is that of Bacaër and of Wang and Zhao: the number by which the new infections F(t) must be divided so
that z' = (F(t) / R0 - V(t)) z neither grows nor shrinks over a period of the disease-free orbit.
"""

import enum
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.kernels import compiled
from .._graph.program import Program
from .._models import algebra
from .._models.base import Model, check_model, starting_state
from .._models.family import Family
from .._models.forcing import Forcing, forcing_for, repeats
from .._models.hybrid import is_hybrid
from .._steady.chart import Chart, chart_at
from .._steady.disease_free import ARBITRARY, NO_HOSTS, RUNNING_DOWN, before_infection, disease_free, healthy_face
from .._steady.generation_result import NextGeneration
from .._steady.infection import Infection, gains, infection_of, terms_in_words
from .._steady.reproduction import MESSAGES, Status, next_generation, require_healthy, require_one_state
from .._structure.average import averaged
from .._structure.varied import Varied, vary
from .._support.arrays import Count, Floats, Scalar, State, Theta
from .._support.errors import InputError, NumericalError
from .._support.files import PathLike, write_json
from .._support.reopened import solvable
from .._support.tables import show, table
from .._support.tracing import concrete, is_traced, nan_unless, on_host, raise_on_failure, without_derivative
from .collocation import converge
from .follow import polish
from .generations import Generations, generations_along
from .guesses import INTERVALS, at_rest, from_trajectory
from .limit_cycle import with_derivatives
from .mesh import remeshed
from .orbit import LimitCycle, Solved, describe
from .settle import settle
from .sighting import Outcome

_MESSAGES = {
    **MESSAGES,
    Status.NO_EQUILIBRIUM: "Newton's method found no disease-free orbit near this state. Pass another as state=.",
    Status.NO_DECAY: MESSAGES[Status.NO_DECAY]
    + " Births that come as events cannot be named, and count against decay.",
    Status.UNRESOLVED: "The seasons change too sharply for R0's mesh. Pass the orbit from ej.limit_cycle as state=.",
}
# The steps for which a disease-free population is simulated, if no stable orbit lies near its average.
# It starts this factor away from that.
_STEPS, _ASIDE = 100_000.0, 1.01
# A plain call of a population that is held at one state has this many intervals.
_FINE_MESH = 512
# A neutral population returns to within this in its logarithms, and has a multiplier that is within the next of 1.
_RETURNS, _NEUTRAL = 1e-7, 1e-5
_OWN_SIZE = "Births and deaths balance over a season at any size, so this is the orbit of the initial population."


class _Hosts(enum.Enum):
    """What the population without infection does."""

    HELD = enum.auto()  # it is held at one state
    ATTRACTED = enum.auto()  # it follows an isolated orbit
    NEUTRAL = enum.auto()  # it follows one orbit of a continuum, which Newton's method cannot solve for


class SeasonalNumber(NamedTuple):
    """R0 of a forced model, the new infections of each state as text, and what to know before trusting it."""

    R0: Floats
    terms: dict[str, str]
    notes: list[str]

    def to_json(self, path: PathLike | None = None) -> str:
        """The JSON text, which is also written to `path` if that is given."""
        return write_json("reproduction_number", 1, self._asdict(), path)

    def __repr__(self) -> str:
        head = f"R0 = {show(self.R0, 10)} over the seasons of the disease-free orbit"
        return "\n\n".join([head, table(("new infections of", "terms"), self.terms.items()), *self.notes])


def reproduction_number(
    model: Model,
    infected: str | Sequence[str] | None = None,
    state: Any = None,
    *,
    new_infections: Mapping[str, str] | None = None,
    at: Any = None,
    forcing_period: float | str | None = None,
) -> Floats:
    """R0, the spectral radius of the next-generation matrix F V⁻¹. The arguments are those of `next_generation`.

    >>> import ecojax as ej
    >>> print(f"{ej.reproduction_number(ej.models.SIR(beta=0.5, gamma=0.2, mu=0.05), 'I'):.4f}")
    2.0000

    A forced model takes `forcing_period` as in `limit_cycle`, and gets the periodic R0 of Bacaër and of Wang and Zhao.
    Its `state` is a state near the disease-free orbit at t = 0, or that orbit as a `LimitCycle`.
    """
    found = any_number(model, infected, state, new_infections, at, forcing_period)
    for note in found.notes:
        if note in (ARBITRARY, NO_HOSTS, RUNNING_DOWN):
            warnings.warn(note, stacklevel=2)
    return found.R0


def any_number(
    model: Model, infected: Any, state: Any, new_infections: Any, at: Any, forcing_period: Any
) -> NextGeneration | SeasonalNumber:
    """R0 with what it rests on."""
    check_model(model)
    varied = vary(model)
    if forcing_period is None and algebra.is_autonomous(varied.family):
        return next_generation(model, infected, state, new_infections=new_infections, at=at)
    return _seasonal_number(varied, infected, state, new_infections, at, forcing_period)


def _seasonal_number(
    varied: Varied, infected: Any, state: Any, new_infections: Any, at: Any, forcing_period: Any
) -> SeasonalNumber:
    model, family, theta = varied.model, varied.family, varied.theta
    varied = replace(varied, forcing=forcing_for(family, theta[None], forcing_period, "reproduction_number"))
    require_one_state(state, at)
    infection = infection_of(varied, infected, new_infections)
    order, sick, terms, program = infection
    notes: list[str] = []
    if at is not None:
        guess, hosts = _constant(varied, starting_state(model, at, "at")), _Hosts.HELD
    elif isinstance(state, LimitCycle):
        guess, hosts = on_host(solvable(state)._solved), _Hosts.ATTRACTED
    elif state is not None:
        guess, hosts = _constant(varied, starting_state(model, state, "state")), _Hosts.ATTRACTED
    else:
        guess, hosts, notes = _by_default(varied, infection)
    require_healthy(family, guess.system.chart, sick, "state" if at is None else "at")
    if is_traced(theta, guess):
        number, status = _traced(family, order, program, varied.forcing, hosts is _Hosts.ATTRACTED, theta, guess)
    else:
        number, status = _plain(varied, order, program, hosts, guess)
    raise_on_failure(number, status, _MESSAGES)
    (system, orbit), names = without_derivative(guess), family.names(sick)
    if not is_traced(system, orbit):
        x, ts = system.chart.state(family, orbit.u[-1, -1]), np.exp(orbit.log_period) * orbit.phases.ravel()
        terms = list(gains(varied, terms, names, x, ts))
    texts = dict(terms_in_words(family, terms, names))
    return SeasonalNumber(number, texts, notes + varied.structure.notes)


def _constant(varied: Varied, x: State, chart: Chart | None = None) -> Solved:
    """A state as an orbit of one season."""
    structure, period = varied.structure, varied.period_at(varied.theta)
    x = x * structure.interior.astype(float)
    if chart is None:
        chart = chart_at(structure, x)
        if (face := concrete(chart.present)) is not None and structure.has_own_laws(face, structure.laws):
            chart = chart._replace(laws=structure.laws_on(face))
    return at_rest(varied.family, chart, varied.theta, period, x, INTERVALS)


def _by_default(varied: Varied, infection: Infection) -> tuple[Solved, _Hosts, list[str]]:
    """The disease-free population that the model itself singles out, what it does, and notes."""
    if (theta := concrete(varied.theta)) is None:
        raise InputError("Under jit, vmap or sweep, R0 needs state=, a guess for the disease-free orbit.")
    plain = replace(varied, theta=theta)

    def number_at(x: np.ndarray) -> float:
        return float(_plain(plain, infection.order, infection.program, _Hosts.HELD, _constant(plain, x))[0])

    try:
        chart, x, notes, lacks_hosts = disease_free(averaged(varied), infection.sick, infection.involved, number_at)
        if chart is None:
            return _constant(varied, x), _Hosts.HELD, notes
        guess = _constant(plain, np.asarray(x), jax.tree.map(concrete, chart))
        system, orbit = _stable_orbit(plain, guess, ~infection.sick)
    except (InputError, NumericalError):
        if (neutral := _neutral_orbit(varied, infection.sick)) is None:
            raise
        return neutral, _Hosts.NEUTRAL, [_OWN_SIZE]
    if lacks_hosts and (neutral := _neutral_orbit(varied, infection.sick)) is not None:
        return neutral, _Hosts.NEUTRAL, [_OWN_SIZE]
    # The totals may be being differentiated.
    system = system._replace(chart=system.chart._replace(reference=chart.reference))
    return Solved(system, orbit), _Hosts.ATTRACTED, notes


def _neutral_orbit(varied: Varied, sick: np.ndarray) -> Solved | None:
    """The orbit of the initial population with nobody infected, if that is one of a continuum."""
    if varied.model.initial is None:
        return None
    family, structure, theta = varied.family, varied.structure, np.asarray(concrete(varied.theta))
    x, period = np.asarray(before_infection(structure, sick, theta[family.first_initial :])), varied.period_at(theta)
    with np.errstate(all="ignore"):
        seen = settle(family, structure.laws, theta, x, _STEPS, period=period)
        if seen.kind not in (Outcome.EQUILIBRIUM, Outcome.CYCLE) or not seen.gap < _RETURNS or not seen.persists.any():
            return None
        template, start = chart_at(structure, x).on(structure, np.asarray(seen.persists)), seen.start.plain
        solved = from_trajectory(family, theta, start, seen.persists, seen.period, template, period, _FINE_MESH)
        if not (np.abs(describe(family, solved).multipliers - 1) < _NEUTRAL).any():
            return None
    if is_traced(varied.theta):
        raise InputError(
            "Births and deaths balance over a season at any size, so R0 has no derivative: the least change in either "
            "makes the population grow or die out. Write the model in fractions, or give it a carrying capacity."
        )
    return solved


def _stable_orbit(varied: Varied, guess: Solved, healthy: np.ndarray) -> Solved:
    """The orbit near a guess if that attracts without the disease, or else the one on which a simulation settles."""
    family, (chart, theta, _, period) = varied.family, guess.system
    with np.errstate(all="ignore"):
        solved, ok = polish(family, guess)
        if ok and (cycle := describe(family, solved))._attracts and not (cycle.invasion_rates[healthy] > 0).any():
            return solved
        face = healthy_face(varied.structure, ~healthy)
        x = np.where(chart.present, chart.state(family, guess.orbit.u[-1, -1]), chart.scale * face)
        seen = settle(family, chart.laws, theta, x * _ASIDE, _STEPS, period=period)
        if seen.kind in (Outcome.EQUILIBRIUM, Outcome.CYCLE) and not chart.laws.number:
            template = chart.on(varied.structure, np.asarray(seen.persists))
            solved, ok = polish(
                family, from_trajectory(family, theta, seen.start.plain, seen.persists, seen.period, template, period)
            )
            if ok:
                return solved
    raise NumericalError(
        "Without the disease the model settles on no periodic orbit, so R0 is not defined by itself. "
        "Pass an orbit from ej.limit_cycle as state=, or a population as at=."
    )


def _plain(varied: Varied, order: tuple[int, ...], program: Program, hosts: _Hosts, guess: Solved) -> tuple[Any, Count]:
    family = varied.family
    solved, ok = guess.with_numbers(varied.theta, varied.period_at(varied.theta)), True
    with np.errstate(all="ignore"):
        if hosts is _Hosts.ATTRACTED:
            solved, ok = polish(family, solved)
        elif hosts is _Hosts.HELD and not is_hybrid(family):
            solved = solved._replace(orbit=remeshed(solved.orbit, _FINE_MESH, solved.orbit.widths))
        if not ok:
            return None, Status.NO_EQUILIBRIUM
        number, status = generations_along(family, order, program, solved, hosts is not _Hosts.HELD).number()
    return jax.device_put(number), status


@compiled(static=5)
def _traced(
    family: Family,
    order: tuple[int, ...],
    program: Program,
    forcing: Forcing,
    is_orbit: bool,
    theta: Theta,
    guess: Solved,
) -> tuple[Scalar, Count]:
    solved, ok = guess.with_numbers(theta, forcing.period(family, theta)), True
    fixed = jax.lax.stop_gradient(solved)
    if is_orbit:
        orbit, ok = converge(family, *fixed, adaptations=0)
        solved = with_derivatives(family, solved.system, orbit, True)
    found: Generations = generations_along(family, order, program, solved, is_orbit)
    number, status = found.number()
    status = jnp.where(ok & repeats(family, fixed.system.theta, fixed.system.forcing), status, Status.NO_EQUILIBRIUM)
    return nan_unless(status == Status.OK, number), status
