"""Traced programs as graphs, and as keys."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import ecojax as ej
from ecojax._graph import floats, nodes
from ecojax._graph.adapter import Traced
from ecojax._graph.program import Inputs, Program
from ecojax._graph.reading import opaque_values, read
from ecojax._graph.switches import has_switches
from ecojax._models.family import split
from ecojax._models.graph import graph_of

MATRIX = np.arange(9.0).reshape(3, 3) - 3
POINT = np.array([0.3, 1.7, 0.9])
STATES = np.array([nodes.state(k) for k in range(3)], dtype=object)
READABLE = {
    "arithmetic": lambda x: x * (1 - x / 3) ** 2 + x**-2 - jnp.sqrt(x) * x**1.5,
    "products": lambda x: MATRIX @ x + jnp.outer(x, x).sum(axis=0) + jnp.einsum("i,ij->j", x, MATRIX) + x.prod(),
    "moves": lambda x: jnp.roll(x, 1) + x[::-1] + x[np.array([2, 0, 0])] + jnp.pad(jnp.diff(x), (1, 0)),
    "updates": lambda x: x.at[1:].add(x[:2]).at[0].set(x[2]) + jnp.zeros(3).at[np.array([0, 0])].add(x[1:]),
    "sums": lambda x: jnp.cumsum(x) + x.mean() + jnp.diag(x) @ x + x.max() + jnp.tile(x[:1], 3),
    "switches": lambda x: (
        jnp.where((x > 0.5) & (x <= 1), x, -x) + jnp.clip(x, 0.4, 1) + jax.nn.relu(x - 1) + (x > 1).astype(float)
    ),
    "functions": lambda x: jnp.mod(-x, 0.7) + jax.nn.sigmoid(x) + jnp.abs(1 - x) * jnp.sign(1 - x) + jnp.log10(x),
    "calls": lambda x: jax.checkpoint(jax.jit(jnp.sin))(x) + jax.vmap(lambda v: v * x[0])(x),
}


def values(traced, reading):
    hidden = opaque_values(traced, reading.sources, POINT) if reading.sources else None
    inputs = Inputs(POINT.__getitem__, None, 0.0, opaque=lambda which, *_: hidden[which.number])
    return Program(reading.outputs)(floats.plain(np), inputs)


@pytest.mark.parametrize("name", READABLE)
def test_array_code_is_read_whole(name):
    traced = Traced(READABLE[name], POINT)
    reading = read(traced, [STATES])
    assert not reading.sources
    close(values(traced, reading), READABLE[name](jnp.asarray(POINT)), 1e-13)


def test_what_cannot_be_read_is_opaque_and_the_rest_is_kept():
    def rates(x):
        return jnp.stack([x[0] * jax.scipy.special.erf(x[1]), jnp.sort(x)[0] + jax.nn.softplus(x[0]), x[2]])

    traced = Traced(rates, POINT)
    reading = read(traced, [STATES])
    assert [(node.opaque, node.states) for node in reading.outputs] == [(True, 0b011), (True, 0b111), (False, 0b100)]
    close(values(traced, reading), rates(jnp.asarray(POINT)), 1e-13)


def test_programs_are_equal_if_they_compute_the_same():
    def traced(factor, weights):
        return Traced(lambda x: jax.nn.softplus(factor * x) @ weights, POINT)

    assert traced(2.0, MATRIX) == traced(2.0, MATRIX.copy())
    assert traced(2.0, MATRIX) not in (traced(3.0, MATRIX), traced(2.0, MATRIX + np.eye(3)))


class Dated(ej.Model):
    states = ("N",)
    loss: object = eqx.field(static=True)
    t1: float = 1.5

    def rates(self, t, x):
        return -x * self.loss(t, self.t1)


@pytest.mark.parametrize(
    "loss",
    [
        lambda t, t1: jax.lax.cond(t > t1, lambda: 0.3, lambda: 0.0),
        lambda t, t1: jnp.select([t < t1, t < 3], [0.0, 0.3], 0.3),
        lambda t, t1: jnp.piecewise(t, [t < t1], [0.0, 0.3]),
        lambda t, t1: 0.3 * (t > t1).astype(int).astype(float),
        lambda t, t1: 0.3 * jnp.round((t - t1) / 10 + 0.5),
    ],
)
def test_other_spellings_of_a_switch_are_read(loss):
    graph = graph_of(split(Dated(loss))[0])
    assert has_switches(graph.rates) and not graph.rates[0].opaque


def test_a_switch_that_cannot_be_read_gets_a_warning():
    model = Dated(lambda t, t1: jnp.array([0.0, 1.0])[(t // t1).astype(int)])
    with pytest.warns(UserWarning, match="cannot be read"):
        jax.eval_shape(lambda: ej.simulate(model, jnp.ones(1), [0, 2]))


def test_only_a_loop_that_compares_floats_may_hide_a_jump():
    def hidden(body):
        traced = Traced(lambda x: jax.lax.fori_loop(0, 2, lambda _, v: body(v), x), np.ones(1))
        return read(traced, [np.array([nodes.state(0)], dtype=object)]).hidden

    assert hidden(jnp.sin) == () and hidden(lambda v: jnp.where(v > 1, v, 0.0)) == ("scan",)
