"""The times at which the solution of a delay equation is not smooth.

The slope jumps at the start. Each delay passes such a break on, one derivative higher.
"""

import math
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Integers, Vector

# A step of order 8 does not feel a break of a higher generation.
_GENERATIONS = 8
# With many delays the later generations are left to the error control.
_MOST_BREAKS = 200


class Breaks(NamedTuple):
    """The times in order, and then infinity; and the place among them of each delay itself."""

    times: Vector
    firsts: Integers


@cache
def _multiples(count: int) -> np.ndarray:
    """How often each delay is in each break. The first rows are the delays alone."""
    last = max(k for k in range(1, _GENERATIONS + 1) if k == 1 or math.comb(count + k, k) <= _MOST_BREAKS)
    sums = (own for k in range(1, last + 1) for own in combinations_with_replacement(range(count), k))
    return np.array([np.bincount(own, minlength=count) for own in sums], float)


def breaks_of(delays: Vector) -> Breaks:
    """The breaks after the start."""
    times = (_multiples(len(delays)) * delays[None]).sum(axis=1)
    if len(delays) == 1:
        return Breaks(jnp.append(times, jnp.inf), jnp.zeros(1, int))
    order = jnp.argsort(times)
    return Breaks(jnp.append(times[order], jnp.inf), jnp.argsort(order)[: len(delays)])
