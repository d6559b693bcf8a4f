"""Stages that individuals leave a fixed time after they entered."""

import numpy as np

from .._graph import nodes
from .._graph.nodes import Node, Op, rewritten
from .._graph.terms import Factors, TooManyTermsError, expanded, product, summands
from .delays import delays_of
from .family import Family
from .graph import graph_of, is_wide


def delayed_outflows(family: Family) -> np.ndarray:
    """The populations that lose, with a delay, a term that they also gain, as in J' = b A - b A(t - tau)."""
    delays = delays_of(family)

    def at_rest(node: Node, args: list[Node]) -> Node:
        is_tap = node.op is Op.STATE and node.value >= family.n
        return nodes.state(int(delays.sources[node.value - family.n])) if is_tap else nodes.remake(node, args)  # type: ignore[union-attr]

    def has_one(rate: Node) -> bool:
        try:
            terms = expanded(rate)
        except TooManyTermsError:
            return False

        def form(factors: Factors) -> Factors:
            parts = summands(rewritten([product(1.0, factors)], at_rest)[0])
            return tuple(pair for part in parts for pair in part.form if pair[0].states)

        gains = {form(term.form) for term in terms if term.number > 0}
        return any(term.number < 0 and term.states >> family.n and form(term.form) in gains for term in terms)

    def find() -> np.ndarray:
        if delays is None or is_wide(delays.unfolded):
            return np.zeros(family.n, bool)
        return np.array([has_one(rate) for rate in graph_of(delays.unfolded).rates[: family.n]]) & ~family.signed

    return family.derived("delayed outflows", find)
