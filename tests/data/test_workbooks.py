"""Workbooks are read as a spreadsheet shows them."""

from datetime import date

import openpyxl
import pytest
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont

import ecojax as ej


def workbook(*sheets, merged=()):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for number, rows in enumerate(sheets):
        page = book.create_sheet(f"page {number}")
        for row in rows:
            page.append(row)
    for area in merged:
        book.worksheets[0].merge_cells(area)
    return book


@pytest.fixture
def read(tmp_path):
    def read(book, **options):
        book.save(tmp_path / "book.xlsx")
        return ej.read_data(tmp_path / "book.xlsx", **options)

    return read


def counts(first):
    return [["day", "n"], [0, first], [1, first + 1]]


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_hidden_sheets(read, state):
    book = workbook(counts(10), counts(500), counts(70))
    book.active = 1
    book["page 0"].sheet_state = book["page 2"].sheet_state = state
    assert read(book)["n"].tolist() == [500, 501]
    assert read(book, sheet="page 0")["n"].tolist() == read(book, sheet=0)["n"].tolist() == [10, 11]
    book["page 1"].delete_rows(2, 2)
    with pytest.raises(ej.InputError, match="No visible sheet.*sheet=.*'page 0', 'page 2'"):
        read(book)


def test_rows_behind_a_filter_are_data(read):
    book = workbook(counts(10))
    book.active.row_dimensions[2].hidden = True
    data = read(book)
    assert data["n"].tolist() == [10, 11] and "hidden" in str(data)


def test_merged_cells_hold_for_their_rows(read):
    rows = [
        ["Pelts"],
        ["date", "site", "counts"],
        [None, None, "hare", "lynx"],
        [date(2020, 3, 1), "east", 1, 5],
        [None, "west", 2, 6],
        [date(2020, 3, 8), None, 3, 7],
        [None, "east", 4, 8],
    ]
    merged = ["A1:D1", "A2:A3", "B2:B3", "C2:D2", "A4:A5", "A6:A9", "B5:B6"]
    data = read(workbook(rows, merged=merged), group="site")
    assert data.groups.tolist() == ["east", "east", "west", "west"] and data.times.tolist() == [0, 7, 0, 7]
    assert data["hare"].tolist() == [1, 4, 2, 3] and data["lynx"].tolist() == [5, 8, 6, 7]


def test_a_number_that_is_merged_across_columns(read):
    book = workbook([["day", "hare", "lynx"], [0, 1, 2], [1, 30], [2, 3, 4]], merged=["B3:C3"])
    with pytest.raises(ej.InputError, match=r"Line 3.*'hare' to 'lynx'.*skip=\[3\]"):
        read(book)
    assert read(book, skip=[3])["hare"].tolist() == [1, 3]


def raised(base, digits):
    return CellRichText(base, TextBlock(InlineFont(vertAlign="superscript"), digits))


def test_digits_that_are_formatted_as_superscripts(read):
    rows = [["day", raised("per m", "2")], [0, raised("10", "3")], [1, raised("2×10", "-1")], [2, 7]]
    assert read(workbook(rows))["per m2"].tolist() == [1000, 0.2, 7]
    with pytest.raises(ej.InputError, match="Line 5.*'45²'"):
        read(workbook([*rows, [3, raised("45", "2")]]))


@pytest.mark.parametrize(
    "rows",
    [
        [["day", "cases"], [0, 1], [1, 20], [2], [3, 4]],
        [["day", "cases"], [0, 1], [1, "20"], [2], [3, 4]],
        [["site", 2020, 2021], ["a", 1, 2], ["b", 20, 3], ["c", None, 4]],
        [["Time", *(f"A{k}" for k in range(1, 13))], *([hour, *[20] * 12] for hour in range(4))],
    ],
)
def test_a_count_that_is_merged_down_rows(read, rows):
    with pytest.raises(ej.InputError, match="Lines 3 to 4.*merged down.*Unmerge"):
        read(workbook(rows, merged=["B3:B4"]))


def test_merged_numbers_that_are_labels_or_times(read):
    rows = [["day", "plot", "dose", "n"], [0, 1, 5, 10], [None, None, None, 11], [1, 2, 7, 12]]
    book = workbook(rows, merged=["A2:A3", "B2:B3", "C2:C3"])
    data = read(book, group="dose")
    assert data.times.tolist() == [0, 0, 1] and data["plot"].tolist() == [1, 1, 2]
    assert data["dose"].tolist() == [5, 5, 7] and read(book, text="dose")["dose"].tolist() == ["5", "5", "7"]
    assert read(book, skip=[3])["dose"].tolist() == [5, 7]


@pytest.mark.parametrize("dayfirst", [None, True, False])
@pytest.mark.parametrize("text", ["13/03/2020", "3/13/2020"])
def test_dates_that_a_spreadsheet_may_have_swapped(read, text, dayfirst):
    dates = [date(2020, 11, 3), date(2020, 12, 3), text]
    with pytest.raises(ej.InputError, match="Line 2.*03 November 2020.*swapped.*original text file"):
        read(workbook([["date", "n"], *([day, 5] for day in dates)]), dayfirst=dayfirst)


@pytest.mark.parametrize(
    ("dates", "times"),
    [
        ([date(2020, 3, 12), date(2020, 3, 13), "15/03/2020"], [0, 1, 3]),
        ([date(2020, 3, 3), "15/03/2020"], [0, 12]),
        ([date(2020, 3, 12), "2020-03-15"], [0, 3]),
    ],
)
def test_date_cells_among_text_that_were_not_swapped(read, dates, times):
    assert read(workbook([["date", "n"], *([day, 5] for day in dates)])).times.tolist() == times


def formatted(rows, **formats):
    book = workbook(rows)
    for address, number_format in formats.items():
        book.active[address].number_format = number_format
    return book


@pytest.mark.parametrize("options", [{}, {"group": "plot"}, {"text": ["plot"]}])
@pytest.mark.parametrize(
    ("number", "formats", "labels"),
    [
        (1.1, ("0.0", "0.00"), ["1.1", "1.10"]),
        (1.1, ("General", "#,##0.00"), ["1.1", "1.10"]),
        (7, ("General", "000"), ["7", "007"]),
    ],
)
def test_labels_that_differ_by_number_format(read, number, formats, labels, options):
    rows = [["day", "plot", "n"], [0, number, number], [0, number, number]]
    data = read(formatted(rows, B2=formats[0], B3=formats[1], C2=formats[0], C3=formats[1]), **options)
    assert sorted(data["plot"]) == sorted(labels)
    assert data["n"].tolist() == [number, number]


def test_formats_that_tell_no_labels_apart(read):
    rows = [["day", "plot", "n"], [0, 1, 5], [1, 1, 6], [0, 1.25, 7]]
    assert read(formatted(rows, B2="0.00", B4="0.0"), group="plot")["plot"].tolist() == [1, 1, 1.25]


def test_cells_formatted_as_percentages(read):
    rows = [["day", "share"], [0, 0.12], [1, 15], [2, "20%"]]
    with pytest.raises(ej.InputError, match="Line 3, column 'share': 15 has no % sign"):
        read(formatted(rows[:3], B2="0%"))
    rows[2][1] = 0.15
    assert read(formatted(rows, B2="0%", B3="0.0%"))["share"].tolist() == [0.12, 0.15, 0.2]


def test_swapped_dates_as_the_names_of_columns(read):
    rows = [["site", date(2020, 11, 3), date(2020, 12, 3), "13/03/2020"], ["a", 1, 2, 3], ["b", 4, 5, 6]]
    with pytest.raises(ej.InputError, match="Line 1.*03 November 2020.*swapped"):
        read(workbook(rows))
    rows[0][1:3] = [date(2020, 2, 28), date(2020, 3, 12)]
    assert read(workbook(rows)).times.tolist() == [0, 13, 14] * 2
