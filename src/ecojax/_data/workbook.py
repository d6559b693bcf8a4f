"""A sheet of an Excel workbook as rows of cells."""

import io
import re
import zipfile

from .._support.errors import InputError, unknown
from .cells import is_value
from .notes import WARNING, first_few
from .rows import COMMENT, MAX_BYTES, Row, Sheet, as_cell, collect

_MOST_UNPACKED = 5 * MAX_BYTES
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_NEVER_CALCULATED = re.compile(rb"fullCalcOnLoad=.(1|true)")


def from_workbook(content: bytes, wanted: str | int | None) -> Sheet:
    """The sheet that is wanted, or the first with a table."""
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(part.file_size for part in archive.infolist()) > _MOST_UNPACKED:
            raise InputError(f"The workbook unpacks to more than the limit of {_MOST_UNPACKED / 1e6:g} MB.")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        names = [page.title for page in book.worksheets]
        if isinstance(wanted, str) and wanted not in names and wanted.isdecimal():
            wanted = int(wanted)  # the command has only text to give
        if wanted is not None and wanted not in names and wanted not in range(len(names)):
            raise unknown("sheet", wanted, names)
        notes = []
        for name in names if wanted is None else [wanted if isinstance(wanted, str) else names[int(wanted)]]:
            book[name].reset_dimensions()
            values = enumerate(book[name].iter_rows(values_only=True), 1)
            rows = collect((line, [as_cell(value) for value in row]) for line, row in values)
            if unknowns := _formulas_without_values(content, name):
                rows = _without(rows, unknowns)
                notes.append(
                    f"{WARNING}{len(unknowns)} formula(s) in the sheet {name!r} have no stored value, and count as "
                    f"missing: {first_few(list(unknowns.values()))}. Open the workbook in a spreadsheet and save it."
                )
            if sum(sum(map(is_value, row.cells)) > 1 for row in rows[:200]) > 1:
                break
    except InputError:
        raise
    except Exception as error:  # openpyxl lets every error of a damaged archive or its XML through
        raise InputError(f"This is not a readable .xlsx workbook ({type(error).__name__}).") from error
    if len(names) > 1 and wanted is None:
        notes.append(f"The sheet {name!r} was read, out of {', '.join(map(repr, names))}. sheet= chooses another.")
    return Sheet([row for row in rows if len(row.cells) > 1 or not COMMENT.match(str(row.cells[0]))], [], notes)


def _formulas_without_values(content: bytes, name: str) -> dict[tuple[int, int], str]:
    """The address of each formula that was never calculated, by its line and its place in the row."""
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(content))
    parts = [part for part in archive.namelist() if part.endswith(".xml")]
    # openpyxl gives the formulas or their values, so both take two more passes, which most workbooks can be spared.
    if not any(_FORMULA.search(archive.read(part)) for part in parts if "worksheets" in part):
        return {}
    pages = [openpyxl.load_workbook(io.BytesIO(content), True, data_only=own)[name] for own in (False, True)]
    for page in pages:
        page.reset_dimensions()
    stored = {}
    for formulas, values in zip(*(page.iter_rows() for page in pages)):
        for formula, cell in zip(formulas, values):
            if formula.data_type == "f":
                # A formula whose result is empty text has the type "str" and no value.
                value = "" if cell.value is None and cell.data_type == "str" else cell.value
                stored[formula.row, formula.column - 1] = (formula.coordinate, value)
    # XlsxWriter stores a zero for every formula, and asks for the workbook to be calculated when it is opened.
    asks = any(_NEVER_CALCULATED.search(archive.read(part)) for part in parts if part.endswith("workbook.xml"))
    are_stand_ins = asks and all(value in (0, None) for _, value in stored.values())
    return {place: address for place, (address, value) in stored.items() if value is None or are_stand_ins}


def _without(rows: list[Row], places: dict[tuple[int, int], str]) -> list[Row]:
    return collect((line, ["" if (line, k) in places else c for k, c in enumerate(cells)]) for line, cells in rows)
