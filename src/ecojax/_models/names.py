"""Names of states and parameters, as people spell them."""

import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable, Iterator

from .._support.errors import InputError, unknown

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


class Spellings(Collection[str]):
    """Many names, among which `find` looks one up in constant time."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = dict.fromkeys(names)
        self._by_spelling: dict[str, list[str]] = {}
        for name in self._names:
            self._by_spelling.setdefault(spelled(name), []).append(name)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def matching(self, name: object) -> list[str]:
        """The names that have the same plain spelling as this one."""
        return self._by_spelling.get(spelled(str(name).strip()), [])


def find(name: object, known: Iterable[str]) -> str | None:
    """The entry of `known` that `name` spells, if there is exactly one."""
    if not isinstance(known, dict | Spellings):
        known = list(known)
    if isinstance(name, str) and name in known:
        return str(name)
    matches = (known if isinstance(known, Spellings) else Spellings(known)).matching(name)
    return matches[0] if len(matches) == 1 else None


def resolve(what: str, name: object, known: Iterable[str]) -> str:
    """As `find`, but an unknown name is an error."""
    known = list(known)
    found = find(name, known)
    if found is None:
        raise unknown(what, name, known)
    return found


def require_once(where: str, names: Iterable[tuple[object, Hashable]]) -> None:
    """Refuse two names for one thing. Each name comes as it was written, with what it stands for."""
    first: dict[Hashable, object] = {}
    for written, meaning in names:
        if meaning in first:
            both = "" if first[meaning] == written else f", also as {written}"
            raise InputError(f"In {where}: {first[meaning]} appears twice{both}. Keep one of them.")
        first[meaning] = written


def initial_names(states: Iterable[str]) -> list[str]:
    """What the initial value of each state is called: "S(0)"."""
    return [f"{state}(0)" for state in states]
