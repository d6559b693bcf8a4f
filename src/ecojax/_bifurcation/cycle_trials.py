"""Looking for stable cycles that no Hopf point leads to, by simulation."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._cycles.guesses import from_trajectory
from .._cycles.orbit import Solved
from .._cycles.settle import engine_for, observe, settle, unseeded
from .._cycles.sighting import Outcome, Sighting
from .._models.delays import is_delayed
from .._numerics.tracks import Track
from .._steady.atlas import Atlas
from .._steady.relax import Fate, onto_totals
from .._steady.relax_delayed import with_full_stages
from .._structure.varied import Varied

_MOST_TRIALS = 32
# The solver steps of a trial between special points, and of one in a hole; and their tolerance.
_STEPS, _STEPS_IN_A_HOLE, _TOLERANCE = 5000.0, 40_000.0, 1e-7
# A trial ends when the orbit returns this closely, and is used if it returns within the next.
_CLOSE_ENOUGH, _USABLE = 1e-3, 1e-2
# An orbit whose logarithms span less than this is an equilibrium.
_FLAT = 1e-3
# In the parameter's coordinate: the shortest stretch that gets a trial, and the length that gets one more.
_SHORTEST, _SPACING = 1e-4, 2.5
# Trials start this far from an equilibrium, in logarithms: close to one that repels, and far from any.
_CLOSE, _FAR = 0.02, 1.5
# A simulated cycle is a known one if its logarithms lie this close to the range of one step of that branch.
_RESEMBLANCE = 0.01


class Trial(NamedTuple):
    """A coordinate of the parameter, a state to simulate from, and the most steps."""

    q: float
    x: np.ndarray
    steps: float = _STEPS


def prepare_trials(varied: Varied) -> None:
    """Begin to compile the simulations, so that the branches can be followed meanwhile."""
    family, theta = varied.family, varied.theta
    start = unseeded(family, np.ones(family.n))
    observe.prepare(family, engine_for(family), varied.structure.laws, theta, start, _STEPS, _TOLERANCE)


def trials_between_points(atlas: Atlas) -> list[Trial]:
    """Trials from the user's state, and from states near and far from equilibria.

    The values lie between the special points, so that no stretch is missed however short it is.
    """
    family, search, random = atlas.family, atlas.search, np.random.default_rng(0)
    edges = np.unique([0, atlas.axis.length, *(atlas.axis.coordinate(float(p.value)) for p in atlas.points)])
    places = [
        q
        for a, b in pairwise(edges)
        if b - a > _SHORTEST
        for q in np.linspace(a, b, 2 * int(1 + (b - a) / _SPACING) + 1)[1::2]
    ]
    trials = [
        Trial(q, search.scale * random.uniform(0.2, 1, family.n) if search.hint is None else search.hint)
        for q in places
    ]
    equilibria = [
        (q, track.problem.state(a.z + (b.z - a.z) * (q - a.z[-1]) / (b.z[-1] - a.z[-1])), a.margins[0] > 0)
        for track in atlas.tracks
        if track.problem.chart.present.sum() - search.laws.number > (not is_delayed(family))
        for a, b in pairwise(track.samples)
        for q in places
        if (a.z[-1] - q) * (b.z[-1] - q) < 0
    ]
    order = sorted(random.permutation(len(equilibria)), key=lambda k: -np.count_nonzero(equilibria[k][1]))
    for spread in (_CLOSE, _FAR):
        for q, x, repels in (equilibria[k] for k in order):
            change = spread * random.choice([-1, 1], family.n) * random.uniform(0.5, 1, family.n)
            if repels or spread == _FAR:
                trials.append(Trial(q, np.where(family.signed, x + 0.3 * change * search.scale, x * np.exp(change))))
    return trials[:_MOST_TRIALS]


def trials_in_holes(atlas: Atlas, holes: Sequence[tuple[float, float]]) -> list[Trial]:
    """A long trial in the middle of each range, unless a rough simulation there does not keep moving."""
    middles = [float(np.mean(atlas.axis.coordinate(np.array(hole)))) for hole in holes]
    for q in middles:
        atlas.runs[q] = atlas.search.simulate(atlas.varied.theta_at(q))
    moving = [q for q in middles if atlas.runs[q].fate is Fate.MOVES]
    return [Trial(q, atlas.runs[q].seeds[-2], _STEPS_IN_A_HOLE) for q in moving]


def simulated_cycle(atlas: Atlas, trial: Trial, known: Sequence[Track]) -> Solved | None:
    """A guess for the cycle that a trial reaches, unless it reaches none or a known one."""
    family, search, theta = atlas.family, atlas.search, atlas.varied.theta_at(trial.q)
    template = search.chart(theta, trial.x)._replace(region=None)
    if (x := onto_totals(family, template, theta, with_full_stages(family, theta, trial.x))) is None:
        return None
    seen = settle(family, search.laws, theta, x, trial.steps, _CLOSE_ENOUGH, _TOLERANCE)
    returns = seen.kind in (Outcome.CYCLE, Outcome.UNRESOLVED) and seen.gap < _USABLE
    is_flat = (seen.high - seen.low).max() < _FLAT * seen.start.scale[~family.tallies].min()
    if not returns or is_flat or any(_resembles(seen, trial.q, track) for track in known):
        return None
    system, orbit = from_trajectory(
        family, theta, seen.start._replace(y=seen.origin), seen.persists, seen.period, template
    )
    chart = system.chart.on(atlas.structure, system.chart.present)
    u = np.where(family.signed, np.arcsinh(np.sinh(orbit.u) * chart.scale / search.scale), orbit.u)
    chart = chart._replace(scale=search.scale, reference=search.reference)
    return Solved(system._replace(chart=chart), orbit._replace(u=u))


def _resembles(seen: Sighting, q: float, track: Track) -> bool:
    """Whether a simulated cycle is within the reach of one step of a branch."""
    chart = track.problem.chart
    if (chart.present != seen.persists).any():
        return False
    high = np.where(track.problem.family.signed, np.arcsinh(seen.high / chart.scale), seen.high * chart.present)
    own = np.append(high, np.log(seen.period))
    for a, b in pairwise(track.samples):
        ends = np.array([np.append(sample.data.high, sample.z[-2]) for sample in (a, b)])
        is_between = (a.z[-1] - q) * (b.z[-1] - q) <= 0
        if is_between and (np.abs(own - ends.mean(axis=0)) < np.ptp(ends, axis=0) / 2 + _RESEMBLANCE).all():
            return True
    return False
