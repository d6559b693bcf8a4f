"""A sheet of an Excel workbook as rows of cells, as a spreadsheet shows it."""

import io
import re
import zipfile
from bisect import bisect_left, bisect_right
from collections.abc import Iterator

from openpyxl import load_workbook
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.reader.excel import ExcelReader
from openpyxl.worksheet.cell_range import CellRange

from .._support.errors import InputError, unknown
from .cells import TO_SUPERSCRIPT, Formatted, is_value
from .notes import WARNING, first_few
from .rows import COMMENT, MAX_BYTES, Cell, MergedDown, Row, Sheet, Span, as_cell, collect

_MOST_UNPACKED = 5 * MAX_BYTES
# A sheet's table starts within so many rows.
_ROWS_SEARCHED = 200
# openpyxl's fast mode, which reads a sheet row by row, tells nothing of these parts of its XML.
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_NEVER_CALCULATED = re.compile(rb"fullCalcOnLoad=.(1|true)")
_MERGED_RANGE = re.compile(rb"mergeCell ref=.([A-Z]+\d+:[A-Z]+\d+)")
_HIDDEN = re.compile(rb" hidden=.(1|true)")
# A number format that pads with zeros, such as 000 or 0.00.
_PADDED = re.compile(r"[#,]*(?P<whole>0*)(?:\.(?P<fraction>0+))?(?:_.)?(?:;.*)?")
# A percent sign in quotes or after a backslash is only text, and does not scale the number.
_PERCENT = re.compile(r'[^"\\]*[0#](?:\\? )?%')


def from_workbook(content: bytes, wanted: str | int | None) -> Sheet:
    """The sheet that is wanted, or the first visible one with a table."""
    try:
        workbook = _Workbook(content)
        return _first_with_a_table(workbook) if wanted is None else workbook.sheet(_name_of(wanted, workbook.names))
    except InputError:
        raise
    except Exception as error:  # openpyxl lets every error of a damaged archive or its XML through
        raise InputError(f"This is not a readable .xlsx workbook ({type(error).__name__}).") from error


class _Workbook:
    """An open workbook, with the names of all its sheets and of those that are hidden."""

    def __init__(self, content: bytes) -> None:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(part.file_size for part in archive.infolist()) > _MOST_UNPACKED:
            raise InputError(f"The workbook unpacks to more than the limit of {_MOST_UNPACKED / 1e6:g} MB.")
        self._content = content
        self._xml = {part: archive.read(part) for part in archive.namelist() if part.endswith(".xml")}
        with_superscripts = [part for part, xml in self._xml.items() if b"superscript" in xml]
        # The fast mode drops the formatting of text that stands in the sheet itself, and not among the shared strings.
        is_fast = not any("worksheets" in part for part in with_superscripts)
        reader = ExcelReader(io.BytesIO(content), is_fast, data_only=True, rich_text=bool(with_superscripts))
        reader.read()
        self._book = reader.wb
        self._part_of = {sheet.name: relation.target for sheet, relation in reader.parser.find_sheets()}
        self.names: list[str] = [page.title for page in self._book.worksheets]
        self.hidden: list[str] = [page.title for page in self._book.worksheets if page.sheet_state != "visible"]

    def sheet(self, name: str) -> Sheet:
        """The rows of a sheet."""
        xml, notes = self._xml[self._part_of[name]], []
        rows = collect(self._cells(name))
        if _FORMULA.search(xml) and (unknowns := self._formulas_without_values(name)):
            rows = _without(rows, unknowns)
            notes.append(
                f"{WARNING}{len(unknowns)} formula(s) in the sheet {name!r} have no stored value, and count as "
                f"missing: {first_few(list(unknowns.values()))}. Open the workbook in a spreadsheet and save it."
            )
        rows = [row for row in rows if len(row.cells) > 1 or not COMMENT.match(str(row.cells[0]))]
        merged = [CellRange(address.decode()) for address in _MERGED_RANGE.findall(xml)]
        if filled := _fill_down(rows, merged):
            notes.append(f"Merged cells hold for each row that they span: {first_few(list(filled))}.")
        if _HIDDEN.search(xml):
            notes.append(f"The sheet {name!r} has rows or columns that are hidden or filtered out. They were read too.")
        spans = [Span(area.min_row, area.min_col - 1, area.max_col) for area in merged if area.max_col > area.min_col]
        return Sheet(rows, [], notes, spans=spans, merged_down=list(filled.values()))

    def _cells(self, name: str) -> Iterator[tuple[int, list[Cell]]]:
        page = self._book[name]
        if self._book.read_only:
            page.reset_dimensions()
        for line, row in enumerate(page.iter_rows(), 1):
            yield line, [_with_format(cell.value, cell.number_format) for cell in row]

    def _formulas_without_values(self, name: str) -> dict[tuple[int, int], str]:
        """The address of each formula that was never calculated, by its line and its place in the row."""
        # openpyxl gives the formulas or their values, so both take two more passes.
        formulas = load_workbook(io.BytesIO(self._content), read_only=True)[name]
        values = load_workbook(io.BytesIO(self._content), read_only=True, data_only=True)[name]
        formulas.reset_dimensions()
        values.reset_dimensions()
        stored = {}
        for formula_row, value_row in zip(formulas.iter_rows(), values.iter_rows()):
            for formula, cell in zip(formula_row, value_row):
                if formula.data_type == "f":
                    # A formula whose result is empty text has the type "str" and no value.
                    value = "" if cell.value is None and cell.data_type == "str" else cell.value
                    stored[formula.row, formula.column - 1] = (formula.coordinate, value)
        # XlsxWriter stores a zero for every formula, and asks for the workbook to be calculated when it is opened.
        asks = any(_NEVER_CALCULATED.search(xml) for part, xml in self._xml.items() if part.endswith("workbook.xml"))
        are_stand_ins = asks and all(value in (0, None) for _, value in stored.values())
        return {place: address for place, (address, value) in stored.items() if value is None or are_stand_ins}


def _name_of(wanted: str | int, names: list[str]) -> str:
    if isinstance(wanted, str) and wanted in names:
        return wanted
    number = int(wanted) if isinstance(wanted, str) and wanted.isdecimal() else wanted  # the command has only text
    if number not in range(len(names)):
        raise unknown("sheet", wanted, names)
    return names[int(number)]


def _first_with_a_table(workbook: _Workbook) -> Sheet:
    sheet = Sheet([], [], [])
    values_per_row: list[int] = []
    for name in (name for name in workbook.names if name not in workbook.hidden):
        sheet = workbook.sheet(name)
        values_per_row = [sum(map(is_value, row.cells)) for row in sheet.rows[:_ROWS_SEARCHED]]
        if sum(count > 1 for count in values_per_row) > 1:
            break
    if workbook.hidden and not any(values_per_row):
        hidden = first_few([repr(other) for other in workbook.hidden])
        raise InputError(f"No visible sheet has a table of numbers. sheet= chooses one that is hidden: {hidden}.")
    if len(workbook.names) > 1:
        listed = ", ".join(
            f"{other!r} (hidden)" if other in workbook.hidden else repr(other) for other in workbook.names
        )
        sheet.notes.append(f"The sheet {name!r} was read, out of {listed}. sheet= chooses another.")
    return sheet


def _with_format(value: object, number_format: str) -> Cell:
    """A cell with what its formatting adds to its meaning."""
    cell = as_cell(_as_shown(value) if isinstance(value, CellRichText) else value)
    if not isinstance(cell, float):
        return cell
    number = Formatted(cell)
    if _PERCENT.match(number_format):
        number.text = f"{100 * cell:.15g}%"
        return number
    if padding := _PADDED.fullmatch(number_format):
        decimals = len(padding["fraction"] or "")
        width = len(padding["whole"]) + (decimals + 1 if decimals else 0)
        number.text = f"{cell:0{width}.{decimals}f}"
        return number if float(number.text) == cell else cell
    return cell


def _as_shown(text: CellRichText) -> str:
    """Formatted text in which raised digits stay raised."""
    return "".join(
        str(run).translate(TO_SUPERSCRIPT) if isinstance(run, TextBlock) and _is_raised(run) else str(run)
        for run in text
    )


def _is_raised(run: TextBlock) -> bool:
    return run.font.vertAlign == "superscript"


def _without(rows: list[Row], places: dict[tuple[int, int], str]) -> list[Row]:
    return collect((line, ["" if (line, k) in places else c for k, c in enumerate(cells)]) for line, cells in rows)


def _fill_down(rows: list[Row], merged: list[CellRange]) -> dict[str, MergedDown]:
    """Copy each merged cell into the rows below it that it spans, and return those that were copied by address.

    A row with nothing else stays empty. Nothing is copied sideways, which would make a title look like a header.
    """
    lines, filled = [row.line for row in rows], {}
    for area in merged:
        spanned = rows[bisect_left(lines, area.min_row) : bisect_right(lines, area.max_row)]
        place = area.min_col - 1
        if len(spanned) < 2 or spanned[0].line != area.min_row or spanned[0].cells[place : place + 1] in ([], [""]):
            continue
        for row in spanned[1:]:
            row.cells.extend([""] * (place + 1 - len(row.cells)))
            row.cells[place] = spanned[0].cells[place]
        filled[area.coord] = MergedDown(place, [row.line for row in spanned])
    return filled
