"""A linear map with a rule of its own for its transpose, which JAX can batch and differentiate in both modes.

`custom_vjp` would forbid forward mode, and `custom_jvp` alone needs a rule that JAX can transpose by itself.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree import unflatten

from .._support.tracing import compiling

T = TypeVar("T")
# A function of a list of constants and a list of values, which is linear in the values.
_Flat = Callable[[Sequence[Any], Sequence[Any]], list[Any]]
_primitive = Primitive("linear_map")
_primitive.multiple_results = True


def linear_map(
    forward: Callable[[Any, Any], T], backward: Callable[[Any, T], Any], constants: Any, values: Any, like: T
) -> T:
    """`forward(constants, values)`, which has the shapes of `like`, and whose transpose is `backward`.

    Neither may close over a traced value. Each must have its own derivative in the constants.
    """
    (fixed, of_fixed), (moving, of_moving), (results, of_results) = map(jax.tree.flatten, (constants, values, like))

    def flat(fn: Callable[[Any, Any], Any], layout: Any) -> _Flat:
        return lambda fixed, moving: jax.tree.leaves(fn(unflatten(of_fixed, fixed), unflatten(layout, moving)))

    maps = flat(forward, of_moving), flat(backward, of_results)
    return unflatten(of_results, _bind(maps, fixed, moving, [jnp.shape(result) for result in results]))


def _bind(maps: tuple[_Flat, _Flat], fixed: Sequence[Any], moving: Sequence[Any], shapes: Sequence[Any]) -> list[Any]:
    return _primitive.bind(*fixed, *moving, maps=maps, count=len(fixed), shapes=tuple(shapes))


def _evaluate(*args: Any, maps: tuple[_Flat, _Flat], count: int, shapes: Any) -> list[Any]:
    with compiling():
        return maps[0](args[:count], args[count:])


def _shapes(*args: Any, maps: Any, count: int, shapes: Any) -> list[Any]:
    return [args[-1].update(shape=shape, weak_type=False) for shape in shapes]


def _transpose(cotangents: Sequence[Any], *args: Any, maps: Any, count: int, shapes: Any) -> list[Any]:
    is_open = [ad.is_undefined_primal(value) for value in args[count:]]
    own = [(value.aval if chosen else value).shape for value, chosen in zip(args[count:], is_open)]
    found = _bind(maps[::-1], args[:count], [*map(ad.instantiate_zeros, cotangents)], own)
    return [None] * count + [value if chosen else None for value, chosen in zip(found, is_open)]


def _jvp(args: Sequence[Any], tangents: Sequence[Any], maps: Any, count: int, shapes: Any) -> Any:
    fixed, values, is_moving = args[:count], args[count:], [type(own) is not ad.Zero for own in tangents]
    results, parts = _bind(maps, fixed, values, shapes), []
    if any(is_moving[count:]):
        parts.append(_bind(maps, fixed, [*map(ad.instantiate_zeros, tangents[count:])], shapes))
    if places := [k for k in range(count) if is_moving[k]]:

        def of_constants(moved: dict[int, Any]) -> list[Any]:
            return maps[0]([moved.get(k, value) for k, value in enumerate(fixed)], values)

        parts.append(jax.jvp(of_constants, ({k: fixed[k] for k in places},), ({k: tangents[k] for k in places},))[1])
    return results, [sum(own[1:], own[0]) for own in zip(*parts)]


def _batch(args: Sequence[Any], axes: Sequence[int | None], maps: Any, count: int, shapes: Any) -> Any:
    size = next(value.shape[axis] for value, axis in zip(args, axes) if axis is not None)
    values = [
        jnp.broadcast_to(value, (size, *jnp.shape(value))) if axis is None else jnp.moveaxis(value, axis, 0)
        for value, axis in zip(args[count:], axes[count:])
    ]

    def batched(fn: _Flat) -> _Flat:
        return lambda fixed, moving: jax.vmap(fn, (list(axes[:count]), 0))(list(fixed), moving)

    results = _bind((batched(maps[0]), batched(maps[1])), args[:count], values, [(size, *own) for own in shapes])
    return results, [0] * len(results)


_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_shapes)
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_transposes[_primitive] = _transpose
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _batch
