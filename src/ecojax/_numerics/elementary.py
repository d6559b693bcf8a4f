"""Elementary operations in the form that compiles best, or differentiates safely."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._support.arrays import Elementwise, Floats, Scalar
from .platforms import by_platform

# log(2) in two parts, so that multiples of the first are exact.
_LOG2_HIGH = float.fromhex("0x1.62e42feep-1")
_LOG2_LOW = 1.9082149292705877e-10


def _polynomial_exp(u: Floats) -> list[Floats]:
    """XLA's float64 exponential takes over half of a batched solve on a CPU. This one is multiplications and additions
    alone: exp(u) = 2^k exp(r) with |r| <= log(2)/2, and Taylor's series for exp(r) to rounding error."""
    k = lax.round(u * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    r = (u - k * _LOG2_HIGH) - k * _LOG2_LOW
    series: Any = 1 / math.factorial(12)
    for power in range(11, -1, -1):
        series = lax.add(lax.mul(series, r), 1 / math.factorial(power))
    # Adding 2^52 leaves the integer in the low bits. A conversion has no vector instruction before AVX-512.
    bits = lax.bitcast_convert_type(k + (2.0**52 + 1023), jnp.int64) << 52
    return [series * lax.bitcast_convert_type(bits, jnp.float64)]


def _plain_exp(u: Floats) -> list[Floats]:
    return [jnp.exp(u)]


@jax.custom_jvp
def exp(u: Floats) -> Floats:
    """exp(u), with u clipped to [-700, 700]."""
    if u.dtype != jnp.float64:
        return jnp.exp(u)
    return by_platform(_polynomial_exp, _plain_exp, [u], lax.clamp(-700.0, u, 700.0))[0]


exp.defjvps(lambda du, value, u: value * du)


def rough_log(x: Scalar) -> Floats:
    """log(x) for x >= 0 from the float's bits, too low by at most 0.06. It is about -709 at zero, and 710 at NaN."""
    high_bits = (lax.bitcast_convert_type(jnp.abs(x), jnp.int64) >> 32).astype(jnp.int32)
    return (high_bits.astype(float) * 2.0**-20 - 1023) * math.log(2)


@jax.custom_jvp
def quotient(a: Floats, b: Floats) -> Floats:
    """a / b. Its derivative never squares b, which would underflow for a population of 1e-170."""
    return a / b


@quotient.defjvp
def _quotient_jvp(primals: tuple[Floats, ...], tangents: tuple[Floats, ...]) -> tuple[Floats, Floats]:
    value = quotient(*primals)
    return value, quotient(tangents[0] - value * tangents[1], primals[1])


# The reader of traced programs knows the next four functions by their names, and leaves out their guards.


@jax.jit
def guarded_ratio(a: Elementwise, b: Elementwise) -> Floats:
    """a / b, with 0/0 = 0 and finite derivatives there in both modes."""
    return a / jnp.where((b == 0) & (a == 0), jnp.inf, b)


@jax.jit
def guarded_power(base: Elementwise, exponent: Elementwise) -> Floats:
    """base ** exponent, without the slopes that would turn the others into NaN.

    Those are the infinite slope of a root at zero, and the slope in the exponent of a negative base.
    """
    steep = (base == 0) & (exponent > 0) & (exponent != 1)
    parity = lax.stop_gradient(exponent) % 2
    sign = jnp.where((base < 0) & (parity != 0), jnp.where(parity == 1, -1.0, jnp.nan), 1.0)
    size = jnp.where(steep, 1.0, jnp.where(base < 0, -base, base))
    return jnp.where(steep, 0.0, sign * size**exponent)


@jax.jit
def first_maximum(a: Elementwise, b: Elementwise) -> Floats:
    """The larger. At a tie the first wins whole: jnp.maximum would halve the slope, and falsify a Jacobian."""
    return jnp.where((a >= b) | jnp.isnan(a), a, b)


@jax.jit
def first_minimum(a: Elementwise, b: Elementwise) -> Floats:
    """The smaller, as in `first_maximum`."""
    return jnp.where((a <= b) | jnp.isnan(a), a, b)


def _behind_barrier(x: Floats, *unrelated: Floats) -> list[Floats]:
    for value in unrelated:
        zero = (lax.bitcast_convert_type(value, jnp.int64) << 1) & 1
        x = x / lax.bitcast_convert_type(zero | (1023 << 52), jnp.float64)
    return [lax.optimization_barrier(x)]


def _as_it_is(x: Floats, *unrelated: Floats) -> list[Floats]:
    return [x]


@jax.custom_jvp
def computed_once(x: Floats, unrelated: Floats) -> Floats:
    """x, computed once however often it is used.

    XLA's CPU fusion recomputes cheap operations for each use, through all the stages of a step, but never a division.
    This divides by a 1 that XLA cannot see through and LLVM can, so the division costs nothing.
    """
    return by_platform(_behind_barrier, _as_it_is, [x], x, unrelated)[0] if x.dtype == jnp.float64 else x


computed_once.defjvps(lambda dx, value, x, unrelated: dx, None)


@jax.custom_jvp
def kept_apart(x: Floats) -> Floats:
    """x, which a CPU computes before what uses it."""
    return by_platform(_behind_barrier, _as_it_is, [x], x)[0]


kept_apart.defjvps(lambda dx, value, x: dx)
