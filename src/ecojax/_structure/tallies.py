"""Tallies: states such as cumulative cases, on which no rate depends."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from .._graph import nodes
from .._graph.identities import Domain, Examiner
from .._graph.nodes import ZERO, Node, Op
from .._models.algebra import sinks
from .._models.groups import in_words
from .flows import flows_of, linked, terms_of

# Of more sinks than this that one population flows into, none is tried as its compartment.
_MOST_SINKS = 10


def tallies_of(rates: Sequence[Node], domain: Domain) -> np.ndarray:
    """The states on which no rate depends at these parameter values.

    Those that complete a closed population, as R does in SIR without births, are its compartments and no tallies.
    """
    is_zero = (domain.low == 0) & (domain.high == 0)

    def without_zeros(node: Node, args: list[Node]) -> Node:
        return ZERO if node.op is Op.PARAMETER and is_zero[node.value] else nodes.remake(node, args)

    found = sinks(nodes.rewritten(rates, without_zeros) if is_zero.any() else rates)
    return found & ~_compartments(rates, domain, found) if found.any() else found


def _compartments(rates: Sequence[Node], domain: Domain, unused: np.ndarray) -> np.ndarray:
    """The sinks that take up exactly what some population loses."""
    flows, examiner = flows_of(terms_of(rates, domain), len(rates)), Examiner(rates, domain)
    values = np.array(examiner.values(np.ones(len(rates), bool), examiner.points), dtype=object)
    found = np.zeros(len(rates), bool)
    for population in linked(flows, ~unused):
        change = values[:, population].sum(axis=1)
        candidates = np.flatnonzero(unused & ~found & flows[population].any(axis=0))
        if not change.any() or len(candidates) > _MOST_SINKS:
            continue
        # The largest set is taken, so that R and D are not displaced by a counter of all removals.
        sets = (list(chosen) for size in range(len(candidates), 0, -1) for chosen in combinations(candidates, size))
        found[next((chosen for chosen in sets if not (change + values[:, chosen].sum(axis=1)).any()), [])] = True
    return found


def tally_notes(names: Sequence[str], states: tuple[str, ...]) -> list[str]:
    """What to tell the user about some tallies."""
    if len(names) == 1:
        return [f"{names[0]} is a tally: no rate depends on it. It is left out, and its place in a state holds 0."]
    several = "are tallies: no rate depends on them. They are left out, and their places in a state hold 0."
    return [f"{in_words(names, states)} {several}"] if names else []
