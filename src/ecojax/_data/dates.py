"""The ways in which a date is written.

The formats are listed, and `strptime` reads them. A lenient parser would take "2020.03.01" for 3 January when days come
first, and "14-Jun" for a day of some year.
"""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from functools import lru_cache

from .durations import HOURS_FIRST, LONGEST_TEXT, durations

# Not those of `calendar`, which follow the locale.
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
# By the shape of a date, its format if the day comes first and if the month does.
# In a shape, Y is a number of four digits, n a shorter one, and M the name of a month.
_FORMATS = {
    "Ynn": ("%Y %m %d", "%Y %m %d"),
    "YMn": ("%Y %m %d", "%Y %m %d"),
    "nnY": ("%d %m %Y", "%m %d %Y"),
    "nMY": ("%d %m %Y", "%d %m %Y"),
    "MnY": ("%m %d %Y", "%m %d %Y"),
    "nnn": ("%d %m %y", "%m %d %y"),
    "nMn": ("%d %m %y", "%d %m %y"),
    "Mnn": ("%m %d %y", "%m %d %y"),
    "Yn": ("%Y %m", "%Y %m"),
    "YM": ("%Y %m", "%Y %m"),
    "nY": ("%m %Y", "%m %Y"),
    "MY": ("%m %Y", "%m %Y"),
}
# Hours east of UTC. BST, CST, IST and the like are left out, since each names several zones.
_ZONES = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "wet": 0,
    "west": 1,
    "cet": 1,
    "cest": 2,
    "eet": 2,
    "eest": 3,
    "jst": 9,
    "aest": 10,
    "aedt": 11,
    "nzst": 12,
    "nzdt": 13,
    "edt": -4,
    "est": -5,
    "mdt": -6,
    "mst": -7,
    "pdt": -7,
    "pst": -8,
}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?", re.ASCII)
_PART = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
# Digits and letters need nothing between them, as in 03Feb2020.
_GAP = r"(?:[-/., ]+|(?<=\d)(?=[a-z]{3}\d)|(?<=[a-z]{3})(?=\d{4}))"
_DATE = re.compile(
    rf"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?
    {_PART}{_GAP}{_PART}(?:{_GAP}(\d{{1,4}}))?
    (?:[t ,]+(?P<clock>\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\ ?[ap]m)?)
       \ ?(?P<zone>{"|".join(_ZONES)}|(?:utc|gmt)?(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?)?""",
    re.VERBOSE | re.ASCII,
)
# A logger writes the same day, and the same time of day, on many rows.
_REMEMBERED = 4096


def dates(text: str) -> dict[bool, datetime]:
    """The date in `text` if the day comes first (True) and if the month does (False), as far as each makes sense.

    One with a time zone is given in UTC.
    """
    if len(text) > LONGEST_TEXT:
        return {}
    if _ISO_DATE.fullmatch(text):
        with suppress(ValueError, OverflowError):
            moment = datetime.fromisoformat(text)
            return dict.fromkeys((True, False), moment.astimezone(UTC) if moment.tzinfo else moment)
    match = _DATE.fullmatch(text.lower())
    if match is None or (clock := _since_midnight(match["clock"])) is None:
        return {}
    try:
        found = {dayfirst: day + clock for dayfirst, day in _days(match.group(1, 2, 3)).items()}
        if match["zone"]:
            found = {dayfirst: when.replace(tzinfo=_zone(match)).astimezone(UTC) for dayfirst, when in found.items()}
    except (ValueError, OverflowError):  # an offset of a day or more, or a year beyond 9999
        return {}
    return found


def month_number(name: str) -> int | None:
    """The number of a month, from at least three letters of its name."""
    return next((k for k, month in enumerate(_MONTHS, 1) if len(name) > 2 and month.startswith(name.lower())), None)


@lru_cache(maxsize=_REMEMBERED)
def _days(groups: tuple[str | None, ...]) -> dict[bool, datetime]:
    parts = [part for part in groups if part]
    shape = "".join("M" if part.isalpha() else "Y" if len(part) == 4 else "n" for part in parts)
    numbers = " ".join(str(month_number(part)) if part.isalpha() else part for part in parts)
    forms = _FORMATS.get(shape, ())
    days = {}
    for form in set(forms):
        with suppress(ValueError):
            days[form] = datetime.strptime(numbers, form)
    return {dayfirst: days[form] for dayfirst, form in zip((True, False), forms) if form in days}


@lru_cache(maxsize=_REMEMBERED)
def _since_midnight(clock: str | None) -> timedelta | None:
    seconds = durations(clock).get(HOURS_FIRST) if clock else 0
    return None if seconds is None else timedelta(seconds=seconds)


def _zone(match: re.Match[str]) -> timezone:
    if match["zone"] in _ZONES:
        return timezone(timedelta(hours=_ZONES[match["zone"]]))
    offset = timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
    return timezone(-offset if match["sign"] == "-" else offset)
