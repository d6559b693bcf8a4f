"""Timing and reporting that the benchmarks share."""

import platform
import time

import jax
import numpy as np

import ecojax as ej
from ecojax._support.machine import cores

NAJI = ej.models.NajiMustafa()
CORES = cores()


def machine():
    return f"{CORES} cores, {platform.machine()}, {jax.devices()[0].device_kind}, JAX {jax.__version__}"


def header(title):
    print(f"# {title}\n{machine()}\n", flush=True)


def once(fn):
    """The time of one call, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(fn())
    return time.perf_counter() - start, result


def warm(fn, repeats=5):
    """The best time of some calls, the time of the first, and the result."""
    first, result = once(fn)
    return min(once(fn)[0] for _ in range(repeats)), first, result


def side_by_side(ours, theirs, repeats=5):
    """The best warm time of each of two calls. They take turns, since a shared machine's speed drifts."""
    ours(), theirs()
    return np.min([[once(ours)[0], once(theirs)[0]] for _ in range(repeats)], axis=0)


def naji_logs(t, u, lam, r, exp=np.exp):
    """Naji and Mustafa's first set in log coordinates, written out as a peer's user would."""
    S, I, Y = exp(u[0]), exp(u[1]), exp(u[2])
    busy = 50 + S + 0.75 * I
    return [
        r * (1 - S / 500) - lam * I / (1 + I) - Y / busy,
        lam * S / (1 + I) - Y / busy - 0.3,
        (0.75 * S + 0.5 * I) / busy - 0.1,
    ]
