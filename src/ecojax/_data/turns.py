"""Times whose numbers start again: weeks and months at New Year, and years of two digits at a century."""

import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from .names import DAY_OF_YEAR, MONTH, WEEK, part_of_date
from .notes import WARNING

# The last number of a year, and the same in a long year.
_LAST = {WEEK: (52, 53), MONTH: (12, 12), DAY_OF_YEAR: (365, 366)}
# A year has turned if a number falls by this share of it.
_FALL = 0.6
# A series whose first year of two digits is above this began in the 1900s.
_LATEST_START = 40


def past_new_year(name: str, numbers: np.ndarray, series: np.ndarray, notes: list[str]) -> np.ndarray:
    """Weeks, months or days that count on after New Year, if a series in the order of the file passes it just once."""
    usual, longest = _LAST.get(part_of_date(name) or "", (0, 0))
    if not usual or numbers.min() < 1 or numbers.max() > longest:
        return numbers
    length, counted, has_repeats = longest if numbers.max() == longest else usual, numbers.copy(), False
    for rows in np.split(np.argsort(series, kind="stable"), np.cumsum(np.bincount(series))[:-1]):
        changes = np.diff(numbers[rows])
        turns = np.flatnonzero(changes < -_FALL * usual)
        if len(turns) == (changes < 0).sum() == 1 and numbers[rows[-1]] < numbers[rows[0]]:
            counted[rows[turns[0] + 1 :]] += length
        elif len(turns) == (changes < 0).sum() > 0 and numbers[rows[0]] > numbers[rows].min():
            has_repeats = True
    if has_repeats:
        notes.append(
            f"{WARNING}{name!r} starts again at New Year, and several years were laid over each other. Add a column "
            "of years, or name that of the seasons in group=."
        )
        return numbers
    if (counted != numbers).any():
        notes.append(f"{WARNING}{name!r} starts again at New Year, so {length} was added to it from there on.")
    return counted


def in_one_century(name: str, cells: Sequence[object], moments: list[datetime], notes: list[str]) -> list[datetime]:
    """Dates whose years have two digits, as the shortest stretch of time that they can be."""
    if not all(isinstance(cell, str) and not re.search(r"\d{4}", cell) for cell in cells):
        return moments
    years = np.unique([moment.year % 100 for moment in moments])
    first = int(years[np.argmax(np.diff(years, prepend=years[-1] - 100))])
    start = first + (1900 if first > _LATEST_START else 2000)
    moved = [moment.replace(year=start + (moment.year - start) % 100) for moment in moments]
    if moved != moments:
        notes.append(f"The years in {name!r} have two digits, and were taken to run from {start}.")
    return moved
