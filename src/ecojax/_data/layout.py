"""Finding the header and the body of a table among titles, units and footnotes."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

from .._support.errors import InputError
from .cells import is_missing, is_value, key
from .sources import Row, Sheet

TIME_NAME = re.compile(
    r"(?<![a-z])(t|times?|years?|yr|days?|weeks?|wk|months?|hours?|generations?|doy|jahr|zeit|tag|année|año|fecha|datum)(?![a-z])|date|timestamp"
)


class Table(NamedTuple):
    """The cells of each column by name, and the line of each row."""

    columns: dict[str, list[Any]]
    lines: list[int]


def find_table(sheet: Sheet, header: int | None, skip: Collection[int]) -> Table:
    """The table in a sheet. Every line that is passed over, other than a comment, gets a note."""
    rows = [row for row in sheet.rows if row.line not in skip]
    if not any(is_value(cell) for row in rows[:1000] for cell in row.cells):
        raise InputError("There is no table of numbers. If the delimiter is unusual, pass delimiter=.")
    head = (
        _guess_header(sheet, rows)
        if header is None
        else next((row for row in rows + sheet.comments if row.line == header), None)
    )
    if header and head is None:
        raise InputError(f"header={header} is not a line with names. Lines count from 1.")
    first = head.line if head else 0
    body: list[Row] = []
    passed = [row for row in rows if row.line < first]
    for row in (row for row in rows if row.line > first):
        wordy = not any(is_value(cell) for cell in row.cells)
        lone = sum(cell != "" for cell in row.cells) == 1
        repeats = head is not None and wordy and row.cells == head.cells
        (passed if wordy and (lone or repeats or not body or all(map(is_missing, row.cells))) else body).append(row)
    # A footnote of several words splits into cells, but it comes after the last row with a time.
    while (
        len(body) > 1
        and is_value(body[0].cells[0])
        and isinstance(last := body[-1].cells[0], str)
        and re.match(r"(source|note|total|sum|mean|average|\*|\(|\d+ rows)", last, re.IGNORECASE)
    ):
        passed.append(body.pop())
    for row in sorted(passed)[:20]:
        sheet.notes.append(
            f"Line {row.line} is not data, and was passed over: "
            f"{' '.join(str(c) for c in row.cells if c != '')[:60]!r}."
        )
    sheet.notes.extend([f"{len(passed) - 20} more lines were passed over."] * (len(passed) > 20))
    if not body:
        raise InputError("The table has a header but no rows.")
    names = (
        [f"{c:g}" if isinstance(c, float) else str(c) for c in head.cells]
        if head
        else [""] * max(len(row.cells) for row in body)
    )
    if head is None:
        sheet.notes.append("There is no header, so the columns are named by number.")
    elif all(len(row.cells) == len(names) + 1 for row in body) and [row.cells[0] for row in body] == [
        str(k + 1) for k in range(len(body))
    ]:
        names = ["", *names]  # R writes no name above its row numbers
    for row in body:
        if len(row.cells) > len(names) or (sheet.exact and len(row.cells) < len(names)):
            raise InputError(
                f"Line {row.line} has {len(row.cells)} cells, but the header has {len(names)}. "
                f"Check delimiter= and header=, or leave it out with skip=[{row.line}]."
            )
    columns: dict[str, list[Any]] = {}
    for k, name in enumerate(names):
        cells = [row.cells[k] if k < len(row.cells) else "" for row in body]
        if name and key(name) in map(key, columns):
            sheet.notes.append(f"Column {k + 1} repeats the name {name!r}, and is called '{name} {k + 1}'.")
            name = f"{name} {k + 1}"
        if name or any(cell != "" for cell in cells):
            columns[name or f"column {k + 1}"] = cells
    return Table(columns, [row.line for row in body])


def _guess_header(sheet: Sheet, rows: list[Row]) -> Row | None:
    sample = [row.cells for row in rows[:300] if any(map(is_value, row.cells))]
    width = max(map(len, sample))
    numeric = [sum(k < len(cells) and is_value(cells[k]) for cells in sample) > len(sample) / 2 for k in range(width)]

    def is_data(row: Row) -> bool:
        cells = [cell for cell, number in zip(row.cells, numeric) if number]
        return (
            any(map(is_value, cells))
            and all(is_value(cell) or is_missing(cell) for cell in cells)
            and len(row.cells) > 1
        )

    first = next((row for row in rows if is_data(row)), rows[-1])

    def rank(row: Row) -> tuple[Any, ...]:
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
