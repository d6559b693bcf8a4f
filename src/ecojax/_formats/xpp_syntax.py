"""XPPAUT's formulas as trees.

Its operators have three ranks, each read from left to right: + - |, then * / & with a leading - or not, and then ^ with
the comparisons. So a^b^c is (a^b)^c, and x<a+1 is (x<a)+1.
"""

import enum
import re
from collections.abc import Callable
from typing import NamedTuple, NoReturn

from .._models.parser import MAX_DEPTH
from .._support.errors import InputError
from .xpp_lines import NAME, NUMBER

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_SUMS, _PRODUCTS, _POWERS = ("+", "-", "|"), ("*", "/", "&"), ("^", *COMPARISONS)
_TOKEN = re.compile(rf"{NUMBER}|i'|{NAME}|\*\*|[<>=!]=|\S", re.IGNORECASE | re.ASCII)


class Form(enum.Enum):
    """What a part of a formula is."""

    NUMBER = enum.auto()
    NAME = enum.auto()
    CALL = enum.auto()
    CHAIN = enum.auto()


class Tree(NamedTuple):
    """A number, a name or a function, in lower case, with its arguments; or some parts with `operators` between."""

    form: Form
    text: str = ""
    parts: tuple["Tree", ...] = ()
    operators: tuple[str, ...] = ()
    is_bracketed: bool = False


def parse(text: str) -> Tree:
    """The tree of a formula."""
    parser = _Parser(text)
    tree = parser.sum()
    parser.expect("")
    return tree


def is_misleading(tree: Tree) -> bool:
    """Whether a chain's operators would have another order in ordinary notation."""

    def is_bare(part: Tree, operators: tuple[str, ...]) -> bool:
        return not part.is_bracketed and any(own in operators for own in part.operators)

    if tree.form is Form.CALL:
        return tree.text == "-" and is_bare(tree.parts[0], COMPARISONS)
    is_arithmetic = any(own in "+-*/" for own in tree.operators)
    has_bare_test = any(is_bare(part, (*COMPARISONS, "&")) for part in tree.parts)
    is_mixed = is_arithmetic and (has_bare_test or any(own in "&|" for own in tree.operators))
    return is_mixed or "^" in tree.operators[1:]


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.position, self.depth = text.strip(), 0, 0
        self.tokens = [*(token.lower().replace("**", "^") for token in _TOKEN.findall(text)), ""]

    @property
    def next(self) -> str:
        return self.tokens[self.position]

    def take(self) -> str:
        token = self.next
        self.position += bool(token)
        return token

    def fail(self, wanted: str) -> NoReturn:
        found = repr(self.next) if self.next else "the end"
        hint = " An index is [j], or as in [j-1], and stands in an array." * (self.next == "[")
        raise InputError(f"expected {wanted}, but found {found}, in {self.text[:80]!r}.{hint}")

    def expect(self, token: str) -> None:
        if self.next != token:
            self.fail(repr(token) if token else "an operator")
        self.take()

    def chain(self, operators: tuple[str, ...], first: Tree, following: Callable[[], Tree]) -> Tree:
        parts, between = [first], []
        while self.next in operators:
            between.append(self.take())
            parts.append(following())
        return Tree(Form.CHAIN, "", tuple(parts), tuple(between)) if between else first

    def sum(self) -> Tree:
        return self.chain(_SUMS, self.product(), self.product)

    def product(self) -> Tree:
        return self.chain(_PRODUCTS, self.signed(), self.signed)

    def signed(self) -> Tree:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(f"this formula is nested deeper than the limit of {MAX_DEPTH} levels.")
        if self.next in ("+", "-", "not"):
            sign, inner = self.take(), self.signed()
            tree = inner if sign == "+" else Tree(Form.CALL, sign, (inner,))
        else:
            tree = self.chain(_POWERS, self.atom(), lambda: self.signed() if self.next == "-" else self.atom())
        self.depth -= 1
        return tree

    def arguments(self) -> tuple[Tree, ...]:
        self.expect("(")
        found = [self.sum()]
        while self.next == ",":
            self.take()
            found.append(self.sum())
        self.expect(")")
        return tuple(found)

    def atom(self) -> Tree:
        if self.next == "(":
            self.take()
            inner = self.sum()
            self.expect(")")
            return inner._replace(is_bracketed=True)
        if re.fullmatch(NUMBER, self.next, re.ASCII):
            return Tree(Form.NUMBER, self.take())
        if not re.fullmatch(rf"i'|{NAME}", self.next, re.ASCII):
            self.fail("a number, a name or '('")
        name = self.take()
        if self.next != "(":
            return Tree(Form.NAME, name)
        arguments = self.arguments()
        for word in {"if": ("then", "else"), "sum": ("of",)}.get(name, ()):
            self.expect(word)
            arguments += self.arguments()
        return Tree(Form.CALL, name, arguments)
