"""The equations in a chart's coordinates: in JAX, to be differentiated at will, and linearised in NumPy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._models import algebra
from .._models.family import Family
from .._models.graph import graph_of, values_on_face
from .._structure.totals import Pins
from .._support.arrays import Elementwise, Matrix, Scalar, State, Theta
from .._support.tracing import namespace
from .chart import Chart
from .limits import across


def _pulled(family: Family, chart: Chart, theta: Theta, u: State, growth: State, pins: Pins) -> State:
    """du/dt from `algebra.growth`. The unused coordinate of an absent state relaxes to zero."""
    xp = namespace(chart.present, chart.rate, growth)
    rates = xp.where(family.signed, growth / chart.widths(family, u), growth) if family.has_signed else growth
    if chart.laws.number:
        rates = rates - chart.rate * pins.misses(chart.excess(theta, chart.state(family, u)))
    return xp.where(chart.present, rates, -chart.rate * u)


def field(family: Family, chart: Chart, theta: Theta, u: State, t: Scalar = 0.0) -> State:
    """du/dt, in JAX."""
    family, theta = chart.piece(family, theta)
    x, widths = chart.state(family, u), chart.widths(family, u)
    if graph_of(family).scalar or chart.singular:
        program = algebra.program_for(family, algebra.growth)
        growth = values_on_face(family, program, theta, x, t, widths, singular=chart.singular)
    else:
        growth = family.rates(theta, x, t) / jnp.where(family.signed, 1.0, widths)
    return _pulled(family, chart, theta, u, growth, chart.pins(theta, widths))


def action(family: Family, chart: Chart, theta: Theta, u: State, v: State) -> State:
    """`jacobian` times v."""
    inside = jax.jvp(lambda point: field(family, chart, theta, point), (u,), (v,))[1]
    x = chart.state(family, u)
    if chart.singular or chart.slides:
        # The block can depend on the invaders' shares, which are those of v.
        matrix = across(family, chart, theta, x, direction=chart.invaders.astype(float) * chart.scale * jnp.abs(v))
        outside = jnp.nan_to_num(matrix, posinf=0.0, neginf=0.0) @ v
    else:
        invaders = jnp.where(chart.present, 0.0, chart.scale * v)
        outside = jax.jvp(lambda point: family.rates(theta, point), (x,), (invaders,))[1] / chart.scale
    return jnp.where(chart.present, inside, outside)


def jacobian(family: Family, chart: Chart, theta: Theta, u: State) -> Matrix:
    """The Jacobian's two diagonal blocks at an equilibrium, inside the face and across it, in the chart's units."""
    inside = jax.jacfwd(lambda point: field(family, chart, theta, point))(u)
    return jnp.where(chart.present[:, None], inside, across(family, chart, theta, chart.state(family, u)))


class Local(NamedTuple):
    """`field` with its slopes in u and in some parameters, and the conserved sums there."""

    value: np.ndarray
    by_u: np.ndarray
    by_theta: np.ndarray
    pins: Pins


def linearise(
    family: Family, chart: Chart, theta: Theta, u: np.ndarray, places: tuple[int, ...] = (), t: Elementwise = 0.0
) -> Local:
    """`field` and its slopes in NumPy, at one u or at a batch. `places` are those of the parameters."""
    (family, theta), n, present = chart.piece(family, theta), family.n, chart.present
    x, widths = chart.state(family, u), chart.widths(family, u)
    slopes = algebra.with_slopes(family, algebra.growth, places)
    growth, matrix = slopes.apart(values_on_face(family, slopes.program, theta, x, t, widths, places, chart.singular))
    pins, by_u, by_theta = chart.pins(theta, widths), matrix[..., :n], matrix[..., n:]
    with np.errstate(all="ignore"):
        by_u *= widths[..., None, :]
        if family.has_signed:
            matrix /= np.where(family.signed, widths, 1.0)[..., None]
            by_u -= np.where(family.signed, growth / widths * np.tanh(u), 0.0)[..., None] * np.eye(n)
        if chart.laws.number:
            by_u -= chart.rate * pins.constraint
            for column, place in enumerate(places):
                by_theta[..., column] -= chart.rate * pins.misses(excess_slope(chart, theta, x, place))
        value = _pulled(family, chart, theta, u, growth, pins)
    for k, is_present in enumerate(present.tolist()):
        if not is_present:
            matrix[..., k, :] = by_u[..., :, k] = 0.0  # type: ignore[index]
            by_u[..., k, k] = -chart.rate  # type: ignore[index]
    return Local(np.asarray(value), np.asarray(by_u), np.asarray(by_theta), pins)


def excess_slope(chart: Chart, theta: Theta, x: State, place: int) -> np.ndarray:
    """The derivative of `Chart.excess` in one of the model's numbers."""
    by_weights = (x - chart.reference.state(theta)) @ chart.laws.slope(theta, place).T
    return np.asarray(by_weights - chart.laws.weights(theta) @ (chart.reference.places == place))


def gross_rates(family: Family, chart: Chart, theta: Theta, u: np.ndarray) -> np.ndarray:
    """For each entry of `field`, the sum of the sizes of its terms, which sets its rounding error."""
    (family, theta), widths = chart.piece(family, theta), chart.widths(family, u)
    program = algebra.program_for(family, algebra.gains_and_losses)
    both = np.asarray(values_on_face(family, program, theta, chart.state(family, u), 0.0, widths))
    gross = (both[: family.n] + both[family.n :]) / np.where(family.signed, widths, 1.0)
    return np.nan_to_num(gross, posinf=0.0)
