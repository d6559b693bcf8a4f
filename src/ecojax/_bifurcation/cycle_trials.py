"""Looking for stable cycles that no Hopf point leads to, by simulation."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import chain, pairwise, zip_longest
from typing import NamedTuple

import jax
import numpy as np

from .._cycles.guesses import from_trajectory, prepare_guess
from .._cycles.heteroclinic import DEEP, members_of_loops
from .._cycles.orbit import Solved
from .._cycles.seasons import Seasonal
from .._cycles.settle import engine_for, observe, settle, unseeded
from .._cycles.sighting import Outcome, Sighting
from .._integration.coordinates import Start, leave
from .._models.delays import is_delayed
from .._models.family import Family
from .._numerics.tracks import Track
from .._steady.atlas import Atlas
from .._steady.chart import chart_on
from .._steady.relax import GONE, Fate, Run, onto_totals
from .._steady.relax_delayed import with_full_stages
from .._steady.search import Search
from .._structure.varied import Varied
from .seasonal import Seasons

# The trials of a model without forcing, and of one with it, whose subharmonics may have small basins.
_MOST_TRIALS, _SEASONAL_TRIALS = 64, 256
# Those start up to this far from an equilibrium of the average, in logarithms, and take up to this many steps.
_SEASONAL_SPREADS, _SEASONAL_STEPS = (0.3, 0.6, 0.6, 1.0, 1.0, 1.5), 1500.0
# The solver steps of a trial between special points, and of one in a hole; and their tolerance.
_STEPS, _LONG_STEPS, _TOLERANCE = 5000.0, 40_000.0, 1e-7
# So many holes get a long trial, and so many trials run at once.
_MOST_HOLES, _THREADS = 6, 2
# A run keeps moving if it makes this many turns in its last window, and its logarithms span this much.
_MANY_TURNS, _WIDE = 8, 0.1
# A trial ends when the orbit returns this closely, and is used if it returns within the next.
_CLOSE_ENOUGH, _USABLE = 1e-3, 1e-2
# An orbit whose logarithms span less than this is an equilibrium.
_FLAT = 1e-3
# In the parameter's coordinate: the shortest stretch that gets a trial, and the length that gets one more.
_SHORTEST, _SPACING = 1e-4, 2.5
# Trials start this far from an equilibrium, in logarithms: close to one that repels, and far from any.
_CLOSE, _FAR = 0.02, 1.5
# A signed state moves by this share of its scale for each e-fold, and an invader arrives at the next.
_SIGNED_SHARE, _RARE = 0.3, 1e-3
# A simulated cycle is a known one if its logarithms lie this close to the range of one step of that branch.
_RESEMBLANCE = 0.01


Ground = Atlas | Seasons


class Trial(NamedTuple):
    """A coordinate of the parameter, a state to simulate from, and the most steps."""

    q: float
    x: np.ndarray
    steps: float = _STEPS
    is_in_hole: bool = False

    @classmethod
    def long(cls, q: float, x: np.ndarray) -> "Trial":
        """One for a place where something is known to be missing."""
        return cls(q, x, _LONG_STEPS)


def prepare_trials(varied: Varied) -> None:
    """Begin to compile the simulations, so that the branches can be followed meanwhile."""
    family, theta = varied.family, varied.theta
    start = unseeded(family, np.ones(family.n))
    start = start if varied.forcing is None else Seasonal.of(start, 1.0)
    observe.prepare(family, engine_for(family), varied.structure.laws, theta, start, _STEPS, _TOLERANCE)


def first_trials(atlas: Ground, effort: int) -> list[Trial]:
    """The trials that every diagram gets."""
    return _seasonal_trials(atlas, effort) if isinstance(atlas, Seasons) else _trials_between_points(atlas, effort)


def _seasonal_trials(atlas: Seasons, effort: int) -> list[Trial]:
    """One trial on each face, and the others around the fullest equilibria of the average, all along the range."""
    family, search, axis, random = atlas.family, atlas.search, atlas.axis, np.random.default_rng(0)
    count = _SEASONAL_TRIALS * effort
    places = random.permutation(axis.spread((np.arange(count) + 0.5) / count))
    faces = sorted((face for face in search.faces.masks if face.any()), key=np.sum, reverse=True)[: count // 4]
    start = search.scale if search.hint is None else np.where(search.hint != 0, search.hint, search.scale)
    trials = [Trial(float(axis.spread(0.5)), start * face, _SEASONAL_STEPS) for face in faces]
    for number, q in enumerate(places[len(trials) :]):
        nearest = min((abs(own - q) for own, _ in atlas.averages), default=0.0)
        nearby = [x for own, x in atlas.averages if abs(own - q) == nearest and x.any()] or [start]
        fullest = [x for x in nearby if np.count_nonzero(x) == max(map(np.count_nonzero, nearby))]
        x = fullest[random.integers(len(fullest))]
        # An invader can persist on a large cycle where it cannot on the average.
        x = np.where((x != 0) | family.signed, x, start * atlas.structure.interior)
        change = _SEASONAL_SPREADS[number % len(_SEASONAL_SPREADS)] * random.uniform(-1, 1, family.n)
        x = _displaced(search, x, np.where(family.signed, change / _SIGNED_SHARE, change))
        trials.append(Trial(float(q), x, _SEASONAL_STEPS))
    return trials


def _trials_between_points(atlas: Atlas, effort: int) -> list[Trial]:
    """Trials from the user's state, and from states near and far from equilibria.

    The values lie between the special points, so that no stretch is missed however short it is.
    """
    family, search, random = atlas.family, atlas.search, np.random.default_rng(0)
    edges = np.unique([0, atlas.axis.length, *(atlas.axis.coordinate(float(p.value)) for p in atlas.points)])
    places = [
        q
        for a, b in pairwise(edges)
        if b - a > _SHORTEST
        for q in np.linspace(a, b, 2 * int(1 + effort * (b - a) / _SPACING) + 1)[1::2]
    ]
    trials = [
        Trial(q, search.scale * random.uniform(0.2, 1, family.n) if search.hint is None else search.hint)
        for q in places
    ]
    rests = [rest for track in atlas.tracks for rest in _rests_on(track, places)]
    rests = sorted((rests[k] for k in random.permutation(len(rests))), key=lambda rest: -np.count_nonzero(rest.x))
    # What leaves an equilibrium ends on an attractor, often on one whose basin is otherwise hard to hit.
    arrivals = _RARE * search.scale * atlas.structure.interior
    invasions = [Trial(q, np.where(family.face_of(x), x, arrivals)) for q, x, _, is_invaded in rests if is_invaded]
    close, far = [], []
    for q, x, repels, _ in rests:
        if family.face_of(x).sum() - search.laws.number > (not is_delayed(family)):
            change = random.choice([-1, 1], family.n) * random.uniform(0.5, 1, family.n)
            close += [Trial(q, _displaced(search, x, side * _CLOSE * change)) for side in (1, -1) if repels]
            far += [Trial(q, _displaced(search, x, side * _FAR * change)) for side in (1, -1)]
    trials += filter(None, chain.from_iterable(zip_longest(close, invasions, far)))
    return trials[: _MOST_TRIALS * effort]


class _Rest(NamedTuple):
    """An equilibrium at a coordinate, whether it is unstable inside its face, and whether it can be invaded."""

    q: float
    x: np.ndarray
    repels: bool
    is_invaded: bool


def _rests_on(track: Track, places: Sequence[float]) -> Iterator[_Rest]:
    for a, b in pairwise(track.samples):
        for q in places:
            if (a.z[-1] - q) * (b.z[-1] - q) < 0:
                x = track.problem.state(a.z + (b.z - a.z) * (q - a.z[-1]) / (b.z[-1] - a.z[-1]))
                inner, outer = np.split(a.margins, [len(a.data.modes.values)])
                yield _Rest(q, x, bool((inner > 0).any()), bool((outer > 0).any() and x.any()))


def _displaced(search: Search, x: np.ndarray, change: np.ndarray) -> np.ndarray:
    """A state with its logarithms changed, and its signed states by a share of their scale."""
    return np.where(search.family.signed, x + _SIGNED_SHARE * change * search.scale, x * np.exp(change))


def trials_beside(tracks: Sequence[Track]) -> list[Trial]:
    """Trials on both sides of a cycle that repels in a plane, where it parts two basins."""
    trials = []
    for track in tracks:
        problem = track.problem
        repelling = [s for s in track.samples if problem.dimension == 1 and s.margins[0] > 0]
        for sample in repelling[len(repelling) // 4 :: len(repelling) // 2 + 1]:
            orbit = sample.data.orbit
            centre, start = orbit.mean(orbit.u), orbit.u[-1, -1]
            for factor in (1 - _CLOSE, 1 + _CLOSE):
                trials.append(
                    Trial(sample.z[-1], problem.chart.state(problem.family, centre + factor * (start - centre)))
                )
    return trials


def trials_in_holes(atlas: Ground, holes: Sequence[tuple[float, float]]) -> Iterator[list[Trial]]:
    """Rounds of trials in the middle of each range. The widest get a long one, if a simulation there keeps moving."""
    ends = sorted((atlas.axis.coordinate(np.array(hole)) for hole in holes), key=np.ptp, reverse=True)
    middles = [float(np.mean(own)) for own in ends]
    yield [Trial(q, atlas.search.community() * atlas.structure.interior, _STEPS, True) for q in middles]
    for q in middles:
        if q not in atlas.runs:
            # A rough simulation copes with stiffness, and can say what else happens.
            atlas.runs[q] = atlas.search.simulate(atlas.varied.theta_at(q))
    moving = [q for q in middles if atlas.runs[q].fate is Fate.MOVES]
    yield [Trial.long(q, atlas.runs[q].seeds[-2]) for q in moving[:_MOST_HOLES]]


@contextmanager
def simulations(atlas: Ground, trials: Sequence[Trial]) -> Iterator[list[Future[Sighting | None]]]:
    """What each trial will show. Compiled code frees the interpreter, so they run while branches are followed."""
    pool = ThreadPoolExecutor(_THREADS)
    try:
        yield [pool.submit(_simulated, atlas, trial) for trial in trials]
    finally:
        pool.shutdown(cancel_futures=True)


def on_totals(search: Search, theta: np.ndarray, x: np.ndarray) -> np.ndarray | None:
    """A state to simulate from that lies near x and has the conserved totals, if there is one."""
    family = search.family
    chart = chart_on(search.structure, np.asarray(family.face_of(x)), search.scale, search.reference)
    return onto_totals(family, chart, theta, with_full_stages(family, theta, x))


def _simulated(atlas: Ground, trial: Trial) -> Sighting | None:
    family, theta = atlas.family, atlas.varied.theta_at(trial.q)
    with np.errstate(all="ignore"):
        if (x := on_totals(atlas.search, theta, trial.x)) is None:
            return None
        period = atlas.varied.period_at(theta) or None
        seen = settle(family, atlas.search.laws, theta, x, trial.steps, _CLOSE_ENOUGH, _TOLERANCE, period=period)
    if seen.kind != Outcome.EQUILIBRIUM and seen.gap < _USABLE and not _is_full(family, seen):
        # A cycle on a face is seldom known from a Hopf point, so its guess can compile meanwhile.
        prepare_guess(family, theta, seen.start.plain if period else seen.start)
    return seen


def _is_full(family: Family, seen: Sighting) -> bool:
    return bool((seen.persists | family.tallies).all())


def probe(atlas: Ground, holes: Sequence[tuple[float, float]]) -> None:
    """Note a quick simulation in each range that has none, if it keeps moving. That spares a slower one."""
    for low, high in (atlas.axis.coordinate(np.array(hole)) for hole in holes):
        if not any(low < q < high for q in atlas.runs):
            trial = Trial(float(low + high) / 2, atlas.search.community() * atlas.structure.interior)
            _has_noted_motion(atlas, trial, _simulated(atlas, trial))


def guess_from(atlas: Ground, trial: Trial, seen: Sighting | None, known: Sequence[Track]) -> Solved | None:
    """A guess for the cycle that a trial has reached, unless that is none or a known one. Irregular runs are noted."""
    if seen is None:
        return None
    family, search, theta = atlas.family, atlas.search, atlas.varied.theta_at(trial.q)
    period, template = atlas.varied.period_at(theta), search.chart(theta, trial.x)._replace(region=None)
    is_moving = _has_noted_motion(atlas, trial, seen)
    if trial.is_in_hole and not is_moving and not period and _approaches_loop(atlas, theta, seen):
        atlas.runs[trial.q] = Run(Fate.LOOPS, trial.x, [])
    is_flat = (seen.high - seen.low).max() < _FLAT * seen.start.scale[~family.tallies].min()
    if seen.kind == Outcome.FAILED or not period and (is_flat or seen.kind == Outcome.EQUILIBRIUM):
        return None
    if not seen.gap < _USABLE or any(_resembles(seen, trial.q, track) for track in known):
        return None
    start = seen.start.plain if period else seen.start._replace(y=seen.origin)
    system, orbit = from_trajectory(family, theta, start, seen.persists, seen.period, template, period)
    chart = system.chart.on(atlas.structure, system.chart.present)
    u = np.where(family.signed, np.arcsinh(np.sinh(orbit.u) * chart.scale / search.scale), orbit.u)
    chart = chart._replace(scale=search.scale, reference=search.reference, rate=template.rate if period else chart.rate)
    return Solved(system._replace(chart=chart), orbit._replace(u=u))


def _has_noted_motion(atlas: Ground, trial: Trial, seen: Sighting | None) -> bool:
    """Keep a run among the atlas's if it still swings widely and often, with nobody on the way out."""
    if seen is None or is_delayed(atlas.family) or seen.kind != Outcome.UNRESOLVED or seen.turns < _MANY_TURNS:
        return False
    if not _WIDE < np.max((seen.high - seen.low) / seen.start.scale) < -GONE:
        return False
    x = np.asarray(leave(seen.start.y, seen.start.log))
    atlas.runs.setdefault(trial.q, Run(Fate.MOVES, x, [x, x]))
    return True


def _approaches_loop(atlas: Ground, theta: np.ndarray, seen: Sighting) -> bool:
    """Whether a run is on its way to a heteroclinic cycle."""
    family, peaks = atlas.family, np.log(atlas.search.scale)
    if is_delayed(family) or seen.kind != Outcome.UNRESOLVED or not (seen.start.log & (seen.low < peaks - DEEP)).any():
        return False

    def watch(rows: np.ndarray, starts: Start, steps: float) -> Sighting:
        start = Start(*(part[0] for part in starts))
        found = observe(family, engine_for(family), atlas.search.laws, theta, start, steps, _TOLERANCE)
        return jax.tree.map(lambda part: np.asarray(part)[None], found)

    starts = Start(*(np.asarray(part)[None] for part in seen.start))
    return bool(members_of_loops(family, watch, theta[None], starts, peaks[None]).any())


def _resembles(seen: Sighting, q: float, track: Track) -> bool:
    """Whether a simulated cycle is within the reach of one step of a branch."""
    chart = track.problem.chart
    if (chart.present != seen.persists).any():
        return False
    high = np.where(track.problem.family.signed, np.arcsinh(seen.high / chart.scale), seen.high * chart.present)
    period, forcing = seen.period, track.problem.system(q).forcing
    if forcing and round(float(period / forcing)) % (seasons := round(np.exp(track.samples[0].z[-2]))) == 0:
        # A transient can make a run repeat better after several periods than after one.
        period = seasons * forcing
    own = np.append(high, np.log(period))
    for a, b in pairwise(track.samples):
        if (a.z[-1] - q) * (b.z[-1] - q) > 0:
            continue
        ends = np.array([np.append(sample.data.high, sample.data.orbit.log_period) for sample in (a, b)])
        if (np.abs(own - ends.mean(axis=0)) < np.ptp(ends, axis=0) / 2 + _RESEMBLANCE).all():
            return True
    return False
