"""Files and DataFrames as rows of cells, each with its line number."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from datetime import date, datetime
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from .._support.errors import InputError, unknown
from .._support.files import PathLike, decode, read_bytes
from .cells import is_missing, is_value, tidy

MAX_BYTES = 20_000_000
MAX_CELLS = 5_000_000
MAX_COLUMNS = 2000
_COMMENT = re.compile(r'\s*"?(#(?!n/?a\b|div/0!|value!|num!|null!)|//|%(?=\s|%|$))', re.IGNORECASE)


class Row(NamedTuple):
    """A cell is tidied text, a float, or a datetime."""

    line: int
    cells: list[Any]


class Sheet(NamedTuple):
    """Rows that are not empty, the comments among them, and remarks for the user. `exact` rows may not be ragged."""

    rows: list[Row]
    comments: list[Row]
    notes: list[str]
    exact: bool = False


def _cell(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or str(value) in ("nan", "NaT", "<NA>"):
        return ""
    if isinstance(value, int | float):
        return float(value) if abs(value) < 1e308 else str(value)
    if isinstance(value, datetime):
        return value.replace(tzinfo=None)
    return datetime(value.year, value.month, value.day) if isinstance(value, date) else tidy(str(value))


def _collect(rows: Any) -> list[Row]:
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


def from_frame(frame: Any) -> Sheet:
    """A DataFrame, or a mapping of columns. An index with a name, or of dates, becomes a column."""
    import pandas as pd

    try:
        frame = pd.DataFrame(frame)
    except ValueError as error:
        raise InputError(f"The columns do not make a table: {error}.") from None
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("date")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    rows = ((k + 2, [_cell(v) for v in row]) for k, row in enumerate(frame.itertuples(index=False, name=None)))
    return Sheet([Row(1, [tidy(str(name)) for name in frame.columns]), *_collect(rows)], [], [])


def from_file(path: PathLike, sheet: str | int | None, delimiter: str | None, encoding: str | None) -> Sheet:
    """A text table or an Excel workbook, told apart by its content."""
    content = read_bytes(path, MAX_BYTES)
    if content.startswith(b"PK\x03\x04"):
        return _workbook(content, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls workbook, or one with a password. Save it as .xlsx or .csv.")
    text, guessed = decode(content, encoding)
    notes = [
        "The file is not valid Unicode, so its encoding was guessed. If names look wrong, pass encoding=."
    ] * guessed
    if guessed:
        warnings.warn(notes[0], stacklevel=3)
    lines = list(enumerate(text.split("\n"), 1))
    if stated := re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1], re.IGNORECASE):
        delimiter, lines = delimiter or stated[1], lines[1:]
    comments = [(k, _COMMENT.sub("", line, count=1).lstrip("#%/")) for k, line in lines if _COMMENT.match(line)]
    lines = [(k, line) for k, line in lines if not _COMMENT.match(line)]
    delimiter = {"\\t": "\t", "tab": "\t", "space": " "}.get(delimiter or "", delimiter) or _sniff(lines)
    if len(delimiter) != 1:
        raise InputError(f"delimiter must be one character, not {delimiter!r}.")
    return Sheet(
        _collect(_split(lines, delimiter)),
        [row for k, line in comments[:1000] for row in _collect(_split([(k, line.replace('"', ""))], delimiter))],
        notes,
        delimiter == " ",
    )


def _split(lines: list[tuple[int, str]], delimiter: str) -> Any:
    texts = (" ".join(line.split()) if delimiter == " " else line for _, line in lines)
    reader, used = csv.reader((text + "\n" for text in texts), delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            if reader.line_num - used > 1 and (
                reader.line_num - used > 20 or sum(line.count('"') for _, line in lines[used : reader.line_num]) % 2
            ):
                raise csv.Error
            yield lines[used][0], [tidy(cell) for cell in cells]
            used = reader.line_num
    except csv.Error:
        raise InputError(
            f"Line {lines[used][0]} has a quotation mark that is never closed, or a cell that is far too long."
        ) from None


def _sniff(lines: list[tuple[int, str]]) -> str:
    """The delimiter that gives rows of one length, whose cells are numbers."""
    head = [(k, line[:20_000]) for k, line in islice((pair for pair in lines if pair[1].strip()), 60)]

    def score(delimiter: str) -> float:
        try:
            rows = [cells for _, cells in _split(head, delimiter) if any(cells)]
        except InputError:
            rows = [[tidy(cell) for cell in line.split(delimiter)] for _, line in head]
        width, agreeing = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        cells = [cell for row in rows if len(row) == width for cell in row]
        return (
            (width > 1)
            * agreeing
            * (0.2 + sum(is_value(c) or is_missing(c) for c in cells) / max(len(cells), 1))
            * (0.8 if delimiter == " " else 1)
        )

    return max("\t;|, ", key=score)


def _workbook(content: bytes, wanted: str | int | None) -> Sheet:
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > 5 * MAX_BYTES:
            raise InputError(f"The workbook unpacks to more than the limit of {5 * MAX_BYTES / 1e6:g} MB.")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        names = [page.title for page in book.worksheets]
        if wanted is not None and wanted not in names and wanted not in range(len(names)):
            raise unknown("sheet", wanted, names)
        for name in names if wanted is None else [wanted if wanted in names else names[int(wanted)]]:
            book[name].reset_dimensions()
            rows = _collect(
                (k, [_cell(v) for v in row]) for k, row in enumerate(book[name].iter_rows(values_only=True), 1)
            )
            if sum(sum(map(is_value, row.cells)) > 1 for row in rows[:200]) > 1:
                break
    except InputError:
        raise
    except Exception as error:  # openpyxl lets every error of a damaged archive or its XML through
        raise InputError(f"This is not a readable .xlsx workbook ({type(error).__name__}).") from error
    comments = [row for row in rows if _COMMENT.match(str(row.cells[0])) and len(row.cells) == 1]
    notes = [f"The sheet {name!r} was read, out of {', '.join(map(repr, names))}. sheet= chooses another."] * (
        len(names) > 1 and wanted is None
    )
    return Sheet([row for row in rows if row not in comments], [], notes)
