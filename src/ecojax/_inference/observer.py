"""What a model predicts for the observed columns of one population."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._integration.coordinates import leave
from .._integration.saving import Status
from .._integration.solve import Plan, solve
from .._models.base import Model, vector_field
from .._models.equations import scope_of
from .._models.expression import Form, Syntax, evaluate, names_in
from .._models.family import Family, split
from .._models.groups import blocks_of, by_block
from .._models.inputs import Table
from .._models.names import initial_names
from .._models.numbers import Number
from .._support.arrays import Flag, Floats, Mask, Scalar, State, Vector
from .._support.tracing import nan_unless
from .free import Slot


class _Counting(Model):
    """A model with further states that add up some rates."""

    _inner: Model
    _outside: dict[str, Any]
    _counted: tuple[Syntax, ...] = eqx.field(static=True)

    @property
    def states(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self._inner.states, *(f"total {k}" for k in range(len(self._counted))))

    @property
    def positive(self) -> tuple[str, ...]:  # type: ignore[override]
        own = self._inner.positive
        return (self._inner.states if own else ()) if isinstance(own, bool) else own

    @property
    def _driven(self) -> Any:
        return self._inner._driven

    def _with_inputs(self, values: Mapping[str, Any]) -> Self:
        return self._with_fields({"_inner": self._inner._with_inputs(values)})

    def rates(self, t: Scalar, x: State) -> Floats:
        own = x[: len(self._inner.states)]
        scope = {**self._outside, **scope_of(self._inner, t, own)}
        counted = jnp.stack([evaluate(tree, scope, self._inner.states) for tree in self._counted])
        return jnp.concatenate([vector_field(self._inner, t, own), counted])


class Run(NamedTuple):
    """One simulation: the values of the free names and of the constant ones, its times, and its inputs."""

    free: Vector
    constants: Vector
    t0: Floats
    ts: Vector
    tables: tuple[Table, ...] = ()


@dataclass(frozen=True)
class Observer:
    """The structure of a fit, which is compiled once.

    Names are parameters, initial states such as "S(0)", and others that only expressions use. `starts` has an
    expression for each initial state, or None if that follows from the others.
    A `counted` column is a running total of its expression. `direct` has the state that a column is, or -1.
    """

    family: Family
    free: tuple[Slot, ...]
    constants: tuple[Slot, ...]
    starts: tuple[Syntax | None, ...]
    columns: tuple[Syntax, ...]
    counted: tuple[bool, ...]
    direct: tuple[int, ...]
    plan: Plan

    def prepare(self, leaves: Any, run: Run) -> tuple[Model, dict[str, Floats], Floats]:
        """The model of a run, the names outside it, and its initial state."""
        model = self.family.build(leaves)
        model = model._with_fields({"_tables": run.tables}) if run.tables else model
        starts = {name: k for k, name in enumerate(initial_names(model.states))}
        x0, outside, inside = jnp.zeros(self.family.n), dict[str, Any](), []
        for slots, numbers in ((self.constants, run.constants), (self.free, run.free)):
            firsts = dict(zip(slots, accumulate((slot.size for slot in slots), initial=0)))
            if own := {starts[slot.name]: first for slot, first in firsts.items() if slot.name in starts}:
                x0 = x0.at[np.array([*own])].set(numbers[np.array([*own.values()])])
            for slot, first in (pair for pair in firsts.items() if pair[0].name not in starts):
                value = numbers[first : first + slot.size].reshape(slot.shape) if slot.shape else numbers[first]
                if slot.parameter:
                    inside.append((Number(slot.name, slot.shape, slot.parameter, slot.at), value))
                else:
                    outside[slot.name] = value
        model = model._with_numbers(inside)
        return model, outside, self._completed(model, {**outside, **model.parameters}, x0)

    def _completed(self, model: Model, scope: dict[str, Floats], x0: State) -> State:
        """The initial state with the entries that are expressions, and those that follow from the others."""
        places: dict[Syntax | None, list[int]] = {}
        for k, (tree, name) in enumerate(zip(self.starts, initial_names(model.states))):
            if tree != Syntax(Form.NAME, (), name):
                places.setdefault(tree, []).append(k)
        is_open = np.isin(np.arange(len(x0)), places.pop(None, []))
        for tree, own in places.items():
            x0 = jnp.asarray(x0).at[np.array(own)].set(evaluate(tree, scope))  # type: ignore[arg-type]
        if not is_open.any():
            return x0
        blocks = blocks_of(model.states)
        given = {name: value for name, value in by_block(model.states, x0).items() if not is_open[blocks[name]].any()}
        for name, value in model._complete(given).items():
            x0 = x0 if name in given else jnp.asarray(x0).at[blocks[name]].set(value)
        return x0

    def predict(self, leaves: Any, run: Run, rtol: Scalar, most_steps: Scalar) -> tuple[Floats, Flag]:
        """The columns at each time, or NaN if the solve fails; and whether it asks for the hybrid solver."""
        model, outside, x0 = self.prepare(leaves, run)
        n, totals = self.family.n, tuple(tree for tree, counted in zip(self.columns, self.counted) if counted)
        family, numbers = split(
            _Counting(model, {k: v for k, v in outside.items() if any(k in names_in(t) for t in totals)}, totals)
            if totals
            else model
        )
        limits = {"rtol": rtol, "max_steps": most_steps}
        solved = solve(family, self.plan, numbers, jnp.append(x0, jnp.zeros(len(totals))), run.t0, run.ts, limits)

        def seen(t: Scalar, y: State, log: Mask) -> Floats:
            x = leave(y, log)
            scope, sums = {**outside, **scope_of(model, t, x[:n])}, iter(x[n:])
            if min(self.direct) >= 0 and not totals:
                return x[np.array(self.direct)]
            pairs = zip(self.columns, self.counted)
            return jnp.stack(
                [next(sums) if counted else evaluate(tree, scope, model.states) for tree, counted in pairs]
            )

        ok = (solved.status == Status.OK) & jnp.all((x0 >= 0) | self.family.signed)
        return nan_unless(ok, jax.vmap(seen)(run.ts, solved.us, solved.log)), solved.wants_hybrid

    def without_slopes(self, shared: Any, run: Run) -> tuple[Floats, Flag]:
        """As `with_slopes`, with the prediction alone on the last axis."""
        values, wants_hybrid = self.predict(shared[0], run, *shared[1:])
        return values[..., None], wants_hybrid

    def with_slopes(self, shared: Any, run: Run) -> tuple[Floats, Flag]:
        """As `predict`, with a last axis for the prediction and then its derivatives in the free names."""
        leaves, rtol, most_steps = shared

        def of_free(free: Vector) -> tuple[Floats, tuple[Floats, Flag]]:
            found = self.predict(leaves, run._replace(free=free), rtol, most_steps)
            return found[0], found

        slopes, (values, wants_hybrid) = jax.jacfwd(of_free, has_aux=True)(run.free)
        return jnp.concatenate([values[..., None], slopes], axis=2), wants_hybrid
