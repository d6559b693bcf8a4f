"""Which states of a model can be shown never to turn negative, at some values of its numbers.

Some states are such a set if each starts from zero or above, has no negative rate at zero while the others are not
negative, and is given no negative value by an event. A remainder such as 1 - S - I is treated as one more state.
Doubt makes a state signed, which is right for any trajectory.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._graph import nodes
from .._graph.intervals import EVERYTHING, NOT_NEGATIVE, RANGES, Range, hull
from .._graph.nodes import ZERO, Node, Op, rewritten
from .._graph.program import Inputs, Program
from .._graph.terms import Factors, TooManyTermsError, expanded, product
from .._support.arrays import Floats, Scalar, State
from .delays import delays_of
from .family import Family
from .graph import graph_of
from .remainders import Remainder, collected, linear_parts, remainders_in
from .switching import switching_of

# Like terms cancel if their sum is below this share of their sizes.
_ROUNDING = 1e-13
# A history is checked at this many times within the longest delay.
_PAST_TIMES = 65
# Remainders are sought in models of up to this many states.
_MOST_FOR_REMAINDERS = 100


def populations_of(family: Family, theta: np.ndarray) -> np.ndarray:
    """The largest such set as a mask, for a family of equation text."""
    return _largest_set(family, theta, by_sign=False)


def doubtful_populations(family: Family, theta: np.ndarray) -> tuple[str, ...]:
    """The family's populations that are not in that set."""
    # For most models the signs of the numbers decide it, and that proof is made only once.
    key = ("populations by sign", np.sign(theta).tobytes())
    is_shown = family.derived(key, lambda: _largest_set(family, theta, by_sign=True))
    if not (is_shown | family.signed).all():
        is_shown = is_shown | populations_of(family, theta)
    return family.names(~is_shown & ~family.signed)


def _largest_set(family: Family, theta: np.ndarray, by_sign: bool) -> np.ndarray:
    with np.errstate(all="ignore"):
        bounds = _Bounds(family, theta, by_sign)
        while bounds.drop_doubtful():
            pass
    return bounds.kept


class _Bounds:
    """The ranges of the states, supposing that those that are `kept`, and the `remainders`, are not negative.

    With `by_sign` each number stands for all that have its sign. Like terms and remainders are then not used.
    """

    def __init__(self, family: Family, theta: np.ndarray, by_sign: bool) -> None:
        self.theta, self.start, self._by_sign = theta, theta[family.first_initial :], by_sign
        delays = delays_of(family)
        self.rates = graph_of(family if delays is None else delays.unfolded).rates[: family.n]
        # A delayed value has the range of its state, but need not be zero when that is.
        self.sources = [*range(family.n), *(() if delays is None else delays.sources)]
        # The range of each state up to the start.
        self.past = [self._range_of(value) for value in self.start]
        if delays is not None:
            history = family.derived("nodes of the history", lambda: self._history(family))
            self.past = self._with_history(history, float(delays.values(self.theta).max()))
        self.kept = np.array([past.low >= 0 for past in self.past])
        self.assigned = family.derived("values from events", lambda: self._values_from_events(family))
        self.ranges = [NOT_NEGATIVE if is_kept else EVERYTHING for is_kept in self.kept]
        self._narrow_steady()
        seeks_remainders = family.n <= _MOST_FOR_REMAINDERS and not by_sign
        self.lines = linear_parts(self.rates, self._numbers) if seeks_remainders else {}
        self.remainders = self._possible_remainders()
        # The states, as bits, whose ranges the last round has changed. With None, all are checked again.
        self._changed: int | None = None

    def _possible_remainders(self) -> list[Remainder]:
        undisturbed = [own for own in remainders_in(self.lines) if not any(self.assigned[k] for k in own.members)]
        return [own for own in undisturbed if own.share_at(self.start) >= -_ROUNDING]

    @staticmethod
    def _history(family: Family) -> list[Node]:
        return family.read(family.trace(lambda model, t, x: model._history_at(t, x))).outputs

    @staticmethod
    def _values_from_events(family: Family) -> list[list[Node]]:
        if not family.is_driven:
            return [[] for _ in family.states]
        events = range(len(switching_of(family).events))

        def states_after(own: Any, t: Scalar, x: State) -> Floats:
            return jnp.stack([own._after_event(k, t, x) for k in events])

        after = family.read(family.trace(states_after)).outputs
        return [[new for new in after[k :: family.n] if new is not nodes.state(k)] for k in range(family.n)]

    def _with_history(self, history: Sequence[Node], longest: float) -> list[Range]:
        program, ranges = Program(history), self.past
        times = [hull(-np.inf, 0.0)] if self._by_sign else map(hull, np.linspace(-longest, 0, _PAST_TIMES))
        for time in times:
            inputs = Inputs[Range](lambda k: self._range_of(self.start[k]), self._parameter, time, opaque=_unknown)
            ranges = [hull(*known, *then) for known, then in zip(ranges, program(RANGES, inputs))]
        return ranges

    def _range_of(self, number: float) -> Range:
        return hull(0.0, float(number) * np.inf) if self._by_sign and number else hull(float(number))

    def _parameter(self, place: int) -> Range:
        return self._range_of(self.theta[place])

    def _of(self, parts: Sequence[Node]) -> list[Range]:
        inputs = Inputs[Range](lambda k: self.ranges[self.sources[k]], self._parameter, NOT_NEGATIVE, opaque=_unknown)
        return Program(parts)(RANGES, inputs)

    def _numbers(self, parts: Sequence[Node]) -> list[float]:
        """The values of nodes that do not vary."""
        return [own.low for own in self._of(parts)]

    def _narrow_steady(self) -> None:
        """A state without a rate has only its values up to the start and those that events give it."""
        for k, rate in enumerate(self.rates):
            if rate is ZERO:
                values = [self.past[k], *self._of(self.assigned[k])]
                self.ranges[k] = hull(*(end for value in values for end in value))

    def drop_doubtful(self) -> bool:
        """Give up each supposition that does not follow from them all, and say whether there was one."""
        remainders = [own for own in self.remainders if self._remainder_stays(own)]
        if len(remainders) < len(self.remainders):
            self.remainders, self._changed = remainders, None
            return True
        states = [k for k in np.flatnonzero(self.kept).tolist() if not (self._stays(k) or self._is_a_whole(k))]
        self.kept[states] = False
        self.ranges = [NOT_NEGATIVE if is_kept else EVERYTHING for is_kept in self.kept]
        self._narrow_steady()
        changed = nodes.bits(k in states or self.rates[k] is ZERO for k in self.sources)
        self._changed = None if self.remainders else changed
        return bool(states)

    def _is_a_whole(self, k: int) -> bool:
        """Whether a state is a remainder plus some populations. To rule out a circle, those must be no wholes."""
        wholes = {own.whole for own in self.remainders}
        parts = (list(own.weights) for own in self.remainders if own.whole == k)
        return any(self.kept[own].all() and wholes.isdisjoint(own) for own in parts)

    def _stays(self, k: int) -> bool:
        """Whether a state cannot turn negative."""
        rate, assigned = self.rates[k], self.assigned[k]
        if self._changed is not None and not any(own.states & self._changed for own in (rate, *assigned)):
            return True
        at_zero = {nodes.state(k): ZERO}
        is_held = any(self._is_not_negative(_replaced(own, at_zero)) for own in self._forms_of(rate))
        return is_held and all(any(map(self._is_not_negative, self._forms_of(own))) for own in assigned)

    def _remainder_stays(self, remainder: Remainder) -> bool:
        """Whether it cannot turn negative. Where it is zero, its parts add up to its whole."""
        at_zero = _replaced(remainder.rate(self.rates), dict.fromkeys(remainder.multiples, ZERO))
        parts = remainder.parts()
        if remainder.whole is not None:
            return self._is_not_negative(_replaced(at_zero, {nodes.state(remainder.whole): parts}))
        if len(remainder.weights) == 1:
            ((k, weight),) = remainder.weights.items()
            return self._is_not_negative(_replaced(at_zero, {nodes.state(k): nodes.constant(1 / weight)}))
        # A constant, such as that of births, can then be written in the states, and so cancel their deaths.
        constant = (self._like_terms(at_zero) or {}).get((), 0.0)
        return self._is_not_negative(at_zero) or self._is_not_negative(at_zero + constant * parts - constant)

    def _forms_of(self, node: Node) -> Iterator[Node]:
        """A node as it is, and then with its linear parts collected and its remainders plainly not negative."""
        yield node
        multiples = set().union(*(own.multiples for own in self.remainders))

        def plainer(part: Node, args: list[Node]) -> Node:
            same = collected(self.lines[part]) if part.varies and part in self.lines else nodes.remake(part, args)
            return nodes.extreme(Op.MAXIMUM, same, ZERO) if part in multiples else same

        if self.lines:
            yield from rewritten([node], plainer)

    def _is_not_negative(self, node: Node) -> bool:
        """By its form as written, or else with its like terms collected, as b N - b q I needs where N holds I."""
        if self._of([node])[0].low >= 0:
            return True
        if self._by_sign or (terms := self._like_terms(node)) is None:
            return False
        total = nodes.total(nodes.constant(number) * product(1.0, form) for form, number in terms.items())
        return self._of([total])[0].low >= 0

    def _like_terms(self, node: Node) -> dict[Factors, float] | None:
        """The number before each product of varying factors, unless it cancels. None if there are too many."""
        alike: dict[Factors, list[Node]] = defaultdict(list)
        try:
            for term in expanded(node):
                alike[term.form].append(term.coefficient)
        except TooManyTermsError:
            return None
        found = {}
        for form, coefficients in alike.items():
            numbers = np.array(self._numbers(coefficients))
            cancels = abs(numbers.sum()) <= _ROUNDING * np.abs(numbers).sum() < np.inf
            if not cancels:
                found[form] = float(numbers.sum())
        return found


def _replaced(node: Node, others: Mapping[Node, Node]) -> Node:
    return rewritten([node], lambda part, args: others[part] if part in others else nodes.remake(part, args))[0]


def _unknown(*_: object) -> Range:
    return EVERYTHING
