"""Picking rows by conditions that are given as text, such as "date>=2020-03-01"."""

import operator
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._support.errors import InputError, suggestion
from .cells import is_date, is_missing, tidy
from .data import Data, as_number, column_name, with_new_counts
from .date_columns import as_dates, looks_like_dates
from .moments import as_moment, written
from .notes import first_few

_COMPARISONS = {
    "<=": operator.le,
    ">=": operator.ge,
    "!=": operator.ne,
    "==": operator.eq,
    "=": operator.eq,
    "<": operator.lt,
    ">": operator.gt,
}
_CONDITION = re.compile(rf"\s*(.+?)\s*({'|'.join(_COMPARISONS)})\s*(.*?)\s*")
_EQUALITIES = ("=", "==", "!=")
# Times are floats, so a date that is made from one can fall short by some microseconds.
_ROUNDING = np.timedelta64(500, "us")


class Condition(NamedTuple):
    """A column, a sign of comparison and a value, as they were written."""

    column: str
    sign: str
    value: str

    def __str__(self) -> str:
        return repr("".join(self))


def parse_condition(text: str) -> Condition:
    """The parts of a condition. Nothing in it is executed."""
    parts = _CONDITION.fullmatch(text)
    if not parts or not parts[3] and parts[2] not in _EQUALITIES:
        raise InputError(f"Expected a condition such as 'week>0', not {text!r}.")
    return Condition(*parts.groups())


def rows_where(data: Data, conditions: Sequence[Condition], totals: Sequence[str]) -> Data:
    """The rows that meet all conditions, with the columns in `totals` turned into new counts.

    A condition that picks series, such as "site=A", comes before the counts, so that other series cannot disturb
    them. The others come after, so that the first row that is kept still has its count.
    """
    every = [data.time, *data.columns]
    counted = {data.time, *(column_name(name, every) for name in totals)}
    equalities = [condition for condition in conditions if condition.sign in _EQUALITIES]
    early = [condition for condition in equalities if column_name(condition.column, every) not in counted]
    for condition in early:
        data = _selected(data, condition)
    if totals:
        data = with_new_counts(data, totals)
    for condition in (condition for condition in conditions if condition not in early):
        data = _selected(data, condition)
    return data


def _selected(data: Data, condition: Condition) -> Data:
    name = column_name(condition.column, [data.time, *data.columns])
    cells, value, compare = data[name], tidy(condition.value), _COMPARISONS[condition.sign]
    if name == data.time and data.origin is not None and as_number(value) is None:
        rows = _by_date(data.dates_of(cells), condition, data.dayfirst)
    elif name == data.time:
        rows = compare(cells, data.time_of(value))
    elif cells.dtype == float:
        if (number := as_number(value)) is None:
            raise InputError(
                f"The column {name!r} holds numbers, and {value!r} is not one. Write it as in 0.5 or 1e-3."
            )
        rows = compare(cells, number)
    elif looks_like_dates(cells) and is_date(value):
        rows = _by_column_of_dates(name, cells, condition, data.dayfirst)
    else:
        rows = compare(cells, value)
    if not rows.any():
        raise InputError(f"No row meets the condition {condition}.{_what_there_is(data, name, value)}")
    return data.select(rows)


def _by_column_of_dates(name: str, cells: np.ndarray, condition: Condition, dayfirst: bool | None) -> np.ndarray:
    """The rows that a condition picks in a column of dates which is not the time, and so is still text."""
    known = np.array([not is_missing(cell) for cell in cells])
    try:
        moments, dayfirst, _ = as_dates(name, cells[known], [0] * len(cells), dayfirst)
    except InputError as error:
        raise InputError(f"{condition} needs dates in the {str(error).removeprefix('Line 0, ')}") from None
    rows = np.full(len(cells), condition.sign == "!=")
    rows[known] = _by_date(np.array(moments, dtype="datetime64[us]"), condition, dayfirst)
    return rows


def _by_date(moments: np.ndarray, condition: Condition, dayfirst: bool | None) -> np.ndarray:
    """A date with no time of day stands for the whole day, and a month for the whole month."""
    value = tidy(condition.value)
    start = as_moment("The value in a condition on dates", value, dayfirst)
    is_month = len(re.findall(r"\d+|[A-Za-z]{3,}", value)) == 2
    span = "ms" if ":" in value else "M" if is_month else "D"
    kind = f"datetime64[{span}]"
    return _COMPARISONS[condition.sign]((moments + _ROUNDING).astype(kind), np.datetime64(start).astype(kind))


def _what_there_is(data: Data, name: str, value: str) -> str:
    cells = data[name]
    if cells.dtype == object:
        labels = sorted(set(cells))
        near = "" if value in labels else suggestion(value, labels)
        return f"{near} {name!r} has {first_few([repr(label[:60]) for label in labels])}."
    known = cells[np.isfinite(cells)]
    if not len(known):
        return f" {name!r} has no values."
    extent = f" {name!r} goes from {known.min():g} to {known.max():g}"
    if name == data.time and data.origin is not None:
        first, last = (written(moment) for moment in data.dates_of([known.min(), known.max()]))
        extent += f", which is {first} to {last}"
    return f"{extent}."
