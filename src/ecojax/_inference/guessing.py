"""Other guesses, for one that is off by a unit of time or by the size of the population.

Far from the optimum the likelihood is a plateau, and shows no way. But in a model that suits its data, every parameter
changes some state noticeably within the data's span, every state is changed, and every column has its observed size.
The logarithms of these effects are nearly linear in those of the parameters, and need no solve.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.kernels import Effort, run_kernel_on_rows
from .._models.base import vector_field
from .._support.arrays import Floats, State, Vector
from .free import START_TIME
from .likelihood import Likelihood
from .observer import Observer, Run

# Within the data's span, a parameter changes some logarithm by about one of these.
_PACES = (3.0, 15.0, 75.0)
# The changes that are tried along a direction, in powers of ten; and how often all directions are tried.
_CHANGES, _SWEEPS = np.arange(-16, 16.1, 0.25), 6
# One parameter alone is moved only while its effect is off by more than this many powers of ten.
_LEEWAY = 0.7
# The cost of moving a parameter by a power of ten, which settles ties; and the most that one effect is counted as off.
_RELUCTANCE, _FARTHEST = 0.02, 40.0
# Effects are read at these shares of a typical state, since at any one state some may cancel.
_LEVELS = np.array([1.0, 0.37])
# An unobserved population that starts at zero is taken to be this share of the largest.
_UNSEEN = 0.01
# There are no other guesses for more free names in a run than this.
MOST_NAMES = 40


def _effects(observer: Observer, shared: tuple[Any, Run, State, State], free: Vector) -> list[Floats]:
    """At a typical state: the growth rates, their slopes in the logarithms of the free names and of the states, and the
    columns at the start."""
    leaves, run, typical, first = shared

    def state_from(seen: State, x0: State) -> State:
        own = jnp.where(seen > 0, seen, x0[: len(seen)])
        return jnp.append(jnp.where(own == 0, _UNSEEN * jnp.abs(own).max(), own), x0[len(seen) :])

    subject, n = observer.subject(leaves, run._replace(free=free)), observer.family.n
    x, time = state_from(typical, subject.x0), run.ts.mean()

    def growth(of_free: Vector, of_states: State) -> tuple[State, State]:
        model = observer.subject(leaves, run._replace(free=free * of_free)).model
        states = (x[:n] * of_states)[None] * _LEVELS[:, None]
        rates = (jax.vmap(lambda own: vector_field(model, time, own))(states) / states).ravel()
        return rates, rates

    slopes, rates = jax.jacfwd(growth, (0, 1), has_aux=True)(jnp.ones_like(free), jnp.ones(n))
    start = state_from(first, subject.x0)
    flows = subject.family.rates_of(subject.leaves, run.ts[0], start)[n:]
    return [rates, *slopes, subject.columns(run.ts[0], jnp.append(start[:n], flows))]


class _Balance:
    """How far some values of the first run's free names are from suiting the data."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._observer, unknowns, runs = likelihood.observer, likelihood.unknowns, likelihood.runs
        index = int(np.bincount(np.concatenate([own.run for own in likelihood.series])).argmax())
        run, n = likelihood.run_at(unknowns.coordinates(unknowns.start), index), likelihood.observer.family.n
        self.guess, self._span = np.asarray(run.free), float(runs.ts[index, -1] - runs.t0[index]) or 1.0
        typical, first, self._sizes = np.zeros(n), np.zeros(n), np.full(len(likelihood.series), np.nan)
        for k, (own, state) in enumerate(zip(likelihood.series, self._observer.direct)):
            seen = np.abs(own.column.y / own.column.trials)[own.run == index]
            if not (seen > 0).any():
                continue
            if state >= 0 and not self._observer.counted[k]:
                typical[state], first[state] = np.quantile(seen[seen > 0], 0.75), seen[seen > 0][0]
            self._sizes[k] = seen[seen > 0][0] * (len(seen) / self._span if self._observer.counted[k] else 1.0)
        self._shared = (likelihood.leaves, run, typical, first)
        slots = [slot for slot in self._observer.free for _ in range(slot.size)]
        self.is_start = np.array([slot.name.endswith("(0)") for slot in slots])
        is_time = np.array([slot.name == START_TIME and self._observer.fits_start for slot in slots])
        self.is_kept = unknowns.is_noise[runs.free[index]] | is_time
        # A start that is observed is the observation, whatever its guess was.
        for k, slot in enumerate(slots):
            if self.is_start[k] and (seen := first[self._observer.family.states.index(slot.name[:-3])]) > 0:
                self.guess[k], self.is_kept[k] = seen * (np.sign(self.guess[k]) or 1.0), True
        self._low, self._high = unknowns.low[runs.free[index]], unknowns.high[runs.free[index]]
        self._matters = self._strongest(self._at(self.guess[None])[1])[0] > 0

    def _strongest(self, slopes: np.ndarray) -> np.ndarray:
        """For each row, the largest effect of each free name, and then the largest on each state."""
        sizes = np.abs(slopes).reshape(len(slopes), len(_LEVELS), -1, slopes.shape[-1]).max(axis=1)
        return np.hstack([sizes.max(axis=1), sizes.max(axis=2)])

    def _at(self, values: np.ndarray) -> list[np.ndarray]:
        return run_kernel_on_rows(_effects, (self._observer,), self._shared, values, effort=Effort.NONE)

    def values(self, powers: np.ndarray) -> np.ndarray:
        """The guess times some powers of ten. A value that would pass a bound stops halfway."""
        moved = self.guess * 10.0**powers
        inside = np.where(moved >= self._high, (self.guess + self._high) / 2, moved)
        return np.where(moved <= self._low, (self.guess + self._low) / 2, inside)

    def units(self) -> np.ndarray:
        """The power of the unit of time in each free name, and that of the unit of population."""
        random = np.random.default_rng(0)
        leaves, run, typical, first = self._shared
        # The powers hold at any values, so they are read where no term is negligible.
        values = np.sign(self.guess) * random.uniform(0.5, 2, (8, len(self.guess)))
        found = [
            run_kernel_on_rows(_effects, (self._observer,), (leaves, run, state, first), values, effort=Effort.NONE)
            for state in random.uniform(0.5, 2, (4, len(typical)))
        ]
        rates, of_free, of_states = (np.concatenate([own[k] for own in found]) for k in range(3))
        wanted = np.stack([rates.ravel(), -of_states.sum(axis=2).ravel()], axis=1)
        matrix, wanted = np.nan_to_num(of_free.reshape(len(wanted), -1)), np.nan_to_num(wanted)
        powers = np.linalg.lstsq(matrix * ~self.is_kept, wanted, rcond=1e-9)[0].T
        powers[1] += ~self._matters[: len(self.guess)] & ~self.is_kept & self.is_start
        return np.round(powers, 2)

    def cost(self, powers: np.ndarray, pace: float, leeway: float) -> np.ndarray:
        """The squares of how many powers of ten each effect is off by."""
        _, of_free, _, columns = self._at(self.values(powers))
        effects = self._strongest(of_free)[:, self._matters] * self._span / pace
        ratios = np.hstack([effects, np.abs(columns / self._sizes)[:, np.isfinite(self._sizes)]])
        off = np.nan_to_num(np.abs(np.log10(ratios)), nan=_FARTHEST).clip(leeway, _FARTHEST) - leeway
        return (off**2).sum(axis=1) + _RELUCTANCE * np.abs(powers).sum(axis=1)

    def sized(self, units: np.ndarray) -> np.ndarray:
        """The powers of ten that give the observed size to each name that is itself a size, as a capacity is.

        Far below that size, a capacity and a rate can have a fitting effect together although both are wrong.
        """
        typical = self._shared[2]
        is_size = (units[0] == 0) & (units[1] != 0) & ~self.is_start
        if not typical.any():
            return np.zeros(len(is_size))
        level = np.log10(typical[typical > 0]).mean()
        return np.where(is_size, np.nan_to_num(units[1] * level - np.log10(np.abs(self.guess)), posinf=0.0), 0.0)

    def best_along(self, directions: np.ndarray, pace: float, leeway: float, powers: Any = 0.0) -> np.ndarray:
        """The powers of ten that balance the guess, from the best move along any one direction at a time."""
        powers = np.broadcast_to(powers, self.guess.shape)
        for _ in range(_SWEEPS * len(directions)):
            trials = (powers + _CHANGES[:, None, None] * directions).reshape(-1, len(powers))
            best = trials[np.argmin(self.cost(trials, pace, leeway))]
            if np.array_equal(best, powers):
                break
            powers = best
        return powers


def other_guesses(likelihood: Likelihood) -> np.ndarray:
    """Rows of values for the unknowns: the guess in other units, and with single parameters moved as well."""
    with np.errstate(all="ignore"):
        balance = _Balance(likelihood)
        units, single = balance.units(), np.eye(len(balance.guess))[~balance.is_kept]
        found = [balance.best_along(units, pace, 0.0) for pace in _PACES]
        found += [balance.best_along(np.vstack([units, single]), pace, _LEEWAY) for pace in _PACES]
        if (sized := balance.sized(units)).any():
            found += [balance.best_along(units[:1], pace, 0.0, sized) for pace in _PACES]
        found += [balance.best_along(single, pace, _LEEWAY) for pace in _PACES[:2] if len(single)]
        factors = np.nan_to_num(balance.values(np.unique(found, axis=0)) / balance.guess, nan=1.0)
    unknowns = likelihood.unknowns
    # Every group's own value moves as the first's does.
    guesses = np.tile(unknowns.start, (len(factors), 1))
    for places in likelihood.runs.free:
        own = np.where(balance.is_start & balance.is_kept, balance.guess, unknowns.start[places])
        guesses[:, places] = own * factors
    return np.where((guesses > unknowns.low) & (guesses < unknowns.high), guesses, unknowns.start)
