"""The basic reproduction number, also of a forced model.

With forcing it is that of Bacaër and of Wang and Zhao: the number by which the new infections F(t) must be divided so
that z' = (F(t) / R0 - V(t)) z neither grows nor shrinks over a period of the disease-free orbit.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.kernels import compiled
from .._graph.nodes import Node
from .._graph.program import Program
from .._models import algebra
from .._models.base import Model, check_model, starting_state
from .._models.family import Family
from .._models.forcing import Forcing, forcing_for, repeats
from .._models.hybrid import is_hybrid
from .._steady.chart import Chart, chart_at
from .._steady.disease_free import ARBITRARY, NO_HOSTS, RUNNING_DOWN, disease_free, healthy_face
from .._steady.generation_matrices import matrices_program
from .._steady.generation_result import NextGeneration
from .._steady.reproduction import (
    MESSAGES,
    Status,
    gains,
    infected_states,
    next_generation,
    require_healthy,
    terms_for,
    terms_in_words,
)
from .._structure.average import averaged
from .._structure.varied import Varied, vary
from .._support.arrays import Count, Floats, Scalar, State, Theta
from .._support.errors import InputError, NumericalError
from .._support.files import PathLike, write_json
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
    if forcing_period is None and algebra.is_autonomous(vary(model).family):
        return next_generation(model, infected, state, new_infections=new_infections, at=at)
    return _seasonal_number(model, infected, state, new_infections, at, forcing_period)


def _seasonal_number(
    model: Model, infected: Any, state: Any, new_infections: Any, at: Any, forcing_period: Any
) -> SeasonalNumber:
    varied = vary(model)
    family, theta = varied.family, varied.theta
    varied = replace(varied, forcing=forcing_for(family, theta[None], forcing_period, "reproduction_number"))
    order = infected_states(varied, infected)
    sick = np.isin(np.arange(family.n), order)
    if state is not None and at is not None:
        raise InputError(
            "Pass either state=, a guess for the disease-free orbit, or at=, a state that is taken as it is."
        )
    if concrete(theta) is not None:
        healthy_face(varied.structure, sick)
    terms = terms_for(varied, sick, new_infections)
    program = matrices_program(family, order, terms)
    notes: list[str] = []
    if at is not None:
        guess, is_orbit = _constant(varied, starting_state(model, at, "at")), False
    elif isinstance(state, LimitCycle):
        guess, is_orbit = on_host(state._solved), True
    elif state is not None:
        guess, is_orbit = _constant(varied, starting_state(model, state, "state")), True
    else:
        guess, is_orbit, notes = _by_default(varied, order, terms, program)
    require_healthy(family, guess.system.chart, sick, "state" if at is None else "at")
    if is_traced(theta, guess):
        number, status = _traced(family, order, program, varied.forcing, is_orbit, theta, guess)
    else:
        number, status = _plain(varied, order, program, is_orbit, guess)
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


def _by_default(
    varied: Varied, order: tuple[int, ...], terms: Sequence[tuple[int, Node]], program: Program
) -> tuple[Solved, bool, list[str]]:
    """The disease-free orbit that the model itself singles out, whether it is one, and notes."""
    family, sick = varied.family, np.isin(np.arange(varied.family.n), order)
    if (theta := concrete(varied.theta)) is None:
        raise InputError("Under jit, vmap or sweep, R0 needs state=, a guess for the disease-free orbit.")
    plain = replace(varied, theta=theta)

    def number_at(x: np.ndarray) -> float:
        return float(_plain(plain, order, program, False, _constant(plain, x))[0])

    involved = np.array([any(term.states >> k & 1 for _, term in terms) for k in range(family.n)])
    chart, x, notes = disease_free(averaged(varied), sick, involved, number_at)
    if chart is None:
        return _constant(varied, x), False, notes
    known = jax.tree.map(concrete, chart)
    system, orbit = _stable_orbit(plain, _constant(plain, np.asarray(x), known), ~sick)
    # The totals may be being differentiated.
    system = system._replace(chart=system.chart._replace(reference=chart.reference))
    return Solved(system, orbit), True, notes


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


def _plain(
    varied: Varied, order: tuple[int, ...], program: Program, is_orbit: bool, guess: Solved
) -> tuple[Any, Count]:
    family = varied.family
    solved, ok = guess.with_numbers(varied.theta, varied.period_at(varied.theta)), True
    with np.errstate(all="ignore"):
        if is_orbit:
            solved, ok = polish(family, solved)
        elif not is_hybrid(family):
            solved = solved._replace(orbit=remeshed(solved.orbit, _FINE_MESH, solved.orbit.widths))
        if not ok:
            return None, Status.NO_EQUILIBRIUM
        number, status = generations_along(family, order, program, solved, is_orbit).number()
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
