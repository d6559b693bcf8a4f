"""The options of `read_data` that several steps of the reading share."""

from collections.abc import Collection
from datetime import date
from typing import NamedTuple


class _Default(str):
    """Text that can be told, by its identity, from the same text given by a user."""


# Durations under a name such as "Time [s]" keep that unit unless another was asked for, which may be "day".
DEFAULT_UNIT: str = _Default("day")
JOIN = "join"


class Layout(NamedTuple):
    """Where the table is, and what shape it has."""

    header: int | None
    skip: Collection[int]
    table: int | str | None
    wide: bool | None
    wells: bool | None


class Counting(NamedTuple):
    """How dates and durations become numbers."""

    unit: str
    is_unit_given: bool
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
    missing: list[object] | None
    decimal: str | None
    layout: Layout
    counting: Counting
