"""Names of states and parameters, as people spell them."""

import re
import unicodedata
from collections.abc import Iterable

from .._support.errors import unknown

SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
NAME = re.compile(rf"[^\W\d{SUPERSCRIPTS}₀-₉][^\W{SUPERSCRIPTS}]*")
_LETTERS = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho sigma sigma tau "
    "upsilon phi chi psi omega"
)
_GREEK = {0x3B1 + i: name for i, name in enumerate(_LETTERS.split())}
_GREEK |= {code - 0x20: name.title() for code, name in _GREEK.items()}
# Of the two small sigmas the later, which is the usual one, holds.
_BY_WORD = {word: chr(code) for code, word in _GREEK.items()}
_SHORT = {"lam": "lambda", "lambda_": "lambda", "lamda": "lambda", "Lam": "Lambda", "eps": "epsilon"}


def spelled(name: str) -> str:
    """The plain spelling of a name: "μ₁" is "mu1"."""
    return unicodedata.normalize("NFKC", name).translate(_GREEK)


def greek_letter(word: str) -> str | None:
    """The letter that a word spells or is commonly short for."""
    return _BY_WORD.get(_SHORT.get(word, word))


def find(name: object, known: Iterable[str]) -> str | None:
    """The entry of `known` that `name` spells, if there is exactly one."""
    known = known if isinstance(known, dict) and isinstance(name, str) else list(known)
    if name in known:
        return str(name)
    matches = [k for k in known if spelled(k) == spelled(str(name).strip())]
    return matches[0] if len(matches) == 1 else None


def resolve(what: str, name: object, known: Iterable[str]) -> str:
    """As `find`, but an unknown name is an error."""
    known = list(known)
    found = find(name, known)
    if found is None:
        raise unknown(what, name, known)
    return found


def initial_names(states: Iterable[str]) -> list[str]:
    """What the initial value of each state is called: "S(0)"."""
    return [f"{state}(0)" for state in states]


def state_of_equation(key: str) -> str:
    """The state in the left side of an equation, written as "S", "dS/dt" or "S'"."""
    match = re.fullmatch(
        r"d\s*(\S+?(?:\s*\[.*\])?)\s*/\s*dt|(\S+?)\s*['′’](\s*\[.*\])?|(\S+\[.*\])\s*['′’]", key.strip()
    )
    return "".join(filter(None, match.groups())) if match else key.strip()
