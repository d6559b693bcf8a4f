"""The flow of a field, with derivatives from the variational equations.

The sensitivities are integrated beside the state under the same error control. They are therefore right even where the
state alone would allow huge steps, as at an equilibrium. The rule is linear in the tangents, so it serves reverse mode
too, and it calls itself for higher orders.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from .._graph.series import Recurrence
from .._support.arrays import Floats, Matrix, Scalar, State, Vector
from .accuracy import Accuracy
from .coordinates import Arguments, Field
from .saving import Method, integrate
from .series import Probe, Series

# The effect of an absent invader grows without bound. It is held at this size so that the others stay finite.
_SATURATED = 1e100


@dataclass(frozen=True)
class Variational:
    """A field of n coordinates, extended by their derivatives along some directions in its numbers."""

    base: Field
    n: int

    @property
    def recurrence(self) -> Recurrence | None:
        return self.base.recurrence

    def _live(self, y: State) -> Floats:
        return jnp.max(jnp.abs(y[self.n :].reshape(-1, self.n)), axis=1) < _SATURATED

    def context(self, y: State, args: Arguments) -> Any:
        return self.base.context(y[: self.n], Arguments(args.numbers, args.fixed[0])), self._live(y)

    def pushed(self, fn: Callable[[State, Arguments], Any], y: State, args: Arguments) -> tuple[Any, Floats, Any]:
        """An array that `fn` makes from the base's state and arguments, its change along each direction, and the
        second thing that `fn` returns."""
        fixed, directions = args.fixed
        moving = [i for i, d in enumerate(directions) if d is not None]

        def base(state: State, *moved: Floats) -> Any:
            changed = dict(zip(moving, moved))
            return fn(state, Arguments(tuple(changed.get(i, v) for i, v in enumerate(args.numbers)), fixed))

        point = (y[: self.n], *(args.numbers[i] for i in moving))
        tangents = (y[self.n :].reshape(-1, self.n), *(directions[i] for i in moving))
        return jax.vmap(lambda *v: jax.jvp(base, point, v, has_aux=True), out_axes=(None, 0, None))(*tangents)

    def __call__(self, t: Scalar, y: State, args: Arguments, context: Any) -> Floats:
        slope, changes, _ = self.pushed(lambda state, own: (self.base(t, state, own, context[0]), ()), y, args)
        return jnp.concatenate([slope, jnp.where(context[1][:, None], changes, 0.0).ravel()])

    def expansion(self, args: Arguments, context: Any) -> "_Extended":
        return _Extended(self, args, *context)


class _Extended(NamedTuple):
    """The series of the derivatives are the derivatives of the series."""

    field: Variational
    args: Arguments
    context: Any
    live: Floats

    def _pushed(self, read: Callable[[Any, State], Any], y: State) -> tuple[Any, Floats]:
        """What `read` gives from the base's expansion and state, and the changes of its first field."""

        def base(state: State, args: Arguments) -> tuple[Floats, Any]:
            found = read(self.field.base.expansion(args, self.context), state)
            return found[0], found

        _, changes, found = self.field.pushed(base, y, self.args)
        return found, changes

    def series(self, t: Scalar, y: State, unit: Scalar) -> Series:
        found, changes = self._pushed(lambda expansion, state: expansion.series(t, state, unit), y)
        kept = self.live[:, None, None] | (np.arange(len(found.y)) == 0)[None, :, None]
        changes = jnp.where(kept, changes, 0.0).swapaxes(0, 1).reshape(len(found.y), -1)
        return found._replace(y=jnp.concatenate([found.y, changes], axis=1))

    def probe(self, t: Scalar, y: State) -> Probe:
        found, changes = self._pushed(lambda expansion, state: expansion.probe(t, state), y)
        return found._replace(slope=jnp.concatenate([found.slope, jnp.where(self.live[:, None], changes, 0.0).ravel()]))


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
    inputs = [y0, *args.numbers]
    changes = [tangents[0], *tangents[1].numbers]
    # Each direction is a large change of one input, so that all sensitivities are comparable with the tolerance.
    scales = [accuracy.scale, *(jnp.where(v == 0, 1.0, jnp.abs(lax.stop_gradient(v))) for v in args.numbers)]
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    if moving:
        sizes = [inputs[i].size for i in moving]
        blocks = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
        basis = {
            i: (block * scales[i].reshape(1, -1)).reshape(-1, *inputs[i].shape) for i, block in zip(moving, blocks)
        }
        seeds = basis.get(0, jnp.zeros((sum(sizes), len(y0))))
        directions = tuple(basis.get(i) for i in range(1, len(inputs)))
        ys, slopes, status = with_tangents(field, method, y0, args, ts, accuracy, seeds, directions)
        change = jnp.einsum("tkn,k->tn", slopes, jnp.concatenate([(changes[i] / scales[i]).ravel() for i in moving]))
    else:
        ys, status = flow(field, method, y0, args, ts, accuracy)
        change = jnp.zeros_like(ys)
    if not isinstance(tangents[2], SymbolicZero):
        change += jax.vmap(lambda t, y: field(t, y, args, field.context(y, args)))(ts, ys) * tangents[2][:, None]
    return (ys, status), (change, np.zeros((), jax.dtypes.float0))
