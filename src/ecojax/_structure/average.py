"""A forced model averaged over a season. Its equilibria are guesses for the orbits of one season."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._models.base import Model
from .._models.family import Family, flatten
from .._models.forcing import Forcing, event_periods
from .._support.arrays import Floats, Scalar, State
from .structure import structure_of
from .varied import Varied

# The times over which the rates are averaged, as shares of a season.
PHASES = (np.arange(12) + 0.37) / 12


def averaged(varied: Varied) -> Varied:
    """The same model and ranges with the mean rates, in which each pulse is spread over its period."""
    whole, forcing, domain = flatten(varied.model)[0], varied.forcing, varied.structure.domain
    assert forcing is not None
    family = whole.derived(("average", forcing), lambda: _average_of(whole, forcing))
    return replace(varied, structure=structure_of(family, domain.low, domain.high), forcing=None)


def _average_of(family: Family, forcing: Forcing) -> Family:
    def rates(model: Model, _: Scalar, x: State) -> Floats:
        theta = jnp.append(family.pack(family.leaves_of(model)), jnp.zeros(family.n))
        period, driven = forcing.period(family, theta), model._driven
        mean: Any = jax.vmap(lambda phase: family.rates(theta, x, period * phase))(PHASES).mean(axis=0)
        for number, own in enumerate(event_periods(family, theta)):
            mean += (driven._after_event(number, own, x) - x) / own
        return mean

    return family.with_program(family.trace(rates))
