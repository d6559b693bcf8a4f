"""A model with some free parameters: what every search, diagram and map starts from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, product
from typing import Any

import jax
import numpy as np

from .._models.algebra import require_autonomous
from .._models.base import Model
from .._models.delays import is_delayed, require_delays
from .._models.family import Family, flatten, model_at
from .._models.forcing import Forcing, forcing_for
from .._models.hybrid import warn_of_hidden_jumps
from .._models.populations import doubtful_populations
from .._numerics.axis import Axis
from .._support.arrays import Scalar, Theta
from .._support.errors import InputError
from .._support.tables import brief_listing, listing, named
from .._support.tracing import concrete, is_traced
from .laws import name_of_law
from .structure import Structure, structure_of

MOST_STATES = 400
# Two values of a conserved total are one if they agree to this share.
_SAME_TOTAL = 1e-12
# The delays are checked at up to this many corners of the ranges.
_MOST_CORNERS = 1024
# The period of a forcing is checked at up to this many, and at this share of the way through the ranges.
_CORNERS_FOR_FORCING, _INSIDE = 16, 0.3819
# A value this close to zero, in its coordinate, lies at it.
_ZERO = 1e-11


@dataclass(frozen=True, eq=False)
class Varied:
    """A model, some names that are free within ranges, and the structure that holds throughout those.

    A name is that of a scalar parameter or of an initial value, and `places` says where each is in `theta`.
    `forcing` is None unless the model is periodic in time.
    """

    model: Model
    theta: Theta
    names: tuple[str, ...]
    places: tuple[int, ...]
    ranges: tuple[tuple[float, float], ...]
    structure: Structure
    forcing: Forcing | None = None

    @property
    def family(self) -> Family:
        """The family, without its tallies."""
        return self.structure.family

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        """The coordinate in which each name is continued."""
        return tuple(Axis.over(*ends) for ends in self.ranges)

    def theta_with(self, values: np.ndarray) -> np.ndarray:
        """The model's numbers with these values of the free names, or with each row of values."""
        theta = np.empty((*np.shape(values)[:-1], len(self.theta)))
        theta[...] = self.theta
        theta[..., self.places] = values
        return theta

    def theta_of_runs(self, rows: np.ndarray) -> np.ndarray:
        """As `theta_with`, and with all that formulas for the start give at each row."""
        if not any(map(self.moved_by, self.names)):
            return self.theta_with(rows)
        return np.array(jax.vmap(lambda row: flatten(self.model.replace(dict(zip(self.names, row))))[1])(rows))

    def moved_by(self, name: str) -> list[str]:
        """The parameters and the states that are not free, and that follow a name by a formula for the start."""
        return self.model._moved_by(name, {free.removesuffix("(0)") for free in self.names})

    def theta_at(self, *coordinates: float) -> np.ndarray:
        """The model's numbers at a coordinate on each axis."""
        theta = np.array(self.theta)
        for place, axis, q in zip(self.places, self.axes, coordinates):
            theta[place] = axis.value(q)
        return theta

    def with_exact_zeros(self, values: np.ndarray) -> np.ndarray:
        """Values of the free names, or rows of them, with 0 for each that only rounding error keeps from it."""
        speeds = np.array([axis.speed(axis.coordinate(0.0)) for axis in self.axes])
        spans_zero = np.array([low <= 0 <= high for low, high in self.ranges])
        return np.where(spans_zero & (np.abs(values) < _ZERO * speeds), 0.0, values)

    def speeds_at(self, *coordinates: float) -> np.ndarray:
        """The derivative of each free value in its coordinate."""
        return np.array([axis.speed(q) for axis, q in zip(self.axes, coordinates)])

    def period_at(self, theta: Theta) -> Scalar:
        """The period of the forcing, or zero if there is none."""
        return np.zeros(()) if self.forcing is None else self.forcing.period(self.family, theta)

    def with_numbers(self, theta: np.ndarray) -> "Varied":
        """The same with other numbers in the places that are not free. Its `model` keeps the old ones."""
        return replace(self, theta=theta)

    def along(self, which: int, theta: np.ndarray) -> "Varied":
        """The same with only one name free, and these numbers."""
        own = slice(which, which + 1)
        model, names, places, ranges = self.model_at(theta), self.names[own], self.places[own], self.ranges[own]
        return Varied(model, theta, names, places, ranges, self.structure, self.forcing)

    def corners(self, most: int) -> np.ndarray:
        """The model's numbers at up to so many corners of the ranges."""
        corners = list(islice(product(*self.ranges), most))
        return self.theta_with(np.reshape(corners, (len(corners), -1)))

    def model_at(self, theta: Theta) -> Model:
        """The model with these numbers."""
        return model_at(self.model, self.family, theta, self.names)


def vary(model: Model, ranges: Mapping[str, tuple[float, float]] | None = None) -> Varied:
    """A model with the lowest and highest value of each free name. Its numbers may be traced."""
    family, theta = flatten(model)
    if family.is_text and family.n > MOST_STATES:
        raise InputError(
            f"The model has {family.n} states. Equilibria, cycles and regimes are sought for up to {MOST_STATES}; "
            "simulate, sweep and fit take more."
        )
    warn_of_hidden_jumps(family)
    located = [family.locate(name) for name in ranges or {}]
    names, places = tuple(name for name, _ in located), tuple(place for _, place in located)
    ends = tuple((ranges or {}).values())
    if (known := concrete(theta)) is None:
        return Varied(model, theta, names, places, ends, structure_of(family))
    low, high = known.copy(), known.copy()
    for place, (lowest, highest) in zip(places, ends):
        low[place], high[place] = lowest, highest
    require_delays(family, np.where(np.isin(np.arange(len(known)), places), np.nan, known))
    return Varied(model, theta, names, places, ends, structure_of(family, low, high))


def for_search(model: Model, verb: str, ranges: Mapping[str, tuple[float, float]] | None = None) -> Varied:
    """As `vary`, for a search that runs in Python and needs an autonomous model."""
    varied = _untraced(model, verb, ranges)
    require_autonomous(varied.family, verb)
    return varied


def for_seasons(model: Model, verb: str, ranges: Mapping[str, tuple[float, float]], forcing_period: Any) -> Varied:
    """As `for_search`, for a model that may also be periodic in time."""
    varied = _untraced(model, verb, ranges)
    inside = varied.theta_with(np.array([[low + _INSIDE * (high - low) for low, high in varied.ranges]]))
    thetas = np.concatenate([varied.theta[None], inside, varied.corners(_CORNERS_FOR_FORCING)])
    return replace(varied, forcing=forcing_for(varied.family, thetas, forcing_period, verb))


def _untraced(model: Model, verb: str, ranges: Mapping[str, tuple[float, float]] | None) -> Varied:
    if is_traced(model):
        raise InputError(
            f"{verb} is a search whose result has no fixed size, so it cannot run under jit, vmap or grad. "
            "Call it once outside, and pass what it finds to ej.refine."
        )
    varied = vary(model, ranges)
    if is_delayed(varied.family):
        require_delays(varied.family, varied.corners(_MOST_CORNERS))
    return varied


def require_totals(varied: Varied, verb: str) -> None:
    """Refuse a model whose equilibria and cycles depend on a total that is not known."""
    if not varied.structure.knows_totals:
        sums = listing(
            name_of_law(varied.family.states, law) for law in np.asarray(varied.structure.laws.instant.fixed)
        )
        raise InputError(
            f"{verb} cannot handle this delay: under a constant past {sums} would be conserved, but the delay holds a "
            "part of that, which is not linear or depends on the history. Give the population births and deaths, "
            "however slow. simulate, fit and R0 work as it is."
        )


def _moves_a_total(varied: Varied) -> bool:
    """Whether formulas for the start change some conserved total within the ranges. With traced numbers they may."""
    laws, first = varied.structure.laws, varied.family.first_initial
    if not laws.number or is_traced(varied.theta):
        return bool(laws.number)
    low, high = np.transpose(varied.ranges)
    rows = np.array([low, low + _INSIDE * (high - low), high])
    fixed, followed = varied.theta_with(rows)[:, first:], varied.theta_of_runs(rows)[:, first:]
    return not np.allclose(fixed @ laws.fixed.T, followed @ laws.fixed.T, rtol=_SAME_TOTAL, atol=0)


def _require_nothing_follows(varied: Varied, name: str) -> None:
    """A branch changes only its own parameter, so no formula for the start may pass that on to its equilibria."""
    moved = varied.moved_by(name)
    parameters = [own for own in moved if own not in varied.family.states]
    if parameters or moved and _moves_a_total(varied):
        followers = brief_listing(own if own in parameters else f"{own}(0)" for own in moved)
        raise InputError(
            f"A formula for the start passes {name} on to {'a parameter' if parameters else 'a conserved total'}, "
            f"which a branch cannot follow. To vary {name} alone, first give a number to {followers}."
        )


def require_populations(varied: Varied) -> None:
    """Refuse ranges in which an imported population may turn negative, since its negative equilibria are not sought."""
    family = varied.family
    if not family.infers_populations:
        return
    for theta in varied.corners(_MOST_CORNERS):
        # The equilibria do not depend on where the populations start.
        theta[family.first_initial :] *= family.signed
        if doubtful := doubtful_populations(family, theta):
            raise InputError(
                f"{brief_listing(doubtful)} cannot turn negative at the model's own values, but may at "
                f"{named(varied.names, theta[list(varied.places)])}. Narrow the range, or say which states are "
                "populations, with load_model(..., positive=) or --positive."
            )


def require_effect(varied: Varied) -> None:
    """Refuse an initial value as the parameter of a threshold, unless it sets a conserved total."""
    for name, place in zip(varied.names, varied.places):
        _require_nothing_follows(varied, name)
        state = place - varied.family.first_initial
        if state >= 0 and not varied.structure.laws.fixed[:, state].any():
            raise InputError(
                f"{name} changes no equilibrium or cycle, because {varied.family.states[state]} is in no conserved "
                "sum. To see where different starts lead, use ej.basins."
            )
        if state >= 0 and varied.model.initial is None:
            raise InputError(f"{name} needs the rest of the initial state: give the model one with initial=.")
