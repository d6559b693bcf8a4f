"""Units of time, and the ways in which a clock time or a duration is written.

`pandas.to_timedelta` cannot be used: it takes "PT1.5H" for five hours, "1,5 h" for fifteen, and "P1M" for a minute.
"""

import re
from datetime import timedelta

from .._support.errors import unknown

MINUTE = 60.0
HOUR = 60 * MINUTE
DAY = 24 * HOUR
SECONDS = {
    "second": 1.0,
    "minute": MINUTE,
    "hour": HOUR,
    "day": DAY,
    "week": 7 * DAY,
    "month": 365.25 / 12 * DAY,
    "year": 365.25 * DAY,
}
# The two meanings of a clock time in two parts, such as 12:30.
HOURS_FIRST = "h:mm"
MINUTES_FIRST = "mm:ss"
CLOCKS = (HOURS_FIRST, MINUTES_FIRST)

_ABBREVIATIONS = {
    "second": "s sec secs",
    "minute": "min mins",
    "hour": "h hr hrs",
    "day": "d",
    "week": "w wk wks",
    "month": "mo",
    "year": "y yr yrs",
}
UNIT_WORDS = {word: unit for unit, short in _ABBREVIATIONS.items() for word in (unit, f"{unit}s", *short.split())}

# Longer text is no number, date or duration, and is spared the patterns.
LONGEST_TEXT = 60
_AMOUNT = r"\d{1,9}(?:[.,]\d+)?"
_CLOCK = re.compile(
    r"""(?:(?P<days>-?\d{1,6})(?:\ ?d(?:ays?)?,?\ \+?|[-.:](?=\d\d:\d\d:)))?  # "1 day, ", "1." or "1:"
    (?P<first>\d{1,6}):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d|60))?(?P<fraction>[.,]\d+)?
    \ ?(?P<half>[ap]\.?m\.?)?""",
    re.VERBOSE | re.ASCII,
)
_TERM = re.compile(rf"({_AMOUNT}) ?([a-z]+)\.?,? ?", re.ASCII)
_NUMBERED = re.compile(rf"(hour|day|week|month|year)[ _.]?(-?{_AMOUNT})", re.ASCII)
_ISO = re.compile(
    rf"p(?=.*\d)(?:(?P<year>{_AMOUNT})y)?(?:(?P<month>{_AMOUNT})m)?(?:(?P<week>{_AMOUNT})w)?(?:(?P<day>{_AMOUNT})d)?"
    rf"(?:t(?:(?P<hour>{_AMOUNT})h)?(?:(?P<minute>{_AMOUNT})m)?(?:(?P<second>{_AMOUNT})s)?)?",
    re.ASCII,
)


def checked_unit(unit: object) -> str:
    """The name of a unit of time, in the singular."""
    if not isinstance(unit, str) or unit.removesuffix("s") not in SECONDS:
        raise unknown("time_unit", unit, SECONDS)
    return unit.removesuffix("s")


def durations(cell: object) -> dict[str, float]:
    """The seconds in a clock time or a duration, for each of `CLOCKS`. It is empty if the cell is neither."""
    if isinstance(cell, timedelta):
        return dict.fromkeys(CLOCKS, cell.total_seconds())
    if not isinstance(cell, str) or len(cell) > LONGEST_TEXT:
        return {}
    text = cell.casefold()
    if ":" in text:
        return _on_a_clock(text)
    seconds = _in_words(text.removeprefix("-"))
    sign = -1 if text.startswith("-") else 1
    return {} if seconds is None else dict.fromkeys(CLOCKS, sign * seconds)


def is_clock(cell: object) -> bool:
    """Whether a cell is written with colons, or is a duration by its type. "2 weeks" may as well be a treatment."""
    return isinstance(cell, timedelta) or isinstance(cell, str) and ":" in cell and bool(durations(cell))


def _amount(text: str) -> float:
    return float(text.replace(",", "."))


def _on_a_clock(text: str) -> dict[str, float]:
    # In "-1 day, 23:00:00" the sign belongs to the days alone.
    is_negative = text.startswith("-") and "d" not in text
    match = _CLOCK.fullmatch(text[is_negative:])
    if not match:
        return {}
    first, second = int(match["first"]), int(match["second"])
    fraction = _amount(match["fraction"] or "0")
    if match["half"]:
        is_afternoon = match["half"].startswith("p")
        if first > (23 if is_afternoon else 12):
            return {}
        first = first % 12 + (12 if is_afternoon else 0)
    hours_first = int(match["days"] or 0) * DAY + first * HOUR + second * MINUTE + int(match["third"] or 0) + fraction
    minutes_first = first * MINUTE + second + fraction
    if match["third"] or match["days"] or match["half"]:
        minutes_first = hours_first
    elif match["fraction"]:  # only seconds have decimals
        hours_first = minutes_first
    sign = -1 if is_negative else 1
    return {HOURS_FIRST: sign * hours_first, MINUTES_FIRST: sign * minutes_first}


def _in_words(text: str) -> float | None:
    """The seconds in "1 h 30 min", "day 3" or ISO 8601's "PT1H30M"."""
    if match := _ISO.fullmatch(text):
        return sum(_amount(amount) * SECONDS[unit] for unit, amount in match.groupdict().items() if amount)
    if match := _NUMBERED.fullmatch(text):
        return _amount(match[2]) * SECONDS[match[1]]
    if not text[:1].isdigit() or _TERM.sub("", text):
        return None
    terms = _TERM.findall(text)
    units = [UNIT_WORDS.get(word, word) for _, word in terms]
    if {"hour", "second"} & set(units):  # alone, "m" may be months or metres
        units = ["minute" if unit == "m" else unit for unit in units]
    if not set(units) <= set(SECONDS):
        return None
    return sum(_amount(amount) * SECONDS[unit] for (amount, _), unit in zip(terms, units))
