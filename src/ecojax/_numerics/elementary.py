"""Elementary operations in the form that compiles best, or differentiates safely."""

import math

import jax
import jax.numpy as jnp
from jax import lax

from .._support.tracing import Numeric

# log(2) in two parts, so that multiples of the first are exact.
_LOG2_HIGH = float.fromhex("0x1.62e42feep-1")
_LOG2_LOW = 1.9082149292705877e-10


@jax.custom_jvp
def exp(u: Numeric) -> Numeric:
    """exp(u), with u clipped to [-700, 700].

    XLA's float64 exponential takes over half of a batched solve on a CPU. This one is multiplications and additions
    alone: exp(u) = 2^k exp(r) with |r| <= log(2)/2, and Taylor's series for exp(r) to rounding error.
    """
    if u.dtype != jnp.float64:
        return jnp.exp(u)
    u = lax.clamp(-700.0, u, 700.0)
    k = lax.round(u * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    r = (u - k * _LOG2_HIGH) - k * _LOG2_LOW
    series = 1 / math.factorial(12)
    for power in range(11, -1, -1):
        series = lax.add(lax.mul(series, r), 1 / math.factorial(power))  # type: ignore[assignment]
    return series * lax.bitcast_convert_type((k.astype(jnp.int64) + 1023) << 52, jnp.float64)


exp.defjvps(lambda du, value, u: value * du)


@jax.custom_jvp
def quotient(a: Numeric, b: Numeric) -> Numeric:
    """a / b. Its derivative never squares b, which would underflow for a population of 1e-170."""
    return a / b


@quotient.defjvp
def _quotient_jvp(primals: tuple[Numeric, ...], tangents: tuple[Numeric, ...]) -> tuple[Numeric, Numeric]:
    value = quotient(*primals)
    return value, quotient(tangents[0] - value * tangents[1], primals[1])


def ratio(a: Numeric, b: Numeric) -> Numeric:
    """a / b, with 0/0 = 0 and finite derivatives there in both modes."""
    return a / jnp.where((b == 0) & (a == 0), jnp.inf, b)


def solve_definite(matrix: Numeric, vector: Numeric) -> Numeric:
    """Solve a small positive definite system by elimination, with no library call to break a compiled loop."""
    rows = jnp.arange(len(vector))

    def eliminate(k: Numeric, work: Numeric) -> Numeric:
        pivot = work[k] / work[k, k]
        return jnp.where((rows == k)[:, None], pivot, work - jnp.outer(work[:, k], pivot))

    return lax.fori_loop(0, len(vector), eliminate, jnp.column_stack([matrix, vector]))[:, -1]
