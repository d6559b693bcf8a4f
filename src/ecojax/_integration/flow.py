"""The flow of a field, with derivatives from the variational equations.

The sensitivities are integrated beside the state under the same error control. They are therefore right even where the
state alone would allow huge steps, as at an equilibrium. The rule is linear in the tangents, so it serves reverse mode
too, and it calls itself for higher orders.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from .._support.arrays import Flag, Floats, Matrix, State, Vector
from .accuracy import Accuracy
from .coordinates import Arguments, Field
from .saving import Method, Status, integrate
from .variational import Variational


class Basis(NamedTuple):
    """A direction for each input that moves, as in `with_tangents`, and how far the tangent goes along each."""

    seeds: Matrix
    directions: tuple[Any, ...]
    weights: Vector

    def combined(self, slopes: Floats, ok: Flag) -> Floats:
        """The change of the states, from their derivatives. A failed solve has none, so that another can replace it."""
        return jnp.einsum("tkn,k->tn", jnp.where(ok, slopes, 0.0), self.weights)


def basis_for(y0: State, scale: State, args: Arguments, of_state: Any, of_args: Arguments) -> Basis | None:
    """The basis for some tangents of the initial state and the arguments, unless all are zero."""
    inputs, changes = [y0, *args.numbers], [of_state, *of_args.numbers]
    # Each direction is a large change of one input, so that all sensitivities are comparable with the tolerance.
    scales = [scale, *(jnp.where(v == 0, 1.0, jnp.abs(lax.stop_gradient(v))) for v in args.numbers)]
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    if not moving:
        return None
    sizes = [inputs[i].size for i in moving]
    blocks = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
    basis = {i: (block * scales[i].reshape(1, -1)).reshape(-1, *inputs[i].shape) for i, block in zip(moving, blocks)}
    return Basis(
        basis.get(0, jnp.zeros((sum(sizes), len(y0)))),
        tuple(basis.get(i) for i in range(1, len(inputs))),
        jnp.concatenate([(changes[i] / scales[i]).ravel() for i in moving]),
    )


def with_tangents(
    field: Field,
    method: Method,
    y0: State,
    args: Arguments,
    ts: Vector,
    accuracy: Accuracy,
    seeds: Matrix,
    directions: tuple[Any, ...],
) -> tuple[Floats, Floats, Floats]:
    """The states, their derivatives (time, direction, coordinate) and a status.

    Direction k moves the initial state by `seeds[k]` and number i by `directions[i][k]`, unless that entry is None.
    """
    count, n = seeds.shape
    size = (accuracy.absolute + accuracy.relative * jnp.abs(lax.stop_gradient(y0))) / accuracy.rtol
    wide = accuracy._replace(
        absolute=jnp.concatenate([accuracy.absolute, jnp.tile(accuracy.rtol * size, count)]),
        relative=jnp.concatenate([accuracy.relative, jnp.full(count * n, accuracy.rtol)]),
        scale=jnp.concatenate([accuracy.scale, jnp.tile(size, count)]),
    )
    extended = Arguments(args.numbers, (args.fixed, directions))
    ys, status = flow(
        Variational(field, n), method._replace(unroll=False), jnp.concatenate([y0, seeds.ravel()]), extended, ts, wide
    )
    return ys[:, :n], ys[:, n:].reshape(len(ts), count, n), status


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def flow(
    field: Field, method: Method, y0: State, args: Arguments, ts: Vector, accuracy: Accuracy
) -> tuple[Floats, Floats]:
    """`integrate`, differentiable in y0, the numbers and the times."""
    return integrate(field, method, y0, args, ts, accuracy)


@partial(flow.defjvp, symbolic_zeros=True)
def _flow_jvp(field: Field, method: Method, primals: Any, tangents: Any) -> Any:
    y0, args, ts, accuracy = primals
    if (basis := basis_for(y0, accuracy.scale, args, tangents[0], tangents[1])) is not None:
        ys, slopes, status = with_tangents(field, method, y0, args, ts, accuracy, basis.seeds, basis.directions)
        change = basis.combined(slopes, status == Status.OK)
    else:
        ys, status = flow(field, method, y0, args, ts, accuracy)
        change = jnp.zeros_like(ys)
    if not isinstance(tangents[2], SymbolicZero):
        change += jax.vmap(lambda t, y: field(t, y, args, field.context(y, args)))(ts, ys) * tangents[2][:, None]
    return (ys, status), (change, np.zeros((), jax.dtypes.float0))
