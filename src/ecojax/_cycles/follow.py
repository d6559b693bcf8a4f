"""Carrying an orbit to other parameter values, and bringing it to its shortest period and a fine mesh."""

import numpy as np

from .._models.family import Family
from .._numerics.homotopy import in_steps
from .._numerics.radau import DEGREE
from .._support.arrays import Elementwise, Flag, Scalar, Theta
from .._support.tracing import namespace
from .collocation import (
    condense,
    converge,
    least_intervals,
    parts_needed,
    pieces_of,
)
from .mesh import Orbit, remeshed
from .nodes import System
from .orbit import Solved
from .returns import RETURNS

MOST_INTERVALS = 2000
# A step that changes the logarithm of the period, or of the amplitude, by this much has landed on another branch.
_PERIOD_JUMP, _AMPLITUDE_JUMP = 0.15, 0.3
# A cycle from a Hopf point is first solved at this amplitude.
_FIRST_AMPLITUDE = 0.2
# An orbit repeats if it does so to this share of its amplitude, or to rounding error.
_REPEATS, _ROUNDING = 1e-4, 1e-9
# The size of the highest terms on a final mesh. No interval may need more parts than the next, and a new mesh has
# the last factor to spare.
_MESH_ERROR, _FINE_ENOUGH, _SPARE = 2e-7, 1.5, 1.4


def follow(
    family: Family, solved: Solved, shape: Elementwise, theta: Theta, forcing: Scalar, wanted: Flag
) -> tuple[Solved, Flag]:
    """Move the parameters to theta, and the period of any forcing, in steps.

    They move as s², so that a cycle from a Hopf point grows as s.
    """
    xp, (system, orbit) = namespace(solved, theta, forcing), solved
    growing = xp.abs(shape).max()
    far = xp.any(theta != system.theta)

    def system_at(s: Scalar) -> System:
        moved = system.theta + s**2 * (theta - system.theta)
        return system._replace(theta=moved, forcing=system.forcing + s**2 * (forcing - system.forcing))

    def attempt(known: Orbit, done: Scalar, s: Scalar) -> tuple[Orbit, Flag]:
        centre = known.mean(known.u)[None, None]
        stretch = xp.where((growing > 0) & (done > 0), xp.minimum(s / xp.maximum(done, 1e-300), 2.0), 1.0)
        guess = known._replace(u=centre + stretch * (known.u - centre) + xp.where(done > 0, 0.0, s) * shape)
        longer = xp.where(forcing > 0, system_at(s).forcing / (system_at(done).forcing + 1e-300), 1.0)
        guess = guess._replace(log_period=known.log_period + xp.log(longer))
        new, ok = converge(family, system_at(s), guess)
        return new, ok & (~far | is_beside(new, guess))

    first_step = xp.where(wanted, xp.minimum(1.0, _FIRST_AMPLITUDE / (growing + 1e-300)), 0.0)
    orbit, ok = in_steps(attempt, orbit, far, xp, first_step)
    return Solved(system._replace(theta=theta, forcing=forcing + xp.zeros(())), orbit), ok


def is_beside(new: Orbit, guess: Orbit) -> Flag:
    """Whether an orbit is the one that was guessed. A long step can land on another branch."""
    xp = namespace(new, guess)
    growth = xp.log((new.amplitude + _ROUNDING) / (guess.amplitude + _ROUNDING))
    return (xp.abs(new.log_period - guess.log_period) < _PERIOD_JUMP) & (xp.abs(growth) < _AMPLITUDE_JUMP)


def shortest(family: Family, system: System, orbit: Orbit) -> Orbit:
    """An orbit that goes round several times, cut to one."""
    seasons = round(float(np.exp(orbit.log_period) / system.forcing)) if system.forcing else 0
    laps = [k for k in range(RETURNS, 1, -1) if seasons % k == 0]
    if not laps:
        return orbit
    # The middle nodes are compared, since a pulse may fall on the end of an interval.
    pieces, places, values = pieces_of(family, system, orbit), orbit.phases[:, DEGREE // 2], orbit.u[:, DEGREE // 2]
    for k in laps:
        if np.abs(pieces.at((places + 1 / k) % 1) - values).max() < _REPEATS * orbit.amplitude + _ROUNDING:
            u = np.array(pieces.at(orbit.phases / k))
            u[-1, -1] = orbit.u[-1, -1]
            return Orbit(u, orbit.widths, orbit.log_period - np.log(k))
    return orbit


def polish(family: Family, solved: Solved) -> tuple[Solved, bool]:
    """Converge in NumPy, to the minimal period and on as large a mesh as that needs."""
    system = solved.system
    orbit, ok = converge(family, *solved)
    for _ in range(4):
        cut = shortest(family, system, orbit) if ok else solved.orbit
        shares = np.maximum(
            parts_needed(family, cut, _MESH_ERROR), least_intervals(system, cut, condense(family, system, cut))
        )
        if (cut is orbit or not ok) and (shares.max() < _FINE_ENOUGH or len(shares) >= MOST_INTERVALS):
            break
        count = min(max(int(_SPARE * shares.sum()), len(shares)), MOST_INTERVALS)
        orbit, ok = converge(family, system, remeshed(cut, count, shares), adaptations=0)
    return Solved(system, orbit), bool(ok)
