"""A graph as a few array operations, so that its program for XLA does not grow with the model.

An *atom* is a leaf, or the result of an operation that is not linear. Every node is a weighted sum of atoms. A *layer*
forms the sums that its operations need, all at once, and applies each kind of operation to all of its operands
together. The number of layers is the depth to which such operations nest, which is seldom above four.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._support.arrays import Floats, Integers, Vector
from . import floats
from .nodes import DIVISIONS, ONE, TIME, ZERO, Node, Op, in_order, make, parameter, state
from .program import Arithmetic, Inputs, Program

# The weight of each atom in a sum.
_Sum = dict[Node, Node]


class Rows(NamedTuple):
    """Some sums, padded to one length: the places of their atoms, and of their weights among all the weights."""

    atoms: Integers
    weights: Integers

    def of(self, weights: Floats, atoms: Vector) -> Vector:
        """The sums, given their own weights."""
        return (weights * take(atoms, self.atoms)).sum(axis=1)


class Group(NamedTuple):
    """Atoms that come from one kind of operation, and which of their layer's sums are each operand."""

    op: Op
    value: Any
    operands: tuple[slice, ...]
    atoms: tuple[Node, ...]


# Makes a group's atoms from its number and its operands.
Apply = Callable[[int, Group, list[Vector]], Vector]


class Layer(NamedTuple):
    """The sums that some operations need, and those operations."""

    rows: Rows
    groups: tuple[Group, ...]


class Stack(NamedTuple):
    """Layers, the sums that are the outputs, and every weight that they use."""

    layers: tuple[Layer, ...]
    outputs: Rows
    weights: list[Node]

    def arranged(self, weights: Vector) -> tuple[Floats, ...]:
        """The weights of each layer, and then those of the outputs."""
        return tuple(take(weights, rows.weights) for rows in (*(layer.rows for layer in self.layers), self.outputs))

    def run(self, weights: Sequence[Floats], leaves: Vector, apply: Apply) -> Vector:
        """The outputs."""
        atoms, number = leaves, 0
        for layer, own in zip(self.layers, weights):
            sums, made = layer.rows.of(own, atoms), []
            for group in layer.groups:
                made.append(apply(number, group, [sums[part] for part in group.operands]))
                number += 1
            atoms = jnp.concatenate([atoms, *made])
        return self.outputs.of(weights[-1], atoms)


def take(vector: Vector, places: Integers) -> Floats:
    """Entries of a vector, at places that are known to exist."""
    if isinstance(vector, np.ndarray):
        return vector[places]
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(vector, np.asarray(places, np.int32)[..., None], numbers, (1,), mode="promise_in_bounds")


def in_arithmetic(arithmetic: Arithmetic) -> Apply:
    """What `Stack.run` needs to give plain values."""

    def apply(_: int, group: Group, operands: list[Vector]) -> Vector:
        settings = {"count": group.value} if group.op is Op.WHOLE_POWER else {}
        return arithmetic.functions[group.op](*operands, **settings)

    return apply


def _as_sum(node: Node, sums: Mapping[Node, _Sum], is_weight: Callable[[Node], bool]) -> _Sum:
    """A node as a sum of atoms, given its arguments as such. The atom `ONE` carries a constant term."""

    def scaled(arg: Node, scale: Callable[[Node], Node]) -> _Sum:
        return {atom: scale(weight) for atom, weight in sums[arg].items()}

    if is_weight(node):
        return {ONE: node}
    if node.op in (Op.ADD, Op.SUBTRACT):
        total = dict(sums[node.args[0]])
        for atom, weight in sums[node.args[1]].items():
            total[atom] = total.get(atom, ZERO) + (weight if node.op is Op.ADD else -weight)
        return total
    if node.op is Op.NEGATE:
        return scaled(node.args[0], lambda weight: -weight)
    if node.op is Op.MULTIPLY and any(map(is_weight, node.args)):
        factor, other = node.args if is_weight(node.args[0]) else node.args[::-1]
        return scaled(other, lambda weight: factor * weight)
    if node.op in DIVISIONS and is_weight(node.args[1]) and node.op is not Op.RATIO:
        return scaled(node.args[0], lambda weight: weight / node.args[1])
    return {node: ONE}


def stack_for(outputs: Sequence[Node], leaves: Sequence[Node], is_weight: Callable[[Node], bool]) -> Stack:
    """The layers of some outputs with no opaque part. The first of the leaves is `ONE`."""
    sums: dict[Node, _Sum] = {}
    depth = dict.fromkeys(leaves, 0)
    by_depth: dict[int, dict[tuple[Op, Any], list[Node]]] = defaultdict(lambda: defaultdict(list))
    for node in in_order(outputs):
        sums[node] = _as_sum(node, sums, is_weight)
        if node in sums[node] and node not in depth:
            depth[node] = 1 + max(depth[atom] for arg in node.args for atom in sums[arg])
            by_depth[depth[node]][node.op, node.value].append(node)
    places, weights = {leaf: k for k, leaf in enumerate(leaves)}, {ZERO: 0}

    def rows_for(wanted: Sequence[Node]) -> Rows:
        table = np.zeros((2, len(wanted), max((len(sums[node]) for node in wanted), default=1)), int)
        for row, node in enumerate(wanted):
            for column, (atom, weight) in enumerate(sums[node].items()):
                table[:, row, column] = places[atom], weights.setdefault(weight, len(weights))
        return Rows(*table)

    layers = []
    for _, kinds in sorted(by_depth.items()):
        wanted: list[Node] = []
        groups = []
        for (op, value), atoms in kinds.items():
            firsts = len(wanted) + len(atoms) * np.arange(len(atoms[0].args))
            groups.append(Group(op, value, tuple(slice(k, k + len(atoms)) for k in firsts.tolist()), tuple(atoms)))
            wanted += [arg for args in zip(*(atom.args for atom in atoms)) for arg in args]
        layers.append(Layer(rows_for(wanted), tuple(groups)))
        for atom in (atom for group in groups for atom in group.atoms):
            places[atom] = len(places)
    return Stack(tuple(layers), rows_for(outputs), list(weights))


class Layered:
    """Some outputs in JAX, in two stages: the weights from the parameters, and then the outputs from the states."""

    def __init__(self, outputs: Sequence[Node], n: int, parameters: int) -> None:
        divisors = [make(Op.DIVISOR, value=k) for k in range(n)]
        self.stack = stack_for(outputs, [ONE, TIME, *map(state, range(n)), *divisors], lambda node: not node.varies)
        numbers: set[Node] = set()
        for node in in_order(self.stack.weights):
            if node.op is not Op.PARAMETER and numbers.issuperset(node.args):
                numbers.add(node)
        self._first = stack_for(self.stack.weights, [ONE, *map(parameter, range(parameters))], numbers.__contains__)
        with np.errstate(all="ignore"):
            known = Program(self._first.weights)(floats.plain(np), Inputs[Any](float, float, np.nan))
        self._numbers = self._first.arranged(np.array(known, dtype=float))

    def weights(self, parameters: Vector, arithmetic: Arithmetic) -> tuple[Floats, ...]:
        """The weights for `stack`."""
        leaves = jnp.concatenate([np.ones(1), parameters])
        return self.stack.arranged(self._first.run(self._numbers, leaves, in_arithmetic(arithmetic)))

    def __call__(self, arithmetic: Arithmetic, parameters: Vector, t: Any, x: Vector, divisors: Vector) -> Vector:
        """The outputs."""
        leaves = leaves_at(1.0, t, x, divisors)
        return self.stack.run(self.weights(parameters, arithmetic), leaves, in_arithmetic(arithmetic))


def leaves_at(one: float, t: Any, x: Vector, divisors: Vector) -> Vector:
    """The leaves of a `Layered` graph, in its order."""
    return jnp.concatenate([np.full(1, one), jnp.asarray(t, dtype=float)[None], x, divisors])
