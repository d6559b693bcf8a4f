"""Compiling a long scalar computation as one loop over a batch, on a CPU.

XLA gives each value that is used twice a loop of its own, or computes it again for each use. A Taylor step has hundreds
of such values. The function of a reduction is the one thing that XLA compiles whole, with its values in registers. So
the computation is written as a reduction, which compiles four times as fast and runs twice as fast.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.platforms import by_platform

T = TypeVar("T")
# The stage of each element of the reduction. XLA may combine them in any order, and with any number of empty ones.
_EMPTY, _RESULTS, _ARGUMENTS = 0.0, 1.0, 2.0


def in_one_loop(fn: Callable[..., T], *args: Any) -> T:
    """`fn(*args)`, for trees of scalars. It may close over no traced value, and is not to be differentiated."""
    inputs, layout = jax.tree.flatten(args)
    types = [jnp.result_type(value) for value in inputs]

    # Inside a jit the steps are also hidden from a simplification whose time is exponential in their number.
    @jax.jit
    def flat(*numbers: Any) -> T:
        return fn(*jax.tree.unflatten(layout, [number.astype(dtype) for number, dtype in zip(numbers, types)]))

    shapes, results = jax.tree.flatten(flat.eval_shape(*[jax.ShapeDtypeStruct((), float)] * len(inputs)))
    width = max(len(inputs), len(shapes))

    def padded(values: Any) -> list[Any]:
        return [lax.convert_element_type(value, float) for value in values] + [np.float64(0)] * (width - len(values))

    def combine(a: Any, b: Any) -> tuple[Any, ...]:
        second = (b[0] == _ARGUMENTS) | (a[0] == _EMPTY)
        stage, *later = (lax.select(second, v, u) for u, v in zip(a, b))
        is_raw = stage == _ARGUMENTS
        found = padded(jax.tree.leaves(flat(*later[: len(inputs)])))
        return lax.min(stage, _RESULTS), *(lax.select(is_raw, new, old) for new, old in zip(found, later))

    def on_cpu(*numbers: Any) -> list[Any]:
        # XLA removes a reduction of one element, so there are two. LLVM sees their stage, and keeps only the last call.
        elements = [lax.broadcast(value, (2,)) for value in (np.float64(_ARGUMENTS), *padded(numbers))]
        _, *outputs = lax.reduce(tuple(elements), (np.float64(_EMPTY),) * (width + 1), combine, (0,))
        return [output.astype(shape.dtype) for output, shape in zip(outputs, shapes)]

    def elsewhere(*numbers: Any) -> list[Any]:
        return jax.tree.leaves(flat(*numbers))

    return jax.tree.unflatten(results, by_platform(on_cpu, elsewhere, shapes, *inputs))
