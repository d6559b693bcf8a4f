"""Terms for writing models. Equation text can call the responses and incidences by these names.

A *response* is the intake of one predator, so predation is `response * predators`. An *incidence* is the total rate of
new infections.
"""

import jax.numpy as _jnp

from ._numerics.elementary import ratio as _ratio
from ._support.tracing import Numeric as _Numeric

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


def holling_1(prey: _Numeric, rate: _Numeric) -> _Numeric:
    """Holling's linear response: rate prey."""
    return rate * prey


def holling_2(prey: _Numeric, rate: _Numeric, half: _Numeric) -> _Numeric:
    """Holling's saturating response: rate prey / (half + prey)."""
    return rate * prey / (half + prey)


def holling_3(prey: _Numeric, rate: _Numeric, half: _Numeric) -> _Numeric:
    """Holling's sigmoid response: rate prey² / (half² + prey²)."""
    return rate * prey**2 / (half**2 + prey**2)


def beddington_deangelis(
    prey: _Numeric, predator: _Numeric, rate: _Numeric, half: _Numeric, interference: _Numeric
) -> _Numeric:
    """A response in which predators hinder each other: rate prey / (half + prey + interference predator)."""
    return rate * _ratio(prey, half + prey + interference * predator)


def ratio_dependent(prey: _Numeric, predator: _Numeric, rate: _Numeric, half: _Numeric) -> _Numeric:
    """rate prey / (half predator + prey). With neither present it is 0, and so are its derivatives."""
    return rate * _ratio(prey, half * predator + prey)


def mass_action(susceptible: _Numeric, infected: _Numeric, rate: _Numeric) -> _Numeric:
    """Density-dependent incidence: rate S I."""
    return rate * susceptible * infected


def frequency_dependent(susceptible: _Numeric, infected: _Numeric, total: _Numeric, rate: _Numeric) -> _Numeric:
    """rate S I / total, which is 0 in an empty population."""
    return rate * infected * _ratio(susceptible, total)


def saturating(susceptible: _Numeric, infected: _Numeric, rate: _Numeric, saturation: _Numeric = 1.0) -> _Numeric:
    """rate S I / (1 + saturation I)."""
    return rate * susceptible * infected / (1 + saturation * infected)


def memory_chain(signal: _Numeric, chain: _Numeric, rate: _Numeric) -> _Numeric:
    """The rates of k states whose last is the past of `signal`, weighted by a gamma kernel of order k.

    The kernel is rate^k s^(k-1) exp(-rate s) / (k-1)!, and its mean is k / rate.
    """
    return rate * _jnp.stack([before - stage for before, stage in zip([signal, *chain], chain)])
