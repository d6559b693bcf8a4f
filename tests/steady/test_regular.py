"""Thresholds that are placed without a compiled solve, and their slopes, against closed forms."""

import jax
import numpy as np
import pytest
from support import close, compilations, only

import ecojax as ej
from ecojax._steady.regular import threshold_slopes

PREDATION = ej.models.RosenzweigMacArthur()
HARVEST = ej.from_equations({"N": "r*N*(1 - N/K) - H"}, {"r": 0.7, "K": 30.0, "H": 1.0}, positive=False)
CLOSED = ej.from_equations(
    {"S": "-b*S*I + w*R", "E": "b*S*I - (s + m)*E", "I": "s*E - g*I", "R": "g*I + m*E - w*R"},
    {"b": 0.01, "w": 0.05, "s": 0.3, "m": 0.02, "g": 0.2},
    initial={"S": 90, "E": 0, "I": 4, "R": 6},
)


def prey(p):
    return p["d"] * p["h"] / (p["e"] * p["a"] - p["d"])


@pytest.mark.parametrize(
    ("model", "name", "limits", "kind", "formula"),
    [
        (PREDATION, "K", (0.1, 5), "hopf", lambda p, x0: p["h"] + 2 * prey(p)),
        (PREDATION, "K", (0.1, 5), "branch", lambda p, x0: prey(p)),
        (HARVEST, "H", (1, 9), "fold", lambda p, x0: p["r"] * p["K"] / 4),
        (CLOSED, "b", (1e-4, 1e-2), "branch", lambda p, x0: p["g"] * (1 + p["m"] / p["s"]) / x0.sum()),
    ],
)
def test_a_threshold_and_its_slopes(model, name, limits, kind, formula):
    point = only(ej.diagram(model, name, limits, cycles=False).points, kind)
    start = np.zeros(len(model.states)) if model.initial is None else np.asarray(model.initial)
    value, (by_parameter, by_start) = jax.value_and_grad(formula, (0, 1))(model.parameters, start)
    close(point.value, value, 1e-12)
    close(threshold_slopes(point), [*(by_parameter[key] for key in model.parameters), *by_start], 1e-9, 1e-12)


def test_the_normal_form_of_a_hopf_point():
    # z' = (mu + i w) z + (a + i b) z |z|², whose eigenvector of unit length gives l1 = 2 a / w.
    equations = {"x": "3*mu*x - w*y + (a*x - b*y)*(x^2 + y^2)", "y": "w*x + 3*mu*y + (b*x + a*y)*(x^2 + y^2)"}
    model = ej.from_equations(equations, {"mu": 0.1, "w": 1.7, "a": -0.4, "b": 0.9}, positive=False)
    point = only(ej.diagram(model, "mu", (-0.5, 0.6), cycles=False).points, "hopf")
    close([point.value, point.omega, point.transversality, point.l1], [0, 1.7, 3, -0.8 / 1.7], 1e-10, 1e-12)
    assert point.side == "above" and point.cycle_stable


def test_a_diagram_of_regular_points_compiles_only_its_check():
    model = ej.from_equations({"N": "N*(2 - N/K) - N*P/(1.5 + N)", "P": "P*(N/(1.5 + N) - d)"}, {"K": 1.0, "d": 0.25})
    with compilations() as seen:
        points = ej.diagram(model, "K", (0.1, 5), cycles=False).points
    close([point.value for point in points], [0.25, 1.25], 1e-12)
    # Asking XLA whether it knows an option is a program too, in a release that does not.
    assert len(seen) <= 3
