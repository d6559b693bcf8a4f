"""Initial values that are formulas. In the model A decays into B, so A = (N - B(0)) exp(-k t)."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from support import close

import ecojax as ej


def decay(initial=None, **options):
    initial = {"A": "N - B", "B": 2} if initial is None else initial
    return ej.from_equations({"A": "-k*A", "B": "k*A"}, {"k": 0.5, "N": 10}, initial=initial, **options)


def left(model):
    return ej.simulate(model, None, [0, 2])["A"][-1]


def test_a_formula_follows_until_it_is_given_a_number():
    model = decay()
    assert model.initial.tolist() == [8, 2] and "A starts at N - B" in repr(model)
    assert model.replace(N=20).replace({"B(0)": 5}).initial.tolist() == [15, 5]
    assert model.replace(initial={"B": 1}).replace(N=4).initial.tolist() == [3, 1]
    assert model.replace({"A(0)": 7}).replace(N=20).initial.tolist() == [7, 2]
    assert model.replace(initial=[1, 1]).replace(N=20).initial.tolist() == [1, 1]
    assert eqx.tree_at(lambda m: m._values[1], model, np.array(3.0)).initial.tolist() == [1, 2]


def test_formulas_may_use_definitions_and_each_other_in_any_order():
    model = decay({"A": "rest", "B": "N/5"}, definitions={"rest": "N - B"})
    assert model.replace(N=5).initial.tolist() == [4, 1]


def test_a_file_keeps_the_formulas_that_hold(tmp_path):
    for model, expected in ((decay(), 18), (decay().replace({"A(0)": 7}), 7)):
        model.to_toml(tmp_path / "model.toml")
        assert ej.load_model(tmp_path / "model.toml", parameters={"N": 20}).initial[0] == expected


def test_sweeps_and_derivatives_follow():
    model = decay()
    close(ej.sweep(left, model, {"N": [10, 20]})["value"], np.array([8, 18]) / np.e, 1e-9)
    found = ej.sensitivity(lambda m: m.initial[0] ** 2, model).derivatives
    assert "A(0)" not in found
    close([found["N"], found["B(0)"]], [16, -16], 1e-14)
    close(jax.grad(lambda m: m.initial[0])(model).N, 1, 0)
    close(jax.jit(lambda: model.initial)(), [8, 2], 0)


def test_what_cancels_is_zero():
    model = decay({"A": "N*(1 - B(0) - k)", "B": 0}).replace({"B(0)": 0.9}, k=0.1)
    assert model.initial[0] == 0 and model.replace({"B(0)": 0.99}, k=0.01).initial[0] == 0
    close(jax.grad(lambda k: model.replace(k=k).initial[0])(0.1), -10, 1e-15)


def test_a_parameter_can_follow_the_start():
    model = decay({"A": 3, "B": "2*A", "N": "A + B"})
    assert model.N == 9 and model.replace({"A(0)": 1}).N == 3 and model.replace(initial=[1, 1]).N == 2
    assert model.replace(N=5).replace({"A(0)": 1}).N == 5
    close(ej.sweep(lambda m: m.N, model, {"A(0)": [1, 2]})["value"], [3, 6], 0)
    found = ej.sensitivity(lambda m: m.N, model).derivatives
    assert found["A(0)"] == 3 and "N" not in found


def test_a_diagram_refuses_what_it_would_hold_fixed():
    initial = {"A": "N - B", "B": "v*N"}
    model = ej.from_equations({"A": "B - A", "B": "A - B"}, {"N": 9, "v": 0.1}, initial=initial)
    with pytest.raises(ej.InputError, match=r"passes N on to a conserved total.* B\(0\) and A\(0\)"):
        ej.diagram(model, "N", (1, 9))
    close(ej.diagram(model, "v", (0.1, 0.5), cycles=False).branches[-1].states, 4.5, 1e-9)
    with pytest.raises(ej.InputError, match="passes k on to a parameter"):
        ej.diagram(decay({"A": 1, "B": 1, "N": "k*A"}), "k", (1, 2))


@pytest.mark.slow
def test_a_fitted_start_is_passed_on_to_a_parameter():
    # A = A(0) exp(-t/A(0)).
    model = ej.from_equations({"A": "-A/N"}, {"N": 1}, initial={"A": 3, "N": "A"})
    ts = np.arange(8.0)
    data = ej.read_data(pd.DataFrame({"t": ts, "A": 5 * np.exp(-ts / 5) * (1 + 1e-5 * np.cos(5 * ts))}))
    fit = ej.fit(model, data, ["A(0)"], noise="lognormal")
    close([fit.estimates["A(0)"], fit.model.N], 5, 1e-4)


@pytest.mark.slow
def test_regimes_start_from_the_formula():
    allee = ej.from_equations({"N": "N*(N - 1)*(5 - N)"}, {"released": 1}, initial={"N": "released/10"})
    assert ej.regimes(allee, None, {"released": [5, 15]})["persists"].values.ravel().tolist() == [False, True]
    logistic = ej.from_equations({"N": "N*(K - N)"}, {"K": 1}, initial={"N": 1, "K": "2*N"})
    close(ej.regimes(logistic, None, {"N(0)": [1, 3]})["maximum"].values.ravel(), [2, 6], 1e-6)


@pytest.mark.slow
def test_a_fit_follows_and_is_saved_with_its_formulas(tmp_path):
    ts = np.arange(8.0)
    data = ej.read_data(pd.DataFrame({"t": ts, "A": 28 * np.exp(-0.3 * ts) * (1 + 1e-5 * np.cos(5 * ts))}))
    ej.fit(decay(), data, ["k", "N"], noise="lognormal").to_json(tmp_path / "fit.json")
    fit = ej.load_fit(tmp_path / "fit.json")
    close([fit.estimates["k"], fit.estimates["N"]], [0.3, 30], 1e-4)
    assert fit.model.replace(N=12).initial.tolist() == [10, 2] and "A from the model's formula" in repr(fit)


@pytest.mark.parametrize(
    ("initial", "options", "cause"),
    [
        ({"A": "B", "B": "A"}, {}, "circular"),
        ({"A": "N - B", "B": 11}, {}, "A starts at -1, but a population"),
        ({"A": "M", "B": 1}, {}, "start of A.*M"),
        ({"A": "N - B"}, {}, "no value for B"),
        ({"A": "Q", "B": 1}, {"memory": {"Q": {"of": "A", "mean": 1}}}, "memory"),
    ],
)
def test_bad_formulas_are_refused(initial, options, cause):
    with pytest.raises(ej.InputError, match=cause):
        decay(initial, **options)


def logistic_to_twice_its_start():
    return ej.from_equations({"N": "N*(K - N)"}, {"K": 1}, initial={"N": 1, "K": "2*N"})


def test_a_parameter_follows_the_x0_of_a_run():
    # From N(0) = 3, K is 6, so N = 6/(1 + exp(-6 t)).
    model = logistic_to_twice_its_start()
    close(ej.simulate(model, [3], [0, 0.1])["N"][-1], 6 / (1 + np.exp(-0.6)), 1e-9)
    close(ej.simulate(model.replace(K=model.K), [3], [0, 30])["N"][-1], 2, 1e-9)
    close(ej.equilibria(model, start=[3])[-1].state, [6], 1e-12)


@pytest.mark.slow
def test_a_parameter_follows_x0_in_every_function_that_takes_one():
    model = logistic_to_twice_its_start()
    close(jax.jacfwd(lambda n: ej.simulate(model, [n], [0, 30])["N"][-1])(3.0), 2, 1e-8)
    close(ej.lyapunov(model, [3], 20).exponents, [-6], 1e-6)
    close(ej.poincare(model, [3], {"N": 4}).ts[0], np.log(2) / 6, 1e-8)
    close(ej.regimes(model, [1], {"N(0)": [1, 3]})["maximum"].values.ravel(), [2, 6], 1e-6)
    close(ej.basins(model, {"N": [1, 3]})["maximum"].values.ravel(), [2, 6], 1e-6)


@pytest.mark.slow
def test_a_parameter_follows_the_x0_of_a_cycle():
    # The cycle is the unit circle, and its period is 2 pi / w.
    equations = {"x": "x*(1 - x^2 - y^2) - w*y", "y": "y*(1 - x^2 - y^2) + w*x"}
    model = ej.from_equations(equations, {"w": 1}, initial={"x": 1, "y": 0, "w": "x"}, positive=False)
    close(ej.limit_cycle(model, [2, 0]).period, np.pi, 1e-8)


def remembering(initial=None):
    memory = {"Q": {"of": "c*N", "mean": 2, "order": 2}}
    return ej.from_equations({"N": "-k*N"}, {"k": 1, "c": 3}, memory=memory, initial=initial or {"N": 10})


def test_a_memory_follows_the_start_until_it_is_given_a_number(tmp_path):
    model = remembering()
    assert model.states == ("N", "Q_1", "Q") and model.initial.tolist() == [10, 30, 30]
    assert model.replace({"N(0)": 1}).initial.tolist() == [1, 3, 3]
    assert model.replace(c=2).initial.tolist() == [10, 20, 20]
    assert model.replace({"Q(0)": 5}).replace({"N(0)": 1}).initial.tolist() == [1, 5, 5]
    assert model.replace(initial=[1, 2, 4]).replace(c=9).initial.tolist() == [1, 2, 4]
    assert remembering({"N": 1, "c": "2*N"}).replace(initial={"N": 3}).initial.tolist() == [3, 18, 18]
    model.to_toml(tmp_path / "model.toml")
    assert ej.load_model(tmp_path / "model.toml").replace({"N(0)": 1}).initial.tolist() == [1, 3, 3]
    close(ej.sweep(lambda m: m.initial[2], model, {"N(0)": [1, 2]})["value"], [3, 6], 0)
    found = ej.sensitivity(lambda m: m.initial[2], model).derivatives
    assert found["N(0)"] == 3 and "Q(0)" not in found


def test_each_member_of_a_memory_follows_by_itself():
    memory = {"Q[i]": {"of": "2*N[i]", "mean": 1}}
    model = ej.from_equations({"N[i]": "-N[i]"}, memory=memory, indices={"i": 2}, initial={"N": 1})
    assert model.replace({"Q[0](0)": 7}).replace({"N(0)": [3, 4]}).initial.tolist() == [3, 4, 7, 8]
    assert model.replace(initial={"N": 3, "Q[0]": 7}).initial.tolist() == [3, 3, 7, 6]


@pytest.mark.slow
def test_a_memory_follows_a_fitted_start_and_is_saved_so(tmp_path):
    # With N = n exp(-t) and a memory of mean 1, Q = n (1 + t) exp(-t).
    model = ej.from_equations({"N": "-N"}, memory={"Q": {"of": "N", "mean": 1}}, initial={"N": 1})
    ts = np.arange(8.0)
    data = ej.read_data(pd.DataFrame({"t": ts, "Q": 5 * (1 + ts) * np.exp(-ts) * (1 + 1e-5 * np.cos(5 * ts))}))
    ej.fit(model, data, ["N(0)"], noise="lognormal").to_json(tmp_path / "fit.json")
    close(ej.load_fit(tmp_path / "fit.json").model.initial, [5, 5], 1e-4)


def test_a_total_moves_with_the_parameter_that_follows_it():
    """In this SIS model half are infected, and the threshold is b = g, whatever the total."""
    equations, start = {"S": "g*I - b*S*I/N", "I": "b*S*I/N - g*I"}, {"S": 99, "I": 1, "N": "S + I"}
    model = ej.from_equations(equations, {"b": 2, "g": 1, "N": 100}, initial=start)
    endemic = ej.equilibria(model, start=[999, 1])[-1]
    np.testing.assert_allclose([endemic.state, ej.refine(endemic, model).state], [[500, 500], [50, 50]], 1e-9)
    (threshold,) = ej.diagram(model, "b", (0.5, 3), start=[999, 1], cycles=False).points
    np.testing.assert_allclose(ej.refine(threshold, model.replace(g=1.2)).value, 1.2, 1e-9)
