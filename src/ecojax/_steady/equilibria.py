"""All equilibria, by a search."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._models.base import Model
from .._models.delays import is_delayed
from .._models.family import Family
from .._models.restarting import with_parameters_for
from .._structure.structure import Structure
from .._structure.varied import for_search, require_totals
from .._support.errors import whole_number
from .._support.tables import named
from .chart import Chart
from .checks import confirms
from .field import gross_rates, linearise
from .lags import invasion_rates, listed_roots
from .limits import across, has_kink, is_differentiable
from .relax import Fate, Run
from .results import Equilibria, Equilibrium
from .search import Search
from .sift import Root
from .stability import along_switches, inner_modes, invasion_blocks, sliding_in_words

# A real part below this share of the rates that it comes from is rounding error.
NEUTRAL = 1e-10
# With delays all roots are judged by the fastest rate, and Newton's method has made them more accurate.
NEUTRAL_ROOT = 1e-12
# A multiple root has half the digits: this is its error in chart coordinates, and in a relative eigenvalue.
_HALF_THE_DIGITS = 1e-6
_CONTINUUM = "A row marked continuum is one member of a curve of equilibria on its face."
_INDEX = (
    "The indices of the equilibria that cannot be invaded do not add up to 1, as they must if populations stay "
    "bounded. Either some can grow without bound or be driven below zero, or an equilibrium is missing."
)
_FATES = {
    Fate.MOVES: "keeps moving, as on a cycle",
    Fate.DRIFTS: "is still growing when it is stopped, perhaps without bound",
    Fate.GROWS: "grows without bound",
    Fate.FAILS: "cannot be continued",
    Fate.COLLAPSES: "collapses: a population reaches zero in finite time",
}


def equilibria(model: Model, *, start: Any = None, effort: int = 1) -> Equilibria:
    """Find the non-negative equilibria on every face, with no guess.

    >>> import ecojax as ej
    >>> [(e.present, e.kind) for e in ej.equilibria(ej.models.RosenzweigMacArthur(K=1.5))]
    [((), 'saddle'), (('N',), 'saddle'), (('N', 'P'), 'stable focus')]

    Args:
        model: A model that does not depend on time.
        start: A state to search from as well. It also sets any conserved total.
        effort: A multiple of the usual number of starts.
    """
    model = with_parameters_for(model, start, "start")
    varied, effort = for_search(model, "equilibria"), whole_number("effort", effort, 1, 1000)
    require_totals(varied, "equilibria")
    search, family, theta = Search(varied, start), varied.family, np.asarray(varied.theta)
    roots, notes = search.roots(theta[None], effort), search.notes(theta)
    found = [describe(varied.structure, theta, root) for root in roots]
    if not any(e.stable or e.continuum for e in found) or not _indices_add_up(search, found):
        roots, (run,) = search.harder(theta[None], effort, roots)
        found = [describe(varied.structure, theta, root) for root in roots]
        notes += _doubts(search, found, run)
    checked = []
    for root, e in zip(roots, found):
        if confirms(family, root.chart, theta, root.x, list(e.eigenvalues) if e.has_jacobian else []):
            checked.append(e)
        else:
            notes.append(
                f"A root at {named(family.states, root.x)} is left out: the model's own rates disagree with it."
            )
    result = Equilibria(sorted(checked, key=lambda e: _order(family, np.asarray(e.state))))
    result.states, result.exhaustive, result._model = family.states, search.faces.exhaustive, model
    result.notes = notes + [_CONTINUUM] * any(e.continuum for e in result)
    return result


def _order(family: Family, x: np.ndarray) -> tuple[Any, ...]:
    absent = x[~family.signed] == 0
    return np.sum(~absent), tuple(absent), tuple(x)


def _indices_add_up(search: Search, found: Sequence[Equilibrium]) -> bool:
    """Hofbauer's index theorem: over the equilibria that cannot be invaded, the signs of det(-J) add up to 1.

    It is true by default where it does not apply.
    """
    saturated = [e for e in found if not any(rate > 0 for rate in e.invasion.values())]
    if search.family.has_signed or not search.faces.exhaustive or not all(e.hyperbolic for e in saturated):
        return True
    repelling = [0 if e._region is None else (e._region.pulls < 0).sum() for e in saturated]
    return sum((-1) ** int((e.eigenvalues.real > 0).sum() + more) for e, more in zip(saturated, repelling)) == 1


def _doubts(search: Search, found: Sequence[Equilibrium], run: Run) -> list[str]:
    """What remains odd after the harder search."""
    notes = [] if _indices_add_up(search, found) else [_INDEX]
    if not any(e.stable for e in found):
        end = f"comes to rest at {named(search.family.states, run.x, 3)}"
        notes.append(f"No stable equilibrium was found. A simulation {_FATES.get(run.fate, end)}.")
    return notes


def describe(structure: Structure, theta: np.ndarray, root: Root) -> Equilibrium:
    """The stability of a root."""
    family, chart = structure.family, root.chart
    u, present = np.asarray(chart.coordinates(family, root.x)), np.asarray(chart.present)
    local, gross = linearise(family, chart, theta, u), gross_rates(family, chart, theta, u)
    groups = structure.groups(present)
    blocks = invasion_blocks(family, chart, theta, u, groups)
    rates = invasion_rates(family, chart, theta, u, groups, blocks)
    invasion = {name: rate for group, rate in zip(groups, rates) for name in family.names(group)}
    values = np.full(structure.interior.sum() - chart.laws.number, np.nan, dtype=complex)
    noise = np.zeros(len(values))
    has_jacobian = chart.slides or _has_jacobian(structure, theta, root.x)
    if has_jacobian and is_delayed(family):
        values, rate = listed_roots(family, chart, theta, u)
        noise = np.full(len(values), NEUTRAL_ROOT * rate)
        if (np.abs(values) < _HALF_THE_DIGITS * rate).any() and present.any() and _is_multiple(family, chart, theta, u):
            noise[np.argmin(np.abs(values))] = np.inf
    elif has_jacobian:
        values, sizes = inner_modes(family, chart, theta, u, local, gross[present & ~family.signed].max(initial=0))
        noise = NEUTRAL * sizes
        if (np.abs(values) < _HALF_THE_DIGITS * sizes).any() and _is_multiple(family, chart, theta, u):
            noise[np.argmin(np.abs(values))] = np.inf
        outer = np.asarray(local.pins.reduced(across(family, chart, theta, root.x)))
        for kept in (group & local.pins.free for group in groups):
            own = np.linalg.eigvals(outer[kept][:, kept])
            size = np.abs(own).max(initial=0) + gross[kept].max(initial=0)
            values, noise = np.append(values, own), np.append(noise, np.full(len(own), NEUTRAL * size))
    stable, hyperbolic = (values.real < -noise).all(), (np.abs(values.real) > noise).all()
    places = np.asarray(chart.reference.places)
    return Equilibrium(
        state=root.x,
        eigenvalues=along_switches(chart, values[np.lexsort((-values.imag, -values.real))]),
        stable=bool(stable) and root.isolated,
        hyperbolic=bool(hyperbolic) and root.isolated,
        continuum=not root.isolated,
        invasion=dict(invasion),
        ok=True,
        states=family.states,
        _signed=tuple(family.signed.tolist()),
        tallies=family.names(family.tallies),
        _places=tuple(places.tolist()) if chart.laws.number and (places >= 0).any() else (),
        sliding=sliding_in_words(family, chart),
        _region=chart.unfrozen().region,
        _is_delayed=is_delayed(family),
    )


def _has_jacobian(structure: Structure, theta: np.ndarray, x: np.ndarray) -> bool:
    if structure.is_singular(x != 0) and not is_differentiable(structure.family, theta, x):
        return False
    return not (structure.has_switches and has_kink(structure.family, theta, x))


def _is_multiple(family: Family, chart: Chart, theta: np.ndarray, u: np.ndarray) -> bool:
    """Whether the determinant changes sign within the error of a double root."""

    def inner(point: np.ndarray) -> np.ndarray:
        return linearise(family, chart, theta, point).by_u[np.ix_(chart.present, chart.present)]

    direction = np.zeros(family.n)
    direction[chart.present] = np.linalg.svd(inner(u))[2][-1]
    return len({np.linalg.slogdet(inner(u + side * _HALF_THE_DIGITS * direction))[0] for side in (-1, 0, 1)}) > 1
