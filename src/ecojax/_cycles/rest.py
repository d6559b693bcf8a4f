"""Judging whether a stretch of a trajectory is closing in on a stable equilibrium."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._integration.coordinates import Start, leave
from .._integration.lifting import offsets
from .._models.family import Family
from .._numerics.linear import eigenvalues, solve
from .._numerics.newton import Stopping, iterate
from .._steady.chart import typical_rate
from .._structure.laws import Laws
from .._structure.totals import pins_of
from .._support.arrays import Flag, Mask, Matrix, Scalar, State, Theta
from .._support.tracing import only_if

# Newton's method ends once the rates are this small beside their slopes.
_AT_REST = Stopping(most_steps=12, tolerance=1e-11)
_BALANCED = 1e-9
# The normal equations are damped by this, since the equilibrium may lie on a continuum.
_DAMPING = 1e-15
# A population is dying if Newton's method takes it to this share of its size. It is evaluated at no less than the next.
_DYING, _LEAST_SHARE = 1e-6, 1e-12
# A real part below this share of the typical rate is neutral.
_NEUTRAL = 1e-8
# In chart coordinates a trajectory has arrived at this distance. Within the next it must have come closer by a factor.
_ARRIVED, _NEAR, _CLOSING = 1e-6, 0.05, 0.98

# The relative change of each state, the Jacobian there, and how far the rates are from zero.
_Iterate = tuple[jax.Array, jax.Array, jax.Array]


class Rest(NamedTuple):
    """The verdict, the equilibrium in the trajectory's coordinates, and who is present at it."""

    closing: Flag
    level: State
    persists: Mask


def judge_rest(
    family: Family,
    laws: Laws,
    dx_dt: Callable[[State], State],
    theta: Theta,
    start: Start,
    y: State,
    low: Matrix,
    high: Matrix,
    growth_at: Callable[[State, State], Scalar] | None = None,
) -> Rest:
    """Judge the place y, given the bounds of the coordinates in each half of the window that led there.

    With delays, `growth_at` gives the rightmost root over the typical rate, from a state and its widths. Where it
    gives NaN, the trajectory must have arrived.
    """
    live = start.log | family.signed
    x = leave(y + offsets(jnp.where(start.log, y, 0.0)), start.log)
    widths, eye = jnp.where(start.log, x, start.scale), jnp.eye(family.n)
    # The totals stay those of y. Each replaces the rate of its pivot.
    pins = pins_of(laws, theta, live, widths)
    moves = live & pins.free

    def rates(change: State) -> State:
        # Newton's method runs on the densities and not their logarithms, so that it can reach zero.
        point = x + jnp.where(live, widths * change, 0.0)
        return jnp.where(moves, dx_dt(point) / widths, 0.0)

    def step(state: _Iterate) -> tuple[_Iterate, jax.Array]:
        change = state[0]
        inside = jnp.where(start.log & (jnp.abs(1 + change) < _LEAST_SHARE), _LEAST_SHARE - 1, change)
        matrix = jax.jacfwd(rates)(inside)
        system, residual = matrix + pins.constraint, rates(inside) + pins.constraint @ inside
        rows = jnp.max(jnp.abs(system), axis=1) + jnp.finfo(float).tiny
        scaled, misfit = system / rows[:, None], jnp.max(jnp.abs(residual / rows))
        correction = solve(scaled.T @ scaled + _DAMPING * eye, scaled.T @ (residual / rows))
        return (inside - correction, matrix, misfit), jnp.where(misfit < _AT_REST.tolerance, misfit, 1 + misfit)

    (change, matrix, misfit), _ = iterate(step, (jnp.zeros(family.n), eye, jnp.ones(())), _AT_REST, jnp)
    dies = start.log & (jnp.abs(1 + change) < _DYING)
    level = y + jnp.where(start.log, jnp.log(jnp.where(dies, 1.0, 1 + change)), widths * change * live.astype(float))
    distance = jnp.maximum(jnp.abs(low - level[None]), jnp.abs(high - level[None]))
    early, late = jnp.max(jnp.where(dies[None], 0.0, distance / jnp.where(start.log, 1.0, start.scale)[None]), axis=1)
    matrix = pins.reduced(matrix)
    rate = typical_rate(matrix)
    growth = jnp.max(eigenvalues(matrix - rate * jnp.diag((~moves).astype(float))).real) / rate
    if growth_at is not None:
        root = x + jnp.where(live, widths * jnp.where(dies, _LEAST_SHARE - 1, change), 0.0)
        own = only_if(late < _NEAR, lambda _: growth_at(root, widths), jnp.ones(()))
        growth = jnp.where(jnp.isnan(own), jnp.maximum(growth, 0.0), own)
    has_arrived = (growth < _NEUTRAL) & (late < _ARRIVED)
    is_closing = (growth < -_NEUTRAL) & (late < _NEAR) & (late < _CLOSING * early)
    declines = jnp.all(~dies | (high[1] < high[0]))
    return Rest((misfit < _BALANCED) & (has_arrived | is_closing) & declines, level, ~dies)
