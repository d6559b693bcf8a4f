"""Predictions of a fit, with bands."""

from typing import Any

import jax
import numpy as np

from .._models.inputs import require_cover
from .._support.errors import InputError
from .._support.tracing import floats
from .likelihood import Likelihood
from .optimise import Optimum
from .uncertainty import Uncertainty


def predict(likelihood: Likelihood, optimum: Optimum, sure: Uncertainty, run: int, ts: Any, level: float) -> Any:
    """The columns at the times ts, as an `xarray.Dataset`. The band is linear in z, in logarithms where it can be."""
    import xarray as xr

    runs, length = likelihood.runs, likelihood.runs.ts.shape[1]
    ts = floats("ts", ts)
    if ts.ndim != 1 or not ts.size or not (np.diff(np.append(runs.t0[run], ts)) >= 0).all():
        raise InputError(f"ts must be increasing times from t0 = {runs.t0[run]:g} on.")
    tables = jax.tree.map(lambda v: v[run], runs.tables)
    require_cover(likelihood.model, tables, float(runs.t0[run]), float(ts[-1]))
    # The compiled solve takes a fixed number of times, so longer lists go in several runs from the start.
    padded = np.append(ts, np.full(-len(ts) % length, ts[-1])).reshape(-1, length)
    pieces = jax.tree.map(lambda v: v[[run] * len(padded)], runs)._replace(ts=padded)
    out = likelihood.simulate(optimum.z[None], pieces)[0].reshape(padded.size, len(likelihood.series), -1)[: len(ts)]
    out = np.where(np.array(likelihood.observer.counted)[:, None], np.diff(out, axis=0, prepend=0), out)
    mean, slopes, own = out[..., 0], out[..., 1:], runs.free[run]
    coordinates = {"time": ts, "column": [s.name for s in likelihood.series]}
    if not likelihood.has_slopes:
        bands = dict.fromkeys(("low", "high", "observation_low", "observation_high"), np.nan * mean)
        return xr.Dataset(
            {name: (("time", "column"), v) for name, v in {"expected": mean, **bands}.items()}, coordinates
        )
    spread = np.sqrt((slopes @ sure.covariance[np.ix_(own, own)] * slopes).sum(axis=2).clip(0))
    positive = (mean > 0).all(axis=0) & (not likelihood.observer.family.has_signed)

    def moved(by: Any) -> np.ndarray:
        return np.where(
            positive, mean * np.exp(np.clip(by * spread / np.where(positive, mean, 1.0), -300, 300)), mean + by * spread
        )

    random, t = np.random.default_rng(0), sure.quantile(level)
    means = moved(random.normal(size=(4000, 1, 1)) * t / sure._replace(freedom=np.inf).quantile(level))
    inflation = 1.0 if np.isinf(sure.freedom) else np.sqrt(likelihood.count / sure.freedom)
    draws = [
        s.column.draw(
            np.nan_to_num(means[..., k]),
            float(np.ravel(likelihood.scale(s, optimum.at.scales))[0]) * inflation,
            np.random.default_rng(1),
        )
        for k, s in enumerate(likelihood.series)
    ]
    low, high = np.quantile(np.stack(draws, axis=2), [(1 - level) / 2, (1 + level) / 2], axis=0)
    found = {"expected": mean, "low": moved(-t), "high": moved(t), "observation_low": low, "observation_high": high}
    return xr.Dataset(
        {name: (("time", "column"), v) for name, v in found.items()},
        coordinates,
        {"level": level},
    )
