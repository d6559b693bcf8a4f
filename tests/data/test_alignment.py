"""A pandas Series follows its rows, or is refused."""

import pandas as pd
import pytest

import ecojax as ej

SITES = {"day": [0, 0, 1, 1], "site": ["A", "B", "A", "B"], "I": [1, 50, 2, 60]}
REFUSAL = "Series whose rows cannot be matched.*to_numpy"


@pytest.mark.parametrize("index", [None, [3, 1, 0, 2], [7, 7, 8, 8], list("wxyz")])
def test_a_series_of_the_source_follows_its_rows(index):
    frame = pd.DataFrame(SITES, index=index)
    data = ej.read_data(frame, group="site")
    assert data.assign(S=100 - frame.I)["S"].tolist() == [99, 98, 50, 40]
    second_site = data.select(frame.site == "B")
    assert second_site["I"].tolist() == [50, 60]
    assert second_site.assign(S=100 - frame.I)["S"].tolist() == [50, 40]


def test_rows_without_a_time_are_left_out_of_a_series():
    frame = pd.DataFrame({"day": [2, None, None, 0], "N": [30, None, 5, 10]})
    with pytest.warns(UserWarning, match="no time"):
        data = ej.read_data(frame)
    assert data.assign(M=10 * frame.N)["M"].tolist() == [100, 300]


def test_row_numbers_from_elsewhere_are_refused(read):
    frame = pd.DataFrame(SITES)
    from_frame, from_file = ej.read_data(frame, group="site"), read(frame.to_csv(index=False), group="site")
    for data, series in [(from_frame, from_frame.to_dataframe().I), (from_file, frame.I)]:
        with pytest.raises(ej.InputError, match=REFUSAL):
            data.assign(S=series)
        with pytest.raises(ej.InputError, match=REFUSAL):
            data.select(series > 1)
        assert data.select(data["I"] > 1)["I"].tolist() == [2, 50, 60]


def test_rows_that_have_not_moved(read):
    data, series = read("day,N\n0,1\n1,2\n2,3\n"), pd.Series([6, 5, 4])
    assert data.assign(M=series)["M"].tolist() == [6, 5, 4]
    for rows, values in [(data, series.sort_values()), (data.select(data["day"] > 0), series[:2])]:
        with pytest.raises(ej.InputError, match=REFUSAL):
            rows.assign(M=values)


def test_a_reshaped_table_takes_no_series():
    frame = pd.DataFrame({"day": [0, 0, 1, 1], "species": list("abab"), "count": [1, 2, 3, 4]})
    with pytest.raises(ej.InputError, match=REFUSAL):
        ej.read_data(frame).select(frame.species == "a")


def test_a_series_in_another_order_than_the_source():
    frame = pd.DataFrame({"day": [2, 0, 1], "N": [30, 10, 20]}, index=[0, 1, 2])
    for source, series in [(frame.sort_values("day"), frame.N), (frame, frame.N[::-1]), (frame, frame.N[:2])]:
        with pytest.raises(ej.InputError, match=REFUSAL):
            ej.read_data(source).assign(M=series)
