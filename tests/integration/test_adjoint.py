"""Derivatives in many inputs, against closed forms and the derivative of the matrix exponential."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm, expm_frechet
from support import close

import ecojax as ej

N = 6
RANDOM = np.random.default_rng(0)
A = 0.3 * RANDOM.random((N, N)) - np.eye(N)
START, WEIGHTS, TS = 1 + RANDOM.random(N), RANDOM.normal(size=(4, N)), np.array([0, 0.7, 0.71, 3])
LINEAR = ej.from_equations({"x[i]": "sum(j, A[i,j]*x[j])"}, {"A": A}, indices={"i": N, "j": N}, positive=False)


def weighted(matrix, start=START, ts=TS, **options):
    return jnp.sum(WEIGHTS * ej.simulate(LINEAR.replace(A=matrix), start, ts, **options).ys)


def exact_gradient(matrix):
    return sum(t * expm_frechet(t * matrix.T, np.outer(w, START))[1] for t, w in zip(TS, WEIGHTS))


def test_the_gradient_in_a_matrix_the_start_and_the_times():
    of_matrix, of_start, of_times = jax.grad(weighted, (0, 1, 2))(A, START, TS)
    close(of_matrix, exact_gradient(A), 1e-6, 1e-8)
    close(of_start, sum(expm(t * A).T @ w for t, w in zip(TS, WEIGHTS)), 1e-6)
    close(of_times[1:], [w @ A @ expm(t * A) @ START for t, w in zip(TS, WEIGHTS)][1:], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", ["forward", diffrax.RecursiveCheckpointAdjoint()], ids=["forward", "reverse"])
def test_either_adjoint_serves_both_modes(adjoint):
    direction, expected = np.cos(np.arange(N * N)).reshape(N, N), exact_gradient(A)
    close(jax.grad(weighted)(A, adjoint=adjoint), expected, 1e-6, 1e-8)
    close(jax.jvp(lambda a: weighted(a, adjoint=adjoint), (A,), (direction,))[1], np.sum(expected * direction), 1e-6)


@pytest.mark.slow
def test_second_derivatives():
    direction, h = np.cos(np.arange(N * N)).reshape(N, N), 1e-5
    expected = (exact_gradient(A + h * direction) - exact_gradient(A - h * direction)) / (2 * h)
    gradient = jax.grad(lambda a: weighted(a, solver="explicit"))
    close(jax.jvp(gradient, (A,), (direction,))[1], expected, 1e-5, 1e-7)
    close(jax.grad(lambda a: jnp.sum(gradient(a) * direction))(A), expected, 1e-5, 1e-7)


def test_an_unknown_adjoint_is_refused():
    with pytest.raises(ej.InputError, match="not BacksolveAdjoint"):
        ej.simulate(LINEAR, START, TS, adjoint=diffrax.BacksolveAdjoint())


def reverse(model, x0, t, **options):
    return jax.grad(lambda m: ej.simulate(m, x0, [0, t], adjoint="reverse", **options).ys[-1, 0])(model)


LOGISTIC = ej.from_equations({"N": "r*N*(1 - N/K)"}, {"r": 2.0, "K": 3.0})


@pytest.mark.slow
def test_a_start_at_rest_and_a_trough_keep_their_accuracy():
    close(reverse(LOGISTIC, [3.0], 1.5).K, 1 - np.exp(-3), 1e-7)
    close(reverse(LOGISTIC, [1e-80], 10.0).r, 10 * 1e-80 * np.exp(20), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("turns", [100, 2500], ids=["repeated once", "repeated often"])
def test_a_run_longer_than_its_tape(turns):
    """With 512 more states the tape holds 64 moves and 64 marks."""
    equations = {"x": "-w*y", "y": "w*x", "z[i]": "0"}
    model, t = ej.from_equations(equations, {"w": 1.0}, indices={"i": 512}, positive=False), turns + 0.5
    close(reverse(model, {"x": 1, "y": 0, "z": 0}, t, rtol=1e-11, atol=1e-11).w, -t * np.sin(t), 1e-5)


@pytest.mark.slow
def test_a_failed_member_harms_no_other():
    model = ej.from_equations({"N": "r*N**2"}, {"r": 0.1})

    def end(r):
        return ej.simulate(model.replace(r=r), [1.0], [0, 2], adjoint="reverse").ys[-1, 0]

    values, slopes = jax.vmap(jax.value_and_grad(end))(np.array([0.1, 5.0, 0.25]))
    assert np.isnan(values[1])
    close(slopes[::2], 2 / (1 - 2 * np.array([0.1, 0.25])) ** 2, 1e-6)


@pytest.mark.slow
def test_switches_and_events_carry_their_jumps():
    """N grows at r to c, and then at r - h. From the time T it also dies at d, and at time 4 a share p is taken."""
    values = {"r": 0.5, "c": 2.0, "h": 0.3, "T": 3.0, "d": 0.1, "p": 0.2}
    equations, events = {"N": "(r - h*step(N - c) - d*step(t - T))*N"}, [{"at": [4], "set": {"N": "(1 - p)*N"}}]

    def exact(v):
        crossing = jnp.log(v["c"]) / v["r"]
        return (1 - v["p"]) * v["c"] * jnp.exp((v["r"] - v["h"]) * (5 - crossing) - v["d"] * (5 - v["T"]))

    found = reverse(ej.from_equations(equations, values, events=events), [1.0], 5.0)
    for name, slope in jax.grad(exact)(values).items():
        close(found.parameters[name], slope, 1e-6)


@pytest.mark.slow
def test_a_stiff_run():
    model = ej.from_equations({"y": "k*x - d*y", "x": "-k*x + 1"}, {"k": 1e7, "d": 0.5})

    def exact(d, k=1e7):
        return (1 - jnp.exp(-4 * d)) / d + (k - 1) * jnp.exp(-4 * d) / (k - d) + jnp.exp(-4 * d)

    close(reverse(model, [1.0, 1.0], 4.0).d, jax.grad(exact)(0.5), 1e-6)


class Neural(ej.Model):
    states = ("N",)
    net: eqx.nn.MLP

    def rates(self, t, x):
        return x * self.net(jnp.atleast_1d(t))


@pytest.mark.slow
@pytest.mark.parametrize("activation", [jnp.tanh, jax.nn.relu], ids=["tanh", "relu"])
def test_the_weights_of_a_network(activation):
    """The logarithm of N is the integral of the network, here by the midpoint rule."""
    net = eqx.nn.MLP(1, 1, 16, 2, activation, key=jax.random.key(1))
    middles = (np.arange(400_000) + 0.5) / 200_000

    found = eqx.filter_grad(lambda net: ej.simulate(Neural(net), [1.0], [0, 2]).log_ys[-1, 0])(net)
    expected = eqx.filter_grad(lambda net: 2 * jax.vmap(net)(middles[:, None]).mean())(net)
    for own, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        close(own, other, 1e-4, 1e-5)
