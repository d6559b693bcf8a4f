"""Coordinates on one face of the orthant, in which units do not matter.

A population that is present is x = exp(u), a signed state is x = scale sinh(u), and an absent one is held at a floor.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._models.algebra import per_capita
from .._models.family import Family
from .._numerics.linear import solve
from .._support.tracing import Numeric, namespace

# Not zero, so that a ratio of absent populations is defined. Its fourth power is still a float.
FLOOR = 1e-60
# An invader is far above the floor, and far below anything that is present.
TRACE = 1e-40
NEGLIGIBLE = 1e-25
# A rate this large comes from dividing by an absent population.
UNBOUNDED = 1e15


class Chart(NamedTuple):
    """A face and its scales. Signed states are always present.

    Each row of `laws` is a conserved sum of states. The field pulls these sums to `totals` at `rate`, which makes
    equilibria and cycles isolated, and changes nothing where the sums have those values.
    """

    present: Numeric
    scale: Numeric
    floor: Numeric
    laws: Numeric
    totals: Numeric
    rate: Numeric

    def state(self, family: Family, u: Numeric) -> Numeric:
        """The densities at coordinates u, with absent states exactly zero."""
        xp = namespace(self, u)
        x = xp.where(self.present, xp.exp(u), 0.0)
        return (
            xp.where(family.signed, self.scale * xp.sinh(xp.where(family.signed, u, 0.0)), x)
            if family.signed.any()
            else x
        )

    def coordinates(self, family: Family, x: Numeric) -> Numeric:
        """The coordinates of the state x."""
        xp = namespace(self, x)
        logs = xp.log(xp.where(self.present & ~family.signed, x, 1.0))
        return xp.where(family.signed, xp.arcsinh(x / self.scale), logs) if family.signed.any() else logs

    def widths(self, family: Family, u: Numeric) -> Numeric:
        """dx/du. For an absent state it is the unit in which an invader is measured."""
        xp = namespace(self, u)
        x = xp.where(self.present, xp.exp(u), self.scale)
        return (
            xp.where(family.signed, self.scale * xp.cosh(xp.where(family.signed, u, 0.0)), x)
            if family.signed.any()
            else x
        )


def chart_at(family: Family, x: Numeric, laws: Numeric, rate: Numeric = 1.0) -> Chart:
    """The chart of the face that holds the state x, with the totals of x."""
    xp = namespace(x)
    fixed = x if xp is np else jax.lax.stop_gradient(x)
    largest = xp.max(xp.abs(fixed))
    scale = xp.maximum(xp.abs(fixed), 1e-3 * xp.where(largest > 0, largest, 1e3))
    return Chart(
        family.signed | (x != 0), scale, np.full(family.n, FLOOR), laws, laws @ x, xp.asarray(rate, dtype=float)
    )


def _pull(family: Family, chart: Chart, x: Numeric) -> Numeric:
    """The change of the coordinates that restores the conserved totals."""
    if not len(chart.laws):
        return jnp.zeros(family.n)
    laws = jnp.where(chart.present[None], chart.laws, 0.0)
    gram = (laws * jnp.where(family.signed, jnp.hypot(chart.scale, x), x)[None]) @ laws.T
    gram += jnp.diag(jnp.where(jnp.diag(gram) == 0, 1.0, 0.0))
    return -chart.rate * solve(gram, chart.laws @ x - chart.totals) @ laws


def _point(family: Family, chart: Chart, u: Numeric) -> Numeric:
    return jnp.where(chart.present, chart.state(family, u), chart.floor)


def field(family: Family, chart: Chart, theta: Numeric, u: Numeric, t: Numeric = 0.0) -> Numeric:
    """du/dt. The unused coordinate of an absent state relaxes to zero."""
    x, widths = _point(family, chart, u), chart.widths(family, u)
    rates, quotients = per_capita(family, family.unpack(theta), t, x, widths)
    rates = jnp.stack([f / widths[i] if family.signed[i] else g for i, (f, g) in enumerate(zip(rates, quotients))])
    return jnp.where(chart.present, rates + _pull(family, chart, x), -chart.rate * u)


def action(family: Family, chart: Chart, theta: Numeric, u: Numeric, v: Numeric, t: Numeric = 0.0) -> Numeric:
    """The model's Jacobian, in the chart's units, times v. Unlike that of `field`, it has the block across the face."""
    widths = chart.widths(family, u)
    return jax.jvp(
        lambda x: family.rates(theta, x, t) / widths + _pull(family, chart, x),
        (_point(family, chart, u),),
        (widths * v,),
    )[1]


def jacobian(family: Family, chart: Chart, theta: Numeric, u: Numeric, t: Numeric = 0.0) -> Numeric:
    """The matrix of `action`."""
    return jax.vmap(lambda v: action(family, chart, theta, u, v, t), out_axes=1)(jnp.eye(family.n))


def linearise(family: Family, chart: Chart, theta: Numeric, u: Numeric) -> tuple[Any, ...]:
    """The field, its derivatives in u and in theta, and the model's Jacobian."""
    slopes = jax.jacfwd(lambda z: field(family, chart, z[family.n :], z[: family.n]))(jnp.concatenate([u, theta]))
    by_u, inside = slopes[:, : family.n], chart.present[:, None] & chart.present[None]
    return (
        field(family, chart, theta, u),
        by_u,
        slopes[:, family.n :],
        jnp.where(inside, by_u, jacobian(family, chart, theta, u)),
    )


def typical_rate(matrix: Numeric) -> Numeric:
    """A rate of the size of a Jacobian's eigenvalues, whatever the units of the states."""
    xp = namespace(matrix)
    size = xp.abs(xp.where(xp.isfinite(matrix) & (xp.abs(matrix * matrix.T) < UNBOUNDED**2), matrix, 0.0))
    rate = xp.maximum(xp.sqrt(xp.max(size * size.T)), xp.cbrt(xp.max((size @ size) * size.T)))
    return xp.where(rate > NEGLIGIBLE, rate, 1.0)
