"""The rightmost roots of a characteristic equation, with none to the right of them missed.

The past is collocated at Chebyshev points, which turns the roots into eigenvalues. So many points resolve every root up
to some height, and `Characteristic.is_clear` proves that there is none above that.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from .._support.arrays import Complexes, Flag, Matrix, Scalar
from .._support.errors import NumericalError
from .._support.tracing import namespace
from .characteristic import Characteristic
from .linear import eigenvalues, groups_of, simple_root

# A root of height h, times the longest delay, takes the first number of points and the second for each unit of h.
_SPARE_POINTS, _POINTS_PER_RADIAN = 14, 0.6
_FEWEST_POINTS, _MORE_POINTS, _TRACED_POINTS = 18, 1.4, 44
# Roots are resolved down to this real part times the longest delay. Beyond, the equation is shifted, at most so often.
_DEEPEST, _MOST_SHIFTS = 12.0, 55
# The past spans at least this share of the time scale, since a shorter one would only add rounding error.
_SHORTEST = 1e-2
# A matrix of the first size is not enlarged only to list more roots. None is larger than the second.
_AMPLE, _LARGEST = 250, 2000
# Newton's steps on a root, which may move it by this share of its size and the spacing of the roots.
_POLISHES, _TRUSTED = 3, 0.05
# As shares of the rate: a shift that keeps a matrix regular, and the distance within which a root is zero's neighbour.
_SHIFT, _BESIDE_ZERO = 1e-13, 1e-6
_LARGEST_EXPONENT = 300.0


class Roots(NamedTuple):
    """All the roots from an edge on, by decreasing real part."""

    values: np.ndarray
    edge: float


@cache
def _chebyshev(count: int) -> tuple[np.ndarray, np.ndarray]:
    """For values at the points from 1 down to -1: the matrices that give their series, and their slopes."""
    points = np.cos(np.pi * np.arange(count + 1) / count)
    fit = np.linalg.inv(chebyshev.chebvander(points, count))
    return fit, chebyshev.chebvander(points, count - 1) @ chebyshev.chebder(fit)


def _height(count: int, span: Scalar) -> Scalar:
    return (count - _SPARE_POINTS) / _POINTS_PER_RADIAN / span


def _generator(system: Characteristic, count: int, span: Scalar) -> Matrix:
    """The matrix for the states, and then for `count` earlier values of each that has a tap. It has no derivative."""
    xp, n, (fit, slopes) = namespace(system, span), len(system.now), _chebyshev(count)
    kept, places = np.unique(system.sources, return_inverse=True)
    angles = xp.arccos(xp.clip(1 - 2 * system.delays / span, -1, 1))
    weights = xp.cos(angles[:, None] * np.arange(count + 1.0)[None]) @ fit
    reads = xp.einsum("it,tk,tp->ikp", system.earlier, np.eye(len(kept))[places], weights)
    present = np.eye(n)[kept]
    top = xp.concatenate([system.now + reads[..., 0] @ present, reads[..., 1:].reshape(n, -1)], axis=1)
    shifts = np.hstack([np.kron(present, slopes[1:, :1]), np.kron(np.eye(len(kept)), slopes[1:, 1:])])
    return xp.concatenate([top, shifts * (2 / span)])


def in_order(values: Complexes) -> Complexes:
    """By decreasing real part, and of a pair the upper first."""
    return values[namespace(values).lexsort((-values.imag, -values.real))]


def rightmost(system: Characteristic, wanted: float = np.inf, floor: float = -np.inf) -> Roots:
    """In NumPy, all the roots to the right of a floor, and always those that grow.

    Or else about as many as are wanted, with all that grow unless those are hundreds.
    """
    found = [_of_block(system.part(mask), wanted, floor) for mask in _blocks(system)]
    edge = max((own.edge for own in found), default=-np.inf)
    values = in_order(np.concatenate([np.zeros(0, complex), *(own.values for own in found)]))
    return Roots(np.asarray(values[values.real >= edge]), edge)


def growth_rate(system: Characteristic) -> float:
    """In NumPy, the largest real part of a root.

    Where the states only add to each other, as invaders do, that root is real, and is the largest eigenvalue of its
    own matrix. Since this falls as the root rises, the two meet once.
    """
    from scipy.optimize import brentq

    n = len(system.now)
    if len(system.conserved) or (system.earlier < 0).any() or (system.now * (1 - np.eye(n)) < 0).any():
        return float(rightmost(system, wanted=1).values.real.max(initial=-np.inf))

    def excess(s: float) -> float:
        factors = np.exp(np.minimum(-s * system.delays, _LARGEST_EXPONENT))
        return np.linalg.eigvals(system.now + system.earlier * factors @ system.placing).real.max() - s

    at_rest = excess(0.0)
    if not system.delays.any() or excess(at_rest) * at_rest >= 0:
        return float(at_rest)
    return brentq(excess, 0.0, at_rest, xtol=np.finfo(float).tiny, maxiter=1000)


def _blocks(system: Characteristic) -> np.ndarray:
    """The sets of states that all act on each other, or share a conserved sum. Each has roots of its own."""
    n, sums = len(system.now), np.abs(system.conserved)
    reach = (np.abs(system.now) + np.abs(system.earlier) @ system.placing + sums.T @ sums + np.eye(n)) > 0
    same = np.asarray(groups_of(reach)) > 0
    return same[same.argmax(axis=1) == np.arange(n)] if n else same


def _of_block(system: Characteristic, wanted: float, floor: float) -> Roots:
    if not system.delays.any():
        values = np.linalg.eigvals(system.now + system.earlier @ system.placing).astype(complex)
        return Roots(_without_zeros(system, values), -np.inf)
    span, moved = max(float(system.delays.max()), _SHORTEST / float(system.rate)), system
    for shift in -_DEEPEST / span * np.arange(_MOST_SHIFTS):
        if shift:
            earlier = system.earlier * np.exp(-shift * system.delays)
            moved = system._replace(now=system.now - shift * np.eye(len(system.now)), earlier=earlier)
            moved = moved._replace(conserved=system.conserved[:0])
        values, edge = _resolved(moved, span, wanted, floor - shift, is_shifted=bool(shift))
        if len(values) or edge <= floor - shift:
            break
    values = _polished(system, values + shift, span)
    return Roots(values, min(edge + shift, values.real.min(initial=np.inf)))


def _enlargements(system: Characteristic) -> Iterator[tuple[int, int]]:
    """The numbers of points to try, each with the size of its matrix."""
    count, tapped = _FEWEST_POINTS, len(set(system.sources))
    while (size := len(system.now) + count * tapped) <= _LARGEST or count == _FEWEST_POINTS:
        yield count, size
        count = round(_MORE_POINTS * count)


def _resolved(system: Characteristic, span: float, wanted: float, floor: float, is_shifted: bool) -> Roots:
    """The eigenvalues that are roots, on as many points as it takes."""
    floor = max(floor, -_DEEPEST / span)
    for count, size in _enlargements(system):
        height, is_ample, is_counted = _height(count, span), size > _AMPLE, wanted < np.inf
        is_whole, has_all_growing = _is_clear(system, floor, height), _is_clear(system, 0.0, height)
        if not (is_whole or has_all_growing and (is_counted or is_ample) or is_counted and is_ample):
            continue
        values = np.linalg.eigvals(_generator(system, count, span)).astype(complex)
        values = np.asarray(in_order(values[(np.abs(values.imag) <= height) & (values.real >= floor)]))
        # After a shift the roots to the right are known already: there are none but the zeros of conserved sums.
        values = values[values.real < 0] if is_shifted else _without_zeros(system, values)
        if is_whole:
            return Roots(values, floor)
        values = values[[_is_clear(system, value.real, height) for value in values]]
        if len(values) >= wanted or is_ample and (len(values) or not is_counted):
            return Roots(values, values.real.min(initial=0.0 if has_all_growing else np.inf))
    raise NumericalError(
        "The characteristic roots cannot be resolved: the longest delay spans too many of the fastest oscillations, "
        "or too many states are delayed. Shorten the delay or its range, or leave out the fastest process."
    )


def _is_clear(system: Characteristic, edge: float, height: Scalar) -> bool:
    try:
        return bool(system.is_clear(edge, height))
    except np.linalg.LinAlgError:
        return False


def _without_zeros(system: Characteristic, values: np.ndarray) -> np.ndarray:
    """Rounding can join the zero of a conserved sum and a slow root into a pair."""
    if not len(system.conserved):
        return values
    values = np.delete(values, np.argsort(np.abs(values))[: len(system.conserved)])
    return np.where(np.abs(values) < _BESIDE_ZERO * system.rate, values.real, values)


def _polished(system: Characteristic, values: np.ndarray, span: float) -> np.ndarray:
    """Each step solves the linearised equation (D + change D') q = 0, so multiple roots converge as fast as others."""
    first = upper = values[values.imag >= 0]
    for _ in range(_POLISHES if len(upper) else 0):
        beside = upper + _SHIFT * (system.rate + np.abs(upper))
        try:
            rates = np.linalg.eigvals(np.linalg.solve(*system.without_zeros(beside)))
        except np.linalg.LinAlgError:
            break
        with np.errstate(all="ignore"):
            moved = beside - 1 / rates[np.arange(len(rates)), np.abs(rates).argmax(axis=1)]
        moved = np.where(first.imag == 0, moved.real, moved)
        is_trusted = np.abs(moved - first) < _TRUSTED * (np.maximum(first.real, 0) + min(1 / span, system.rate))
        before, upper = upper, np.where(is_trusted & (moved.imag * first.imag >= 0), moved, upper)
        if np.abs(upper - before).max() < _BESIDE_ZERO**2 * system.rate:
            break
    return np.concatenate([upper, upper[first.imag > 0].conj()])


def leading_roots(system: Characteristic, count: int) -> tuple[Complexes, Flag]:
    """In JAX, so many of the rightmost roots with their derivatives, and whether they tell the stability.

    The points are fixed. Minus infinity stands for a root that they do not resolve, and for all that follow it.
    """
    fixed = jax.lax.stop_gradient(system._replace(sources=None))._replace(sources=system.sources)  # type: ignore[arg-type]
    acting = jnp.where(jnp.any(fixed.earlier != 0, axis=0), fixed.delays, 0.0)
    span = jnp.maximum(acting.max(), _SHORTEST / fixed.rate)
    values, height = eigenvalues(_generator(fixed, _TRACED_POINTS, span)), _height(_TRACED_POINTS, span)
    is_root = (jnp.abs(values.imag) <= height) & (values.real >= -_DEEPEST / span)
    is_root &= jnp.argsort(jnp.argsort(jnp.abs(values))) >= len(system.conserved)
    order = jnp.lexsort((-values.imag, jnp.where(is_root, -values.real, jnp.inf)))[:count]
    values, fixed = jnp.where(is_root[order], values[order], 0.0), fixed._replace(delays=acting)
    is_listed = is_root[order] & jax.vmap(fixed.is_clear, (0, None))(values.real, height)

    def matrix_at(s: Any, args: Any) -> Complexes:
        now, earlier, delays, is_real = args
        own = Characteristic(now, earlier, system.sources, jnp.where(is_real, delays, 0.0), now[:0], 1.0).at(s)
        return jnp.where(is_real, own, jnp.diag(s + np.arange(len(now), dtype=complex)))

    def with_derivative(value: Any, is_real: Flag) -> Complexes:
        args = (system.now, system.earlier, system.delays, is_real)
        return simple_root(matrix_at, jnp.where(is_real, value, 0.0), args, fixed.rate)

    values = jax.vmap(with_derivative)(values, is_listed)
    return jnp.where(is_listed, values, -jnp.inf), fixed.is_clear(0.0, height) | is_listed[0] & (values[0].real > 0)
