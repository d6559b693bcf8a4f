"""Carrying an orbit to other parameter values, and bringing it to its shortest period and a fine mesh."""

from typing import Any

import numpy as np

from .._models.family import Family
from .._support.arrays import Elementwise, Flag, Scalar, Theta
from .._support.tracing import choose, namespace, while_loop
from .collocation import (
    condense,
    converge,
    least_intervals,
    parts_needed,
)
from .mesh import Orbit, interpolate, remeshed
from .nodes import System
from .orbit import Solved
from .returns import RETURNS

MOST_INTERVALS = 2000
# A step that changes the logarithm of the period, or of the amplitude, by this much has landed on another branch.
_PERIOD_JUMP, _AMPLITUDE_JUMP = 0.15, 0.3
# A cycle from a Hopf point is first solved at this amplitude.
_FIRST_AMPLITUDE = 0.2
# Following is given up at this share of the first step, or after this many.
_SHORTEST, _MOST_TRIES = 1e-3, 80
# An orbit repeats if it does so to this share of its amplitude.
_REPEATS = 1e-4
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

    def advance(state: Any) -> Any:
        known, done, step, tries = state
        s = xp.minimum(done + step, 1.0)
        centre = known.mean(known.u)[None, None]
        stretch = xp.where((growing > 0) & (done > 0), xp.minimum(s / xp.maximum(done, 1e-300), 2.0), 1.0)
        guess = known._replace(u=centre + stretch * (known.u - centre) + xp.where(done > 0, 0.0, s) * shape)
        longer = xp.where(forcing > 0, system_at(s).forcing / (system_at(done).forcing + 1e-300), 1.0)
        guess = guess._replace(log_period=known.log_period + xp.log(longer))
        new, ok = converge(family, system_at(s), guess)
        # A long jump can land on another branch.
        ok &= ~far | (xp.abs(new.log_period - guess.log_period) < _PERIOD_JUMP) & (
            xp.abs(xp.log((new.amplitude + 1e-9) / (guess.amplitude + 1e-9))) < _AMPLITUDE_JUMP
        )
        return choose(
            ok, (new, s, step * 1.5, tries + 1), (known, done, (s - done) * xp.where(far, 0.4, 0.0), tries + 1)
        )

    first_step = xp.where(wanted, xp.minimum(1.0, _FIRST_AMPLITUDE / (growing + 1e-300)), 0.0)
    first = (orbit, xp.zeros(()), first_step, xp.zeros((), int))
    orbit, done, *_ = while_loop(
        lambda state: (state[1] < 1) & (state[2] > _SHORTEST * first[2]) & (state[3] < _MOST_TRIES), advance, first, xp
    )
    return Solved(system._replace(theta=theta, forcing=forcing + xp.zeros(())), orbit), done == 1


def shortest(system: System, orbit: Orbit) -> Orbit:
    """An orbit that goes round several times, cut to one."""
    for k in range(RETURNS, 1, -1):
        if system.forcing and np.round(np.exp(orbit.log_period) / system.forcing) % k:
            continue
        if (
            np.abs(interpolate(orbit.u, orbit.widths, (orbit.phases[:, -1] + 1 / k) % 1) - orbit.u[:, -1]).max()
            < _REPEATS * orbit.amplitude + 1e-10
        ):
            return Orbit(
                interpolate(orbit.u, orbit.widths, orbit.phases / k), orbit.widths, orbit.log_period - np.log(k)
            )
    return orbit


def polish(family: Family, solved: Solved) -> tuple[Solved, bool]:
    """Converge in NumPy, to the minimal period and on as large a mesh as that needs."""
    system = solved.system
    orbit, ok = converge(family, *solved)
    for _ in range(4):
        cut = shortest(system, orbit) if ok else solved.orbit
        shares = np.maximum(parts_needed(family, cut, _MESH_ERROR), least_intervals(cut, condense(family, system, cut)))
        if (cut is orbit or not ok) and (shares.max() < _FINE_ENOUGH or len(shares) >= MOST_INTERVALS):
            break
        count = min(max(int(_SPARE * shares.sum()), len(shares)), MOST_INTERVALS)
        orbit, ok = converge(family, system, remeshed(cut, count, shares), adaptations=0)
    return Solved(system, orbit), bool(ok)
