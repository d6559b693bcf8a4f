"""Deciding whether expressions vanish identically, by exact values at random points.

A ratio of polynomials that is not identically zero is zero at a random point with negligible probability, and no
rounding blurs the answer. A switch whose side the signs do not settle is taken on both sides, by the toss of a coin.
"""

import random
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .exact import EXACT, Exact, as_meant
from .nodes import SWITCHES, Node, Op
from .program import Inputs, Opaque, Program
from .signs import ANY_NUMBER, NEGATIVE, NIL, POSITIVE, SIGNS, Signs, sign_of

# Random numbers have this many possible values in each decade.
_CHOICES = 10**9
# Successive points lie in these decades, so that in any units some of them escape the underflow of exp(-a x).
_DECADES = (0, -9, -3, -15, 3, -6)
# Coins miss a conjunction of three conditions at all of this many points once in 600 models.
_POINTS_FOR_SWITCHES = 48


class Domain(NamedTuple):
    """The lowest and highest value of each parameter, which are equal if it is known; and the signed states."""

    low: np.ndarray
    high: np.ndarray
    signed: np.ndarray


def _random_fraction(*seed: Any) -> Fraction:
    """A number between 0.1 and 1 that depends on the seed alone."""
    return Fraction(random.Random(hash(seed)).randrange(_CHOICES // 10, _CHOICES), _CHOICES)


class Examiner:
    """Some expressions on the faces of a domain. A face is a mask of the states that are not zero."""

    def __init__(self, outputs: Sequence[Node], domain: Domain) -> None:
        self.program, self.domain = Program(outputs), domain
        self._switches = [k for k, step in enumerate(self.program.steps) if step.op in SWITCHES]
        # How many points it takes to see all that the expressions can do.
        self.points = _POINTS_FOR_SWITCHES if self._switches else len(_DECADES)
        if all(step.op.value < Op.POWER.value for step in self.program.steps):
            self.points = 1

    def signs(self, faces: np.ndarray) -> np.ndarray:
        """The signs that each output can have, as (face, output)."""
        found = self._signs_of_steps(faces)
        return np.column_stack([np.broadcast_to(found[k], len(faces)) for k in self.program.outputs])

    def values(self, face: np.ndarray, points: int, draw: int | None = None) -> list[list[Exact]]:
        """The outputs at some points of a face. With a `draw`, the unknown parameters are the same at all of them."""
        sides = self._signs_of_steps(face) if self._switches else []
        rows = []
        for point in range(points):
            tosses = {k: toss for k in self._switches if (toss := self._toss(k, sides, point))}
            found = self.program.run(EXACT, self._inputs(face, point, point if draw is None else draw), tosses)
            rows.append([found[k] for k in self.program.outputs])
        return rows

    def vanish(self, face: np.ndarray) -> np.ndarray:
        """Which outputs are zero all over a face."""
        return np.array([not any(column) for column in zip(*self.values(face, self.points))], bool)

    def _inputs(self, face: np.ndarray, point: int, draw: int) -> Inputs[Exact]:
        low, high, signed = self.domain

        def state(index: int) -> Exact:
            size = _random_fraction(0, point, index) * Fraction(10) ** _DECADES[point % len(_DECADES)]
            flipped = signed[index] and _random_fraction(1, point, index).numerator % 3 == 0
            return (-size if flipped else size) * int(face[index])

        def parameter(index: int) -> Exact:
            start = as_meant(low[index])
            if low[index] == high[index]:
                return start
            return start + (as_meant(high[index]) - start) * _random_fraction(2, draw, index)

        def opaque(which: Opaque, *args: Exact) -> Exact:
            return _random_fraction(3, draw, *which, *args)

        return Inputs(state, parameter, 100 * _random_fraction(4, point), state, opaque)

    def _toss(self, place: int, sides: list[Signs], point: int) -> Callable[..., Exact] | None:
        """What a switch does at one point, if its arguments' values are not to decide."""
        op, args, _ = self.program.steps[place]
        if place in self._settled or op is Op.EQUAL:
            return None
        heads = random.Random(hash((place, point))).random() < 0.5
        if op is Op.FLOOR:
            return None if sides[args[0]] == NIL else lambda a: Fraction(heads)
        if SIGNS.functions[Op.LESS](*(sides[k] for k in args)) != NIL | POSITIVE:
            return None
        return (lambda a, b: Fraction(heads)) if op is Op.LESS else (lambda a, b: a if heads else b)

    @cached_property
    def _settled(self) -> dict[int, int]:
        """The sign of each step that depends on known parameters alone. So 1 - p has the sign of its value."""
        values = self.program.run(EXACT, self._inputs(np.ones(len(self.domain.signed), bool), 0, 0))
        settled: dict[int, int] = {}
        for k, (op, args, value) in enumerate(self.program.steps):
            if op is Op.PARAMETER:
                known = self.domain.low[value] == self.domain.high[value]
            else:
                known = op not in (Op.STATE, Op.DIVISOR, Op.TIME, Op.OPAQUE) and all(j in settled for j in args)
            if known:
                settled[k] = sign_of(values[k])
        return settled

    def _signs_of_steps(self, faces: np.ndarray) -> list[Signs]:
        low, high, signed = self.domain

        def state(index: int) -> Signs:
            return np.where(faces[..., index], ANY_NUMBER if signed[index] else POSITIVE, NIL)

        def parameter(index: int) -> Signs:
            # A range such as (0, 1) is judged by its inside.
            return (NEGATIVE if low[index] < 0 else 0) | (POSITIVE if high[index] > 0 else 0) or NIL

        inputs = Inputs[Signs](state, parameter, ANY_NUMBER, state, lambda *_: ANY_NUMBER)
        settled = {k: (lambda *_, sign=sign: sign) for k, sign in self._settled.items()}
        return self.program.run(SIGNS, inputs, settled)
