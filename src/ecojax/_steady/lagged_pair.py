"""A pair of roots on the imaginary axis, for equations with delays.

A block's v and w are the values at time 0 of two solutions with dV/dt = speed W and dW/dt = -omega² V / speed. Those
are analytic in omega², so the equations stay regular where the frequency vanishes.
"""

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from .._models.delays import Delays, delays_of
from .._models.family import Family
from .._numerics.characteristic import cosine_and_sinc
from .._numerics.forms import Autodiff, along, first_lyapunov, left_vector
from .._support.arrays import Complexes, Floats, Matrix, Scalar, State, Theta, Vector
from .chart import Chart
from .field import field
from .lags import characteristic_at, unfolded


def pair_rates(
    family: Family, chart: Chart, theta: Theta, u: State, v: State, w: State, speed: Scalar, square: Scalar
) -> tuple[Matrix, Vector]:
    """The linearised rates of V and of W, for the square of omega; and the state and the taps of V."""
    delays = cast(Delays, delays_of(family))
    lengths, v_then, w_then = delays.of_taps(theta), v[delays.sources], w[delays.sources]
    cosine, sinc = cosine_and_sinc(square * lengths**2)
    first = jnp.concatenate([v, cosine * v_then - speed * lengths * sinc * w_then])
    second = jnp.concatenate([w, cosine * w_then + square / speed * lengths * sinc * v_then])
    rates = partial(field, *unfolded(family, chart, theta))
    return jax.vmap(lambda d: along(rates, d)(delays.at_rest(u))[: family.n])(jnp.stack([first, second])), first


def normal_form(
    family: Family, chart: Chart, theta: Theta, u: State, matrix: Matrix, omega: jax.Array, q: Complexes
) -> tuple[Complexes, Floats]:
    """The row vector p with p D = 0 and p D' q = 1, and l1. `matrix` is the Jacobian under a constant past."""
    system, root = characteristic_at(family, chart, theta, u, with_across=False), 1j * omega.astype(complex)
    p = left_vector(system.at(root), np.zeros(()), q)
    p = p / (p @ system.slope_at(root) @ q)
    whole, own, numbers = unfolded(family, chart, theta)
    point = cast(Delays, delays_of(family)).at_rest(u)
    x, widths = own.state(whole, point), own.widths(whole, point)

    def rates(change: Vector) -> State:
        # In the densities, and not their logarithms, a conserved sum has no second derivative.
        moved = own.coordinates(whole, x + widths * change)
        return (field(whole, own, numbers, moved) * own.widths(whole, moved) / widths)[: family.n]

    return p, first_lyapunov(Autodiff(rates, np.zeros(whole.n)), matrix, omega, q, p, system)


def root_slope(
    family: Family,
    chart: Chart,
    point: tuple[State, Theta],
    change: tuple[State, Theta],
    omega: jax.Array,
    q: Complexes,
    p: Complexes,
) -> Complexes:
    """The change of the root i omega as the equilibrium and the numbers change."""

    def residual(u: State, theta: Theta) -> Complexes:
        return characteristic_at(family, chart, theta, u, with_across=False).at(1j * omega.astype(complex)) @ q

    return -p @ jax.jvp(residual, point, change)[1]
