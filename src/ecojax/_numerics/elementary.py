"""Elementary operations in the form that compiles best, or differentiates safely."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._support.arrays import Elementwise, Floats, Scalar

# log(2) in two parts, so that multiples of the first are exact.
_LOG2_HIGH = float.fromhex("0x1.62e42feep-1")
_LOG2_LOW = 1.9082149292705877e-10


@jax.custom_jvp
def exp(u: Floats) -> Floats:
    """exp(u), with u clipped to [-700, 700].

    XLA's float64 exponential takes over half of a batched solve on a CPU. This one is multiplications and additions
    alone: exp(u) = 2^k exp(r) with |r| <= log(2)/2, and Taylor's series for exp(r) to rounding error.
    """
    if u.dtype != jnp.float64:
        return jnp.exp(u)
    u = lax.clamp(-700.0, u, 700.0)
    k = lax.round(u * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    r = (u - k * _LOG2_HIGH) - k * _LOG2_LOW
    series: Any = 1 / math.factorial(12)
    for power in range(11, -1, -1):
        series = lax.add(lax.mul(series, r), 1 / math.factorial(power))
    # Adding 2^52 leaves the integer in the low bits. A conversion has no vector instruction before AVX-512.
    bits = lax.bitcast_convert_type(k + (2.0**52 + 1023), jnp.int64) << 52
    return series * lax.bitcast_convert_type(bits, jnp.float64)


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


@jax.custom_jvp
def computed_once(x: Floats, unrelated: Floats) -> Floats:
    """x, computed once however often it is used.

    XLA's CPU fusion recomputes cheap operations for each use, through all the stages of a step, but never a division.
    This divides by a 1 that XLA cannot see through and LLVM can, so the division costs nothing.
    """
    if x.dtype != jnp.float64:
        return x
    zero = (lax.bitcast_convert_type(unrelated, jnp.int64) << 1) & 1
    return lax.optimization_barrier(x / lax.bitcast_convert_type(zero | (1023 << 52), jnp.float64))


computed_once.defjvps(lambda dx, value, x, unrelated: dx, None)
