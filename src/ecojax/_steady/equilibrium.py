"""One equilibrium from a guess, under any transformation."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.kernels import compiled
from .._models.algebra import require_autonomous
from .._models.base import Model, starting_state
from .._models.delays import is_delayed
from .._models.family import Family
from .._models.regions import Region
from .._numerics.linear import eigenvalues, solve
from .._numerics.newton import root
from .._structure.laws import Laws
from .._structure.totals import Reference
from .._structure.varied import Varied, require_totals, vary
from .._support.arrays import Complexes, Flag, State, Theta, Vector
from .._support.reopened import solvable
from .._support.tracing import concrete, is_traced, nan_unless, on_host, raise_on_failure
from .chart import Chart, chart_at, typical_rate
from .checks import is_equilibrium
from .equilibria import NEUTRAL, describe
from .field import field, jacobian
from .lags import traced_roots
from .limits import is_differentiable
from .results import Equilibrium
from .sides import resting_region
from .sift import Root
from .stability import along_switches, sliding_in_words

NO_EQUILIBRIUM = (
    "Newton's method found no equilibrium near this state on its face. ej.equilibria(model) lists them all."
)


def equilibrium(model: Model, state: Any = None) -> Equilibrium:
    """Solve for the equilibrium near a guess. Works under `jit`, `vmap`, `grad` and `jacfwd`.

    >>> import ecojax as ej
    >>> ej.equilibrium(ej.models.LotkaVolterra(), [30, 15]).state.round(6).tolist()
    [32.0, 20.0]

    Args:
        model: A model that does not depend on time.
        state: The guess, or an `Equilibrium` of a nearby model. Populations that are zero in it stay absent. A guess
            sets any conserved total, and so does an `Equilibrium` unless its own came from its model. None stands for
            `model.initial`.
    """
    varied, state = vary(model), solvable(state)
    require_autonomous(varied.family, "equilibrium")
    require_totals(varied, "equilibrium")
    chart, u, face_laws = enter_face(varied, state)
    places = state._places if isinstance(state, Equilibrium) else ()
    result = _equilibrium(varied.family, places, varied.theta, chart, u, face_laws)
    raise_on_failure(result, ~result.ok, {1: NO_EQUILIBRIUM})
    if is_delayed(varied.family) and not is_traced(result):
        # A plain call can resolve the roots as far as it takes.
        root = Root(0, np.asarray(result.state), on_host(chart), face_laws is None)
        known = describe(varied.structure, np.asarray(varied.theta), root)
        return replace(result, eigenvalues=known.eigenvalues, stable=known.stable, hyperbolic=known.hyperbolic)
    return result


class Entry(NamedTuple):
    """A guess as coordinates u on its face. If that has conserved sums of its own, `face_laws` are all of them."""

    chart: Chart
    u: State
    face_laws: Laws | None


def enter_face(varied: Varied, state: Any) -> Entry:
    """A guess for an equilibrium of an autonomous model, ready for Newton's method."""
    model, state = varied.model, solvable(state)
    x = starting_state(model, state.state if isinstance(state, Equilibrium) else state, "state")
    chart = chart_at(varied.structure, x)
    if isinstance(state, Equilibrium) and state._places:
        places = np.array(state._places)
        if model.initial is not None or places.max() < varied.family.first_initial:
            chart = chart._replace(reference=Reference(np.zeros(len(places)), places))
    chart = chart._replace(region=_sliding_region(varied, state, x, chart.scale))
    face = concrete(chart.present)
    face_laws = None
    if face is not None and varied.structure.has_own_laws(face, chart.laws):
        face_laws = varied.structure.laws_on(face)
    return Entry(chart, chart.coordinates(varied.family, x), face_laws)


def _sliding_region(varied: Varied, state: Any, x: State, scale: State) -> Region | None:
    """That of an equilibrium on a switch, or of a plain state that rests on one."""
    if isinstance(state, Equilibrium):
        return state._region
    theta, known = concrete(varied.theta), concrete(x)
    if theta is None or known is None:
        return None
    region = resting_region(varied.family, (), theta, known, np.asarray(scale))
    return region if region is not None and region.layout.sliding else None


def settle_on(
    family: Family, theta: Theta, chart: Chart, u: State, face_laws: Laws | None = None
) -> tuple[Chart, jax.Array, jax.Array]:
    """Newton's method from u: the chart with a fitting rate, the root, and whether it is an equilibrium."""

    def equations(z: State, args: tuple[Chart, Theta]) -> State:
        return field(family, *args, z)

    def newton(z: State, args: tuple[Chart, Theta], right: Vector) -> Vector:
        # A state whose rate is zero whatever happens, as in an epidemic without births, stays where it is.
        slopes = jax.jacfwd(equations)(z, args)
        rows = jax.lax.stop_gradient(jnp.abs(slopes).max(axis=1))
        sizes = jnp.where(rows > 0, rows, 1.0)
        return solve(slopes / sizes[:, None] + jnp.diag((rows == 0).astype(float)), right / sizes)

    rate = typical_rate(jacobian(family, chart._replace(rate=jnp.zeros(())), theta, u))
    chart = chart._replace(rate=jax.lax.stop_gradient(rate))
    pinned = chart
    if face_laws is not None:
        pinned = chart._replace(laws=face_laws, reference=Reference.fixed(chart.state(family, u)))
    u, ok = root(equations, u, (pinned, theta), newton)
    return chart, u, ok & is_equilibrium(family, chart, theta, u)


def eigenvalues_at(family: Family, chart: Chart, theta: Theta, u: State, matrix: jax.Array) -> Complexes:
    """Those of a matrix from `jacobian` without the conserved sums and the tallies, by decreasing real part."""
    pins = chart.pins(theta, chart.widths(family, u))
    # What is removed becomes an eigenvalue that sorts last.
    removed = ~pins.free | family.tallies
    far_left = -jax.lax.stop_gradient(jnp.abs(matrix).sum() + chart.rate) * (2.0 + np.arange(family.n))
    values = eigenvalues(pins.reduced(matrix) + jnp.diag(jnp.where(removed, far_left, 0.0)))
    return values[jnp.lexsort((-values.imag, -values.real))][: family.n - chart.laws.number - family.tallies.sum()]


@compiled(static=2)
def _equilibrium(
    family: Family, places: tuple[int, ...], theta: Theta, chart: Chart, u: State, face_laws: Laws | None
) -> Equilibrium:
    chart, u, ok = settle_on(family, theta, chart, u, face_laws)
    x = chart.state(family, u)
    smooth: Flag = ok
    if chart.singular and not chart.slides:
        smooth &= is_differentiable(family, *jax.lax.stop_gradient((theta, x)))
    if is_delayed(family):
        values, is_known = traced_roots(family, chart, theta, u)
        smooth &= is_known & jnp.isfinite(values[0])
    else:
        matrix = jnp.where(smooth, jacobian(family, chart, theta, u), jnp.diag(np.arange(family.n) + 1.0))
        values = eigenvalues_at(family, chart, theta, u, matrix)
    resolved = jnp.where(jnp.isinf(values), 0.0, values)
    listed = nan_unless(smooth, along_switches(chart, resolved))
    noise, isolated = NEUTRAL * jnp.max(jnp.abs(resolved), initial=0), face_laws is None
    return Equilibrium(
        state=nan_unless(ok, x),
        eigenvalues=jnp.where(jnp.isinf(values) & smooth, values, listed) if is_delayed(family) else listed,
        stable=jnp.all(values.real < -noise) & smooth & isolated,
        hyperbolic=jnp.all(jnp.abs(values.real) > noise) & smooth & isolated,
        continuum=jnp.asarray(not isolated),
        invasion={},
        ok=ok,
        states=family.states,
        _signed=tuple(family.signed.tolist()),
        tallies=family.names(family.tallies),
        _places=places,
        sliding=sliding_in_words(family, chart),
        _region=chart.region,
        _is_delayed=is_delayed(family),
    )
