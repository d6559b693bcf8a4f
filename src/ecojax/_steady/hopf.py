"""Hopf points."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._models.base import Model
from .._models.family import Family, flatten
from .._numerics.kernel import compiled
from .._numerics.linear import eigenpairs
from .._support.errors import InputError, NumericalError
from .._support.tracing import Numeric, concrete, floats, is_traced, raise_on_failure
from .branches import Atlas
from .chart import Chart, jacobian
from .equilibria import enter_face, settle_on
from .points import MESSAGES, HopfPoint, resolve_point, solve_point
from .systems import Setting, first_guess, pair_block


def hopf(model: Model, parameter: str, near: Any = None, *, state: Any = None) -> HopfPoint:
    """Solve for a Hopf point, where a pair of eigenvalues crosses the imaginary axis.

    >>> import ecojax as ej
    >>> point = ej.hopf(ej.models.NajiMustafa(), "lam", near=0.25)
    >>> print(f"{point.value:.8f} {point.transversality:.6f} {point.side}")
    0.24384721 -0.462107 above

    Args:
        model: A model that does not depend on time.
        parameter: The parameter to solve for.
        near: A guess for it. By default, the model's value.
        state: A guess for the equilibrium. Populations that are zero in it stay absent. With it, the call works under
            `jit`, `vmap`, `grad` and `jacfwd`. Without it, all branches within a factor 30 of `near` are searched,
            and the nearest Hopf point is returned; that works under `grad` alone.
    """
    family, theta = flatten(model)
    family.require_autonomous("hopf")
    name, place = family.locate(parameter)
    near = theta[place] if near is None else floats("near", near)
    if np.ndim(near) or not (is_traced(near) or np.isfinite(near)):
        raise InputError(f"near must be one finite value of {name}, not {near}.")
    if state is None:
        found = _nearest(model, family, theta, name, near)
        if not is_traced(theta):
            return found
        point, status = resolve_point(found, model)
    else:
        _, _, chart, u = enter_face(model, state, "hopf")
        setting, z = _guess(family, theta, place, near, chart, u)
        point, status = solve_point(model, family, "hopf", (name,), setting, z)
    raise_on_failure(point, status, MESSAGES)
    return cast(HopfPoint, point)


def _nearest(model: Model, family: Family, theta: Numeric, name: str, near: Numeric) -> HopfPoint:
    numbers, guess = concrete(theta), concrete(near)
    if numbers is None or guess is None:
        raise InputError(
            "Under jit, vmap or sweep, hopf needs state=. Or call it once outside, and pass the result to ej.refine."
        )
    for factor in (2.0, 30.0):
        low, high = sorted((guess / factor, guess * factor)) if guess else (-factor, factor)
        points = Atlas(model, family, numbers, name, (float(low), float(high)), kinds=("hopf",)).points
        if points:
            return cast(HopfPoint, min(points, key=lambda p: abs(float(p.value) - guess)))
    raise NumericalError(
        f"No equilibrium has a Hopf point for {name} between {low:g} and {high:g}. "
        "Try another near, or look with ej.diagram."
    )


@compiled(static=1)
def _guess(
    family: Family, theta: Numeric, place: Numeric, near: Numeric, chart: Chart, u: Numeric
) -> tuple[Setting, Numeric]:
    """Start from the equilibrium at `near`, and its pair of eigenvalues that is closest to the imaginary axis."""
    theta = jnp.where(np.arange(family.size) == place, jax.lax.stop_gradient(near), theta)
    fixed, totals = jax.lax.stop_gradient(theta), chart.totals
    chart, settled, ok = settle_on(family, fixed, *jax.lax.stop_gradient((chart, u)))
    u = jnp.where(ok, settled, jax.lax.stop_gradient(u))
    inside = jnp.where(chart.present[:, None] & chart.present[None], jacobian(family, chart, fixed, u), 0.0)
    values, vectors = eigenpairs(inside)
    best = jnp.argmin(jnp.where(values.imag > 0, jnp.abs(values.real / values.imag), jnp.inf))
    # With no complex pair, the two eigenvalues whose sum is smallest may still become one.
    sums = jnp.where(jnp.triu(jnp.outer(values, values) != 0, 1), jnp.abs(values[:, None] + values[None]), jnp.inf)
    i, j = jnp.unravel_index(jnp.argmin(sums), sums.shape)
    rotates = values[best].imag > 0
    vector = jnp.where(rotates, vectors[:, best], vectors[:, i] + 0.5j * vectors[:, j])
    block = pair_block(
        chart.present, vector, jnp.sqrt(jnp.abs(jnp.where(rotates, values[best] ** 2, values[i] * values[j])))
    )
    units = jnp.where(near == 0, 1.0, jnp.abs(fixed[place]))
    setting = Setting(theta, chart._replace(totals=totals), jnp.asarray(place)[None], units[None], (block,))
    return setting, first_guess(setting, u)
