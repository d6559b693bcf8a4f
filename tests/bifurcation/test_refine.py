"""Speeding up every rate moves no threshold in a dimensionless parameter, and scales one in a rate alike."""

import pytest
from support import PAPERS, close, naji_diagram, only

import ecojax as ej

pytestmark = pytest.mark.slow


def faster(model, rates):
    return model.replace({name: model.parameters[name] * 1.01 for name in rates})


def test_invasion_on_a_cycle_and_a_bautin_point():
    model = faster(ej.models.NajiMustafa(), ("r", "alpha1", "alpha2", "theta1", "theta2", "mu1", "mu2"))
    points, known = naji_diagram().points, PAPERS["auto"]["hopf_curve"]["bautin"]
    invasion = ej.refine(only(points, "cycle_branch"), model)
    close(invasion.value, 1.01 * PAPERS["auto"]["cycle_points"][1]["value"], 1e-6)
    bautin = only(ej.curve(only(points, "hopf"), {"lam": (0, 1), "K": (50, 2000)}).points, "bautin")
    close(list(ej.refine(bautin, model).values.values()), [1.01 * known["lam"], known["K"]], 1e-6)
