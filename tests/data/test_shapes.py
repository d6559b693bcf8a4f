"""Times as the names of columns, plates, stacked tables, and the command's conditions."""

import re
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import field_data

import ecojax as ej
from ecojax._cli.main import main

NAN = np.nan


@pytest.mark.parametrize(
    ("names", "times"),
    [
        ("3/13/20,3/14/20,3/16/20", [0, 1, 3]),
        ("X3.13.20,X3.14.20,X3.16.20", [0, 1, 3]),
        ("2020-W01,2020-W02,2020-W04", [0, 7, 21]),
        ("1990,1991,1995", [1990, 1991, 1995]),
        ("X1990,X1991,X1995", [1990, 1991, 1995]),
        ("day 1,day 2,day 4", [1, 2, 4]),
    ],
)
def test_times_as_names(read, names, times):
    data = read(f"Counts\nkind,site,Lat,{names},N0\nx,B,60.5,4,,6,1\nx,A,45.5,1,2,3,1\nTotal,,,5,2,9\n")
    assert data.group == ("site",) and data.groups.tolist() == list("AAABBB")
    assert_array_equal([data.times, data["value"]], [times * 2, [1, 2, 3, 4, NAN, 6]])


def test_other_tables_with_times_as_names(read):
    turned = read("Year,1900,1901\nhare,30,47\nlynx,4,6\n")
    assert_array_equal([turned["year"], turned["hare"], turned["lynx"]], [[1900, 1901], [30, 47], [4, 6]])
    both = read("site,species,2001,2002\nA,x,1,2\nA,y,3,4\nB,x,5,6\nB,y,7,8\n", long=("species", "value"))
    assert both.group == ("site",) and both["y"].tolist() == [3, 4, 7, 8]
    with pytest.raises(ej.InputError, match="cannot be the group"):
        read("site,2001,2002\nA,1,2\n", group="2001")
    assert read("tank,t0,t5\n7,1,2\n8,3,4\n", wide=True).groups.tolist() == ["7", "7", "8", "8"]
    frame = pd.DataFrame([[1, 2], [3, 4]], index=["A", "B"], columns=pd.date_range("2020-01-01", periods=2))
    assert ej.read_data(frame).groups.tolist() == list("AABB")


def test_what_only_looks_like_times_as_names(read):
    assert read("week,2018,2019\n1,5,6\n2,7,8\n")["2019"].tolist() == [6, 8]
    assert read("site,year,n\nA,1990,1995\nA,1991,1999\n")["n"].tolist() == [1995, 1999]
    for names, message in (("1/2/20,1/3/20,1/4/20", "dayfirst="), ("2/28/20,2/30/20,3/1/20", "2/30/20")):
        with pytest.raises(ej.InputError, match=f"Line 1.*{message}"):
            read(f"site,{names}\nA,1,2,3\n")


PLATES = {
    "columns": "Date,1/2/20\n\n600\n\n,Time,T° 600,A1,A2,A3,B1\n,0:30:00,30,0.1,,0.3,0.5\n"
    ",25:00:00,30,0.2,,0.4,OVRFLW\n,0:00:00\n\nResults\n,1,2,3\nA,9,9,9\nB,9,9,9\n",
    "rows": "Cycle Nr.,1,2\nTime [s],1800,90000\nTemp. [°C],30,30\nA1,0.1,0.2\nA2\nA3,0.3,0.4\nB1,0.5,OVER\n\nEnd,1\n",
    "labelled rows": "Well,Content,Raw,Raw\n,Time,0 h 30 min,25 h\nA1,X1,0.1,0.2\nA3,X2,0.3,0.4\nB1,X3,0.5,Overflow\n",
    "unlabelled rows": "Well,0:30:00,25:00:00\nA1,0.1,0.2\nA2,,\nA3,0.3,0.4\nB1,0.5,OVER\n",
    "long": "Time,Well,value\n0:30:00,B1,.5\n0:30:00,A1,.1\n0:30:00,A3,.3\n"
    "25:00:00,B1,\n25:00:00,A1,.2\n25:00:00,A3,.4\n",
}


@pytest.mark.parametrize("shape", PLATES)
def test_plates(read, recwarn, shape):
    data = read(PLATES[shape], time_unit="hour")
    assert data["well"].tolist() == data.groups.tolist() == ["A1", "A1", "A3", "A3", "B1", "B1"]
    assert_array_equal([data.times, data["value"]], [[0.5, 25] * 3, [0.1, 0.2, 0.3, 0.4, 0.5, NAN]])
    assert any("range" in str(warning.message) for warning in recwarn) == (shape != "long")


@pytest.mark.parametrize(
    "content",
    ["Time [s],Temp. [°C],A1,WT,A3\n0,30,1,2,3\n60,30,4,5,6\n", "Time [s],0,60\nA1,1,4\nWT,2,5\nA3,3,6\nMean,2,5\n"],
)
def test_a_well_under_its_samples_name(read, content):
    data = read(content)
    assert data["value"][data.groups == "A2"].tolist() == data["value"][data["sample"] == "WT"].tolist() == [2, 5]
    assert data.times.tolist() == [0, 60] * 3 and data.time_of("2 min") == 120


@pytest.mark.parametrize("names", ["N1,N2,N3,N4,N5,N6", "S1,S2,H1,H2,I1,I2", "A1,A2,A3,J1,J2,J3"])
def test_states_are_not_wells(read, names):
    content = f"day,{names}\n0,1,2,3,4,5,6\n1,2,3,4,5,6,7\n"
    assert list(read(content).columns) == names.split(",")
    assert read(content, wells=True).group == ("well",)


def runs(title, start):
    table = "Start Time,2019-08-22 {}\n{}\nCycle Nr.,Time [s],A1,A2\n1,0,{},9\n2,600,{},9\nEnd Time,\n"
    return table.format("14:00:00", "Abs.1", 1, 2) + table.format(start, title, 3, 4)


def test_runs_are_joined_only_by_their_start_times(read):
    for data in (read(runs("Abs.2", "14:20:08")), read(runs("GFP", "14:20:08"), table="join")):
        assert_array_equal([data.times[:4], data["value"][:4]], [[0, 600, 1208, 1808], [1, 2, 3, 4]])
        assert "joined" in str(data)
    for title, start in (("GFP", "14:20:08"), ("Abs.2", "14:00:30"), ("Abs.2", "23:00:00"), ("Abs.2", "unknown")):
        with pytest.raises(ej.InputError, match="line 9.*table=2"):
            read(runs(title, start))
        assert read(runs(title, start), table=2)["value"].tolist() == [3, 4, 9, 9]


def test_other_stacked_tables(read):
    stack = "Run A\nday,n\n0,1\n1,2\n\nRun B\nday,{}\n0,3\n1,4\n"
    with pytest.warns(UserWarning, match="line 7.*table="):
        read(stack.format("n"))
    with pytest.raises(ej.InputError, match="Line 7.*table="):
        read(stack.format("m"))
    assert [read(stack.format("m"), table=k)[name].tolist() for k, name in ((1, "n"), (2, "m"))] == [[1, 2], [3, 4]]


TOTALS = (
    "date,site,n\n13/03/2020 06:00,North,1\n01/04/2020 06:00,North,4\n02/04/2020 06:00,North,9\n"
    "13/03/2020 06:00,South,50\n"
)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--where date>=01/04/2020", [4, 9]),
        ("--where date=2020-04-01", [4]),
        ("--where date<=2020-03", [1, 50]),
        ("--where date>2020-04-01T05:00", [4, 9]),
        ("--where date>19.5", [9]),
        ("--cumulative n --where date>=2020-04-01 --where site=North", [3, 5]),
        ("--where site=Nroth", "Did you mean 'North'"),
        ("--where date>2021-01-01", "2021-01-01.*2020-03-13 06:00:00 to 2020-04-02"),
        ("--where n>soon", "'soon' is not"),
        ("--cumulative n", "--group"),
    ],
)
def test_conditions(tmp_path, capsys, flags, expected):
    (tmp_path / "in.csv").write_text(TOTALS)
    status = main(["data", str(tmp_path / "in.csv"), "--csv", str(tmp_path / "out.csv"), *flags.split()])
    if isinstance(expected, str):
        assert status == 2 and re.search(expected, capsys.readouterr().err)
    else:
        assert pd.read_csv(tmp_path / "out.csv")["n"].tolist() == expected


def test_influenza_weeks():
    path = field_data("ilinet-national.csv")
    data, theirs = ej.read_data(path, missing=["X"]), pd.read_csv(path, header=1, na_values="X")
    # The week ended on Saturday, 4 October 1997.
    assert data.origin == datetime(1997, 9, 28)
    assert_array_equal([data.times, data["AGE 25-49"]], [7 * theirs.index, theirs["AGE 25-49"]])


def test_covid_dates_as_names():
    path = field_data("jhu-confirmed.csv")
    data, theirs = ej.read_data(path), pd.read_csv(path).fillna({"Province/State": ""})
    theirs = theirs.sort_values(["Province/State", "Country/Region"]).iloc[:, 4:]
    assert_array_equal(data["value"], theirs.to_numpy().ravel())
    assert_array_equal(data.dates_of(data.times), np.tile(pd.to_datetime(theirs.columns), len(theirs)))


def test_biotek_plate():
    path = field_data("plate-gcplyr.csv")
    data, theirs = ej.read_data(path, time_unit="hour"), pd.read_csv(path, skiprows=28)
    assert_array_equal(data["value"], theirs[sorted(theirs.columns[3:])].to_numpy().T.ravel())
    assert_allclose(data.times, np.tile(pd.to_timedelta(theirs["Time"]).dt.total_seconds() / 3600, 96))


def test_tecan_plate():
    path = field_data("plate-tecan.xlsx")
    data, sheet = ej.read_data(path), pd.read_excel(path, header=None)
    both = pd.concat([sheet[54:198], sheet[221:365]]).set_axis(sheet.iloc[220], axis=1).astype(float).dropna(axis=1)
    assert_array_equal(data["value"], both[sorted(both.columns[3:])].to_numpy().T.ravel())
    # The second run started a day and 24 seconds after the first.
    assert_allclose(data.times, np.tile(both["Time [s]"] + np.repeat([0, 86424], 144), 80))


@pytest.mark.filterwarnings("ignore:The totals")
def test_ebola_counts_add_up():
    path = field_data("ebola-althaus.csv")
    data, theirs = ej.read_data(path, cumulative="Guinea_Cases"), pd.read_csv(path)["Guinea_Cases"].dropna()
    assert np.nanmin(data["Guinea_Cases"]) >= 0 and np.nansum(data["Guinea_Cases"]) == theirs.iloc[-1] - theirs.iloc[0]


@pytest.mark.parametrize(
    ("name", "time", "scale", "column", "options"),
    [
        ("blowflies.csv", "day", 1, "count", {"sep": ";"}),
        ("parus.csv", "year", 1, "pop", {"sep": ";", "comment": "#"}),
        ("protists.csv", "hours", 24, "Tet", {}),
    ],
)
def test_plain_field_data(name, time, scale, column, options):
    data, theirs = ej.read_data(field_data(name)), pd.read_csv(field_data(name), **options)
    theirs = theirs.sort_values(time, kind="stable")
    assert_allclose([data.times * scale, data[column]], [theirs[time], theirs[column]])


def test_long_numbers_that_name_series_stay_apart():
    table = {"day": [0, 0, 1, 1], "taxon": [2435098, 2435099] * 2, "count": [1, 2, 3, 4]}
    data = ej.read_data(table, long=("taxon", "count"))
    assert {name: v.tolist() for name, v in data.columns.items()} == {"2435098": [1, 3], "2435099": [2, 4]}
