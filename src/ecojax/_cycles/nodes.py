"""A model's rates and slopes at the nodes of an orbit, from which every kind of collocation starts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._integration.lifting import LIFTED_BELOW, offsets
from .._models.family import Family
from .._steady.chart import Chart
from .._steady.field import field, linearise
from .._steady.limits import across
from .._support.arrays import Floats, Scalar, State, Theta, Vector
from .._support.tracing import is_traced, namespace
from .mesh import Orbit


class System(NamedTuple):
    """A model on one face. `forcing` is the period of its forcing, or zero if it has none."""

    chart: Chart
    theta: Theta
    push: Theta
    forcing: Scalar


def lifted(family: Family, u: State) -> State:
    """Coordinates at which the rates can be evaluated, however rare a population is."""
    xp = namespace(u)
    return u if xp is np and u.min() > LIFTED_BELOW else u + offsets(xp.where(family.signed, 0.0, u))


def _at_node(family: Family, system: System, u: State, t: Scalar) -> tuple[Floats, ...]:
    """In JAX: the field, its slopes in u and along the push, and the Jacobian's block across the face."""
    u, n, chart = lifted(family, u), family.n, system.chart

    def rates(z: Vector) -> State:
        return field(family, chart, system.theta + z[n] * system.push, z[:n], t)

    z = jnp.append(u, 0.0)
    slopes = jax.jacfwd(rates)(z)
    return rates(z), slopes[:, :n], slopes[:, n], across(family, chart, system.theta, chart.state(family, u), t)


def at_nodes(family: Family, system: System, us: State, ts: Vector, wanted: bool) -> tuple[Floats, ...]:
    """The same for each row of us. NumPy leaves the block across the face at zero unless it is `wanted`."""
    if is_traced(system, us):
        return jax.vmap(lambda u, t: _at_node(family, system, u, t))(us, ts)
    chart, theta, places = system.chart, np.asarray(system.theta), np.flatnonzero(system.push)
    us = np.asarray(lifted(family, us))
    value, by_u, by_theta, _ = linearise(family, chart, theta, us, tuple(places.tolist()), ts)
    is_needed = wanted and (~chart.present & ~family.tallies).any()
    outside = across(family, chart, theta, chart.state(family, us), ts) if is_needed else np.zeros(by_u.shape)
    return value, by_u, by_theta @ system.push[places], outside


class Condensed(NamedTuple):
    """The equations at an orbit.

    Within each interval the nodes are eliminated: du = response (du_start, dlog T, dp) + inverse (right-hand side).
    `correction` is that inverse times the residual, which is all that NumPy needs of it. `across` is the Jacobian's
    block of the absent states. Shooting has no inverse, and gives the `invasions`: their map over each interval.
    With delays nothing is eliminated, and the derivatives are a `Coupling`.
    """

    rates: Floats
    slopes: Floats
    residual: Floats
    inverse: Floats | None
    response: Floats
    correction: Floats
    across: Floats
    invasions: Floats | None = None
    coupling: Any = None


def spans_of(orbit: Orbit) -> Floats:
    """The length in time of each interval, as (interval, 1, 1)."""
    return (namespace(orbit).exp(orbit.log_period) * orbit.widths)[:, None, None]
