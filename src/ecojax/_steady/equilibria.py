"""Equilibria: all of them by a search, or one from a guess."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._models.base import Model, starting_state
from .._models.family import Family, flatten, flatten_plain
from .._models.names import resolve
from .._numerics.kernel import compiled, evaluate
from .._numerics.linear import eigenvalues, solve
from .._numerics.newton import root
from .._support.errors import whole_number
from .._support.files import PathLike, write_json
from .._support.tables import named, show, table
from .._support.tracing import Numeric, is_single, nan_unless, raise_on_failure
from .chart import FLOOR, NEGLIGIBLE, UNBOUNDED, Chart, chart_at, field, jacobian, linearise, typical_rate
from .search import Root, Survey, survey
from .stability import characteristic_polynomial, hurwitz_determinants, inner_eigenvalues, invasion_rates
from .structure import conservation_laws, generic_values, has_jacobian, invader_groups

_NEUTRAL = 1e-10
NO_EQUILIBRIUM = (
    "Newton's method found no equilibrium near this state on its face. ej.equilibria(model) lists them all."
)


class Equilibrium(eqx.Module):
    """A steady state. `equilibrium["S"]` is one of its densities.

    Attributes:
        state: The densities, in the order of the model's states.
        eigenvalues: Those of the Jacobian, by decreasing real part. NaN if there is no Jacobian. Each conserved total
            contributes an exact zero.
        stable: Whether every other eigenvalue has a negative real part, beyond rounding error.
        hyperbolic: Whether the Jacobian exists and no eigenvalue lies on the imaginary axis.
        continuum: Whether this is one member of a curve or surface of equilibria.
        invasion: The growth rate of each absent state when it is rare. Only `equilibria` fills it in.
        ok: Whether the solve succeeded.
    """

    state: Numeric
    eigenvalues: Numeric
    stable: Numeric
    hyperbolic: Numeric
    continuum: Numeric
    invasion: dict[str, Numeric]
    ok: Numeric
    states: tuple[str, ...] = eqx.field(static=True)
    _signed: tuple[bool, ...] = eqx.field(static=True)

    def __getitem__(self, state: str) -> Numeric:
        return self.state[..., self.states.index(resolve("state", state, self.states))]

    @property
    def present(self) -> tuple[str, ...]:
        """The names of the populations that are not zero, and of all signed states."""
        return tuple(
            name for name, x, signed in zip(self.states, np.asarray(self.state), self._signed) if signed or x > 0
        )

    @property
    def has_jacobian(self) -> Numeric:
        """False where the equations are not differentiable, as at 0/0 in a ratio-dependent response."""
        return (self.eigenvalues == self.eigenvalues).all(axis=-1)

    @property
    def polynomial(self) -> Numeric:
        """The coefficients 1, a1, ..., an of the characteristic polynomial."""
        return characteristic_polynomial(self.eigenvalues)

    @property
    def hurwitz(self) -> Numeric:
        """The Routh–Hurwitz determinants a1, a1 a2 - a3, and so on."""
        with np.errstate(invalid="ignore"):
            return hurwitz_determinants(self.polynomial)

    @property
    def kind(self) -> str:
        """In words: "stable focus", "saddle", "non-hyperbolic", "no Jacobian", "continuum", and so on."""
        values = np.asarray(self.eigenvalues)
        if not self.has_jacobian:
            return "no Jacobian"
        if self.continuum:
            return "continuum"
        if not self.hyperbolic:
            return "non-hyperbolic"
        if values.real.max() > 0 > values.real.min():
            return "saddle-focus" if values.imag.any() else "saddle"
        return f"{'stable' if self.stable else 'unstable'} {'focus' if values.imag.any() else 'node'}"

    def _row(self) -> list[Any]:
        rates = ", ".join(f"{name} {float(rate) + 0.0:+.4g}" for name, rate in self.invasion.items())
        undecided = not (
            self.stable
            or self.hyperbolic
            or any(rate > 0 for rate in self.invasion.values())
            or self.eigenvalues[0].real > 1e-7 * np.abs(self.eigenvalues).max()
        )
        return [
            *self.state,
            "?" if undecided else self.stable,
            self.kind,
            show(self.eigenvalues[0], 4) if self.has_jacobian else "",
            rates,
        ]

    def __repr__(self) -> str:
        if not is_single(self):
            return f"Equilibrium of {', '.join(self.states)}, shape {self.state.shape}"
        rows = [
            ("state", named(self.states, self.state, 10)),
            ("kind", self.kind),
            ("stable", self.stable),
            ("eigenvalues", self.eigenvalues),
        ]
        rows += [("polynomial", self.polynomial), ("Hurwitz determinants", self.hurwitz)]
        return table(None, rows + [(f"invasion rate of {name}", rate) for name, rate in self.invasion.items()])


class Equilibria(tuple[Equilibrium, ...]):
    """The result of `equilibria`: a tuple of `Equilibrium`, smallest face first.

    Attributes:
        exhaustive: False if there were too many faces to search them all.
        notes: Remarks on conserved totals and on the search.
    """

    states: tuple[str, ...]
    exhaustive: bool
    notes: Sequence[str]

    def to_dataframe(self) -> Any:
        """A pandas table with one row for each equilibrium."""
        import pandas as pd

        return pd.DataFrame(
            [[*e.state, bool(e.stable), e.kind] for e in self], columns=[*self.states, "stable", "kind"]
        )

    def to_json(self, path: PathLike | None = None) -> str:
        """The JSON text, which is also written to `path` if that is given."""
        fields = ("state", "present", "kind", "stable", "eigenvalues", "polynomial", "hurwitz", "invasion")
        content = [{name: getattr(e, name) for name in fields} for e in self]
        return write_json("equilibria", 1, {"states": self.states, "equilibria": content, "notes": self.notes}, path)

    def __repr__(self) -> str:
        header = (*self.states, "stable", "kind", "leading eigenvalue", "invasion rates")
        return "\n".join(
            [table(header, [e._row() for e in self]) if self else "No equilibrium was found.", *self.notes]
        )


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
    family, theta = flatten_plain(model, "equilibria")
    found = survey(model, family, theta[None], start, whole_number("effort", effort, 1, 1000))
    roots = sorted(
        found.roots, key=lambda r: (np.sum(r.x[~family.signed] != 0), tuple(r.x[~family.signed] == 0), tuple(r.x))
    )
    result = Equilibria(describe(family, theta, found, r) for r in roots)
    result.states, result.exhaustive, result.notes = family.states, found.faces.exhaustive, found.notes
    if any(not r.isolated for r in roots):
        result.notes = [*found.notes, "A row marked continuum is one member of a curve of equilibria on its face."]
    return result


def describe(family: Family, theta: np.ndarray, found: Survey, point: Root) -> Equilibrium:
    """The stability of a root."""
    chart = found.chart(family, theta, point.x)
    u, absent = chart.coordinates(family, point.x), ~chart.present
    _, _, by_theta, matrix = evaluate(linearise, (family,), chart, theta, u)
    groups = invader_groups(family, theta, chart.present)
    rates = [
        rate if abs(rate) < UNBOUNDED else rate * np.inf for rate in invasion_rates(family, chart, theta, u, groups)
    ]
    invasion = {
        name: rate * (abs(rate) > NEGLIGIBLE) for group, rate in zip(groups, rates) for name in family.names(group)
    }
    smooth = has_jacobian(family, theta, point.x) and np.isfinite(matrix).all()
    values = np.full(family.n, np.nan, dtype=complex)
    if smooth:
        values = np.concatenate(
            [inner_eigenvalues(chart, matrix), *(np.linalg.eigvals(matrix[g][:, g]) for g in groups)]
        )
        values[np.abs(values) < NEGLIGIBLE] = 0
    # Rounding error is set by the gross rates that cancel at the equilibrium. A multiple root has half the digits.
    gross = max(
        np.abs(values).max(initial=0),
        (np.abs(by_theta[~absent]) @ np.abs(theta))[~family.signed[~absent]].max(initial=0),
    )
    noise = _NEUTRAL * gross
    if smooth and 0 < np.abs(values).min(initial=np.inf) < 1e-6 * gross and _is_multiple(family, chart, theta, u):
        noise = 2 * np.abs(values).min()
    stable, hyperbolic = (values.real < -noise).all(), (np.abs(values.real) > noise).all()
    values = np.append(values, np.zeros(family.n - len(values)))
    continuum = not point.isolated or bool(chart.laws[:, ~absent].any())
    values = values[np.lexsort((-values.imag, -values.real))]
    return Equilibrium(
        point.x,
        values,
        bool(stable),
        bool(hyperbolic) and not continuum,
        continuum,
        invasion,
        True,
        family.states,
        tuple(family.signed.tolist()),
    )


def _is_multiple(family: Family, chart: Chart, theta: np.ndarray, u: np.ndarray) -> bool:
    """Whether the determinant changes sign within the error of a double root."""
    inside = np.ix_(chart.present, chart.present)
    if not chart.present.any():
        return False
    direction = np.zeros(family.n)
    direction[chart.present] = np.linalg.svd(evaluate(linearise, (family,), chart, theta, u)[1][inside])[2][-1]
    signs = [
        np.linalg.slogdet(evaluate(linearise, (family,), chart, theta, u + step * direction)[1][inside])[0]
        for step in (-1e-6, 0, 1e-6)
    ]
    return len(set(signs)) > 1


def equilibrium(model: Model, state: Any = None) -> Equilibrium:
    """Solve for the equilibrium near a guess. Works under `jit`, `vmap`, `grad` and `jacfwd`.

    >>> import ecojax as ej
    >>> ej.equilibrium(ej.models.LotkaVolterra(), [30, 15]).state.round(6).tolist()
    [32.0, 20.0]

    Args:
        model: A model that does not depend on time.
        state: The guess, or an `Equilibrium` of a nearby model. Populations that are zero in it stay absent, and it
            sets any conserved total. None stands for `model.initial`.
    """
    family, theta, chart, u = enter_face(model, state, "equilibrium")
    result = _equilibrium(family, theta, chart, u)
    raise_on_failure(result, ~result.ok, {1: NO_EQUILIBRIUM})
    return result


def enter_face(model: Model, state: Any, verb: str) -> tuple[Family, Numeric, Chart, Numeric]:
    """A model's family and numbers, and a guess as coordinates on its face."""
    family, theta = flatten(model)
    family.require_autonomous(verb)
    x = starting_state(model, state.state if isinstance(state, Equilibrium) else state, "state")
    chart = chart_at(family, x, conservation_laws(family, generic_values(family, theta)))
    return family, theta, chart, chart.coordinates(family, x)


def settle_on(family: Family, theta: Numeric, chart: Chart, u: Numeric) -> tuple[Chart, Numeric, Numeric]:
    """Newton's method from u: the chart with a fitting rate, the root, and whether it is an equilibrium."""
    rate = typical_rate(jacobian(family, chart._replace(rate=jnp.zeros(())), theta, u))
    chart = chart._replace(rate=jax.lax.stop_gradient(1.2345 * rate))

    def equations(z: Numeric, args: Any) -> Numeric:
        return field(family, args[0], args[1], z)

    def newton(z: Numeric, args: Any, right: Numeric) -> Numeric:
        # A state whose rate is zero whatever happens, as in an epidemic without births, stays where it is.
        slopes = jax.jacfwd(equations)(z, args)
        return solve(slopes + jnp.diag(jnp.all(jnp.abs(slopes) < NEGLIGIBLE, axis=1) * 1.0), right)

    u, ok = root(equations, u, (chart, theta), newton)
    return chart, u, ok & stays_on_face(family, chart, theta, u)


def stays_on_face(family: Family, chart: Chart, theta: Numeric, u: Numeric) -> Numeric:
    """Whether nothing flows into the absent states."""
    rates = family.rates(theta, jnp.where(chart.present, chart.state(family, u), FLOOR))
    return jnp.all(chart.present | (jnp.abs(rates) < NEGLIGIBLE))


@compiled(static=1)
def _equilibrium(family: Family, theta: Numeric, chart: Chart, u: Numeric) -> Equilibrium:
    chart, u, ok = settle_on(family, theta, chart, u)
    values = eigenvalues(jnp.where(ok, jacobian(family, chart, theta, u), jnp.diag(jnp.arange(family.n) + 1.0)))
    pinned = jnp.argsort(jnp.argsort(jnp.abs(values + chart.rate))) < len(chart.laws)
    noise = _NEUTRAL * jnp.max(jnp.abs(values))
    stable, hyperbolic = jnp.all(values.real < -noise), jnp.all(jnp.abs(values.real) > noise) & (not len(chart.laws))
    values = jnp.where(pinned, 0.0, values)
    state, values = nan_unless(ok, (chart.state(family, u), values[jnp.lexsort((-values.imag, -values.real))]))
    return Equilibrium(
        state,
        values,
        stable & ok,
        hyperbolic & ok,
        jnp.asarray(len(chart.laws) > 0),
        {},
        ok,
        family.states,
        tuple(family.signed.tolist()),
    )
