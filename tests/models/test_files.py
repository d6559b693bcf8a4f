"""Tests in equation text, outputs, and writing a model file."""

import jax
import numpy as np
import pytest
from support import close

import ecojax as ej


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("if(x > 1, 5, x ≥ 1, 6, 7)", 6),
        ("(x == 1 and not x < 0)*3 + (x != 1 or x > 2)", 3),
        ("if(x < 0, log(-x), 2)", 2),
        ("(not not 5) + ceil(x/2)", 2),
    ],
)
def test_tests(text, value):
    assert ej.from_equations({"x": text})(0.0, [1.0])[0] == value


@pytest.mark.parametrize("text", ["x > 1", "if(x > 1, 2)", "(0 < x < 1)", "(x = 1)"])
def test_wrong_tests(text):
    with pytest.raises(ej.InputError, match="compar|odd number"):
        ej.from_equations({"x": text})


def test_outputs_have_derivatives():
    model = ej.from_equations({"N": "r*N"}, {"r": 0.5}, definitions={"births": "r*N"}, outputs=["births"])
    run = ej.simulate(model, [2], [0, 1, 2])
    close(run.to_dataframe()["births"], np.exp([0, 0.5, 1]), 1e-9)
    close(jax.jacfwd(lambda r: ej.simulate(model.replace(r=r), [2], [0, 2])["births"][-1])(0.5), 4 * np.e, 1e-8)


def test_every_part_of_a_model_is_written(tmp_path):
    model = ej.from_equations(
        {"N[i]": "N[i]*(r[i] - sum(j, A[i,j]*N[j])) + Q", "β": "-β + rain"},
        {"r": [1, 2], "A": [[1, 0.1], [0.2, 1]], "s": 1 / 3},
        indices={"i": ["hill", "dale"], "j": ["hill", "dale"]},
        memory={"Q": {"of": "β^2", "mean": 2, "order": 2}},
        inputs={"rain": ([0, 5], [1, 2], "step")},
        events=[{"when": "β > 1", "at_start": False, "set": {"β": "0"}}, {"at": [1, "s"], "set": {"N[i]": "N[i]/2"}}],
        positive=["N"],
        infected=["N[dale]"],
        noise={"N": "s"},
        initial={"N": [1, 2], "β": -1},
    )
    model.replace(s=0.7).to_toml(tmp_path / "model.toml")
    again = ej.load_model(tmp_path / "model.toml")
    assert again.to_toml() == model.replace(s=0.7).to_toml() and repr(again) == repr(model.replace(s=0.7))
    close(again(1.0, again.initial), model(1.0, model.initial), 0)
    with pytest.raises(ej.InputError, match="is a class"):
        ej.models.SIR().to_toml()


def test_greek_names_need_unicode(tmp_path):
    text = '[equations]\nI = "β*I"\n[parameters]\n"β" = 0.5\n'
    (tmp_path / "model.toml").write_bytes(text.encode("cp1253"))
    with pytest.warns(UserWarning, match="UTF-8"):
        ej.load_model(tmp_path / "model.toml")
