"""The stages of one attempt at a step, and their error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics.linear import product
from ..._numerics.radau import DEGREE, NODES
from ..._support.arrays import Complexes, Count, Matrix, Scalar, Vector
from ..._support.tracing import only_if
from ..accuracy import CHEAP_JACOBIAN, LOG_ROUNDING, MOST_STIFF_STATES
from ..polynomials import Piece
from .collocation import COEFFICIENTS, Newton, Stages, error_of, inverses, solve_stages
from .equations import DEEP, Mode
from .progress import Progress, Solver, blur

# Up to this many states the Jacobian always pays. A larger model uses it after Picard's iteration has failed so often.
_ALWAYS_NEWTON, _STRUGGLES = 16, 4


class Trial(NamedTuple):
    """A step of length h with its stages, each coordinate's tolerance, and its error in those."""

    h: Scalar
    stages: Stages
    piece: Piece
    tolerance: Vector
    errors: Vector


def tried(solver: Solver, progress: Progress, h: Scalar) -> Trial:
    t, y, mode = progress[:3]
    h = jnp.maximum(h, 1e-300)
    matrices = newton_matrices(solver, progress.record.struggles, t, y, mode, h)
    ahead = jax.vmap(progress.guide.at)(t + h * np.append(0.0, NODES))

    def rates(time: Scalar, state: Vector) -> Vector:
        return solver.system.rates(time, state, mode, solver.args)

    def tolerance(changes: Matrix) -> Vector:
        return _tolerance(solver, progress, h, changes)

    stages = solve_stages(rates, t, y, h, ahead[1:] - ahead[:1], matrices, tolerance)
    piece = Piece(t, t + h, h, jnp.concatenate([y[None], product(COEFFICIENTS, stages.changes)]))
    allowed = tolerance(stages.changes)
    return Trial(h, stages, piece, allowed, error_of(stages.slopes, h, matrices) / allowed)


def newton_matrices(solver: Solver, struggles: Count, t: Scalar, y: Vector, mode: Mode, h: Scalar) -> Newton | None:
    """What the iteration of a step solves with, after Picard's has failed some times."""
    n = solver.base.family.n

    def with_jacobian(_: Complexes | None) -> Complexes:
        jacobian = jax.jacfwd(solver.base.rates, 1)(t, y[: n + 1], mode, solver.args)
        return inverses(jnp.where(jnp.isfinite(jacobian), jacobian, 0.0), h)

    if n <= _ALWAYS_NEWTON:
        return Newton(with_jacobian(None), None)
    if n > MOST_STIFF_STATES:
        return None
    is_used = solver.is_stiff | (struggles >= _STRUGGLES * max(1, n // CHEAP_JACOBIAN) ** 2)
    return Newton(only_if(is_used, with_jacobian, jnp.zeros((DEGREE // 2 + 1, n + 1, n + 1), complex)), is_used)


def _tolerance(solver: Solver, progress: Progress, h: Scalar, changes: Matrix) -> Vector:
    """What each coordinate may be wrong by. A derivative is as accurate as its state, or has the relative error."""
    accuracy, log, signed = solver.accuracy, progress.mode.log, solver.base.family.signed
    travel = jnp.abs(changes).max(axis=0).reshape(-1, len(log) + 1)
    sizes = jnp.maximum(jnp.abs(progress.y), jnp.abs(progress.y + changes[-1])).reshape(travel.shape)
    own = sizes[0, :-1]
    plain = accuracy.rtol * own + jnp.where(signed, accuracy.absolute, accuracy.rtol * DEEP)
    of_state = jnp.where(log, accuracy.rtol + LOG_ROUNDING * own, plain)
    of_change = jnp.where(log | signed | (own > 0), of_state, accuracy.rtol * accuracy.scale)
    first, others = jnp.append(of_state, 1.0)[None], jnp.append(of_change, 1.0)[None] + accuracy.rtol * sizes[1:]
    # A population that leaves zero as a high or a broken power of the time has no relative accuracy at first. Nor has
    # a derivative beside the switch in sqrt(max(x, 0)), where its rate is infinite.
    is_blurred = jnp.append(~log & ~signed, False)[None] | (np.arange(len(travel)) > 0)[:, None]
    blurred = is_blurred.astype(float) * travel * jnp.minimum(blur(solver, progress) / h, 0.5)
    return (jnp.concatenate([first, others]) + blurred).ravel()
