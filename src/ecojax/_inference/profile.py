"""Profile likelihoods."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support.notebook import as_html
from .._support.tables import table
from .descent import descend
from .likelihood import Likelihood
from .optimise import Optimum
from .uncertainty import Uncertainty

_MOST_STEPS = 25


@dataclass(frozen=True, repr=False)
class Profiles:
    """The best likelihood with each parameter in turn held at other values.

    Attributes:
        values: For each parameter, the values at which it was held.
        deviance: Twice the loss of log-likelihood at each.
        threshold: The deviance at the ends of an interval.
        intervals: The interval of each parameter. A side that the data leave open has the parameter's own limit.
        level: The intervals' probability.
        notes: A remark if a profile found a better optimum than the fit.
    """

    values: dict[str, np.ndarray]
    deviance: dict[str, np.ndarray]
    threshold: float
    intervals: dict[str, tuple[float, float]]
    level: float
    notes: tuple[str, ...]

    def plot(self, ax: Any = None) -> Any:
        """Draw a panel for each parameter, and return the axes."""
        from .._plotting.fits import plot_profiles

        return plot_profiles(self, ax)

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        rows = [(name, *ends) for name, ends in self.intervals.items()]
        return "\n".join([table(("parameter", f"{self.level:.0%} profile interval from", "to"), rows), *self.notes])


def profile(likelihood: Likelihood, optimum: Optimum, sure: Uncertainty, chosen: list[int], level: float) -> Profiles:
    """Walk outwards from the optimum, both ways in all chosen parameters at once, until the threshold is passed."""
    from scipy.interpolate import PchipInterpolator

    unknowns, t = likelihood.unknowns, sure.quantile(level)
    threshold = t**2 if np.isinf(sure.freedom) else likelihood.count * np.log1p(t**2 / sure.freedom)
    held, sign = np.repeat(chosen, 2), np.tile([-1.0, 1.0], len(chosen))
    lanes, spread = np.arange(len(held)), np.sqrt(np.diag(sure.covariance))[held]
    z, heading = np.tile(optimum.z, (len(held), 1)), np.clip(sure.covariance[held] / spread[:, None] ** 2, -3, 3)
    step, paths = np.minimum(0.3 * t * spread, 0.5), [[(optimum.z[k], 0.0)] for k in held]
    is_movable = np.arange(z.shape[1])[None] != held[:, None]
    # A noise near zero has hardly any slope in its logarithm, so it starts each step from where it has.
    is_lifted = is_movable & unknowns.is_noise
    for _ in range(_MOST_STEPS):
        move = (sign * step)[lanes, None]
        found = descend(
            lambda trial, _: likelihood(trial),
            np.where(is_lifted[lanes], np.maximum(z[lanes], sure.centre - 1), z[lanes] + move * heading[lanes]),
            30,
            1e-5,
            is_movable[lanes],
            is_noise=unknowns.is_noise,
        )
        for lane, new, cost in zip(lanes, found.z, found.at.cost):
            deviance = 2 * (cost - optimum.at.cost)
            rise = (np.sqrt(max(deviance, 0)) - np.sqrt(max(paths[lane][-1][1], 0))) / np.sqrt(threshold)
            if rise < 0.7:
                heading[lane], z[lane] = np.clip((new - z[lane]) / (sign * step)[lane], -5, 5), new
                paths[lane].append((new[held[lane]], deviance))
            step[lane] = min(
                step[lane] * np.clip(0.3 / max(rise, 1e-3), 0.25, 2.0), np.inf if unknowns.signed[held[lane]] else 2.0
            )
        lanes = np.array([lane for lane in lanes if paths[lane][-1][1] < 1.1 * threshold], dtype=int)
        if not len(lanes):
            break

    def natural(k: int, coordinates: Any) -> np.ndarray:
        return np.asarray(unknowns.values(np.asarray(coordinates)[:, None] * np.eye(z.shape[1])[k]))[:, k]

    def end(lane: int) -> float:
        places, deviance = np.array(paths[lane]).T
        if deviance[-1] < threshold:
            return float((unknowns.high if sign[lane] > 0 else unknowns.low)[held[lane]])
        distance = sign[lane] * (places - places[0])
        crossing = (
            PchipInterpolator(distance, np.sqrt(np.maximum(deviance, 0)))
            .solve(np.sqrt(threshold), extrapolate=False)
            .max()
        )
        return float(natural(held[lane], [places[0] + sign[lane] * crossing])[0])

    curves = {unknowns.names[k]: (k, np.array(paths[2 * i][:0:-1] + paths[2 * i + 1])) for i, k in enumerate(chosen)}
    better = [
        f"Along {name} the likelihood rises above the fit's. Fit again with more starts."
        for name, (_, c) in curves.items()
        if c[:, 1].min() < -0.1
    ]
    intervals = {name: (end(2 * i), end(2 * i + 1)) for i, name in enumerate(curves)}
    return Profiles(
        {name: natural(k, c[:, 0]) for name, (k, c) in curves.items()},
        {name: c[:, 1] for name, (_, c) in curves.items()},
        float(threshold),
        intervals,
        level,
        tuple(better),
    )
