"""The options of `read_data` that several steps of the reading share."""

from collections.abc import Collection, Sequence
from datetime import date
from typing import NamedTuple

# Dates are counted in this, and so are durations whose column names no unit.
DEFAULT_UNIT = "day"
JOIN = "join"

# The column of names and the column of values, or whether a table is long.
Long = Sequence[str] | bool | None


class Layout(NamedTuple):
    """Where the table is, and what shape it has."""

    header: int | None
    skip: Collection[int]
    table: int | str | None
    wide: bool | None
    wells: bool | None


class Counting(NamedTuple):
    """How dates and durations become numbers. Each is None unless it was given."""

    unit: str | None
    origin: str | date | None
    dayfirst: bool | None
    weeks: str | None
    clock: str | None
    midnight: bool | None


class Options(NamedTuple):
    """All that is needed once a source has become rows of cells."""

    time: list[str]
    group: list[str]
    text: list[str]
    long: Long
    missing: list[object] | None
    decimal: str | None
    layout: Layout
    counting: Counting
    delimiter: str | None = None
