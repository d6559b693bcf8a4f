"""Compiled functions for the Python drivers, with NumPy arrays in and out.

Arguments travel as one flat vector, because passing an array costs more than a small kernel takes. The executables are
compiled ahead of time, so they also give plain numbers while a caller is being traced.
"""

from collections.abc import Callable
from functools import cache, lru_cache, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._support.tracing import Numeric, is_traced

_LANES = 256


def evaluate(fn: Callable[..., Any], static: tuple[Any, ...], *args: Any) -> list[np.ndarray]:
    """`fn(*static, *args)`, which returns a tuple of arrays."""
    leaves, treedef = jax.tree.flatten(args)
    leaves = [np.asarray(leaf) for leaf in leaves]
    run, cuts = _compile(fn, static, treedef, tuple((a.shape, a.dtype) for a in leaves), ())
    out = np.asarray(run(np.concatenate(leaves, axis=None, dtype=float)))
    return [out[a:b].reshape(shape) for a, b, shape in cuts]


def evaluate_many(fn: Callable[..., Any], static: tuple[Any, ...], shared: Any, *rows: np.ndarray) -> list[np.ndarray]:
    """`fn(*static, shared, *row)` for each row of some matrices. Any number of rows shares one compilation."""
    leaves, treedef = jax.tree.flatten((shared,))
    leaves = [np.asarray(leaf) for leaf in leaves]
    layout = tuple((r.shape[1:], r.dtype) for r in rows)
    run, cuts = _compile(fn, static, treedef, tuple((a.shape, a.dtype) for a in leaves), layout)
    common, count = np.concatenate([np.zeros(0), *leaves], axis=None, dtype=float), len(rows[0])
    block = np.column_stack(rows).astype(float)
    block = np.concatenate([block, np.ones((-count % _LANES if count else _LANES, block.shape[1]))])
    out = np.concatenate([np.asarray(run(common, part)) for part in block.reshape(-1, _LANES, block.shape[1])])[:count]
    return [out[:, a:b].reshape(count, *shape) for a, b, shape in cuts]


def _cuts(shapes: Any) -> list[tuple[int, int, tuple[int, ...]]]:
    edges = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)]).tolist()
    return list(zip(edges, edges[1:], shapes))


def _unpack(vector: Numeric, layout: Any) -> list[Numeric]:
    cuts = _cuts([shape for shape, _ in layout])
    return [vector[a:b].reshape(shape).astype(dtype) for (a, b, shape), (_, dtype) in zip(cuts, layout)]


@lru_cache(maxsize=1024)
def _compile(
    fn: Callable[..., Any], static: tuple[Any, ...], treedef: Any, layout: Any, row_layout: Any
) -> tuple[Any, Any]:
    shapes: list[tuple[int, ...]] = []

    def kernel(common: Numeric, row: Numeric = None) -> Numeric:
        results = fn(*static, *treedef.unflatten(_unpack(common, layout)), *_unpack(row, row_layout))
        shapes[:] = [jnp.shape(r) for r in results]
        return jnp.concatenate([jnp.ravel(r).astype(float) for r in results])

    size, width = (sum(int(np.prod(shape)) for shape, _ in part) for part in (layout, row_layout))
    if row_layout:
        lowered = jax.jit(jax.vmap(kernel, (None, 0))).lower(np.zeros(size), np.zeros((_LANES, width)))
    else:
        lowered = jax.jit(kernel).lower(np.zeros(size))
    return lowered.compile(quick_options()), _cuts(shapes)


def compiled(static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` for a function whose first arguments are static. A plain call compiles it with `quick_options`."""

    def decorate(fn: Callable[..., Any]) -> Callable[..., Any]:
        jitted = jax.jit(fn, static_argnums=tuple(range(static)))
        executables: dict[Any, Any] = {}

        @wraps(fn)
        def call(*args: Any) -> Any:
            if is_traced(args[static:]):
                return jitted(*args)
            leaves, treedef = jax.tree.flatten(args[static:])
            leaves = [np.asarray(leaf) for leaf in leaves]
            key, numbers = (
                (args[:static], treedef, *((a.shape, a.dtype) for a in leaves)),
                jax.tree.unflatten(treedef, leaves),
            )
            if key not in executables:
                executables[key] = jitted.lower(*args[:static], *numbers).compile(quick_options())
            return executables[key](*numbers)

        return call

    return decorate


@cache
def _accepts(name: str, value: Any) -> bool:
    try:
        jax.jit(jnp.negative).lower(np.zeros(())).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def supported(**options: Any) -> dict[str, Any]:
    """Those of some CPU compiler options that this version of XLA knows."""
    return {name: value for name, value in options.items() if jax.default_backend() == "cpu" and _accepts(name, value)}


def quick_options() -> dict[str, Any]:
    """Options that halve the time to compile a small kernel, and do not slow it."""
    return supported(xla_cpu_use_fusion_emitters=False)
