"""Finding the header and the body of a table among titles, units and footnotes."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice, zip_longest
from typing import NamedTuple

from .._support.errors import InputError
from .cells import as_text, is_missing, is_number, is_value, key
from .names import TIME_NAME, is_summary, is_time_name, unit_of_numbers, unused
from .options import JOIN, Layout
from .rows import Cell, MergedDown, Row, Sheet, Span

_FOOTNOTE = re.compile(r"source|note|total|sum|mean|average|\*|\(|\d+ rows", re.IGNORECASE)
# So many of the lines that are passed over get a note each.
_MOST_NOTED = 20
# So many rows show which columns hold numbers.
_ROWS_SAMPLED = 300


class Table(NamedTuple):
    """The cells of each column by name, and the line of each row.

    Attributes:
        turned: The line of each column that was a row in the file.
        restarts: The lines on which the header stands again.
        units: The unit of time of each column that has one in a row below its name.
        merged: For each column with a number that is merged down several rows, the lines of the first.
    """

    columns: dict[str, list[Cell]]
    lines: list[int]
    turned: Mapping[str, int] = {}
    restarts: Sequence[int] = ()
    units: Mapping[str, str] = {}
    merged: Mapping[str, list[int]] = {}

    def lines_of(self, name: str) -> list[int]:
        """The line of each cell of a column."""
        return [self.turned[name]] * len(self.lines) if name in self.turned else self.lines


def chosen_table(table: int | str | None, count: int) -> int | None:
    """The place of the table that was asked for among `count`, or None for all."""
    if table is None or table == JOIN:
        return None
    if table not in range(1, count + 1):
        raise InputError(f"table={table!r} is not there: tables count from 1, and the sheet has {count}.")
    return int(table) - 1


def find_table(sheet: Sheet, layout: Layout) -> Table:
    """The table in a sheet. Every line that is passed over, other than a comment, gets a note."""
    header, skip = layout.header, set(layout.skip)
    rows = [row for row in sheet.rows if row.line not in skip]
    if not any(is_value(cell) for row in rows[:1000] for cell in row.cells):
        raise InputError("There is no table of numbers. If the delimiter is unusual, pass delimiter=.")
    if header is None:
        head = guess_header(sheet, rows)
    else:
        head = next((row for row in rows + sheet.comments if row.line == header), None)
    if header and head is None:
        raise InputError(f"header={header} is not a line with names. Lines count from 1.")
    head, rows, restarts = _one_of_the_stack(head, rows, layout.table)
    body, passed = _body_and_rest(rows, head.line if head else 0, restarts)
    for row in passed[:_MOST_NOTED]:
        text = " ".join(str(cell) for cell in row.cells if cell != "")
        sheet.notes.append(f"Line {row.line} is not data, and was passed over: {text[:60]!r}.")
    if len(passed) > _MOST_NOTED:
        sheet.notes.append(f"{len(passed) - _MOST_NOTED} more lines were passed over.")
    if not body:
        raise InputError("The table has a header but no rows.")
    names = [as_text(cell) for cell in head.cells] if head else [""] * max(len(row.cells) for row in body)
    if head is None:
        sheet.notes.append("There is no header, so the columns are named by number.")
    elif all(len(row.cells) == len(names) + 1 and row.cells[0] == str(k) for k, row in enumerate(body, 1)):
        names = ["", *names]  # R writes no name above its row numbers
    check_lengths(body, len(names), sheet.exact)
    _check_spans(sheet.spans, names, body)
    below_names = [row for row in passed + sheet.comments if head and head.line < row.line < body[0].line]
    units = {
        name: unit
        for row in below_names
        for name, cell in zip(names, row.cells)
        if (unit := unit_of_numbers(str(cell)))
    }
    columns = named_cells(names, body, sheet.notes)
    merged = merged_numbers(sheet.merged_down, body)
    places = (k for k, name in enumerate(names) if name or any(row.cells[k : k + 1] not in ([], [""]) for row in body))
    merged_by_name = {name: merged[place] for name, place in zip(columns, places) if place in merged}
    return Table(columns, [row.line for row in body], restarts=sorted(restarts), units=units, merged=merged_by_name)


def merged_numbers(areas: Sequence[MergedDown], rows: list[Row]) -> dict[int, list[int]]:
    """By place in the row, the lines of the first number that is merged down several of some rows."""
    cells_on = {row.line: row.cells for row in rows} if areas else {}
    found: dict[int, list[int]] = {}
    for place, spanned in areas:
        lines = [line for line in spanned if line in cells_on]
        if len(lines) > 1 and is_number(cells_on[lines[0]][place]):
            found.setdefault(place, lines)
    return found


def refuse_merged(measurements: Iterable[tuple[str | int, list[int]]]) -> None:
    """Refuse a measurement, given by its column and lines, that may hold for each row or be their sum."""
    for column, lines in measurements:
        raise InputError(
            f"Lines {lines[0]} to {lines[-1]}, column {column!r}: one number is merged down the rows, and may hold for "
            "each or be their sum. Unmerge it, and give each row its number or leave it empty. If the column holds "
            "labels, name it in group= or text=."
        )


def _body_and_rest(rows: list[Row], header: int, restarts: set[int]) -> tuple[list[Row], list[Row]]:
    """The rows of data below the header's line, and in order the titles, units, remarks and repeated headers."""
    body: list[Row] = []
    passed = [row for row in rows if row.line < header]
    for row in (row for row in rows if row.line > header):
        may_be_remark = not body or len(row.cells) - row.cells.count("") == 1 or all(map(is_missing, row.cells))
        is_remark = may_be_remark and not any(map(is_value, row.cells))
        (passed if is_remark or row.line in restarts else body).append(row)
    # A footnote of several words splits into cells, but it comes after the last row with a time.
    while len(body) > 1 and is_value(body[0].cells[0]) and _FOOTNOTE.match(str(body[-1].cells[0])):
        passed.append(body.pop())
    # Below rows that start with a label, a spreadsheet's row of totals may have summed the times as well.
    while len(body) > 2 and is_summary(label := body[-1].cells[0]) and all(row.cells[0] != label for row in body[:-1]):
        passed.append(body.pop())
    return body, sorted(passed)


def _check_spans(spans: Sequence[Span], names: list[str], body: list[Row]) -> None:
    """Refuse a number that is merged across several named columns. It may hold for each, or be their sum."""
    cells_on = {row.line: row.cells for row in body} if spans else {}
    for line, start, stop in spans:
        covered = [name for name in names[start:stop] if name]
        if len(covered) > 1 and any(map(is_number, cells_on.get(line, [])[start:stop])):
            raise InputError(
                f"Line {line} has one number merged across the columns {covered[0]!r} to {covered[-1]!r}. "
                f"Give each its own cell, or leave the row out with skip=[{line}]."
            )


def check_lengths(rows: list[Row], width: int, exact: bool) -> None:
    """Refuse a row that is longer than the header, or shorter if rows must be `exact`."""
    for row in rows:
        if len(row.cells) > width or (exact and len(row.cells) < width):
            raise InputError(
                f"Line {row.line} has {len(row.cells)} cells, but the header has {width}. "
                f"Check delimiter= and header=, or leave it out with skip=[{row.line}]."
            )


def named_cells(names: list[str], body: list[Row], notes: list[str]) -> dict[str, list[Cell]]:
    """The cells of each column that has a name or any content."""
    columns: dict[str, list[Cell]] = {}
    for k, given in enumerate(names):
        cells = [row.cells[k] if k < len(row.cells) else "" for row in body]
        if given and given not in columns:
            columns[given] = cells
        elif given or any(cell != "" for cell in cells):
            name = unused(f"{given or 'column'} {k + 1}", [*names, *columns])
            columns[name] = cells
            if given:
                notes.append(f"Column {k + 1} repeats the name {given!r}, and is called {name!r}.")
    return columns


def _one_of_the_stack(
    head: Row | None, rows: list[Row], table: int | str | None
) -> tuple[Row | None, list[Row], set[int]]:
    """The header and the rows of the table that was asked for, and the lines among them that repeat the header."""
    if head is None:
        chosen_table(table, 1)
        return head, rows, set()
    times = [(k, cell) for k, cell in enumerate(head.cells) if isinstance(cell, str) and is_time_name(cell)][:1]

    def is_header(row: Row) -> bool:
        names_the_time = any(row.cells[k : k + 1] == [name] for k, name in times)
        return row.cells == head.cells or names_the_time and len(row.cells) > 1 and not any(map(is_value, row.cells))

    below = [row for row in rows if row.line > head.line]
    # A second row of names that comes before any numbers belongs to the first header.
    first_values = next((row.line for row in below if any(map(is_value, row.cells))), head.line)
    heads = [head, *(row for row in below if row.line > first_values and is_header(row))]
    wanted = chosen_table(table, len(heads))
    if wanted is not None:
        start = heads[wanted].line if wanted else 0
        end = heads[wanted + 1].line if wanted + 1 < len(heads) else rows[-1].line + 1
        return heads[wanted], [row for row in rows if start <= row.line < end], set()
    for other in (row for row in heads if row.cells != head.cells):
        raise InputError(
            f"Line {other.line} starts another table, with other columns. Choose one with table=1, table=2 and so on."
        )
    return head, rows, {row.line for row in heads[1:]}


def mostly_values(rows: list[list[Cell]]) -> list[bool]:
    """For each column of some rows, whether most of it is numbers, dates or clock times."""
    return [2 * sum(map(is_value, column)) > len(rows) for column in zip_longest(*rows, fillvalue="")]


def guess_header(sheet: Sheet, rows: list[Row]) -> Row | None:
    """The row with the names of the columns, if there is one. It may be a comment."""
    with_values = (row.cells for row in rows if any(map(is_value, row.cells)))
    numeric = mostly_values(list(islice(with_values, _ROWS_SAMPLED)))
    width = len(numeric)

    def is_data(row: Row) -> bool:
        cells = [cell for cell, number in zip(row.cells, numeric) if number]
        return (
            any(map(is_value, cells))
            and all(is_value(cell) or is_missing(cell) for cell in cells)
            and len(row.cells) > 1
        )

    first = next((row for row in rows if is_data(row)), rows[-1])

    def rank(row: Row) -> tuple[bool, bool, int, int]:
        """A header fills most columns, names a time, and has many words. Of equals, the nearest to the data wins,
        or the first if they name a time."""
        words = [cell for cell in row.cells if isinstance(cell, str) and cell and not is_value(cell)]
        timed = any(TIME_NAME.match(key(w).removeprefix("sampling ")) and len(w) < 25 for w in words)
        fits = len(row.cells) <= width + 1 or not sheet.exact
        return (
            fits and 2 * sum(cell != "" for cell in row.cells) > width,
            timed and (len(row.cells) == width or not sheet.exact),
            min(len(words), width),
            -row.line if timed else row.line,
        )

    above = [row for row in rows if row.line < first.line]
    commented = [row for row in sheet.comments if row.line < first.line and len(row.cells) == len(first.cells)][-1:]
    best = max(above, key=rank, default=None)
    return best if best is not None and (rank(best)[0] or not commented) else next(iter(commented), None)
