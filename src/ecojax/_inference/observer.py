"""What a model predicts for the observed columns of one population."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._integration.coordinates import leave
from .._integration.saving import Status
from .._integration.solve import Plan, solve
from .._models.base import Model, Past, vector_field
from .._models.equations import scope_of
from .._models.expression import Form, Syntax, evaluate, names_in
from .._models.family import Family, split
from .._models.groups import blocks_of, by_block
from .._models.inputs import Table
from .._models.names import initial_names
from .._models.numbers import Number
from .._support.arrays import Flag, Floats, Leaves, Scalar, State, Vector
from .._support.tracing import nan_unless
from .free import START_TIME, Slot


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

    @property
    def _looks_back(self) -> bool:
        return self._inner._looks_back

    @property
    def _has_history(self) -> bool:
        return self._inner._has_history

    def _history_at(self, t: Scalar, x0: State) -> State:
        n = len(self._inner.states)
        return jnp.concatenate([self._inner._history_at(t, x0[:n]), x0[n:]])

    def rates(self, t: Scalar, x: State, past: Past | None = None) -> Floats:
        n = len(self._inner.states)
        own, earlier = x[:n], past and (lambda delay: past(delay)[..., :n])
        scope = {**self._outside, **scope_of(self._inner, t, own, earlier)}
        counted = jnp.stack([evaluate(tree, scope, self._inner.states) for tree in self._counted])
        return jnp.concatenate([vector_field(self._inner, t, own, earlier), counted])


def presence_of(state: str) -> str:
    """The constant that is 0 in the groups from which a state is absent, and 1 in the others."""
    return f"presence of {state}"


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
    If it `fits_start`, the time of the initial state is one of the free names. `following` has the states and
    parameters that keep the model's formula for their start.
    """

    family: Family
    free: tuple[Slot, ...]
    constants: tuple[Slot, ...]
    starts: tuple[Syntax | None, ...]
    columns: tuple[Syntax, ...]
    counted: tuple[bool, ...]
    direct: tuple[int, ...]
    plan: Plan
    fits_start: bool = False
    following: frozenset[str] = frozenset()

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
        if any(presence_of(state) in outside for state in model.states):
            x0 *= jnp.array([outside.get(presence_of(state), 1.0) for state in model.states])
        model = model._with_numbers(inside)
        x0 = self._completed(model, {**outside, **model.parameters}, x0)
        if self.following & model.parameters.keys():
            started = model._with_initial(x0, self.following)._with_formulas_applied()
            model, x0 = started._with_initial(None), started._initial
        return model, outside, x0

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
            x0 = x0 if name in given else jnp.where(is_open, jnp.asarray(x0).at[blocks[name]].set(value), x0)
        return x0

    def subject(self, leaves: Any, run: Run) -> "Subject":
        """What a run integrates."""
        model, outside, x0 = self.prepare(leaves, run)
        totals = tuple(tree for tree, counted in zip(self.columns, self.counted) if counted)
        used = {name: value for name, value in outside.items() if any(name in names_in(tree) for tree in totals)}
        family, numbers = split(_Counting(model, used, totals) if totals else model)
        t0 = outside[START_TIME] if self.fits_start else run.t0
        return Subject(self, model, outside, family, numbers, jnp.append(x0, jnp.zeros(len(totals))), t0)

    def predict(self, leaves: Any, run: Run, rtol: Scalar, most_steps: Scalar) -> tuple[Floats, Flag]:
        """The columns at each time, or NaN if the solve fails; and whether it asks for the hybrid solver."""
        own, limits = self.subject(leaves, run), {"rtol": rtol, "max_steps": most_steps}
        ts = jnp.maximum(run.ts, own.t0) if self.fits_start else run.ts
        solved = solve(own.family, self.plan, own.leaves, own.x0, own.t0, ts, limits)
        ok = (solved.status == Status.OK) & jnp.all((own.x0 >= 0) | own.family.signed)
        return nan_unless(ok, jax.vmap(own.columns)(ts, leave(solved.us, solved.log))), solved.wants_hybrid

    def with_columns(self, states: Sequence[int] = (), again: Sequence[int] = (), keep: bool = True) -> "Observer":
        """An observer of its own columns if they are kept, then of some of those again, and then of some states."""
        own = [*range(len(self.columns) * keep), *again]
        return replace(
            self,
            columns=(*(self.columns[k] for k in own), *(Syntax(Form.NAME, (), self.family.states[k]) for k in states)),
            counted=(*(self.counted[k] for k in own), *(False for _ in states)),
            direct=(*(self.direct[k] for k in own), *states),
        )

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


class Subject(NamedTuple):
    """The model of one run and the names outside it; and the equations, with a total for each counted column."""

    observer: Observer
    model: Model
    outside: dict[str, Floats]
    family: Family
    leaves: Leaves
    x0: State
    t0: Scalar

    def columns(self, t: Scalar, x: State) -> Vector:
        """The observer's columns in a state."""
        observer, n = self.observer, self.observer.family.n
        if min(observer.direct) >= 0 and not any(observer.counted):
            return x[np.array(observer.direct)]
        scope, totals = {**self.outside, **scope_of(self.model, t, x[:n])}, iter(x[n:])

        def column(tree: Syntax, is_counted: bool, state: int) -> Any:
            if is_counted:
                return next(totals)
            return x[state] if state >= 0 else evaluate(tree, scope, self.model.states)

        return jnp.stack([*map(column, observer.columns, observer.counted, observer.direct)])
