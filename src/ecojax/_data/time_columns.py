"""Which column, or columns, hold the time."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._support.errors import InputError
from .clocks import looks_like_clocks, looks_like_durations
from .data import column_name, find_column, group_numbers
from .date_columns import are_serial_dates, is_month_and_number, looks_like_dates, season_years
from .durations import DAY as SECONDS_A_DAY
from .durations import HOURS_FIRST, durations
from .names import (
    DAY,
    DAY_OF_YEAR,
    MONTH,
    QUARTER,
    WEEK,
    YEAR,
    doubt,
    hints_at_time,
    is_label_name,
    is_measurement,
    is_other_period,
    is_time_name,
    part_of_date,
    words_of,
)
from .notes import WARNING
from .periods import is_in_range, looks_like_periods, part_numbers

Columns = Mapping[str, np.ndarray]
# The parts that make a date with a year, the finest first.
_COMBINATIONS = ((MONTH, DAY), (DAY_OF_YEAR,), (WEEK,), (MONTH,), (QUARTER,), (DAY,))
_MOST_WEEKS_A_MONTH = 6
_HOURS_A_DAY = 24
# The parts of a date that are longer than a day, the longest first.
_COARSE = (YEAR, QUARTER, MONTH, WEEK)
# The biweeks, weeks and days of a year. Replicates often number 4, 12 or 24, but hardly ever one of these.
_PERIODS_A_YEAR = (26, 52, 53, 365, 366)
# These name a part of a date only if their numbers count up: M may be the males.
_INITIALS = {"q", "m", "mm", "w", "ww", "d", "period", "half"}
_HOUR_NAMES = {"hour", "hr", "stunde", "hora", "heure"}
_CLOCK_NAMES = {"time", "clock", "zeit", "uhrzeit", *_HOUR_NAMES}


class TimeColumns(NamedTuple):
    """One column of times, or a column for each part of a date. Either may have a column of the time of day."""

    main: str | None
    parts: Mapping[str, str] = {}
    clock: str | None = None

    @property
    def required(self) -> list[str]:
        """The columns without which a row has no time."""
        return [self.main] if self.main is not None else list(self.parts.values())


def named_columns(asked: Sequence[str], columns: Columns) -> TimeColumns:
    """The columns that `time=` names."""
    if len(asked) == 1 and find_column(asked[0], columns) is None and "," in str(asked[0]):
        asked = asked[0].split(",")
    names = [column_name(name, columns) for name in asked]
    if len(names) == 1:
        return TimeColumns(names[0])
    parts = {part: name for name in names if (part := part_of_date(name))}
    rest = [name for name in names if name not in parts.values()]
    if YEAR in parts and len(rest) <= 1 and any({YEAR, *others} == parts.keys() for others in _COMBINATIONS):
        return TimeColumns(None, _with_day_of_year(parts), rest[0] if rest else None)
    if len(set(names)) == len(names) == 2 and YEAR not in parts and part_of_date(names[1]) is None:
        return TimeColumns(names[0], clock=names[1])
    raise InputError(
        "time= must be one column, a date and a time of day, or the columns of a year and of its week, quarter, "
        f"month or day, which are known by their names. It is {', '.join(map(repr, names))}."
    )


def find_columns(columns: Columns, groups: Collection[str], notes: list[str]) -> TimeColumns:
    """The columns that hold the time, by their content and their names."""
    free = {name: cells for name, cells in columns.items() if name not in groups}
    dated = [name for name, cells in free.items() if _is_dated(name, cells)]
    named = sorted((name for name in free if is_time_name(name) and name not in dated), key=doubt)
    numbers = [name for name in named if free[name].dtype == float]
    candidates = dated + numbers + [name for name in named if looks_like_durations(free[name])]
    candidates += [name for name, cells in free.items() if season_years(name, cells) is not None]
    # A column that never changes, such as the date of a download, is the last resort.
    candidates.sort(key=lambda name: not _varies(free[name]))
    parts = _parts_of_dates(free, candidates[0] if candidates else None, dated, notes)
    if not parts and not candidates:
        guess = _unnamed(free, named, notes)
        if free[guess].dtype == float and is_in_range(YEAR, free[guess]).all():
            _refuse_finer([guess], YEAR, columns, groups)
        return TimeColumns(guess)
    chosen = TimeColumns(None, parts) if parts else TimeColumns(candidates[0])
    if chosen.main is not None and looks_like_clocks(free[chosen.main]) and dated:
        with_date = TimeColumns(dated[0])
        chosen = with_date if _time_of_day(with_date, free, dated, numbers) == chosen.main else chosen
    chosen = chosen._replace(clock=_time_of_day(chosen, free, dated, numbers))
    used = [name for name in (*chosen.required, chosen.clock) if name is not None]
    finest = part_of_date(used[-1])
    if finest in _COARSE:
        _refuse_finer(used, finest, columns, groups)
    taken = " with ".join(map(repr, used))
    others = [name for name in candidates if name not in used]
    rivals = [name for name in dict.fromkeys(others + named) if name not in used and part_of_date(name) != YEAR]
    identifying = [columns[name] for name in (*used, *groups)]
    if finer := [name for name in rivals if _splits(free[name], identifying)]:
        notes.append(
            f"{WARNING}{taken} was taken as the time, but rows of one time differ in {finer[0]!r}. time= chooses "
            "another column, or names a date and a time of day."
        )
    elif others:
        not_taken = " or ".join(map(repr, others[:3]))
        notes.append(f"{taken} was taken as the time, and not {not_taken}. time= chooses another.")
    return chosen


def _refuse_finer(used: list[str], finest: str, columns: Columns, groups: Collection[str]) -> None:
    """Refuse to lay rows over each other that another column puts at different times within a year, month or week."""
    identifying = [columns[name] for name in (*used, *groups)]
    no_finer = (None, *_COARSE[: _COARSE.index(finest) + 1])
    for name, cells in columns.items():
        if finest != YEAR and len(used) == 1 and _runs_on(cells, columns[used[0]]):
            continue  # a study's weeks and its days are each a time by themselves
        is_named = part_of_date(name) not in no_finer or is_other_period(name)
        if (is_named or _counts_periods(name, cells, identifying)) and _splits(cells, identifying):
            raise InputError(
                f"Rows of one {finest} differ in {name!r}, which seems to be a finer time, but no date can be made "
                "from it. Name the columns 'year', 'month' and 'day', or add one of dates or decimal years, such as "
                f"year + (biweek - 1) / 26, and name it in time=. If the rows are replicates, pass group={name!r} or "
                f"time={tuple(used)!r}."
            )


def _runs_on(cells: np.ndarray, times: np.ndarray) -> bool:
    """Whether a column's numbers never start again as the times rise."""
    return cells.dtype == times.dtype == float and not (np.diff(cells[np.lexsort((cells, times))]) < 0).any()


def _counts_periods(name: str, cells: np.ndarray, identifying: list[np.ndarray]) -> bool:
    """Whether a column counts up by one within each time, as far as a year's periods do or under a name such as M."""
    if cells.dtype != float or is_label_name(name) or not is_in_range(DAY_OF_YEAR, cells).all():
        return False
    if cells.max() not in _PERIODS_A_YEAR and name.casefold() not in _INITIALS:
        return False
    times = group_numbers([part.astype(str) for part in identifying], len(cells))
    time_steps, steps = np.diff(np.unique([times, cells], axis=1))
    within_a_time = steps[time_steps == 0]
    return len(within_a_time) > 1 and bool((within_a_time == 1).all())


def is_blank(cells: np.ndarray) -> np.ndarray:
    """Whether each cell of a column is missing."""
    return np.isnan(cells) if cells.dtype == float else cells == ""


def _is_dated(name: str, cells: np.ndarray) -> bool:
    if cells.dtype == float and not hints_at_time(name) and not is_time_name(name):
        return False
    if season_years(name, cells) is not None:
        return False
    return (
        are_serial_dates(name, cells)
        or looks_like_periods(name, cells)
        or looks_like_dates(cells)
        and not looks_like_durations(cells)
    )


def _varies(cells: np.ndarray) -> bool:
    known = cells[~is_blank(cells)]
    return bool((known != known[:1]).any())


def _splits(column: np.ndarray, labels: list[np.ndarray]) -> bool:
    """Whether some rows that agree in all of `labels` differ in a column."""
    texts = [cells.astype(str) if cells.dtype == object else cells for cells in (*labels, column)]
    return group_numbers(texts, len(column)).max() > group_numbers(texts[:-1], len(column)).max()


def _with_day_of_year(parts: dict[str, str]) -> dict[str, str]:
    """A day that has no month counts from the start of the year."""
    return {DAY_OF_YEAR if part == DAY and MONTH not in parts else part: name for part, name in parts.items()}


def _parts_of_dates(columns: Columns, first: str | None, dated: list[str], notes: list[str]) -> dict[str, str]:
    """The columns of a year and of a finer part, unless the `first` of the single columns is a better time."""
    found: dict[str, str] = {}
    numbers = {}
    for name, cells in columns.items():
        if name not in dated and (part := part_of_date(name)) and part not in found:
            values = part_numbers(part, cells)
            if len(known := values[np.isfinite(values)]):
                found[part], numbers[part] = name, known
    if YEAR not in found or is_in_range(YEAR, numbers[YEAR]).mean() <= 0.5:
        return {}
    if first is not None and first not in found.values() and _varies(columns[first]):
        is_before_year = list(columns).index(first) < list(columns).index(found[YEAR])
        if first in dated or is_before_year and columns[first].dtype == float:
            return {}
    if MONTH in found and WEEK in found and numbers[WEEK].max() <= _MOST_WEEKS_A_MONTH and numbers[MONTH].max() > 2:
        del found[WEEK]  # these count within the month
    finer = next((parts for parts in _COMBINATIONS if found.keys() >= set(parts)), None)
    if finer is None:
        return {}
    parts = _with_day_of_year({part: found[part] for part in (YEAR, *finer)})
    # The weeks or days of an experiment are a time by themselves, whatever year is written beside them.
    fits = all(is_in_range(part, numbers[as_named]).all() for part, as_named in zip(parts, (YEAR, *finer)))
    is_one_year = not _varies(columns[found[YEAR]])
    leads = list(columns).index(found[finer[0]]) < list(columns).index(found[YEAR])
    if len(finer) == 1 and first == found[finer[0]] and (is_one_year and leads if fits else is_one_year or leads):
        return {}
    if finer == (DAY,):
        notes.append(f"{WARNING}There is no month, so {found[DAY]!r} was read as the day of the year. time= undoes it.")
    return parts


def _time_of_day(chosen: TimeColumns, columns: Columns, dated: list[str], numbers: list[str]) -> str | None:
    """The column that gives the time within each of the chosen days, if there is one."""
    if chosen.main is None:
        has_days = bool(chosen.parts.keys() & {DAY, DAY_OF_YEAR})
    elif columns[chosen.main].dtype == float and chosen.main not in dated:
        has_days = part_of_date(chosen.main) in (DAY, DAY_OF_YEAR) and not (columns[chosen.main] % 1 > 0).any()
    else:
        has_days = chosen.main in dated and not any(_has_clock(cell) for cell in set(columns[chosen.main]))
    for name, cells in columns.items() if has_days else ():
        words = set(words_of(name))
        if name in chosen.required or not words & _CLOCK_NAMES or not is_time_name(name):
            continue
        if cells.dtype == object:
            seconds = [durations(cell).get(HOURS_FIRST, 0) for cell in set(cells)]
            if looks_like_clocks(cells) and max(seconds) <= SECONDS_A_DAY:
                return name
        elif not ((cells < 0) | (cells > _HOURS_A_DAY)).any():
            days = [columns[required] for required in chosen.required]
            others = [columns[other] for other in numbers if other != name]
            if _splits(cells, days) and (words & _HOUR_NAMES or any(_confirms(v, days, cells) for v in others)):
                return name
    return None


def _has_clock(cell: object) -> bool:
    return cell % 1 > 0 if isinstance(cell, float) else ":" in str(cell).removesuffix(" 00:00:00")


def _confirms(elapsed: np.ndarray, days: list[np.ndarray], hours: np.ndarray) -> bool:
    """Whether a count of hours goes up by whole days between rows of one hour, and by the hours within a day."""
    rest = elapsed - hours
    if not np.isfinite(rest).all() or not _varies(rest):
        return False
    return not _splits(rest, days) and not ((rest - rest[0]) % _HOURS_A_DAY).any()


def _unnamed(columns: Columns, named: list[str], notes: list[str]) -> str:
    """The column to take if none is a time by both its name and its content."""
    numeric = [name for name, cells in columns.items() if cells.dtype == float]
    # A first column with no name is mostly the row numbers that R or pandas wrote.
    numeric = [name for name in numeric if name != "column 1" or "column 2" in columns] or numeric
    clocks = [name for name, cells in columns.items() if looks_like_clocks(cells)]
    months = [name for name, cells in columns.items() if is_month_and_number(cells[0])]
    hinted = sorted(filter(hints_at_time, numeric), key=lambda name: (name == "T", doubt(name)))
    if named and not clocks:
        return named[0]  # reading it fails, with the line that is at fault
    guess = next(iter(clocks + hinted + months + numeric), None)
    if guess is None or is_measurement(guess):
        raise InputError(
            "No column holds dates or is named as a time. Name one with time=, or pass wide=True if the names of the "
            f"columns are the times. The columns are: {', '.join(columns)[:200]}."
        )
    notes.append(
        f"{WARNING}No column is named as a time, so {guess!r} was taken. time= confirms it or chooses another."
    )
    return guess
