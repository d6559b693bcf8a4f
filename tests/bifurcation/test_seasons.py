"""Diagrams, curves and regimes of forced models."""

from functools import cache

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve
from support import CYCLES, close, cycling, only

import ecojax as ej

SEIR = CYCLES["seasonal_seir"]
slow = pytest.mark.slow


@cache
def measles():
    return ej.diagram(cycling("seasonal_seir"), "beta1", (0, 0.35), forcing_period=1)


def point_for(entry):
    (point,) = [p for p in measles().points if (p.kind, p.seasons) == (entry["kind"], entry["period"])]
    return point


@pytest.mark.parametrize(
    ("season", "period"),
    [
        ("a*cos(2*pi*t/365)", "365"),
        ("a*sin(w*t + 1)^2", "1.57079632679"),
        ("a*(cos(pi*t) + cos(2*pi*t/3))", "6"),
        ("a*sign(mod(t, 12) - 5)", "12"),
        ("a*t", None),
        ("a*cos(t^2)", None),
    ],
)
def test_the_error_suggests_the_period(season, period):
    model = ej.from_equations({"N": f"N*(r + {season} - N/w)"}, {"r": 1, "a": 0, "w": 2})
    with pytest.raises(ej.InputError, match="forcing_period") as error:
        ej.diagram(model, "r", (1, 2))
    assert str(error.value).endswith(f"try forcing_period={period}.") if period else "try" not in str(error.value)


@pytest.mark.parametrize(
    ("parameter", "options", "text"),
    [
        ("a", {"forcing_period": 2.5}, "do not repeat after 2.5.*try forcing_period=1"),
        ("T", {"forcing_period": 1}, "give it as a formula"),
        ("a", {"forcing_period": "N"}, "parameters alone"),
        ("a", {"forcing_period": "U"}, "U"),
        ("a", {"forcing_period": -1}, "positive"),
        ("a", {"forcing_period": "T", "cycles": False}, "only cycles"),
    ],
)
def test_a_wrong_period_is_refused(parameter, options, text):
    model = ej.from_equations({"N": "N*(1 + a*cos(2*pi*t/T) - N)"}, {"a": 0.5, "T": 1})
    with pytest.raises(ej.InputError, match=text):
        ej.diagram(model, parameter, (0.5, 2), **options)


@slow
def test_measles():
    for entry in SEIR["points"]:
        point = point_for(entry)
        close([point.value, point.period], [entry["beta1"], entry["period"]], 1e-8)
        close([point.cycle.minimum, point.cycle.maximum], [entry["minimum"], entry["maximum"]], 2e-4)
    words = [interval.description for interval in measles().intervals]
    assert words[0] == "an annual cycle of S, E and I" and "a two-year cycle of S, E and I" in words
    annual, three_year = (cycle for cycle in measles().cycles_at(0.1) if cycle.stable)
    known = SEIR["three_year_cycle"]
    close(three_year.multipliers[0], complex(*known["multipliers"][0]), 1e-6)
    close(min(abs(np.interp(np.arange(3), three_year.ts, three_year["S"]) / known["state_at_t0"][0] - 1)), 0, 0, 1e-4)
    assert annual.seasons == 1 and "three-year cycle" in repr(three_year)
    assert {(b.present, b.seasons) for b in measles().cycle_branches} >= {(("S",), 1), (("S", "E", "I"), 4)}
    assert measles().plot(log=True) is not None and '"seasons": 3' in measles().to_json()


@slow
@pytest.mark.parametrize("entry", SEIR["points"][::2], ids=lambda entry: entry["kind"])
def test_curves_and_refine_agree_and_lead_back(entry):
    curve = ej.curve(point_for(entry), {"beta1": (0, 0.5), "beta0": (1400, 1575)})
    ends = dict(zip(curve["beta0"][[0, -1]], curve["beta1"][[0, -1]]))
    moved = ej.refine(point_for(entry), cycling("seasonal_seir", beta0=1400))
    back = ej.curve(moved, {"beta1": (0, 0.5), "beta0": (1300, 1575)})
    close([moved.value, back["beta1"][np.argmax(back["beta0"])]], [ends[1400], entry["beta1"]], 1e-8)
    assert curve.seasons == entry["period"]


@slow
def test_regimes_basins_and_samples_give_the_seasons():
    model, values = cycling("seasonal_seir"), [0, 0.05, 0.112, 0.2, 0.33]
    found = ej.regimes(model, [0.065, 5e-4, 1.8e-4], {"beta0": [50, 1575], "beta1": values}, forcing_period=1)
    assert (found["kind"][0] == "equilibrium").all() and (found["persists"][0] == [[True, False, False]]).all()
    np.testing.assert_array_equal(found["seasons"][1], [np.nan, 1, 1, 2, 4])
    known = SEIR["three_year_cycle"]["state_at_t0"]
    both = ej.basins(model.replace(beta1=0.1), samples=np.array([known, [0.065, 5e-4, 1.8e-4]]), forcing_period=1)
    assert [text.split(" of ")[0] for text in both["description"].values] == ["three-year cycle", "annual cycle"]
    sampled = ej.orbit_diagram(model, known, "beta1", [0.1], forcing_period=1, count=6)
    close(np.abs(sampled.samples / known[2] - 1).min(), 0, 0, 1e-6)
    assert sampled.seasons == [3] and "season" in sampled.plot().get_ylabel()


@slow
def test_a_saddle_orbit_and_a_period_that_varies():
    # Stretching time by the season leaves the equilibria 0, A and 1, and on N = 1 the invader grows at 1 - d w.
    equations = {"N": "(1 + 0.5*cos(w*t))*N*(N - A)*(1 - N)", "P": "P*(N*(1 + sin(w*t)) - d*w - P)"}
    found = ej.diagram(ej.from_equations(equations, {"w": 2, "A": 0.3, "d": 0.5}), "w", (1, 3), forcing_period="2*pi/w")
    point = only(found.points, "cycle_branch")
    close([point.value, point.period], [2, np.pi], 1e-8)
    close(sorted(cycle.mean[0] for cycle in found.cycles_at(2.5)), [0, 0.3, 1], 1e-9)
    close(jax.grad(lambda d: ej.refine(point, point.model.replace(d=d)).value)(0.4), -1 / 0.4**2, 1e-7)


@slow
def test_pulses_whose_period_is_the_parameter():
    # A harvest of the share h in each period T leaves nothing once exp(r T) (1 - h) < 1.
    events = [{"every": "T", "set": {"N": "(1 - h)*N"}}]
    model = ej.from_equations({"N": "r*N*(1 - N)"}, {"r": 1, "h": 0.6, "T": 2}, events=events)
    found = ej.diagram(model, "T", (0.5, 3))
    close(only(found.points, "cycle_branch").value, -np.log(0.4), 1e-8)
    assert [interval.description for interval in found.intervals] == ["extinction", "a one-season cycle of N"]
    after = (0.4 * np.exp(2) - 1) / (np.exp(2) - 1)
    close(found.cycles_at(2)[0].minimum, [after], 1e-8)
    curve = ej.curve(found.points[0], {"T": (0.5, 3), "h": (0.5, 0.7)})
    close(curve["T"], -np.log(1 - curve["h"]), 1e-7)
    long_run = ej.regimes(model, [0.5], {"T": [0.7, 2]})
    assert long_run["kind"].values.tolist() == ["equilibrium", "cycle"] and not long_run["persists"][0]
    close([long_run["minimum"][1], long_run["maximum"][1]], [[after], [after / 0.4]], 1e-6)


def term_time_multiplier(a):
    """The lowest multiplier of the annual orbit, by shooting with SciPy through the term and the holidays."""

    def rates(t, z, beta):
        S, I = np.exp(z[:2])
        slopes = np.array([[-0.02 / S, -beta * I], [beta * S, 0]])
        return [0.02 / S - 0.02 - beta * I, beta * S - 28, *(slopes @ z[2:].reshape(2, 2)).ravel()]

    def year(u):
        z = np.append(u, np.eye(2))
        for length, beta in ((0.75, 476 * (1 + a)), (0.25, 476 * (1 - a))):
            z = solve_ivp(rates, (0, length), z, "DOP853", args=(beta,), rtol=1e-12, atol=1e-12).y[:, -1]
        return z

    start = fsolve(lambda u: year(u)[:2] - u, np.log([28 / 476, 6e-4]), xtol=1e-11)
    return np.linalg.eigvals(year(start)[2:].reshape(2, 2)).real.min()


@slow
def test_term_times_double_the_annual_cycle():
    equations = {"S": "0.02*(1 - S) - beta*S*I", "I": "beta*S*I - 28*I"}
    model = ej.from_equations(equations, {"a": 0.1}, definitions={"beta": "476*(1 + a*sign(0.75 - mod(t, 1)))"})
    found = ej.diagram(model, "a", (0.01, 0.12), forcing_period=1)
    expected = brentq(lambda a: term_time_multiplier(a) + 1, 0.01, 0.12, xtol=1e-11)
    close(only(found.points, "period_doubling").value, expected, 1e-7)
    assert "two-year cycle" in found.intervals[-1].description


@slow
def test_states_that_are_zero_on_average():
    model = ej.from_equations({"x": "v", "v": "g*cos(1.2*t) - 0.3*v - x"}, {"g": 0.2}, positive=False)
    found = ej.diagram(model, "g", (0, 0.5), forcing_period=2 * np.pi / 1.2)
    (cycle,) = found.cycles_at(0.2)
    close(cycle.maximum[0], 0.2 / np.hypot(1 - 1.2**2, 0.3 * 1.2), 1e-7)
    assert len(found.intervals) == 1 and not found.notes


@slow
def test_the_branch_that_breaks_a_symmetry_is_followed():
    # Two equal towns. The states are by shooting with SciPy, and the mirror images count too.
    equations = {}
    for own, other in ("12", "21"):
        infection = f"477*(1 + e*cos(2*pi*t))*S{own}*(0.998*I{own} + 0.002*I{other})"
        equations |= {f"S{own}": f"0.02*(1 - S{own}) - {infection}", f"I{own}": f"{infection} - 28.02*I{own}"}
    found = ej.diagram(ej.from_equations(equations, {"e": 0.1}), "e", (0, 0.1), forcing_period=1)
    starts = np.array(
        [cycle.ys[np.argmin(np.abs(cycle.ts - t)), ::2] for cycle in found.cycles_at(0.09) for t in (0, 1)]
    )
    for known in ([0.05988, 0.06315], [0.06315, 0.05988]):
        assert np.abs(starts - known).max(axis=1).min() < 2e-4
