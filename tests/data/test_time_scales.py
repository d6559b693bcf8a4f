"""Inputs and data must count their times alike."""

import pytest

import ecojax as ej
from ecojax._inference.covariates import require_same_dates
from ecojax._models.recipes import recipe_for_store

DATES = ["2021-03-01", "2021-03-08", "2021-03-15"]
CLOCKS = ["0:00:00", "24:00:00", "48:00:00"]


@pytest.fixture
def weather(tmp_path):
    def weather(name, times):
        path = tmp_path / f"{name}.csv"
        path.write_text(f"{name},temp\n" + "".join(f"{time},{k}\n" for k, time in enumerate(times)))
        return path

    return weather


def warmed(**inputs):
    return ej.from_equations({"N": f"a*({' + '.join(inputs)})"}, {"a": 1}, inputs=inputs)


@pytest.mark.parametrize(
    ("input_times", "data_times", "unit"),
    [
        (("date", DATES), ("date", DATES), "week"),
        (("time", CLOCKS), ("time", CLOCKS), "week"),
        (("day", [0, 7, 14]), ("week", [0, 1, 2]), None),
        (("days since release", [0, 7, 14]), ("date", DATES), "week"),
    ],
)
def test_an_input_in_days_and_data_in_weeks(weather, tmp_path, input_times, data_times, unit):
    data = ej.read_data(dict([data_times, ("N", [1.0, 2.0, 5.0])]), time_unit=unit)
    model = warmed(temp=weather(*input_times))
    model.to_toml(tmp_path / "model.toml")
    for same in (model, ej.load_model(tmp_path / "model.toml")):
        with pytest.raises(ej.InputError, match="temp in days.* the data in weeks.*time_unit"):
            ej.fit(same, data, ["a"])


def test_inputs_that_agree_with_the_data(weather):
    data = ej.read_data({"date": DATES, "N": [1.0, 2.0, 5.0]}, time_unit="week")
    model = warmed(temp={"file": weather("date", DATES), "time_unit": "weeks"}, rain=weather("t", [0, 1, 2]))
    require_same_dates(model, data)
    assert recipe_for_store(model)["inputs"]["temp"]["times"].tolist() == [0, 1, 2]


def test_two_inputs_in_different_units(weather):
    with pytest.raises(ej.InputError, match="temp in days.* rain in hours"):
        warmed(temp=weather("day", [0, 1]), rain=weather("hours", [0, 24]))


def test_a_day_of_the_year_is_not_in_years(weather):
    model = warmed(temp=weather("day", [0, 1]), rain=weather("day of year", [0, 2]))
    assert recipe_for_store(model)["inputs"]["rain"]["times"].tolist() == [0, 2]


def test_a_store_knows_an_input_without_its_unit(weather):
    described = recipe_for_store(warmed(temp=weather("date", DATES)))["inputs"]["temp"]
    assert described.keys() == {"times", "values", "interpolation", "origin"}


@pytest.mark.parametrize("hours", ["hour,T", "Stunde,T", "hpi,T", "Zeit (Stunden),T", "time,T\nh,C", "t,T\n[h],[C]"])
@pytest.mark.parametrize("days", ["day", "Day of year", "Tag", "dpi", "días", "doy", "Julian date"])
def test_other_ways_to_state_a_unit(read, tmp_path, hours, days):
    (path := tmp_path / "weather.csv").write_text(f"{hours}\n0,0\n240,10\n")
    model = warmed(T=path)
    with pytest.raises(ej.InputError, match="T in hours.* the data in days"):
        require_same_dates(model, ej.read_data({days: [1, 2], "N": [1, 2]}))
    require_same_dates(model, read("time,N\nhours,cells\n0,1\n1,2\n"))
