"""What a model predicts for the observed columns of one population."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._integration.accuracy import accuracy_for
from .._integration.coordinates import Arguments, LogField, enter, leave
from .._integration.flow import flow
from .._integration.saving import Method, Status
from .._models.base import Model, vector_field
from .._models.equations import scope_of
from .._models.expression import Syntax, evaluate, names_in
from .._models.family import Family, split
from .._support.arrays import Floats, Scalar, State, Vector
from .._support.tracing import nan_unless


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

    def rates(self, t: Scalar, x: State) -> list[Floats]:
        own = x[: len(self._inner.states)]
        scope = {**self._outside, **scope_of(self._inner, t, own)}
        return [
            *vector_field(self._inner, t, own),
            *(evaluate(tree, scope, self._inner.states) for tree in self._counted),
        ]


class Run(NamedTuple):
    """One simulation: the values of the free names and of the constant ones, and its times."""

    free: Vector
    constants: Vector
    t0: Floats
    ts: Vector


@dataclass(frozen=True)
class Observer:
    """The structure of a fit, which is compiled once.

    Names are parameters, initial states such as "S(0)", and others that only expressions use. `starts` has an
    expression for each initial state, or None if that follows from the others.
    A `counted` column is a running total of its expression.
    """

    family: Family
    free: tuple[str, ...]
    constants: tuple[str, ...]
    starts: tuple[Syntax | None, ...]
    columns: tuple[Syntax, ...]
    counted: tuple[bool, ...]
    method: Method

    def prepare(self, leaves: Any, run: Run) -> tuple[Model, dict[str, Floats], Floats]:
        """The model of a run, the names outside it, and its initial state."""
        model = self.family.build(leaves)
        outside = {**dict(zip(self.constants, run.constants)), **dict(zip(self.free, run.free))}
        model = model._with_parameters({name: outside.pop(name) for name in model.parameters if name in outside})
        scope = {**outside, **model.parameters}
        given = {state: evaluate(tree, scope) for state, tree in zip(model.states, self.starts) if tree is not None}
        return (
            model,
            outside,
            jnp.stack([jnp.asarray(model._complete(given)[state], dtype=float) for state in model.states]),
        )

    def predict(self, leaves: Any, run: Run, rtol: Scalar, most_steps: Scalar) -> Floats:
        """The columns at each time, or NaN if the solve fails."""
        model, outside, x0 = self.prepare(leaves, run)
        n, totals = self.family.n, tuple(tree for tree, counted in zip(self.columns, self.counted) if counted)
        family, numbers = split(
            _Counting(model, {k: v for k, v in outside.items() if any(k in names_in(t) for t in totals)}, totals)
            if totals
            else model
        )
        start = enter(family, numbers, jnp.append(x0, jnp.zeros(len(totals))), run.t0, run.ts[-1] - run.t0)
        ys, status = flow(
            LogField(family),
            self.method,
            start.y,
            Arguments((*numbers, run.t0), start.log),
            run.ts - run.t0,
            accuracy_for(start, rtol, max_steps=most_steps),
        )

        def seen(t: Scalar, y: State) -> Floats:
            x = leave(y, start.log)
            scope, sums = {**outside, **scope_of(model, t, x[:n])}, iter(x[n:])
            return jnp.stack(
                [
                    next(sums) if counted else evaluate(tree, scope, model.states)
                    for tree, counted in zip(self.columns, self.counted)
                ]
            )

        return nan_unless((status == Status.OK) & jnp.all((x0 >= 0) | self.family.signed), jax.vmap(seen)(run.ts, ys))

    def with_slopes(self, shared: Any, run: Run) -> Floats:
        """(time, column, 1 + free): the prediction, and then its derivatives in the free names."""
        leaves, rtol, most_steps = shared
        slopes, values = jax.jacfwd(
            lambda free: (self.predict(leaves, run._replace(free=free), rtol, most_steps),) * 2, has_aux=True
        )(run.free)
        return jnp.concatenate([values[..., None], slopes], axis=2)
