"""Speeding up every rate moves no threshold in a dimensionless parameter, and scales one in a rate alike."""

import jax
import numpy as np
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


def test_a_torus_point_on_a_small_cycle_is_reached_in_steps():
    model, known = ej.models.Bercia(), PAPERS["auto"]["cycle_points"][2]
    torus = only(ej.diagram(model, "q", (0.1085, 0.11)).points, "torus")

    def moved(factor):
        return ej.refine(torus, faster(model, ("r", "b", "p1", "p2", "d1", "d2"), factor)).value

    close(jax.vmap(moved)(np.array([1.01, 1.2])), [known["value"]] * 2, 1e-6)


def test_a_distant_hopf_point_is_reached_in_steps():
    # In Rosenzweig and MacArthur's model it lies at K = 1 / (a h) + 2 d / (a (e - d h)).
    equations = {"N": "N*(1 - N/K) - a*N*P/(1 + a*h*N)", "P": "e*a*N*P/(1 + a*h*N) - d*P"}
    model = ej.from_equations(equations, {"K": 2, "a": 1, "h": 1, "e": 1, "d": 0.2})
    point = ej.hopf(model, "K")
    for a, d in ((1e-9, 0.2), (1.0, 0.999)):
        close(ej.refine(point, model.replace(a=a, d=d)).value, 1 / a + 2 * d / (a * (1 - d)), 1e-9)
    with pytest.raises(ej.NumericalError):
        ej.refine(point, model.replace(d=1.5))
