"""The model's equations in the coordinates in which they are integrated.

A population is its logarithm. A signed state stays as it is, and so does a population that is absent: its rate is then
exactly zero, and derivatives with respect to its initial value remain meaningful.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._compilation.kernels import Effort, compiled
from .._graph.series import has_series, recurrence_for
from .._models.algebra import per_capita
from .._models.family import Family
from .._models.graph import graph_of, is_in_arrays
from .._numerics.elementary import computed_once, exp
from .._support.arrays import Flags, Floats, Mask, Scalar, State
from .._support.tracing import namespace, on_host
from .forms import each, scalars, select
from .lifting import doubts_lift, lowered, offsets, unless_lift_matters
from .looped import Looped
from .series import Expansion, Form
from .unrolled import Unrolled

# An empty state is seeded with its inflow during this share of the fastest time scale, and at least this share of
# the largest state.
_SEEDING_TIME, _LEAST_SEED = 1e-14, 1e-60
# Where coordinates cannot change, this logarithm stands for a population that has reached zero.
EMPTIED = -1e4


class Arguments(NamedTuple):
    """What a field needs besides its state. Derivatives are taken with respect to `numbers` only."""

    numbers: tuple[Any, ...]
    fixed: Any


class Field(Protocol):
    """Equations for the solver. Their state is an array, or a tuple of scalars."""

    def context(self, y: Any, args: Arguments) -> Any:
        """What is held constant within a step."""

    def __call__(self, t: Scalar, y: Any, args: Arguments, context: Any) -> Any: ...

    def for_series(self, args: Arguments, unroll: bool) -> tuple[Any, Arguments] | None:
        """If it has a series: something with the methods of a `SeriesField`, and the arguments for that."""


def _mask(signed: Any, y: Any, args: Arguments) -> Any:
    mask = ~np.asarray(signed) if args.fixed is None else args.fixed
    return scalars(mask) if isinstance(y, tuple) else mask


def _context(signed: Any, y: Any, args: Arguments) -> Any:
    return offsets(each(lambda u, log: select(log, u, 0.0), y, _mask(signed, y, args)))


@dataclass(frozen=True)
class SeriesField:
    """The series of a `LogField`. The numbers are the form's constants and the origin of time."""

    form: Form
    signed: tuple[bool, ...]
    doubts_lift: bool

    def context(self, y: Any, args: Arguments) -> Any:
        """What is held constant within a step."""
        return _context(self.signed, y, args)

    def expansion(self, args: Arguments, context: Any) -> Expansion:
        """The means to make the series."""
        log = _mask(self.signed, context, args)
        return Expansion(self.form, args.numbers[:-1], args.numbers[-1], log, context, self.doubts_lift)


def form_of(family: Family, unroll: bool) -> Any:
    """The `Form` of a family's series, or None if its graph has switches, opaque parts or array operations."""

    def make() -> Form | None:
        if is_in_arrays(family) or not has_series(graph_of(family).rates):
            return None
        graph = graph_of(family)
        recurrence = family.derived("recurrence", lambda: recurrence_for(graph.rates, family.signed.tolist()))
        return Unrolled(recurrence) if unroll else Looped(recurrence, family.first_initial)

    return family.derived(("series", unroll), make)


@dataclass(frozen=True)
class LogField:
    """du/dt for u = log x. The numbers are the model's leaves and the origin of time; `fixed` marks the logarithms.

    The state is an array or a tuple of scalars. If every population is known to be present, `fixed` can be None, which
    spares a batch the masks.
    """

    family: Family

    def for_series(self, args: Arguments, unroll: bool) -> tuple[SeriesField, Arguments] | None:
        """Its series, and the arguments for that. Unrolled, they are all scalars."""
        family, (*leaves, origin) = self.family, args.numbers
        if (form := form_of(family, unroll)) is None:
            return None
        constants = form.constants(family.entries(leaves) if unroll else family.pack(leaves))
        mask = scalars(args.fixed) if unroll and args.fixed is not None else args.fixed
        field = SeriesField(form, tuple(family.signed.tolist()), doubts_lift(family))
        return field, Arguments((*constants, origin), mask)

    def context(self, y: Any, args: Arguments) -> Any:
        """What is held constant within a step."""
        return _context(self.family.signed, y, args)

    def __call__(self, t: Scalar, y: Any, args: Arguments, context: Any) -> Any:
        slope = self._lifted_by(t, y, args, context)
        if not doubts_lift(self.family):
            return slope
        return unless_lift_matters(slope, self._lifted_by(t, y, args, lowered(context)))

    def _lifted_by(self, t: Scalar, y: Any, args: Arguments, context: Any) -> Any:
        *leaves, origin = args.numbers
        log = _mask(self.family.signed, y, args)
        x = jax.tree.map(lambda u, offset, m: select(m, computed_once(exp(u + offset), offset), u), y, context, log)
        divisors = jax.tree.map(lambda v, m: select(m, v, 1.0), x, log)
        rates, quotients = per_capita(self.family, leaves, origin + t, x, divisors)
        return each(select, log, quotients, rates)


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
    empty = (x == 0) & ~family.signed

    def fill(state: tuple[State, Flags]) -> tuple[State, Flags]:
        seeded = state[0]
        rates = per_capita(family, leaves, t0, seeded, jnp.ones(family.n))[0]
        fastest = jnp.max(jnp.where(x > 0, jnp.abs(rates) / x, 0.0))
        inflow = _SEEDING_TIME * jnp.minimum(span, 1 / fastest) * rates
        new = empty & (seeded == 0) & (rates > 0)
        return jnp.where(new, jnp.maximum(inflow, _LEAST_SEED * _typical(x)), seeded), jnp.any(new)

    first: tuple[State, Flags] = (x, jnp.any(empty))
    seeded = x if present else lax.while_loop(lambda state: state[1], fill, first)[0]
    return start_at(family, x0, seeded)


def start_for(family: Family, leaves: tuple[Any, ...], x0: State, t0: Scalar = 0.0, span: Scalar = 1.0) -> Start:
    """As `enter`, for plain numbers too. With no population at zero these take no compiling."""
    if namespace(leaves, x0, t0, span) is np and not has_empty(family, x0):
        return start_at(family, np.asarray(x0), np.asarray(x0))
    return on_host(_with_seeds(family, leaves, x0, t0, span))


def has_empty(family: Family, x0: State) -> bool:
    """Whether a state, or any of some rows, may need a seed."""
    return bool(np.any((np.asarray(x0) == 0) & ~family.signed))


_with_seeds = compiled(static=1, effort=Effort.NONE)(enter)


def _typical(x: State) -> Floats:
    xp = namespace(x)
    largest = xp.abs(x).max(axis=-1, keepdims=True)
    return xp.where(largest > 0, largest, 1.0)


def start_at(family: Family, x0: State, seeded: State) -> Start:
    """The coordinates of x0, once its empty states with inflow have their seeds. NumPy takes rows of states."""
    xp = namespace(x0, seeded)
    x = x0 if xp is np else lax.stop_gradient(x0)
    log, typical = (seeded > 0) & ~family.signed, _typical(x)
    moved = x0 + (seeded - x)
    y = xp.where(log, xp.log(xp.where(log, moved, 1.0)), moved)
    of_logs = xp.where(x == 0, typical / xp.where(log, seeded, 1.0), 1.0)
    return Start(y, log, xp.where(log, of_logs, xp.where(x != 0, abs(x), typical)))


def leave(y: State, log: Mask) -> Floats:
    """Densities from integration coordinates."""
    xp = namespace(y, log)
    return xp.where(log, xp.exp(xp.where(log, y, 0.0)), y)
