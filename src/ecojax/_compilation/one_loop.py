"""Compiling a long scalar computation as one loop over a batch on a CPU, and many of them as one kernel on a GPU.

XLA gives each value that is used twice a loop of its own, or computes it again for each use. A Taylor step has hundreds
of such values. The function of a reduction is the one thing that XLA compiles whole, with its values in registers. So
the computation is written as a reduction, which on a CPU compiles four times as fast and runs twice as fast.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._graph.adapter import count_operations
from .._numerics.platforms import Form, by_platform
from .._support.arrays import Flag, Scalar

T = TypeVar("T")
# The stage of each element of a reduction. XLA may combine them in any order, and with any number of empty ones.
_EMPTY = 0.0
_RESULTS = 1.0
_ARGUMENTS = 2.0
# The steps that a GPU takes in one kernel. It would share a longer reduction between threads.
_STEPS_IN_A_KERNEL = 31
# A longer function is left to XLA's own fusion. As a reduction it would take minutes to compile for a GPU, and from
# JAX 0.12 on for a CPU too.
_MOST_FOR_A_GPU = 2500
_MOST_FOR_A_CPU = 4000 if jax.__version_info__ >= (0, 12) else math.inf


class _OnFloats:
    """A function of trees of scalars, as one from a list of floats to a list of floats."""

    def __init__(self, fn: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.inputs, layout = jax.tree.flatten(args)
        types = [jnp.result_type(value) for value in self.inputs]

        # Inside a jit the steps are also hidden from a simplification whose time is exponential in their number.
        @jax.jit
        def flat(*numbers: jax.Array) -> Any:
            return fn(*jax.tree.unflatten(layout, [number.astype(dtype) for number, dtype in zip(numbers, types)]))

        self._flat = flat
        program, shapes = jax.make_jaxpr(flat, return_shape=True)(*[jax.ShapeDtypeStruct((), float)] * len(types))
        self.shapes, self._layout = jax.tree.flatten(shapes)
        self.operations = count_operations(program)

    def __call__(self, numbers: Sequence[Scalar]) -> list[Scalar]:
        return _as_floats(jax.tree.leaves(self._flat(*numbers)))

    def typed(self, outputs: Sequence[Any]) -> list[Scalar]:
        """The results among the first of some floats, in their own types."""
        return [output.astype(shape.dtype) for output, shape in zip(outputs, self.shapes)]

    def plainly(self, *numbers: Scalar) -> list[Scalar]:
        """The results, with no reduction."""
        return jax.tree.leaves(self._flat(*numbers))

    def evaluated(self, elsewhere: Form) -> Any:
        """The tree of results, from a reduction on a CPU and from another form elsewhere."""
        on_cpu = partial(_once, self) if self.operations <= _MOST_FOR_A_CPU else self.plainly
        return jax.tree.unflatten(self._layout, by_platform(on_cpu, elsewhere, self.shapes, *self.inputs))


def in_one_loop(fn: Callable[..., T], *args: Any) -> T:
    """`fn(*args)`, for trees of scalars. It may close over no traced value, and is not to be differentiated."""
    flat = _OnFloats(fn, args)
    # A GPU's compiler fuses a single step well enough.
    return flat.evaluated(flat.plainly)


def while_in_one_loop(step: Callable[[T, Any], tuple[Flag, T]], goes_on: Flag, state: T, constants: Any) -> T:
    """The state after `goes_on, state = step(state, constants)` for as long as it goes on, as in `in_one_loop`.

    A GPU asks the host after each kernel whether a loop has ended, so there a kernel takes many steps.
    """

    def advance(carry: tuple[Flag, T]) -> tuple[Flag, T]:
        flat = _OnFloats(lambda _, *args: step(*args), (*carry, constants))
        return flat.evaluated(partial(_repeatedly, flat) if flat.operations <= _MOST_FOR_A_GPU else flat.plainly)

    return lax.while_loop(lambda carry: carry[0], advance, (goes_on, state))[1]


def _once(flat: _OnFloats, *numbers: Scalar) -> list[Scalar]:
    """A reduction over copies of the arguments, which replaces them by the results."""
    width = max(len(numbers), len(flat.shapes))

    def padded(values: list[Scalar]) -> list[Scalar]:
        return values + [np.float64(0)] * (width - len(values))

    def combine(a: Sequence[Scalar], b: Sequence[Scalar]) -> tuple[Scalar, ...]:
        stage, *later = _selected((b[0] == _ARGUMENTS) | (a[0] == _EMPTY), b, a)
        results = padded(flat(later[: len(numbers)]))
        return lax.min(stage, _RESULTS), *_selected(stage == _ARGUMENTS, results, later)

    # XLA removes a reduction of one element, so there are two. LLVM sees their stage, and keeps only the last call.
    return flat.typed(_reduced(combine, _ARGUMENTS, padded(_as_floats(numbers)), 2))


def _repeatedly(flat: _OnFloats, *numbers: Scalar) -> list[Scalar]:
    """A reduction that takes one step from the more advanced of two states. The numbers begin with `goes_on`.

    An element's stage counts its steps from 1. The order in which XLA combines them changes only how many are taken.
    """
    carried = len(flat.shapes)

    def combine(a: Sequence[Scalar], b: Sequence[Scalar]) -> tuple[Scalar, ...]:
        stage, *later = _selected(b[0] > a[0], b, a)
        goes_on = later[0] != 0
        state = _selected(goes_on, flat(later), later[:carried])
        return lax.select(goes_on, stage + 1, stage), *state, *later[carried:]

    return flat.typed(_reduced(combine, 1.0, _as_floats(numbers), _STEPS_IN_A_KERNEL))


def _reduced(combine: Callable[..., Any], stage: float, numbers: list[Scalar], length: int) -> list[jax.Array]:
    """What `combine` makes of equal elements, each of which is a stage and some numbers."""
    elements = tuple(lax.broadcast(value, (length,)) for value in (np.float64(stage), *numbers))
    _, *outputs = lax.reduce(elements, (np.float64(_EMPTY),) * len(elements), combine, (0,))
    return outputs


def _as_floats(values: Sequence[Any]) -> list[Scalar]:
    return [lax.convert_element_type(value, float) for value in values]


def _selected(condition: Flag, these: Sequence[Scalar], those: Sequence[Scalar]) -> list[Scalar]:
    return [lax.select(condition, this, that) for this, that in zip(these, those)]
