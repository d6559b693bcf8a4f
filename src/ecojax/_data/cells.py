"""What one cell of a table holds: a number, a date, nothing, or text."""

import math
import re
import unicodedata
from datetime import datetime, timedelta
from typing import TypeVar

from .dates import dates
from .durations import LONGEST_TEXT, is_clock

# Some write these for a count of zero, and others for a count that was not made. ND is "not detected" or "not done".
_ZERO_OR_MISSING = frozenset({"nil", "none", "nd", "n.d.", "n/d"})
_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "null", "missing", "no data", "unknown", "<na>", "\\n"}
    | {"#n/a", "#na", "#div/0!", "#value!", "#num!", "#null!", ".", "..", "...", "-", "--", "---", "?", "*"}
    | _ZERO_OR_MISSING
)
_PLAIN = str.maketrans({**dict.fromkeys("−–—‐‑", "-"), **dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff"), "’": "'"})
_CONTROLS = re.compile(r"\x1b\[[0-9;]*[A-Za-z]|[\x00-\x08\x0e-\x1f\x7f-\x9f]")
_NUMBER = re.compile(
    r"([-+]?)((?:\d{1,3}(?:[ ']\d{3})+|\d[\d.,]*?)(?:[.,]\d*)?|[.,]\d+)([eEdD][-+]?\d{1,3})? ?(%?)", re.ASCII
)
_IN_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,]\d{3})+")
TO_SUPERSCRIPT = str.maketrans("0123456789+-−", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⁻")
# Superscripts, subscripts, fractions and circled numbers, all of which Unicode's normal form turns into digits.
_SMALL_DIGITS = "⁰¹²³⁴-⁹₀-₉¼-¾⅐-⅟①-⑳"
# They are kept where they would run into a number or become one, and not in "m²" or "¹³C".
_BESIDE_A_NUMBER = re.compile(rf"((?<=\d)[., ]?[⁺⁻]?[{_SMALL_DIGITS}]+|(?<!\w)[{_SMALL_DIGITS}]+(?![^\W\d]))")
_POWER_OF_TEN = re.compile(r"(?:([-+]?[\d.,]+) ?[x×·*] ?)?10([⁺⁻]?[⁰¹²³⁴-⁹]+)")
_Cell = TypeVar("_Cell")


class Formatted(float):
    """A number in a workbook, with the text that its number format makes of it."""

    text: str


def shown(cell: _Cell) -> _Cell | str:
    """A cell as a spreadsheet shows it, if its number format says more than its value."""
    return cell.text if isinstance(cell, Formatted) else cell


def tidy(text: str) -> str:
    """Text without odd spaces, invisible marks or typographic signs."""
    if not text.isprintable():
        text = _CONTROLS.sub("", text)
    if not text.isascii():
        pieces = _BESIDE_A_NUMBER.split(text.translate(_PLAIN))
        pieces[::2] = [unicodedata.normalize("NFKC", piece) for piece in pieces[::2]]
        text = "".join(pieces)
    return " ".join(text.split())


def key(name: object) -> str:
    """A name without its letter case and spacing."""
    return re.sub(r"[\s_]+", " ", tidy(str(name))).casefold().strip()


def readings(text: str) -> dict[str, float]:
    """The number in `text` if the decimal mark is "." and if it is ",", as far as each makes sense."""
    if len(text) > LONGEST_TEXT or "/" in text or ":" in text:
        return {}
    if text.isascii() and text.isdigit():
        return dict.fromkeys(".,", float(text))
    match = _NUMBER.fullmatch(text) or _NUMBER.fullmatch(_with_exponent(text))
    if not match:
        return {}
    sign, digits, exponent, percent = match.groups()
    digits = digits.replace(" ", "").replace("'", "")
    found: dict[str, float] = {}
    for mark, separator in (".,", ",."):
        whole, _, fraction = digits.partition(mark)
        if separator in whole and (exponent or not _IN_THOUSANDS.fullmatch(whole)):
            continue
        if fraction.isdigit() or not fraction:
            value = float(f"{sign}{whole.replace(separator, '') or 0}.{fraction}e{(exponent or 'e0')[1:]}")
            if math.isfinite(value):
                found[mark] = value / 100 if percent else value
    return found


def _with_exponent(text: str) -> str:
    """2.5×10⁶ as 2.5e6. Any other text becomes empty."""
    power = _POWER_OF_TEN.fullmatch(text)
    if power is None:
        return ""
    exponent = unicodedata.normalize("NFKC", power[2]).translate(_PLAIN)
    return f"{power[1] or 1}e{exponent}"


def numbers_in(cell: object) -> dict[str, float]:
    """As `readings`, for a cell of any type."""
    if isinstance(cell, str):
        return readings(cell)
    return dict.fromkeys(".,", cell) if isinstance(cell, float) else {}


def dates_in(cell: object) -> dict[bool, datetime]:
    """As `dates`, for a cell of any type. A number such as 2020.03 is not a date."""
    if isinstance(cell, datetime):
        return dict.fromkeys((True, False), cell)
    return dates(cell) if isinstance(cell, str) and not readings(cell) else {}


def as_text(cell: object) -> str:
    """A cell as it would be written."""
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def is_date(cell: object) -> bool:
    """Whether a cell holds a date."""
    return bool(dates_in(cell))


def is_number(cell: object) -> bool:
    """Whether a cell holds a number."""
    return bool(numbers_in(cell))


def is_value(cell: object) -> bool:
    """Whether a cell holds a number, a date or a clock time."""
    if isinstance(cell, str):
        return bool(readings(cell) or dates(cell)) or is_clock(cell)
    return isinstance(cell, float | datetime | timedelta)


def is_missing(cell: object) -> bool:
    """Whether a cell is one of the usual spellings of missing."""
    return isinstance(cell, str) and cell.casefold().removesuffix(" yet") in _MISSING


def may_be_zero(cell: object) -> bool:
    """Whether a cell is a spelling of missing that is also one of zero."""
    return isinstance(cell, str) and cell.casefold().removesuffix(" yet") in _ZERO_OR_MISSING


def has_superscript(text: str) -> bool:
    """Whether text has a number with a superscript, or with other small digits."""
    return not text.isascii() and bool(_BESIDE_A_NUMBER.search(text))
