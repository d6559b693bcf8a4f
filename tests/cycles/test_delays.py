"""Cycles and regimes with fixed delays."""

import jax
import numpy as np
import pytest
from scipy.signal import argrelmax
from support import DELAYS, close, delayed, only

import ecojax as ej


def by_runge_kutta(rates, x0, tau, count, parts=60):
    """The classical method with fixed steps, for so many delays. It reads the past from Hermite's cubics."""
    h, xs, slopes = tau / parts, [np.asarray(x0, float)], []
    for k in range(count * parts):
        x, j = xs[-1], k - parts
        early, late = (xs[max(j + d, 0)] for d in (0, 1))
        slopes.append(a := rates(x, early))
        middle = (early + late) / 2 + (h * (slopes[j] - slopes[j + 1]) / 8 if j >= 0 else 0)
        b = rates(x + h * a / 2, middle)
        c = rates(x + h * b / 2, middle)
        xs.append(x + h * (a + 2 * b + 2 * c + rates(x + h * c, late)) / 6)
    return np.array(xs)


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "hutchinson")) for n in DELAYS])
def test_reference_cycles(name):
    case = DELAYS[name]["cycle"]
    cycle = ej.limit_cycle(delayed(name), case["history"])
    close([cycle.period, *cycle.minimum, *cycle.maximum], [case["period"], *case["minimum"], *case["maximum"]], 1e-9)
    close(cycle.multipliers[1], complex(*case["largest_nontrivial_multiplier"]["value"]), 1e-6)
    assert cycle.stable and cycle.error < 1e-9


def test_a_cycle_from_its_hopf_point_and_in_a_diagram():
    model, period = delayed("hutchinson"), DELAYS["hutchinson"]["cycle"]["period"]
    found = ej.diagram(model, "tau", (0, 3))
    close([found.cycles_at(2)[0].period, ej.limit_cycle(model, found.points[0]).period], [period] * 2, 1e-9)
    assert [stretch.description for stretch in found.intervals] == ["the equilibrium of N", "the cycle of N"]


def test_a_deep_trough_is_no_extinction():
    assert "keeps moving" in ej.equilibria(delayed("hutchinson", tau=8.2)).notes[-1]


@pytest.mark.slow
def test_derivatives_of_a_cycle():
    """Time has no unit, so T(r, tau) = T(1, r tau) / r; and the rest depends on r tau alone."""
    model = delayed("hutchinson")
    known = ej.limit_cycle(model, [1])

    def measures(p):
        cycle = ej.limit_cycle(model.replace(r=p[0], tau=p[1]), known)
        return cycle.period, cycle.maximum[0], cycle.multipliers[1].real

    period, peak, multiplier = np.asarray(jax.jacfwd(measures)(np.array([1.0, 2.0])))
    close([period[0], peak[0], multiplier[0]], [2 * period[1] - known.period, 2 * peak[1], 2 * multiplier[1]], 1e-8)
    peaks = [by_runge_kutta(lambda x, y: x * (1 - y / 10), 1, tau, 60, 400)[-4000:].max() for tau in (1.99, 2.01)]
    close(peak[1], np.diff(peaks)[0] / 0.02, 1e-3)


@pytest.mark.slow
def test_a_period_doubling():
    def peaks(tau):
        x = by_runge_kutta(lambda x, y: 0.2 * y / (1 + y**10) - 0.1 * x, 1.2, tau, 1500)[-900:]
        (k,) = argrelmax(x)
        slope, bend = (x[k + 1] - x[k - 1]) / 2, x[k + 1] - 2 * x[k] + x[k - 1]
        return (k - slope / bend) * tau / 60, x[k] - slope**2 / (2 * bend)

    found = ej.diagram(delayed("mackey_glass"), "tau", (1, 15))
    value = float(only(found.points, "period_doubling").value)
    assert np.ptp(peaks(value - 0.1)[1]) < 1e-3 < 5e-3 < np.ptp(peaks(value + 0.1)[1])
    (doubled, single), (times, heights) = found.cycles_at(14), peaks(14)
    assert doubled.stable and not single.stable
    highest = times[heights > heights.max() - 1e-4]
    close(doubled.period, highest[1] - highest[0], 1e-4)


@pytest.mark.slow
def test_a_fold_of_cycles():
    def swing(b):
        def rates(x, y):
            (S, I, P), (_, J, Q) = x, y
            return np.array(
                [S * (1 - (S + I) / 10 - b * I), I * (b * S - 0.6 - 0.2 * P / (P + I)), 1.5 * J * Q / (Q + J) - 0.5 * P]
            )

        return np.ptp(by_runge_kutta(rates, [2, 0.5, 0.5], 0.5, 20_000, 2)[-300:, 0])

    value = float(only(ej.diagram(delayed("zhou_fixed"), "b", (1.4, 1.8)).points, "cycle_fold").value)
    assert swing(value - 0.005) < 0.5 < 1 < swing(value + 0.005)


@pytest.mark.slow
def test_an_invader_with_a_delay_of_its_own():
    model = ej.from_equations({"N": "N*(1 - N(t - 2)/10) - P*N/10", "P": "e*N(t - 2)*P(t - 2) - 0.3*P"}, {"e": 0.03})

    def growth(e):
        rare = by_runge_kutta(
            lambda x, y: np.array([x[0] * (1 - y[0] / 10), e * y[0] * y[1] - 0.3 * x[1]]), [1, 1], 2, 250, 100
        )
        times = np.arange(len(rare)) / 50
        period = DELAYS["hutchinson"]["cycle"]["period"]
        return np.diff(np.interp([480 - 20 * period, 480], times, np.log(rare[:, 1])))[0] / (20 * period)

    close(ej.limit_cycle(model, [1, 0]).invasion["P"], growth(0.03), 1e-4)
    found = ej.diagram(model, "e", (0.01, 0.06))
    close(growth(float(only(found.points, "cycle_branch").value)), 0, 0, 1e-6)
    assert ("N", "P") in [branch.present for branch in found.cycle_branches]


@pytest.mark.slow
def test_a_cycle_keeps_the_total_that_the_delay_shares():
    model = ej.from_equations({"S": "I(t - 8) - 3*S*I", "I": "3*S*I - I"}, initial=[0.91, 0.01])
    path = by_runge_kutta(
        lambda x, y: np.array([y[1] - 3 * x[0] * x[1], (3 * x[0] - 1) * x[1]]), [0.91, 0.01], 8, 40, 800
    )
    cycle = ej.limit_cycle(model)
    close(cycle.maximum, path[-2000:].max(axis=0), 1e-4)
    assert cycle.stable and abs(cycle.multipliers[1]) < 0.9


@pytest.mark.slow
def test_regimes():
    """Mackey and Glass's equation dies out for beta < gamma, cycles from tau = 4.71, and is chaotic at 17 and 30."""
    found = ej.regimes(delayed("mackey_glass"), [1.2], {"beta": [0.05, 0.2], "tau": [0, 4.5, 10, 17, 30]})
    assert (found.kind[0] == "equilibrium").all() and not found.persists[0].any() and found.persists[1].all()
    assert found.kind[1].values.tolist() == ["equilibrium", "equilibrium", "cycle", "irregular", "irregular"]
    case = DELAYS["mackey_glass"]["cycle"]
    close([found.period[1, 2], found.maximum[1, 2, 0]], [case["period"], *case["maximum"]], 1e-5)
