"""Dates as times, and new counts from totals."""

from datetime import date, datetime, timedelta, timezone
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

import ecojax as ej

NAN = np.nan
MARCH = {"date": ["13/03/2020", "20/03/2020"], "n": [1, 2]}


@pytest.mark.parametrize(
    "when",
    [
        "03/04/2020",
        "2020-04-03",
        "3 April 2020",
        "2020-04-03T02:00+02:00",
        date(2020, 4, 3),
        datetime(2020, 4, 3, 2, tzinfo=timezone(timedelta(hours=2))),
        np.datetime64("2020-04-03", "ns"),
        pd.Timestamp("2020-04-03"),
        3,
        "3",
    ],
)
def test_a_date_is_counted_as_the_files_are(when):
    assert ej.read_data(MARCH, time_unit="weeks").time_of(when) == 3
    if when not in (3, "3"):
        assert ej.read_data(MARCH, origin=when).times.tolist() == [-21, -14]


def test_times_become_dates_again():
    found = ej.read_data(MARCH, time_unit="week").dates_of([-1, 0.5, NAN])
    assert_array_equal(found, np.array(["2020-03-06", "2020-03-16T12", "NaT"], dtype="datetime64[us]"), strict=True)


def test_what_is_no_time_is_refused():
    iso, plain = ej.read_data({"date": ["2020-03-13"], "n": [1]}), ej.read_data({"day": [1], "n": [1]})
    for data, when, message in (
        (iso, "03/04/2020", "03 April or 04 March"),
        (iso, "soon", "must be a date"),
        (iso, pd.NaT, "must be a date"),
        (iso, "nan", "finite"),
        (plain, "2020-03-13", "no dates"),
        (plain, "1:00:00", "no dates"),
    ):
        with pytest.raises(ej.InputError, match=message):
            data.time_of(when)
    with pytest.raises(ej.InputError, match="no dates"):
        plain.dates_of([1])


def test_text_cannot_be_drawn():
    data = ej.read_data({"day": [1, 2], "sex": ["f", "m"]})
    for columns in (None, ["sex"]):
        with pytest.raises(ej.InputError, match="draw"):
            data.plot(columns=columns)


def test_each_group_is_drawn_apart():
    table = {"day": [0, 1, 2, 0, 1, 0], "site": list("AAABBC"), "n": [1, None, 3, 4, 5, 6]}
    (line,) = ej.read_data(table, group="site").plot(Figure().subplots()).lines
    points = line.get_xydata()
    assert_array_equal(points[:, 1], [1, 3, NAN, 4, 5, NAN, 6])
    assert points[np.isfinite(points[:, 1]), 0].tolist() == [0, 2, 0, 1, 0]


SITES = {"day": [0, 1, 2, 4, 0, 1, 2], "site": list("AAAABBB"), "n": [1, 4, None, 9, None, 20, 22]}


def test_new_counts_bridge_gaps_within_each_group():
    data = ej.read_data(SITES, group="site", cumulative="N")
    assert_array_equal([data["n"], data.since["n"]], [[NAN, 3, NAN, 5, NAN, NAN, 2], [NAN, 0, NAN, 1, NAN, NAN, 1]])
    assert_array_equal(data.select(data.times >= 2).since["n"], [NAN, 1, 1])
    assert_array_equal(data.assign(n=2 * data["n"], m=data.times).since["n"], data.since["n"])
    assert not data.assign(n=data.times).since
    with pytest.raises(ej.InputError, match="already"):
        data.new_counts("n")
    with pytest.raises(ej.InputError, match="group="):
        ej.read_data(SITES, cumulative="n")


def test_a_correction_outlasts_the_total_that_it_corrects():
    with pytest.warns(UserWarning, match="1 of the 4 reports.*9 at time 1"):
        data = ej.read_data({"day": range(4), "n": [2, 9, 7, 12]}).new_counts("n")
    assert_array_equal([data["n"], data.since["n"]], [[NAN, NAN, 5, 5], [NAN, NAN, 0, 2]])


@settings(max_examples=60)
@given(st.lists(st.integers(0, 5), min_size=1, max_size=7))
@pytest.mark.filterwarnings("ignore:The totals")
def test_the_fewest_totals_are_left_out(totals):
    data = ej.Data(np.arange(float(len(totals))), {"n": np.array(totals, dtype=float)}, "day").new_counts("n")
    most = max(k for k in range(8) for some in combinations(totals, k) if list(some) == sorted(some))
    ends = np.flatnonzero(np.isfinite(data["n"]))
    starts = data.since["n"][ends].astype(int)
    assert len(ends) == most - 1 and (data["n"][ends] >= 0).all()
    assert_array_equal(starts[1:], ends[:-1])
    assert_array_equal(data["n"][ends], np.take(totals, ends) - np.take(totals, starts))
