"""The coordinate in which a parameter is continued."""

from typing import NamedTuple

import numpy as np

from .._support.tracing import Numeric


class Axis(NamedTuple):
    """p = knee sinh(offset + slope q) for q from 0 to `length`: linear in a narrow range, logarithmic in a wide."""

    low: float
    high: float
    knee: float
    offset: float
    slope: float
    length: float

    @classmethod
    def over(cls, low: float, high: float) -> "Axis":
        """The axis for a range."""
        knee = min(abs(low), abs(high)) if low * high > 0 else (high - low) * (1e-3 if low * high == 0 else 0.1)
        first, last = np.arcsinh(low / knee), np.arcsinh(high / knee)
        length = max(6.0, 1.2 * (last - first))
        return cls(low, high, knee, first, (last - first) / length, length)

    def value(self, q: Numeric) -> Numeric:
        """The parameter at coordinate q."""
        return self.knee * np.sinh(self.offset + self.slope * q)

    def speed(self, q: Numeric) -> Numeric:
        """dp/dq."""
        return self.knee * self.slope * np.cosh(self.offset + self.slope * q)

    def coordinate(self, p: Numeric) -> Numeric:
        """The coordinate of the parameter value p."""
        return (np.arcsinh(p / self.knee) - self.offset) / self.slope
