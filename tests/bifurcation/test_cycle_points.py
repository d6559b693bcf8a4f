"""No cycle is invented or repeated, and each kind of loop has its own name."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import CYCLES, close, cycling, only

import ecojax as ej

pytestmark = pytest.mark.slow


def test_hastings_and_powells_cycles_are_each_listed_once():
    found, known = ej.diagram(cycling("hastings_powell"), "b1", (2, 6.2)), CYCLES["hastings_powell"]
    close(only(found.points, "hopf").value, known["hopf"][0]["b1"], 1e-8)
    for entry in known["points"]:
        (point,) = [p for p in found.points if abs(p.value / entry["b1"] - 1) < 1e-8]
        assert point.kind == entry["kind"]
        close(point.period, entry["period"], 1e-7)
    # The model has no symmetry, so a crossing of two branches would be a doubling that is met from the other side.
    assert "cycle_branch" not in [point.kind for point in found.points]
    for value in (2.5, 2.5804, 2.5911, 2.7):
        periods = np.sort([cycle.period for cycle in found.cycles_at(value)])
        assert (np.diff(periods) > 1e-3).all()
    assert max(len(interval.attractors) for interval in found.intervals) == 2
    assert ("x", "y") in [branch.present for branch in found.cycle_branches]


def test_a_planar_cycle_never_doubles():
    equations = {"S": "mu - beta*I^2*S - mu*S", "I": "beta*I^2*S - (gamma + mu)*I"}
    found = ej.diagram(ej.from_equations(equations, {"mu": 0.02, "beta": 100, "gamma": 0.5}), "beta", (10, 600))
    assert [point.kind for point in found.points] == ["fold", "homoclinic", "hopf"]


def test_a_slow_cycle_is_followed():
    # The period is by LSODA at rtol 1e-11.
    model = ej.from_equations({"X": "A + X^2*Y - B*X - X", "Y": "B*X - X^2*Y"}, {"A": 1, "B": 4})
    found = ej.diagram(model, "A", (0, 6))
    close([cycle.period for cycle in found.cycles_at(0.1)], [810.91497], 1e-7)
    assert [point.kind for point in found.points] == ["hopf"]


def allee_connection(threshold):
    """The m at which the orbit that leaves (1, 0) enters (threshold, 0), where both cross x = m."""

    def height(m, x, sign):
        def crosses(t, u):
            return u[0] - m

        crosses.terminal = True
        slope = (2 * (1 + threshold) * x - 3 * x**2 - threshold - (x - m)) / x
        start = [x + 1e-8 / slope, np.log(1e-8)]

        def rates(t, u):
            return sign * np.array([u[0] * ((u[0] - threshold) * (1 - u[0]) - np.exp(u[1])), u[0] - m])

        return solve_ivp(rates, (0, 1e3), start, "DOP853", events=crosses, rtol=1e-12, atol=1e-14).y[1, -1]

    return brentq(lambda m: height(m, 1.0, 1) - height(m, threshold, -1), threshold + 0.1, (1 + threshold) / 2)


def test_a_heteroclinic_cycle_and_its_curve():
    model = ej.from_equations({"x": "x*(x - l)*(1 - x) - x*y", "y": "y*(x - m)"}, {"l": 0.2, "m": 0.7})
    found = ej.diagram(model, "m", (0.3, 0.9))
    loop = only(found.points, "heteroclinic")
    close(loop.value, allee_connection(0.2), 1e-7)
    assert [len(interval.attractors) for interval in found.intervals] == [1, 2, 2]
    curve = ej.curve(loop, {"m": (0.3, 0.9), "l": (0.1, 0.4)})
    close(sorted(curve["m"][[0, -1]]), [allee_connection(0.1), allee_connection(0.4)], 1e-7)


def test_a_loop_between_faces_takes_over_the_stability():
    # Each species rests alone at x. The loop attracts once the mean of the two invasion rates 1 - a x and 1 - b x is
    # negative.
    names = ("xyz", "yzx", "zxy")
    equations = {u: f"{u}*(1 - {u} - a*{v} - b*{w} - 0.1*{u}^2)" for u, v, w in names}
    model, alone = ej.from_equations(equations, {"a": 0.8, "b": 1.3}), (np.sqrt(1.4) - 1) / 0.2
    found = ej.diagram(model, "b", (1.2, 2))
    loop = only(found.points, "heteroclinic")
    close(loop.value, 2 / alone - 0.8, 1e-6)
    close(ej.refine(loop, model.replace(a=0.7)).value, 2 / alone - 0.7, 1e-5)
    last = found.intervals[-1].description
    assert len(found.intervals) == 3 and "heteroclinic" in last and "grows" not in last


def test_a_saddle_node_on_a_cycle():
    # On the unit circle the angle moves at w - cos(angle).
    equations = {"x": "x*(1 - x^2 - y^2) - y*(w - c*x)", "y": "y*(1 - x^2 - y^2) + x*(w - c*x)"}
    model = ej.from_equations(equations, {"w": 2, "c": 1}, positive=False)
    found = ej.diagram(model, "w", (0.5, 2))
    assert [point.kind for point in found.points] == ["fold", "saddle_node_on_cycle"] and not found.notes
    close([found.points[1].value, ej.refine(found.points[1], model.replace(c=1.1)).value], [1, 1.1], 1e-10)
    close(found.cycles_at(1.001)[0].period, 2 * np.pi / np.sqrt(1.001**2 - 1), 1e-8)
    with pytest.raises(ej.InputError, match="curve of folds"):
        ej.curve(found.points[1], {"w": (0.5, 2), "c": (0.5, 2)})


def test_a_loop_is_heteroclinic_although_one_saddle_is_approached_late():
    # Hilker's model. The value is by shooting from the saddle (1, 0) with SciPy.
    equations = {"P": "0.2*(1 - P)*(P - 0.1)*P - 0.1*I", "I": "((s - 1)*P - s*I - 0.37)*I"}
    close(
        only(ej.diagram(ej.from_equations(equations, {"s": 3}), "s", (4, 4.5)).points, "heteroclinic").value,
        4.1571084,
        3e-7,
    )


def test_the_cycle_to_which_an_invasion_leads_is_found():
    # Zhu, Campbell and Wolkowicz's model. No Hopf point leads to it, and its period is by SciPy.
    equations = {"x": "x*(1 - x/4) - y*x/(x^2 - x + 1)", "y": "y*(x/(x^2 - x + 1) - d)"}
    found = ej.diagram(ej.from_equations(equations, {"d": 0.5}), "d", (0.1, 1.1))
    stable, unstable = found.cycles_at(0.2)
    assert stable.stable and not unstable.stable and only(found.points, "homoclinic")
    close(stable.period, 55.29, 1e-3)


def test_the_folds_of_a_canard_are_listed():
    # FitzHugh and Nagumo's model, which is symmetric about I = 0.875. The fold is by bisection on SciPy's runs.
    model = ej.from_equations({"v": "v - v^3/3 - w + I", "w": "0.08*(v + 0.7 - 0.8*w)"}, {"I": 0}, positive=False)
    folds = [point for point in ej.diagram(model, "I", (0, 2)).points if point.kind == "cycle_fold"]
    close([point.value for point in folds], [0.324179, 1.75 - 0.324179], 3e-6)
    assert [point.direction for point in folds] == [1, -1]


def test_a_pitchfork_of_cycles_is_not_stepped_through():
    # Lorenz's symmetric cycle gives way to a mirror pair below r = 313 (Sparrow).
    equations = {"x": "10*(y - x)", "y": "r*x - y - x*z", "z": "x*y - 8/3*z"}
    found = ej.diagram(ej.from_equations(equations, {"r": 350}, positive=False), "r", (300, 330), start=[1, 1, 300])
    close(only(found.points, "cycle_branch").value, 313, 1e-3)
    assert [len(interval.attractors) for interval in found.intervals] == [2, 1]
    first, second, _ = found.cycles_at(305)
    close(first.maximum[0], -second.minimum[0], 1e-7)
