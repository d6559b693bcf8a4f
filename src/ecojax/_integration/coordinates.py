"""The model's equations in the coordinates in which they are integrated.

A population is its logarithm. A signed state stays as it is, and so does a population that is absent: its rate is then
exactly zero, and derivatives with respect to its initial value remain meaningful.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._models.algebra import per_capita
from .._models.family import Family
from .._numerics.elementary import exp, stored
from .._support.tracing import Numeric, namespace

_ANCHORS = (-230.0, -290.0)
_GAP = 40.0
_FLOOR = -400.0


class Arguments(NamedTuple):
    """What a field needs besides its state. Derivatives are taken with respect to `numbers` only."""

    numbers: tuple[Any, ...]
    fixed: Any


@dataclass(frozen=True)
class LogField:
    """du/dt for u = log x. The numbers are the model's leaves and the origin of time; `fixed` marks the logarithms.

    The state is an array or a tuple of scalars. If every population is known to be present, `fixed` can be None, which
    spares a batch the masks.
    """

    family: Family

    def _mask(self, y: Any, args: Arguments) -> Any:
        return _like(y, ~self.family.signed if args.fixed is None else args.fixed)

    def context(self, y: Any, args: Arguments) -> Any:
        """What is held constant within a step."""
        return offsets(jax.tree.map(lambda u, log: _select(log, u, 0.0), y, self._mask(y, args)))

    def __call__(self, t: Numeric, y: Any, args: Arguments, context: Any) -> Any:
        *leaves, origin = args.numbers
        log = self._mask(y, args)
        x = jax.tree.map(lambda u, offset, m: _select(m, stored(exp(u + offset), offset), u), y, context, log)
        divisors = jax.tree.map(lambda v, m: _select(m, v, 1.0), x, log)
        both = per_capita(self.family, leaves, origin + t, jnp.stack(x) if isinstance(y, tuple) else x, divisors)
        rates, quotients = (tuple(v) if isinstance(y, tuple) else jnp.stack(v) for v in both)
        return jax.tree.map(_select, log, quotients, rates)


def _select(mask: Any, a: Numeric, b: Numeric) -> Numeric:
    return (a if mask else b) if isinstance(mask, np.bool_) else jnp.where(mask, a, b)


def _like(y: Any, array: Any) -> Any:
    return tuple(array[i] for i in range(len(y))) if isinstance(y, tuple) else array


def offsets(logs: Any) -> Any:
    """What to add to logarithms, to lift populations below 1e-117 to where f(x)/x does not underflow.

    Such populations affect the rates only through their ratios. So they are lifted together, and only a gap wider than
    e^40, which rounding hides anyway, is narrowed.
    """
    lifted = logs = lax.stop_gradient(logs)
    for anchor in _ANCHORS:
        lifted = _lift(lifted, anchor)
    return jax.tree.map(lambda new, old: jnp.maximum(new, _FLOOR) - old, lifted, logs)


def _lift(logs: Any, anchor: float) -> Any:
    highest = reduce(jnp.maximum, (jnp.max(jnp.where(u < anchor, u, -1e300)) for u in jax.tree.leaves(logs)))
    shift = jnp.maximum(anchor - _GAP - highest, 0.0)
    return jax.tree.map(lambda u: jnp.where(u < anchor, u + shift, u), logs)


class Start(NamedTuple):
    """An initial state in integration coordinates. `scale` is a large change of each coordinate."""

    y: Numeric
    log: Numeric
    scale: Numeric


def enter(
    family: Family, leaves: tuple[Any, ...], x0: Numeric, t0: Numeric, span: Numeric, present: bool = False
) -> Start:
    """Choose coordinates for the initial state x0. `present` promises that no population is zero.

    An empty state with inflow has no logarithm yet. It is seeded with what flows in during 1e-14 of the fastest time
    scale, which is below the rounding error of any later value.
    """
    leaves, x, t0, span = lax.stop_gradient((leaves, x0, t0, span))
    typical = jnp.where(jnp.any(x != 0), jnp.max(jnp.abs(x)), 1.0)
    empty = (x == 0) & ~family.signed

    def fill(state: tuple[Numeric, Numeric]) -> tuple[Numeric, Numeric]:
        seeded = state[0]
        rates = family.rates_of(leaves, t0, seeded)
        fastest = jnp.max(jnp.where(x > 0, jnp.abs(rates) / x, 0.0))
        inflow = 1e-14 * jnp.minimum(span, 1 / fastest) * rates
        new = empty & (seeded == 0) & (rates > 0)
        return jnp.where(new, jnp.maximum(inflow, 1e-60 * typical), seeded), jnp.any(new)

    seeded = x if present else lax.while_loop(lambda state: state[1], fill, (x, jnp.any(empty)))[0]
    log = (seeded > 0) & ~family.signed
    moved = x0 + (seeded - x)
    y = jnp.where(log, jnp.log(jnp.where(log, moved, 1.0)), moved)
    scale = jnp.where(log, jnp.where(empty, typical / seeded, 1.0), jnp.where(x != 0, jnp.abs(x), typical))
    return Start(y, log, scale)


def leave(y: Numeric, log: Numeric) -> Numeric:
    """Densities from integration coordinates."""
    xp = namespace(y, log)
    return xp.where(log, xp.exp(xp.where(log, y, 0.0)), y)
