"""Cycles and regimes of models with switches and periodic events."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import close

import ecojax as ej

PULSED = ej.from_equations(
    {"N": "N*(1 - N)", "Z": "Z*(N - 0.9)"}, {"h": 0.3, "T": 1.0}, events=[{"every": "T", "set": {"N": "(1 - h)*N"}}]
)
GUARDED = ej.from_equations(
    {"N": "N*(1 - N/K) - N*P/(1 + N)", "P": "P*(N/(1 + N) - 0.4 - 0.3*step(P - c))"}, {"K": 6, "c": 1.4}
)


def pulsed(h, T):
    """The least and greatest size, the mean and the multiplier of the pulsed logistic."""
    low = ((1 - h) * jnp.exp(T) - 1) / (jnp.exp(T) - 1)
    return jnp.stack([low, low / (1 - h), 1 + jnp.log(1 - h) / T, jnp.exp(-T) / (1 - h)])


def summary(cycle):
    return jnp.stack([cycle.minimum[0], cycle.maximum[0], cycle.mean[0], cycle.multipliers[1].real])


@pytest.mark.slow
def test_periodic_pulses_are_forcing():
    cycle = ej.limit_cycle(PULSED, [0.5, 0.1])
    close(summary(cycle), pulsed(0.3, 1.0), 1e-9)
    close([cycle.period, cycle.invasion["Z"]], [1, pulsed(0.3, 1.0)[2] - 0.9], 1e-9)
    close(summary(ej.refine(cycle, PULSED.replace(T=1.4))), pulsed(0.3, 1.4), 1e-9)


@pytest.mark.slow
def test_derivatives_of_a_pulsed_cycle():
    slopes = jax.jacfwd(lambda p: summary(ej.limit_cycle(PULSED.replace(h=p[0], T=p[1]), [0.5, 0.1])))
    close(slopes(jnp.array([0.3, 1.0])), jnp.stack(jax.jacfwd(pulsed, (0, 1))(0.3, 1.0), axis=1), 1e-8)


@pytest.mark.slow
def test_pulse_vaccination():
    model = ej.from_equations(
        {"S": "m - m*S - 20*S*I", "I": "20*S*I - (10 + m)*I", "R": "10*I - m*R"},
        {"m": 0.1, "p": 0.3},
        events=[{"every": 2, "set": {"S": "(1 - p)*S", "R": "R + p*S"}}],
    )
    cycle, renewed = ej.limit_cycle(model, [1, 0, 0]), np.expm1(0.2)
    after = 0.7 * renewed / (renewed + 0.3)
    mean = 1 - (1 - after) * -np.expm1(-0.2) / 0.2
    close([cycle.minimum[0], cycle.mean[2], cycle.invasion["I"]], [after, 1 - mean, 20 * mean - 10.1], 1e-8)


def test_forcing_that_does_not_repeat_is_refused():
    once = ej.from_equations({"N": "N*(1 - N)"}, events=[{"at": 1, "set": {"N": "N/2"}}])
    dosed = ej.from_equations({"D": "step(0.01 - mod(t, 24)) - D"})
    for model, period, message in ((once, 1, '"at"'), (PULSED, 1.5, "multiple"), (dosed, 23, "do not repeat")):
        with pytest.raises(ej.InputError, match=message):
            ej.limit_cycle(model, np.ones(len(model.states)), forcing_period=period)


def sliding_period():
    """The cycle leaves P = 1.4 where N = 7/3, by SciPy."""

    def lands(t, x):
        return x[1] - 1.4

    def lets_go(t, x):
        return x[0] - 7 / 3

    lands.terminal, lands.direction, lets_go.terminal = True, -1, True
    tight = {"rtol": 1e-12, "atol": 1e-13, "method": "DOP853"}

    def above(t, x):
        return [x[0] * (1 - x[0] / 6 - x[1] / (1 + x[0])), x[1] * (x[0] / (1 + x[0]) - 0.7)]

    free = solve_ivp(above, (0, 99), [7 / 3, 1.4], events=lands, **tight)
    slide = solve_ivp(lambda t, x: above(t, [x[0], 1.4])[:1], (0, 99), free.y[:1, -1], events=lets_go, **tight)
    return free.t[-1] + slide.t[-1]


@pytest.mark.slow
def test_a_cycle_that_slides():
    cycle = ej.limit_cycle(GUARDED, [1, 1])
    close([cycle.period, cycle.minimum[1]], [sliding_period(), 1.4], 1e-8)
    assert abs(cycle.multipliers[1]) < 1e-12
    crossings = ej.poincare(GUARDED, [1, 1], {"P": 2}, count=2, transient=100)
    close(np.diff(crossings.ts), cycle.period, 1e-8)


@pytest.mark.slow
def test_a_branch_of_cycles_goes_round_a_corner_to_a_switch():
    # The Hopf point is at K = 7/3, and the equilibrium reaches P = 1.2 at K = 50/21.
    found = ej.diagram(GUARDED.replace(c=1.2), "K", (2, 3))
    (branch,) = found.cycle_branches
    close(branch.values[[0, -1]], [7 / 3, 50 / 21], 1e-9)
    assert branch.stable.all() and not found.notes


@pytest.mark.slow
def test_huisman_and_weissings_cycle():
    K, C = np.array([1, 0.75, 0.25]), np.array([0.1, 0.2, 0.15])
    equations = {f"N{i}": f"N{i}*(mu{i} - 0.25)" for i in range(3)}
    for j in range(3):
        equations[f"R{j}"] = f"0.25*(10 - R{j})" + "".join(f" - {C[i - j]}*mu{i}*N{i}" for i in range(3))
    growth = {f"mu{i}": f"min({', '.join(f'R{j}/({K[i - j]} + R{j})' for j in range(3))})" for i in range(3)}
    cycle = ej.limit_cycle(ej.from_equations(equations, definitions=growth), [0.11, 0.12, 0.13, 10, 10, 10])
    # From SciPy's LSODA at rtol 1e-11.
    assert cycle.stable and abs(cycle.period - 41.4069262) < 1e-6


@pytest.mark.slow
def test_regimes_of_gauses_model_with_a_refuge():
    # The cycles slide along R = c until the equilibrium (2.5, 1.25) is below that.
    equations, eaten = {"R": "R - C*f", "C": "(f/2 - 1)*C"}, {"f": "R/(1 + R/10)*step(R - c)"}
    found = ej.regimes(ej.from_equations(equations, {"c": 1}, definitions=eaten), [3, 1], {"c": [1, 2.4, 2.49, 2.6]})
    assert found["kind"].values.tolist() == ["cycle", "cycle", "cycle", "equilibrium"]
    close(found["minimum"].sel(state="R"), found["c"], 1e-7)


@pytest.mark.slow
def test_regimes_name_a_collapse():
    found = ej.regimes(ej.from_equations({"N": "N*(1 - N) - h"}, {"h": 0}), [1], {"h": [0.09, 0.3]})
    assert found["kind"].values.tolist() == ["equilibrium", "collapse"]
    close(found["maximum"].values[:, 0], [0.9, 0], 1e-8)


@pytest.mark.slow
def test_the_regime_of_a_stiff_cycle():
    equations = {"x": "s*(y + x*(1 - 8.375e-6*x - y))", "y": "(z - (1 + x)*y)/s", "z": "0.161*(x - z)"}
    found = ej.regimes(ej.from_equations(equations, {"s": 0}), [1, 2, 3], {"s": [77.27]})
    # The Oregonator's period, as Hairer and Wanner give it.
    close(found["period"].item(), 302.85805, 1e-7)


@pytest.mark.slow
@pytest.mark.slow
def test_a_spectrum_sees_a_brief_pulse():
    model = ej.from_equations({"N": "-N*(1 + 1000*step(0.001 - mod(t - 0.3, 1)))"})
    close(ej.lyapunov(model, [1], 100).exponents, [-2], 1e-6)
    with pytest.raises(ej.InputError, match="jump in the rates at P = c"):
        ej.lyapunov(GUARDED, [1, 1], 100)


@pytest.mark.slow
def test_a_cycle_keeps_its_forcing_period_which_must_still_hold():
    model = ej.from_equations({"x": "0.3*x*(1 - x) - k*x*step(1 - mod(t, P))"}, {"k": 1, "P": 7})
    cycle = ej.limit_cycle(model, [0.5], forcing_period=7)
    close(ej.refine(cycle, model.replace(k=1.1)).mean, [1 - 1.1 / 2.1], 1e-9)
    with pytest.raises(ej.InputError, match="do not repeat"):
        ej.refine(cycle, model.replace(P=7.5))
    means = jax.vmap(lambda P: ej.refine(cycle, model.replace(P=P)).mean[0])(jnp.array([3.5, 7.5]))
    close(means[0], 1 - 1 / 1.05, 1e-7)
    assert np.isnan(means[1])


@pytest.mark.slow
def test_a_stiff_cycle():
    model = ej.from_equations({"x": "y", "y": "1000*(1 - x^2)*y - x"}, positive=False)
    # Dorodnitsyn's series, whose next terms are of the order mu^(-4/3).
    series = (3 - 2 * np.log(2)) * 1000 + 7.014322 / 10 - 2 / 3 * np.log(1000) / 1000 - 1.3232 / 1000
    close(ej.limit_cycle(model, [2, 0]).period, series, 1e-6)


@pytest.mark.slow
def test_a_population_that_is_empty_for_part_of_the_period_is_named():
    model = ej.from_equations({"N": "-sqrt(N)"}, events=[{"every": 5, "set": {"N": "N + 1"}}])
    with pytest.raises(ej.NumericalError, match="zero during part"):
        ej.limit_cycle(model, [1])


@pytest.mark.slow
def test_a_cycle_that_meets_a_kink_is_listed_once():
    # Loladze, Kuang and Elser (2000). The period is from SciPy's DOP853.
    grazing = "0.81*x*y/(0.25 + x)"
    equations = {
        "x": f"1.2*x*(1 - x/min(K, (0.025 - 0.03*y)/0.0038)) - {grazing}",
        "y": f"0.8*min(1, (0.025 - 0.03*y)/x/0.03)*{grazing} - 0.25*y",
    }
    cycles = ej.diagram(ej.from_equations(equations, {"K": 1}), "K", (0.05, 2.2)).cycles_at(0.75)
    close([cycle.period for cycle in cycles], [20.9690081023], 1e-8)
