"""Which states of a model can be shown never to turn negative, at its own parameter values.

Some states are such a set if each starts from zero or above, has no negative rate at zero while the others are not
negative, and is given no negative value by an event. Doubt makes a state signed, which is right for any trajectory.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._graph import nodes
from .._graph.intervals import EVERYTHING, NOT_NEGATIVE, RANGES, Range, hull
from .._graph.nodes import ZERO, Node, rewritten
from .._graph.program import Inputs, Program
from .._graph.terms import Factors, TooManyTermsError, expanded, product
from .._models.base import Model
from .._models.delays import delays_of
from .._models.family import flatten
from .._models.graph import graph_of
from .._models.switching import switching_of
from .._support.arrays import Floats, Scalar, State

# Like terms cancel if their sum is below this share of their sizes.
_ROUNDING = 1e-13
# A history is checked at this many times within the longest delay.
_PAST_TIMES = 65


def populations_of(model: Model) -> list[str]:
    """The largest such set, for a model of equation text with an initial state."""
    with np.errstate(all="ignore"):
        bounds = _Bounds(model)
        while doubtful := [k for k in np.flatnonzero(bounds.kept).tolist() if not bounds.stays(k)]:
            bounds.drop(doubtful)
    return [name for name, is_kept in zip(model.states, bounds.kept) if is_kept]


class _Bounds:
    """The ranges of the states, on the supposition that those that are `kept` are not negative."""

    def __init__(self, model: Model) -> None:
        family, theta = flatten(model)
        self.theta, self.start, delays = np.asarray(theta), np.asarray(model.initial), delays_of(family)
        self.kept = self.start >= 0
        self.rates = graph_of(family if delays is None else delays.unfolded).rates[: family.n]
        # A delayed value has the range of its state, but need not be zero when that is.
        self.sources = [*range(family.n), *(() if delays is None else delays.sources)]
        if delays is not None:
            past = family.read(family.trace(lambda own, t, x: own._history_at(t, x))).outputs
            self.kept &= self._has_no_negative(past, float(delays.values(self.theta).max()))
        self.assigned = self._values_from_events(model) if family.is_driven else [[] for _ in self.start]
        self.ranges = [NOT_NEGATIVE if is_kept else EVERYTHING for is_kept in self.kept]
        self._unchanged = 0
        self._narrow_steady()

    @staticmethod
    def _values_from_events(model: Model) -> list[list[Node]]:
        family = flatten(model)[0]
        events = range(len(switching_of(family).events))

        def states_after(own: Any, t: Scalar, x: State) -> Floats:
            return jnp.stack([own._after_event(k, t, x) for k in events])

        after = family.read(family.trace(states_after)).outputs
        return [[new for new in after[k :: family.n] if new is not nodes.state(k)] for k in range(family.n)]

    def _has_no_negative(self, past: Sequence[Node], longest: float) -> np.ndarray:
        program, is_fine = Program(past), np.ones(len(past), bool)
        for t in np.linspace(-longest, 0, _PAST_TIMES):
            inputs = Inputs[Range](lambda k: hull(self.start[k]), self._parameter, hull(t), opaque=_unknown)
            is_fine &= np.array([own.low >= 0 for own in program(RANGES, inputs)])
        return is_fine

    def _parameter(self, place: int) -> Range:
        return hull(float(self.theta[place]))

    def _of(self, parts: Sequence[Node]) -> list[Range]:
        inputs = Inputs[Range](lambda k: self.ranges[self.sources[k]], self._parameter, NOT_NEGATIVE, opaque=_unknown)
        return Program(parts)(RANGES, inputs)

    def _narrow_steady(self) -> None:
        """A state without a rate has only its initial value and those that events give it."""
        for k, rate in enumerate(self.rates):
            if rate is ZERO:
                self.ranges[k] = hull(self.start[k], *(end for own in self._of(self.assigned[k]) for end in own))

    def drop(self, states: Sequence[int]) -> None:
        """Give up the supposition for some states."""
        self.kept[list(states)] = False
        self.ranges = [NOT_NEGATIVE if is_kept else EVERYTHING for is_kept in self.kept]
        self._unchanged = ~nodes.bits(np.isin(self.sources, states) | np.array(self._is_steady))
        self._narrow_steady()

    @property
    def _is_steady(self) -> list[bool]:
        return [self.rates[k] is ZERO for k in self.sources]

    def stays(self, k: int) -> bool:
        """Whether a state cannot turn negative."""
        rate = self.rates[k]
        if self._unchanged and not any(own.states & ~self._unchanged for own in (rate, *self.assigned[k])):
            return True
        (at_zero,) = rewritten([rate], lambda node, args: ZERO if node is nodes.state(k) else nodes.remake(node, args))
        return all(map(self._is_not_negative, (at_zero, *self.assigned[k])))

    def _is_not_negative(self, node: Node) -> bool:
        """By its form as written, or else with its like terms collected, as b N - b q I needs where N holds I."""
        if self._of([node])[0].low >= 0:
            return True
        alike: dict[Factors, list[Node]] = defaultdict(list)
        try:
            for term in expanded(node):
                alike[term.form].append(term.coefficient)
        except TooManyTermsError:
            return False
        terms = []
        for form, coefficients in alike.items():
            numbers = np.array([own.low for own in self._of(coefficients)])
            if not abs(numbers.sum()) <= _ROUNDING * np.abs(numbers).sum() < np.inf:
                terms.append(nodes.constant(numbers.sum()) * product(1.0, form))
        return self._of([nodes.total(terms)])[0].low >= 0


def _unknown(*_: object) -> Range:
    return EVERYTHING
