"""A matrix of numbers in a file, which may have a row and a column of labels."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from .._support.errors import InputError
from .._support.files import PathLike
from .cells import is_missing, is_number
from .columns import as_numbers, decimal_mark, require_numbers, survey
from .notes import raise_warnings
from .rows import Cell, Row
from .sources import from_file


def read_matrix(
    path: PathLike, decimal: str | None, delimiter: str | None, encoding: str | None, sheet: str | int | None
) -> tuple[np.ndarray, list[list[str]]]:
    """The numbers, and the labels of the rows and of the columns, of which there may be none."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    try:
        source = from_file(path, sheet, delimiter, encoding)
        raise_warnings(source.notes)
        return _matrix(source.rows, decimal, source.delimiter)
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def _is_label(cell: Cell) -> bool:
    return isinstance(cell, str) and not is_number(cell) and not is_missing(cell)


def _are_labels(cells: Sequence[Cell]) -> bool:
    return 2 * sum(map(_is_label, cells)) > len(cells)


def _has_corner(rows: list[Row]) -> bool:
    """Whether the first cell is empty because labels follow, as R and pandas write it, and is not a missing number."""
    if rows[0].cells[0] != "" or len(rows) < 2:
        return False
    above, beside = rows[0].cells[1:], [row.cells[0] for row in rows[1:]]
    return _are_labels(above) or _are_labels(beside) or above == beside or _counts_up(above) and _counts_up(beside)


def _counts_up(cells: Sequence[Cell]) -> bool:
    texts = [str(cell).removesuffix(".0") for cell in cells]
    return all(map(str.isdecimal, texts)) and all(int(a) < int(b) for a, b in pairwise(texts))


def _matrix(rows: list[Row], decimal: str | None, delimiter: str | None) -> tuple[np.ndarray, list[list[str]]]:
    if not rows:
        raise InputError("There are no numbers.")
    has_corner = _has_corner(rows)
    has_header = has_corner or _are_labels(rows[0].cells[1:] or rows[0].cells)
    header, body = (rows[0].cells, rows[1:]) if has_header else ([], rows)
    if not body:
        raise InputError("There are no numbers below the labels.")
    lacks_corner = has_header and len(header) == len(body[0].cells) - 1
    skipped = int(has_corner or lacks_corner or _are_labels([row.cells[0] for row in body]))
    width = max(len(row.cells) for row in body) - skipped
    if width < 1 or header and len(header) not in (width, width + skipped):
        raise InputError(f"Line {rows[0].line} has {len(header)} labels, but the rows have {width} numbers.")
    array = _numbers(body, skipped, width, decimal, delimiter)
    row_labels = [str(row.cells[0]) for row in body] if skipped else []
    return array, [row_labels, [str(cell) for cell in header[-width:]]]


def _numbers(body: list[Row], skipped: int, width: int, decimal: str | None, delimiter: str | None) -> np.ndarray:
    """The `width` numbers of each row, after `skipped` labels."""
    cells, lines = [], []
    for row in body:
        for place, cell in enumerate((row.cells + [""] * width)[skipped : skipped + width], skipped + 1):
            if not is_number(cell):
                raise InputError(
                    f"Line {row.line}, column {place}: {str(cell)[:60]!r} is not a number. Write 0 for none."
                )
            cells.append(cell)
            lines.append(row.line)
    column = survey("numbers", cells, lines)
    require_numbers(column)
    return as_numbers(column, decimal or decimal_mark([column], delimiter), missing=()).reshape(-1, width)
