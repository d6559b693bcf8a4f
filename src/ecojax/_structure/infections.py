"""Which terms of the infected states' rates are new infections, in the sense of van den Driessche and Watmough.

A term that adds to an infected state is a new infection unless it only moves infection on. It does that if another
infected state loses it, or if it needs one other infected state and nothing else, as progression and shedding do.
Births of infected offspring are new infections. Where that leaves none, as with parasites that breed by free-living
larvae, whatever is not a transfer counts.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._graph.nodes import Node, Op, bits, total
from .._graph.terms import Term, expanded, open_sums, parameters_in, product, summands
from .flows import Signed, with_signs
from .structure import Structure


def susceptibles(structure: Structure, infected: np.ndarray) -> np.ndarray:
    """The other states that flow into the infected ones."""
    return structure.flows[:, infected].any(axis=1) & ~infected


def new_infections(structure: Structure, infected: np.ndarray, rates: Sequence[Node] = ()) -> list[tuple[int, Node]]:
    """The terms that are new infections wherever they are positive, each with the state that it adds to.

    Other `rates` can stand in for the structure's.
    """
    sick = bits(infected)
    rows = [expanded(rate, partial(_sums_to_open, sick)) for rate in rates or structure.rates]
    terms = [signed for signed in with_signs(rows, structure.domain) if signed.term.states & sick]
    reading = _Reading(terms, sick, bits(susceptibles(structure, infected)))
    # A term that is negative now is kept if its sign rests on parameters, which may be traced.
    gains = [
        signed
        for signed in terms
        if infected[signed.row]
        and (signed.sign > 0 or signed.term.number > 0 or not _is_monomial(signed.term))
        and reading.is_new(signed)
    ]
    if not any(gain.sign > 0 and _net_rate(gain, terms) is None for gain in gains):
        gains = _without_contacts(structure, [signed for signed in terms if infected[signed.row]], gains)
    found, taken = [], set()
    for whole in sorted(gains, key=lambda signed: len(signed.term.factors)):
        if whole not in taken:
            parts = [whole, *(other for other in terms if other not in taken and _is_share_of(other, whole))]
            taken.update(parts)
            found.append((gains.index(whole), whole.row, total(product(*part.term) for part in parts)))
    return [(row, node) for _, row, node in sorted(found, key=lambda entry: entry[0])]


def _without_contacts(structure: Structure, terms: Sequence[Signed], gains: Sequence[Signed]) -> list[Signed]:
    """The gains of states that nobody catches by contact: shedding and births, or else the b in a net rate b - g."""
    produced = [
        signed
        for signed in terms
        if signed.sign > 0
        and signed.term.states != 1 << signed.row
        and not signed.term.states & bits(structure.transfers[:, signed.row])
    ]
    if produced:
        return [*produced, *(gain for gain in gains if gain not in produced)]
    found = []
    for gain in gains:
        if (net := _net_rate(gain, terms)) is None:
            found.append(gain)
            continue
        parts = (gain.term.times(Term(1.0, ((net, 1),)), -1).times(part) for part in summands(net))
        found += [Signed(gain.row, part, 1) for part in parts if part.number > 0]
    return found


def _net_rate(gain: Signed, terms: Sequence[Signed]) -> Node | None:
    """The factor b - g of a term (b - g) I in the rate of I. A share 1 - e beside a loss of its own is none."""
    if gain.term.states != 1 << gain.row:
        return None
    is_alone = sum(other.row == gain.row and other.term.form == gain.term.form for other in terms) == 1
    for node, count in gain.term.factors:
        parts = summands(node)
        is_difference = not node.varies and count == 1 and len({part.number > 0 for part in parts}) == 2
        if is_difference and (is_alone and _is_linear(gain.term) or all(map(parameters_in, parts))):
            return node
    return None


def _is_linear(term: Term) -> bool:
    return [(node.op, count) for node, count in term.form] == [(Op.STATE, 1)]


def _is_monomial(term: Term) -> bool:
    return all(node.op in (Op.STATE, Op.PARAMETER) for node, _ in term.factors)


def _is_share_of(part: Signed, whole: Signed) -> bool:
    """Whether `part` is the second term in b S I - e b S I, which is a factor 1 - e written out."""
    if part.row != whole.row or whole.term.number < 0 or part.term.form != whole.term.form:
        return False
    return set(whole.term.form) < set(whole.term.factors) < set(part.term.factors)


def _sums_to_open(sick: int, term: Term) -> list[Node]:
    """The sums that list processes, as in I (b S - g). Those that modify one, as in b I (1 - I), stay whole."""
    sums = {node: summands(node) for node in open_sums(term)}
    plain = [node for node, parts in sums.items() if len({part.number > 0 for part in parts}) < 2]
    if plain:
        return plain
    pools = [node for node, parts in sums.items() if _is_pool(sick, term, parts)]
    others = product(1.0, (pair for pair in term.form if pair[1] > 0 and pair[0] not in sums)).states
    is_contact = bool(others & sick) and bool(others & ~sick or pools)
    return [] if is_contact else [node for node in sums if node not in pools or not others & sick]


def _is_pool(sick: int, term: Term, parts: Sequence[Term]) -> bool:
    """Whether a sum is a whole less some states that include an infected one, as N - I - R is."""
    for sign in (1, -1):
        wholes = [part for part in parts if part.number * sign > 0]
        taken = [part for part in parts if part.number * sign < 0]
        if len(wholes) != 1 or wholes[0].states & sick or not all(part.states for part in taken):
            continue
        # In I (b - d I) the sum has rates of its own, and so lists births and deaths.
        has_own_rates = not parameters_in(term) and all(map(parameters_in, parts))
        if any(part.states & sick for part in taken) and not has_own_rates:
            return True
    return False


class _Reading:
    """The terms of all rates that involve an infected state."""

    def __init__(self, terms: Sequence[Signed], sick: int, susceptible: int) -> None:
        self._sick, self._susceptible = sick, susceptible
        self._by_form: dict[tuple, list[Signed]] = {}
        self._by_row: dict[int, list[Signed]] = {}
        for signed in terms:
            self._by_form.setdefault(signed.term.form, []).append(signed)
            self._by_row.setdefault(signed.row, []).append(signed)

    def is_new(self, gain: Signed) -> bool:
        mentioned = gain.term.states
        alike = [other for other in self._by_form[gain.term.form] if other.row != gain.row]
        if mentioned == 1 << gain.row:
            return True
        if mentioned.bit_count() == 1:
            return self._has_contact(gain) or self._is_birth(gain, alike)
        losers = bits(np.isin(range(mentioned.bit_length()), [o.row for o in alike if o.sign != gain.sign])) & mentioned
        return bool(losers & ~self._sick) or not losers

    def _has_contact(self, gain: Signed) -> bool:
        """Whether the term is the first of b y - b y x, which is a pool 1 - x multiplied out."""
        own = parameters_in(gain.term)
        for other in self._by_row[gain.row]:
            extra = other.term.times(gain.term, -1).form
            takes_infected = len(extra) == 1 and extra[0][0].op is Op.STATE and extra[0][0].states & self._sick
            same_rate = own & parameters_in(other.term) or not own and other.term.number == -gain.term.number
            if other.sign != gain.sign and takes_infected and extra[0][1] == 1 and same_rate:
                return True
        return False

    def _is_birth(self, gain: Signed, alike: Sequence[Signed]) -> bool:
        """Whether the term is a share of the births that would otherwise be susceptible."""
        own, source = parameters_in(gain.term), gain.term.states.bit_length() - 1
        shares = [o for o in alike if self._susceptible >> o.row & 1 and parameters_in(o.term) & own]
        if any(share.sign != gain.sign for share in shares):
            return True
        lost = [o for o in alike if o.row == source and o.sign != gain.sign and parameters_in(o.term) & own]
        return bool(shares) and not lost
