"""Reading a table of observations."""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from .._support.errors import InputError, unknown
from .cells import key
from .data import Data, group_numbers, take, with_new_counts
from .durations import CLOCKS, checked_unit
from .layout import find_table, merged_numbers, refuse_merged
from .notes import WARNING, raise_warnings
from .options import JOIN, Counting, Layout, Options
from .plate_tables import find_blocks
from .plates import read_plate
from .reshaping import widened
from .rows import Sheet
from .series import read_series
from .sources import from_file, from_frame
from .weeks import CALENDARS
from .wells import WELL, is_well
from .wide import find_header, read_wide


def read_data(
    source: Any,
    *,
    time: str | Sequence[str] | None = None,
    group: str | Sequence[str] | None = None,
    long: tuple[str, str] | bool | None = None,
    missing: Collection[str | float] | None = None,
    text: Collection[str] = (),
    decimal: str | None = None,
    dayfirst: bool | None = None,
    time_unit: str | None = None,
    origin: str | date | None = None,
    header: int | None = None,
    skip: Collection[int] = (),
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    cumulative: str | Sequence[str] | None = None,
    weeks: str | None = None,
    clock: str | None = None,
    midnight: bool | None = None,
    wide: bool | None = None,
    wells: bool | None = None,
    table: int | str | None = None,
    comments: bool | None = None,
) -> Data:
    """Read observations from a CSV, TSV, whitespace or xlsx file, a DataFrame, or a mapping of columns.

    The options are needed only where a file is ambiguous, and the error then names the one to give.

    >>> import ecojax as ej
    >>> data = ej.read_data({"Year": [1901, 1900], "Hare": ["47,2", "n/a"]})
    >>> data.times.tolist(), data["hare"].tolist()
    ([1900.0, 1901.0], [nan, 47.2])

    Args:
        source: The path of a file of up to 20 MB, or a table.
        time: The column of times or dates, or several, as in `("year", "week")` and `("date", "hour")`. By default
            they are recognised by their content or their names.
        group: The column, or columns, that tell replicates or sites apart.
        long: For a long table, the column of names and the column of values. False keeps such a table as it is.
        missing: Further spellings of a missing value, such as -999.
        text: Columns to keep as text.
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether a date such as 03/04/2020 has its day first.
        time_unit: What dates and durations are counted in: "second", "minute", "hour", "day", "week", "month" or
            "year". By default days, or for durations the unit that their column's name states.
        origin: The date at time zero. By default the earliest.
        header: The line with the column names, counted from 1, or 0 if there is none.
        skip: Lines to leave out.
        delimiter: The character between cells.
        encoding: The encoding of a text file.
        sheet: The name of a workbook's sheet, or its number counted from 0.
        cumulative: Columns of running totals, to be turned into new counts as by `Data.new_counts`.
        weeks: The calendar of numbered weeks: "iso", "mmwr", "january" or "running".
        clock: Whether 12:30 is "h:mm" or "mm:ss".
        midnight: Whether clock times that go back have passed midnight.
        wide: Whether the names of the columns are times.
        wells: Whether columns or rows named A1 to P24 are the wells of a plate.
        table: Which of the tables in one sheet to read, counted from 1, or "join".
        comments: Whether lines that start with #, // or % are comments.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    for name, choice, choices in (("weeks", weeks, list(CALENDARS)), ("clock", clock, CLOCKS)):
        if choice is not None and choice not in choices:
            raise unknown(name, choice, choices)
    if isinstance(table, str) and table != JOIN:
        raise InputError(f"table must be a number from 1, or {JOIN!r}, not {table!r}.")
    is_file = isinstance(source, str | os.PathLike)
    if not (is_file or isinstance(source, Mapping) or hasattr(source, "itertuples")):
        raise InputError(
            f"The data must be the path of a file, a DataFrame or a mapping of columns, not a {type(source).__name__}."
        )
    unit = None if time_unit is None else checked_unit(time_unit)
    options = Options(
        time=_several(time),
        group=_several(group),
        text=_several(text),
        long=long,
        missing=None if missing is None else _several(missing),
        decimal=decimal,
        layout=Layout(header if is_file else 1, set(_several(skip)), table, wide, wells),
        counting=Counting(unit, origin, dayfirst, weeks, clock, midnight),
    )
    notes: list[str] = []
    try:
        rows = from_file(source, sheet, delimiter, encoding, comments) if is_file else from_frame(source)
        notes = rows.notes
        data = _read(rows, options._replace(delimiter=rows.delimiter))
        source_rows = data._source and data._source._replace(labels=rows.labels)
        data = replace(data, notes=tuple(dict.fromkeys(notes)), _source=source_rows)
        if totals := _several(cumulative):
            data = with_new_counts(data, totals)
    except InputError as error:
        # Formulas with no values leave holes, of which the error may be only a symptom.
        causes = [note.removeprefix(WARNING) for note in notes if "no stored value" in note]
        where = f"{source}: " if is_file and str(source) not in str(error) else ""
        raise type(error)(" ".join([f"{where}{error}", *causes[:1]])) from None
    raise_warnings(data.notes)
    return data


def _several(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _read(sheet: Sheet, options: Options) -> Data:
    """The data of a sheet, whichever of the three shapes it has. What was assumed is added to the sheet's notes."""
    layout, long, notes = options.layout, options.long, sheet.notes
    rows = [row for row in sheet.rows if row.line not in layout.skip]
    restarts: Sequence[int] = ()
    if blocks := [] if layout.wide else find_blocks(rows, options):
        used = set().union(*(block.used_lines for block in blocks))
        merged = merged_numbers(sheet.merged_down, [row for row in rows if row.line in used])
        refuse_merged((place + 1, lines) for place, lines in merged.items())
        data = widened(read_plate(blocks, rows, options, notes), long or False, notes)
    elif header := find_header(sheet, options):
        data = read_wide(sheet, header, options, notes)
    else:
        table = find_table(sheet, layout)
        options = _with_wells_as_groups(table.columns, options, notes)
        data, restarts = widened(read_series(table, options, notes), long, notes), table.restarts
    if layout.wells and not data.group:
        raise InputError("wells=True was given, but no wells from A1 to P24 were found beside a time.")
    if data.time_unit is None and (options.counting.origin is not None or options.counting.unit is not None):
        notes.append(f"The times in {data.time!r} are plain numbers, which origin= and time_unit= do not change.")
    return _in_order(data, () if layout.table == JOIN else restarts, notes)


def _with_wells_as_groups(columns: Mapping[str, Sequence[object]], options: Options, notes: list[str]) -> Options:
    """The options for a table that may have a row for each well and time already."""
    wells = [name for name, cells in columns.items() if key(name) == WELL and all(map(is_well, cells))]
    if not wells or options.group or options.layout.wells is False:
        return options
    notes.append(f"Each well in {wells[0]!r} is a group. group= chooses other columns, and wells=False none.")
    return options._replace(group=wells)


def _in_order(data: Data, restarts: Sequence[int], notes: list[str]) -> Data:
    """The rows sorted by group and time, with a note if times repeat. The header stood again at `restarts`."""
    groups = group_numbers([data.columns[name] for name in data.group], len(data))
    order = np.lexsort((data.times, groups))
    if ((np.diff(groups[order]) == 0) & (np.diff(data.times[order]) == 0)).any():
        notes.append(
            "Some times repeat, and count as repeated measurements of one population. "
            "If a column tells replicates or sites apart, pass group=."
        )
    if restarts and ((np.diff(groups) == 0) & (np.diff(data.times) <= 0)).any():
        notes.append(
            f"{WARNING}The header stands again on line {restarts[0]}, and the tables were read as one, though their "
            "times do not simply run on. table=1, table=2 and so on read one alone."
        )
    return take(data, order)
