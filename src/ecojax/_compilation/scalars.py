"""Running a function of small arrays as scalar operations, where a long batch repays that.

`vmap` puts the batch first, so XLA's inner loops run over a handful of states and its vector units stand idle. Read
as a graph, the function loses its zeros and repeats, and becomes one loop over the batch.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._graph import floats, nodes
from .._graph.adapter import Traced
from .._graph.program import Inputs, Program
from .._graph.reading import read
from .._support.arrays import Floats
from .one_loop import in_one_loop

# A batch of this many points gets programs that are faster, and take some seconds longer to compile.
MANY_POINTS = 8192
# A longer program would take too long to compile.
_MOST_STEPS = 6000
_points: ContextVar[int] = ContextVar("points", default=1)


@contextmanager
def tracing_for(points: int) -> Iterator[None]:
    """Say for how many points the function that is being traced will be run."""
    token = _points.set(points)
    try:
        yield
    finally:
        _points.reset(token)


def is_long_batch() -> bool:
    """Whether what is being traced is for so many points that its speed matters more than its compilation."""
    return _points.get() >= MANY_POINTS


def as_scalars(fn: Callable[..., Floats], *examples: Any) -> Callable[..., Floats] | None:
    """The function as one loop, unless it is too long or a part of it cannot be read. It has no derivative."""
    examples = jax.tree.map(lambda v: jax.ShapeDtypeStruct(jnp.shape(v), jnp.result_type(v)), examples)
    traced, shapes = Traced(fn, *examples), [leaf.shape for leaf in jax.tree.leaves(examples)]
    entries = [(k, place) for k, shape in enumerate(shapes) for place in np.ndindex(shape)]
    numbers = np.array([nodes.parameter(k) for k in range(len(entries))], dtype=object)
    parts = np.split(numbers, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    program = Program(read(traced, [part.reshape(s) for part, s in zip(parts, shapes)], values_only=True).outputs)
    if program.is_opaque or len(program.steps) > _MOST_STEPS:
        return None
    used = [value for op, _, value in program.steps if op is nodes.Op.PARAMETER]

    def on_scalars(values: dict[int, Floats]) -> list[Any]:
        with np.errstate(all="ignore"):
            return program(floats.plain(jnp), Inputs[Any](float, values.__getitem__, np.nan))

    def run(*args: Any) -> Floats:
        leaves = jax.tree.leaves(args)
        values = {k: jnp.asarray(leaves[entries[k][0]][entries[k][1]], dtype=float) for k in used}
        return jnp.stack(in_one_loop(on_scalars, values)).reshape(traced.shapes.shape)

    return run
