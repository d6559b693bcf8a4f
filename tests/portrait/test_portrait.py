"""Portraits in two parameters."""

import json
from functools import cache

import numpy as np
import pytest
from support import CYCLES, PAPERS, close, only

import ecojax as ej
from ecojax._portrait import survey

slow = pytest.mark.slow
ALL = ("S", "I", "Y")
# Two competitors. Each invades the other where that one's coefficient is below 1.
RIVALS = ej.from_equations({"x": "x*(1 - x - a*y)", "y": "y*(1 - y - b*x)"}, {"a": 0.5, "b": 0.5})
BOX = {"a": (0, 2), "b": (0, 4)}


@cache
def naji():
    return ej.portrait(ej.models.NajiMustafa(), {"lam": (0, 1.5), "K": (50, 2000)})


@slow
def test_the_bistable_region_lies_between_the_hopf_curve_and_the_fold_of_cycles():
    found, hopf = naji(), PAPERS["auto"]["hopf_curve"]["lam_at_K"]
    for entry in CYCLES["naji_fold_of_cycles"]["points"]:
        inside, beyond = (found.at(lam=entry["lam"] + shift, K=entry["K"]) for shift in (-0.01, 0.01))
        assert inside.attractors == (("equilibrium", ALL), ("cycle", ALL)) and "bistable" in inside.description
        assert beyond.attractors == (("equilibrium", ALL),)
    assert found.at(lam=hopf["1000"] - 0.01, K=1000).attractors == (("cycle", ALL),)
    close(
        list(only(found.points, "bautin").values.values()), list(PAPERS["auto"]["hopf_curve"]["bautin"].values()), 1e-6
    )
    assert (
        sorted(curve.kind for curve in found.curves) == ["branch"] * 3 + ["cycle_branch", "cycle_fold"] + ["hopf"] * 2
    )
    assert len(found.regions) == 6 and len(found.checks) > 100 and not found.disagreements and not found.notes


@slow
def test_a_portrait_is_written_and_drawn():
    found = naji()
    assert json.loads(found.to_json())["regions"][0]["description"] == found.regions[0].description
    assert set(found.to_dataframe()["kind"]) == {curve.kind for curve in found.curves}
    assert found.to_dataframe("checks")["agrees"].all() and len(found.to_dataframe("regions")) == 6
    assert found.plot().get_yscale() == "log" and found.plot(log=False).get_yscale() == "linear"
    with pytest.raises(ej.InputError, match="one value of K"):
        found.at(lam=1, K=10)


@slow
def test_the_areas_of_two_competitors():
    shares = {region.attractors: region.share for region in ej.portrait(RIVALS, BOX).regions}
    x, y = ("equilibrium", ("x",)), ("equilibrium", ("y",))
    close(
        [shares[own] for own in ((("equilibrium", ("x", "y")),), (x,), (y,), (y, x))], np.array([1, 3, 1, 3]) / 8, 0.02
    )


@slow
def test_a_delay_gives_a_cycle_beyond_a_hyperbola():
    model = ej.from_equations({"N": "r*N*(1 - N(t - tau))"}, {"r": 1, "tau": 1})
    found = ej.portrait(model, {"r": (0.5, 1.5), "tau": (0.5, 1.5)})
    hopf = only(found.curves, "hopf")
    close(hopf["r"] * hopf["tau"], np.pi / 2, 1e-8)
    assert found.at(r=1.4, tau=1.4).attractors == (("cycle", ("N",)),) and not found.disagreements


@slow
def test_missing_curves_are_noticed(monkeypatch):
    def fails(*_):
        raise ej.NumericalError("It is made to fail.")

    monkeypatch.setattr(survey, "curve_through", fails)
    for name in ("_FOR_DISPUTES", "_FOR_CHECKS"):
        monkeypatch.setattr(f"ecojax._portrait.portrait.{name}", 0)
    found = ej.portrait(RIVALS, BOX)
    assert any("made to fail" in note for note in found.notes) and any("only a guess" in note for note in found.notes)
    assert found.disagreements and "a simulation also finds" in repr(found)
    assert "a simulation disagrees" in [text.get_text() for text in found.plot().get_legend().get_texts()]


@pytest.mark.parametrize(
    "ranges", [{"a": (0, 1)}, [(0, 1), (0, 1)], {"a": (0, 1), "c": (0, 1)}, {"a": (1, 0), "b": (0, 1)}]
)
def test_wrong_ranges(ranges):
    with pytest.raises(ej.InputError):
        ej.portrait(RIVALS, ranges)
