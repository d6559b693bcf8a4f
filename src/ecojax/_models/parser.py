"""Equation text to a syntax tree. The text is only ever matched against this grammar, never executed.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = ("+" | "-" | "√") signed | atom ["^" signed]
atom    = number | name | function "(" sum {"," sum} ")" | "(" sum ")"
"""

import enum
import math
import re
from collections.abc import Collection
from typing import NamedTuple, NoReturn

from .._support.errors import InputError, suggestion
from .expression import FUNCTIONS, Form, Syntax
from .names import find, spelled

MAX_LENGTH = 10_000
MAX_DEPTH = 50

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
NAME = re.compile(rf"[^\W\d{_SUPERSCRIPTS}₀-₉][^\W{_SUPERSCRIPTS}]*")
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})"
    rf"|(?P<power>⁻?[{_SUPERSCRIPTS}]+)|(?P<symbol>\*\*|\S)"
)
# One character for one, so that positions in messages stay right.
_PLAIN = str.maketrans(
    {
        **dict.fromkeys("−–—‐‑－", "-"),
        **dict.fromkeys("×·⋅∗•∙＊", "*"),
        **dict.fromkeys("÷∕⁄", "/"),
        **dict.fromkeys("\u200b\u2060\ufeff", " "),
        "＋": "+",
        "ˆ": "^",
        "（": "(",
        "）": ")",
    }
)
_EXPONENT = str.maketrans(_SUPERSCRIPTS + "⁻", "0123456789-")
_BRACKETS = {"(": ")", "[": "]", "{": "}"}


class _Lexeme(enum.StrEnum):
    """The groups of `_TOKEN`, and the end of the text."""

    NUMBER = enum.auto()
    NAME = enum.auto()
    POWER = enum.auto()
    SYMBOL = enum.auto()
    END = enum.auto()


class _Token(NamedTuple):
    kind: _Lexeme
    text: str
    at: int


def parse(text: object, known: Collection[str], where: str, timed: Collection[str] = ()) -> Syntax:
    """The tree of an expression in the `known` names. Those in `timed` may also be written as S(t)."""
    if isinstance(text, int | float) and not isinstance(text, bool):
        text = repr(text)
    if not isinstance(text, str):
        raise InputError(f'In {where}: expected text such as "r*N", not a {type(text).__name__}.')
    if len(text) > MAX_LENGTH:
        raise InputError(f"In {where}: the text is longer than the limit of {MAX_LENGTH} characters.")
    parser = _Parser(text, known, timed, where)
    tree = parser.sum()
    parser.expect("")
    return tree


class _Parser:
    def __init__(self, text: str, known: Collection[str], timed: Collection[str], where: str) -> None:
        self.text, self.known, self.timed, self.where = text, known, timed, where
        found = _TOKEN.finditer(text.translate(_PLAIN))
        self.tokens = [_Token(_Lexeme(str(m.lastgroup)), m[0].replace("**", "^"), m.start()) for m in found]
        self.tokens.append(_Token(_Lexeme.END, "", len(text)))
        self.position = self.depth = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def take(self) -> _Token:
        token = self.next
        self.position += token.kind is not _Lexeme.END
        return token

    def fail(self, token: _Token, problem: str) -> NoReturn:
        first = max(token.at - 50, 0)
        excerpt = "".join(c if c.isprintable() else " " for c in self.text[first : token.at + 30])
        raise InputError(
            f"In {self.where}, at character {token.at + 1}: {problem}\n    {excerpt}\n    {' ' * (token.at - first)}^"
        )

    def expect(self, closing: str) -> None:
        token, before = self.next, self.tokens[self.position - 1]
        if token.text == closing:
            self.take()
        elif token.kind in (_Lexeme.NAME, _Lexeme.NUMBER) or token.text in (*_BRACKETS, "√"):
            self.fail(token, f"a '*' is missing between {before.text!r} and {token.text!r}.")
        elif token.kind is _Lexeme.END:
            self.fail(token, f"a {closing!r} is missing.")
        else:
            hints = {",": " Decimals take a point.", "=": " Give the right-hand side alone."}
            self.fail(token, f"unexpected {token.text!r}.{hints.get(token.text, '')}")

    def sum(self) -> Syntax:
        terms = [self.product()]
        while self.next.text in ("+", "-"):
            terms.append(self.product() if self.take().text == "+" else Syntax(Form.NEGATE, (self.product(),)))
        return Syntax(Form.SUM, tuple(terms)) if len(terms) > 1 else terms[0]

    def product(self) -> Syntax:
        factors = [self.signed()]
        while self.next.text in ("*", "/"):
            factors.append(self.signed() if self.take().text == "*" else Syntax(Form.DIVIDE, (self.signed(),)))
        return Syntax(Form.PRODUCT, tuple(factors)) if len(factors) > 1 else factors[0]

    def signed(self) -> Syntax:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.fail(self.next, f"the expression is nested deeper than the limit of {MAX_DEPTH} levels.")
        if self.next.text in ("+", "-", "√"):
            sign, inner = self.take().text, self.signed()
            node = {"+": inner, "-": Syntax(Form.NEGATE, (inner,)), "√": Syntax(Form.CALL, (inner,), "sqrt")}[sign]
        else:
            node = self.atom()
            if self.next.kind is _Lexeme.POWER:
                token = self.take()
                node = Syntax(Form.POWER, (node, self.number(token._replace(text=token.text.translate(_EXPONENT)))))
            elif self.next.text == "^":
                self.take()
                node = Syntax(Form.POWER, (node, self.signed()))
        self.depth -= 1
        return node

    def number(self, token: _Token) -> Syntax:
        if not math.isfinite(float(token.text)):
            self.fail(token, "this number is too large.")
        return Syntax(Form.NUMBER, (), float(token.text))

    def atom(self) -> Syntax:
        token = self.take()
        if token.kind is _Lexeme.NUMBER:
            return self.number(token)
        if token.text in _BRACKETS:
            inner = self.sum()
            self.expect(_BRACKETS[token.text])
            return inner
        if token.kind is not _Lexeme.NAME:
            self.fail(
                token, f"expected a number, a name or '(', but found {repr(token.text) if token.text else 'the end'}."
            )
        name = find(token.text, self.known)
        if name is not None:
            self.skip_time(name)
            return Syntax(Form.NAME, (), name)
        if token.text.lower() in FUNCTIONS and (self.next.text in _BRACKETS or token.text.islower()):
            return self.call(token)
        if spelled(token.text) == "pi":
            return Syntax(Form.NUMBER, (), math.pi)
        self.fail(token, f"unknown name {token.text!r}.{self.advice(token.text)}")

    def skip_time(self, name: str) -> None:
        following = [t.text for t in self.tokens[self.position : self.position + 3]]
        if name in self.timed and following == ["(", "t", ")"]:
            self.position += 3
        elif name in self.timed and following == ["(", "t", "-"]:
            self.fail(self.next, "a discrete delay is not supported. Use a memory with a gamma kernel of high order.")

    def call(self, function: _Token) -> Syntax:
        name = function.text.lower()
        if self.next.text not in _BRACKETS:
            self.fail(function, f"{name} is a function: write {name}(...).")
        closing = _BRACKETS[self.take().text]
        arguments = [self.sum()]
        while self.next.text == ",":
            self.take()
            arguments.append(self.sum())
        self.expect(closing)
        counts = FUNCTIONS[name][1]
        if len(arguments) not in counts:
            wanted = str(counts[0]) if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"
            self.fail(function, f"{name} takes {wanted} argument(s), not {len(arguments)}.")
        return Syntax(Form.CALL, tuple(arguments), name)

    def advice(self, name: str) -> str:
        if name == "e":
            return " For the exponential write exp(...); otherwise add e to the parameters."
        # splits[k] spells the first k characters as a product of known names.
        splits: dict[int, list[str]] = {0: []}
        for end in range(1, min(len(name), 30) + 1):
            for start in list(splits):
                if end not in splits and find(name[start:end], self.known):
                    splits[end] = [*splits[start], name[start:end]]
        if len(name) in splits:
            return f" Is a '*' missing, as in {'*'.join(splits[len(name)])!r}?"
        functions = FUNCTIONS if self.next.text in _BRACKETS else ()
        return (
            suggestion(spelled(name), [*functions, *self.known]) or " It is not a state, a parameter or a definition."
        )
