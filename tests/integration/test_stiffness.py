"""Stiff models at default settings, against SciPy's Radau."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from support import close

import ecojax as ej

RATES = {"k1": 0.04, "k2": 3e7, "k3": 1e4}
ROBERTSON = ej.from_equations({"A": "-k1*A + k3*B*C", "B": "k1*A - k3*B*C - k2*B^2", "C": "k2*B^2"}, RATES)


def robertson(ts, k1, k2, k3, method="Radau"):
    def rates(t, x):
        return [-k1 * x[0] + k3 * x[1] * x[2], k1 * x[0] - k3 * x[1] * x[2] - k2 * x[1] ** 2, k2 * x[1] ** 2]

    return solve_ivp(rates, (0, ts[-1]), [1, 0, 0], t_eval=ts, method=method, rtol=1e-10, atol=1e-22).y.T


def test_robertson_over_its_usual_span():
    ts = np.r_[0, np.logspace(-4, 11, 16)]
    close(ej.simulate(ROBERTSON, [1, 0, 0], ts).ys, robertson(ts, **RATES), 1e-7)


def test_a_sweep_runs_its_stiff_members_again():
    model = ej.from_equations({"x": "-k*(x - cos(t)) - sin(t)"}, {"k": 1}, positive=False)
    # A comparison would hide a NaN.
    found = ej.sweep(lambda m: abs(ej.simulate(m, [1], [0, 1])["x"][-1] - np.cos(1)) < 1e-8, model, {"k": [1, 1e9, 10]})
    assert found["value"].values.all()


@pytest.mark.slow
def test_a_gradient_through_a_stiff_solve():
    model = ej.from_equations({"x": "k*(a*t - x)"}, {"k": 1e8, "a": 2})
    close(jax.grad(lambda a: ej.simulate(model.replace(a=a), [1], [0, 3])["x"][-1])(2.0), 3 - 1e-8, 1e-9)


@pytest.mark.slow
def test_a_stiff_model_of_array_operations():
    class Exchange(ej.Model):
        states = tuple(f"x{k}" for k in range(20))

        def rates(self, t, x):
            return (1e6 * (np.ones((20, 20)) / 20 - np.eye(20)) - np.eye(20)) @ x

    close(ej.simulate(Exchange(), np.arange(1, 21), [0, 5]).ys[-1], 10.5 * np.exp(-5), 1e-7)


@pytest.mark.slow
def test_robertson_is_fitted():
    ts, guess = np.logspace(-3, 3, 13), {"k1": 0.1, "k2": 1e7, "k3": 3e4}
    y = robertson(ts, **RATES) * np.random.default_rng(0).lognormal(0, 0.05, (13, 3))
    start = np.log([*guess.values()])
    right = least_squares(lambda u: np.log(robertson(ts, *np.exp(u), "LSODA") / y).ravel(), start, diff_step=1e-6).x
    data = {"t": ts, **dict(zip("ABC", y.T))}
    fit = ej.fit(ROBERTSON.replace(guess), data, list(guess), x0=[1, 0, 0], t0=0, noise="lognormal")
    close(list(fit.estimates.values()), np.exp(right), 1e-3)


@pytest.mark.slow
def test_a_far_end_does_not_blur_a_fast_start():
    equations = {"a": "-A*a - B*a*c", "b": "A*a - M*b*c", "c": "A*a - B*a*c - M*b*c + C*d", "d": "B*a*c - C*d"}
    model = ej.from_equations(equations, {"A": 7.89e-10, "B": 1.1e7, "C": 1.13e3, "M": 1.13e9})
    run = ej.simulate(model, [1.76e-3, 0, 0, 0], [0, 10, 1e11], solver="stiff")
    # The problem E5, by SciPy's Radau at rtol 1e-10.
    close(run.ys[1], [1.75992595e-03, 1.38462815e-11, 7.63700385e-13, 1.30825811e-11], 1e-8)
