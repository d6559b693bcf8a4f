"""Text files and DataFrames as rows of cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from .._support.errors import InputError
from .._support.files import PathLike, decode, read_bytes
from .alignment import FIRST_LINE_OF_FRAME
from .cells import is_missing, is_value, tidy
from .comments import NUMBERED_LABEL, data_among
from .notes import WARNING
from .rows import COMMENT, MAX_BYTES, Cell, Row, Sheet, as_cell, collect

if TYPE_CHECKING:
    import pandas as pd

# The name of an index that has none, by what pandas says that it holds.
_INDEX_NAMES = {
    **dict.fromkeys(["datetime64", "datetime", "date", "period"], "date"),
    **dict.fromkeys(["timedelta64", "timedelta", "time"], "time"),
    "string": "series",
}
# A quoted cell of more lines than this is taken for a quotation mark that was never closed.
_MOST_LINES = 20
# So many comments are searched for the header.
_MOST_COMMENTS = 1000
_DELIMITER_NAMES = {"\\t": "\t", "tab": "\t", "space": " "}
# In the score of a delimiter, what a row of text counts. A row of numbers counts one more.
_FOR_TEXT = 0.2
# The score of spaces is scaled by this, since they also stand within cells.
_FOR_SPACES = 0.8


def from_frame(source: "pd.DataFrame | Mapping[str, ArrayLike]") -> Sheet:
    """A DataFrame, or a mapping of columns. An index with a name, or of times, becomes a column."""
    import pandas as pd

    try:
        given = pd.DataFrame(source)
        frame = _with_index_as_columns(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"The columns do not make a table: {error}.") from None
    rows = (list(map(as_cell, values)) for values in frame.itertuples(index=False, name=None))
    header = Row(1, list(map(_as_name, frame.columns)))
    return Sheet([header, *collect(enumerate(rows, FIRST_LINE_OF_FRAME))], [], [], labels=given.index)


def _as_name(name: object) -> Cell:
    return tidy(str(name)) if isinstance(name, int | float) else as_cell(name) or str(name)


def _with_index_as_columns(frame: "pd.DataFrame") -> "pd.DataFrame":
    index = frame.index
    frame = frame.set_axis(frame.columns.to_flat_index(), axis=1)
    if index.nlevels == 1 and index.name is None:
        usual = _INDEX_NAMES.get(index.inferred_type)
        # Labels matter only where each row is a series.
        if usual != "series" or sum(is_value(_as_name(name)) for name in frame.columns) > 1:
            index = index.rename(usual)
    if all(name is None for name in index.names):
        return frame
    for level, name in reversed(list(enumerate(index.names))):
        values = index.get_level_values(level)
        if name is None or name not in frame.columns:
            frame.insert(0, str(name or f"level_{level}"), values, allow_duplicates=True)
        elif values.tolist() != frame[name].to_numpy(dtype=object).tolist():
            # The column of that name comes first, and so keeps it.
            frame.insert(frame.shape[1], name, values, allow_duplicates=True)
    return frame


def from_file(
    path: PathLike, sheet: str | int | None, delimiter: str | None, encoding: str | None, comments: bool | None = None
) -> Sheet:
    """A text table or an Excel workbook, told apart by its content."""
    content = read_bytes(path, MAX_BYTES)
    if content.startswith(b"PK\x03\x04"):
        from .workbook import from_workbook

        return from_workbook(content, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls workbook, or one with a password. Save it as .xlsx or .csv.")
    text, used_encoding = decode(content, encoding)
    table = _from_text(text, delimiter, comments)
    if encoding is None and not text.isascii() and not used_encoding.lower().startswith("utf"):
        table.notes.append(
            f"{WARNING}The file is not valid Unicode, so its encoding was guessed to be {used_encoding}. "
            "If names look wrong, pass encoding=."
        )
    return table


def _from_text(text: str, delimiter: str | None, comments: bool | None) -> Sheet:
    lines = list(enumerate(text.split("\n"), 1))
    if stated := re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1], re.IGNORECASE):
        delimiter, lines = delimiter or stated[1], lines[1:]
    marked = {} if comments is False else {number: line for number, line in lines if COMMENT.match(line)}
    if delimiter:
        delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
    else:
        delimiter = _sniff(
            (number, line) for number, line in lines if number not in marked or NUMBERED_LABEL.match(line.lstrip('"'))
        )
    if len(delimiter) != 1:
        raise InputError(f"delimiter must be one character, not {delimiter!r}.")
    rows = collect(_split([(number, line) for number, line in lines if number not in marked], delimiter))
    # The header may be a comment.
    bare = {number: _without_mark(line) for number, line in islice(marked.items(), _MOST_COMMENTS)}
    sheet = Sheet(rows, collect(_split_each(bare, delimiter)), [], exact=delimiter == " ", delimiter=delimiter)
    if comments is None and (data := data_among(map(Row._make, _split_each(marked, delimiter)), sheet)):
        return sheet._replace(rows=collect(sorted([*rows, *data])))
    return sheet


def _without_mark(comment: str) -> str:
    return COMMENT.sub("", comment, count=1).lstrip("#%/").replace('"', "")


def _split_each(lines: Mapping[int, str], delimiter: str) -> Iterator[tuple[int, list[Cell]]]:
    """As `_split`, but a quotation mark that is left open ends with its line."""
    for numbered in lines.items():
        yield from _split([numbered], delimiter)


def _split(lines: list[tuple[int, str]], delimiter: str) -> Iterator[tuple[int, list[Cell]]]:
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


def _sniff(lines: Iterable[tuple[int, str]]) -> str:
    """The delimiter that gives rows of one length, whose cells are numbers.

    `csv.Sniffer` cannot be used: it is misled by titles and by decimal commas.
    """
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
