"""The dates of numbered weeks, in the calendars that surveillance data use."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from .._support.errors import InputError
from .notes import first_few

ISO = "iso"
MMWR = "mmwr"
JANUARY = "january"
RUNNING = "running"
CALENDARS = {
    ISO: "ISO weeks, which start on Monday",
    MMWR: "MMWR weeks, which start on Sunday",
    JANUARY: "blocks of seven days from 1 January",
    RUNNING: "running on, seven days each, with a week 53 only where the file has one",
}
LEAP_WEEK = 53
_WEEK = timedelta(days=7)

YearWeek = tuple[int, int]


def week_starts(
    weeks: Sequence[YearWeek], lines: Sequence[int], names: str, calendar: str | None, notes: list[str]
) -> list[datetime]:
    """The first day of each week. `names` are those of the columns, which may say what the calendar is."""
    present = set(weeks)
    long_years = {year for year, week in present if week == LEAP_WEEK}
    reason = ""
    if calendar is None:
        calendar, reason = _inferred(weeks, lines, names)
    if calendar in (ISO, MMWR):
        for line, (year, week) in zip(lines, weeks):
            if week == LEAP_WEEK and not _is_long(year, calendar):
                raise InputError(
                    f"Line {line}: {year} has no week 53 in {CALENDARS[calendar]}. Correct it, or pass "
                    "weeks='january' if week 1 always starts on 1 January, or weeks='running' for seven days each."
                )
        if skipped := _skipped(present, calendar):
            reason += f" Week 53 of {first_few(skipped)} is not in the file."
    notes.append(f"The weeks were read as {CALENDARS[calendar]}, and each is dated by its first day.{reason}")
    years = sorted({year for year, _ in present})
    if calendar == RUNNING:
        first_days = {years[0]: _first_day(years[0], ISO)}
        for year in range(years[0], years[-1]):
            first_days[year + 1] = first_days[year] + (LEAP_WEEK if year in long_years else LEAP_WEEK - 1) * _WEEK
    else:
        first_days = {year: _first_day(year, calendar) for year in years}
    return [first_days[year] + (week - 1) * _WEEK for year, week in weeks]


def _first_day(year: int, calendar: str) -> datetime:
    if calendar == JANUARY:
        return datetime(year, 1, 1)
    if calendar == ISO:
        return datetime.fromisocalendar(year, 1, 1)
    # MMWR's week 1 holds 4 January too, and starts on Sunday, which is ISO's day 7.
    fourth = datetime(year, 1, 4)
    return fourth - timedelta(days=fourth.isoweekday() % 7)


def _is_long(year: int, calendar: str) -> bool:
    return _first_day(year + 1, calendar) - _first_day(year, calendar) == LEAP_WEEK * _WEEK


def _skipped(present: set[YearWeek], calendar: str) -> list[int]:
    """The years in which the file goes from week 52 straight to week 1, though the calendar has a week between."""
    ends = [year for year, week in present if week == LEAP_WEEK - 1 and (year + 1, 1) in present]
    return sorted(year for year in ends if (year, LEAP_WEEK) not in present and _is_long(year, calendar))


def _inferred(weeks: Sequence[YearWeek], lines: Sequence[int], names: str) -> tuple[str, str]:
    """The calendar whose long years are those of the file, and a sentence that says why."""
    present = set(weeks)
    long_years = sorted(year for year, week in present if week == LEAP_WEEK)
    named = [calendar for calendar in (ISO, MMWR) if calendar in names.casefold()]
    if named:
        return named[0], " The name of the column says so."
    # An epidemiological week is mostly the CDC's.
    likeliest = (MMWR, ISO) if "epi" in names.casefold() else (ISO, MMWR)
    if long_years:
        best = max(likeliest, key=lambda calendar: sum(_is_long(year, calendar) for year in long_years))
        return best, f" That fits the week 53 of {first_few(long_years)}. weeks= chooses another calendar."
    gapless = [calendar for calendar in likeliest if not _skipped(present, calendar)]
    if not gapless:
        year = _skipped(present, ISO)[0]
        raise InputError(
            f"Line {lines[weeks.index((year + 1, 1))]}: week 1 of {year + 1} follows week 52, and no year has a week "
            "53, which fits neither ISO nor MMWR weeks. Pass weeks='running' if each week is seven days after the one "
            "before, or weeks='iso' or weeks='mmwr' if the weeks 53 are missing."
        )
    if len(gapless) == 1:
        return gapless[0], " That fits the years without a week 53. weeks= chooses another calendar."
    return gapless[0], f" This is an assumption: weeks={gapless[1]!r} fits too."
