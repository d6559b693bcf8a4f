"""Cells, labels and names that are easily misread."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import ecojax as ej
from ecojax._cli.main import main
from ecojax._data.matrix import read_matrix

NAN = np.nan


def counts(cells, **options):
    return ej.read_data({"day": range(len(cells)), "n": cells}, **options)["n"]


@pytest.mark.parametrize("word", ["nil", "None", "ND", "n.d."])
def test_words_that_may_mean_zero(word):
    cells = ["4", word, word, word, "NA"]
    with pytest.raises(ej.InputError, match=f"Line 3, column 'n': '{word}' can mean zero or missing.*missing="):
        counts(cells)
    assert_array_equal(counts(cells, missing=[word]), [4, NAN, NAN, NAN, NAN])
    assert counts([word, "low", word]).tolist() == [word, "low", word]


def test_such_a_word_under_a_time(read):
    with pytest.raises(ej.InputError, match="zero or missing"):
        read("site,2001,2002,2003\nA,1,nil,3\nB,4,nil,6\n")


def test_powers_of_ten():
    assert counts(["10³", "10⁻²", "2.5×10⁶", "-3 x 10⁺¹", "70"]).tolist() == [1e3, 1e-2, 2.5e6, -30, 70]
    assert counts(["2,5·10⁴", "1,5"]).tolist() == [25000, 1.5]


@pytest.mark.parametrize("cell", ["45²", "4.5¹", "¹45", "³", "45₂", "1½", "4①", "10²"])
def test_small_digits_do_not_run_into_a_number(cell):
    with pytest.raises(ej.InputError, match="Line 3, column 'n'.*footnote"):
        counts(["12", cell, "9"])


def test_superscripts_in_names_labels_and_dates():
    data = ej.read_data({"day": [0, 0], "plot": ["12", "1²"], "m²": ["１２", "3"], "δ¹³C": [1, 2]}, group="plot")
    assert data.groups.tolist() == ["12", "1²"] and list(data.columns) == ["plot", "m2", "δ13C"]
    assert data["m²"].tolist() == [12, 3]
    with pytest.raises(ej.InputError, match="Line 4.*not a date"):
        ej.read_data({"date": ["2020-03-01", "2020-03-02", "2020-03-1²"], "n": [1, 2, 3]})


def test_a_missing_number_among_decimal_commas(read):
    table = "t;n;m\n0;0,5;-9.9\n1;9.999;1,5\n2;9,999;2,5\n"
    data = read(table, missing=[9.999, -9.9])
    assert_array_equal([data["n"], data["m"]], [[0.5, 9999, NAN], [NAN, 1.5, 2.5]])
    assert_array_equal(read(table, missing=["9.999", "-9.9"])["n"], [0.5, NAN, 9.999])


@pytest.mark.parametrize(
    "labels", [["1.1", "1.10"], ["007", "7"], ["10", "1E1"], ["12345678901234567891", "12345678901234567892"]]
)
def test_labels_that_are_equal_as_numbers(read, labels):
    rows = "".join(f"{label},{day},{10 * k + day}\n" for k, label in enumerate(labels) for day in (0, 1))
    grouped = read(f"x,day,n\n{rows}", group="x")
    assert grouped.groups.tolist() == np.repeat(labels, 2).tolist() and grouped["n"].tolist() == [0, 1, 10, 11]
    assert read(f"Plot no.,day,n\n{rows}")["Plot no."].tolist() == labels * 2
    long = read(f"x,day,n\n{rows}", long=("x", "n"))
    assert {name: cells.tolist() for name, cells in long.columns.items()} == dict(zip(labels, [[0, 1], [10, 11]]))
    wide = read(f"plot,2001,2002\n{labels[0]},1,2\n{labels[1]},3,4\n")
    assert wide.groups.tolist() == np.repeat(labels, 2).tolist()


def test_long_codes_in_a_frame():
    codes = [2**60, 2**60 + 1]
    data = ej.read_data({"day": [0, 0], "tag": codes, "n": codes}, group="tag")
    assert data.groups.tolist() == list(map(str, codes)) and data["n"][0] == 2.0**60


def test_other_numbers_that_are_labels_stay_numbers(read):
    data = read("dose,day,n\n10,0,0.5\n2,0,0.50\n2.0,1,1\n", group="dose")
    assert data["dose"].tolist() == [2, 2, 10] and data["n"].tolist() == [0.5, 1, 0.5]


def test_a_condition_on_such_labels(tmp_path):
    (tmp_path / "in.csv").write_text("plot,day,n\n1.1,0,1\n1.10,0,2\n")
    assert main(["data", str(tmp_path / "in.csv"), "--where", "plot=1.10", "--csv", str(tmp_path / "out.csv")]) == 0
    assert pd.read_csv(tmp_path / "out.csv")["n"].tolist() == [2]


def test_labels_that_were_not_filled_down(read):
    rows = "east,0,1\n,1,2\nwest,0,3\n,1,4\n"
    with pytest.raises(ej.InputError, match="'site'.*'east'.*fill it down"):
        read(f"site,day,n\n{rows}", group="site")
    with pytest.raises(ej.InputError, match="'species'.*fill it down"):
        read(f"species,day,n\n{rows}")
    assert read("drug,day,n\nA,0,1\n,0,2\nA,1,3\n,1,4\n", group="drug")["n"].tolist() == [2, 4, 1, 3]


def test_a_row_of_totals_below_labels(read):
    assert read("site,day,n\nA,1,5\nA,2,6\nTotal,3,11\n")["n"].tolist() == [5, 6]
    assert read("species,day,n\nhare,1,5\ntotal,1,7\nhare,2,6\ntotal,2,9\n")["total"].tolist() == [7, 9]


def test_no_name_takes_the_place_of_another(read):
    data = read("day,N,n,N,N 4,,column 6\n0,1,2,3,4,5,6\n")
    found = {name: cells[0] for name, cells in data.columns.items()}
    assert found == {"N": 1, "n": 2, "N 4 2": 3, "N 4": 4, "column 6 2": 5, "column 6": 6}
    assert data["n"].tolist() == [2]
    with pytest.raises(ej.InputError, match="'day' is the time"):
        data.assign(day=[7])


def test_added_columns_give_way_to_the_users(read):
    wide = read("site,value,year,2001,2002\nA,7,x,1,2\n").to_dataframe()
    assert wide[["value", "year", "year 2", "value 2"]].to_numpy().tolist() == [[7, "x", 2001, 1], [7, "x", 2002, 2]]
    plate = read("value,A1,A2\n0,1,2\n5,3,4\n", time="value", wells=True).to_dataframe()
    assert plate["value"].tolist() == [0, 5, 0, 5] and plate["value 2"].tolist() == [1, 3, 2, 4]


def test_an_index_with_the_name_of_a_column():
    frame = pd.DataFrame({"day": [0, 1], "n": [5, 6]})
    assert list(ej.read_data(frame.set_index("day", drop=False)).columns) == ["n"]
    data = ej.read_data(frame.set_axis(pd.Index([7, 8], name="day")))
    assert data.times.tolist() == [0, 1] and data["day 3"].tolist() == [7, 8]
    assert list(frame.columns) == ["day", "n"]


@pytest.mark.parametrize("text", ["Tag;value\n0;733\n1;1.043\n", "Land;2020;2021\nDE;733;1.043\n"])
def test_a_point_between_semicolons_may_mark_thousands(read, text):
    with pytest.raises(ej.InputError, match="'1.043' can be 1.043 or 1043.*decimal="):
        read(text)
    assert read(text, decimal=",")["value"].tolist() == [733, 1043]
    assert read(text, decimal=".")["value"].tolist() == read(text.replace(";", ","))["value"].tolist() == [733, 1.043]


@pytest.mark.parametrize("proof", ["0.125", "2.5", "1234.567"])
def test_another_number_proves_a_decimal_point(read, proof):
    assert read(f"day;a;b\n0;733;{proof}\n1;1.043;1\n")["a"].tolist() == [733, 1.043]


def test_a_point_in_a_matrix_with_semicolons(tmp_path):
    (path := tmp_path / "contacts.csv").write_text(";a;b\na;1.200;3\nb;4;5.500\n")
    with pytest.raises(ej.InputError, match="'1.200' can be 1.2 or 1200"):
        read_matrix(path, None, None, None, None)
    assert read_matrix(path, ",", None, None, None)[0].tolist() == [[1200, 3], [4, 5500]]


def test_plain_numbers_among_percentages():
    with pytest.raises(ej.InputError, match="Line 3, column 'n': 15 has no % sign.*every cell or in none"):
        counts(["12%", "15", "20%", "22%"])
    assert_array_equal(counts(["12%", "0", "NA", -999, "50 %"], missing=[-999]), [0.12, 0, NAN, NAN, 0.5])
