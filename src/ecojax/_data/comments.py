"""Lines that start with the mark of a comment, and may yet be rows of data, as those of a tank "#1" are."""

import re
from collections.abc import Iterable
from enum import Enum, auto

from .._support.errors import InputError
from .cells import as_text, is_missing, is_value
from .layout import guess_header, mostly_values
from .notes import first_few
from .rows import Row, Sheet

NUMBERED_LABEL = re.compile(r"# ?\d\S*")
# #REF!, #NAME?, and what a spreadsheet shows in a column that is too narrow.
_SPREADSHEET_ERROR = re.compile(r"#[A-Z]+[!?]|#{4,}")
# So many rows show what a row of data looks like.
_ROWS_SAMPLED = 300


class _Kind(Enum):
    REMARK = auto()
    COMMENTED_OUT = auto()
    DATA = auto()
    AMBIGUOUS = auto()


def data_among(marked: Iterable[Row], sheet: Sheet) -> list[Row]:
    """Those of some marked rows that belong to the table in `sheet`, which has the other rows."""
    candidates = [row for row in marked if any(map(is_value, row.cells[1:]))]
    if not candidates or not sheet.rows:
        return []
    table = _Table(sheet)
    kinds = [(row, table.kind_of(row)) for row in candidates]
    for row, kind in kinds:
        if kind is _Kind.AMBIGUOUS:
            raise InputError(
                f"Line {row.line} starts with {as_text(row.cells[0])[:60]!r}, and can be a comment or a row of data. "
                "Pass comments=True for the first, or comments=False for the second."
            )
    if left_out := [row.line for row, kind in kinds if kind is _Kind.COMMENTED_OUT]:
        sheet.notes.append(f"Rows that are commented out were passed over: line {first_few(left_out)}.")
    return [row for row, kind in kinds if kind is _Kind.DATA]


class _Table:
    """What the rows with no mark show of a table."""

    def __init__(self, sheet: Sheet) -> None:
        sample = sheet.rows[:_ROWS_SAMPLED]
        if any(is_value(cell) for row in sample for cell in row.cells):
            header = guess_header(sheet, sample)
        else:
            header = max(sample, key=lambda row: len(row.cells))
        self.header_line = header.line if header else 0
        body = [row.cells for row in sample if row.line > self.header_line and any(map(is_value, row.cells))]
        self.first_line = self.header_line or sample[0].line
        self.holds_values = mostly_values(body) if body else [False] * len(header.cells if header else [""])
        self.labels = {as_text(row.cells[0]) for row in sheet.rows if row.line > self.header_line}
        self.has_numbered_labels = any(as_text(cells[0])[:1].isdigit() for cells in body)
        self.exact = sheet.exact

    def kind_of(self, row: Row) -> _Kind:
        """What a marked row is."""
        label = as_text(row.cells[0])
        if row.line <= self.header_line or self.exact and len(row.cells) != len(self.holds_values):
            return _Kind.REMARK
        is_shaped_as_data = row.line > self.first_line and self._has_the_cells_of_a_row(row)
        if is_shaped_as_data and _SPREADSHEET_ERROR.fullmatch(label):
            return _Kind.DATA
        # The rows start with a time or another number, or the label is known without its mark.
        if self.holds_values[0] or label.lstrip("#%/ ") in self.labels:
            return _Kind.COMMENTED_OUT if is_shaped_as_data else _Kind.REMARK
        if NUMBERED_LABEL.fullmatch(label) and not self.has_numbered_labels:
            return _Kind.DATA
        return _Kind.AMBIGUOUS if is_shaped_as_data else _Kind.REMARK

    def _has_the_cells_of_a_row(self, row: Row) -> bool:
        under_values = [cell for cell, has_values in zip(row.cells[1:], self.holds_values[1:]) if has_values]
        is_full = len(row.cells) >= len(self.holds_values)
        return is_full and all(is_value(cell) or is_missing(cell) for cell in under_values)
