"""Giving each row of a table its time."""

from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

from .._support.errors import InputError
from .clocks import as_durations, clock_in_name, looks_like_durations, may_pass_midnight, past_midnight
from .data import Data, group_numbers
from .date_columns import are_serial_dates, as_dates, season_years, with_first_of_month
from .durations import DAY, HOUR, HOURS_FIRST, MINUTE, MINUTES_FIRST, SECONDS
from .moments import as_moment, elapsed, has_zone, written
from .names import stated_unit, unused
from .notes import WARNING, first_few
from .options import DEFAULT_UNIT, Counting
from .periods import first_days, from_cells, from_columns, looks_like_periods, refuse_packed_periods
from .time_columns import TimeColumns, is_blank
from .turns import in_one_century, past_new_year

_SPREADSHEET_ZERO = datetime(1899, 12, 30)
_MOST_LINES_NAMED = 30


def with_times(
    chosen: TimeColumns,
    columns: dict[str, np.ndarray],
    lines: Sequence[int],
    groups: tuple[str, ...],
    counting: Counting,
    notes: list[str],
) -> Data:
    """The rows that have a time, in the order of the file."""
    if both := set(chosen.required) & set(groups):
        raise InputError(f"{both.pop()!r} cannot be both the time and the group.")
    columns, lines = _rows_with_a_time(chosen.required, columns, lines, notes)
    name = unused("date", columns) if chosen.main is None else chosen.main
    # The parts of a date stay, to select rows by, but behind the measurements.
    behind = [*chosen.parts.values(), *([chosen.clock] if chosen.clock else [])]
    others = {other: _as_text(columns[other]) for other in sorted(columns, key=behind.__contains__) if other != name}
    of_day = None if chosen.clock is None else _time_of_day(chosen.clock, columns[chosen.clock], lines, notes)

    if chosen.main is not None and (years := season_years(name, columns[name])) is not None:
        notes.append(f"Each season in {name!r} counts as its first year.")
        columns = {**columns, name: years}

    moments, dayfirst = _moments(chosen, columns, lines, counting, notes)
    if moments is not None:
        if of_day is not None:
            moments = _on_the_day(name, moments, of_day)
        origin = min(moments) if counting.origin is None else _origin(counting.origin, columns.get(name), dayfirst)
        unit = counting.unit or DEFAULT_UNIT
        notes.append(f"Times are {unit}s since {written(origin)}.")
        times = np.array([elapsed(moment, origin, unit) for moment in moments])
        return Data(times, others, name, groups, origin, time_unit=unit, dayfirst=dayfirst)

    cells = columns[name]
    series = group_numbers([others[group] for group in groups], len(cells))
    if cells.dtype == float:
        refuse_packed_periods(name, cells)
    if cells.dtype == float and of_day is None:
        cells = past_new_year(name, cells, series, notes)
        return Data(cells, others, name, groups, dayfirst=dayfirst)
    if cells.dtype == float:
        seconds = cells * DAY + of_day
    elif of_day is not None:
        raise InputError(f"A time of day needs dates or numbers of days beside it, and {name!r} has neither.")
    else:
        clock = counting.clock or clock_in_name(name)
        seconds = as_durations(name, cells, lines, clock)
        if clock != MINUTES_FIRST and may_pass_midnight(cells, seconds):
            seconds = past_midnight(name, seconds, lines, series, others.values(), counting.midnight, notes)
    # Under the name "week", the cell "Week 2" had better be 2 than 14.
    unit = counting.unit or stated_unit(name) or DEFAULT_UNIT
    notes.append(f"The times in {name!r} are counted in {unit}s. time_unit= chooses another unit.")
    start = None if counting.origin is None else as_moment("origin", counting.origin, dayfirst)
    return Data(seconds / SECONDS[unit], others, name, groups, start, time_unit=unit, dayfirst=dayfirst)


def _as_text(cells: np.ndarray) -> np.ndarray:
    return cells if cells.dtype == float else np.array([str(cell) for cell in cells], dtype=object)


def _rows_with_a_time(
    names: list[str], columns: dict[str, np.ndarray], lines: Sequence[int], notes: list[str]
) -> tuple[dict[str, np.ndarray], Sequence[int]]:
    blank = np.any([is_blank(columns[name]) for name in names], axis=0)
    where = " or ".join(map(repr, names))
    if blank.all():
        raise InputError(f"The time column {where} is empty. Choose another with time=.")
    if not blank.any():
        return columns, lines
    gaps = [line for line, empty in zip(lines, blank) if empty]
    notes.append(
        f"{WARNING}{len(gaps)} row(s) have no time in {where}, and were left out: "
        f"line {first_few(gaps, _MOST_LINES_NAMED)}."
    )
    return {k: v[~blank] for k, v in columns.items()}, [line for line, empty in zip(lines, blank) if not empty]


def _moments(
    chosen: TimeColumns, columns: dict[str, np.ndarray], lines: Sequence[int], counting: Counting, notes: list[str]
) -> tuple[list[datetime] | None, bool | None]:
    """The date of each row, or None if the times are not dates, and whether days come first."""
    name, weeks = chosen.main, counting.weeks
    if name is None:
        names = " and ".join(map(repr, chosen.required))
        return first_days(from_columns(chosen.parts, columns, lines), lines, names, weeks, notes), counting.dayfirst
    cells = columns[name]
    if looks_like_periods(name, cells, weeks is not None):
        parts = from_cells(name, cells, lines, weeks is not None)
        return first_days(parts, lines, repr(name), weeks, notes), counting.dayfirst
    if cells.dtype == float:
        if not are_serial_dates(name, cells):
            return None, counting.dayfirst
        notes.append(f"The numbers in {name!r} were read as a spreadsheet's serial dates.")
        return [_SPREADSHEET_ZERO + timedelta(days=day) for day in cells], counting.dayfirst
    if looks_like_durations(cells):
        return None, counting.dayfirst
    found, dayfirst, zoned = as_dates(name, with_first_of_month(name, cells, lines), lines, counting.dayfirst)
    if all(zoned):
        notes.append(
            f"The times in {name!r} have a time zone, and were converted to UTC. Dates that are shown are in UTC."
        )
    elif any(zoned):
        notes.append(
            f"{WARNING}The times in {name!r} were converted to UTC. Some have no time zone, and were taken to be in "
            f"UTC, first on line {lines[zoned.index(False)]}."
        )
    return in_one_century(name, list(cells), found, notes), dayfirst


def _origin(given: object, cells: np.ndarray | None, dayfirst: bool | None) -> datetime:
    """The date at time zero. One with no zone is in that of a DataFrame's column, as pandas would compare them."""
    origin = as_moment("origin", given, dayfirst)
    zone = None if cells is None else getattr(cells[0], "tzinfo", None)
    if zone is None or has_zone(given):
        return origin
    import pandas as pd

    return as_moment("origin", pd.Timestamp(origin).tz_localize(zone, True, "shift_forward"), dayfirst)


def _time_of_day(name: str, cells: np.ndarray, lines: Sequence[int], notes: list[str]) -> np.ndarray:
    """The seconds since midnight in a column of clock times, of hours, or of numbers such as 1430."""
    blank = is_blank(cells)
    known, known_lines = cells[~blank], np.asarray(lines)[~blank].tolist()
    seconds = np.zeros(len(cells))
    if cells.dtype == object:
        form, seconds[~blank] = "time of day", as_durations(name, known, known_lines, HOURS_FIRST)
    elif (known < 1).all():
        form, seconds[~blank] = "fraction of the day", known * DAY
    elif (known * HOUR <= DAY).all():
        form, seconds[~blank] = "hour of the day", known * HOUR
    else:
        hours, minutes = np.divmod(known, 100)
        # Sixty minutes or more prove that these are no such numbers.
        form, seconds[~blank] = "time of day", np.where(minutes * MINUTE < HOUR, hours * HOUR + minutes * MINUTE, -1)
    for k in np.flatnonzero((seconds < 0) | (seconds > DAY))[:1]:
        raise InputError(f"Line {lines[k]}, column {name!r}: {str(cells[k])!r} is not a time of day.")
    notes.append(f"{name!r} was read as the {form}. time= with one column leaves it aside.")
    if blank.any():
        gaps = np.asarray(lines)[blank].tolist()
        notes.append(f"{WARNING}Rows with nothing in {name!r} were put at midnight: line {first_few(gaps)}.")
    return seconds


def _on_the_day(name: str, days: list[datetime], seconds: np.ndarray) -> list[datetime]:
    if any(day.time() != datetime.min.time() or day.date() == datetime.max.date() for day in days):
        raise InputError(f"A time of day cannot be added to the dates in {name!r}. Name that column alone in time=.")
    return [day + timedelta(seconds=of_day) for day, of_day in zip(days, seconds.tolist())]
