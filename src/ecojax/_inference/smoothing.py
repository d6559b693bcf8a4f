"""Bands of a fit with process noise.

Up to a run's last observation they come from the smoother. Beyond it they are quantiles of noisy paths, since a
Gaussian cannot follow a cycle whose phase is lost. Both are repeated at draws of the parameters.
"""

from functools import partial
from typing import Any

import jax
import numpy as np

from .._batch.mapper import Mapper
from .._compilation.cache import remembered
from .._compilation.kernels import host
from .._integration.coordinates import leave
from .._integration.moments import past_events
from .._integration.saving import Status
from .._support.arrays import Floats, Matrix, State, Vector
from .._support.errors import NumericalError
from .._support.tracing import nan_unless
from .filtering import Filter, Smoothed
from .observer import Run
from .optimise import Optimum
from .prediction import DRAWS, Band, Query
from .setup import padded_length
from .state_space import StateSpace
from .uncertainty import Uncertainty

# The fewest draws of the parameters, and the widest standard deviation of a logarithm that they follow.
_FEWEST_DRAWS, _WIDEST = 64, 1.0
# A draw is left out if it loses this much log-likelihood, and two more for each free name.
_IMPLAUSIBLE = 20.0
# The paths of a forecast, their tolerance, the steps that each may take, and the fewest between two times.
_PATHS, _TOLERANCE, _MOST_STEPS, _FEWEST_STEPS = 2048, 3e-3, 1e5, 4
# Its median is that of this many further paths, at the estimates.
_OF_THE_ESTIMATE = 1024
# A forecast needs this share of its paths.
_ENOUGH = 0.95


def smoothed_band(likelihood: StateSpace, optimum: Optimum, sure: Uncertainty, query: Query) -> Band:
    """The columns or the states, given all the data."""
    count, observer = len(likelihood.series), likelihood.observer
    # `shown` has the place among the filter's columns of each that is asked for.
    if query.states:
        structure = likelihood.filter_for([], [*range(observer.family.n)])
        shown = [*range(count, len(structure.links))]
    else:
        # New cases get a second total, which restarts at the query's times and not at the data's.
        again = [k for k in range(count) if observer.counted[k]]
        structure = likelihood.filter_for(again, [])
        shown = [count + again.index(k) if k in again else k for k in range(count)]
    last = likelihood.runs.ts[query.run, -1]
    runs, smoothed = _smoothed(likelihood, structure, _parameter_draws(likelihood, optimum, sure, query.run), query)
    places = np.searchsorted(runs.ts[0], query.ts[query.ts <= last])
    etas, variances = (part[:, places][:, :, shown] for part in smoothed[:2])
    # The draws carry the uncertainty of the parameters, and the first of them is the estimate.
    spread = np.sqrt(variances[1:].mean(axis=0) + etas[1:].var(axis=0))

    def moved(by: Any, times: slice = slice(None)) -> np.ndarray:
        values = etas[0, times] + by * spread[times]
        return np.stack([structure.links[k].back(values[..., j]) for j, k in enumerate(shown)], axis=-1)

    paths = np.zeros((_OF_THE_ESTIMATE + 1, 0, len(shown)))
    if len(places) < len(query.ts):
        paths = _forecast(likelihood, structure, runs, smoothed, query)[:, :, shown]
    reach, scores = sure.quantile(query.level), sure.scores(query.level, DRAWS)
    middle, paths = np.nanmedian(paths[:_OF_THE_ESTIMATE], axis=0), paths[_OF_THE_ESTIMATE:]
    paths = paths[np.isfinite(paths).all(axis=(1, 2))]
    future = middle, *np.quantile(paths, [(1 - query.level) / 2, (1 + query.level) / 2], axis=0)
    median, low, high = (np.concatenate([moved(by), later]) for by, later in zip((0.0, -reach, reach), future))

    def draws(times: slice) -> np.ndarray:
        later = slice(max(times.start - len(places), 0), max(times.stop - len(places), 0))
        return np.concatenate(
            [moved(scores[:, None, None], times), paths[np.arange(DRAWS) % len(paths), later]], axis=1
        )

    return Band(median, low, high, draws)


def _parameter_draws(likelihood: StateSpace, optimum: Optimum, sure: Uncertainty, run: int) -> np.ndarray:
    """The optimum, and then z whose mean and covariance are exactly the fit's. A noise that may be zero is held."""
    own = np.unique(likelihood.runs.free[run])
    own = own[(sure.centre == optimum.z)[own]]
    variances, axes = np.linalg.eigh(sure.covariance[np.ix_(own, own)])
    steps = axes * np.sqrt(variances.clip(0))
    is_limited = (~likelihood.unknowns.signed | sure.undetermined)[own]
    steps /= np.maximum(1.0, np.abs(steps[is_limited]).max(axis=0, initial=0) / _WIDEST)
    half = max(_FEWEST_DRAWS // 2, len(own))
    scores = np.linalg.qr(np.random.default_rng(0).normal(size=(half, len(own))))[0] * np.sqrt(half)
    draws = np.tile(sure.centre, (2 * half, 1))
    draws[:, own] += np.vstack([scores, -scores]) @ steps.T
    return np.vstack([optimum.z, draws])


def _padded(times: np.ndarray) -> np.ndarray:
    return np.pad(times, (0, padded_length(len(times)) - len(times)), "edge")


def _smoothed(likelihood: StateSpace, structure: Filter, zs: np.ndarray, query: Query) -> tuple[Run, Smoothed]:
    """The run at each plausible z, with the query's times among its own, and the smoother's results."""
    own = likelihood.runs.ts[query.run]
    begins = np.append(query.since, query.ts[:-1])
    times = np.union1d(own, [time for time in (query.since, *query.ts) if time <= own[-1]])
    ts = _padded(times)
    record = likelihood.record_at(ts[None], np.array([query.run]))[0]
    added = sum(structure.observer.counted) - record.restarts.shape[2]
    restarts = np.tile(np.isin(ts, begins)[None, :, None], (1, 1, added))
    record = record._replace(restarts=np.concatenate([record.restarts, restarts], axis=2))
    runs = jax.tree.map(lambda *v: np.stack(v), *(likelihood.run_at(z, query.run)._replace(ts=ts) for z in zs))
    rows = runs, jax.tree.map(lambda v: v.repeat(len(zs), axis=0), record)
    found: Smoothed = likelihood.mapped(structure.smoothed, (structure, "smoothed"), rows)
    is_kept = found.log_likelihood > found.log_likelihood[0] - _IMPLAUSIBLE - 2 * runs.free.shape[1]
    if is_kept.sum() < 3:
        raise NumericalError("The parameters are too poorly determined for bands. Fix some, or give them priors.")
    return jax.tree.map(lambda v: v[is_kept], (runs, found))


def _path(structure: Filter, shared: tuple[Any, Run, Vector, Any], row: tuple[Vector, State, Floats]) -> Matrix:
    """The columns along one noisy path from a state at the run's last time."""
    from .._integration.stochastic import noisy_path

    (leaves, run, ts, limits), (free, x, number) = shared, row
    subject = structure.observer.subject(leaves, run._replace(free=free))
    begin = run.ts[-1] + past_events(run.ts[-1], ts[-1] - run.ts[-1])
    key = jax.random.key_data(jax.random.fold_in(jax.random.key(0), number))
    path = noisy_path(subject.family, subject.leaves, x, structure.sizes(subject), begin, ts, key, limits)
    return nan_unless(path.status == Status.OK, jax.vmap(subject.columns)(ts, leave(path.us, path.log)))


def _forecast(likelihood: StateSpace, structure: Filter, runs: Run, smoothed: Smoothed, query: Query) -> np.ndarray:
    """All columns at the times after the data, by path, time and column. The first paths are those at the estimates."""
    last, random = runs.ts[0, -1], np.random.default_rng(0)
    asked = query.ts[query.ts > last]
    times = np.append(query.since, asked) if query.since > last else asked
    ts = _padded(times)
    draw = np.append(np.zeros(_OF_THE_ESTIMATE, int), 1 + np.arange(_PATHS) % (len(runs.t0) - 1))
    mean, log, covariance = smoothed.last
    # As within the data, the draws scatter around the estimate.
    mean = np.vstack([mean[0], mean[1:] + np.where((log == log[0]).all(axis=0), mean[0] - mean[1:].mean(axis=0), 0.0)])
    sizes = np.sqrt(np.einsum("dii->di", covariance).clip(0)) + 1e-300
    variances, axes = np.linalg.eigh(covariance / sizes[:, None] / sizes[:, :, None])
    roots = sizes[:, :, None] * axes * np.sqrt(variances.clip(0))[:, None]
    starts = leave(mean[draw] + np.einsum("pij,pj->pi", roots[draw], random.normal(size=mean[draw].shape)), log[draw])

    has_totals = any(structure.observer.counted)
    longest = np.diff(np.append(last, times)).max() / _FEWEST_STEPS if has_totals else np.inf
    limits = {"rtol": _TOLERANCE, "max_steps": _MOST_STEPS, "max_step": longest}
    run = jax.tree.map(lambda v: v[0], runs._replace(ts=runs.ts[:, -1:]))
    shared, rows = (
        (likelihood.leaves, run, ts, limits),
        (runs.free[draw], starts, np.arange(len(draw), dtype=np.uint32)),
    )
    layout = tuple(np.shape(leaf) for leaf in jax.tree.leaves(shared))
    example = jax.tree.map(lambda v: v[0], rows)
    mapper = remembered(
        (structure, layout, "paths"), lambda: Mapper(partial(_path, structure), shared, example, devices=[host()])
    )
    paths = mapper(shared, rows)[:, : len(times)]
    paths = np.where(np.array(structure.observer.counted), np.diff(paths, axis=1, prepend=0.0), paths)
    if (followed := np.isfinite(paths).all(axis=(1, 2)).sum()) < _ENOUGH * len(paths):
        raise NumericalError(
            f"Only {followed} of {len(paths)} noisy paths could be followed to t = {times[-1]:g}. Forecast less far."
        )
    return paths[:, -len(asked) :]
