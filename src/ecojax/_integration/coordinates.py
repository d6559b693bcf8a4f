"""The model's equations in the coordinates in which they are integrated.

A population is its logarithm. A signed state stays as it is, and so does a population that is absent: its rate is then
exactly zero, and derivatives with respect to its initial value remain meaningful.
"""

from dataclasses import dataclass
from functools import reduce
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._graph.series import Recurrence
from .._models.algebra import constants_of, per_capita, recurrence_of
from .._models.family import Family
from .._numerics.elementary import computed_once, exp
from .._support.arrays import Flags, Floats, Mask, Scalar, State
from .._support.tracing import namespace
from .forms import scalars, select
from .series import Expansion

# In logarithms: the levels below which populations are lifted, the widest gap that is kept below each, and the lowest
# value at which the rates are ever evaluated. A product of two such populations is still a float.
_ANCHORS = (-230.0, -290.0)
_GAP = 40.0
_FLOOR = -400.0
# An empty state is seeded with its inflow during this share of the fastest time scale, and at least this share of
# the largest state.
_SEEDING_TIME, _LEAST_SEED = 1e-14, 1e-60


class Arguments(NamedTuple):
    """What a field needs besides its state. Derivatives are taken with respect to `numbers` only."""

    numbers: tuple[Any, ...]
    fixed: Any


class Field(Protocol):
    """Equations for the solver. Their state is an array, or a tuple of scalars."""

    @property
    def recurrence(self) -> Recurrence | None:
        """That of its Taylor series, if it has one."""

    def context(self, y: Any, args: Arguments) -> Any:
        """What is held constant within a step."""

    def __call__(self, t: Scalar, y: Any, args: Arguments, context: Any) -> Any: ...

    def expansion(self, args: Arguments, context: Any) -> Any:
        """For a field with a recurrence, something with the methods of an `Expansion`."""


@dataclass(frozen=True)
class LogField:
    """du/dt for u = log x. The numbers are the model's leaves and the origin of time; `fixed` marks the logarithms.

    The state is an array or a tuple of scalars. If every population is known to be present, `fixed` can be None, which
    spares a batch the masks. A field that `is_folded` has only its series, and takes that one's constants for leaves.
    """

    family: Family
    is_folded: bool = False

    @property
    def recurrence(self) -> Recurrence | None:
        """That of its Taylor series, if it has one."""
        return recurrence_of(self.family)

    def _mask(self, y: Any, args: Arguments) -> Any:
        mask = ~self.family.signed if args.fixed is None else args.fixed
        return scalars(mask) if isinstance(y, tuple) else mask

    def _constants(self, args: Arguments) -> tuple[Scalar, ...]:
        return args.numbers[:-1] if self.is_folded else constants_of(self.family, args.numbers[:-1])

    def folded(self, args: Arguments) -> tuple["LogField", Arguments]:
        """The same series from arguments that are all scalars."""
        mask = None if args.fixed is None else scalars(args.fixed)
        return LogField(self.family, True), Arguments((*self._constants(args), args.numbers[-1]), mask)

    def expansion(self, args: Arguments, context: Any) -> Expansion:
        """The means to make its series."""
        assert self.recurrence is not None
        return Expansion(self.recurrence, self._constants(args), args.numbers[-1], self._mask(context, args), context)

    def context(self, y: Any, args: Arguments) -> Any:
        """What is held constant within a step."""
        return offsets(jax.tree.map(lambda u, log: select(log, u, 0.0), y, self._mask(y, args)))

    def __call__(self, t: Scalar, y: Any, args: Arguments, context: Any) -> Any:
        *leaves, origin = args.numbers
        log = self._mask(y, args)
        x = jax.tree.map(lambda u, offset, m: select(m, computed_once(exp(u + offset), offset), u), y, context, log)
        divisors = jax.tree.map(lambda v, m: select(m, v, 1.0), x, log)
        both = per_capita(self.family, leaves, origin + t, jnp.stack(x) if isinstance(y, tuple) else x, divisors)
        rates, quotients = (tuple(v) if isinstance(y, tuple) else jnp.stack(v) for v in both)
        return jax.tree.map(select, log, quotients, rates)


def offsets(logs: Any) -> Any:
    """What to add to logarithms, to lift populations below 1e-117 to where f(x)/x does not underflow.

    Such populations affect the rates only through their ratios. So they are lifted together, and only a gap wider than
    e^40, which rounding hides anyway, is narrowed.
    """
    xp = namespace(logs)
    lifted = logs = logs if xp is np else lax.stop_gradient(logs)
    for anchor in _ANCHORS:
        lifted = _lift(xp, lifted, anchor)
    return jax.tree.map(lambda new, old: xp.maximum(new, _FLOOR) - old, lifted, logs)


def _lift(xp: ModuleType, logs: Any, anchor: float) -> Any:
    """The states are a tuple of scalars, or the last axis of an array."""
    below = jax.tree.map(lambda u: xp.where(u < anchor, u, -1e300), logs)
    highest = reduce(xp.maximum, below) if isinstance(logs, tuple) else below.max(axis=-1, keepdims=True)
    shift = xp.maximum(anchor - _GAP - highest, 0.0)
    return jax.tree.map(lambda u: xp.where(u < anchor, u + shift, u), logs)


class Start(NamedTuple):
    """An initial state in integration coordinates. `scale` is a large change of each coordinate."""

    y: State
    log: Mask
    scale: State


def enter(family: Family, leaves: tuple[Any, ...], x0: State, t0: Scalar, span: Scalar, present: bool = False) -> Start:
    """Choose coordinates for the initial state x0. `present` promises that no population is zero.

    An empty state with inflow has no logarithm yet. It is seeded with what flows in during 1e-14 of the fastest time
    scale, which is below the rounding error of any later value.
    """
    leaves, x, t0, span = lax.stop_gradient((leaves, x0, t0, span))
    typical = jnp.where(jnp.any(x != 0), jnp.max(jnp.abs(x)), 1.0)
    empty = (x == 0) & ~family.signed

    def fill(state: tuple[State, Flags]) -> tuple[State, Flags]:
        seeded = state[0]
        rates = family.rates_of(leaves, t0, seeded)
        fastest = jnp.max(jnp.where(x > 0, jnp.abs(rates) / x, 0.0))
        inflow = _SEEDING_TIME * jnp.minimum(span, 1 / fastest) * rates
        new = empty & (seeded == 0) & (rates > 0)
        return jnp.where(new, jnp.maximum(inflow, _LEAST_SEED * typical), seeded), jnp.any(new)

    first: tuple[State, Flags] = (x, jnp.any(empty))
    seeded = x if present else lax.while_loop(lambda state: state[1], fill, first)[0]
    log = (seeded > 0) & ~family.signed
    moved = x0 + (seeded - x)
    y = jnp.where(log, jnp.log(jnp.where(log, moved, 1.0)), moved)
    scale = jnp.where(log, jnp.where(empty, typical / seeded, 1.0), jnp.where(x != 0, jnp.abs(x), typical))
    return Start(y, log, scale)


def leave(y: State, log: Mask) -> Floats:
    """Densities from integration coordinates."""
    xp = namespace(y, log)
    return xp.where(log, xp.exp(xp.where(log, y, 0.0)), y)
