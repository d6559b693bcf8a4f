"""An expression as a sum of terms, each a product of factors, and as text."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from .nodes import DIVISIONS, ONE, Node, Op, constant, in_order

# Multiplying out more terms than this from one expression is given up.
MOST_TERMS = 20_000
# Text for a part of a term is cut off here.
_LONGEST_TEXT = 200
_SUMS = (Op.ADD, Op.SUBTRACT)

Factors = tuple[tuple[Node, int], ...]


class TooManyTermsError(Exception):
    """An expression has more than `MOST_TERMS` terms."""


class Term(NamedTuple):
    """A number times some nodes, each to a whole power, in a fixed order."""

    number: float
    factors: Factors = ()

    @property
    def form(self) -> Factors:
        """The factors that vary along a trajectory."""
        return tuple(factor for factor in self.factors if factor[0].varies)

    @property
    def states(self) -> int:
        """The states that it involves, as bits."""
        return product(1.0, self.form).states

    @property
    def coefficient(self) -> Node:
        """The product of all that does not vary."""
        return product(self.number, (factor for factor in self.factors if not factor[0].varies))

    def times(self, other: "Term", power: int = 1) -> "Term":
        """The product with a power of another term."""
        powers = dict(self.factors)
        for node, count in other.factors:
            powers[node] = powers.get(node, 0) + count * power
        factors = sorted((pair for pair in powers.items() if pair[1]), key=lambda pair: _rank(pair[0]))
        return Term(self.number * other.number**power, tuple(factors))


def _rank(node: Node) -> tuple[bool, bool, int]:
    """Coefficients go first, and single names before brackets, as people write them."""
    is_name = node.op in (Op.PARAMETER, Op.STATE)
    return node.varies, not is_name, node.value if is_name else node.digest


def product(number: float, factors: Iterable[tuple[Node, int]]) -> Node:
    """Some factors as one node, with a single division."""
    above, below = constant(abs(number)), ONE
    for node, count in factors:
        if count > 0:
            above = above * node**count
        else:
            below = below * node**-count
    return -(above / below) if number < 0 else above / below


def parameters_in(term: Term) -> set[Node]:
    """The parameters of a term's coefficient."""
    return {node for node in in_order([term.coefficient]) if node.op is Op.PARAMETER}


def factorised(node: Node) -> Term:
    """A node as one product. Its sums stay whole."""
    term, pending = Term(1.0), [(node, 1)]
    for _ in range(MOST_TERMS):
        if not pending:
            return term
        part, count = pending.pop()
        if part.op is Op.NEGATE:
            term = term.times(Term(-1.0), count)
            pending.append((part.args[0], count))
        elif part.op is Op.MULTIPLY:
            pending += [(arg, count) for arg in part.args]
        elif part.op in DIVISIONS:
            pending += [(part.args[0], count), (part.args[1], -count)]
        elif part.op is Op.WHOLE_POWER:
            pending.append((part.args[0], count * part.value))
        elif part.op is Op.CONSTANT and (part.value or count > 0):
            term = term.times(Term(part.value), count)
        else:
            term = term.times(Term(1.0, ((part, 1),)), count)
    raise TooManyTermsError


def _collected(terms: Iterable[Term]) -> list[Term]:
    numbers: dict[Factors, float] = {}
    for number, factors in terms:
        numbers[factors] = numbers.get(factors, 0.0) + number
    return [Term(number, factors) for factors, number in numbers.items() if number]


def summands(node: Node) -> list[Term]:
    """The products that a sum adds up, as they are written, with equal ones collected."""
    weights = {node: 1.0}
    found = []
    for part in reversed(in_order([node])):
        if not (weight := weights.get(part)):
            continue
        if part.op not in (*_SUMS, Op.NEGATE):
            found.append(factorised(part).times(Term(weight)))
            continue
        signs = {Op.ADD: (1, 1), Op.SUBTRACT: (1, -1), Op.NEGATE: (-1,)}[part.op]
        for arg, sign in zip(part.args, signs):
            weights[arg] = weights.get(arg, 0.0) + sign * weight
    return _collected(reversed(found))


def open_sums(term: Term) -> list[Node]:
    """The factors of a term that could be multiplied out: sums that vary, above the line."""
    return [node for node, count in term.factors if node.op in _SUMS and node.varies and count > 0]


def expanded(node: Node, choose: Callable[[Term], Sequence[Node]] = open_sums) -> list[Term]:
    """A node with its products multiplied out. A sum of parameters stays one factor, and so keeps its net sign.

    `choose` names the factors of a term that are to be multiplied out.
    """
    done, pending = [], summands(node)
    opened: dict[Node, list[Term]] = {}
    while pending:
        following = []
        for term in pending:
            if not (sums := choose(term)):
                done.append(term)
                continue
            if sums[0] not in opened:
                opened[sums[0]] = summands(sums[0])
            rest = term.times(Term(1.0, ((sums[0], 1),)), -1)
            following += [rest.times(part) for part in opened[sums[0]]]
            if len(done) + len(following) > MOST_TERMS:
                raise TooManyTermsError
        pending = _collected(following)
    return _collected(done)


# How tightly each kind of text binds.
_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_INFIX = {
    Op.ADD: (" + ", _SUM, _SUM, _SUM),
    Op.SUBTRACT: (" - ", _SUM, _SUM, _PRODUCT),
    Op.MULTIPLY: ("*", _PRODUCT, _PRODUCT, _PRODUCT),
    **dict.fromkeys(DIVISIONS, ("/", _PRODUCT, _PRODUCT, _POWER)),
    Op.POWER: ("^", _POWER, _ATOM, _ATOM),
}


def as_text(node: Node, states: Sequence[str], parameters: Mapping[int, str]) -> str:
    """A node as a person would write it."""
    texts: dict[Node, tuple[str, int]] = {}

    def inner(part: Node, needed: int) -> str:
        text, binding = texts[part]
        return text if binding >= needed else f"({text})"

    for part in in_order([node]):
        if part.op in _INFIX:
            symbol, binding, left, right = _INFIX[part.op]
            text = f"{inner(part.args[0], left)}{symbol}{inner(part.args[1], right)}"
        elif part.op is Op.NEGATE:
            text, binding = f"-{inner(part.args[0], _PRODUCT)}", _SUM
        elif part.op is Op.WHOLE_POWER:
            text, binding = f"{inner(part.args[0], _ATOM)}^{part.value}", _POWER
        elif part.op is Op.CONSTANT:
            text, binding = f"{part.value:.12g}", _ATOM if part.value >= 0 else _PRODUCT
        elif part.op is Op.STATE:
            text, binding = states[part.value], _ATOM
        elif part.op is Op.PARAMETER:
            text, binding = parameters.get(part.value, "parameter"), _ATOM
        elif part.op is Op.TIME:
            text, binding = "t", _ATOM
        else:
            text, binding = f"{part.op.name.lower()}({', '.join(inner(arg, _SUM) for arg in part.args)})", _ATOM
        texts[part] = (text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}...", binding)
    return texts[node][0]
