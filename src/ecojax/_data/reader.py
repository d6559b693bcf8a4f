"""Reading a table of observations."""

import os
import warnings
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from .._support.errors import InputError, unknown
from .cells import is_number, key
from .columns import as_dates, convert, looks_like_dates
from .data import Data, column_name
from .layout import TIME_NAME, find_table
from .moments import as_moment, elapsed
from .sources import MAX_COLUMNS, from_file, from_frame

_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_VARIABLE_NAMES = ("species", "variable", "state", "compartment", "taxon", "name", "series", "population", "key")


def read_data(
    source: Any,
    *,
    time: str | None = None,
    group: str | Sequence[str] | None = None,
    long: tuple[str, str] | bool | None = None,
    missing: Collection[Any] | None = None,
    text: Collection[str] = (),
    decimal: str | None = None,
    dayfirst: bool | None = None,
    time_unit: str = "day",
    origin: str | datetime | None = None,
    header: int | None = None,
    skip: Collection[int] = (),
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    cumulative: str | Sequence[str] | None = None,
) -> Data:
    """Read observations from a CSV, TSV, whitespace or xlsx file, a DataFrame, or a mapping of columns.

    The options are needed only where a file is ambiguous, and the error then names the one to give.

    >>> import ecojax as ej
    >>> data = ej.read_data({"Year": [1901, 1900], "Hare": ["47,2", "n/a"]})
    >>> data.times.tolist(), data["hare"].tolist()
    ([1900.0, 1901.0], [nan, 47.2])

    Args:
        source: The path of a file of up to 20 MB, or a table.
        time: The column of times or dates. By default it is recognised by its content or its name.
        group: The column, or columns, that tell replicates or sites apart.
        long: For a long table, the column of names and the column of values. False keeps such a table as it is.
        missing: Further spellings of a missing value, such as -999.
        text: Columns to keep as text.
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether a date such as 03/04/2020 has its day first.
        time_unit: What dates are counted in: "hour", "day", "week", "month" or "year".
        origin: The date at time zero. By default the earliest.
        header: The line with the column names, counted from 1, or 0 if there is none.
        skip: Lines to leave out.
        delimiter: The character between cells.
        encoding: The encoding of a text file.
        sheet: The name of a workbook's sheet, or its number counted from 0.
        cumulative: Columns of running totals, to be turned into new counts as by `Data.new_counts`.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    if time_unit.removesuffix("s") not in _DAYS:
        raise unknown("time_unit", time_unit, _DAYS)
    is_file = isinstance(source, str | os.PathLike)
    if not (is_file or isinstance(source, Mapping) or hasattr(source, "itertuples")):
        raise InputError(
            f"The data must be the path of a file, a DataFrame or a mapping of columns, not a {type(source).__name__}."
        )
    try:
        rows = from_file(source, sheet, delimiter, encoding) if is_file else from_frame(source)
        table, notes = find_table(rows, header if is_file else 1, skip), rows.notes
        groups = tuple(column_name(name, table.columns) for name in _several(group))
        labels = {
            *(column_name(name, table.columns) for name in _several(text)),
            *(g for g in groups if not all(map(is_number, table.columns[g]))),
        }
        columns = convert(table, labels, None if missing is None else _several(missing), decimal, notes)
        name = _time_column(columns, groups, notes) if time is None else column_name(time, columns)
        columns, lines = _with_times(name, columns, table.lines, notes)
        times, origin, dayfirst = _times(
            name, columns.pop(name), lines, dayfirst, origin, time_unit.removesuffix("s"), notes
        )
        if name in groups:
            raise InputError(f"{name!r} cannot be both the time and the group.")
        columns = {
            k: v if v.dtype == float else np.array([str(c) for c in v], dtype=object) for k, v in columns.items()
        }
        times, columns = _widened(times, columns, groups, long, notes)
    except InputError as error:
        if is_file and str(source) not in str(error):
            raise type(error)(f"{source}: {error}") from None
        raise
    order = np.lexsort((times, *(np.unique(columns[g], return_inverse=True)[1] for g in reversed(groups))))
    data = Data(times[order], {k: v[order] for k, v in columns.items()}, name, groups, origin)
    data = replace(data, time_unit=time_unit.removesuffix("s") if origin else None, dayfirst=dayfirst)
    if len(set(zip(data.groups, data.times))) < len(data):
        notes.append(
            "Some times repeat, and count as repeated measurements of one population. "
            "If a column tells replicates or sites apart, pass group=."
        )
    data = replace(data, notes=tuple(notes))
    return data.new_counts(*_several(cumulative)) if cumulative else data


def _several(value: Any) -> list[Any]:
    return [] if value is None else [value] if isinstance(value, str | int | float) else list(value)


def _time_column(columns: dict[str, np.ndarray], groups: Collection[str], notes: list[str]) -> str:
    numeric = [name for name, v in columns.items() if v.dtype == float and name not in groups]
    named = sorted(
        (name for name in numeric if TIME_NAME.search(key(name))),
        key=lambda name: not TIME_NAME.match(key(name)) or name == "T",
    )
    candidates = [name for name, v in columns.items() if looks_like_dates(v)] + named
    if not candidates and not numeric:
        raise InputError(f"No column holds times or dates. The columns are: {', '.join(columns)[:200]}.")
    if not candidates:
        numeric = [name for name in numeric if name != "column 1" or "column 2" in columns] or numeric
        notes.append(
            f"No column is named as a time, so the first with numbers, {numeric[0]!r}, was taken. "
            "time= chooses another."
        )
    elif len(candidates) > 1:
        notes.append(
            f"{candidates[0]!r} was taken as the time, and not {' or '.join(map(repr, candidates[1:4]))}. "
            "time= chooses another."
        )
    return (candidates or numeric)[0]


def _with_times(
    name: str, columns: dict[str, np.ndarray], lines: list[int], notes: list[str]
) -> tuple[dict[str, np.ndarray], list[int]]:
    """The rows that have a time."""
    blank = np.isnan(columns[name]) if columns[name].dtype == float else columns[name] == ""
    if blank.all():
        raise InputError(f"The time column {name!r} is empty. Choose another with time=.")
    if blank.any():
        gaps = [str(line) for line, empty in zip(lines, blank) if empty]
        notes.append(
            f"{len(gaps)} row(s) have no time in {name!r}, and were left out: "
            f"line {', '.join(gaps[:30])}{', ...' * (len(gaps) > 30)}."
        )
        warnings.warn(notes[-1], stacklevel=3)
    return {k: v[~blank] for k, v in columns.items()}, [line for line, empty in zip(lines, blank) if not empty]


def _times(
    name: str, cells: np.ndarray, lines: list[int], day_first: bool | None, origin: Any, unit: str, notes: list[str]
) -> tuple[np.ndarray, datetime | None, bool | None]:
    if cells.dtype == float:
        if key(name) not in ("date", "datetime", "datum") or not ((cells > 10_000) & (cells < 80_000)).all():
            return cells, None, day_first
        notes.append(f"The numbers in {name!r} were read as a spreadsheet's serial dates.")
        cells = np.array([datetime(1899, 12, 30) + timedelta(days=day) for day in cells])
    moments, day_first = as_dates(name, cells, lines, day_first)
    start = min(moments) if origin is None else as_moment("origin", origin, day_first)
    notes.append(f"Times are {unit}s since {start:%Y-%m-%d}.")
    return np.array([elapsed(moment, start, unit) for moment in moments]), start, day_first


def _widened(
    times: np.ndarray, columns: dict[str, np.ndarray], groups: Collection[str], long: Any, notes: list[str]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """A long table with one column for each name."""
    if long is None or long is True:
        numeric = [name for name, v in columns.items() if v.dtype == float and name not in groups]
        names = [
            name
            for name, v in columns.items()
            if key(name) in _VARIABLE_NAMES and name not in groups and v.dtype == object and len(set(v)) > 1
        ]
        if long is True and not len(numeric) == len(names) == 1:
            raise InputError('Name the two columns of the long table, as in long=("species", "count").')
        long = (names[0], numeric[0]) if len(numeric) == len(names) == 1 else False
    if long is False:
        return times, columns
    if not isinstance(long, tuple | list) or len(long) != 2:
        raise InputError('long must be the column of names and the column of values, as in ("species", "count").')
    variable, value = (column_name(name, columns) for name in long)
    if columns[value].dtype != float:
        raise InputError(f"The column {value!r} of values holds text.")
    others = {name: v for name, v in columns.items() if name not in (variable, value)}
    spelling: dict[str, str] = {}
    labels = [spelling.setdefault(key(v), f"{v:g}" if isinstance(v, float) else v) for v in columns[variable]]
    if len(spelling) > MAX_COLUMNS or spelling.keys() & map(key, others):
        raise InputError(
            f"The names in {variable!r} cannot become columns: there are too many, or one is a column already. "
            "Pass long=False."
        )
    seen: Counter[Any] = Counter()
    places: dict[Any, tuple[int, int]] = {}
    target = []
    for k, label in enumerate(labels):
        identity = (times[k], *(str(v[k]) for v in others.values()))
        seen[identity, label] += 1
        target.append(places.setdefault((identity, seen[identity, label]), (len(places), k))[0])
    first = [k for _, k in places.values()]
    wide = {label: np.full(len(first), np.nan) for label in spelling.values()}
    for row, label, number in zip(target, labels, columns[value]):
        wide[label][row] = number
    notes.append(
        f"The table is long: each name in {variable!r} became a column of the values in {value!r}. "
        "long=False keeps it as it is."
    )
    return times[first], {**wide, **{name: v[first] for name, v in others.items()}}
