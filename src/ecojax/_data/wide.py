"""Tables with a row for each series, whose columns are named by dates, years or other times."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from itertools import pairwise

import numpy as np

from .._support.errors import InputError
from .cells import as_text, is_date, is_missing, is_number, is_value, key
from .data import Data, column_name, find_column, group_numbers
from .date_columns import is_month_and_number
from .durations import durations
from .layout import Table, find_table, refuse_merged
from .names import is_summary, is_time_name, unused
from .notes import first_few
from .options import Options
from .periods import is_marked_period
from .reshaping import VALUE, check_stacked_size, widened
from .rows import Row, Sheet
from .series import converted, read_series
from .wells import WELL, in_range, is_well

# The kinds of time that a column's name can be.
_DATE = "date"
_YEAR = "year"
_DURATION = "duration"
_NUMBER = "number"
# "2001", R's "X2001", "Y2001", and the World Bank's "2001 [YR2001]".
_YEAR_NAME = re.compile(r"(?:x|y|yr|year)?[ _.]?(1[5-9]\d\d|2[01]\d\d)(?: \[yr\1\])?", re.IGNORECASE | re.ASCII)
_NUMBER_NAME = re.compile(r"[a-z]{0,4}[ _.]?(-?\d+(?:[.,]\d+)?)", re.IGNORECASE | re.ASCII)
_ROWS_SEARCHED = 100
_ROWS_SAMPLED = 20
_MOST_YEARS_APART = 25


def _time_in(cell: object) -> tuple[str, str] | None:
    """What kind of time a column's name is, and that time as a cell would have it."""
    text = as_text(cell)
    if match := _YEAR_NAME.fullmatch(text):
        return _YEAR, match[1]
    bare = re.sub(r"^[xX](?=\d)", "", text)  # R puts an X before a name that starts with a digit
    if is_date(bare) or is_marked_period(bare) or is_month_and_number(bare):
        return _DATE, bare
    if durations(text):
        return _DURATION, text
    match = _NUMBER_NAME.fullmatch(text)
    return (_NUMBER, match[1]) if match else None


def find_header(sheet: Sheet, options: Options) -> Row | None:
    """The row whose names are times, if the table is of that shape."""
    layout = options.layout
    if layout.wide is False:
        return None
    rows = [row for row in sheet.rows[:_ROWS_SEARCHED] if row.line not in layout.skip]
    fullest = 0
    for k, row in enumerate(rows):
        filled = sum(cell != "" for cell in row.cells)
        # Below a row that is as full, such a row is data, which happen to be dates or to look like years.
        may_be_header = filled > fullest if layout.header is None else row.line == layout.header
        if may_be_header and _names_times(row, rows[k + 1 : k + 1 + _ROWS_SAMPLED], options):
            return row
        fullest = max(fullest, filled)
    if layout.wide:
        raise InputError("No line names its columns by dates or times, above numbers. Check wide= and header=.")
    return None


def _timed(cells: Sequence[object]) -> dict[int, tuple[str, str]]:
    """The places of the names that are times. Among dates or years, "ISO3" or "N0" is not one."""
    found = {k: time for k, cell in enumerate(cells) if (time := _time_in(cell))}
    kinds = Counter(kind for kind, _ in found.values())
    if not kinds:
        return {}
    # A spreadsheet's times turn into dates after a day, and seconds pass through the numbers of years.
    families = ({_DATE, _DURATION}, {_YEAR}, {_YEAR, _NUMBER})
    has_bare_numbers = any(kind == _NUMBER and is_number(cells[k]) for k, (kind, _) in found.items())
    usable = families if has_bare_numbers or kinds[_NUMBER] > len(found) / 2 else families[:2]
    family = max(usable, key=lambda members: sum(kinds[kind] for kind in members))
    return {k: time for k, time in found.items() if time[0] in family}


def _names_times(row: Row, below: list[Row], options: Options) -> bool:
    timed = _timed(row.cells)
    if len(timed) < 2:
        return False
    values = [cell for lower in below for k, cell in enumerate(lower.cells) if k in timed and not is_missing(cell)]
    if 2 * sum(map(is_number, values)) <= len(values):
        return False
    if options.layout.wide:
        return True
    labels = {k: as_text(cell) for k, cell in enumerate(row.cells) if k not in timed}
    if any(map(is_value, labels.values())) or any(find_column(name, labels.values()) for name in options.time):
        return False
    time_named = [k for k, name in labels.items() if is_time_name(name)]
    if any(_holds_times([lower.cells[k] for lower in below if k < len(lower.cells)]) for k in time_named):
        return False  # a column for each cohort or year, against the day or the week
    kinds = {kind for kind, _ in timed.values()}
    if kinds <= {_DATE, _DURATION}:
        return True
    if kinds == {_YEAR}:
        steps = np.diff([int(year) for _, year in timed.values()])
        is_ordered = (steps > 0).all() or (steps < 0).all()
        return bool(labels) and bool(is_ordered and np.abs(steps).max() <= _MOST_YEARS_APART)
    # Plain numbers are times only if the corner says so.
    is_bare = all(is_number(row.cells[k]) for k in timed)
    return is_bare and list(labels) == [0] and (bool(time_named) or key(labels[0]) == WELL)


def _holds_times(cells: list[object]) -> bool:
    return len({cell for cell in cells if is_value(cell) or durations(cell) or is_marked_period(cell)}) > 1


def read_wide(sheet: Sheet, header: Row, options: Options, notes: list[str]) -> Data:
    """A row for each series and time. The columns that identify the series are the group."""
    long = options.long
    timed = _timed(header.cells)
    _check_names(header, timed)
    skip = set(options.layout.skip)
    if is_summary((last := sheet.rows[-1]).cells[0]) and len([row for row in sheet.rows if row.line > header.line]) > 2:
        notes.append(f"Line {last.line} sums up the others, and was passed over.")
        skip.add(last.line)
    table = find_table(sheet, options.layout._replace(header=header.line, skip=skip))
    if table.restarts:
        raise InputError(f"Line {table.restarts[0]} starts another table. Choose one with table=1, table=2 and so on.")
    names = [as_text(header.cells[k]) for k in timed]
    refuse_merged((name, lines) for name, lines in table.merged.items() if name in names)
    if any(key(name) == WELL for name in table.columns):
        table = in_range(table, names, notes)
    columns, groups = converted(table, options, names, notes)
    if both := set(groups) & set(names):
        raise InputError(f"{both.pop()!r} is read as a time, and cannot be the group. Pass wide=False if it is none.")
    values = np.column_stack([columns.pop(name) for name in names])
    check_stacked_size(values.size, len(columns) + 2)

    # In "Year, 1900, 1901" above "hare, 30, 47", the corner names the times and the rows are the variables.
    corner = next(iter(columns)) if len(columns) == 1 and is_time_name(next(iter(columns))) and not groups else None
    if corner is not None and columns[corner].dtype == object:
        columns = {"series": columns[corner]}
        long = ("series", VALUE) if long is None else long
    else:
        corner = None
    axis = _axis(corner, header, timed, columns, options, notes)
    spread = {column_name(name, [*columns, VALUE]) for name in long} if isinstance(long, tuple | list) else set()
    groups = groups or _identifying(columns, spread, table.lines)
    value = unused(VALUE, columns)
    told_apart = f", with a group for each {' and '.join(map(repr, groups))}" if groups else ""
    notes.append(
        f"The {len(names)} names from {names[0]!r} to {names[-1]!r} were read as times, and the numbers below them "
        f"became the column {value!r}{told_apart}. wide=False keeps the table as it is."
    )
    if len(groups) == 1 and all(map(is_well, columns[groups[0]])):
        columns, values = _without_empty_wells(columns, groups[0], values, notes)
    stacked = {value: values.ravel(), **{name: np.repeat(cells, len(names)) for name, cells in columns.items()}}
    data = replace(axis, times=np.tile(axis.times, len(values)), columns=stacked, group=groups, _source=None)
    return widened(data, long or False, notes)


def _check_names(header: Row, timed: dict[int, tuple[str, str]]) -> None:
    for before, after in pairwise(timed):
        if odd := [as_text(cell) for cell in header.cells[before + 1 : after] if cell != ""]:
            raise InputError(
                f"Line {header.line}: the name {odd[0][:60]!r} stands among times, but is not one. "
                "Correct it, or pass wide=False."
            )
    time, count = Counter(text for _, text in timed.values()).most_common(1)[0]
    if count > 1:
        raise InputError(f"Line {header.line}: {count} columns are named by {time!r}. Correct it, or pass wide=False.")


def _axis(
    corner: str | None,
    header: Row,
    timed: dict[int, tuple[str, str]],
    columns: dict[str, np.ndarray],
    options: Options,
    notes: list[str],
) -> Data:
    """The times in the header, as data with no columns."""
    kinds = {kind for kind, _ in timed.values()}
    usual = {frozenset([_DATE]): "date", frozenset([_YEAR]): "year"}.get(frozenset(kinds), "time")
    name = corner or unused(usual, columns)
    # Date cells stay such, since a spreadsheet may have swapped their days and months.
    cells = [header.cells[k] if isinstance(header.cells[k], datetime) else text for k, (_, text) in timed.items()]
    table = Table({name: cells}, [header.line] * len(timed))
    return read_series(table, options._replace(time=[name], group=[], text=[], missing=[]), notes)


def _identifying(columns: dict[str, np.ndarray], spread: set[str], lines: list[int]) -> tuple[str, ...]:
    """The columns that tell the rows apart. If none do, a column of their lines is added to `columns`."""

    def distinct(names: list[str]) -> int:
        labels = [columns[name] for name in (*names, *spread) if name in columns]
        return group_numbers(labels, len(lines)).max() + 1

    for name, cells in columns.items():
        columns[name] = cells if cells.dtype == float else np.array([str(cell) for cell in cells], dtype=object)
    free = [name for name in columns if name not in spread]
    texts = [name for name in free if columns[name].dtype == object]
    found = [name for name in texts if len(set(columns[name])) > 1] or (texts if not spread else [])[:1]
    for name in (name for name in free if columns[name].dtype == float and not (columns[name] % 1 != 0).any()):
        if distinct(found) < distinct([*found, name]):
            found.append(name)
    if distinct(found) < len(lines):
        found.append(unused("line", columns))
        columns[found[-1]] = np.array(lines, dtype=float)
    return tuple(found)


def _without_empty_wells(
    columns: dict[str, np.ndarray], well: str, values: np.ndarray, notes: list[str]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    empty = np.isnan(values).all(axis=1)
    if empty.any():
        notes.append(f"Wells with no readings were left out: {first_few(columns[well][empty].tolist())}.")
    return {name: cells[~empty] for name, cells in columns.items()}, values[~empty]
