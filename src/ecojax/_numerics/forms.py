"""Normal-form coefficients of a vector field at an equilibrium.

A is the Jacobian, and B and C are the second and third derivatives as multilinear forms.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import numpy as np

from .._support.arrays import Floats, Matrix, Scalar, State
from .._support.tracing import namespace
from .characteristic import Characteristic
from .linear import solve

Field = Callable[[Floats], Floats]


def along(fn: Field, direction: Scalar) -> Field:
    """The directional derivative of `fn`."""
    return lambda x: jax.jvp(fn, (x,), (direction,))[1]


class Forms(Protocol):
    """The higher derivatives of a field at a point, for rows of real vectors."""

    def bends(self, vs: Matrix) -> Floats:
        """The matrices B(v, .)."""

    def cubics(self, vs: Matrix, ws: Matrix) -> Matrix:
        """The vectors C(v, v, w)."""


class Autodiff(NamedTuple):
    """The `Forms` of a field in JAX."""

    field: Field
    x: State

    def bends(self, vs: Matrix) -> Floats:
        return jax.vmap(lambda v: along(jax.jacfwd(self.field), v)(self.x))(vs)

    def cubics(self, vs: Matrix, ws: Matrix) -> Matrix:
        return jax.vmap(lambda v, w: along(along(along(self.field, v), v), w)(self.x))(vs, ws)


def left_vector(matrix: Matrix, value: Floats, q: Floats) -> Floats:
    """The row vector p with p A = value p and p q = 1, from a bordered system."""
    xp, n = namespace(matrix, value, q), len(q)
    shifted = matrix.astype(q.dtype) - value * np.eye(n, dtype=q.dtype)
    bordered = xp.block([[shifted.T, q.conj()[:, None]], [q[None, :], np.zeros((1, 1), q.dtype)]])
    return solve(bordered, np.eye(n + 1, dtype=bordered.dtype)[n])[:n]


def first_lyapunov(
    forms: Forms, matrix: Matrix, omega: Floats, q: Floats, p: Floats, system: Characteristic | None = None
) -> Floats:
    """Kuznetsov's l1, for A q = i omega q and p q = 1. It scales with the squared length of q.

    l1 = Re p [C(q, q, q*) - 2 B(q, A^-1 B(q, q*)) + B(q*, (2 i omega - A)^-1 B(q, q))] / (2 omega)

    With delays the characteristic matrix D(s) of a `system` takes the place of s - A, and p D' q = 1. The forms then
    take each vector with its taps.
    """
    xp = namespace(matrix, q)
    root = 1j * xp.asarray(omega, complex)
    lifted = system.lifted if system else lambda v, _: v
    q = lifted(q, root)
    a, b = q.real, q.imag
    slopes = forms.bends(xp.stack([a, b])).astype(complex)
    b_q = slopes[0] + 1j * slopes[1]
    # With q = a + ib, C(q, q, q*) = C(a, a, q) + C(b, b, q).
    third = forms.cubics(xp.stack([a, b, a, b]), xp.stack([a, a, b, b])).astype(complex)
    cubic = third[0] + third[1] + 1j * (third[2] + third[3])
    mean = lifted(solve(matrix, (b_q @ q.conj()).real).astype(complex), 0.0)
    doubled = system.at(2 * root) if system else 2 * root * np.eye(len(q), dtype=complex) - matrix.astype(complex)
    harmonic = lifted(solve(doubled, b_q @ q), 2 * root)
    return (p @ (cubic - 2 * b_q @ mean + b_q.conj() @ harmonic)).real / (2 * omega)
