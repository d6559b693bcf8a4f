"""A column of clock times or durations as seconds."""

import re
from collections.abc import Iterable, Sequence
from datetime import datetime

import numpy as np

from .._support.errors import InputError
from .cells import dates_in
from .durations import CLOCKS, DAY, HOURS_FIRST, MINUTES_FIRST, durations, is_clock
from .names import stated_unit
from .notes import WARNING

_SAMPLE = 100
# A step over midnight is believed if it is at most this many times the longest other step.
_LONGEST_STEP = 2
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)?", re.IGNORECASE)
# A spreadsheet shows a time of more than 24 hours as a date soon after its day zero. Excel counts a 29 February 1900.
_EXCEL_MARCH = datetime(1900, 3, 1)
_DAY_ZERO = {1899: datetime(1899, 12, 30), 1900: datetime(1899, 12, 31), 1904: datetime(1904, 1, 1)}


def _seconds(cell: object) -> dict[str, float]:
    """As `durations`, but for a cell among durations: there a bare zero is one, and so is a date in 1900."""
    if cell == "0":
        return dict.fromkeys(CLOCKS, 0.0)
    if found := durations(cell):
        return found
    moments = set(dates_in(cell).values())
    if len(moments) != 1 or (moment := moments.pop().replace(tzinfo=None)).year not in _DAY_ZERO:
        return {}
    zero = _DAY_ZERO[1899 if moment.year == 1900 and moment >= _EXCEL_MARCH else moment.year]
    return dict.fromkeys(CLOCKS, (moment - zero).total_seconds())


def looks_like_durations(cells: np.ndarray) -> bool:
    """Whether most of a column's cells are clock times or durations."""
    head = [cell for cell in cells[:_SAMPLE] if cell != ""] if cells.dtype == object else []
    return any(map(durations, head)) and 2 * sum(bool(_seconds(cell)) for cell in head) > len(head)


def looks_like_clocks(cells: np.ndarray) -> bool:
    """Whether a column has durations that cannot be mistaken for labels."""
    return looks_like_durations(cells) and any(map(is_clock, cells[:_SAMPLE]))


def clock_in_name(name: str) -> str | None:
    """The meaning of 12:30 that a column's name gives."""
    if "h:m" in name.casefold() or stated_unit(name) == "hour":
        return HOURS_FIRST
    return MINUTES_FIRST if re.search("m(in)?:s", name.casefold()) or stated_unit(name) == "minute" else None


def as_durations(name: str, cells: np.ndarray, lines: Sequence[int], clock: str | None) -> np.ndarray:
    """The seconds of each cell."""
    known = {cell: _seconds(cell) for cell in set(cells)}
    for line, cell in zip(lines, cells):
        found = known[cell]
        if not found:
            raise InputError(
                f"Line {line}, column {name!r}: {str(cell)[:60]!r} is not a clock time or a duration, as the others "
                f"are. Correct it, or leave the row out with skip=[{line}]."
            )
        if clock is None and found[HOURS_FIRST] != found[MINUTES_FIRST]:
            raise InputError(
                f"Line {line}, column {name!r}: {cell!r} can be hours and minutes, or minutes and seconds. "
                f"Pass clock={HOURS_FIRST!r} for the first, or clock={MINUTES_FIRST!r} for the second."
            )
    return np.array([known[cell][clock or HOURS_FIRST] for cell in cells])


def may_pass_midnight(cells: np.ndarray, seconds: np.ndarray) -> bool:
    """Whether some times may be those of a clock that starts again each day."""
    return seconds.max() < DAY and all(isinstance(cell, str) and _TIME_OF_DAY.fullmatch(cell) for cell in set(cells))


def past_midnight(
    name: str,
    seconds: np.ndarray,
    lines: Sequence[int],
    groups: np.ndarray,
    others: Iterable[np.ndarray],
    midnight: bool | None,
    notes: list[str],
) -> np.ndarray:
    """Times of day, with a day added each time that they pass midnight. `others` are the table's other columns."""
    order = np.argsort(groups, kind="stable")
    is_same_group = np.diff(groups[order]) == 0
    if midnight is False or not (np.diff(seconds[order])[is_same_group] < 0).any():
        return seconds
    if np.count_nonzero(np.diff(groups)) > groups.max():
        # Groups that take turns share one clock, and one of them may be first read after midnight.
        order, is_same_group = np.arange(len(seconds)), np.ones_like(is_same_group)
    steps = np.where(is_same_group, np.diff(seconds[order]), 0.0)
    falls = steps < 0
    line = lines[order[np.argmax(falls) + 1]]
    if midnight is None:
        is_smooth = (steps[falls] + DAY).max() <= _LONGEST_STEP * steps.max()
        is_labelled = not falls.all() and any(_changes_at(falls, column[order]) for column in others)
        is_descending = steps.max() <= 0 and falls.sum() > 1
        if is_descending or is_labelled and not is_smooth:
            return seconds
        if is_labelled or not is_smooth:
            raise InputError(
                f"Line {line}, column {name!r}: the time goes back. Pass midnight=True if the clock has passed "
                "midnight, midnight=False if the rows are out of order, or group= if another series starts here."
            )
    notes.append(
        f"{WARNING * (midnight is None)}The times in {name!r} go back on line {line}, and were taken to pass midnight "
        "wherever they do. midnight=False reads them as they stand."
    )
    days = np.zeros(len(seconds))
    for row, previous, is_same, is_fall in zip(order[1:], order, is_same_group, falls):
        days[row] = days[previous] + is_fall if is_same else 0
    return seconds + days * DAY


def _changes_at(falls: np.ndarray, column: np.ndarray) -> bool:
    """Whether a column may label the series that start where the time falls."""
    changes = column[1:] != column[:-1]
    return bool(changes[falls].all() and not changes[~falls].any())
