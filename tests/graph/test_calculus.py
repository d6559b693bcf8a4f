"""Nodes, programs and their derivatives, against JAX and closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

from ecojax._graph import calculus, floats, nodes
from ecojax._graph.germs import Germ, finite, germs, limit
from ecojax._graph.nodes import SMOOTH_FUNCTIONS, Op, call, parameter, state
from ecojax._graph.program import Inputs, Program

X, Y, P = state(0), state(1), parameter(0)


def values(outputs, x, p=0.7, xp=np):
    inputs = Inputs(lambda k: x[k], lambda _: p, 0.0, lambda k: x[k])
    return Program(outputs)(floats.plain(xp), inputs)


def test_equal_expressions_are_one_node_at_any_depth():
    assert X * Y + P is X * Y + P and (X * Y - X * Y) is nodes.ZERO
    deep = nodes.total(X * k for k in range(1, 20_001))
    close(values([deep], np.array([2.0]))[0], 20_000 * 20_001, 1e-14)
    assert pickle.loads(pickle.dumps(Program([deep]))) == Program([deep])


@pytest.mark.parametrize("op", SMOOTH_FUNCTIONS, ids=lambda op: op.name)
def test_slopes_agree_with_jax(op):
    output = call(op, X * Y / (1 + X**2)) * X**P + nodes.extreme(Op.MAXIMUM, X, Y)
    (own,) = calculus.slopes([output], 2, (0,))
    point = np.array([0.6, 0.8])
    expected = jax.grad(lambda z: values([output], z, z[2], jnp)[0])(np.append(point, 0.7))
    close(values([own[k] for k in range(3)], point), expected, 1e-13)


def test_per_capita_rates_keep_their_digits_when_rare():
    ivlev = P * X * (1 - X) - (1 - call(Op.EXP, -3 * X)) * Y
    close(values([calculus.per_capita(ivlev, 0)], np.array([1e-200, 2.0]))[0], 0.7 - 6, 1e-14)


def test_shared_sums_are_visited_once():
    a, b = P * X, -X * X
    for _ in range(40):
        a, b = a + b, a - b
    assert len(nodes.in_order([calculus.per_capita(a, 0)])) < 100
    close(values([calculus.per_capita(a, 0)], np.array([3.0]))[0], 0.7 * 2**20, 1e-12)


def test_gains_and_losses():
    (parts,) = calculus.gains_and_losses([X * ((1 - P) * (1 - X) - Y / (1 + X))], signed=0)
    close(values(parts, np.array([3.0, 2.0])), [0.9, 2.7 + 1.5], 1e-14)


@pytest.mark.parametrize("xp", [np, jnp], ids=["numpy", "jax"])
@pytest.mark.parametrize(
    ("output", "p", "expected"),
    [
        (X**P, 1.001, 0.0),
        (X**P, 1.0, 1.0),
        (X**P, 0.999, np.inf),
        (X**P * X ** (1 - P), 0.3, 1.0),
        (X * call(Op.LOG, P / X), 2.0, np.inf),
        (1 / (1 + P / X), 4.0, 0.25),
        (call(Op.EXP, -P / X), 1.0, 0.0),
        (1 - call(Op.EXP, -P * X), 3.0, 3.0),
        (nodes.extreme(Op.MINIMUM, 3 * X, P * X), 2.0, 2.0),
        (X * Y / (P * Y + X) + X, 2.0, 1.0),
    ],
)
def test_slopes_at_zero_are_limits(xp, output, p, expected):
    inputs = Inputs(lambda k: Germ(np.float64(1), np.float64([1, 1024][k])), lambda _: finite(xp, np.float64(p)), None)
    with np.errstate(all="ignore"):
        (germ,) = Program([calculus.slopes([output], 2)[0][0]])(germs(xp), inputs)
    close(limit(xp, germ), expected, 1e-14)
