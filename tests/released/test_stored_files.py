"""What commit adf0565 stored opens whole. `write_files.py` has the models and the calls."""

import json

import jax
import numpy as np
import pytest
from released import write_files
from support import ROOT, close, resumed

import ecojax as ej

FOLDER = ROOT / "tests/released/adf0565"
PRINTED = json.loads((FOLDER / "printed.json").read_text())


def assert_holds(old, new):
    """Everything in an old JSON value is in a new one."""
    if isinstance(old, dict):
        for key in old:
            assert_holds(old[key], new[key])
    elif isinstance(old, list):
        assert len(old) == len(new)
        for pair in zip(old, new):
            assert_holds(*pair)
    else:
        assert new == (pytest.approx(old, rel=1e-12, abs=1e-15) if isinstance(old, float) else old)


@pytest.mark.parametrize("name", [name for name in PRINTED if not name.startswith("fit")])
def test_a_result_loses_nothing(name):
    result = ej.load_result(FOLDER / f"{name}.json")
    assert_holds(json.loads((FOLDER / f"{name}.json").read_text()), json.loads(result.to_json()))
    if name == "fluctuations":
        # The file has no eigenvalues, from which the sentences below the table come.
        assert PRINTED[name].startswith(repr(result))
    else:
        assert repr(result) == PRINTED[name]


@pytest.mark.parametrize("name", ["trajectory", "cycle", "diagram", "seasonal_diagram", "curve", "portrait", "indices"])
def test_a_result_gives_its_figure_and_its_table(name):
    result = ej.load_result(FOLDER / f"{name}.json")
    assert np.ravel(result.plot())[0].has_data() and len(result.to_dataframe())


def test_what_only_commands_write():
    # R0 is the mean of 3 + cos(t), and cycles begin at K = 2.
    close(ej.load_result(FOLDER / "reproduction_number.json").R0, 3, 1e-8)
    regimes = ej.load_result(FOLDER / "map.json")
    assert regimes["kind"].values.tolist() == ["equilibrium", "cycle"] and np.isnan(regimes["period"].sel(K=1))


def test_a_solver_goes_on_from_a_file_once_it_has_the_model():
    model = write_files.PREDATOR
    with pytest.raises(ej.InputError, match="model="):
        ej.refine(ej.load_result(FOLDER / "point.json"), model)
    # The Hopf point lies at K = (e + d) / (e - d).
    close(ej.refine(ej.load_result(FOLDER / "point.json", model), model.replace(d=0.3)).value, 3, 1e-9)
    with pytest.raises(ej.InputError, match="not found again"):
        other = ej.from_equations({**write_files.EQUATIONS, "P": "e*N*P/(2 + N) - d*P"}, dict(model.parameters))
        ej.refine(ej.load_result(FOLDER / "point.json", other), other)


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["noise", "delay", "input"])
def test_a_fit(feature):
    path = FOLDER / f"fit_with_{feature}.json"
    saved, fit = json.loads(path.read_text()), ej.load_fit(path)
    for name in ("estimates", "stderr", "noise", "process_noise"):
        assert getattr(fit, name) == pytest.approx(saved[name], rel=1e-4)
    assert_holds(saved["data"]["columns"], {name: values.tolist() for name, values in fit.data.columns.items()})
    assert fit.warnings == saved["warnings"]


@pytest.mark.parametrize("name", write_files.MODELS)
def test_a_model_file(name):
    model = ej.load_model(FOLDER / f"{name}.toml")
    assert repr(model) == repr(write_files.MODELS[name])
    assert model.to_toml() == write_files.MODELS[name].to_toml()


@pytest.mark.slow
def test_a_sweep_with_a_delay_resumes(tmp_path):
    # Until t = 1 the delayed value is the history, whose mean is 3/8.
    close(resumed(FOLDER, write_files.delayed_sweep, tmp_path)["value"], 0.5 * np.exp(5 / 8 * write_files.RATES), 1e-8)


@pytest.mark.slow
def test_a_sweep_with_an_input_and_events_resumes(tmp_path):
    # The input is 10 + t, and two events have halved the population.
    close(resumed(FOLDER, write_files.driven_sweep, tmp_path)["value"], np.exp(0.48 * write_files.RATES) / 4, 1e-8)


def test_an_ensemble_resumes(tmp_path):
    draws = [jax.random.normal(jax.random.fold_in(jax.random.key(0), k)) for k in range(8)]
    close(resumed(FOLDER, write_files.ensemble, tmp_path)["value"], 3 * np.array(draws), 1e-12)


def test_a_regime_map_resumes(tmp_path):
    found = resumed(FOLDER, write_files.regime_map, tmp_path)
    assert found["kind"].values.tolist() == ["cycle" if K > 2 else "equilibrium" for K in found["K"].values]
