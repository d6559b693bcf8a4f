"""Other people's files against their own tools' results. They are in `shared/model-files`, beside the checkout."""

import json
import re
from pathlib import Path

import libsbml
import numpy as np
import pandas as pd
import pytest

import ecojax as ej

FILES = Path(__file__).parents[3] / "shared" / "model-files"
EXPECTED = json.loads((FILES / "expected.json").read_text()) if FILES.is_dir() else {}
REFUSED = {"birth_death.ode": "line 18: meth=discrete", "del_log.ode": "line 6: meth=discrete", "ml1.ode": "line 9: w "}
pytestmark = pytest.mark.slow


def each(pattern):
    absent = [pytest.param(FILES, marks=pytest.mark.skip("the public files are not beside the checkout"))]
    paths = sorted(FILES.glob(pattern)) if FILES.is_dir() else absent
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.name)


@each("xpp/*.ode")
def test_xppaut(path):
    if path.name in REFUSED:
        with pytest.raises(ej.InputError, match=REFUSED[path.name]):
            ej.load_model(path)
        return
    model = ej.load_model(path)
    assert np.isfinite(model(0.0, model.initial, past=model.initial)).all()
    if expected := EXPECTED["xpp"]["files"].get(path.name):
        last = ej.simulate(model, None, [0, 5]).to_dataframe().to_numpy()[-1, 1:]
        tolerance = 10.0 ** -expected["digits"]
        np.testing.assert_allclose(last, expected["columns"], rtol=tolerance, atol=tolerance * np.abs(last).max() / 10)


@each("sbml/*.xml")
def test_biomodels(path, tmp_path):
    ej.load_model(path).to_toml(tmp_path / "model.toml")
    run, expected = ej.simulate(ej.load_model(tmp_path / "model.toml"), None, [0, 20]), EXPECTED["sbml"]["files"]
    state = expected[path.name]["state"]
    found = [run[name.strip("[]")][-1] for name in state]
    np.testing.assert_allclose(found, list(state.values()), rtol=1e-7, atol=1e-9 * max(state.values()))


@each("sbml-suite/*.xml")
def test_the_sbml_test_suite(path):
    case = path.name.partition("-")[0]
    settings = dict(re.findall(r"(\w+): *(.*)", (path.parent / f"{case}-settings.txt").read_text()))
    expected = pd.read_csv(path.parent / f"{case}-results.csv", skipinitialspace=True)
    model, document = ej.load_model(path), libsbml.readSBMLFromFile(str(path))
    run = ej.simulate(model, None, expected.iloc[:, 0].to_numpy(float))

    def value(name):
        return model.parameters[name] if name in model.parameters else run[name]

    for name in expected.columns[1:]:
        found = value(name)
        if species := document.getModel().getSpecies(name):
            compartment = document.getModel().getCompartment(species.getCompartment())
            is_amount = species.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0
            power = (name in re.split(r"[,\s]+", settings["amount"])) - is_amount
            found = found * value(compartment.getId()) ** power if power else found
        tolerances = {"rtol": float(settings["relative"]), "atol": float(settings["absolute"])}
        np.testing.assert_allclose(found, expected[name], **tolerances, err_msg=name)
