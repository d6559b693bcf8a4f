"""The equations of a trajectory with an orthonormal frame Q, and the logarithmic growth along each of its axes.

Q turns by the lower part of Q'JQ, whose diagonal is that growth.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from .._integration.coordinates import Arguments, LogField, leave
from .._integration.hybrid.equations import Change, Equations, Mode
from .._support.arrays import Floats, Matrix, Scalar, State, Vector


def _turning(frame: Matrix, jacobian: Matrix, units: State) -> Matrix:
    """The rates of the frame's rows, and then those of the growth."""
    within = frame.T @ (jacobian * units[None] / units[:, None]) @ frame
    turn = jnp.tril(within, -1)
    return jnp.concatenate([frame @ (turn - turn.T), jnp.diag(within)[None]])


@dataclass(frozen=True)
class SmoothFrame:
    """A `Field`. Its `fixed` is that of the base, and the states' units."""

    base: LogField

    def for_series(self, args: Arguments, unroll: bool) -> None:
        return None

    def context(self, y: State, args: Arguments) -> Any:
        return self.base.context(y[: self.base.family.n], args._replace(fixed=args.fixed[0]))

    def __call__(self, t: Scalar, y: State, args: Arguments, context: Any) -> Floats:
        family, (log, units) = self.base.family, args.fixed
        n, (*leaves, origin) = family.n, args.numbers
        jacobian = jax.jacfwd(family.rates_of, 2)(leaves, origin + t, leave(y[:n] + context, log))
        own = self.base(t, y[:n], args._replace(fixed=log), context)
        return jnp.append(own, _turning(y[n:-n].reshape(n, n), jacobian, units))


@dataclass(frozen=True)
class HybridFrame:
    """A `System` whose `fixed` is the states' units, for switches that leave a perturbation as it is.

    Those are kinks, and jumps at given times. Each row has the width of the base's state.
    """

    base: Equations

    def rates(self, t: Scalar, y: Vector, mode: Mode, args: Arguments) -> Vector:
        rows, base = y.reshape(-1, self.base.family.n + 1), self.base
        jacobian = jax.jacfwd(lambda x: base.motion(t, x, mode, args).rates)(base.densities(y, mode))
        turning = jnp.pad(_turning(rows[1:-1, :-1], jacobian, args.fixed), ((0, 0), (0, 1)))
        return jnp.append(base.rates(t, rows[0], mode, args), turning)

    def jump(self, t: Scalar, y: Vector, change: Change, args: Arguments) -> Vector:
        return self.mapped(lambda own: self.base.jump(t, own, change, args), y)

    def mapped(self, fn: Callable[[Vector], Vector], y: Vector) -> Vector:
        width = self.base.family.n + 1
        return jnp.append(fn(y[:width]), y[width:])
