"""The mathematics of an SBML file as equation text."""

import math
from collections.abc import Callable, Mapping, Set
from itertools import pairwise
from typing import Any

import libsbml

from .._support.errors import InputError
from .draft import Draft
from .formulas import ONE, PI, TIME, TWO, ZERO, Formula, call, delayed, joined, name, negative, number, opposite

Names = Mapping[str, Formula]
# The value that SBML Level 3 gives Avogadro's constant.
_AVOGADRO = 6.02214179e23


def _any_number(value: float) -> Formula:
    """Equation text has no words for infinity and NaN."""
    if math.isfinite(value):
        return number(value)
    return call("sqrt", number(-1)) if math.isnan(value) else joined("/", number(math.copysign(1, value)), ZERO)


def _inverse(x: Formula) -> Formula:
    return joined("/", ONE, x)


def _arcsinh(x: Formula) -> Formula:
    return call("asinh", x)


def _arccosh(x: Formula) -> Formula:
    """log(x + sqrt(x^2 - 1)) would lose digits near 1, and overflow."""
    return joined("*", TWO, _arcsinh(call("sqrt", joined("/", joined("-", x, ONE), TWO))))


def _arcsech(x: Formula) -> Formula:
    """As `_arccosh` of 1/x, without the rounding of that quotient near 1."""
    return joined("*", TWO, _arcsinh(call("sqrt", joined("/", joined("-", ONE, x), joined("*", TWO, x)))))


def _arccoth(x: Formula) -> Formula:
    """arctanh(1/x) would lose digits near 1 and -1, and log((x + 1)/(x - 1))/2 far from them."""
    below, above = (joined("/", joined(sign, x, ONE), x) for sign in "-+")
    return _arcsinh(_inverse(joined("*", x, call("sqrt", joined("*", below, above)))))


def _arctanh(x: Formula) -> Formula:
    return joined("/", joined("-", call("log1p", x), call("log1p", negative(x))), TWO)


def _quotient(a: Formula, b: Formula) -> Formula:
    """a / b, rounded towards zero."""
    ratio = joined("/", a, b)
    return joined("*", call("sign", ratio), call("floor", call("abs", ratio)))


def _root(*arguments: Formula) -> Formula:
    degree, x = (TWO, *arguments)[-2:]
    return call("sqrt", x) if degree == TWO else joined("^", x, _inverse(degree))


def _logarithm(*arguments: Formula) -> Formula:
    base, x = (number(10), *arguments)[-2:]
    return call("log10", x) if base == number(10) else joined("/", call("log", x), call("log", base))


def _piecewise(*arguments: Formula) -> Formula:
    """MathML has each value before its condition. Where no condition holds it has no value, and a run fails."""
    pairs = [part for value, condition in zip(arguments[::2], arguments[1::2]) for part in (condition, value)]
    otherwise = arguments[-1] if len(arguments) % 2 else _any_number(math.nan)
    return call("if", *pairs, otherwise) if pairs else otherwise


def _exclusive(*conditions: Formula) -> Formula:
    found = conditions[0] if conditions else ZERO
    for other in conditions[1:]:
        found = call("if", found, opposite(other), other)
    return found


def _chained(operator: str, empty: Formula) -> Callable[..., Formula]:
    return lambda *operands: joined(operator, *operands) if operands else empty


def _compared(operator: str) -> Callable[..., Formula]:
    return lambda *operands: _chained("and", ONE)(*(joined(operator, *pair) for pair in pairwise(operands)))


def _extreme(function: str) -> Callable[..., Formula]:
    return lambda first, *others: call(function, first, *others) if others else first


def _plain(function: str) -> Callable[[Formula], Formula]:
    return lambda x: call(function, x)


def _over(function: str) -> Callable[[Formula], Formula]:
    return lambda x: _inverse(call(function, x))


_SAME = ("abs", "exp", "floor", "sin", "cos", "tan", "sinh", "cosh", "tanh", "arcsin", "arccos", "arctan")
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_COMPARISONS = {"EQ": "==", "NEQ": "!=", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}
# By the names of libsbml's constants, after "AST_".
_BY_NAME: dict[str, Callable[..., Formula]] = {
    **{f"FUNCTION_{own.upper()}": _plain(own) for own in _SAME},
    **{f"FUNCTION_{own.upper()}": _over(other) for own, other in _RECIPROCALS.items()},
    **{f"RELATIONAL_{own}": _compared(operator) for own, operator in _COMPARISONS.items()},
    "PLUS": _chained("+", ZERO),
    "TIMES": _chained("*", ONE),
    "MINUS": lambda a, b=None: negative(a) if b is None else joined("-", a, b),
    "DIVIDE": lambda a, b: joined("/", a, b),
    "POWER": lambda a, b: joined("^", a, b),
    "FUNCTION_POWER": lambda a, b: joined("^", a, b),
    "FUNCTION_ROOT": _root,
    "FUNCTION_LN": _plain("log"),
    "FUNCTION_LOG": _logarithm,
    "FUNCTION_CEILING": _plain("ceil"),
    "FUNCTION_FACTORIAL": _plain("factorial"),
    "FUNCTION_ARCSEC": lambda x: call("arccos", _inverse(x)),
    "FUNCTION_ARCCSC": lambda x: call("arcsin", _inverse(x)),
    "FUNCTION_ARCCOT": lambda x: call("arctan", _inverse(x)),
    "FUNCTION_ARCSINH": _arcsinh,
    "FUNCTION_ARCCOSH": _arccosh,
    "FUNCTION_ARCTANH": _arctanh,
    "FUNCTION_ARCSECH": _arcsech,
    "FUNCTION_ARCCSCH": lambda x: _arcsinh(_inverse(x)),
    "FUNCTION_ARCCOTH": _arccoth,
    "FUNCTION_MAX": _extreme("max"),
    "FUNCTION_MIN": _extreme("min"),
    "FUNCTION_QUOTIENT": _quotient,
    "FUNCTION_REM": lambda a, b: joined("-", a, joined("*", b, _quotient(a, b))),
    "FUNCTION_PIECEWISE": _piecewise,
    "LOGICAL_AND": _chained("and", ONE),
    "LOGICAL_OR": _chained("or", ZERO),
    "LOGICAL_XOR": _exclusive,
    "LOGICAL_NOT": opposite,
    "LOGICAL_IMPLIES": lambda a, b: joined("or", opposite(a), b),
    "CONSTANT_TRUE": lambda: ONE,
    "CONSTANT_FALSE": lambda: ZERO,
    "CONSTANT_PI": lambda: PI,
    "CONSTANT_E": lambda: number(math.e),
    "NAME_AVOGADRO": lambda: number(_AVOGADRO),
    "NAME_TIME": lambda: TIME,
}
_OPERATIONS = {getattr(libsbml, f"AST_{own}"): function for own, function in _BY_NAME.items()}


class Translator:
    """It writes out the file's functions, and gives the draft a definition for whatever else is delayed.

    Attributes:
        names: What each id stands for.
        rates: For each name whose rate of change is used, the name that is still to be defined as that.
        constants: The names that have had one value at all times, and so are their own delayed values.
        delayed: The line in which each other name is first delayed.
        expressions: Those of them that were made up for a delayed expression.
    """

    def __init__(self, draft: Draft, names: Names, functions: Mapping[str, Any], constants: Set[str]) -> None:
        self.draft, self.names, self._functions, self.constants = draft, names, functions, constants
        self.delayed: dict[str, int] = {}
        self.expressions: set[str] = set()
        self.rates: dict[str, str] = {}
        self._line = 0

    def __call__(self, element: Any, local: Names | None = None) -> Formula:
        """The math of an element, in which some `local` names hide the others."""
        if element is None or not element.isSetMath():
            raise InputError("an element has no math.")
        self._line = element.getLine()
        return self._formula(element.getMath(), local or {})

    def _formula(self, node: Any, local: Names) -> Formula:
        with self.draft.nested():
            kind = node.getType()
            if node.isNumber():
                return _any_number(node.getValue())
            if kind == libsbml.AST_NAME:
                if (found := local.get(node.getName()) or self.names.get(node.getName())) is None:
                    raise InputError(f"{node.getName()} is not defined in the model.")
                return found
            arguments = [self._formula(child, local) for child in _children(node)]
            if kind == libsbml.AST_FUNCTION:
                return self._called(node.getName(), arguments)
            special = {libsbml.AST_FUNCTION_DELAY: self._delayed, libsbml.AST_FUNCTION_RATE_OF: self._rate_of}
            if (operation := special.get(kind) or _OPERATIONS.get(kind)) is None:
                raise InputError(f"the operation {node.getName()} is not supported.")
            if not node.hasCorrectNumberArguments():
                raise InputError(f"{node.getName() or node.getOperatorName()} has the wrong number of arguments.")
            return operation(*arguments)  # type: ignore[operator]

    def _called(self, function: str, arguments: list[Formula]) -> Formula:
        definition = self._functions.get(function)
        if definition is None or definition.getBody() is None:
            raise InputError(f"the function {function} is not defined in the model.")
        if "sbml.org/annotations/distribution" in definition.getAnnotationString():
            raise InputError(f"the function {function} draws random numbers, which is not supported.")
        if "wikipedia.org/wiki/Derivative" in definition.getAnnotationString() and len(arguments) == 1:
            # This is how Level 2 writes rateOf.
            return self._rate_of(arguments[0])
        own = [definition.getArgument(k).getName() for k in range(definition.getNumArguments())]
        if len(own) != len(arguments):
            raise InputError(f"the function {function} takes {len(own)} argument(s), not {len(arguments)}.")
        return self._formula(definition.getBody(), dict(zip(own, arguments)))

    def _delayed(self, value: Formula, delay: Formula) -> Formula:
        if value.names <= self.constants:
            return value
        self.draft.lines.setdefault("delay", self._line)
        if value.operator or value == TIME:
            expression = self.draft.fresh("delayed")
            self.draft.definitions[expression], self.draft.lines[expression] = value, self._line
            self.expressions.add(expression)
            value = name(expression)
        self.delayed.setdefault(value.text, self._line)
        return delayed(value, delay)

    def _rate_of(self, value: Formula) -> Formula:
        if value.operator or not value.names:
            raise InputError("rateOf takes the id of a species, a compartment or a parameter.")
        if value.text not in self.rates:
            self.rates[value.text] = self.draft.fresh(f"rate_of_{value.text}")
            self.draft.lines[self.rates[value.text]] = self._line
            # Until the equations are known, this says that the rate moves if the value does.
            self.draft.definitions[self.rates[value.text]] = value
        return name(self.rates[value.text])


def _children(node: Any) -> list[Any]:
    """libsbml nests a long sum or product to the left, far deeper than it was written."""
    kind, later = node.getType(), list[Any]()
    while kind in (libsbml.AST_PLUS, libsbml.AST_TIMES) and node.getNumChildren() == 2:
        if node.getChild(0).getType() != kind:
            break
        later.append(node.getChild(1))
        node = node.getChild(0)
    return [*(node.getChild(k) for k in range(node.getNumChildren())), *later[::-1]]
