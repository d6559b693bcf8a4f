import jax
import jax.numpy as jnp
import numpy as np
from support import close

from ecojax._numerics.axis import Axis
from ecojax._numerics.continuation import Problem, Sample, Stop, correct, trace
from ecojax._numerics.elementary import computed_once, exp
from ecojax._numerics.events import find_events
from ecojax._numerics.newton import root
from ecojax._support.config import with_loop_flag


def test_exp_is_exact_to_rounding_and_storing_changes_nothing():
    u = np.linspace(-700, 700, 20001)
    close(jax.jit(lambda v: computed_once(exp(v), -v))(u), np.exp(u), 1e-15)


def test_root_has_implicit_derivatives_and_fails_alone():
    def solve(a):
        z, ok = root(lambda z, a: z**2 - a, jnp.ones(1), a)
        return z[0], ok

    (second, ok) = jax.jit(jax.vmap(jax.jacfwd(jax.grad(solve, has_aux=True), has_aux=True)))(jnp.array([4.0, -1.0]))
    assert ok.tolist() == [True, False]
    close(second[0], -1 / 32, 1e-12)


class Circle(Problem):
    limits = {}

    def equations(self, z, frame):
        return np.array([z @ z - 1]), 2 * z[None]

    def measure(self, sample):
        sample.margins = np.array([(sample.z[0] - 0.3) * (sample.z[0] - 0.3001)])


def test_continuation_closes_a_circle_and_separates_close_events():
    problem = Circle()
    start = correct(problem, np.array([1.01, 0.0]), None, np.array([0.0, 1.0]))
    assert isinstance(start, Sample)
    path = trace(problem, start)
    assert path.end.reason is Stop.CLOSED
    close([e.sample.z[0] for e in find_events(path)], [0.3001, 0.3, 0.3, 0.3001], 1e-7)


def test_axis_spans_its_range():
    for ends in [(1e-6, 1e3), (-2.0, 5.0), (0.0, 1.0), (-9.0, -8.0)]:
        axis = Axis.over(*ends)
        close(axis.value(np.array([0, axis.length])), ends, 1e-12, 1e-15)


def test_loop_flag_keeps_the_users_options():
    flags = with_loop_flag("--a=1 --xla_backend_extra_options=mine=2")
    assert flags.startswith("--a=1 ") and flags.endswith(",mine=2") and flags.count("extra_options") == 1
    assert with_loop_flag(flags) == flags


def test_linear_algebra_in_a_batch_with_derivatives():
    from ecojax._numerics.linear import eigenvalues, inverse

    matrices = np.random.default_rng(0).normal(size=(64, 21, 21)) * (1 - np.eye(21))
    program = jax.jit(inverse).lower(matrices)
    close(program.compile()(matrices), np.linalg.inv(matrices), 1e-8, 1e-10)
    assert "lapack" not in program.as_text()
    # The eigenvalues are the square roots of a.
    bend = jax.jit(jax.jacfwd(jax.grad(lambda a: eigenvalues(jnp.array([[0, a], [1, 0.0]])).real.max())))(4.0)
    close(bend, -1 / 32, 1e-12)
