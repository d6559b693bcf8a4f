"""Arrays from JSON, where NaN is null and a complex number is [real, imaginary]."""

from typing import Any

import numpy as np


def real_array(values: Any) -> Any:
    """Floats, or one float."""
    return np.array(values, float)[()]


def optional_array(values: Any, dtype: type = float) -> np.ndarray | None:
    """An array, or None for a field that does not apply."""
    return None if values is None else np.array(values, dtype)


def complex_array(pairs: Any) -> np.ndarray:
    """A vector of complex numbers."""
    return np.array(pairs, float).reshape(-1, 2).view(complex)[:, 0]


def by_name(arrays: dict[str, Any]) -> dict[str, Any]:
    """Floats for each of some names."""
    return {name: real_array(values) for name, values in arrays.items()}
