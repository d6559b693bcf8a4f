"""XPPAUT's formulas as equation text, with its functions and sums written out."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

from .._support.errors import InputError
from .draft import Draft
from .formulas import PI, TIME, ZERO, Formula, call, delayed, joined, name, negative, number, opposite
from .xpp_syntax import Form, Tree, is_misleading, parse

Names = Mapping[str, Formula]
_OPERATORS = {"&": "and", "|": "or"}
_UNARY = {
    **{own: own for own in ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")},
    **{own: own for own in ("exp", "log", "log10", "sqrt", "abs", "sign", "ceil")},
    "ln": "log",
    "heav": "step",
    "flr": "floor",
}
_UNSUPPORTED = (
    *("ran", "normal", "poisson", "besselj", "bessely", "besseli"),
    *("erf", "erfc", "lgamma", "del_shft", "ishift", "hom_bcs"),
)


def _angle(y: Formula, x: Formula) -> Formula:
    """atan2."""
    plain, upward = call("atan", joined("/", y, x)), call("if", joined("<", y, ZERO), negative(PI), PI)
    on_axis = joined("/", joined("*", call("sign", y), PI), number(2))
    return call("if", joined(">", x, ZERO), plain, joined("<", x, ZERO), joined("+", plain, upward), on_axis)


# The other functions, each with its number of arguments.
_OTHERS: dict[str, tuple[Callable[..., Formula], int]] = {
    "-": (negative, 1),
    "not": (opposite, 1),
    "atan2": (_angle, 2),
    "max": (lambda a, b: call("max", a, b), 2),
    "min": (lambda a, b: call("min", a, b), 2),
    "if": (lambda *parts: call("if", *parts), 3),
}


class Function(NamedTuple):
    """A function of the file: its arguments in lower case, and its formula."""

    arguments: tuple[str, ...]
    text: str


class Translator:
    """It turns the text of a formula into ours. `rows` has the names in the orders along which `shift` counts.

    Attributes:
        names: What each name stands for, in lower case.
        counts: The names that have set the length of a sum or a shift.
        misleading: The lines that ordinary notation would read otherwise.
    """

    def __init__(self, draft: Draft, names: Names, functions: Mapping[str, Function], rows: Sequence[list[str]]):
        self.draft, self.names, self._functions = draft, {"t": TIME, "pi": PI, **names}, functions
        self._places = {own: (row, place) for row in rows for place, own in enumerate(row)}
        self.counts: set[str] = set()
        self.misleading: set[int] = set()
        self._line, self._parsed = 0, cache(parse)
        self._assigned: Names = {}

    def __call__(self, line: int, text: str, assigned: Names | None = None) -> Formula:
        """A formula in which some states, by our names, have just been `assigned` other values.

        The file's functions and shifts see those too, and its fixed quantities do not.
        """
        self._line, self._assigned = line, assigned or {}
        return self._formula(parse(text), {})

    def _named(self, text: str, local: Names) -> Formula:
        if (found := local.get(text) or self.names.get(text)) is None:
            raise InputError(f"{text} is not a variable, a parameter or a fixed quantity of the file.")
        return found

    def _formula(self, tree: Tree, local: Names) -> Formula:
        with self.draft.nested():
            if tree.parts and is_misleading(tree):
                self.misleading.add(self._line)
            if tree.form is Form.NUMBER:
                return number(float(tree.text))
            if tree.form is Form.NAME:
                found = self._named(tree.text, local)
                return found if tree.text in local else self._assigned.get(found.text, found)
            if tree.form is Form.CALL and tree.text == "sum" and len(tree.parts) == 3:
                return self._sum(*tree.parts, local)
            first, *others = parts = [self._formula(part, local) for part in tree.parts]
            if tree.form is Form.CALL and tree.text == "shift" and tree.parts[0].form is Form.NAME:
                # A shift counts from a name's place, whatever value an event has given it.
                parts[0] = self._named(tree.parts[0].text, local)
            if tree.form is Form.CALL:
                return self._called(tree.text, parts)
            for operator, other in zip(tree.operators, others):
                first = joined(_OPERATORS.get(operator, operator), first, other)
            return first

    def _called(self, function: str, arguments: list[Formula]) -> Formula:
        own: dict[str, tuple[Callable[..., Formula], int]] = {
            "delay": (self._delayed, 2),
            "shift": (self._shifted, 2),
            "mod": (self._remainder, 2),
        }
        if (defined := self._functions.get(function)) is not None:
            _require_count(function, len(defined.arguments), arguments)
            return self._formula(self._parsed(defined.text), dict(zip(defined.arguments, arguments)))
        if function in _UNARY:
            _require_count(function, 1, arguments)
            return call(_UNARY[function], *arguments)
        if (known := own.get(function) or _OTHERS.get(function)) is not None:
            _require_count(function, known[1], arguments)
            return known[0](*arguments)
        if function in _UNSUPPORTED:
            raise InputError(f"the function {function} is not supported.")
        raise InputError(f"{function} is not a function. For a product, write a '*'.")

    def _delayed(self, value: Formula, delay: Formula) -> Formula:
        if value.operator or value.text not in self.draft.equations:
            raise InputError(f"delay takes a variable with a differential equation, and not {value.text[:80]}.")
        self.draft.lines.setdefault("delay", self._line)
        return delayed(value, delay)

    def _is_known(self, formula: Formula) -> bool:
        """Whether numbers and parameters give a formula its value, by way of what has been read so far."""
        draft = self.draft
        is_read = all(own in draft.starts or own in draft.definitions for own in draft.needs(formula.names))
        return is_read and not draft.moving(formula)

    def _remainder(self, a: Formula, b: Formula) -> Formula:
        """XPPAUT adds b to a remainder that is negative, which is our mod only if b is positive."""
        if self._is_known(b) and self.draft.value_of(b) < 0:
            raise InputError(f"mod by a negative number, as {b.text[:80]} is, is not supported.")
        return call("mod", a, b)

    def _whole(self, formula: Formula, what: str) -> int:
        """A count, which XPPAUT rounds towards zero."""
        if not self._is_known(formula):
            raise InputError(f"{what} is supported only if numbers and parameters give it, unlike {formula.text[:80]}.")
        self.counts |= self.draft.needs(formula.names)
        if not abs(value := self.draft.value_of(formula)) < 1e9:
            raise InputError(f"{what} cannot be {value:g}.")
        return int(value)

    def _sum(self, first: Tree, last: Tree, term: Tree, local: Names) -> Formula:
        low, high = (self._whole(self._formula(end, local), "the range of a sum") for end in (first, last))
        total = ZERO
        for index in range(low, high + 1):
            own = self._formula(term, {**local, "i'": number(index)})
            total = own if index == low else joined("+", total, own)
        return total

    def _shifted(self, base: Formula, offset: Formula) -> Formula:
        if base.operator or base.text not in self._places:
            raise InputError(f"shift takes a name first, and not {base.text[:80]}.")
        row, place = self._places[base.text]
        if not 0 <= (target := place + self._whole(offset, "a shift")) < len(row):
            raise InputError(f"shift({base.text}, {offset.text[:80]}) leads beyond the names of the file.")
        return self._assigned.get(row[target], name(row[target]))


def _require_count(function: str, count: int, arguments: Sequence[Formula]) -> None:
    if len(arguments) != count:
        raise InputError(f"{function} takes {count} argument(s), not {len(arguments)}.")
