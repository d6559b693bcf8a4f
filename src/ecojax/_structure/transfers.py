"""Transfers: the flows in which the same individuals move on, unlike shedding, births and counting."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from .._graph.identities import Domain, Examiner
from .._graph.nodes import Node
from .._graph.terms import Factors, parameters_in, product
from .flows import terms_of

# Shares that are typed as decimals add up to the whole within this.
_ROUNDING = 1e-9


def transfers_of(rates: Sequence[Node], domain: Domain, last: np.ndarray) -> np.ndarray:
    """Entry (i, j) is whether state j takes up what state i loses.

    The gain must have a parameter or its size in common with the loss, and fit into what other states leave of it.
    The states in `last` are served last.
    """
    terms = terms_of(rates, domain)
    (values,) = Examiner([product(*signed.term) for signed in terms], domain).values(np.ones(len(rates), bool), 1)
    sizes: dict[Factors, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    names: dict[tuple[Factors, int], set[Node]] = defaultdict(set)
    for (row, term, sign), value in zip(terms, values):
        sizes[term.form][row] += sign * abs(float(value))
        names[term.form, row] |= parameters_in(term)
    found = np.zeros((len(rates), len(rates)), bool)
    for form, net in sizes.items():
        takers = sorted((row for row in net if net[row] > 0), key=lambda row: (last[row], row))
        for source in (row for row in net if net[row] < 0 and product(1.0, form).states >> row & 1):
            loss = -net[source]
            left = loss * (1 + _ROUNDING)
            for row in takers:
                own = names[form, row]
                is_alike = not own or own & names[form, source] or abs(net[row] - loss) < _ROUNDING * loss
                if is_alike and net[row] <= left:
                    found[source, row], left = True, left - net[row]
    return found
