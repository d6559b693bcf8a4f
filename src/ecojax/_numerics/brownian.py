"""Brownian motion on [0, 1], as a function of the time and a key.

White noise is a sum of Alpert's piecewise linear wavelets with independent normal weights. Each is orthogonal to 1 and
to t, so it adds nothing to W, or to the integral of W, outside its own interval. A time therefore needs only the two
wavelets of each level that hold it, and all levels are drawn at once. This is the law of Diffrax's virtual Brownian
tree, which descends level by level and takes several times as long.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry2x32_p

from .._support.arrays import Integers, Scalar, Vector

# The finest wavelets span 2^-24, which is far below the steps of a run that has enough of them.
_LEVELS = 25
_WIDTHS = 0.5 ** np.arange(_LEVELS)
_ROOT_3 = np.sqrt(3.0)


class Brownian(NamedTuple):
    """W at a time, and its integral from 0."""

    time: Scalar
    value: Vector
    integral: Vector

    def since(self, earlier: "Brownian") -> tuple[Vector, Vector]:
        """The increment of W, and its space-time Lévy area: the mean height of W above its chord."""
        length, change = self.time - earlier.time, self.value - earlier.value
        height = (self.integral - earlier.integral) / jnp.maximum(length, 1e-300) - earlier.value - change / 2
        # Within the finest wavelet the difference is only rounding.
        return change, jnp.where(length > _WIDTHS[-1] / 2, height, 0.0)


def _normals(key: Integers, nodes: Integers, count: int) -> tuple[jax.Array, jax.Array]:
    """Two standard normal numbers for each node and each of some components, by Threefry's hash of both."""
    places = jnp.broadcast_arrays(key[0], key[1], nodes[:, None], np.arange(count, dtype=np.uint32)[None])
    uniforms = ((bits.astype(float) + 0.5) / 2**31 - 1 for bits in threefry2x32_p.bind(*places))
    return tuple(np.sqrt(2) * jax.lax.erf_inv(own) for own in uniforms)


def brownian_at(key: Integers, time: Scalar, count: int) -> Brownian:
    """Some independent motions. `key` is the two integers of a random key."""
    number = jnp.minimum(jnp.floor(time / _WIDTHS), 1 / _WIDTHS - 1)
    within = time / _WIDTHS - number
    # The wavelets are sqrt(3) (1 - 4s) and 1 - 6s on their first half, and mirrored evenly and oddly on the second.
    side, s = jnp.where(within < 0.5, 1.0, -1.0), jnp.minimum(within, 1 - within)
    values = jnp.stack([side * _ROOT_3 * (s - 2 * s**2), s - 3 * s**2]) * np.sqrt(_WIDTHS)[None]
    integrals = jnp.stack([_ROOT_3 * (s**2 / 2 - 2 * s**3 / 3), side * (s**2 / 2 - s**3)]) * (_WIDTHS**1.5)[None]
    # Node 0 has the constant and the linear function that the wavelets leave out.
    values = jnp.column_stack([jnp.stack([time, _ROOT_3 * (time - time**2)]), values])
    integrals = jnp.column_stack([jnp.stack([time**2 / 2, _ROOT_3 * (time**2 / 2 - time**3 / 3)]), integrals])
    weights = jnp.stack(_normals(key, jnp.append(0.0, 1 / _WIDTHS + number).astype(np.uint32), count))
    return Brownian(time, *((shapes[:, :, None] * weights).sum(axis=(0, 1)) for shapes in (values, integrals)))
