"""Columns of dates, and refusing to guess the order of day and month."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from .._support.errors import InputError
from .cells import dates_in, is_date, key
from .dates import month_number
from .moments import in_utc
from .names import MONTH, unit_of_numbers

# A spreadsheet's numbers for the years 1927 to 2119.
_SERIAL_DATES = (10_000, 80_000)
# Every day of every month is in this year.
_LEAP_YEAR = 2000
# Only a day up to this can be mistaken for a month.
_LAST_MONTH = 12
_SEASON = re.compile(r"([12]\d{3}) ?[-/] ?(\d\d|\d{4})", re.ASCII)
_MONTH_AND_NUMBER = re.compile(r"([A-Za-z]{3,9})\.?[-/ ']+(\d\d)", re.ASCII)


class Dates(NamedTuple):
    """The dates of a column in UTC, whether its days come first if that is known, and which dates had a time zone."""

    moments: list[datetime]
    dayfirst: bool | None
    have_zone: list[bool]


def looks_like_dates(cells: np.ndarray) -> bool:
    """Whether most of a column's cells are dates."""
    head = [cell for cell in cells[:100] if cell != ""]
    return cells.dtype == object and sum(map(is_date, head)) > len(head) / 2


def are_serial_dates(name: str, cells: np.ndarray) -> bool:
    """Whether a column holds dates as the numbers that a spreadsheet keeps for them."""
    if cells.dtype != float or key(name) not in ("date", "datetime", "datum"):
        return False
    known = cells[np.isfinite(cells)]
    return len(known) > 0 and _SERIAL_DATES[0] < known.min() and known.max() < _SERIAL_DATES[1]


def season_years(name: str, cells: np.ndarray) -> np.ndarray | None:
    """The first year of each season, if a column holds seasons such as 2010-11, which look like months."""
    years = {"": np.nan}
    for cell in set(cells) - {""} if cells.dtype == object else ():
        match = _SEASON.fullmatch(str(cell))
        if not match or not str(int(match[1]) + 1).endswith(match[2]):
            return None
        years[cell] = int(match[1])
    seasons = len(years) - 1
    is_sure = seasons > 1 or seasons == 1 and "season" in key(name)
    return np.array([years[cell] for cell in cells], dtype=float) if is_sure else None


def is_month_and_number(cell: object) -> bool:
    """Whether a cell is like Nov-19, which is how a spreadsheet shows November 2019, and may be 19 November."""
    match = _MONTH_AND_NUMBER.fullmatch(str(cell))
    return match is not None and month_number(match[1]) is not None


def with_first_of_month(name: str, cells: np.ndarray, lines: Sequence[int]) -> np.ndarray:
    """Nov-19 as 1 Nov 19, if the column is named as months or has a number that is no day. Other cells stay."""
    months = [cell for cell in dict.fromkeys(cells) if is_month_and_number(cell)]
    if not months:
        return cells
    may_be_days = all(is_date(_MONTH_AND_NUMBER.sub(rf"\2 \1 {_LEAP_YEAR}", cell)) for cell in months)
    if may_be_days and unit_of_numbers(name) != MONTH:
        raise InputError(
            f"Line {lines[list(cells).index(months[0])]}, column {name!r}: {months[0]!r} can be a month of a year, or "
            "a day with no year. Write years with four digits, as in Nov-2019 or 2020-11-19, or name a column of "
            "months 'month'."
        )
    first_days = {cell: _MONTH_AND_NUMBER.sub(r"1 \1 \2", cell) for cell in months}
    return np.array([first_days.get(cell, cell) for cell in cells], dtype=object)


def as_dates(name: str, cells: np.ndarray, lines: Sequence[int], dayfirst: bool | None) -> Dates:
    """A column of dates, which must all be in one order of day and month."""
    known = {cell: dates_in(cell) for cell in set(cells)}
    found = [known[cell] for cell in cells]
    proven = [next(iter(options)) for options in found if len(options) == 1]
    _refuse_swapped(name, cells, lines, found)
    order = dayfirst if dayfirst is not None else proven.count(True) > proven.count(False)
    for line, cell, options in zip(lines, cells, found):
        if order not in options:
            hint = (
                f" with the {'day' if order else 'month'} first, as the others are. Correct it, or pass dayfirst="
                if options
                else f". Write it as in 2020-01-31, leave it out with skip=[{line}], or choose a column with time="
            )
            raise InputError(f"Line {line}, column {name!r}: {str(cell)[:60]!r} is not a date{hint}.")
        if dayfirst is None and not proven and options[True] != options[False]:
            raise InputError(
                f"Line {line}, column {name!r}: {cell!r} can be {options[True]:%d %B} or {options[False]:%d %B}. "
                "Pass dayfirst=True for the first, or dayfirst=False for the second."
            )
    moments = [options[order] for options in found]
    have_zone = [moment.tzinfo is not None for moment in moments]
    return Dates([in_utc(moment) for moment in moments], order if proven else dayfirst, have_zone)


def _refuse_swapped(name: str, cells: np.ndarray, lines: Sequence[int], found: list[dict[bool, datetime]]) -> None:
    """A spreadsheet that expects the other order swaps day and month where it can, and leaves the rest as text."""
    stored = [(line, cell) for line, cell in zip(lines, cells) if isinstance(cell, datetime)]
    texts = [cell for cell, options in zip(cells, found) if len(options) == 1]
    if not texts or any(moment.day > _LAST_MONTH for _, moment in stored):
        return
    for line, moment in stored:
        if moment.day != moment.month:
            raise InputError(
                f"Line {line}, column {name!r}: the date cell {moment:%d %B %Y} stands among text such as "
                f"{texts[0]!r}, so a spreadsheet may have swapped its day and month. Read the original text file, or "
                "write every date as in 2020-01-31."
            )
