"""Finding a model's parameters by their path in its pytree. Every leaf that holds floats is one."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey, KeyPath, SequenceKey

_STRUCTURE = (int, bool, str, "int", "bool", "str")


def is_structure(field: dataclasses.Field) -> bool:
    """Whether a field is declared as part of a model's structure, and so is no parameter whatever it holds."""
    return bool(field.metadata.get("static")) or field.type in _STRUCTURE


def is_parameter(model: Any, path: KeyPath, leaf: Any) -> bool:
    """Whether a leaf of a model is a number that may change.

    A whole number is one too if it stands where the constructor would have made it a float, as after `eqx.tree_at`.
    """
    field = getattr(path[0], "name", "")
    if field in model.__dataclass_fields__ and is_structure(model.__dataclass_fields__[field]):
        return False
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return True
        is_whole = jnp.issubdtype(leaf.dtype, jnp.integer)
    else:
        is_whole = isinstance(leaf, numbers.Integral)
    holds_one_number = field == "_values" or len(path) == 1 and not field.startswith("_")
    return isinstance(leaf, float) or is_whole and holds_one_number


def as_floats(leaf: Any) -> Any:
    """A parameter as an array of float64."""
    if isinstance(leaf, numbers.Real):
        return np.asarray(leaf, dtype=float)
    needs_widening = isinstance(leaf, np.ndarray | jax.Array) and leaf.dtype != float
    return leaf.astype(float) if needs_widening and jax.config.read("jax_enable_x64") else leaf


def name_of(path: KeyPath) -> str | None:
    """A path as in "net.layers[0].weight", or None if it leads through a private field."""
    name = ""
    for key in path:
        if isinstance(key, GetAttrKey) and key.name.startswith("_"):
            return None
        if isinstance(key, SequenceKey):
            name += f"[{key.idx}]"
        else:
            name += f".{key.name if isinstance(key, GetAttrKey) else getattr(key, 'key', key)}"
    return name.removeprefix(".")


def named_leaves(model: Any, is_model: Callable[[Any], bool]) -> tuple[list[tuple[str | None, Any]], Any]:
    """Every leaf, with its name if it is a public parameter or a model inside this one; and the tree's structure."""
    pairs, treedef = jax.tree.flatten_with_path(model, is_leaf=lambda part: part is not model and is_model(part))
    return [
        (name_of(path) if is_model(leaf) or is_parameter(model, path, leaf) else None, leaf) for path, leaf in pairs
    ], treedef
