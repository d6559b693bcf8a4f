"""F, V and the spectral radius of F V⁻¹, in NumPy or in JAX."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._graph import calculus, nodes
from .._graph.germs import limit
from .._graph.nodes import ZERO, Node, Op
from .._graph.program import Program
from .._graph.terms import TooManyTermsError, expanded, product
from .._models import algebra
from .._models.family import Family
from .._models.graph import germs_on_face, values_on_face
from .._numerics.linear import eigenpairs, inverse
from .._numerics.newton import root
from .._support.arrays import Elementwise, Flag, Floats, Matrix, State, Theta, Vector
from .._support.tracing import namespace
from .chart import Chart

# Stands for an infinite rate of removal, whose reciprocal is then dropped.
_INSTANT = 1e150


def matrices_program(family: Family, order: tuple[int, ...], terms: Sequence[tuple[int, Node]]) -> Program:
    """A program for the entries of F and then those of V. A term whose slope is negative counts in V."""
    n, entries = family.n, [(i, j) for i in order for j in order]
    new, rest = dict.fromkeys(entries, ZERO), dict.fromkeys(entries, ZERO)
    for (row, _), own in zip(terms, calculus.slopes([term for _, term in terms], n)):
        for column in own.keys() & set(order):
            new[row, column] += nodes.extreme(Op.MAXIMUM, own[column], ZERO)
            rest[row, column] -= nodes.extreme(Op.MINIMUM, own[column], ZERO)
    others = [_without(algebra.rates(family)[row], [term for k, term in terms if k == row]) for row in order]
    for row, own in zip(order, calculus.slopes(others, n)):
        for column in own.keys() & set(order):
            rest[row, column] -= own[column]
    return Program([*new.values(), *rest.values()])


def _without(rate: Node, terms: Sequence[Node]) -> Node:
    """A rate less some terms. They are cancelled where possible, since their slopes may be infinite."""
    difference = rate - nodes.total(terms)
    try:
        return nodes.total(product(*term) for term in expanded(difference))
    except TooManyTermsError:
        return difference


class Matrices(NamedTuple):
    """New infections, and all other changes with losses counted as positive."""

    F: Matrix
    V: Matrix


def matrices_at(
    family: Family, order: tuple[int, ...], program: Program, theta: Theta, chart: Chart, x: State, t: Elementwise = 0.0
) -> Matrices:
    """F and V at the disease-free state x, for the infected states in `order`. NumPy takes batches."""
    if chart.singular:
        germ = germs_on_face(
            family, program, theta, x, np.isin(np.arange(family.n), order).astype(float) * chart.scale, t
        )
        entries = limit(namespace(germ), germ)
    else:
        entries = values_on_face(family, program, theta, x, t, singular=False)
    both = entries.reshape(*entries.shape[:-1], 2, len(order), len(order))
    return Matrices(both[..., 0, :, :], both[..., 1, :, :])


def spectral_radius(matrices: Matrices) -> tuple[Floats, Flag]:
    """The spectral radius of F V⁻¹, and whether the infected states die out under V alone."""
    xp, (new, rest) = namespace(matrices), matrices
    rest = xp.clip(rest, -_INSTANT, _INSTANT)
    if xp is np:
        decays = np.isfinite(rest).all() and (np.linalg.eigvals(rest).real > 0).all()
        if not decays or np.isnan(new).any():
            return np.asarray(np.nan), False
    else:
        decays = jnp.all(eigenpairs(rest)[0].real > 0)
    lifetimes = inverse(rest)
    lifetimes = xp.where(xp.abs(lifetimes) > _INSTANT**-0.5, lifetimes, 0.0)
    generation = xp.where(xp.isinf(new), 1.0, new) @ lifetimes
    radius = np.linalg.eigvals(generation).real.max() if xp is np else _leading(generation)
    return xp.where(xp.isinf(new).any() & (radius > 0), np.inf, radius), decays


def _leading(matrix: jax.Array) -> jax.Array:
    """The largest eigenvalue of a matrix that is not negative, with derivatives wherever it is simple."""
    values, vectors = eigenpairs(matrix)
    first = jnp.argmax(values.real)
    guess, size = vectors[:, first].real, values[first].real
    unit = jnp.where(size > 0, size, 1.0)

    def eigenpair(z: Vector, args: Any) -> Vector:
        return jnp.append(args[0] @ z[:-1] - z[-1] * z[:-1], args[1] @ z[:-1] - 1)

    z, simple = root(eigenpair, jnp.append(guess, size / unit), (matrix / unit, guess))
    return jnp.where(simple, z[-1] * unit, size)
