"""Weeks, months, clock times, zones, and the choice of the time column."""

import io
import re
import zipfile
from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecojax as ej

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def read(name, cells, **options):
    return ej.read_data({name: cells, "n": np.arange(len(cells)) + 0.5}, **options)


def days(data):
    return data.dates_of(data.times).astype("datetime64[D]").tolist()


def weekly(first, count):
    """Weeks belong to the year of their fourth day, whichever day they start on."""
    starts = [first + timedelta(weeks=k) for k in range(count)]
    middles = [start + timedelta(days=3) for start in starts]
    return starts, [day.year for day in middles], [(day.timetuple().tm_yday + 6) // 7 for day in middles]


MONDAY, SUNDAY = date(2013, 9, 30), date(2013, 9, 29)


@pytest.mark.parametrize("first", [MONDAY, SUNDAY])
@pytest.mark.parametrize("form", [None, "{}-W{:02}", "{}{:02}", "{}-{:02}", "Week {1} {0}"])
def test_week_53_shows_the_calendar(first, form):
    starts, years, weeks = weekly(first, 130)
    columns = {"year_week": list(map(form.format, years, weeks))} if form else {"WEEK": weeks, "Year": years}
    data = ej.read_data({**columns, "n": range(130)})
    assert days(data) == starts and data.times.tolist() == list(range(0, 7 * 130, 7))


def test_weeks_without_a_week_53():
    starts, years, weeks = weekly(date(2015, 11, 1), 20)  # ISO's 2015 has one
    assert days(ej.read_data({"year": years, "week": weeks, "n": weeks})) == starts
    short = {"year": [2018, 2019], "week": [52, 1], "n": [1, 2]}
    assert "assumption" in str(ej.read_data(short)) and days(ej.read_data(short))[1] == date.fromisocalendar(2019, 1, 1)
    assert days(ej.read_data(short, weeks="mmwr"))[1] == date(2018, 12, 30)
    assert days(ej.read_data(short, weeks="january")) == [date(2018, 12, 24), date(2019, 1, 1)]
    even = {"year": np.repeat([2014, 2015, 2016], 52), "week": [*range(1, 53)] * 3, "n": range(156)}
    with pytest.raises(ej.InputError, match="Line 106.*weeks='running'"):
        ej.read_data(even)
    assert ej.read_data(even, weeks="running", time_unit="week").times.tolist() == list(range(156))


def test_a_season_under_one_year_is_not_silent():
    with pytest.warns(UserWarning, match="line 4.*seasons"):
        ej.read_data({"year": [2018] * 4, "week": [51, 52, 1, 2], "n": range(4)})


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"year": [2019, 2020], "month": [12, 3]}, ["2019-12-01", "2020-03-01"]),
        ({"Month": ["Dec", "march"], "Year": [2019, 2020]}, ["2019-12-01", "2020-03-01"]),
        ({"year": [2019, 2020], "quarter": ["Q4", "Q2"]}, ["2019-10-01", "2020-04-01"]),
        ({"day": [31, 29], "month": [12, 2], "year": [2019, 2020]}, ["2019-12-31", "2020-02-29"]),
        ({"year": [2019, 2020], "JulianDay": [365, 61]}, ["2019-12-31", "2020-03-01"]),
        ({"year": [2020] * 2, "month": [1, 1], "day": [2, 2], "hour": [6, 18]}, ["2020-01-02T06", "2020-01-02T18"]),
        ({"year": [2019, 2020], "week": [1, 1], "date": ["2019-01-03", "2020-01-04"]}, ["2019-01-03", "2020-01-04"]),
        ({"updated": ["2021-05-05"] * 2, "year": [2019, 2020], "month": [1, 2]}, ["2019-01-01", "2020-02-01"]),
        ({"period": ["2019Q4", "Q1 2020"]}, ["2019-10-01", "2020-01-01"]),
        ({"month": [201912, 202001]}, ["2019-12-01", "2020-01-01"]),
        ({"date": [20191231, 20200102]}, ["2019-12-31", "2020-01-02"]),
        ({"date": ["2020-W05-3", "2020-W53-7"]}, ["2020-01-29", "2021-01-03"]),
        ({"date": [43903, 43904], "time": ["8:30", "9:00"]}, ["2020-03-13T08:30", "2020-03-14T09"]),
        ({"season": ["2010-11", "2011-12"], "year": [2011] * 2, "month": [1, 12]}, ["2011-01-01", "2011-12-01"]),
        ({"date": ["03Feb2020", "Tue, 4 Feb 2020"]}, ["2020-02-03", "2020-02-04"]),
        ({"Time": ["11:30 PM", "0:15"], "Date": ["13/3/20", "14/3/20"]}, ["2020-03-13T23:30", "2020-03-14T00:15"]),
        ({"when": ["2021-10-31 02:00 CEST", "2021-10-31 02:00+01"]}, ["2021-10-31T00", "2021-10-31T01"]),
        ({"when": pd.period_range("2019Q4", periods=2, freq="Q")}, ["2019-10-01", "2020-01-01"]),
    ],
)
def test_dates_in_parts(columns, expected):
    data = ej.read_data({**columns, "n": [1.5, 2.5]})
    assert data.dates_of(data.times).tolist() == [datetime.fromisoformat(text) for text in expected]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2020.03.01", "2020-03-01"),
        ("1st March 2020", "2020-03-01"),
        ("Sept 3, 20", "2020-09-03"),
        ("03/2020", "2020-03-01"),
        ("18/06/1665", "1665-06-18"),
        ("2020-03-01 24:00", "2020-03-02"),
        ("1/3/2020 12:30 am", "2020-03-01T00:30"),
        ("1/3/2020 13:30 PM", "2020-03-01T13:30"),
        ("1.3.2020 12:00:00,5", "2020-03-01T12:00:00.5"),
        ("2020-03-01 02:00 UTC+2", "2020-03-01"),
        ("1/3/2020 02:00-0330", "2020-03-01T05:30"),
    ],
)
def test_spellings_of_a_date(text, expected):
    assert read("date", [text], dayfirst=True).origin == datetime.fromisoformat(expected)


@pytest.mark.parametrize("text", ["14-Jun", "now", "2020-13-01", "31/4/2020", "1/3/2020 12:75", "1/3/2020 1:00 BST"])
def test_what_is_no_date(text):
    with pytest.raises(ej.InputError, match="Line 4.*is not a date"):
        read("date", ["2020-03-01", "2020-03-02", text])


def test_the_weeks_of_an_experiment_stay_numbers():
    years = {"year": [2019, 2019, 2020], "week": [1, 2, 1], "n": [1, 2, 3]}
    assert ej.read_data(years, time="week").times.tolist() == [1, 1, 2]
    assert ej.read_data(years, group="year").times.tolist() == [1, 2, 1]
    assert ej.read_data({"week": [1, 2], "year": [2019, 2019], "n": [1, 2]}).times.tolist() == [1, 2]
    assert ej.read_data({"year": [2019, 2019], "day": [0, 5], "n": [1, 2]}).times.tolist() == [0, 5]


def test_seasons_and_numbered_weeks():
    assert read("winter", ["2010-11", "2011-12", "2012-13"]).times.tolist() == [2010, 2011, 2012]
    assert read("week", ["Week 1", "Week 3"]).times.tolist() == [1, 3]
    with pytest.warns(UserWarning, match="differ in 'date'"):
        ej.read_data({"year": [2019, 2019], "date": ["14-Jun", "15-Jul"], "n": [1, 2]})


def test_hours_beside_a_date():
    table = {"date": ["2020-03-01"] * 2 + ["2020-03-02"], "time": [10, 17, 10], "n": [1, 2, 3]}
    with pytest.warns(UserWarning, match="differ in 'time'"):
        ej.read_data(table)
    for data in (ej.read_data(table, time=("date", "time")), ej.read_data({**table, "hours": [0, 7, 24]})):
        assert_allclose(data.times * 24, [0, 7, 24])
    assert_allclose(ej.read_data({**table, "time": [1000, 1730, 945]}, time="date,time").times * 24, [0, 7.5, 23.75])
    assert ej.read_data({"day": [0, 1], "time": ["06:00", "18:00"], "n": [1, 2]}).times.tolist() == [0.25, 1.75]


@pytest.mark.parametrize(
    "cells",
    [
        ["1:30:00", "26:00:00"],
        ["1:30:00", "1 day, 2:00:00"],
        ["01:30:00", "1.02:00:00"],
        ["0 days 01:30:00", "1 days 02:00:00"],
        ["PT1H30M", "P1DT2H"],
        ["1 h 30 min", "1d 2h"],
        ["5400s", "1560 min"],
        ["PT1.5H", "PT1560M"],
        ["1,5 h", "26 hrs"],
        [time(1, 30), datetime(1900, 1, 1, 2)],
        pd.to_timedelta([90, 1560], unit="min"),
    ],
)
def test_durations(cells):
    data = read("Time", cells, time_unit="hour")
    assert data.times.tolist() == [1.5, 26] and data.origin is None
    assert [data.time_of(when) for when in ("25:30:00", "90 min", timedelta(days=2))] == [25.5, 1.5, 48]


def test_an_index_of_times():
    for index, expected in (
        (pd.to_timedelta([12, 36], unit="h"), [0.5, 1.5]),
        (pd.period_range("2020-02", periods=2, freq="M"), [0, 29]),
        (pd.period_range("2020", periods=2, freq="Y"), [2020, 2021]),
        ([date(2020, 1, 1), date(2020, 1, 4)], [0, 3]),
    ):
        assert ej.read_data(pd.DataFrame({"n": [5, 6]}, index=index)).times.tolist() == expected


@pytest.mark.parametrize(
    ("columns", "message", "option", "expected"),
    [
        ({"time": ["0:30", "1:30"]}, "Line 2.*clock=", {"clock": "mm:ss", "time_unit": "second"}, [30, 90]),
        ({"time": ["0:30", "1:30"]}, "Line 2.*clock=", {"clock": "h:mm", "time_unit": "hour"}, [0.5, 1.5]),
        ({"time": ["18:00:00", "6:00:00"]}, "Line 3.*midnight=", {"midnight": True}, [0.75, 1.25]),
        ({"time": ["18:00:00", "6:00:00"]}, "Line 3.*midnight=", {"midnight": False}, [0.25, 0.75]),
        ({"year": [2018, 2019], "week": [53, 1]}, "Line 2.*weeks=", {"weeks": "january"}, [0, 1]),
        ({"year": [2018, 2019], "week": [1, 54]}, "Line 3, column 'week'", {"time": "week"}, [1, 54]),
        ({"year": [2019] * 2, "month": [2, 2], "day": [1, 29]}, "Line 3.*no day 29", {"skip": [3]}, [0]),
        ({"date": [201852, 201901]}, "Line 2.*weeks=", {"weeks": "iso"}, [0, 7]),
        ({"date": ["spring", "fall"], "x": [3, 4]}, "Line 2.*time=", {"time": "x"}, [3, 4]),
        ({"Lat": [60, 61], "x": [3, 4]}, "time=", {"time": "x"}, [3, 4]),
        ({"T° 600": [30, 31], "x": [3, 4]}, "time=", {"time": "x"}, [3, 4]),
        ({"Temp": [30, 31], "x": [3, 4]}, "time=", {"time": "x"}, [3, 4]),
    ],
)
def test_doubts_name_the_line_and_the_option(columns, message, option, expected):
    with pytest.raises(ej.InputError, match=message):
        ej.read_data({**columns, "n": [1.5, 2.5]})
    assert ej.read_data({**columns, "n": [1.5, 2.5]}, **option).times.tolist() == expected


def test_midnight():
    night = ["22:00:00", "23:00:00", "00:00:00", "01:00:00"]
    with pytest.warns(UserWarning, match="line 4.*midnight"):
        assert read("time", night, time_unit="hour").times.tolist() == [22, 23, 24, 25]
    turns = {"time": ["23:50:00", "0:00:00", "0:10:00", "0:20:00"], "tank": list("abab"), "n": range(4)}
    assert ej.read_data(turns, group="tank", midnight=True, time_unit="minute").times.tolist() == [
        1430,
        1450,
        1440,
        1460,
    ]
    again = {"time": ["1:00:00", "2:00:00"] * 2, "tank": list("aabb"), "n": range(4)}
    assert ej.read_data(again, time_unit="hour").times.tolist() == [1, 1, 2, 2]


def test_zones_in_a_frame_and_in_the_origin():
    when = pd.date_range("2021-10-31", periods=5, freq="h", tz="Europe/Berlin")
    for origin, first in ((None, 0), ("2021-10-31", 0), ("2021-10-30T21:00Z", 1), (when[3], -3)):
        assert read("date", when, time_unit="hour", origin=origin).times.tolist() == list(range(first, first + 5))
    with pytest.warns(UserWarning, match="no time zone.*line 3"):
        read("date", ["2021-10-31 02:00+02:00", "2021-10-31 03:00"])


@pytest.mark.parametrize("name", ["x", "T", "T cells", "degree days", "predated"])
def test_a_guessed_time_warns(name):
    with pytest.warns(UserWarning, match="No column is named as a time"):
        assert read(name, [1, 2]).notes[0].startswith("Warning:")
    assert ej.read_data({name: [1, 2], "days since release": [3, 4]}).times.tolist() == [3, 4]


def workbook(path, rows, number_format="General"):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for (cell,) in book.active["A2" : f"A{len(rows)}"]:
        cell.number_format = number_format
    book.save(path)
    return path


@pytest.mark.parametrize("number_format", ["h:mm:ss", "[h]:mm:ss"])
def test_a_spreadsheets_times_pass_24_hours(tmp_path, number_format):
    path = workbook(tmp_path / "a.xlsx", [["Time", "n"], [0, 1], [0.75, 2], [1, 3], [2.25, 4]], number_format)
    assert ej.read_data(path).times.tolist() == [0, 0.75, 1, 2.25]


@pytest.mark.parametrize(("stored", "expected"), [(b"<v/>", np.nan), (b"<v>0</v>", np.nan), (b"<v>4</v>", 4)])
def test_formulas_with_no_stored_value(tmp_path, recwarn, stored, expected):
    path = workbook(tmp_path / "a.xlsx", [["t", "n"], [0, 1], [1, 2], [2, "=B3*2"]])
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", stored, old.read(name)))
    assert_allclose(ej.read_data(path)["n"], [1, 2, expected])
    assert any("B4" in str(warning.message) for warning in recwarn) == np.isnan(expected)


def test_an_error_tells_of_the_formulas_behind_it(tmp_path):
    with pytest.raises(ej.InputError, match="is empty.*2 formula"):
        ej.read_data(workbook(tmp_path / "a.xlsx", [["t", "n", "m"], ["=0", 1, 1], ["=A2+1", 2, 2]]))


def test_weeks_count_on_past_new_year():
    with pytest.warns(UserWarning, match="53 was added"):
        data = ej.read_data({"season": ["2014-15"] * 5, "week": [51, 52, 53, 1, 2], "n": range(5)})
    assert data.times.tolist() == [51, 52, 53, 54, 55] and data["n"].tolist() == [0, 1, 2, 3, 4]
    with pytest.warns(UserWarning, match="laid over each other"):
        read("month", [11, 12, 1, 2, 11, 12, 1, 2])
    assert read("week", [1, 26, 52, 1, 26, 52]).times.tolist() == [1, 1, 26, 26, 52, 52]
    assert read("week", [52, 2, 1]).times.tolist() == [1, 2, 52]


@pytest.mark.parametrize("first", [1948, 1967, 1998, 2020])
def test_years_of_two_digits_stay_together(first):
    data = read("date", [f"1/15/{year % 100:02}" for year in range(first, first + 4)])
    assert (
        data.origin == datetime(first, 1, 15) and data.times[-1] == (date(first + 3, 1, 15) - date(first, 1, 15)).days
    )


@pytest.mark.parametrize("name", ["date", "day", "time", "Tag", "t"])
def test_dates_as_eight_digits(read, name):
    data = read(f"{name},cases\n20200228,3\n20200229,8\n20200301,26\n")
    assert data.times.tolist() == [0, 1, 2] and data.time_of("2020-03-01") == 2
    with pytest.raises(ej.InputError, match="Line 4"):
        read(f"{name},cases\n20200228,3\n20200229,8\n20201301,26\n")


@pytest.mark.parametrize(("name", "times"), [("time (s)", [20200228, 20200229]), ("time", [20000000, 20200229])])
def test_eight_digits_that_count_time(name, times):
    assert ej.read_data({name: times, "N": [1, 2]}).times.tolist() == times


@pytest.mark.parametrize(
    ("text", "origin"),
    [
        ("month,n\nNov-19,3\nDec-19,8\nJan-20,26\n", "2019-11-01"),
        ("date,n\nNov-99,3\nDec-99,8\nJan-00,26\n", "1999-11-01"),
        ("date,n\nNov-55,3\nDec-55,8\nJan-56,26\n", "1955-11-01"),
        ("month,Nov-19,Dec-19,Jan-20\nn,3,8,26\n", "2019-11-01"),
    ],
)
def test_months_with_years_of_two_digits(read, text, origin):
    data = read(text)
    assert data.times.tolist() == [0, 30, 61] and data.time_of(origin) == 0


@pytest.mark.parametrize(
    "text", ["date,n\nNov-19,3\nJan-20,26\n", "period,n\nNov-19,3\nJan-20,26\n", "site,Nov-19,Jan-20\neast,3,26\n"]
)
def test_a_month_with_a_number_that_may_be_a_day(read, text):
    with pytest.raises(ej.InputError, match="'Nov-19' can be a month of a year, or a day.*Nov-2019"):
        read(text)


@pytest.mark.parametrize(
    ("name", "cells", "part"),
    [
        ("time", [201912, 202001], "month"),
        ("time", [201907, 201910, 202004], "month"),
        ("time", [201951, 201952, 202001], "week"),
        ("month", [2019.11, 2019.12, 2020.01], "month"),
        ("month", [2019.09, 2019.10], "month"),
        ("time", [2019.52, 2020.01], "week"),
        ("day", [2019364, 2019365, 2020001], "day of the year"),
        ("time", [20193, 20194, 20201], "quarter"),
    ],
)
def test_a_year_and_its_period_as_one_number(name, cells, part):
    with pytest.raises(ej.InputError, match=f"a year and its {part}, .*jump at New Year. Write them as in 2019-12"):
        read(name, cells)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("year", [2019.25, 2019.5, 2020.25]),
        ("time", [2019.3, 2019.5, 2020.1]),
        ("year", [2019.1, 2020.1]),
        ("decimal year", [2019.12, 2020.01]),
        ("time (s)", [201912, 202001]),
        ("time", [200000, 200010, 200100]),
        ("time", [201005, 201105, 201205]),
        ("day", [2458849, 2458850, 2459001]),
    ],
)
def test_plain_times_that_resemble_periods(name, cells):
    assert read(name, cells).times.tolist() == cells


def test_months_written_as_the_refusal_advises():
    assert read("time", ["2019-12", "2020-01", "2020-02"]).times.tolist() == [0, 31, 62]


def two_years(name, periods):
    return {"year": np.repeat([1944, 1945], len(periods)), name: [*periods] * 2, "n": np.arange(2 * len(periods)) + 0.5}


@pytest.mark.parametrize(
    ("name", "periods"),
    [
        ("biweek", range(1, 7)),
        ("Fortnight no.", [1, 3]),
        ("season", ["spring", "autumn"]),
        ("M", range(1, 13)),
        ("k", range(1, 27)),
    ],
)
def test_a_finer_time_that_makes_no_date(name, periods):
    table = two_years(name, periods)
    with pytest.raises(ej.InputError, match=f"Rows of one year differ in '{name}'.*decimal years.*group="):
        ej.read_data(table)
    for options in ({"group": name}, {"time": ("year",)}):
        assert set(ej.read_data(table, **options).times) == {1944, 1945}


@pytest.mark.parametrize(("name", "values"), [("plot", range(1, 27)), ("trap", range(1, 13)), ("M", [3, 9, 26])])
def test_replicates_within_a_year(name, values):
    assert ej.read_data(two_years(name, values)).times.tolist() == [1944] * len(values) + [1945] * len(values)


def test_short_names_of_the_parts_of_a_date():
    data = ej.read_data({"Mo": [12, 12, 1], "Da": [30, 31, 1], "Yr": [2019, 2019, 2020], "n": [1, 2, 3]})
    assert days(data) == [date(2019, 12, 30), date(2019, 12, 31), date(2020, 1, 1)]


def test_days_beside_weeks():
    with pytest.raises(ej.InputError, match="Rows of one week differ in 'day'"):
        ej.read_data({"week": [1, 1, 2, 2], "day": [1, 4, 1, 4], "n": [5, 6, 7, 8]})
    with pytest.warns(UserWarning, match="rows of one time differ in 'day'"):
        data = ej.read_data({"week": [1, 1, 2, 2], "day": [1, 4, 8, 11], "n": [5, 6, 7, 8]})
    assert data.times.tolist() == [1, 1, 2, 2]
