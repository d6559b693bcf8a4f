"""Equation text to a syntax tree. The text is only ever matched against this grammar, never executed.

test    = both {"or" both}
both    = claim {"and" claim}
claim   = "not" claim | sum [("<" | "<=" | ">" | ">=" | "==" | "!=") sum]
sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = ("+" | "-" | "√") signed | atom ["^" signed]
atom    = number | value ["(" "t" {("+" | "-") product} ")"] | function "(" test {"," test} ")" | "(" test ")"
        | "sum" "(" {index ","} sum ")" | ("min" | "max" | "prod") "(" index "," sum ")"
value   = name | name "[" place {"," place} "]"
place   = index [("+" | "-") whole number] | whole number | level
"""

import enum
import math
import re
from collections.abc import Callable, Collection, Sequence
from itertools import dropwhile, islice
from typing import NamedTuple, NoReturn

from .._support.errors import InputError, suggestion
from .entries import Count, Entry, Place
from .expression import COMPARISONS, FOLDS, FUNCTIONS, Form, Syntax
from .groups import place_on
from .indices import Arrays, Index
from .names import NAME, SUPERSCRIPTS, find, spelled

MAX_LENGTH = 10_000
MAX_DEPTH = 50
# The most combinations of the indices that are in scope at one place.
MAX_TERMS = 20_000_000
# Unlike a sum, a minimum or a product is written out, so that each kink is seen.
MAX_FOLDED = 200
_PLACE = re.compile(r"(.+?)(?:\s*([-+])\s*([0-9]{1,9}))?")

_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})"
    rf"|(?P<power>⁻?[{SUPERSCRIPTS}]+)|(?P<symbol>\*\*|[<>=!]=|\S)"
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
_EXPONENT = str.maketrans(SUPERSCRIPTS + "⁻", "0123456789-")
_BRACKETS = {"(": ")", "[": "]", "{": "}"}
KEYWORDS = ("and", "or", "not", "sum", "prod")
_ONE_SIGN = {"**": "^", "≤": "<=", "≥": ">=", "≠": "!="}
_PRIMES = ("'", "′", "’")
_NEUTRAL = "a delayed derivative, as in a neutral equation, is not supported."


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


def parse(
    text: object,
    known: Collection[str],
    where: str,
    timed: Collection[str] = (),
    arrays: Arrays | None = None,
    bound: tuple[str, ...] = (),
    is_test: bool = False,
) -> Syntax:
    """The tree of an expression in the `known` names, where the `bound` indices are in scope.

    The names in `timed` change along a trajectory, and may also be written as S(t) or S(t - tau). A comparison
    needs brackets around it, unless the whole text `is_test`.
    """
    if isinstance(text, int | float) and not isinstance(text, bool):
        text = repr(text)
    if not isinstance(text, str):
        raise InputError(f'In {where}: expected text such as "r*N", not a {type(text).__name__}.')
    if len(text) > MAX_LENGTH:
        raise InputError(f"In {where}: the text is longer than the limit of {MAX_LENGTH} characters.")
    parser = _Parser(text, known, timed, where, arrays or Arrays(), bound)
    tree = parser.test() if is_test else parser.sum()
    parser.expect("")
    return tree


def _arguments_in_words(function: str, counts: range) -> str:
    if function == "if":
        return "a value after each condition and one for all else, so an odd number of arguments"
    if len(counts) > 1:
        return f"{counts[0]} to {counts[-1]} arguments"
    return "1 argument" if counts[0] == 1 else f"{counts[0]} arguments"


class _Parser:
    def __init__(
        self,
        text: str,
        known: Collection[str],
        timed: Collection[str],
        where: str,
        arrays: Arrays,
        bound: Sequence[str],
    ) -> None:
        self.text, self.known, self.timed, self.where = text, known, timed, where
        self.arrays, self.bound = arrays, list(bound)
        found = _TOKEN.finditer(text.translate(_PLAIN))
        self.tokens = [_Token(_Lexeme(str(m.lastgroup)), _ONE_SIGN.get(m[0], m[0]), m.start()) for m in found]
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
            hints = {",": " Decimals take a point.", "=": " Give the right-hand side alone, or compare with '=='."}
            hints |= dict.fromkeys(COMPARISONS, " Put each comparison in brackets, or join several with 'and'.")
            self.fail(token, f"unexpected {token.text!r}.{hints.get(token.text, '')}")

    def test(self) -> Syntax:
        return self.joined("or", Form.EITHER, lambda: self.joined("and", Form.BOTH, self.claim))

    def joined(self, word: str, form: Form, part: Callable[[], Syntax]) -> Syntax:
        parts = [part()]
        while self.next.text == word:
            self.take()
            parts.append(part())
        return Syntax(form, tuple(parts)) if len(parts) > 1 else parts[0]

    def claim(self) -> Syntax:
        denials = 0
        while self.next.text == "not" and "not" not in self.known:
            denials += bool(self.take())
        node = self.sum()
        if self.next.text in COMPARISONS:
            sign = self.take().text
            node = Syntax(Form.COMPARE, (node, self.sum()), sign)
        # A double denial still turns a number into 0 or 1.
        for _ in range(min(denials, 2 - denials % 2)):
            node = Syntax(Form.NOT, (node,))
        return node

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
            inner = self.test()
            self.expect(_BRACKETS[token.text])
            return inner
        if token.kind is not _Lexeme.NAME:
            self.fail(
                token, f"expected a number, a name or '(', but found {repr(token.text) if token.text else 'the end'}."
            )
        name = find(token.text, self.known)
        if name is not None:
            node = self.entry(token, name) if name in self.arrays.axes else self.single(name)
            return self.at_its_time(node) if name in self.timed and name != "t" else node
        if (index := find(token.text, self.arrays.indices)) is not None:
            return Syntax(Form.COUNT, (), Count(self.axis_of(token, index), self.arrays.indices[index].size, self.rank))
        if token.text.lower() == "sum" and self.next.text in _BRACKETS:
            return self.total()
        if token.text.lower() in FOLDS and self.opens_a_fold(token):
            return self.fold(token.text.lower())
        if token.text.lower() in FUNCTIONS and (self.next.text in _BRACKETS or token.text.islower()):
            return self.call(token)
        if spelled(token.text) == "pi":
            return Syntax(Form.NUMBER, (), math.pi)
        if token.text.startswith("d") and find(token.text[1:], self.timed):
            self.refuse_delayed_derivative(("(", "/", "dt"))
        self.fail(token, f"unknown name {token.text!r}.{self.advice(token.text)}")

    @property
    def rank(self) -> int:
        return len(self.bound)

    def single(self, name: str) -> Syntax:
        inside = self.tokens[min(self.position + 1, len(self.tokens) - 1)]
        if self.next.text == "[" and (self.arrays.axes or find(inside.text, self.arrays.indices)):
            self.fail(self.next, f"{name} is one number, so it takes no index. For a product, write a '*'.")
        return Syntax(Form.NAME, (), name)

    def axis_of(self, token: _Token, index: str) -> int:
        if index not in self.bound:
            self.fail(
                token, f"the index {index} is not on the left side. Write sum({index}, ...), or min, max or prod."
            )
        return self.bound.index(index)

    def entry(self, token: _Token, name: str) -> Syntax:
        axes = self.arrays.axes[name]
        shape = tuple(axis.size for axis in axes)
        if self.next.text != "[":
            self.fail(token, f"{name} is an array of shape {shape}, so it needs {len(axes)} index(es) in brackets.")
        labels = []
        while self.next.text != "]":
            self.take()
            first = self.next
            while self.next.text not in (",", "]", ""):
                self.take()
            labels.append(first._replace(text=self.text[first.at : self.next.at].strip()))
            if self.next.kind is _Lexeme.END:
                self.fail(self.next, "a ']' is missing.")
        self.take()
        if len(labels) != len(axes):
            self.fail(token, f"{name} has the shape {shape}, so it takes {len(axes)} index(es), as in A[i,j].")
        places = tuple(self.place(name, label, axis) for label, axis in zip(labels, axes))
        return Syntax(Form.ENTRY, (), Entry(name, places, self.rank, name in self.timed))

    def place(self, name: str, label: _Token, axis: Index) -> Place:
        match = _PLACE.fullmatch(label.text.translate(_PLAIN))
        if not match or (index := find(match[1], self.arrays.indices)) is None:
            try:
                levels = self.arrays.levels_for(label.text, axis)
                return Place(None, place_on(label.text, axis.size, levels, "this entry"), levels=levels)
            except InputError as error:
                self.fail(label, f"{error} It can also be an index, alone or as in i-1.")
        own = self.arrays.indices[index]
        if own.size != axis.size:
            self.fail(label, f"{index} runs over {own.size} values, but {name} has {axis.size} in this place.")
        if own.levels and axis.levels and own.levels != axis.levels:
            self.fail(
                label, f"{index} begins with {own.levels[0]}, but here {name} has other levels: {axis.levels[0]}."
            )
        return Place(self.axis_of(label, index), int(match[2] + match[3]) if match[2] else 0, own.ends, own.levels)

    def total(self) -> Syntax:
        closing, sizes = _BRACKETS[self.take().text], list[int]()
        while self.next.kind is _Lexeme.NAME and self.tokens[self.position + 1].text == ",":
            sizes.append(self.bind(self.take()))
            self.take()
        if not sizes:
            return self.whole_total(closing)
        node = self.sum()
        self.expect(closing)
        for size in reversed(sizes):
            node = Syntax(Form.TOTAL, (node,), size)
            self.bound.pop()
        return node

    def opens_a_fold(self, function: _Token) -> bool:
        """In min(i, 3) an index that is in scope is a number."""
        if self.next.text not in _BRACKETS:
            return False
        index = find(self.tokens[self.position + 1].text, self.arrays.indices)
        is_new = index is not None and index not in self.bound and self.tokens[self.position + 2].text == ","
        return is_new or function.text.lower() not in FUNCTIONS

    def fold(self, name: str) -> Syntax:
        closing, index = _BRACKETS[self.take().text], self.take()
        if (size := self.bind(index)) > MAX_FOLDED:
            self.fail(index, f"{name} can run over at most {MAX_FOLDED} values, and {index.text} has {size}.")
        self.expect(",")
        body = self.sum()
        self.expect(closing)
        self.bound.pop()
        return Syntax(Form.FOLD, (body,), (name, size))

    def bind(self, token: _Token) -> int:
        """Bring an index into scope, and give its size."""
        if (index := find(token.text, self.arrays.indices)) is None:
            self.fail(token, f"{token.text!r} is not among the indices.{suggestion(token.text, self.arrays.indices)}")
        if index in self.bound:
            self.fail(token, f"{index} is already in use here. Add over another index of the same size.")
        self.bound.append(index)
        if math.prod(self.arrays.indices[own].size for own in self.bound) > MAX_TERMS or self.rank > MAX_DEPTH // 4:
            self.fail(token, f"this sum has more than the limit of {MAX_TERMS:,} terms, or too many indices.")
        return self.arrays.indices[index].size

    def whole_total(self, closing: str) -> Syntax:
        """sum(N), of every entry."""
        token = self.take()
        if (name := find(token.text, self.arrays.axes)) is None or self.next.text != closing:
            self.fail(token, "sum takes an index first, as in sum(j, N[j]), or a whole array, as in sum(N).")
        self.take()
        return Syntax(Form.WHOLE, (), Entry(name, (), 0, name in self.timed))

    def at_its_time(self, node: Syntax) -> Syntax:
        """A value as it stands, as S(t), or with a delay."""
        if self.next.text in _PRIMES:
            self.refuse_delayed_derivative(("(", *_PRIMES))
        opening, *following = self.tokens[self.position : self.position + 3]
        if opening.text != "(" or [own.text for own in following[:1]] != ["t"]:
            self.refuse_other_times()
            return node
        self.position += 2
        if self.next.text == ")":
            self.take()
            return node
        if self.next.text not in ("+", "-"):
            self.fail(self.next, "a delay that depends on time is not supported. Write t less a fixed delay.")
        terms = []
        while self.next.text in ("+", "-"):
            terms.append(self.product() if self.take().text == "-" else Syntax(Form.NEGATE, (self.product(),)))
        if all(term.kind is Form.NEGATE for term in terms):
            self.fail(following[1], "a negative delay would look into the future, and is not supported. Write t - tau.")
        self.expect(")")
        if self.next.text in _PRIMES:
            self.fail(self.next, _NEUTRAL)
        return Syntax(Form.DELAYED, (node, Syntax(Form.SUM, tuple(terms)) if len(terms) > 1 else terms[0]))

    def refuse_other_times(self) -> None:
        """Fail if brackets follow with the time in them. A '*' would turn such a delay into a product."""
        depth = 0
        for token in islice(self.tokens, self.position, None):
            depth += (token.text in _BRACKETS) - (token.text in _BRACKETS.values())
            if depth <= 0:
                return
            if token.text == "t":
                self.fail(self.next, "write a delayed value as N(t - tau), with t first. For a product, write a '*'.")

    def refuse_delayed_derivative(self, between: Collection[str]) -> None:
        """Fail if a delay follows, after some of these tokens."""
        rest = dropwhile(lambda token: token.text in between, self.tokens[self.position :])
        if [token.text for token in islice(rest, 2)] == ["t", "-"]:
            self.fail(self.next, _NEUTRAL)

    def call(self, function: _Token) -> Syntax:
        name = function.text.lower()
        if self.next.text not in _BRACKETS:
            self.fail(function, f"{name} is a function: write {name}(...).")
        closing = _BRACKETS[self.take().text]
        arguments = [self.test()]
        while self.next.text == ",":
            self.take()
            arguments.append(self.test())
        self.expect(closing)
        counts = FUNCTIONS[name][1]
        if len(arguments) not in counts:
            self.fail(function, f"{name} takes {_arguments_in_words(name, counts)}, not {len(arguments)}.")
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
