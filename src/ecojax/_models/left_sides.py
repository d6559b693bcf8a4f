"""The left side of an equation as papers print it, in a key or pasted in front of the right side."""

import re

from .._support.errors import InputError
from .groups import split_entry
from .names import NAME, spelled

_STATE = rf"(?P<name>{NAME.pattern})\s*(?P<labels>\[[^\[\]]*\])?"
_OF_TIME = r"\s*(?:\(\s*t\s*\))?\s*"
_BY_TIME = r"\s*/\s*[d∂]\s*t"
_PRIME = r"\s*['′’]\s*"
_DERIVATIVES = tuple(
    re.compile(pattern)
    for pattern in (
        rf"[d∂]\s*{_STATE}{_OF_TIME}{_BY_TIME}",  # dN/dt, dN(t)/dt
        rf"[d∂]\s*\(\s*{_STATE}{_OF_TIME}\){_BY_TIME}",  # d(N)/dt
        rf"[d∂]{_BY_TIME}\s*{_STATE}{_OF_TIME}",  # d/dt N
        rf"[d∂]{_BY_TIME}\s*\(\s*{_STATE}{_OF_TIME}\)",  # d/dt (N)
        rf"{_STATE}{_PRIME}{_OF_TIME}",  # N', N[i]', N'(t)
        rf"(?P<name>{NAME.pattern}){_PRIME}(?P<labels>\[[^\[\]]*\]){_OF_TIME}",  # N'[i]
    )
)
_VALUE = re.compile(rf"{_STATE}{_OF_TIME}")
# An equals sign that is no part of a comparison.
_EQUALS = re.compile(r"(?<![<>=!])=(?!=)")
# Longer text is not tried as a left side, which bounds the time that matching takes.
LONGEST_LEFT_SIDE = 300


def state_of_equation(key: str) -> str:
    """The state in the left side of an equation, written as "S", "dS/dt" or "S'", perhaps with its "="."""
    key = key.strip().removesuffix("=").strip()
    return _named_by(key, _DERIVATIVES) or key


def right_side_of_equation(state: str, text: object) -> object:
    """An equation without any "dS/dt =" in front."""
    return _right_side(state, text, _DERIVATIVES, f"the equation of {state}", f"d{state}/dt")


def right_side_of_definition(name: str, text: object) -> object:
    """A definition without any "name =" in front."""
    return _right_side(name, text, (_VALUE,), f"the definition of {name}", name)


def _right_side(name: str, text: object, forms: tuple[re.Pattern[str], ...], where: str, expected: str) -> object:
    if not isinstance(text, str) or (equals := _EQUALS.search(text)) is None:
        return text
    left, right = text[: equals.start()].strip(), text[equals.end() :].strip()
    if left.count("(") > left.count(")"):
        # Within brackets, as in if(N = 0, ...), a comparison was meant. The parser says so.
        return text
    if not left:
        return right
    named = _named_by(left, forms)
    if named is None or split_entry(spelled(named)) != split_entry(spelled(name)):
        raise InputError(
            f"In {where}: the left side is {left[:80]!r}, and not {expected}. Correct it, or give the right side alone."
        )
    return right


def _named_by(left: str, forms: tuple[re.Pattern[str], ...]) -> str | None:
    """The name in a left side of one of some forms, with its brackets."""
    if len(left) > LONGEST_LEFT_SIDE:
        return None
    for form in forms:
        if match := form.fullmatch(" ".join(left.split())):
            return match["name"] + (match["labels"] or "")
    return None
