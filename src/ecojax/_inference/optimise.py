"""Finding the optimum: Levenberg–Marquardt steps on a batch of starts, over a growing horizon."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._support.errors import NumericalError
from .likelihood import Likelihood, Quadratic

AGREE = 0.01  # two starts agree if their log-likelihoods are this close
_ROUND = 6
_REACH = 25.0


class Descent(NamedTuple):
    """Where a batch of starts has got to."""

    z: np.ndarray
    at: Quadratic
    converged: np.ndarray


def descend(
    evaluate: Callable[[np.ndarray, np.ndarray], Quadratic],
    z: np.ndarray,
    steps: int,
    tolerance: float,
    movable: Any = True,
    prune: bool = False,
) -> Descent:
    """Minimise from each row of z, until the cost that a full step would gain is below `tolerance`.

    `evaluate(z, which)` gets the rows that are still moving. A step that fails or gains nothing is retried shorter.
    With `prune`, a row stops once it has merged with a better one, or cannot catch up.
    """
    z, origin, eye = z.copy(), z.copy(), np.eye(z.shape[1])
    movable = np.broadcast_to(movable, z.shape)
    at = Quadratic(*map(np.array, evaluate(z, np.arange(len(z)))))
    damping, converged, active = np.full(len(z), 1e-3), np.zeros(len(z), bool), np.isfinite(at.cost)
    for count in range(steps):
        free = movable & ~((np.abs(z - origin) >= _REACH) & ((z - origin) * at.gradient < 0))
        gradient, information = at.gradient * free, at.information * free[:, None] * free[:, :, None]
        size = np.einsum("sii->s", information)[:, None, None] / z.shape[1] + 1e-30

        def step(
            extra: Any, gradient: np.ndarray = gradient, information: np.ndarray = information, size: np.ndarray = size
        ) -> np.ndarray:
            return -np.linalg.solve(information + (extra + 1e-13 * size) * eye, gradient[:, :, None])[:, :, 0]

        # The gain is judged for a step of at most about 1, so that a parameter that runs off to a limit can stop.
        gain = -0.5 * np.einsum("si,si->s", gradient, step(np.full((len(z), 1, 1), 1e-3)))
        converged |= active & ((gain < tolerance) | (damping > 1e3) & (gain < 1e-3))
        active &= ~converged & (damping < 1e7)
        if prune and count > 3:
            best = np.argmin(at.cost)
            active &= ~(at.cost - 30 * gain > at.cost[best] + 2) | (count < 12)
        which = np.flatnonzero(active)
        if not len(which):
            break
        change = step(damping[:, None, None] * np.minimum(size, 1e3 * np.sqrt(size)) * 0.1)
        change = (change / np.maximum(1.0, np.abs(change).max(axis=1, keepdims=True) / 1.5))[which]
        expected = -np.einsum(
            "si,si->s", change, gradient[which] + 0.5 * (information[which] @ change[:, :, None])[:, :, 0]
        )
        new = evaluate(z[which] + change, which)
        quality = (at.cost[which] - new.cost) / (expected + 1e-300)
        better = quality > 0
        z[which[better]] += change[better]
        for old, value in zip(at, new):
            old[which[better]] = value[better]
        damping[which] = np.maximum(
            np.where(
                quality > 0.6,
                damping[which] / 8,
                np.where(quality > 0.2, damping[which], np.maximum(damping[which] * np.where(better, 3, 8), 1e-4)),
            ),
            1e-12,
        )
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
    share = max(shares[min(int(1.3 * runs.free.shape[1]), len(shares) - 1)], times[min(3, len(times) - 1)], 0.01)
    stages = int(np.ceil(np.log(1 / share) / np.log(1.7)))
    return list(np.geomspace(share, 1, stages + 1))


def _from_starts(likelihood: Likelihood, z: np.ndarray, grow: np.ndarray) -> Descent:
    """An oscillating model is first fitted to the beginning of the data, where it cannot yet be out of phase."""
    rough, z = max(likelihood.request["rtol"], 1e-5), z.copy()
    for share in _horizons(likelihood):
        chosen = np.flatnonzero(grow | (share == 1))
        anchor = z[chosen]

        def tethered(
            trial: np.ndarray, which: np.ndarray, share: float = share, anchor: np.ndarray = anchor
        ) -> Quadratic:
            # Few data leave some directions open, and a weak spring keeps those from wandering.
            at, pull = likelihood(trial, np.full(len(trial), share), rough), trial - anchor[which]
            return Quadratic(
                at.cost + 0.15 * (pull**2).sum(axis=1),
                at.gradient + 0.3 * pull,
                at.information + 0.3 * np.eye(z.shape[1]),
                at.scales,
            )

        if len(chosen):
            z[chosen] = descend(tethered, anchor, 15, 0.2).z
    return descend(
        lambda trial, _: likelihood(trial, None, max(likelihood.request["rtol"], 1e-7)), z, 80, 1e-3, prune=True
    )


def search(likelihood: Likelihood, starts: int | None, seed: int, tick: Callable[[int], Any]) -> Optimum:
    """Rounds of starts around the user's guess, until three agree on the best optimum or the budget is used."""
    unknowns, random = likelihood.unknowns, np.random.default_rng(seed)
    guess = unknowns.coordinates(unknowns.start)
    # A trial point may take 30 times the steps that the guess takes. Beyond that it counts as failed.
    for likelihood.most_steps in (3e2, 3e3, 3e4, 3e5):  # noqa: B020
        if np.isfinite(likelihood(guess[None]).cost[0]):
            likelihood.most_steps *= 30
            break
    else:
        likelihood.most_steps = 3e4
    zs, costs = np.zeros((0, len(guess))), np.zeros(0)
    while len(costs) < (starts or 8 * _ROUND):
        count = min(starts - len(costs), 32) if starts else _ROUND
        number = len(costs) + np.arange(count)
        centres = np.where(
            ((number >= _ROUND) & (number % 3 == 2))[:, None], zs[np.argmin(costs)] if len(costs) else guess, guess
        )
        spread = np.where(number < 2, 0.0, np.where(number < _ROUND, 0.7, random.choice([0.4, 1.0, 1.6], count)))
        found = _from_starts(likelihood, centres + spread[:, None] * random.normal(size=centres.shape), number % 6 != 1)
        zs, costs = np.vstack([zs, found.z]), np.append(costs, found.at.cost)
        tick(count)
        if not starts and np.isfinite(costs.min()) and (costs < costs.min() + 5 * AGREE).sum() >= 3:
            break
    if not np.isfinite(costs.min()):
        raise NumericalError(
            "The model could not be solved, or gave no finite likelihood, at any start. "
            'Check it with ej.simulate at the starting values; if it is stiff, pass solver="stiff".'
        )
    best = descend(lambda trial, _: likelihood(trial), zs[[np.argmin(costs)]], 300, 1e-10)
    return Optimum(best.z[0], Quadratic(*(v[0] for v in best.at)), bool(best.converged[0]), costs)
