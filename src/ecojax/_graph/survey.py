"""What a traced function does, array by array, for one that is too large to be read number by number."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from .adapter import Operation, Traced
from .reading import WHOLE_FUNCTIONS, work_of

# What a value depends on, as bits.
STATE, TIME = 1, 2
# Operations whose result jumps, that have a kink, that can make a smooth pulse, and that feel how rare a population is.
_JUMPS = ("lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "rem", "remainder")
_KINKS = ("max", "min", "abs", "clamp", "first_maximum", "first_minimum", "relu")
_LEVELLING = ("exp", "expm1", "logistic", "tanh", "atan", "cosh", "sinh")
_DEEP = ("log", "pow", "sqrt", "rsqrt", "guarded_power")


class Step(NamedTuple):
    """One operation. Its `parents` are the numbers of earlier steps, or -1 - k for input k.

    Attributes:
        feels: What it depends on. `first_feels` is that of its first operand.
        size: The entries of its first result.
    """

    name: str
    feels: int
    first_feels: int
    parents: tuple[int, ...]
    size: int
    work: int
    may_jump: bool


class _Value(NamedTuple):
    origin: int
    feels: int


class Survey:
    """The steps of a function whose inputs each depend on some of `STATE` and `TIME`.

    Attributes:
        results: The origin of each result that is not a constant, by its number.
    """

    def __init__(self, traced: Traced, feels: Sequence[int]) -> None:
        self.steps: list[Step] = []
        results = traced.interpret([_Value(-1 - k, own) for k, own in enumerate(feels)], self._note, WHOLE_FUNCTIONS)
        self.results = {k: result.origin for k, result in enumerate(results) if isinstance(result, _Value)}

    def _note(self, operation: Operation, operands: list[Any]) -> list[_Value]:
        values = [own for own in operands if isinstance(own, _Value)]
        feels = [own.feels if isinstance(own, _Value) else 0 for own in operands] or [0]
        name = operation.title if operation.title in WHOLE_FUNCTIONS else operation.name
        step = Step(
            name=name,
            feels=max(own & STATE for own in feels) | max(own & TIME for own in feels),
            first_feels=feels[0],
            parents=tuple(own.origin for own in values),
            size=math.prod(operation.results[0].shape) if operation.results else 0,
            work=work_of(operation),
            may_jump=operation.may_jump,
        )
        self.steps.append(step)
        return [_Value(len(self.steps) - 1, step.feels)] * len(operation.results)

    @property
    def work(self) -> int:
        """The scalar operations in all."""
        return sum(step.work for step in self.steps)

    @property
    def switches(self) -> list[int]:
        """The steps that jump, and those that have a kink in the time alone. A kink in a state harms no solver."""
        steps = enumerate(self.steps)
        return [k for k, step in steps if step.feels and step.name in _JUMPS + _KINKS * (step.feels == TIME)]

    @property
    def pulses(self) -> list[int]:
        """The steps that can make a smooth pulse in time."""
        return [k for k, step in enumerate(self.steps) if step.feels == TIME and step.name in _LEVELLING]

    @property
    def hidden(self) -> tuple[str, ...]:
        """The loops that may hold a jump."""
        loops = (step for step in self.steps if step.name in ("scan", "while") and step.feels)
        return tuple(sorted({step.name for step in loops if step.may_jump}))

    @property
    def feels_depth(self) -> bool:
        """Whether there is a logarithm or a general power of a state."""
        return any(step.name in _DEEP and step.first_feels & STATE for step in self.steps)

    def needed_for(self, origins: Collection[int]) -> set[int]:
        """Some steps and inputs, with all that they come from."""
        needed = set(origins)
        for k in reversed(range(len(self.steps))):
            needed.update(self.steps[k].parents if k in needed else ())
        return needed
