"""Random keys."""

import numbers
from typing import Any

import jax
import numpy as np

from .arrays import Integers
from .errors import InputError, whole_number


def key_data(key: Any) -> Integers:
    """The integers of one JAX key, of either form, or those of the key for a seed."""
    if isinstance(key, numbers.Real):
        key = jax.random.key(whole_number("key", key, 0, 2**63 - 1))
    dtype = getattr(key, "dtype", None)
    is_typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if is_typed and key.shape == ():
        return jax.random.key_data(key)
    if not is_typed and dtype == np.uint32 and key.shape == (2,):
        return key
    raise InputError(
        "key must be one random key, as in key=jax.random.key(0), or a whole number. For many runs, use ej.sweep with "
        "key= and replicates=, or jax.vmap."
    )
