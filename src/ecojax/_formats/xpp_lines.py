"""The statements of an XPPAUT file, with its arrays written out."""

import enum
import operator
import re
from collections.abc import Iterator
from typing import NamedTuple

from .._models.building import MAX_NAMES
from .._models.parser import MAX_LENGTH
from .._support.errors import InputError
from .draft import LineError, at_line

NAME = r"[A-Za-z_]\w*"
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_RANGE = re.compile(r"\[\s*(-?\d{1,9})\s*\.\.\s*(-?\d{1,9})\s*\]")
_INDEX = re.compile(r"\[\s*(?:j\s*(?:([-+*])\s*(\d{1,9}))?|(\d{1,9}))\s*\]", re.IGNORECASE)
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}
# With its arrays written out, a file may have this many characters.
_MOST_TEXT = 4_000_000
# What word processors put in place of plain characters.
_PLAIN = str.maketrans({"’": "'", "‘": "'", "′": "'", "−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u200b": ""})


class Kind(enum.Enum):
    """What a statement declares."""

    EQUATION = enum.auto()
    FIXED = enum.auto()
    DERIVED = enum.auto()
    FUNCTION = enum.auto()
    START = enum.auto()  # x(0)=, which is also the history
    ARRAY_START = enum.auto()  # x[1..9](0)=, which is a formula and gives no history
    AUX = enum.auto()
    PARAMETERS = enum.auto()
    INITIAL = enum.auto()
    GLOBAL = enum.auto()
    OPTIONS = enum.auto()
    UNUSED = enum.auto()  # it changes no trajectory
    DONE = enum.auto()


class Statement(NamedTuple):
    """A line's number, what it declares, the name on its left side, the rest of it, and a function's arguments."""

    line: int
    kind: Kind
    name: str
    text: str
    arguments: tuple[str, ...] = ()


# The left sides, without their spaces.
_LEFT_SIDES = {
    rf"({NAME})'": Kind.EQUATION,
    rf"d({NAME})/dt": Kind.EQUATION,
    rf"({NAME})\(0\)": Kind.START,
    rf"!({NAME})": Kind.DERIVED,
    rf"({NAME})": Kind.FIXED,
    rf"({NAME})\(({NAME}(?:,{NAME})*)\)": Kind.FUNCTION,
}
_REFUSED_LEFT_SIDES = {r"0": "an algebraic equation (0=)", rf"{NAME}\(t\+1\)": "a difference equation"}
# XPPAUT knows a command by its first letters. The longer beginnings come first.
_COMMANDS: dict[str, Kind | str] = {
    "se": Kind.UNUSED,
    "sp": "special",
    "so": "solv",
    "ex": "export",
    "on": Kind.UNUSED,
    "gr": "group",
    "p": Kind.PARAMETERS,
    "n": Kind.PARAMETERS,
    "i": Kind.INITIAL,
    "a": Kind.AUX,
    "g": Kind.GLOBAL,
    "b": Kind.UNUSED,
    "d": Kind.DONE,
    "w": "wiener",
    "t": "table",
    "m": "markov",
    "v": "volt",
    "o": "options",
}


def statements_of(text: str) -> list[Statement]:
    """All of them up to "done"."""
    found: list[Statement] = []
    length = 0
    for line, written, is_array in _written_out(_lines(text.translate(_PLAIN))):
        with at_line(line):
            length += len(written)
            if len(found) >= MAX_NAMES or length > _MOST_TEXT:
                raise InputError(f"written out, the file passes the limit of {MAX_NAMES:,} lines or 4 MB.")
            if (statement := _statement(line, written)).kind is Kind.DONE:
                break
        is_array_start = is_array and statement.kind is Kind.START
        found.append(statement._replace(kind=Kind.ARRAY_START) if is_array_start else statement)
    return found


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Each line with its number and any continuation, and without comments."""
    first, length, parts = 0, 0, list[str]()
    for number, line in enumerate([*text.split("\n"), ""], 1):
        with at_line(number):
            if line.strip().lower().startswith("#include"):
                raise InputError("#include is not supported. Put that file's lines in its place.")
            if not parts and re.match(r'\s*(#|"|%(?!\s*(\[|$)))', line):
                continue
            if re.search(r"\bint\s*[\[{]", line, re.IGNORECASE):
                raise InputError("an integral equation (int) is not supported.")
        if not parts:
            first, length = number, 0
        line = line.partition("#")[0].strip()
        parts.append(line.removesuffix("\\"))
        if (length := length + len(line)) > MAX_LENGTH:
            raise LineError(f"line {first}: this line is longer than the limit of {MAX_LENGTH} characters.")
        if not line.endswith("\\"):
            if whole := "".join(parts):
                yield first, whole
            parts = []


def _written_out(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str, bool]]:
    """One line for each index of an array, or of a block between %[a..b] and %. The flag marks those of an array."""
    for line, text in lines:
        if (found := _RANGE.search(text)) is None:
            if text != "%":
                yield line, text, False
            continue
        is_block = text.startswith("%")
        block = [(line, _RANGE.sub("[j]", text, count=1))]
        with at_line(line):
            if is_block:
                block = _block(lines)
            indices = range(int(found[1]), int(found[2]) + 1)
            if not 0 < len(indices) <= MAX_NAMES:
                raise InputError(f"the array {found[0]} must have from 1 to {MAX_NAMES:,} members.")
        for j in indices:
            yield from ((number, _at_index(body, j), not is_block) for number, body in block)


def _block(lines: Iterator[tuple[int, str]]) -> list[tuple[int, str]]:
    found: list[tuple[int, str]] = []
    for line, text in lines:
        if text == "%":
            return found
        found.append((line, text))
    raise InputError("this block is not closed by a line with a % alone.")


def _at_index(text: str, j: int) -> str:
    def written(match: re.Match[str]) -> str:
        sign, operand, number = match.groups()
        value = int(number) if number else j
        if sign:
            value = _ARITHMETIC[sign](j, int(operand))
        # XPPAUT pastes the number in. After a name that would make x[-1] a subtraction, which brackets prevent.
        is_in_name = re.fullmatch(r"\w", text[match.start() - 1 : match.start()])
        return f"({value})" if value < 0 and is_in_name else str(value)

    return _INDEX.sub(written, text)


def _statement(line: int, text: str) -> Statement:
    if text.startswith("@"):
        return Statement(line, Kind.OPTIONS, "@", text[1:])
    if command := re.fullmatch(r"([A-Za-z]+)(?:\s+(?![\s='(/])(.*))?", text):
        return _command(line, command[1], command[2] or "")
    left, sign, right = text.partition("=")
    left = "".join(left.split())
    for pattern, what in _REFUSED_LEFT_SIDES.items():
        if re.fullmatch(pattern, left, re.IGNORECASE):
            raise InputError(f"{what} is not supported.")
    for pattern, kind in _LEFT_SIDES.items() if sign else ():
        if match := re.fullmatch(pattern, left, re.IGNORECASE | re.ASCII):
            return Statement(line, kind, match[1], right, tuple(match[2].split(",")) if kind is Kind.FUNCTION else ())
    raise InputError(f"{text[:60]!r} is not a statement of XPPAUT.")


def _command(line: int, word: str, rest: str) -> Statement:
    kind = next((own for start, own in _COMMANDS.items() if word.lower().startswith(start)), None)
    if isinstance(kind, str) and (kind.startswith(word.lower()) or word.lower().startswith(kind)):
        raise InputError(f"{kind} is not supported." if kind == word.lower() else f"{word} ({kind}) is not supported.")
    if not isinstance(kind, Kind) or kind is Kind.DONE and (rest or not "done".startswith(word.lower())):
        raise InputError(f"{word[:60]!r} is not a command of XPPAUT.")
    if kind is not Kind.AUX:
        return Statement(line, kind, word, rest)
    name, sign, formula = rest.partition("=")
    if not (sign and name.strip()):
        raise InputError("aux needs a name and a formula, as in aux total=s+i.")
    return Statement(line, kind, name.strip(), formula)
