"""Curves of cycle points. A reference value is put on the edge of the box, where a curve must end exactly."""

from functools import cache

import numpy as np
import pytest
from support import CYCLES, PAPERS, close, cycling, naji_diagram, only

import ecojax as ej

pytestmark = pytest.mark.slow
BAZYKIN, BOX = CYCLES["bazykin_homoclinic"], {"delta": (0.001, 0.4), "alpha": (0.1, 1)}


def at_edge(curve, name, value):
    """The row of the end that lies exactly at a value."""
    (row,) = [k for k in (0, -1) if curve[name][k] == value]
    return row


@cache
def bazykin_points():
    return ej.diagram(cycling("bazykin_homoclinic"), "delta", (0.05, 0.3)).points


def test_folds_of_cycles():
    first, _, last = CYCLES["naji_fold_of_cycles"]["points"]
    curve = ej.curve(only(naji_diagram().points, "cycle_fold"), {"lam": (0, 1), "K": (200, 1000)})
    for entry in (first, last):
        row = at_edge(curve, "K", entry["K"])
        close([curve["lam"][row], curve["period"][row]], [entry["lam"], entry["period"]], 1e-8)
        close([curve.minimum[row], curve.maximum[row]], [entry["minimum"], entry["maximum"]], 2e-4)
    assert '"states_on_cycles"' in curve.to_json() and "period" in curve.to_dataframe() and curve.plot()


def test_the_folds_from_a_bautin_point():
    box, entry = {"K": (50, 500), "lam": (0, 1)}, CYCLES["naji_fold_of_cycles"]["points"][1]
    hopf = ej.curve(only(naji_diagram().points, "hopf"), box)
    at_edge(hopf, "K", 500)
    curve = ej.curve(only(hopf.points, "bautin"), box)
    row, known = at_edge(curve, "K", 500), PAPERS["auto"]["hopf_curve"]["bautin"]
    assert curve.kind == "cycle_fold" and "Bautin" in curve.ends[-1 - row]
    close([curve["lam"][row], curve["lam"][-1 - row], curve["K"][-1 - row]], [entry["lam"], *known.values()], 1e-6)


def test_invasions_of_a_cycle_end_on_the_hopf_curve():
    curve = ej.curve(only(naji_diagram().points, "cycle_branch"), {"lam": (0, 1), "K": (50, 500)})
    row, known = at_edge(curve, "K", 500), PAPERS["auto"]["hopf_curve"]["meets_I_zero"]
    close(curve["lam"][row], PAPERS["auto"]["cycle_points"][1]["value"], 1e-6)
    close([curve["lam"][-1 - row], curve["K"][-1 - row]], list(known.values()), 1e-3)
    assert curve.label == "invasion of I on a cycle"


def test_period_doublings():
    point = only(
        ej.diagram(cycling("hastings_powell", d2=0.0098), "b1", (2, 2.31), doublings=0).points, "period_doubling"
    )
    curve, entry = ej.curve(point, {"b1": (2, 2.5), "d2": (0.0095, 0.01)}), CYCLES["hastings_powell"]["points"][0]
    row = at_edge(curve, "d2", 0.01)
    close([curve["b1"][row], curve["period"][row]], [entry["b1"], entry["period"]], 1e-7)


def test_homoclinic_loops():
    point, (first, last) = only(bazykin_points(), "homoclinic"), BAZYKIN["points"]
    close(point.value, first["delta"], 1e-9)
    close(ej.refine(point, cycling("bazykin_homoclinic", alpha=0.44)).value, last["delta"], 1e-9)
    curve = ej.curve(point, {**BOX, "alpha": (0.39, 0.44)})
    close(curve["delta"][at_edge(curve, "alpha", 0.44)], last["delta"], 1e-7)


def test_the_loops_from_bogdanov_takens_points():
    folds = ej.curve(next(point for point in bazykin_points() if point.kind == "fold"), BOX)
    upper, lower = sorted((p for p in folds.points if p.kind == "bogdanov_takens"), key=lambda p: p.values["alpha"])
    for point, known in zip((upper, lower), BAZYKIN["bogdanov_takens"]):
        close([*point.values.values(), *point.state], [known["delta"], known["alpha"], *known["state"]], 1e-9)
    curve = ej.curve(upper, {**BOX, "alpha": (0.4, 1)})
    close(curve["delta"][at_edge(curve, "alpha", 0.4)], BAZYKIN["points"][0]["delta"], 1e-7)
    # The other curve ends where its saddle meets the fold. It must not go on along that to the cusp.
    other = ej.curve(lower, BOX)
    assert (
        any("saddle" in end for end in other.ends)
        and other["alpha"].max() < only(folds.points, "cusp").values["alpha"] - 5e-3
    )


def test_torus_points_end_at_a_resonance():
    # The cycle has the radius sqrt(a) and the period 2 pi. Across it the matrix is [[0, 1], [-k, b - a]] with
    # k = 0.04 - (a - 1)^2 / 4, so the pair lies on the circle at b = a, and becomes real at a = 1 ± 0.4.
    equations = {
        "x": "x*(a - x^2 - y^2) - y",
        "y": "y*(a - x^2 - y^2) + x",
        "u": "v",
        "v": "-(0.04 - (x^2 + y^2 - 1)^2/4)*u + (b - x^2 - y^2)*v",
    }
    model = ej.from_equations(equations, {"a": 1, "b": 0.9}, positive=False)
    point = only(ej.diagram(model, "b", (0.5, 1.5), start=[1, 0, 0, 0]).points, "torus")
    curve = ej.curve(point, {"a": (0.1, 1.2), "b": (0.1, 2)})
    close(curve["b"], curve["a"], 1e-8)
    row = at_edge(curve, "a", 1.2)
    close(curve["a"][-1 - row], 0.6, 1e-6)
    assert "resonance" in curve.ends[-1 - row]


def test_folds_of_cycles_with_a_delay():
    # With x + iy = r exp(i angle) the delay tau turns nothing, since the cycle's radius is constant. So the folds of
    # r' = r (a + b r^2 - r^4) lie at a = -b^2 / 4.
    growth = "(a + b*(x(t - tau)^2 + y(t - tau)^2) - (x^2 + y^2)^2)"
    equations = {"x": f"{growth}*x - y", "y": f"{growth}*y + x"}
    model = ej.from_equations(equations, {"a": 0.1, "b": 1, "tau": 0.3}, positive=False)
    curve = ej.curve(only(ej.diagram(model, "a", (-0.5, 0.1)).points, "cycle_fold"), {"a": (-0.5, 0), "b": (0.9, 1.1)})
    close(curve["a"], -(curve["b"] ** 2) / 4, 1e-7)
    assert sorted(curve["b"][[0, -1]]) == [0.9, 1.1] and np.ptp(curve["period"]) < 1e-7


def test_a_loop_with_a_conserved_total_and_a_weakly_attracting_saddle():
    # The value is by shooting with SciPy.
    equations = {"S": "w*R - b*S*I^2", "I": "b*S*I^2 - I", "R": "I - w*R"}
    model = ej.from_equations(equations, {"b": 1e-4, "w": 0.2}, initial=[900, 100, 0])
    point = only(ej.diagram(model, "b", (1e-5, 2e-4)).points, "homoclinic")
    curve = ej.curve(point, {"b": (1e-5, 2e-4), "w": (0.1, 0.25)})
    close(curve["b"][at_edge(curve, "w", 0.1)], 1.176962e-4, 1e-6)


def test_a_loop_beside_a_fold_is_not_carried_past_it():
    # Scheffer's algae and zooplankton. The loop is by bisection on the saddle's unstable manifold, with SciPy.
    equations = {
        "A": "0.5*A*(1 - A/K) - 0.4*Z*A/(A + 0.6) + 0.01*(K - A)",
        "Z": "0.24*Z*A/(A + 0.6) - 0.15*Z - F*Z^2/(Z^2 + 0.25)",
    }
    model = ej.from_equations(equations, {"K": 10, "F": 0.1})
    loop = next(point for point in ej.diagram(model, "F", (0, 0.5)).points if point.kind == "homoclinic")
    close(loop.value, 0.0784556391, 1e-7)
    # Between K = 5.3 and 6.85 the cycle ends on the fold.
    assert 6.85 < ej.curve(loop, {"F": (0, 0.4), "K": (0.5, 12)})["K"].min() < 7.1
    with pytest.raises(ej.NumericalError):
        ej.refine(loop, model.replace(K=6))
