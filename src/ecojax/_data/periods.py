"""Dates that come in parts: a year with a quarter, month, week or day, in several columns or in one cell."""

import calendar
import re
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from .._support.errors import InputError
from .cells import as_text, key
from .dates import month_number
from .names import DAY, DAY_OF_YEAR, MONTH, QUARTER, WEEK, YEAR, part_of_date, unit_of_numbers, words_of
from .notes import WARNING
from .weeks import ISO, LEAP_WEEK, week_starts

RANGES = {
    YEAR: (1000, 2999),
    QUARTER: (1, 4),
    MONTH: (1, 12),
    WEEK: (1, LEAP_WEEK),
    DAY: (1, 31),
    DAY_OF_YEAR: (1, 366),
}
_WEEKDAY = "weekday"
_MONTHS_A_QUARTER = 3
_LABELLED_NUMBER = re.compile(r"(?:[a-z]{1,7}\.? ?)?(\d{1,4})", re.ASCII)
_MARKS = {"w": WEEK, "wk": WEEK, "week": WEEK, "ew": WEEK, "kw": WEEK, "q": QUARTER, "m": MONTH}
_MARK = rf"(?P<mark>{'|'.join(_MARKS)})[ .]?(?P<number>\d\d?)"
_YEAR = r"(?P<year>[12]\d{3})"
_MARKED = [
    re.compile(rf"{_YEAR}[-/ _,]*{_MARK}(?:-(?P<weekday>[1-7]))?", re.ASCII),
    re.compile(rf"{_MARK}[-/ _,]+{_YEAR}", re.ASCII),
]
_UNMARKED = re.compile(rf"{_YEAR}(?:[-/ _](?P<number>\d\d?)|(?P<packed>\d\d)(?P<day>\d\d)?)", re.ASCII)
# A date from 1600 to 2099 as one number. Counts of time hardly ever stay among such numbers.
_PACKED_DATE = re.compile(r"(1[6-9]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_SAMPLE = 100
# What a year is multiplied by to make room for each part, as in 202005.
_SHIFTS = {MONTH: 100, WEEK: 100, DAY_OF_YEAR: 1000, QUARTER: 10}
# The years that a plain number is suspected of holding, as in _PACKED_DATE.
_LIKELY_YEARS = (1600, 2099)
# Rounding to so many decimals removes the error of multiplying 2019.12 by 100.
_DECIMALS = 6
# Numbers under a name that states one of these are never dates.
_SHORT_UNITS = ("second", "minute", "hour")

Parts = dict[str, np.ndarray]


def part_numbers(part: str, cells: np.ndarray) -> np.ndarray:
    """The numbers of a column of years, months or the like, which may be "March" or "W05". The rest are NaN."""
    if cells.dtype == float:
        return cells

    def number(text: str) -> float:
        match = _LABELLED_NUMBER.fullmatch(text.casefold())
        month = month_number(text.removesuffix(".")) if part == MONTH else None
        return float(match[1]) if match else month or np.nan

    known = {cell: number(str(cell)) for cell in set(cells)}
    return np.array([known[cell] for cell in cells], dtype=float)


def is_in_range(part: str, numbers: np.ndarray) -> np.ndarray:
    """Whether each number can be that part of a date."""
    low, high = RANGES[part]
    return (numbers >= low) & (numbers <= high) & (numbers % 1 == 0)


def from_columns(names: Mapping[str, str], columns: Mapping[str, np.ndarray], lines: Sequence[int]) -> Parts:
    """The parts of each row's date, from the columns that `names` gives for each part."""
    parts = {}
    for part, name in names.items():
        parts[part] = part_numbers(part, columns[name])
        _check(part, parts[part], name, columns[name], lines)
    return parts


def _check(part: str, numbers: np.ndarray, name: str, cells: np.ndarray, lines: Sequence[int]) -> None:
    for k in np.flatnonzero(~is_in_range(part, numbers))[:1]:
        raise InputError(
            f"Line {lines[k]}, column {name!r}: {as_text(cells[k])[:60]!r} is not a {part} from {RANGES[part][0]} to "
            f"{RANGES[part][1]}. Correct it, leave the row out with skip=[{lines[k]}], or choose a column with time=."
        )


def _in_cell(cell: object, unmarked: str | None) -> dict[str, int] | None:
    """The parts in "2020-W05" or "Q1 2020", and in "202005" or "2020-05" if it is known what its number counts."""
    text = as_text(cell).casefold()
    for pattern in _MARKED:
        if match := pattern.fullmatch(text):
            weekday = match.groupdict().get(_WEEKDAY)
            parts = {YEAR: int(match["year"]), _MARKS[match["mark"]]: int(match["number"])}
            return parts | ({_WEEKDAY: int(weekday)} if weekday and WEEK in parts else {})
    if unmarked and (match := _UNMARKED.fullmatch(text)):
        number = int(match["number"] or match["packed"])
        if match["day"]:
            return {YEAR: int(match["year"]), MONTH: number, DAY: int(match["day"])}
        return {YEAR: int(match["year"]), unmarked: number}
    return None


def is_marked_period(cell: object) -> bool:
    """Whether a cell says by itself that it is a week, a month or a quarter of a year."""
    return _in_cell(cell, None) is not None


def _unmarked_part(name: str, cells: np.ndarray, are_weeks: bool) -> str | None:
    """What the 05 of 202005 counts. Under a name such as "time" the cell may as well be a number of seconds."""
    text = key(name)
    if are_weeks or re.search("week|wk|ww|woche|semaine|semana", text):
        return WEEK
    if re.search("quarter|qtr", text):
        return QUARTER
    is_dated = re.search("date|datum|fecha|month|yyyymm|period", text)
    return MONTH if cells.dtype == float and (is_dated or _are_packed_dates(name, cells)) else None


def _are_packed_dates(name: str, numbers: np.ndarray) -> bool:
    """Whether most numbers are dates such as 20200229, under a name that states no unit shorter than a day."""
    if unit_of_numbers(name) in _SHORT_UNITS:
        return False
    known = np.unique(numbers[np.isfinite(numbers)])
    return 2 * sum(bool(_PACKED_DATE.fullmatch(as_text(number))) for number in known.tolist()) > len(known)


def refuse_packed_periods(name: str, numbers: np.ndarray) -> None:
    """Refuse plain times such as 201912, 2019.12 or 2019365, which would jump at New Year."""
    if unit_of_numbers(name) in _SHORT_UNITS or "decimal" in words_of(name):
        return
    times = np.unique(numbers)
    has_point = bool(times[-1] < _LIKELY_YEARS[1] + 1)
    for part, shift in _SHIFTS.items():
        years, periods = np.divmod(np.round(times * shift, _DECIMALS) if has_point else times, shift)
        if years[0] < _LIKELY_YEARS[0] or years[-1] > _LIKELY_YEARS[1] or not is_in_range(part, periods).all():
            continue
        usual_last = RANGES[part][1] - (part in (WEEK, DAY_OF_YEAR))
        year_steps = np.diff(years)
        runs_into_new_year = ((year_steps == 1) & (periods[:-1] >= usual_last) & (periods[1:] == 1)).any()
        has_uneven_steps = (year_steps == 0).any() and year_steps.any()
        # Decimal years such as 2019.25 fit weeks, days and quarters by chance, and so do numbers of five digits.
        fits_by_chance = part == QUARTER or has_point and part != MONTH
        is_named = has_point and part_of_date(name) == part
        if runs_into_new_year or is_named or has_uneven_steps and not fits_by_chance:
            raise InputError(
                f"In the column {name!r}, numbers such as {as_text(times[0])} look like a year and its {part}, and "
                "as plain times they would jump at New Year. Write them as in 2019-12, 2019-W52, 2019Q4 or 2019-12-31. "
                "If they are plain times, name the column 'decimal year', or state a unit as in 'time (s)', or "
                "count from the first."
            )


def looks_like_periods(name: str, cells: np.ndarray, are_weeks: bool = False) -> bool:
    """Whether most cells of a column hold a year with a week, a month or a quarter."""
    unmarked = _unmarked_part(name, cells, are_weeks)
    head = [cell for cell in cells[:_SAMPLE] if cell != "" and cell == cell]
    return 2 * sum(_in_cell(cell, unmarked) is not None for cell in head) > len(head)


def from_cells(name: str, cells: np.ndarray, lines: Sequence[int], are_weeks: bool) -> Parts:
    """The parts of each row's date, from a column that `looks_like_periods`."""
    unmarked = _unmarked_part(name, cells, are_weeks)
    known = {cell: _in_cell(cell, unmarked) or {} for cell in set(cells)}
    kinds = next(known[cell] for cell in cells if known[cell]).keys()
    for line, cell in zip(lines, cells):
        if known[cell].keys() != kinds:
            raise InputError(
                f"Line {line}, column {name!r}: {as_text(cell)[:60]!r} is not a {' and '.join(kinds)}, as the others "
                f"are. Correct it, or leave the row out with skip=[{line}]."
            )
    parts = {part: np.array([known[cell][part] for cell in cells], dtype=float) for part in kinds}
    if kinds == {YEAR, MONTH} and cells.dtype == float and parts[MONTH].max() > RANGES[MONTH][1]:
        k = int(parts[MONTH].argmax())
        raise InputError(
            f"Line {lines[k]}, column {name!r}: {as_text(cells[k])} is not a year and month. If these are weeks, "
            "pass weeks='iso' or weeks='mmwr'."
        )
    for part in kinds & RANGES.keys():
        _check(part, parts[part], name, cells, lines)
    return parts


def first_days(parts: Parts, lines: Sequence[int], names: str, weeks: str | None, notes: list[str]) -> list[datetime]:
    """The day on which each period begins. `names` are those of its columns."""
    whole = {part: numbers.astype(int).tolist() for part, numbers in parts.items()}
    years = whole[YEAR]
    notes.append(f"The dates were made from the {' and '.join(parts)} in {names}.")
    for part in parts.keys() & {WEEK, MONTH}:
        _warn_of_seasons(part, list(zip(years, whole[part])), lines, notes)
    if WEEK in parts:
        # Only ISO 8601 numbers the days of a week.
        weeks = weeks or (ISO if _WEEKDAY in parts else None)
        starts = week_starts(list(zip(years, whole[WEEK])), lines, names, weeks, notes)
        return [start + timedelta(day - 1) for start, day in zip(starts, whole.get(_WEEKDAY, [1] * len(years)))]
    ones = [1] * len(years)
    months = whole.get(MONTH) or [_MONTHS_A_QUARTER * (quarter - 1) + 1 for quarter in whole.get(QUARTER, ones)]
    days = whole.get(DAY) or whole.get(DAY_OF_YEAR, ones)
    moments = []
    for line, year, month, day in zip(lines, years, months, days):
        moment = datetime(year, month, 1) + timedelta(day - 1)
        if moment.year != year or DAY in parts and moment.month != month:
            period = f"{calendar.month_name[month]} {year}" if DAY in parts else year
            raise InputError(f"Line {line}: {period} has no day {day}. Correct it, or leave it out with skip=[{line}].")
        moments.append(moment)
    return moments


def _warn_of_seasons(part: str, periods: list[tuple[int, int]], lines: Sequence[int], notes: list[str]) -> None:
    """A season that is labelled by one year goes from its last week to its first, and so back in time."""
    last = LEAP_WEEK - 1 if part == WEEK else RANGES[part][1]
    seen = set()
    for line, ((year, number), following) in zip(lines[1:], pairwise(periods)):
        seen.add((year, number))
        if number >= last and following == (year, 1) and not {(year, 1), (year, 2)} & seen:
            notes.append(
                f"{WARNING}On line {line}, {part} 1 of {year} follows {part} {number} of {year}, and was dated before "
                f"it. If the years name seasons, give each row the year that its {part} is in."
            )
            return
