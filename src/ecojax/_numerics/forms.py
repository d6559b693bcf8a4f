"""Normal-form coefficients of a vector field at an equilibrium, by automatic differentiation.

A is the Jacobian, and B and C are the second and third derivatives as multilinear forms.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._support.arrays import Floats, Matrix, Scalar, State
from .linear import solve

Field = Callable[[Floats], Floats]


def along(fn: Field, direction: Scalar) -> Field:
    """The directional derivative of `fn`."""
    return lambda x: jax.jvp(fn, (x,), (direction,))[1]


def left_vector(matrix: Matrix, value: Floats, q: Floats) -> Floats:
    """The row vector p with p A = value p and p q = 1, from a bordered system."""
    n = len(q)
    shifted = matrix - value * jnp.eye(n)
    bordered = jnp.block([[shifted.T, q.conj()[:, None]], [q[None, :], jnp.zeros((1, 1))]])
    return solve(bordered, jnp.zeros(n + 1, bordered.dtype).at[n].set(1.0))[:n]


def first_lyapunov(field: Field, x: State, matrix: Matrix, omega: Floats, q: Floats, p: Floats) -> Floats:
    """Kuznetsov's l1, for A q = i omega q and p q = 1. It scales with the squared length of q.

    l1 = Re p [C(q, q, q*) - 2 B(q, A^-1 B(q, q*)) + B(q*, (2 i omega - A)^-1 B(q, q))] / (2 omega)
    """
    parts = jnp.stack([q.real, q.imag])
    slopes = jax.vmap(lambda v: along(jax.jacfwd(field), v)(x))(parts)
    b_q = slopes[0] + 1j * slopes[1]
    # With q = a + ib, C(q, q, q*) = C(a, a, q) + C(b, b, q).
    third = jax.vmap(lambda v, w: along(along(along(field, v), v), w)(x))(
        parts[jnp.array([0, 1, 0, 1])], parts[jnp.array([0, 0, 1, 1])]
    )
    cubic = third[0] + third[1] + 1j * (third[2] + third[3])
    mean = solve(matrix, (b_q @ q.conj()).real)
    harmonic = solve(2j * omega * jnp.eye(len(q)) - matrix, b_q @ q)
    return (p @ (cubic - 2 * b_q @ mean + b_q.conj() @ harmonic)).real / (2 * omega)
