"""Rows of cells, each with its line number, whatever they were read from."""

import math
import re
from collections.abc import Iterable, Sequence
from datetime import datetime, time, timedelta
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._support.errors import InputError
from .cells import tidy
from .labels import EXACT_BELOW
from .moments import plain

if TYPE_CHECKING:
    import pandas as pd

MAX_BYTES = 20_000_000
MAX_CELLS = 5_000_000
MAX_COLUMNS = 2000
COMMENT = re.compile(r'\s*"?(#(?!n/?a\b|div/0!|value!|num!|null!)|//|%(?=\s|%|$))', re.IGNORECASE)

# Text is tidied.
Cell = str | float | datetime | timedelta


class Row(NamedTuple):
    """The cells of one line."""

    line: int
    cells: list[Cell]


class Span(NamedTuple):
    """A cell that is merged across the columns from `start` up to, and without, `stop`."""

    line: int
    start: int
    stop: int


class MergedDown(NamedTuple):
    """A cell that is merged down some lines, at a place in the row. Each of those rows has a copy."""

    place: int
    lines: list[int]


class Sheet(NamedTuple):
    """Rows that are not empty, the comments among them, and remarks for the user.

    Attributes:
        exact: Whether rows may not be ragged.
        delimiter: That of a text file.
        labels: The index of a DataFrame.
    """

    rows: list[Row]
    comments: list[Row]
    notes: list[str]
    exact: bool = False
    spans: Sequence[Span] = ()
    merged_down: Sequence[MergedDown] = ()
    delimiter: str | None = None
    labels: "pd.Index | None" = None


def as_cell(value: object) -> Cell:
    """What a workbook or a DataFrame holds, as a cell."""
    if isinstance(value, np.generic):
        value = plain(value) if value.dtype.kind in "mM" else value.item()
    if isinstance(value, float) and math.isfinite(value):
        return value
    if isinstance(value, datetime) and value == value:  # pandas' NaT is a datetime too
        return value
    text = str(value)
    if value is None or text in ("nan", "NaT", "<NA>"):
        return ""
    if isinstance(value, int):  # a long one may be a code, of which every digit matters
        return float(value) if abs(value) < EXACT_BELOW else text
    # A time of day stays text, since it may pass midnight and a duration does not. A period of a year is a number.
    if isinstance(value, str | time) or text.isdigit():
        return tidy(text)
    value = plain(value)
    return value if isinstance(value, datetime | timedelta) else tidy(text)


def collect(rows: Iterable[tuple[int, list[Cell]]]) -> list[Row]:
    """The rows that are not empty, from each line and its cells, within the limits of size."""
    kept, count = [], 0
    for line, cells in rows:
        count += len(cells) + 1
        while cells and cells[-1] == "":
            cells.pop()
        if count > MAX_CELLS or len(cells) > MAX_COLUMNS:
            raise InputError(f"The table is larger than the limits of {MAX_CELLS:,} cells and {MAX_COLUMNS:,} columns.")
        if cells:
            kept.append(Row(line, cells))
    return kept
