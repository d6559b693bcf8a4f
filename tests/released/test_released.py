"""Programs and files of the released version keep working."""

import json

import numpy as np
import pytest
from released import calls
from support import ROOT, close, resumed

import ecojax as ej
from ecojax._cli.main import main

FOLDER = ROOT / "tests/released"
RELEASED = json.loads((FOLDER / "interface.json").read_text())
NOW = calls.interface()


def assert_still_accepts(old, new):
    # What the default unit of time does is pinned below, and not how it is spelled.
    old = [[name, kind, "None" if name == "time_unit" else default] for name, kind, default in old]
    required = {name for name, _, default in old if default is None}
    new = [[name, kind, None if name in required else default] for name, kind, default in new]
    by_position = [argument for argument in old if argument[1].startswith("POSITIONAL")]
    assert new[: len(by_position)] == by_position
    assert all(argument in new for argument in old)
    added = [argument for argument in new if argument not in old]
    assert all(default is not None or kind.startswith("VAR") for _, kind, default in added)


@pytest.mark.parametrize("name", RELEASED["functions"])
def test_functions_keep_their_arguments(name):
    assert_still_accepts(RELEASED["functions"][name], NOW["functions"][name])


@pytest.mark.parametrize("name", RELEASED["classes"])
def test_classes_keep_their_members(name):
    for member, arguments in RELEASED["classes"][name].items():
        assert member in NOW["classes"][name]
        if arguments is not None:
            assert_still_accepts(arguments, NOW["classes"][name][member])


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_commands_keep_their_flags(name):
    for flag, (default, choices) in RELEASED["commands"][name].items():
        assert NOW["commands"][name][flag][0] == default or flag == "--time-unit"
        assert set(choices) <= set(NOW["commands"][name][flag][1])


def test_dates_are_counted_in_days_by_default(tmp_path):
    table, written = tmp_path / "in.csv", tmp_path / "out.csv"
    table.write_text("date,n\n2020-03-01,1\n2020-03-15,2\n")
    assert ej.read_data(table).times.tolist() == [0, 14]
    assert main(["data", str(table), "--csv", str(written)]) == 0
    assert np.loadtxt(written, delimiter=",", skiprows=1)[:, 0].tolist() == [0, 14]


def test_durations_keep_their_stated_unit_unless_days_are_asked_for():
    table = {"Time [h]": ["6:00:00", "36:00:00"], "n": [1, 2]}
    assert ej.read_data(table).times.tolist() == [6, 36]
    assert ej.read_data(table, time_unit="day").times.tolist() == [0.25, 1.5]


def test_a_half_finished_sweep_resumes(tmp_path):
    close(resumed(FOLDER, calls.logistic_sweep, tmp_path)["value"], 2 / (1 + 19 * np.exp(-3 * calls.GROWTH)), 1e-9)


def test_a_half_finished_regime_map_resumes(tmp_path):
    found = resumed(FOLDER, calls.regime_map, tmp_path)
    # The predator invades at K = 0.5, and the Hopf point is at K = 2.
    assert found["kind"].values.tolist() == ["cycle" if K > 2 else "equilibrium" for K in calls.CAPACITIES]
    assert found["persists"].sel(state="P").values.tolist() == (calls.CAPACITIES > 0.5).tolist()
