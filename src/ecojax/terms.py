"""Terms for writing models. Equation text can call the responses and incidences by these names.

A *response* is the intake of one predator, so predation is `response * predators`. An *incidence* is the total rate of
new infections.
"""

import jax.numpy as _jnp

from ._numerics.elementary import guarded_ratio as _ratio
from ._support.arrays import Elementwise as _Elementwise
from ._support.arrays import Vector as _Vector

__all__ = [
    "beddington_deangelis",
    "frequency_dependent",
    "holling_1",
    "holling_2",
    "holling_3",
    "mass_action",
    "memory_chain",
    "ratio_dependent",
    "saturating",
]


def holling_1(prey: _Elementwise, rate: _Elementwise) -> _Elementwise:
    """Holling's linear response: rate prey."""
    return rate * prey


def holling_2(prey: _Elementwise, rate: _Elementwise, half: _Elementwise) -> _Elementwise:
    """Holling's saturating response: rate prey / (half + prey)."""
    return rate * prey / (half + prey)


def holling_3(prey: _Elementwise, rate: _Elementwise, half: _Elementwise) -> _Elementwise:
    """Holling's sigmoid response: rate prey² / (half² + prey²)."""
    return rate * prey**2 / (half**2 + prey**2)


def beddington_deangelis(
    prey: _Elementwise, predator: _Elementwise, rate: _Elementwise, half: _Elementwise, interference: _Elementwise
) -> _Elementwise:
    """A response in which predators hinder each other: rate prey / (half + prey + interference predator)."""
    return rate * _ratio(prey, half + prey + interference * predator)


def ratio_dependent(prey: _Elementwise, predator: _Elementwise, rate: _Elementwise, half: _Elementwise) -> _Elementwise:
    """rate prey / (half predator + prey). With neither present it is 0, and so are its derivatives."""
    return rate * _ratio(prey, half * predator + prey)


def mass_action(susceptible: _Elementwise, infected: _Elementwise, rate: _Elementwise) -> _Elementwise:
    """Density-dependent incidence: rate S I."""
    return rate * susceptible * infected


def frequency_dependent(
    susceptible: _Elementwise, infected: _Elementwise, total: _Elementwise, rate: _Elementwise
) -> _Elementwise:
    """rate S I / total, which is 0 in an empty population."""
    return rate * infected * _ratio(susceptible, total)


def saturating(
    susceptible: _Elementwise, infected: _Elementwise, rate: _Elementwise, saturation: _Elementwise = 1.0
) -> _Elementwise:
    """rate S I / (1 + saturation I)."""
    return rate * susceptible * infected / (1 + saturation * infected)


def memory_chain(signal: _Elementwise, chain: _Vector, rate: _Elementwise) -> _Vector:
    """The rates of k states whose last is the past of `signal`, weighted by a gamma kernel of order k.

    The kernel is rate^k s^(k-1) exp(-rate s) / (k-1)!, and its mean is k / rate.
    """
    return rate * _jnp.stack([before - stage for before, stage in zip([signal, *chain], chain)])
