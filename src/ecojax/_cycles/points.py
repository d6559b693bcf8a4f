"""Special points of cycles."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.kernels import compiled
from .._models.base import Model
from .._models.family import Family
from .._numerics.newton import root
from .._steady.kinds import Kind
from .._steady.points import Point
from .._steady.solve import carried_over
from .._support.arrays import Floats, Scalar, Theta, Vector
from .._support.tracing import nan_unless
from . import floquet, lagged_floquet
from .checks import follows_the_rates
from .collocation import as_orbit, as_vector, condense, phase_row, residual, solve
from .orbit import LimitCycle, Solved, describe


class CyclePoint(Point):
    """A special point of a cycle: a `Point` with the `cycle` there, and its `period`.

    At a homoclinic point these are of the last cycle that was computed on the way to the loop.
    """

    cycle: LimitCycle

    @property
    def period(self) -> Scalar:
        """The period of the cycle."""
        return self.cycle.period

    @property
    def present(self) -> tuple[str, ...]:
        return self.cycle.present

    @property
    def _subject(self) -> str:
        return "cycle"

    def _details(self) -> dict[str, Any]:
        return {name: getattr(self.cycle, name) for name in ("period", "minimum", "maximum", "multipliers")}


def resolve_cycle_point(point: CyclePoint, model: Model) -> tuple[CyclePoint, Floats]:
    """The same point in a nearby model, and a status."""
    varied, theta = carried_over(point, model, point._anchor.system.theta)
    family = varied.family
    invader = family.states.index(point.invaders[0]) if point.invaders else None
    theta, cycle = _solve(family, Kind(point.kind), invader, theta, point._anchor)
    found = CyclePoint(
        point.kind,
        point.parameters,
        point.invaders,
        cycle.state,
        varied.model_at(theta),
        point.direction,
        cycle.ok,
        cycle._solved,
        cycle,
    )
    return found, ~cycle.ok


def _test(family: Family, kind: Kind, invader: int | None, solved: Solved) -> Scalar:
    """A number that vanishes at a point of this kind."""
    if kind is Kind.HOMOCLINIC:
        return solved.orbit.log_period
    linear = condense(family, *solved)
    maps: Any = floquet if linear.coupling is None else lagged_floquet
    if invader is not None:
        return maps.invasion(family, *solved, linear)[0][invader] * jnp.exp(solved.orbit.log_period)
    matrix = maps.monodromy(family, *solved, linear).matrix
    if kind is Kind.TORUS and linear.coupling is not None:
        return lagged_floquet.nearest_pair(matrix)
    if kind is Kind.TORUS:
        # The eigenvalues of the second compound matrix are the products of two multipliers.
        i, j = np.array(list(combinations(range(family.n), 2))).T
        matrix = matrix[np.ix_(i, i)] * matrix[np.ix_(j, j)] - matrix[np.ix_(i, j)] * matrix[np.ix_(j, i)]
    return jnp.linalg.det(jnp.eye(len(matrix)) + (matrix if kind is Kind.PERIOD_DOUBLING else -matrix))


@compiled(static=3)
def _solve(family: Family, kind: Kind, invader: int | None, theta: Theta, known: Solved) -> tuple[Floats, LimitCycle]:
    known = jax.lax.stop_gradient(known)
    system, free = known.system._replace(theta=theta), known.system.push != 0

    def unpack(z: Vector, args: Any) -> Solved:
        return Solved(args[0]._replace(theta=args[0].theta + z[-1] * args[0].push), as_orbit(z, args[1].widths))

    def closing(z: Vector, args: Any) -> Floats:
        phase = phase_row(*args) @ (z - as_vector(args[1]))
        return jnp.stack(
            [
                phase,
                _test(family, kind, invader, unpack(z, args))
                - (args[1].log_period if kind is Kind.HOMOCLINIC else 0.0),
            ]
        )

    def equations(z: Vector, args: Any) -> Floats:
        return jnp.concatenate([residual(family, *unpack(z, args)), closing(z, args)])

    def newton(z: Vector, args: Any, right: Floats) -> Floats:
        rows = jnp.stack([phase_row(*args), jax.grad(lambda v: closing(v, args)[1])(z)])
        return solve(condense(family, *unpack(z, args)), rows, right[:, None])[:, 0]

    args = (system, known.orbit)
    z, ok = root(equations, as_vector(known.orbit), args, newton, cap=2.0, most_steps=30)
    solved = unpack(z, args)
    cycle = describe(family, solved)
    ok &= (solved.orbit.amplitude > 1e-5) & ((cycle.error < 1e-4) | (kind is Kind.HOMOCLINIC))
    ok &= follows_the_rates(family, solved)
    if kind is Kind.TORUS:
        ok &= jnp.any((cycle.multipliers.imag != 0) & (jnp.abs(jnp.abs(cycle.multipliers) - 1) < 1e-5))
    return jnp.where(free, nan_unless(ok, solved.system.theta), theta), replace(
        nan_unless(ok, cycle), ok=ok, stable=cycle.stable & ok
    )
