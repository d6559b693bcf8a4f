"""The characteristic matrix of a linear delay equation, dx/dt = now x + earlier (x[sources] at t - delays).

It is D(s) = s - now - earlier exp(-s delays), and exp(s t) q is a solution where D(s) q = 0. NumPy and JAX are served
alike, and s may be an array.
"""

from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Complexes, Flag, Floats, Mask, Matrix, Scalar, Vector
from .._support.tracing import namespace
from .linear import inverse

# Inverse iteration is shifted by this share of the rate, so that its matrix is never singular.
_SHIFT = 1e-11
# Below this argument a function with a removable singularity is its series.
_SMALL = 1e-2


class Characteristic(NamedTuple):
    """`earlier` has a column for each tap. The rows of `conserved` annul D(0), and `rate` is typical of the entries."""

    now: Matrix
    earlier: Matrix
    sources: np.ndarray
    delays: Vector
    conserved: Matrix
    rate: Scalar

    @property
    def placing(self) -> np.ndarray:
        """The matrix that takes a state to its taps."""
        return np.eye(len(self.now))[self.sources]

    def _gathered(self, factors: Any) -> Complexes:
        """The columns of `earlier`, each times a factor, added up by state."""
        earlier = self.earlier.astype(complex).reshape(*[1] * (factors.ndim - 1), *self.earlier.shape)
        return (earlier * factors[..., None, :]) @ self.placing.astype(complex)

    def _phases(self, s: Any) -> Complexes:
        xp = namespace(self, s)
        return xp.tensordot(xp.asarray(s, complex), self.delays.astype(complex), 0)

    def at(self, s: Any) -> Complexes:
        """D(s)."""
        xp, eye = namespace(self, s), np.eye(len(self.now), dtype=complex)
        diagonal = xp.tensordot(xp.asarray(s, complex), eye, 0)
        now = xp.broadcast_to(self.now.astype(complex), diagonal.shape)
        return diagonal - now - self._gathered(xp.exp(-self._phases(s)))

    def slope_at(self, s: Any) -> Complexes:
        """D'(s)."""
        xp, phases = namespace(self, s), self._phases(s)
        found = self._gathered(xp.broadcast_to(self.delays.astype(complex), phases.shape) * xp.exp(-phases))
        return found + np.broadcast_to(np.eye(len(self.now), dtype=complex), found.shape)

    def without_zeros(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In NumPy, D(s) and D'(s) with the root at zero of each conserved sum divided out."""
        matrix, slope = np.asarray(self.at(s)), np.asarray(self.slope_at(s))
        if not len(self.conserved):
            return matrix, slope
        z, onto = np.asarray(self._phases(s)), np.linalg.pinv(self.conserved) @ self.conserved
        safe, eye = np.where(z == 0, 1.0, z), np.eye(len(onto))
        mean = np.where(z == 0, 1.0, -np.expm1(-safe) / safe)
        change = np.where(np.abs(z) < _SMALL, z / 3 - 0.5, (np.exp(-z) - mean) / safe)
        divided, its_slope = eye + self._gathered(self.delays * mean), self._gathered(self.delays**2 * change)
        return (eye - onto) @ matrix + self.rate * onto @ divided, (eye - onto) @ slope + self.rate * onto @ its_slope

    def lifted(self, q: Complexes, s: Any) -> Complexes:
        """The state and the taps of the solution exp(s t) q at time 0."""
        xp = namespace(self, q, s)
        return xp.concatenate([q, q[self.sources] * xp.exp(-self._phases(s))])

    def null_vector(self, s: Any, mask: Mask) -> Complexes:
        """The q of unit length among some states for which D(s) q is about zero."""
        xp, count = namespace(self, s, mask), len(self.now)
        shifted = self.at(xp.asarray(s, complex) + xp.asarray(_SHIFT * self.rate, complex))
        opposite = inverse(xp.where(mask[:, None] & mask[None], shifted, np.eye(count, dtype=complex)))
        slope, q = self.slope_at(s), xp.where(mask, np.exp(1j * np.arange(count) ** 2), 0.0)
        for factor in (np.eye(count, dtype=complex), slope, slope):
            q = xp.where(mask, opposite @ (factor @ q), 0.0)
            q = q / xp.linalg.norm(q).astype(complex)
        return q

    def is_clear(self, edge: Scalar, height: Scalar) -> Flag:
        """Whether it is certain that no root to the right of an edge has an imaginary part beyond a height.

        There D is dominated by its diagonal: the other entries' sizes over the diagonal's have a radius below 1.
        """
        xp, eye = namespace(self, edge, height), np.eye(len(self.now))
        others = (
            xp.abs(self.now) * (1 - eye) + (xp.abs(self.earlier) * xp.exp(-edge * self.delays)[None]) @ self.placing
        )
        diagonal = xp.hypot(xp.maximum(edge - xp.diag(self.now), 0.0), height)
        return xp.all(inverse(eye - others / diagonal[:, None]).sum(axis=1) > 0)

    def part(self, mask: np.ndarray) -> "Characteristic":
        """In NumPy, the equations of some states, with the taps that act among them."""
        taps = mask[self.sources] & (self.earlier[mask] != 0).any(axis=0)
        conserved = self.conserved[:, mask]
        return Characteristic(
            self.now[mask][:, mask],
            self.earlier[mask][:, taps],
            (np.cumsum(mask) - 1)[self.sources[taps]],
            self.delays[taps],
            conserved[conserved.any(axis=1) & ~self.conserved[:, ~mask].any(axis=1)],
            self.rate,
        )


def cosine_and_sinc(square: Floats) -> tuple[Floats, Floats]:
    """cos(a) and sin(a) / a from the square of a, which may be negative."""
    xp = namespace(square)
    is_small = xp.abs(square) < _SMALL
    a = xp.sqrt(xp.abs(xp.where(is_small, 1.0, square)))
    grown = xp.where(square < 0, a, 0.0)
    cosine, sinc = xp.ones_like(square), xp.ones_like(square)
    for k in range(12, 0, -2):
        cosine, sinc = 1 - square * cosine / (k * (k - 1)), 1 - square * sinc / (k * (k + 1))
    return (
        xp.where(is_small, cosine, xp.where(square < 0, xp.cosh(grown), xp.cos(a))),
        xp.where(is_small, sinc, xp.where(square < 0, xp.sinh(grown), xp.sin(a)) / a),
    )
