"""Equation text, put together from its parts with no more brackets than it needs."""

import enum
import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .._models.parser import MAX_LENGTH
from .._support.errors import InputError


class Binding(enum.IntEnum):
    """How tightly the outermost operation of some text holds together."""

    OR = enum.auto()
    AND = enum.auto()
    NOT = enum.auto()
    COMPARISON = enum.auto()
    SUM = enum.auto()
    SIGN = enum.auto()
    PRODUCT = enum.auto()
    POWER = enum.auto()
    ATOM = enum.auto()


# Each operator as it is written, how it binds, and how tightly its left and its right side must.
_OPERATORS = {
    "or": (" or ", Binding.OR, Binding.OR, Binding.AND),
    "and": (" and ", Binding.AND, Binding.AND, Binding.NOT),
    **{op: (f" {op} ", Binding.COMPARISON, Binding.SUM, Binding.SUM) for op in ("<", "<=", ">", ">=", "==", "!=")},
    "+": (" + ", Binding.SUM, Binding.SUM, Binding.PRODUCT),
    "-": (" - ", Binding.SUM, Binding.SUM, Binding.PRODUCT),
    "*": ("*", Binding.PRODUCT, Binding.SIGN, Binding.POWER),
    "/": ("/", Binding.PRODUCT, Binding.SIGN, Binding.POWER),
    "^": ("^", Binding.POWER, Binding.ATOM, Binding.ATOM),
}
_NAME = re.compile(r"\b[A-Za-z_]\w*")
_ARITHMETIC = ("+", "-", "*", "/")
# Whole numbers below this are written without a point.
_LARGEST_WHOLE = 1e15


class Formula(NamedTuple):
    """Some text, the names in it, and its outermost `operator` with that one's `operands`, if it has any.

    A sum or a product that is an operand does not keep its own. A plain number has its `value`.
    """

    text: str
    binding: Binding = Binding.ATOM
    names: frozenset[str] = frozenset()
    operator: str = ""
    operands: tuple["Formula", ...] = ()
    value: float | None = None
    has_delay: bool = False

    def within(self, binding: Binding) -> str:
        """The text for a place in which it must bind at least so tightly."""
        return self.text if self.binding >= binding else f"({self.text})"

    def __str__(self) -> str:
        return self.within(Binding.SUM)


def _made(text: str, binding: Binding, operator: str, operands: Sequence[Formula]) -> Formula:
    if len(text) > MAX_LENGTH:
        raise InputError(f"written out, this expression is longer than the limit of {MAX_LENGTH} characters.")
    names = frozenset().union(*(own.names for own in operands))
    # A long sum would otherwise hold the text of each partial sum.
    kept = tuple(own._replace(operands=()) if own.operator in _ARITHMETIC else own for own in operands)
    has_delay = operator == "delay" or any(operand.has_delay for operand in operands)
    return Formula(text, binding, names, operator, kept, has_delay=has_delay)


def number(value: float) -> Formula:
    """A number, to its last digit."""
    if not math.isfinite(value):
        raise InputError(f"the number {value} is not supported. Use a finite one.")
    text = str(int(value)) if value % 1 == 0 and abs(value) < _LARGEST_WHOLE else repr(float(value))
    return Formula(text, Binding.SIGN if value < 0 else Binding.ATOM, value=float(value))


def name(text: str) -> Formula:
    """A state, a parameter or a definition."""
    return Formula(text, names=frozenset({text}))


ZERO, ONE, TWO, TIME, PI = number(0), number(1), number(2), name("t"), Formula("pi")


def joined(operator: str, first: Formula, *others: Formula) -> Formula:
    """An operator between some operands, from left to right."""
    written, binding, left, right = _OPERATORS[operator]
    for other in others:
        # A product of products needs no brackets, and a leading sign stays one.
        needed = Binding.PRODUCT if operator == "*" and "/" not in other.text else right
        own = Binding.SIGN if binding is Binding.PRODUCT and first.binding is Binding.SIGN else binding
        first = _made(first.within(left) + written + other.within(needed), own, operator, (first, other))
    return first


def negative(operand: Formula) -> Formula:
    """Its negative."""
    return _made(f"-{operand.within(Binding.PRODUCT)}", Binding.SIGN, "negative", (operand,))


def opposite(operand: Formula) -> Formula:
    """Whether a condition fails."""
    return _made(f"not {operand.within(Binding.ATOM)}", Binding.NOT, "not", (operand,))


def call(function: str, *arguments: Formula) -> Formula:
    """One of the functions of equation text."""
    return _made(f"{function}({', '.join(own.text for own in arguments)})", Binding.ATOM, function, arguments)


def delayed(value: Formula, delay: Formula) -> Formula:
    """A name, some time ago."""
    return _made(f"{value.text}(t - {delay.within(Binding.PRODUCT)})", Binding.ATOM, "delay", (value, delay))


def substituted(formula: Formula, others: Mapping[str, Formula]) -> Formula:
    """A formula with other formulas in the place of some of its names."""
    if not (used := [others[key] for key in formula.names if key in others]):
        return formula
    text = _NAME.sub(
        lambda match: others[match[0]].within(Binding.ATOM) if match[0] in others else match[0], formula.text
    )
    kept = [name(key) for key in formula.names if key not in others]
    return _made(text, formula.binding, "substituted", [*used, *kept])
