"""Ways to call a compiled function. All of them compile through `executable`.

Executables are compiled ahead of time, so they also give plain numbers while a caller is being traced.
"""

import enum
import math
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property, partial, update_wrapper
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._support.arrays import Floats, Vector
from .._support.tracing import compiling, is_traced
from .cache import remembered

# `run_kernel_on_rows` takes its rows in blocks of this many, so that any number of rows shares one compilation.
_LANES = 256
# This halves the time to compile a small kernel for a CPU, and does not slow it.
_QUICK = {"xla_cpu_use_fusion_emitters": False}


class Effort(enum.IntEnum):
    """How hard LLVM optimises. With none it takes a third of the time, for code that is several times slower."""

    NONE = 0
    SOME = 1
    FULL = 3

    @property
    def options(self) -> dict[str, int]:
        """What XLA is told."""
        # Splitting a small program between threads adds more work than it shares.
        less = {"xla_backend_optimization_level": int(self), "xla_cpu_parallel_codegen_split_count": 1}
        return {} if self is Effort.FULL else less


# The shape and type of each of some arrays.
Layout = tuple[tuple[tuple[int, ...], np.dtype], ...]


@cache
def _accepts(name: str, value: Any) -> bool:
    try:
        with jax.default_device(host()):
            jax.jit(jnp.negative).lower(np.zeros(())).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _compile(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        # XLA's options come and go between releases.
        return lowered.compile({name: value for name, value in options.items() if _accepts(name, value)})


class Executable:
    """A program that XLA compiles in a thread of its own, while Python goes on. A call waits until it is ready."""

    def __init__(self, lowered: jax.stages.Lowered, options: dict[str, Any]) -> None:
        compiler = ThreadPoolExecutor(1, "ecojax-compiler")
        self._compiled = compiler.submit(_compile, lowered, options)
        compiler.shutdown(wait=False)

    def __call__(self, *args: Any) -> Any:
        return self._compiled.result()(*args)

    @cached_property
    def bytes_needed(self) -> int:
        """The memory that one call takes on each device, or 0 if XLA does not say."""
        sizes = self._compiled.result().memory_analysis()
        return sum(getattr(sizes, f"{part}_size_in_bytes", 0) for part in ("temp", "argument", "output"))


@cache
def host() -> Any:
    """The device for plain calls, which is the CPU unless JAX was told to do without it.

    A plain call is a long series of small steps. On a GPU each would wait for a kernel's launch.
    """
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def executable(key: Hashable, trace: Callable[[], jax.stages.Traced], device: Any = None, **options: Any) -> Executable:
    """The program that `trace` gives, compiled once for each key, with those CPU options that this XLA knows.

    It is for the `host`, unless a device is given.
    """

    def make() -> Executable:
        target = device or host()
        with compiling(), jax.default_device(target):
            return Executable(trace().lower(), {**_QUICK, **options} if target.platform == "cpu" else {})

    return remembered(("executable", key), make)


def _flattened(args: Any) -> tuple[list[np.ndarray], Any, Layout]:
    leaves, treedef = jax.tree.flatten(args)
    arrays = [np.asarray(leaf) for leaf in leaves]
    return arrays, treedef, tuple((array.shape, array.dtype) for array in arrays)


class _Compiled:
    """See `compiled`."""

    def __init__(self, fn: Callable[..., Any], static: int, effort: Effort) -> None:
        self._fn, self._static, self._effort = fn, static, effort
        update_wrapper(self, fn)

    def __call__(self, *args: Any) -> Any:
        fixed, numbers = args[: self._static], args[self._static :]
        with compiling():
            return self._jitted(fixed)(*numbers) if is_traced(numbers) else self.prepare(*args)()

    def prepare(self, *args: Any) -> Callable[[], Any]:
        """Begin to compile for plain numbers of these shapes, and return the call without making it."""
        fixed, (arrays, treedef, layout) = args[: self._static], _flattened(args[self._static :])
        numbers = treedef.unflatten(arrays)
        key = (self._fn, fixed, treedef, layout, self._effort)
        program = executable(key, lambda: self._jitted(fixed).trace(*numbers), **self._effort.options)
        return partial(program, *numbers)

    def _jitted(self, fixed: tuple[Any, ...]) -> Any:
        return remembered((self._fn, fixed), lambda: jax.jit(partial(self._fn, *fixed)))


def compiled(static: int, effort: Effort = Effort.FULL) -> Callable[[Callable[..., Any]], _Compiled]:
    """`jax.jit` for a function whose first arguments are static."""
    return partial(_Compiled, static=static, effort=effort)


def run_kernel(fn: Callable[..., Sequence[Floats]], static: tuple[Any, ...], *args: Any) -> list[np.ndarray]:
    """`fn(*static, *args)` for a search in Python, with NumPy arrays in and out.

    The arguments travel as one flat vector, because passing an array costs more than a small kernel takes.
    """
    arrays, treedef, layout = _flattened(args)
    run, shapes = _flat_kernel(fn, static, treedef, layout, (), Effort.FULL)
    return _cut(np.asarray(run(np.concatenate(arrays, axis=None, dtype=float))), shapes)


def run_kernel_on_rows(
    fn: Callable[..., Sequence[Floats]],
    static: tuple[Any, ...],
    shared: Any,
    *rows: np.ndarray,
    effort: Effort = Effort.FULL,
) -> list[np.ndarray]:
    """As `run_kernel`, of `fn(*static, shared, *row)` for each row of some matrices. No rows only begin to compile."""
    arrays, treedef, layout = _flattened((shared,))
    run, shapes = _flat_kernel(fn, static, treedef, layout, tuple((r.shape[1:], r.dtype) for r in rows), effort)
    common, count = np.concatenate([np.zeros(0), *arrays], axis=None, dtype=float), len(rows[0])
    if not count:
        return [np.zeros((0, *shape)) for shape in shapes]
    table = np.column_stack(rows).astype(float)
    blocks = np.concatenate([table, np.ones((-count % _LANES, table.shape[1]))]).reshape(-1, _LANES, table.shape[1])
    return _cut(np.concatenate([np.asarray(run(common, block)) for block in blocks])[:count], shapes)


def _cut(flat: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    """The last axis of an array as consecutive arrays of some shapes."""
    parts, start = [], 0
    for shape in shapes:
        end = start + math.prod(shape)
        parts.append(flat[..., start:end].reshape(flat.shape[:-1] + shape))
        start = end
    return parts


def _flat_kernel(
    fn: Callable[..., Sequence[Floats]],
    static: tuple[Any, ...],
    treedef: Any,
    layout: Layout,
    row_layout: Layout,
    effort: Effort,
) -> tuple[Executable, list[tuple[int, ...]]]:
    key = (fn, static, treedef, layout, row_layout, effort)

    def unpacked(vector: Vector, parts: Layout) -> list[Floats]:
        return [part.astype(dtype) for part, (_, dtype) in zip(_cut(vector, [shape for shape, _ in parts]), parts)]

    def make() -> tuple[Executable, list[tuple[int, ...]]]:
        size, width = (sum(math.prod(shape) for shape, _ in parts) for parts in (layout, row_layout))
        shapes: list[tuple[int, ...]] = []

        def kernel(common: Vector, row: Vector) -> Vector:
            results = fn(*static, *treedef.unflatten(unpacked(common, layout)), *unpacked(row, row_layout))
            shapes[:] = [jnp.shape(result) for result in results]
            return jnp.concatenate([jnp.ravel(result).astype(float) for result in results])

        def trace() -> jax.stages.Traced:
            if row_layout:
                return jax.jit(jax.vmap(kernel, (None, 0))).trace(np.zeros(size), np.zeros((_LANES, width)))
            return jax.jit(lambda common: kernel(common, common[:0])).trace(np.zeros(size))

        with compiling(), jax.default_device(host()):
            traced = trace()
        return executable(key, lambda: traced, **effort.options), shapes

    return remembered(key, make)
