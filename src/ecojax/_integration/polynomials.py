"""The polynomial of one step, and what is read from it. Coefficients are a list or a first axis, lowest first."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._support.arrays import Elementwise, Floats, Matrix, Scalar, State

# A turning point starts from the secant of the slopes. The extreme's error is the square of the error in its place.
_TURNING_STEPS = 2


def value_at(coefficients: Any, s: Elementwise) -> Floats:
    """The polynomial at s."""
    value = coefficients[len(coefficients) - 1]
    for k in range(len(coefficients) - 2, -1, -1):
        value = value * s + coefficients[k]
    return value


def derivative(coefficients: Any) -> list[Floats]:
    """The coefficients of the slope."""
    return [k * coefficients[k] for k in range(1, len(coefficients))]


def variation(coefficients: Any, s: Scalar, lowest: int) -> Floats:
    """The most that the terms from order `lowest` on can add up to, between 0 and s."""
    return value_at([jnp.abs(coefficients[k]) for k in range(lowest, len(coefficients))], s) * s**lowest


class Piece(NamedTuple):
    """The solution between two times, as a polynomial in (t - start) / unit."""

    start: Scalar
    end: Scalar
    unit: Scalar
    coefficients: Matrix

    def at(self, t: Scalar) -> State:
        """The state at a time."""
        return value_at(self.coefficients, (t - self.start) / self.unit)

    def slope_at(self, t: Scalar) -> State:
        """Its rate of change."""
        return value_at(derivative(self.coefficients), (t - self.start) / self.unit) / self.unit

    def turning_values(self, last_slope: State) -> State:
        """Each coordinate where its slope changes sign, or at the end if that has the sign it began with."""
        slope, end = derivative(self.coefficients), (self.end - self.start) / self.unit
        bend, first, last = derivative(slope), slope[0], last_slope * self.unit
        turns = first * last < 0
        s = jnp.where(turns, end * first / (first - last), end)
        for _ in range(_TURNING_STEPS):
            moved = s - value_at(slope, s) / value_at(bend, s)
            s = jnp.where(turns & (moved > 0) & (moved < end), moved, s)
        return value_at(self.coefficients, s)
