"""Text files and DataFrames as rows of cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

from .._support.errors import InputError
from .._support.files import PathLike, decode, read_bytes
from .cells import is_missing, is_value, tidy
from .notes import WARNING
from .rows import COMMENT, MAX_BYTES, Row, Sheet, as_cell, collect
from .workbook import from_workbook

# The name of an index that has none, by what pandas says that it holds.
_INDEX_NAMES = {
    **dict.fromkeys(["datetime64", "datetime", "date", "period"], "date"),
    **dict.fromkeys(["timedelta64", "timedelta", "time"], "time"),
    "string": "series",
}
# A quoted cell of more lines than this is taken for a quotation mark that was never closed.
_MOST_LINES = 20
# In the score of a delimiter: what a row of text counts, and the handicap of spaces, which also stand within cells.
_FOR_TEXT, _FOR_SPACES = 0.2, 0.8


def from_frame(frame: Any) -> Sheet:
    """A DataFrame, or a mapping of columns. An index with a name, or of times, becomes a column."""
    import pandas as pd

    try:
        frame = pd.DataFrame(frame)
    except (TypeError, ValueError) as error:
        raise InputError(f"The columns do not make a table: {error}.") from None
    names = [tidy(str(name)) if isinstance(name, int | float) else as_cell(name) or str(name) for name in frame.columns]
    index = frame.index
    usual = _INDEX_NAMES.get(index.inferred_type) if index.nlevels == 1 and index.name is None else None
    # Labels matter only where each row is a series.
    if usual and (usual != "series" or sum(map(is_value, names)) > 1):
        index = index.rename(usual)
    levels = [name for name in index.names if name is not None]
    if all(name in frame.columns for name in levels):
        levels = []
    columns = [index.get_level_values(k) for k in range(index.nlevels) if levels]
    names = [tidy(str(name or f"level_{k}")) for k, name in enumerate(index.names) if levels] + names
    columns += [frame.iloc[:, k] for k in range(frame.shape[1])]
    rows = ((k + 2, [as_cell(v) for v in row]) for k, row in enumerate(zip(*columns)))
    return Sheet([Row(1, names), *collect(rows)], [], [])


def from_file(path: PathLike, sheet: str | int | None, delimiter: str | None, encoding: str | None) -> Sheet:
    """A text table or an Excel workbook, told apart by its content."""
    content = read_bytes(path, MAX_BYTES)
    if content.startswith(b"PK\x03\x04"):
        return from_workbook(content, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls workbook, or one with a password. Save it as .xlsx or .csv.")
    text, used_encoding = decode(content, encoding)
    notes = []
    if encoding is None and not text.isascii() and not used_encoding.lower().startswith("utf"):
        notes.append(
            f"{WARNING}The file is not valid Unicode, so its encoding was guessed to be {used_encoding}. "
            "If names look wrong, pass encoding=."
        )
    lines = list(enumerate(text.split("\n"), 1))
    if stated := re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1], re.IGNORECASE):
        delimiter, lines = delimiter or stated[1], lines[1:]
    comments = [(k, COMMENT.sub("", line, count=1).lstrip("#%/")) for k, line in lines if COMMENT.match(line)]
    lines = [(k, line) for k, line in lines if not COMMENT.match(line)]
    delimiter = {"\\t": "\t", "tab": "\t", "space": " "}.get(delimiter or "", delimiter) or _sniff(lines)
    if len(delimiter) != 1:
        raise InputError(f"delimiter must be one character, not {delimiter!r}.")
    return Sheet(
        collect(_split(lines, delimiter)),
        [row for k, line in comments[:1000] for row in collect(_split([(k, line.replace('"', ""))], delimiter))],
        notes,
        delimiter == " ",
    )


def _split(lines: list[tuple[int, str]], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    texts = (" ".join(line.split()) if delimiter == " " else line for _, line in lines)
    reader, used = csv.reader((text + "\n" for text in texts), delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            spanned = lines[used : reader.line_num]
            if len(spanned) > 1 and (len(spanned) > _MOST_LINES or sum(line.count('"') for _, line in spanned) % 2):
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
        if width < 2:
            return 0.0
        cells = [cell for row in rows if len(row) == width for cell in row]
        share_of_values = sum(is_value(cell) or is_missing(cell) for cell in cells) / len(cells)
        return agreeing * (_FOR_TEXT + share_of_values) * (_FOR_SPACES if delimiter == " " else 1)

    return max("\t;|, ", key=score)
