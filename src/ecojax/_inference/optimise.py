"""Finding the optimum: Levenberg–Marquardt steps on a batch of starts, over a growing horizon."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._support.errors import NumericalError
from .likelihood import Likelihood, Quadratic

# Two starts agree if their log-likelihoods are this close. The search ends when this many agree with the best.
AGREE, _ENOUGH = 0.05, 3
# The starts in one round, the most rounds, and the most starts that are run together.
_ROUND, _MOST_ROUNDS, _WIDEST_BATCH = 6, 8, 32
# The spread of the first round's starts, in the coordinates z, and those that later rounds choose from.
_FIRST_SPREAD, _LATER_SPREADS = 0.7, (0.4, 1.0, 1.6)
# A coordinate moves at most this far from its start, and at most this far in one step.
_REACH, _LONGEST_STEP = 25.0, 1.5
# The damping at first, at least, at least after a poor step, when a small gain is accepted, and when a start is lost.
_FIRST_DAMPING, _LEAST_DAMPING, _AFTER_A_POOR_STEP, _HEAVY_DAMPING, _HOPELESS = 1e-3, 1e-12, 1e-4, 1e3, 1e7
# A step is good, or fair, if it gains this share of what was expected.
_GOOD, _FAIR = 0.6, 0.2
# This share of the mean information keeps a singular system solvable.
_RIDGE = 1e-13
# A gain in log-likelihood below this changes no conclusion.
_SMALL_GAIN = 1e-3
# After this many steps, a start is dropped if this many times its expected gain leaves it this far behind the best.
_GRACE, _OPTIMISM, _BEHIND = 12, 30, 2
# The first horizon has this many observations for each unknown, and at least this share of the time. Each grows so.
_FIRST_OBSERVATIONS, _FIRST_SHARE, _GROWTH = 1.3, 0.01, 1.7
# The stiffness of the spring that holds a start on a short horizon.
_SPRING = 0.3
# The solver's tolerance, the most steps and the gain at which to stop: on a horizon, on all the data, and at the end.
_ON_A_HORIZON, _ON_ALL_DATA = (1e-5, 15, 0.2), (1e-7, 80, _SMALL_GAIN)
_FINAL_STEPS, _FINAL_GAIN = 300, 1e-10
# A trial point may take this many times the solver steps of the guess, which is tried with each of these budgets.
STEP_ALLOWANCE, BUDGETS = 30, (3e2, 3e3, 3e4, 3e5)
NO_START = (
    "The model could not be solved, or gave no finite likelihood, at any start. "
    "Check it with ej.simulate at the starting values, which says where it fails."
)


class Descent(NamedTuple):
    """Where a batch of starts has got to."""

    z: np.ndarray
    at: Quadratic
    converged: np.ndarray


def descend(
    cost_at: Callable[[np.ndarray, np.ndarray], Quadratic],
    z: np.ndarray,
    steps: int,
    tolerance: float,
    movable: Any = True,
    prune: bool = False,
) -> Descent:
    """Minimise from each row of z, until the cost that a full step would gain is below `tolerance`.

    `cost_at(z, which)` gets the rows that are still moving. A step that fails or gains nothing is retried shorter.
    With `prune`, a row stops once it has merged with a better one, or cannot catch up.
    """
    z, origin, eye = z.copy(), z.copy(), np.eye(z.shape[1])
    movable = np.broadcast_to(movable, z.shape)
    at = Quadratic(*map(np.array, cost_at(z, np.arange(len(z)))))
    damping, converged, active = np.full(len(z), _FIRST_DAMPING), np.zeros(len(z), bool), np.isfinite(at.cost)
    for count in range(steps):
        free = movable & ~((np.abs(z - origin) >= _REACH) & ((z - origin) * at.gradient < 0))
        gradient, information = at.gradient * free, at.information * free[:, None] * free[:, :, None]
        size = np.einsum("sii->s", information)[:, None, None] / z.shape[1] + 1e-30

        def step(
            extra: Any, gradient: np.ndarray = gradient, information: np.ndarray = information, size: np.ndarray = size
        ) -> np.ndarray:
            return -np.linalg.solve(information + (extra + _RIDGE * size) * eye, gradient[:, :, None])[:, :, 0]

        # The gain is judged for a step of at most about 1, so that a parameter that runs off to a limit can stop.
        gain = -0.5 * np.einsum("si,si->s", gradient, step(np.full((len(z), 1, 1), _SMALL_GAIN)))
        converged |= active & ((gain < tolerance) | (damping > _HEAVY_DAMPING) & (gain < _SMALL_GAIN))
        active &= ~converged & (damping < _HOPELESS)
        if prune and count >= _GRACE:
            active &= ~(at.cost - _OPTIMISM * gain > at.cost.min() + _BEHIND)
        which = np.flatnonzero(active)
        if not len(which):
            break
        change = step(damping[:, None, None] * np.minimum(size, 1e3 * np.sqrt(size)) * 0.1)
        change = (change / np.maximum(1.0, np.abs(change).max(axis=1, keepdims=True) / _LONGEST_STEP))[which]
        expected = -np.einsum(
            "si,si->s", change, gradient[which] + 0.5 * (information[which] @ change[:, :, None])[:, :, 0]
        )
        new = cost_at(z[which] + change, which)
        quality = (at.cost[which] - new.cost) / (expected + 1e-300)
        better = quality > 0
        z[which[better]] += change[better]
        for old, value in zip(at, new):
            old[which[better]] = value[better]
        raised = np.maximum(damping[which] * np.where(better, 3, 8), _AFTER_A_POOR_STEP)
        changed = np.select([quality > _GOOD, quality > _FAIR], [damping[which] / 8, damping[which]], raised)
        damping[which] = np.maximum(changed, _LEAST_DAMPING)
    return Descent(z, at, converged)


class Optimum(NamedTuple):
    """The best z with its quadratic, and the cost that each start ended at."""

    z: np.ndarray
    at: Quadratic
    converged: bool
    costs: np.ndarray


def _horizons(likelihood: Likelihood) -> list[float]:
    """Shares of the time that at first hold a few more observations than there are unknowns."""
    runs = likelihood.runs
    shares = np.sort(
        np.concatenate(
            [
                ((runs.ts - runs.t0[:, None]) / (runs.ts[:, -1:] - runs.t0[:, None] + 1e-300))[s.run, s.place]
                for s in likelihood.series
            ]
        )
    )
    times = np.unique(shares)
    share = max(
        shares[min(int(_FIRST_OBSERVATIONS * runs.free.shape[1]), len(shares) - 1)],
        times[min(3, len(times) - 1)],
        _FIRST_SHARE,
    )
    stages = int(np.ceil(np.log(1 / share) / np.log(_GROWTH)))
    return list(np.geomspace(share, 1, stages + 1))


def _from_starts(likelihood: Likelihood, z: np.ndarray, grow: np.ndarray) -> Descent:
    """An oscillating model is first fitted to the beginning of the data, where it cannot yet be out of phase."""
    rough, z = max(likelihood.request["rtol"], _ON_A_HORIZON[0]), z.copy()
    for share in _horizons(likelihood):
        chosen = np.flatnonzero(grow | (share == 1))
        anchor = z[chosen]

        def tethered(
            trial: np.ndarray, which: np.ndarray, share: float = share, anchor: np.ndarray = anchor
        ) -> Quadratic:
            # Few data leave some directions open, and a weak spring keeps those from wandering.
            at, pull = likelihood(trial, np.full(len(trial), share), rough), trial - anchor[which]
            return Quadratic(
                at.cost + _SPRING / 2 * (pull**2).sum(axis=1),
                at.gradient + _SPRING * pull,
                at.information + _SPRING * np.eye(z.shape[1]),
                at.scales,
            )

        if len(chosen):
            z[chosen] = descend(tethered, anchor, *_ON_A_HORIZON[1:]).z
    return descend(
        lambda trial, _: likelihood(trial, None, max(likelihood.request["rtol"], _ON_ALL_DATA[0])),
        z,
        *_ON_ALL_DATA[1:],
        prune=True,
    )


def search(likelihood: Likelihood, starts: int | None, seed: int, tick: Callable[[int], Any]) -> Optimum:
    """Rounds of starts around the user's guess, until three agree on the best optimum or the budget is used."""
    unknowns, random = likelihood.unknowns, np.random.default_rng(seed)
    guess = unknowns.coordinates(unknowns.start)
    for likelihood.most_steps in BUDGETS:  # noqa: B020
        if np.isfinite(likelihood(guess[None]).cost[0]):
            likelihood.most_steps *= STEP_ALLOWANCE
            break
    else:
        likelihood.most_steps = 3e4
    # Wild starts are often stiff, and lead nowhere. They get the hybrid solver if the guess needs it, or a round fails.
    likelihood.tries_hybrid = likelihood.has_wanted_hybrid
    # A network has many optima that are as good as each other, so its starts need not agree.
    starts = starts or (_ROUND if unknowns.is_weight.any() else None)
    zs, costs = np.zeros((0, len(guess))), np.zeros(0)
    while len(costs) < (starts or _MOST_ROUNDS * _ROUND):
        count = min(starts - len(costs), _WIDEST_BATCH) if starts else _ROUND
        number = len(costs) + np.arange(count)
        centres = np.where(
            ((number >= _ROUND) & (number % 3 == 2))[:, None], zs[np.argmin(costs)] if len(costs) else guess, guess
        )
        spread = np.where(
            number < 2, 0.0, np.where(number < _ROUND, _FIRST_SPREAD, random.choice(_LATER_SPREADS, count))
        )
        found = _from_starts(
            likelihood, centres + spread[:, None] * random.normal(size=centres.shape), number % _ROUND != 1
        )
        zs, costs = np.vstack([zs, found.z]), np.append(costs, found.at.cost)
        tick(count)
        if not starts and np.isfinite(costs.min()) and (costs < costs.min() + AGREE).sum() >= _ENOUGH:
            break
        likelihood.tries_hybrid = True
    likelihood.tries_hybrid = True
    if not np.isfinite(costs.min()):
        raise NumericalError(NO_START)
    # A network's weights creep on for ever, with no change in what it predicts.
    gain = _SMALL_GAIN if unknowns.is_weight.any() else _FINAL_GAIN
    best = descend(lambda trial, _: likelihood(trial), zs[[np.argmin(costs)]], _FINAL_STEPS, gain)
    return Optimum(best.z[0], Quadratic(*(v[0] for v in best.at)), bool(best.converged[0]), costs)
