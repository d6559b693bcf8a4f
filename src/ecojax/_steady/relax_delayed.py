"""Where a model with delays goes. As in `relax`, that only supplies starts and words."""

import numpy as np

from .._integration.delayed_runs import delayed_run
from .._integration.saving import Status
from .._integration.solve import Plan, Route
from .._models.family import Family
from .._models.outflows import delayed_outflows
from .chart import Chart
from .lags import characteristic_at
from .limits import slopes_at
from .relax import GONE, STILL, UNBOUNDED, Fate, Run

# The first run lasts this many of the delay or the time scale, and each further one this many times as long.
_FIRST, _LONGER, _RUNS = 200.0, 8.0, 4
_LIMITS, _SAMPLES = {"rtol": 1e-7, "max_steps": 3e4}, 1024
# An oscillation is still dying out if its swing falls to this share from the third quarter of a run to the last.
_DAMPED = 0.9
# A stage with no relative accuracy is empty below this share of its largest value.
_EMPTY = 1e-5
_SEEDS = 8


def with_full_stages(family: Family, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
    """x with each stage that has a delayed outflow as full as a constant past leaves it."""
    if not (stages := delayed_outflows(family)).any():
        return x
    rates, slopes = np.asarray(family.rates(theta, x)), np.diag(slopes_at(family, theta, x))
    full = x - rates / np.where(slopes < 0, slopes, -np.inf)
    return np.where(stages & (full > _EMPTY * x), full, x)


def relax_delayed(family: Family, chart: Chart, theta: np.ndarray, x: np.ndarray) -> Run:
    """Simulate from a constant past, for longer until the end is plain."""
    system = characteristic_at(family, chart, theta, chart.coordinates(family, x), with_across=False)
    run, scale = Run(Fate.FAILS, x, []), np.asarray(chart.scale)
    for duration in _FIRST * max(system.delays.max(), 1 / float(system.rate)) * _LONGER ** np.arange(_RUNS):
        ts = np.linspace(0, duration, _SAMPLES)
        found, status, _ = delayed_run(family, Plan(Route.DELAYED), family.unpack(theta), x, ts, _LIMITS)
        xs = np.asarray(found.ys)
        with np.errstate(all="ignore"):
            logs = np.asarray(found.log_ys) - np.log(scale)
            is_empty = delayed_outflows(family) & (xs < _EMPTY * xs.max(axis=0))
        path = np.where(family.signed, np.arcsinh(xs / scale), np.where(is_empty, -np.inf, logs))
        if np.nanmax(np.where(family.signed, np.abs(path), path)) > UNBOUNDED:
            return Run(Fate.GROWS, x, [])
        if status != Status.OK:
            return Run(Fate.COLLAPSES, x, []) if status == Status.NEGATIVE else run
        early, late = np.split(path[_SAMPLES // 2 :], 2)
        is_deep = ~family.signed & (late.min(axis=0) < GONE)
        # A population in a deep trough is on its way up, and may take long to return.
        gone = is_deep & (late[1:] <= late[:-1]).all(axis=0)
        with np.errstate(invalid="ignore"):
            before, now = (np.ptp(part[:, ~gone], axis=0).max(initial=0) for part in (early, late))
        has_trend = ((late.max(axis=0) < early.min(axis=0)) | (late.min(axis=0) > early.max(axis=0)))[~gone].any()
        seeds = list(np.where(gone, 0.0, xs[_SAMPLES // 2 :: _SAMPLES // 2 // _SEEDS]))
        run = Run(Fate.RESTS if now < STILL else Fate.MOVES, seeds[-1], seeds)
        if now < STILL or now > _DAMPED * before and not has_trend:
            break
    return run
