"""The switches of a family that is too large for a graph. Its rates stay array operations.

Only the steps that switch, and what leads to them, are read. Their results are frozen as in any graph, and are then put
into the model's own program in place of those steps.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._graph.adapter import Operation, Traced
from .._graph.nodes import ZERO, Node
from .._graph.program import Program
from .._graph.reading import MOST_OPERATIONS, WHOLE_FUNCTIONS
from .._graph.survey import STATE, TIME, Survey
from .._support.arrays import Floats, Scalar, State, Vector
from .._support.errors import InputError
from .family import Family
from .graph import is_wide, survey_of
from .switching import SEGMENT, Switching, switching_of

# The most switches that are followed, and the most of those that depend on the state, which could slide.
MOST_SWITCHES, MOST_ON_STATES = 2000, 100


def switching_for_steps(family: Family) -> Switching:
    """The frozen form of a family that a solver steps."""
    return (
        family.derived("wide switching", lambda: WideSwitching(family, ())) if is_wide(family) else switching_of(family)
    )


def can_follow(survey: Survey) -> bool:
    """Whether a function's switches are few enough, and follow from few enough operations."""
    steps = [survey.steps[k] for k in survey.switches]
    work = sum(survey.steps[k].work for k in survey.needed_for(survey.switches) if k >= 0)
    on_states = sum(step.size for step in steps if step.feels & STATE)
    return sum(step.size for step in steps) <= MOST_SWITCHES and on_states <= MOST_ON_STATES and work <= MOST_OPERATIONS


class WideSwitching(Switching):
    """Its `rates` are the frozen results of the steps that are cut out of the program."""

    @cached_property
    def _survey(self) -> Survey:
        return Survey(self._traced, [0] * len(self.family.shapes) + [TIME, STATE, TIME])

    @cached_property
    def _cuts(self) -> list[int]:
        survey = self._survey
        if can_follow(survey):
            return sorted({*survey.switches, *survey.pulses * self.family.is_text})
        if self.family.is_text:
            raise InputError(
                f"A model of this size can have {MOST_ON_STATES} jumps that depend on its states and {MOST_SWITCHES} "
                f"in all, which take up to {MOST_OPERATIONS:,} operations to evaluate. Smooth them, as with tanh."
            )
        return []

    @cached_property
    def _needed(self) -> set[int]:
        conditions = [origin for k, origin in self._survey.results.items() if k]
        return self._survey.needed_for([*self._cuts, *conditions])

    def _leaves_read(self) -> list[int]:
        return [k for k in super()._leaves_read() if -1 - k in self._needed]

    def _read(self) -> list[Node]:
        def cut_out(*args: Any) -> list[Floats]:
            found, numbers = list[Any](), count()

            def apply(operation: Operation, operands: list[Any]) -> list[Any]:
                number = next(numbers)
                results = operation.bind(*operands) if number in self._needed else [None] * len(operation.results)
                found.extend(results[:1] if number in self._cuts else ())
                return results

            conditions = self._traced.interpret(jax.tree.leaves(args), apply, WHOLE_FUNCTIONS)[1:]
            return [jnp.ravel(part).astype(float) for part in (*found, *conditions)]

        outputs = self._graph_of(Traced(cut_out, *self._examples))
        if any(node.opaque for node in outputs):
            raise InputError(
                "A switch or a condition of this large model depends on an operation that cannot be read, or on more "
                f"than {MOST_OPERATIONS:,} operations. Simplify it, or smooth it, as with tanh."
            )
        return outputs

    def rates_at(self, leaves: Sequence[Floats], held: Vector, t: Scalar, x: State, units: State) -> State:
        frozen, numbers, used = self.evaluate(self.of_rates, leaves, held, t, x, units), count(), 0
        start, value, slope = held[: SEGMENT * len(self.inputs)].reshape(-1, SEGMENT).T
        inputs = value + jnp.where(np.array([holds for _, holds in self.inputs], bool), 0.0, slope * (t - start))

        def apply(operation: Operation, operands: list[Any]) -> list[Any]:
            nonlocal used
            if next(numbers) not in self._cuts:
                return operation.bind(*operands)
            (like,), used = operation.results, used + operation.results[0].size
            return [frozen[used - like.size : used].reshape(like.shape).astype(like.dtype)]

        rates = self._traced.interpret([*leaves, jnp.asarray(t, float), x, inputs], apply, WHOLE_FUNCTIONS)[0]
        return jnp.where(self.family.tallies, 0.0, rates)

    @cached_property
    def of_quotas(self) -> Program:
        return Program([ZERO] * self.family.n)

    @cached_property
    def is_timed(self) -> bool:
        return any(step.feels & TIME for step in self._survey.steps)

    @cached_property
    def is_fed(self) -> np.ndarray:
        return np.ones(self.family.n, bool)

    @cached_property
    def has_root(self) -> np.ndarray:
        return np.full(self.family.n, survey_of(self.family).feels_depth)
