"""One computation in two forms: that for a CPU, and that for any other device.

The choice is made when a program is lowered, so it holds for a device that is not this machine's default. Unlike
`lax.platform_dependent`, this traces only the form that is used, and leaves no branch in the program.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

# A function from arrays to a list of arrays.
Form = Callable[..., Sequence[Any]]
_primitive = Primitive("by_platform")
_primitive.multiple_results = True


def by_platform(on_cpu: Form, elsewhere: Form, like: Sequence[Any], *args: Any) -> list[Any]:
    """The results of either form, which have the shapes and types of `like`. There is no derivative."""
    results = tuple((tuple(own.shape), jnp.dtype(own.dtype)) for own in like)
    return _primitive.bind(*map(jnp.asarray, args), forms=(on_cpu, elsewhere), results=results)


@dataclass(frozen=True)
class _Batched:
    form: Form
    axes: tuple[int | None, ...]

    def __call__(self, *args: Any) -> Sequence[Any]:
        return jax.vmap(self.form, self.axes)(*args)


def _batch(args: Sequence[Any], axes: Sequence[int | None], forms: tuple[Form, Form], results: Any) -> Any:
    size = next(value.shape[axis] for value, axis in zip(args, axes) if axis is not None)
    batched = tuple(_Batched(form, tuple(axes)) for form in forms)
    found = _primitive.bind(*args, forms=batched, results=tuple(((size, *shape), dtype) for shape, dtype in results))
    return found, [0] * len(found)


def _shapes(*args: Any, forms: Any, results: Any) -> list[Any]:
    return [jax.core.ShapedArray(shape, dtype) for shape, dtype in results]


def _lowering(which: int) -> Any:
    return mlir.lower_fun(lambda *args, forms, results: list(forms[which](*args)), multiple_results=True)


_primitive.def_impl(lambda *args, forms, results: list(forms[jax.default_backend() != "cpu"](*args)))
_primitive.def_abstract_eval(_shapes)
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, _lowering(0), platform="cpu")
mlir.register_lowering(_primitive, _lowering(1))
