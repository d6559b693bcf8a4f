"""Speeding up every rate moves no threshold in a dimensionless parameter, and scales one in a rate alike."""

import pytest
from support import PAPERS, close, naji_diagram, only

import ecojax as ej

pytestmark = pytest.mark.slow


def faster(model, rates, factor=1.01):
    return model.replace({name: model.parameters[name] * factor for name in rates})


def test_invasion_on_a_cycle_and_a_bautin_point():
    model = faster(ej.models.NajiMustafa(), ("r", "alpha1", "alpha2", "theta1", "theta2", "mu1", "mu2"))
    points, known = naji_diagram().points, PAPERS["auto"]["hopf_curve"]["bautin"]
    invasion = ej.refine(only(points, "cycle_branch"), model)
    close(invasion.value, 1.01 * PAPERS["auto"]["cycle_points"][1]["value"], 1e-6)
    bautin = only(ej.curve(only(points, "hopf"), {"lam": (0, 1), "K": (50, 2000)}).points, "bautin")
    close(list(ej.refine(bautin, model).values.values()), [1.01 * known["lam"], known["K"]], 1e-6)


def test_a_torus_point():
    # This cycle is small, so Newton's method reaches only models within about 0.3%.
    model = ej.models.Bercia()
    torus = only(ej.diagram(model, "q", (0.1085, 0.11)).points, "torus")
    moved = ej.refine(torus, faster(model, ("r", "b", "p1", "p2", "d1", "d2"), 1.001))
    close(moved.value, PAPERS["auto"]["cycle_points"][2]["value"], 1e-6)
