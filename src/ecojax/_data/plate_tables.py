"""Finding the tables of a plate reader's export, with the wells as columns or as rows."""

from itertools import pairwise
from typing import NamedTuple

from .cells import as_text, is_missing, is_number, is_value
from .data import find_column
from .durations import durations, is_clock
from .layout import Table, check_lengths, named_cells
from .names import is_summary, is_time_name
from .options import Options
from .rows import Row
from .wells import are_of_a_plate, is_instruments, is_well, wells_among

_ROWS_SEARCHED = 500
# Between the times and the first well that has its own name, there may be a temperature and a row of samples.
_MOST_ROWS_ABOVE = 30
_MOST_LABELS = 4


class Block(NamedTuple):
    """One table of readings, and the lines that it takes up. `wells` has the name that the file gives each well."""

    table: Table
    wells: dict[str, str]
    first_line: int
    used_lines: set[int]


def find_blocks(rows: list[Row], options: Options) -> list[Block]:
    """The tables of a plate in some rows. There are none if the rows are of another kind."""
    layout = options.layout
    if layout.wells is False or layout.header == 0:
        return []
    for k, row in enumerate(rows[:_ROWS_SEARCHED]):
        if layout.header in (None, row.line) and _is_header(row, rows[k + 1 : k + 3], options):
            return _with_wells_as_columns(rows[k:], options)
    return _with_wells_as_rows(rows, options) if layout.header is None else []


def _is_header(row: Row, below: list[Row], options: Options) -> bool:
    first_well = next((k for k, cell in enumerate(row.cells) if is_well(cell)), None)
    if first_well is None or any(map(is_value, row.cells[:first_well])):
        return False
    names = [as_text(cell) for cell in row.cells if cell != ""]
    wells = list(filter(is_well, names))
    if len(wells) == len(names) or any(find_column(name, wells) for name in options.time):
        return False
    place = _time_place(row, options)
    times = [cell for lower in below for cell in lower.cells[place : place + 1] if _is_time(cell)]
    if not times or is_value(row.cells[place]):
        return False
    return bool(options.layout.wells) or are_of_a_plate(names, any(map(is_clock, times)))


def _names_time(cell: object, options: Options) -> bool:
    return isinstance(cell, str) and (is_time_name(cell) or any(find_column(name, [cell]) for name in options.time))


def _time_place(header: Row, options: Options) -> int:
    others = [k for k, cell in enumerate(header.cells) if cell != "" and not is_well(cell)]
    return next((k for k in others if _names_time(header.cells[k], options)), others[0])


def _is_time(cell: object) -> bool:
    return is_value(cell) or bool(durations(cell))


def _with_wells_as_columns(rows: list[Row], options: Options) -> list[Block]:
    """The first of `rows` is a header."""
    place = _time_place(rows[0], options)

    def is_next_header(row: Row) -> bool:
        time = row.cells[place] if place < len(row.cells) else ""
        if time == rows[0].cells[place] and 2 * len(row.cells) > len(rows[0].cells):
            return not any(map(is_value, row.cells[: place + 2]))
        names = [] if _is_time(time) else row.cells
        return any(map(is_well, names)) and any(_names_time(cell, options) for cell in names)

    starts = [0, *(k for k in range(1, len(rows)) if is_next_header(rows[k])), len(rows)]
    blocks = []
    for start, end in pairwise(starts):
        header = rows[start]
        names = [as_text(cell) for cell in header.cells]
        wells = wells_among(names, header.line)
        body = _readings(rows[start + 1 : end], _time_place(header, options), list(wells))
        check_lengths(body, len(names), exact=False)
        if body:
            columns = named_cells([wells.get(k, name) for k, name in enumerate(names)], body, [])
            table = Table(columns, [row.line for row in body])
            samples = {well: names[k] for k, well in wells.items()}
            blocks.append(Block(table, samples, header.line, {header.line, *table.lines}))
    return blocks


def _readings(rows: list[Row], time: int, wells: list[int]) -> list[Row]:
    """The rows that are readings, and not remarks, results, or the empty rows of a run that was stopped."""

    def shape(row: Row) -> tuple[bool, ...]:
        is_word = [not (is_value(cell) or is_missing(cell)) for cell in row.cells[:time]]
        return (is_number(row.cells[time]), *is_word)

    def filled(row: Row) -> int:
        return sum(row.cells[k] != "" for k in wells if k < len(row.cells))

    body: list[Row] = []
    doubtful: list[Row] = []
    is_after_remark = False
    for row in rows:
        is_apart = bool(body) and (is_after_remark or row.line > body[-1].line + 1)
        if is_apart and _heads_a_grid(row):
            break
        if len(row.cells) <= max(time, wells[0]):
            is_after_remark = True
            continue
        is_reading = _is_time(row.cells[time])
        if is_reading and is_apart:
            is_alike = shape(row) == shape(body[-1])
            is_reading = is_alike and (not is_after_remark or 2 * filled(row) > filled(body[-1]))
        if is_reading:
            # A row of numbers between two readings is a reading too, whose time is missing or must be refused.
            body += [*doubtful, row]
            doubtful, is_after_remark = [], False
        else:
            is_after_remark = True
            if any(is_number(row.cells[k]) for k in wells if k < len(row.cells)):
                doubtful.append(row)
    return body


def _heads_a_grid(row: Row) -> bool:
    """Whether a row numbers the columns of a plate, above a block of results."""
    cells = [as_text(cell) for cell in row.cells if cell not in ("", "<>")]
    return len(cells) > 2 and cells == [str(k + 1) for k in range(len(cells))]


def _label(row: Row) -> object:
    return row.cells[0] or next(cell for cell in row.cells if cell != "")


def _with_wells_as_rows(rows: list[Row], options: Options) -> list[Block]:
    are_wells = [is_well(_label(row)) for row in rows]
    blocks, end = [], 0
    for k in range(1, len(rows)):
        if k < end or not are_wells[k] or are_wells[k - 1]:
            continue
        for times in range(k - 1, max(k - _MOST_ROWS_ABOVE, end) - 1, -1):
            if (start := _start_of_times(rows[times], options)) is not None:
                first, end = _extent(rows, times, start, options)
                if k < end:
                    blocks.append(_turned(rows[first:end], rows[times], start))
                break
    return blocks


def _extent(rows: list[Row], times: int, start: int, options: Options) -> tuple[int, int]:
    """The place of the first row of a turned table, and of the row after its last."""

    def is_full(row: Row) -> bool:
        readings = sum(map(is_value, row.cells[start:]))
        return row.cells[:start] != [""] * start and 2 * readings > len(rows[times].cells) - start

    def carries_on(row: Row, previous: Row) -> bool:
        if is_well(_label(row)) or previous is rows[times] and is_full(row):
            return True
        is_next_table = (
            _start_of_times(row, options) is not None or first < times and _label(row) == _label(rows[first])
        )
        return row.line == previous.line + 1 and is_full(row) and not (is_next_table or is_summary(_label(row)))

    first = times - 1 if times and is_instruments(as_text(_label(rows[times - 1]))) else times
    end = times + 1
    while end < len(rows) and carries_on(rows[end], rows[end - 1]):
        end += 1
    return first, end


def _start_of_times(row: Row, options: Options) -> int | None:
    """The place of the first time in a row such as "Time [s], 0, 600"."""
    for k, cell in enumerate(row.cells[:_MOST_LABELS]):
        times = row.cells[k + 1 : k + 3]
        if _names_time(cell, options) and len(times) > 1 and all(map(_is_time, times)):
            return k + 1
    return None


def _turned(rows: list[Row], times: Row, start: int) -> Block:
    """A table whose rows are the wells, turned so that they are columns."""
    check_lengths(rows, len(times.cells), exact=False)
    count = len(times.cells) - start
    labels = [as_text(times.cells[start - 1] if row is times else _label(row)) for row in rows]
    wells = wells_among(labels, times.line)
    named = {wells.get(k, label): row for k, (label, row) in enumerate(zip(labels, rows))}
    columns = {name: (row.cells[start:] + [""] * count)[:count] for name, row in named.items()}
    table = Table(columns, [times.line] * count, {name: row.line for name, row in named.items()})
    return Block(table, {well: labels[k] for k, well in wells.items()}, rows[0].line, {row.line for row in rows})
