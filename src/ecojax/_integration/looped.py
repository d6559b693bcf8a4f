"""A series by a loop over its orders, for a state that is an array. Its program does not grow with the model."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._graph import floats
from .._graph.layers import Group, Layered, in_arithmetic, leaves_at, take
from .._graph.nodes import DIVISIONS, TIME, Op
from .._graph.series import Recurrence
from .._support.arrays import Count, Floats, Matrix, Scalar, Vector
from .series import ORDER, Point, Series, arithmetic, inverse


class _First(NamedTuple):
    """The first coefficients of a group of products or quotients: its two operands, and its result."""

    a: Vector
    b: Vector
    result: Vector


class Looped:
    """A `Form`. A table has a row for each order: the outputs, and then the two sides of every middle sum."""

    def __init__(self, recurrence: Recurrence, parameters: int) -> None:
        self._parts, self._n = recurrence.parts, len(recurrence.growth)
        self._layered = Layered(recurrence.outputs, self._n, parameters)
        self._places = {node: k for k, node in enumerate(recurrence.integrated)}

    def constants(self, parameters: Any) -> tuple[Floats, ...]:
        return self._layered.weights(parameters, floats.plain(jnp))

    def _grouped(self, outputs: Floats) -> list[Any]:
        rates, *others = (outputs[..., part] for part in self._parts)
        return [rates[..., : self._n], *others]

    def values(self, constants: Any, point: Point) -> list[Any]:
        return self._grouped(self._layered.stack.run(constants, leaves_at(1.0, *point), in_arithmetic(arithmetic())))

    def series(self, constants: Any, point: Point, y: Any, log: Any, unit: Scalar) -> Series:
        first: dict[int, _First] = {}

        def keep_first(number: int, group: Group, operands: list[Vector]) -> Vector:
            result = in_arithmetic(arithmetic())(number, group, operands)
            if group.op in (Op.MULTIPLY, *DIVISIONS):
                first[number] = _First(operands[0], operands[1], result)
            return result

        outputs = self._layered.stack.run(constants, leaves_at(1.0, *point), keep_first)
        count = sum(len(own.result) for own in first.values())
        table = jnp.zeros((ORDER, len(outputs) + 2 * count)).at[0, : len(outputs)].set(outputs)

        def add_order(k: Count, table: Matrix) -> Matrix:
            integrals = _row(table, k - 1)[self._parts[0]] * (unit / k)
            row = self._next_order(constants, first, integrals, _middle_sums(table, k, count))
            return lax.dynamic_update_index_in_dim(table, row, k, 0, allow_negative_indices=False)

        rates, growth, *watched = self._grouped(lax.fori_loop(1, ORDER, add_order, table))
        slopes, factors = jnp.where(log[None], growth, rates), unit / np.arange(1.0, ORDER + 1)
        polynomials = jnp.concatenate([y[None], slopes * factors[:, None]])
        return Series(polynomials, jnp.where(log[None], polynomials, 0.0), *watched)

    def _next_order(self, constants: Any, first: dict[int, _First], integrals: Vector, middles: Vector) -> Vector:
        """A row of the table, from this coefficient of all that is integrated."""
        left: list[Vector] = []
        right: list[Vector] = []

        def apply(number: int, group: Group, operands: list[Vector]) -> Vector:
            if group.op is Op.EQUAL:
                return jnp.zeros(len(group.atoms))
            if number not in first:
                return take(integrals, np.array([self._places[atom] for atom in group.atoms]))
            (a, b), own, used = operands, first[number], sum(map(len, left))
            middle = middles[used : used + len(a)]
            if group.op is Op.MULTIPLY:
                result = a * own.b + own.a * b + middle
            else:
                result = (a - own.result * b - middle) * inverse(group.op, own.a, own.b)
            left.append(a if group.op is Op.MULTIPLY else result)
            right.append(b)
            return result

        t, x = integrals[self._places[TIME]] if TIME in self._places else 0.0, integrals[: self._n]
        outputs = self._layered.stack.run(constants, leaves_at(0.0, t, x, x), apply)
        return jnp.concatenate([outputs, *left, *right])


def _row(table: Matrix, order: Count) -> Vector:
    return lax.dynamic_index_in_dim(table, order, keepdims=False, allow_negative_indices=False)


def _middle_sums(table: Matrix, k: Count, count: int) -> Vector:
    width = table.shape[1]
    left, right = slice(width - 2 * count, width - count), slice(width - count, width)
    return lax.fori_loop(
        1, k, lambda j, sums: sums + _row(table, j)[left] * _row(table, k - j)[right], jnp.zeros(count)
    )
