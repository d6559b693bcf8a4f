"""What is left of a whole, such as 1 - S - I or N - I, where equations write that in place of one more state."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._graph import nodes
from .._graph.nodes import DIVISIONS, Node, Op, in_order

# Weights that agree to this many digits are those of one remainder.
_DIGITS = 12
_MOST_REMAINDERS = 50


class Remainder(NamedTuple):
    """A `whole`, which is a state or else the number 1, less some states with positive `weights`.

    `multiples` are the parts of the rates that are a positive multiple of it.
    """

    whole: int | None
    weights: dict[int, float]
    multiples: set[Node]

    @property
    def members(self) -> list[int]:
        """The states in it."""
        return [*self.weights, *([] if self.whole is None else [self.whole])]

    def parts(self, of_state: Callable[[int], Node] = nodes.state) -> Node:
        """What is taken from the whole, or the same sum of something else for each state."""
        return nodes.total(weight * of_state(k) for k, weight in self.weights.items())

    def rate(self, rates: Sequence[Node]) -> Node:
        """How fast it changes."""
        return (nodes.ZERO if self.whole is None else rates[self.whole]) - self.parts(rates.__getitem__)

    def share_at(self, x: np.ndarray) -> float:
        """Its share of the whole in a state."""
        whole = 1.0 if self.whole is None else x[self.whole]
        left = whole - sum(weight * x[k] for k, weight in self.weights.items())
        return float(left / abs(whole) if whole else left)


def remainders_in(lines: Mapping[Node, np.ndarray]) -> list[Remainder]:
    """Those among the `linear_parts` of some rates."""
    found: dict[tuple[object, ...], Remainder] = {}
    for node, line in lines.items():
        wholes, parts = np.flatnonzero(line > 0).tolist(), np.flatnonzero(line < 0).tolist()
        constant = len(line) - 1
        if len(wholes) != 1 or not parts or constant in parts:
            continue
        weights = {k: float(-line[k] / line[wholes[0]]) for k in parts}
        key = (wholes[0], *((k, f"{weight:.{_DIGITS}g}") for k, weight in weights.items()))
        whole = None if wholes[0] == constant else wholes[0]
        found.setdefault(key, Remainder(whole, weights, set())).multiples.add(node)
    return list(found.values())[:_MOST_REMAINDERS]


def collected(line: np.ndarray) -> Node:
    """One of the `linear_parts`, with each state only once."""
    return nodes.total(float(line[k]) * nodes.state(k) for k in np.flatnonzero(line[:-1]).tolist()) + float(line[-1])


def linear_parts(
    rates: Sequence[Node], values_of: Callable[[Sequence[Node]], Sequence[float]]
) -> dict[Node, np.ndarray]:
    """Each node that is linear in the states, with its slope in each and then its constant.

    `values_of` gives the numbers of nodes that do not vary.
    """
    every, count = in_order(rates), len(rates)
    fixed = [node for node in every if not node.varies]
    numbers = dict(zip(fixed, values_of(fixed)))
    lines = {node: np.append(np.zeros(count), number) for node, number in numbers.items()}
    for node in every:
        if node.op is Op.STATE and node.value < count:
            lines[node] = np.eye(1, count + 1, node.value)[0]
        if not (node.varies and node.args and all(arg in lines for arg in node.args)):
            continue
        first, last = node.args[0], node.args[-1]
        if node.op is Op.ADD:
            lines[node] = lines[first] + lines[last]
        elif node.op is Op.SUBTRACT:
            lines[node] = lines[first] - lines[last]
        elif node.op is Op.NEGATE:
            lines[node] = -lines[first]
        elif node.op is Op.MULTIPLY and first in numbers:
            lines[node] = numbers[first] * lines[last]
        elif node.op is Op.MULTIPLY and last in numbers:
            lines[node] = lines[first] * numbers[last]
        elif node.op in DIVISIONS and last in numbers:
            lines[node] = lines[first] / numbers[last]
    return {node: line for node, line in lines.items() if np.isfinite(line).all()}
