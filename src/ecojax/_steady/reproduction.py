"""The basic reproduction number."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._models.algebra import gains, is_written_by_terms
from .._models.base import Model
from .._models.equations import parse_for, scope_of
from .._models.expression import evaluate
from .._models.family import Family, flatten
from .._models.names import resolve
from .._numerics.kernel import compiled
from .._numerics.linear import eigenpairs, solve
from .._numerics.newton import root
from .._support.errors import InputError
from .._support.tables import listing, named
from .._support.tracing import Numeric, concrete, nan_unless, raise_on_failure
from .chart import FLOOR, TRACE, Chart
from .equilibria import NO_EQUILIBRIUM, describe, enter_face, settle_on
from .search import survey

_MESSAGES = {
    1: NO_EQUILIBRIUM,
    2: (
        "The infected states do not die out without new infections, or no new infections were recognised. "
        "Name them with new_infections=."
    ),
}


def reproduction_number(
    model: Model, infected: str | Sequence[str], state: Any = None, *, new_infections: Mapping[str, str] | None = None
) -> Numeric:
    """R0, the spectral radius of the next-generation matrix F V⁻¹, at a disease-free equilibrium.

    The Jacobian of the infected states is F - V. By default F comes from the terms with a plus sign, except those that
    move infection from one infected state to another without any susceptible.

    >>> import ecojax as ej
    >>> print(f"{ej.reproduction_number(ej.models.SIR(beta=0.5, gamma=0.2, mu=0.05), 'I'):.4f}")
    2.0000

    Args:
        model: A model that does not depend on time.
        infected: The state, or the states, that carry infection.
        state: A guess for the disease-free equilibrium, or an `Equilibrium`. With it, the call works under `jit` and
            `vmap` as well as `grad`. By default it is the equilibrium that is stable without the disease.
        new_infections: The rate of new infections into each state, as in `{"E": "beta*S*I/N"}`.
    """
    family, theta = flatten(model)
    family.require_autonomous("reproduction_number")
    sick = np.isin(
        family.states,
        [resolve("state", name, family.states) for name in ([infected] if isinstance(infected, str) else infected)],
    )
    if not sick.any() or (sick & family.signed).any():
        raise InputError("infected must name at least one state, and only populations.")
    terms = (
        None
        if new_infections is None
        else tuple(
            (
                family.states.index(resolve("state", k, family.names(sick))),
                parse_for(model, text, f"the new infections of {k}"),
            )
            for k, text in new_infections.items()
        )
    )
    if terms is None and not is_written_by_terms(family):
        raise InputError(
            "This model computes its rates as an array, so its terms cannot be told apart. "
            "Name them with new_infections=."
        )
    _, _, chart, u = enter_face(
        model, _disease_free(model, family, theta, sick) if state is None else state, "reproduction_number"
    )
    if (present := concrete(chart.present)) is not None and (present & sick).any():
        raise InputError(f"state must be free of disease, but it has {listing(family.names(present & sick))}.")
    value, status = _radius(family, tuple(sick.tolist()), terms, theta, chart, u)
    raise_on_failure(value, status, _MESSAGES)
    return value


def _disease_free(model: Model, family: Family, theta: Numeric, sick: np.ndarray) -> np.ndarray:
    numbers = concrete(theta)
    if numbers is None:
        raise InputError(
            "Under jit, vmap or sweep, reproduction_number needs state=, a guess for the disease-free equilibrium."
        )
    found = survey(model, family, numbers[None])
    free = [describe(family, numbers, found, r) for r in found.roots if not r.x[sick].any() and r.x.any()]
    free = [
        e for e in free if not any(rate > 0 for name, rate in e.invasion.items() if name not in family.names(sick))
    ] or free
    if any(e.continuum for e in free) and model.initial is not None:
        # Without births, immune hosts are an equilibrium too. R0 is meant for the population as it starts.
        free = [e for e in free if not e.state[concrete(model.initial) == 0].any()] or free
    if len(free) != 1:
        choices = "; ".join(named(family.states, e.state) for e in free)
        raise InputError(
            f"There are {len(free)} disease-free equilibria to choose from{': ' * bool(free)}{choices}. "
            "Pass one as state=."
        )
    return free[0].state


@compiled(static=3)
def _radius(
    family: Family, mask: tuple[bool, ...], terms: Any, theta: Numeric, chart: Chart, u: Numeric
) -> tuple[Numeric, Numeric]:
    sick, (chart, u, ok) = np.array(mask), settle_on(family, theta, chart, u)
    x = jnp.where(sick, TRACE, jnp.where(chart.present, chart.state(family, u), FLOOR))

    def block(rates: Any, point: Numeric) -> Numeric:
        return jax.jacfwd(rates)(point)[np.ix_(sick, sick)]

    def written(point: Numeric) -> Numeric:
        if terms is None:
            return gains(family, family.unpack(theta), point)
        scope = scope_of(family.model(theta), 0.0, point)
        return jnp.stack([evaluate(dict(terms)[k], scope) if k in dict(terms) else 0.0 for k in range(family.n)])

    new = block(written, x)
    if terms is None:
        new -= (1 - np.eye(sick.sum())) * block(written, jnp.where(sick, TRACE, FLOOR))
    rest = new - block(lambda point: family.rates(theta, point), x)
    generation = solve(rest, new)
    values, vectors = eigenpairs(generation)
    leading = jnp.argmax(values.real)
    guess, size = vectors[:, leading].real, values[leading].real

    def eigenpair(z: Numeric, args: Any) -> Numeric:
        return jnp.append(args[0] @ z[:-1] - z[-1] * z[:-1], args[1] @ z[:-1] - 1)

    z, simple = root(eigenpair, jnp.append(guess, 1.0), (generation / size, guess))
    decays = jnp.all(eigenpairs(rest)[0].real > 0)
    status = jnp.select([~ok | jnp.any(chart.present & sick), ~decays], [1, 2], 0)
    return nan_unless(status == 0, jnp.where(simple, z[-1], 1.0) * size), status
