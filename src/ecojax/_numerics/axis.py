"""The coordinate in which a parameter is continued."""

from typing import Any, NamedTuple, TypeVar

import numpy as np

Number = TypeVar("Number", float, np.ndarray)
# A range that starts at zero is logarithmic down to this share of its width. One that spans zero, to the next.
_KNEE_FROM_ZERO, _KNEE_AROUND_ZERO = 1e-3, 0.1
# An axis is at least this long, and has this length for each factor of e.
_SHORTEST, _PER_E_FOLD = 6.0, 1.2
# A coordinate this close to an end lies on it.
_AT_THE_END = 1e-11
# The rows of the table from which `spread` interpolates.
_TABULATED = 4001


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
        knee = (
            min(abs(low), abs(high))
            if low * high > 0
            else (high - low) * (_KNEE_AROUND_ZERO if low * high else _KNEE_FROM_ZERO)
        )
        first, last = np.arcsinh(low / knee), np.arcsinh(high / knee)
        length = max(_SHORTEST, _PER_E_FOLD * (last - first))
        return cls(low, high, knee, first, (last - first) / length, length)

    def value(self, q: Number) -> Number:
        """The parameter at coordinate q."""
        return self.knee * np.sinh(self.offset + self.slope * q)

    def speed(self, q: Number) -> Number:
        """dp/dq."""
        return self.knee * self.slope * np.cosh(self.offset + self.slope * q)

    def share(self, p: Number) -> Number:
        """Where a value lies from 0 to 1: midway between its places on a linear scale and in the coordinate."""
        return ((p - self.low) / (self.high - self.low) + self.coordinate(p) / self.length) / 2

    def spread(self, shares: Any) -> Any:
        """The coordinates at some such places. Even shares serve both a linear and a logarithmic view."""
        qs = np.linspace(0, self.length, _TABULATED)
        return np.interp(shares, self.share(self.value(qs)), qs)

    def subdivided(self, shares: np.ndarray, parts: int) -> np.ndarray:
        """The coordinates at some shares of the length, with each gap between them cut into equal parts."""
        gaps = len(shares) - 1
        return self.length * np.interp(np.linspace(0, gaps, gaps * parts + 1), range(gaps + 1), shares)

    def exact_value(self, qs: np.ndarray) -> np.ndarray:
        """As `value`, with exactly the ends of the range at the ends of the coordinate."""
        ends = [np.abs(qs) < _AT_THE_END, np.abs(qs - self.length) < _AT_THE_END]
        return np.select(ends, [self.low, self.high], self.value(qs))

    def coordinate(self, p: Number) -> Number:
        """The coordinate of the parameter value p."""
        return (np.arcsinh(p / self.knee) - self.offset) / self.slope
