import re
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, field_data

import ecojax as ej

CLEAN = "year,hare,lynx\n1900,30.5,4\n1901,47.25,NA\n1903,1200.5,9.75\n"
SAME = {
    "marked": ("\ufeff" + CLEAN.replace("\n", "\r\n")).encode(),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "legacy": ("Zählung\n" + CLEAN).encode("cp1252"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200").encode(),
    "thousands": CLEAN.replace("1200.5", '"1,200.5"').encode(),
    "spaces": b"# year  hare  lynx\n 1900  30.5   4\n\n 1901  47.25  nan\n 1903  1200.5 9.75\n",
    "banner": b"Pelts, by year, in thousands\n,PREY,\n Year , HARE ,Lynx\n(yr),(k),(k)\n"
    b"1903,1200.5,9.75\n,,\n1900,30.5,4\n1901,47.25,-\nSource: us\n",
    "long": b"year,species,count\n1900,hare,30.5\n1900,lynx,4\n1901,Hare,47.25\n1903,lynx,9.75\n1903,hare,1200.5\n",
    "stated": ("sep=|\n" + CLEAN.replace(",", "|")).encode(),
}


def is_the_table(data):
    np.testing.assert_array_equal(
        [data.times, data["Hare"], data["lynx"]], [[1900, 1901, 1903], [30.5, 47.25, 1200.5], [4, np.nan, 9.75]]
    )


@pytest.mark.parametrize("name", SAME)
@pytest.mark.filterwarnings("ignore:.*encoding was guessed")
def test_the_same_numbers_as_a_clean_file(read, name):
    is_the_table(read(SAME[name]))


def test_workbooks_and_frames(read, tmp_path):
    frame = read(CLEAN).to_dataframe()
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"about": ["notes"]}).to_excel(book, sheet_name="notes", index=False)
        frame.to_excel(book, sheet_name="counts", startrow=2, index=False)
    for source in (tmp_path / "book.xlsx", frame, frame.set_index("year")):
        is_the_table(ej.read_data(source))


@pytest.mark.parametrize(
    ("content", "message", "option", "expected"),
    [
        (
            "date,n\n01/02/2020,1\n01/03/2020,2\n",
            "Line 2, column 'date'.*dayfirst=",
            {"dayfirst": True},
            [[0, 29], [1, 2]],
        ),
        ('t,n\n0,"1,234"\n1,5\n', "Line 2, column 'n'.*decimal=", {"decimal": "."}, [[0, 1], [1234, 5]]),
        (
            "t,n\n0,1\n1,few\n2,3\n",
            r"Line 3, column 'n'.*missing=\['few'\]",
            {"missing": ["few"]},
            [[0, 1, 2], [1, np.nan, 3]],
        ),
        ("t,n\n0,1\n1,-999\n", "Line 3, column 'n'.*missing=", {"missing": [-999]}, [[0, 1], [1, np.nan]]),
        ("t,n\n0,1\n1,2,3\n2,4\n", r"Line 3 has 3 cells.*skip=\[3\]", {"skip": [3]}, [[0, 2], [1, 4]]),
    ],
)
def test_ambiguity_names_the_place_and_the_option(read, content, message, option, expected):
    with pytest.raises(ej.InputError, match=message):
        read(content)
    data = read(content, **option)
    np.testing.assert_array_equal([data.times, data["n"]], expected)


def test_dates_groups_and_rows_without_a_time(read):
    with pytest.warns(UserWarning, match="line 4"):
        data = read(
            'site,when,n\nB,3 Feb 2020,1\nA,2020-02-10 12:00,2\nA,,3\nNA,"Feb 4, 2020",4\n',
            group="site",
            time_unit="week",
        )
    assert data.groups.tolist() == ["A", "B", "NA"] and data.origin == datetime(2020, 2, 3)
    close(data.times, [7.5 / 7, 0, 1 / 7], 1e-14)


def test_guesses_are_not_silent(read):
    with pytest.warns(UserWarning, match="Windows-1252.*encoding="):
        data = read("date,Zählung,Größe\n43845,1,\x1b[32ma\n43881,2,b\n".encode("cp1252"))
    assert data.times.tolist() == [0, 36] and data.origin == datetime(2020, 1, 15) and data["Größe"][0] == "a"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.filterwarnings("ignore:.*encoding was guessed")
def test_short_files_in_each_encoding(read, encoding):
    for label in ("plain", "é", "año", "Åland", "€", "±", "ÄÖÜ", "Île", "°C"):
        for ending in ("", "\r\n", "\r\n\x1a", "\n\0\0\0\0"):
            assert read(f"t,site\n0,{label}{ending}".encode(encoding))["site"].tolist() == [label]


def test_an_accent_far_down_the_file(read):
    content = "# padding\n" * 30_000 + "t,site\n0,Île\n"
    assert read(content.encode())["site"].tolist() == ["Île"]


def test_another_encoding(read):
    content = "t,site\n0,Łódź\n".encode("cp1250")
    assert read(content, encoding="cp1250")["site"].tolist() == ["Łódź"]
    with pytest.raises(ej.InputError, match="not utf-8 text"):
        read(content, encoding="utf-8")
    with pytest.raises(ej.InputError, match="Unknown encoding"):
        read(content, encoding="polish")


def test_limits_and_damage(read):
    for content, message in (
        (b"1" * 20_000_001, "limit"),
        (b"PK\x03\x04junk", "workbook"),
        (b"", "no table"),
        (bytes(range(256)), "not text"),
        (b't,n\n0,"1\n1,2\n', "Line 2"),
    ):
        with pytest.raises(ej.InputError, match=message):
            read(content)


@settings(max_examples=300)
@given(
    st.lists(
        st.lists(st.sampled_from(["t", "a", "1", "2,5", "", "NA", '"', "#", "1/2/20", "-", "1e999"]), max_size=4),
        max_size=5,
    ),
    st.sampled_from(",; \t"),
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_table_is_read_or_refused(tmp_path_factory, rows, delimiter):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("\n".join(delimiter.join(row) for row in rows))
    try:
        assert np.isfinite(ej.read_data(path).times).all()
    except ej.InputError as error:
        assert "any.csv" in str(error)


FILES = {
    "lynx-hare-1900.csv": ("Hare", {"comment": "#", "skipinitialspace": True}),
    "lynx-hare-1845.csv": ("lynx", {"skipinitialspace": True}),
    "isle-royale.csv": ("moose", {"header": 1}),
    "chemostat-c1.csv": ("egg-ratio", {"skipinitialspace": True}),
    "gause-didinium.csv": ("Individuals_Prey", {}),
    "gause-competition.csv": ("Volume_Species2", {}),
    "boarding-school.csv": ("in_bed", {}),
    "eyam.csv": ("I", {}),
    "daphnia-chaoborus.csv": ("Prevalence", {}),
    "daphnia-mesocosms.csv": ("Infect Total", {}),
    "daphnia-lake.csv": ("PercentInfected", {}),
    "rabbit-spotlight.csv": ("Night2", {}),
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.filterwarnings("ignore:.*differ in 'JulianDate'")
def test_field_data_agree_with_pandas(name):
    column, options = FILES[name]
    ours, theirs = (
        ej.read_data(field_data(name), time="time_ind" if "rabbit" in name else None)[column],
        pd.read_csv(field_data(name), **options)[column].dropna(),
    )
    close(np.sort(ours[np.isfinite(ours)]), np.sort(theirs.astype(float)), 1e-14)


def test_huffakers_long_table():
    data, theirs = (
        ej.read_data(field_data("huffaker-mites.csv"), group="Treatment"),
        pd.read_csv(field_data("huffaker-mites.csv")),
    )
    for (species, treatment), rows in theirs.groupby(["Species", "Treatment"]):
        np.testing.assert_array_equal(
            data[re.sub(r" \(.*", "", species)][data.groups == treatment], rows.sort_values("Weeks")["Individuals"]
        )


@pytest.mark.parametrize("marker", [9.999, "9.999"])
def test_a_missing_number_has_one_reading(tmp_path, marker):
    (tmp_path / "a.csv").write_text("t,N\n0,0.5\n1,9.999\n2,9999\n")
    np.testing.assert_array_equal(ej.read_data(tmp_path / "a.csv", missing=[marker])["N"], [0.5, np.nan, 9999])
