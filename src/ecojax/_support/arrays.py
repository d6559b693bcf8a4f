"""The types of arrays. Many helpers serve both the searches in NumPy and the compiled kernels in JAX.

The axis `n` runs over a model's states, and `size` over its numbers.
"""

from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

Array: TypeAlias = jax.Array | np.ndarray

Floats: TypeAlias = Float[Array, "..."]
Complexes: TypeAlias = Complex[Array, "..."]
Integers: TypeAlias = Int[Array, "..."]
Flags: TypeAlias = Bool[Array, "..."]

Scalar: TypeAlias = Float[Array, ""] | float
Count: TypeAlias = Int[Array, ""] | int
Flag: TypeAlias = Bool[Array, ""] | np.bool_ | bool
Vector: TypeAlias = Float[Array, " length"]
Matrix: TypeAlias = Float[Array, "*batch rows columns"]
# A number, or an array of any shape that is treated entry by entry.
Elementwise: TypeAlias = Floats | float

State: TypeAlias = Float[Array, "*batch n"]
Mask: TypeAlias = Bool[Array, "*batch n"]
# A model's parameters and then its initial state, as one vector.
Theta: TypeAlias = Float[Array, "*batch size"]
# A model's parameters, each in its own shape.
Leaves: TypeAlias = tuple[Floats, ...]
