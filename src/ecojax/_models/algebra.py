"""Reading the sums and products in a model's rates, from the program that JAX traces.

Whatever is not a sum, product or quotient of scalars is treated as a whole, so any model gives the right numbers.
"""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp

from .._numerics.elementary import quotient
from .._support.tracing import Numeric
from .base import Model
from .family import Family


class _Program:
    """The traced rates: the step that makes each scalar, and which scalars are states."""

    def __init__(self, family: Family) -> None:
        def rates(leaves: Any, t: Numeric, x: Numeric) -> list[Numeric]:
            model = family.build(leaves)
            out = model.rates(t, x) if type(model).__call__ is Model.__call__ else None
            plain = isinstance(out, tuple | list) and len(out) == family.n and all(jnp.ndim(v) == 0 for v in out)
            return [jnp.asarray(v, dtype=float) for v in (out if plain else family.rates_of(leaves, t, x))]  # type: ignore[union-attr]

        shape = jax.ShapeDtypeStruct
        traced = jax.make_jaxpr(rates)(
            [shape(s, float) for s in family.shapes], shape((), float), shape((family.n,), float)
        )
        self.jaxpr, self.consts = traced.jaxpr, traced.consts
        self.steps = {id(v): step for step in self.jaxpr.eqns for v in step.outvars if not v.aval.shape}
        self.entries: dict[int, range] = {id(self.jaxpr.invars[-1]): range(family.n)}
        for step in self.jaxpr.eqns:
            entries = self.entries.get(id(step.invars[0])) if step.invars else None
            if entries is None:
                continue
            if step.primitive.name == "slice" and step.params["strides"] in (None, (1,)):
                self.entries[id(step.outvars[0])] = entries[
                    step.params["start_indices"][0] : step.params["limit_indices"][0]
                ]
            elif step.primitive.name in ("squeeze", "unstack"):
                self.entries |= {id(v): entries[k : k + 1] for k, v in enumerate(step.outvars)}

    def run(self, leaves: Any, t: Numeric, x: Numeric) -> dict[int, Numeric]:
        """The value of every scalar."""
        wanted = {id(v): v for v in [*self.jaxpr.outvars, *(v for step in self.steps.values() for v in step.invars)]}
        jaxpr = self.jaxpr.replace(
            outvars=list(wanted.values()), debug_info=self.jaxpr.debug_info._replace(result_paths=None)
        )
        return dict(zip(wanted, jax.core.eval_jaxpr(jaxpr, self.consts, *leaves, jnp.asarray(t, dtype=float), x)))

    def parts(self, variable: Any) -> tuple[str, list[Any]]:
        """The operation that makes a scalar, and its operands."""
        step = self.steps.get(id(variable))
        if step is None:
            return "", []
        name = step.primitive.name
        if name == "convert_element_type" and step.invars[0].aval.dtype == variable.aval.dtype:
            name = "same"
        if name == "square" or name == "integer_pow" and step.params["y"] == 2:
            return "mul", [step.invars[0]] * 2
        return name, step.invars


_program = cache(_Program)


def per_capita(
    family: Family, leaves: Any, t: Numeric, x: Numeric, divisors: Any
) -> tuple[list[Numeric], list[Numeric]]:
    """The rates f, and f / x with x cancelled from each term that has it as a factor.

    Cancelling saves work and keeps rounding error out of the derivatives. Any other term is divided by `divisors`,
    which must equal x wherever the quotient is used.
    """
    program = _program(family)
    values = program.run(leaves, t, x)
    known: dict[tuple[int, int], Numeric] = {}

    def cancelled(variable: Any, i: int) -> Numeric:
        if (id(variable), i) not in known:
            known[id(variable), i] = cancel(variable, i)
        return known[id(variable), i]

    def cancel(variable: Any, i: int) -> Numeric:
        if program.entries.get(id(variable)) == range(i, i + 1):
            return 1.0
        name, operands = program.parts(variable)
        if name in ("same", "neg", "div"):
            inner = cancelled(operands[0], i)
            return (
                inner
                if inner is None or name == "same"
                else -inner
                if name == "neg"
                else inner / values[id(operands[1])]
            )
        if name in ("mul", "add", "sub"):
            a, b = (cancelled(v, i) for v in operands)
            if name == "mul":
                return (
                    a * values[id(operands[1])] if a is not None else None if b is None else b * values[id(operands[0])]
                )
            if a is not None and b is not None:
                return a + b if name == "add" else a - b
        return None

    def divided(variable: Any, i: int) -> Numeric:
        total, pending = 0.0, [(variable, 1)]
        while pending:
            term, sign = pending.pop()
            name, operands = program.parts(term)
            if name in ("add", "sub") and len(pending) < 1000:
                pending += [(operands[1], sign if name == "add" else -sign), (operands[0], sign)]
                continue
            try:
                part = cancelled(term, i)
            except RecursionError:
                part = None
            part = quotient(jnp.asarray(values[id(term)], dtype=float), divisors[i]) if part is None else part
            total = total + part if sign > 0 else total - part
        return total

    outputs = program.jaxpr.outvars
    return [jnp.asarray(values[id(v)]) for v in outputs], [
        jnp.asarray(divided(v, i), dtype=float) for i, v in enumerate(outputs)
    ]


def gains(family: Family, leaves: Any, x: Numeric) -> Numeric:
    """For each rate, the sum of the terms that carry a plus sign once products are multiplied out."""
    program = _program(family)
    values = program.run(leaves, 0.0, x)
    known: dict[int, tuple[Numeric, Numeric]] = {}

    def split(variable: Any) -> tuple[Numeric, Numeric]:
        if id(variable) not in known:
            known[id(variable)] = signed_parts(variable)
        return known[id(variable)]

    def signed_parts(variable: Any) -> tuple[Numeric, Numeric]:
        name, operands = program.parts(variable)
        if name in ("same", "neg"):
            plus, minus = split(operands[0])
            return (minus, plus) if name == "neg" else (plus, minus)
        if name in ("add", "sub", "mul", "div"):
            (a, b), (c, d) = (
                split(operands[0]),
                _by_sign(1 / values[id(operands[1])]) if name == "div" else split(operands[1]),
            )
            return (
                (a + c, b + d) if name == "add" else (a + d, b + c) if name == "sub" else (a * c + b * d, a * d + b * c)
            )
        return _by_sign(values[id(variable)])

    return jnp.stack([split(v)[0] for v in program.jaxpr.outvars])


def is_written_by_terms(family: Family) -> bool:
    """Whether each rate is a scalar expression of its own, and not an entry of an array."""
    program = _program(family)
    return not any(
        program.parts(v)[0] in ("squeeze", "unstack", "dynamic_slice") and id(v) not in program.entries
        for v in program.jaxpr.outvars
    )


def _by_sign(value: Numeric) -> tuple[Numeric, Numeric]:
    return jnp.where(value >= 0, value, 0.0), jnp.where(value >= 0, 0.0, -value)
