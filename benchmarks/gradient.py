"""The gradient of a loss in every parameter, against plain Diffrax with its checkpointed adjoint.

The loss is the sum of squares of the states at 21 times. The error is the largest in the gradient, as a share of its
largest entry, against Diffrax's Dopri8 at 1e-14. Diffrax runs Tsit5 at tolerance 1e-8, and ecojax at the loosest
tolerance whose error is no larger. The memory is what XLA sets aside for one call.
"""

import sys
from functools import partial

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import header, once, side_by_side
from jax.flatten_util import ravel_pytree

import ecojax as ej

TS = np.linspace(0, 20, 21)
TOLERANCES = 10.0 ** np.arange(-3, -12.1, -0.25)


def community(n):
    random = np.random.default_rng(0)
    values = {"r": random.uniform(0.5, 1.5, n), "A": -np.eye(n) + 0.5 * random.normal(size=(n, n)) / np.sqrt(n)}
    model = ej.from_equations({"N[i]": "N[i]*(r[i] + sum(j, A[i,j]*N[j]))"}, values, indices={"i": n, "j": n})
    return model, lambda m, x: x * (m.r + m.A @ x), random.uniform(0.1, 1, n)


class Learnt(ej.Model):
    states = ("N", "P")
    net: eqx.nn.MLP

    def rates(self, t, x):
        eaten = x[0] * x[1] * jax.nn.softplus(self.net(x)[0])
        return jnp.stack([x[0] * (1 - x[0] / 5) - eaten, 0.5 * eaten - 0.3 * x[1]])


def network(width, activation):
    model = Learnt(eqx.nn.MLP(2, 1, width, 2, activation, key=jax.random.key(0)))
    return model, lambda m, x: m.rates(0.0, x), np.array([1.0, 0.5])


PROBLEMS = {
    **{f"{n} species": partial(community, n) for n in (3, 10, 30, 100)},
    **{f"tanh network, {width} wide": partial(network, width, jnp.tanh) for width in (8, 61, 98)},
    "relu network, 61 wide": partial(network, 61, jax.nn.relu),
}


def compare(name, model, field, x0):
    numbers, rest = eqx.partition(model, eqx.is_array)

    def by_ecojax(numbers, tolerance):
        return jnp.sum(ej.simulate(eqx.combine(numbers, rest), x0, TS, rtol=tolerance).ys ** 2)

    def by_diffrax(solver, numbers, tolerance):
        term, control = diffrax.ODETerm(lambda t, x, m: field(m, x)), diffrax.PIDController(tolerance, tolerance)
        options = {"saveat": diffrax.SaveAt(ts=TS), "stepsize_controller": control, "max_steps": 2**15}
        run = diffrax.diffeqsolve(term, solver, 0, TS[-1], None, jnp.asarray(x0), eqx.combine(numbers, rest), **options)
        return jnp.sum(run.ys**2)

    def compiled(loss):
        seconds, program = once(lambda: jax.jit(jax.grad(loss)).lower(numbers, 1e-8).compile())
        return seconds, partial(program, numbers), program.memory_analysis().temp_size_in_bytes / 1e6

    truth = ravel_pytree(compiled(partial(by_diffrax, diffrax.Dopri8()))[1](1e-14))[0]
    (first, ours, memory), (their_first, theirs, their_memory) = map(
        compiled, (by_ecojax, partial(by_diffrax, diffrax.Tsit5()))
    )

    def error(gradient):
        return float(np.abs(ravel_pytree(gradient)[0] - truth).max() / np.abs(truth).max())

    target = error(theirs(1e-8))
    tolerance = next(float(own) for own in TOLERANCES if error(ours(float(own))) <= target)
    own, peer = side_by_side(partial(ours, tolerance), partial(theirs, 1e-8), 100)
    times = f"{1e3 * own:.2f} | {1e3 * peer:.2f} | {own / peer:.1f} | {first:.0f}, {their_first:.0f}"
    print(f"| {name} | {truth.size:,} | {target:.0e} | {times} | {memory:.1f}, {their_memory:.1f} |", flush=True)


if __name__ == "__main__":
    header("Gradients in many parameters")
    print("| Model | Parameters | Error | Warm, ms | Diffrax, ms | Ratio | First calls, s | Memory, MB |")
    for name, problem in PROBLEMS.items():
        if not sys.argv[1:] or any(name.startswith(wanted) for wanted in sys.argv[1:]):
            compare(name, *problem())
