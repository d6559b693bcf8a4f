"""Living beside other JAX code."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import ecojax as ej

DECAY = ej.from_equations({"N": "-r*N"}, {"r": 2.0})


def test_a_model_is_a_vector_field():
    solved = diffrax.diffeqsolve(diffrax.ODETerm(DECAY), diffrax.Tsit5(), 0, 1, 0.02, jnp.ones(1))
    close(solved.ys[-1], [np.exp(-2)], 1e-8)


def test_a_solver_of_several_terms_is_refused():
    with pytest.raises(ej.InputError, match="KenCarp4 needs"):
        ej.simulate(DECAY, [1.0], [0, 1], solver=diffrax.KenCarp4())


def test_without_jit():
    with jax.disable_jit():
        close(ej.simulate(DECAY, [1.0], [0, 0.01]).ys[-1], [np.exp(-0.02)], 1e-9)


def test_float32_leaves_are_promoted():
    class Layered(ej.Model):
        states = ("N",)
        layer: eqx.nn.Linear

        def rates(self, t, x):
            return self.layer(x)

    layer = eqx.nn.Linear(1, 1, use_bias=False, dtype=jnp.float32, key=jax.random.key(0))
    close(ej.simulate(Layered(layer), [1.0], [0, 3]).ys[-1], [np.exp(3 * float(layer.weight[0, 0]))], 1e-9)


def test_a_stored_name_may_have_a_slash(tmp_path):
    for _ in ("written", "read"):
        assert ej.sweep(lambda m: {"I/N": 2 * m.r}, DECAY, {"r": [1.0, 3.0]}, store=tmp_path)["I/N"][1] == 6
