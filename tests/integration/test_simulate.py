import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import PAPERS, close, label, model_of

import ecojax as ej

TRACES = []


class Logistic(ej.Model):
    states = ("N",)
    r: float = 0.7
    K: float = 10.0

    def rates(self, t, x):
        TRACES.append(1)
        return self.r * x * (1 - x / self.K)


def logistic(r, K, start, t):
    return K / (1 + (K / start - 1) * jnp.exp(-r * t))


@pytest.mark.parametrize("entry", PAPERS["trajectories"], ids=label)
def test_reference_trajectories(entry):
    close(ej.simulate(model_of(entry), entry["x0"], [0, entry["t"]]).ys[-1], entry["state"], 1e-4)


def test_absent_stays_zero_and_logs_pass_underflow():
    model = ej.models.NajiMustafa()
    assert ej.simulate(model, {"S": 10, "I": 0, "Y": 10}, [0, 500])["I"].tolist() == [0, 0]
    close(ej.simulate(model, [0, 1, 0], [0, 5000]).log_ys[-1, 1], -0.3 * 5000, 1e-10)


def test_a_state_with_inflow_starts_from_zero():
    S, _, R = np.asarray(ej.simulate(ej.models.SIR(), None, [0, 30]).ys[-1])
    close(S, 990 * np.exp(-2.5 * R / 1000), 1e-8)


def test_stiff_solver():
    model = ej.from_equations({"x": "-k*(x - cos(t)) - sin(t)"}, {"k": 1e7}, positive=False)
    close(ej.simulate(model, [1.0], [0, 1], solver="stiff", rtol=1e-7, max_steps=20_000)["x"][-1], np.cos(1), 1e-5)


@pytest.mark.slow
def test_derivatives_in_both_modes_and_failure_of_one_member():
    def end(p):
        return ej.simulate(Logistic(r=p[0], K=p[1]), p[2:], [0, 3])["N"][-1]

    points = jnp.array([[0.7, 10.0, 0.5], [0.7, -10.0, 5.0]])
    reverse, second = jax.jit(jax.vmap(lambda p: (jax.grad(end)(p), jax.jacfwd(jax.jacfwd(end))(p))))(points)
    close(reverse[0], jax.grad(lambda p: logistic(*p, 3))(points[0]), 1e-8)
    close(second[0], jax.jit(jax.hessian(lambda p: logistic(*p, 3)))(points[0]), 1e-7)
    assert np.isnan(reverse[1]).all()


def test_one_compilation_and_a_clear_failure():
    ej.simulate(Logistic(), [1.0], [0, 1])
    before = len(TRACES)
    close(ej.simulate(Logistic(r=2, K=3), [2], [0, 4])["N"][-1], logistic(2, 3, 2, 4), 1e-9)
    with pytest.raises(ej.NumericalError, match="blows up"):
        ej.simulate(Logistic(K=-10.0), [5.0], [0, 3])
    assert len(TRACES) == before


@pytest.mark.parametrize(
    ("x0", "ts", "message"),
    [
        ([1, 2], [0, 1], "3 values"),
        ([1, -2, 3], [0, 1], "cannot be negative"),
        ({"S": 1}, [0, 1], "no value for I, Y"),
        (None, [1, 0], "increasing"),
    ],
)
def test_wrong_calls(x0, ts, message):
    with pytest.raises(ej.InputError, match=message):
        ej.simulate(ej.models.NajiMustafa(), x0, ts)
