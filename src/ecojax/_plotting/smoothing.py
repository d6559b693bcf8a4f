"""Smooth lines through the samples of a continuation, whose steps are long."""

import numpy as np
from scipy.interpolate import PchipInterpolator

# The lines that are drawn for each step.
_PARTS = 12
# Two rows are one if they differ by less than this share of the whole length.
_SAME = 1e-12


def smoothed(rows: np.ndarray) -> np.ndarray:
    """More rows along the same curve. Between two rows each column is monotone, so no extreme or fold is made up.

    A column of one sign is interpolated in its logarithm, in which the steps were taken.
    """
    if len(rows) < 2 or not np.isfinite(rows).all():
        return rows
    is_log = (rows > 0).all(axis=0)
    straight = np.where(is_log, np.log(np.where(is_log, rows, 1.0)), rows)
    units = np.where(is_log, 1.0, np.ptp(rows, axis=0) + np.finfo(float).tiny)
    # A deep trough may change by hundreds in its logarithm, where the others bend.
    units = np.maximum(units, np.ptp(straight, axis=0) / 4)
    steps = np.linalg.norm(np.diff(straight / units, axis=0), axis=1)
    is_kept = np.append(True, steps > _SAME * steps.sum())
    if is_kept.sum() < 2:
        return rows
    places = np.append(0.0, steps.cumsum())[is_kept]
    between = np.interp(np.arange(_PARTS * (len(places) - 1) + 1) / _PARTS, np.arange(len(places)), places)
    # The reciprocal of a tiny slope overflows, which the method rightly takes for a flat stretch.
    with np.errstate(over="ignore"):
        found = PchipInterpolator(places, straight[is_kept])(between)
    return np.where(is_log, np.exp(np.where(is_log, found, 0.0)), found)


def pieces(values: np.ndarray, flags: np.ndarray) -> list[tuple[slice, bool]]:
    """The stretches of a branch between its special points, which appear twice, each with its flag."""
    edges = [0, *(np.flatnonzero((np.diff(values) == 0) | np.diff(flags)) + 1), len(values)]
    is_upright = np.ptp(values) == 0 or len(edges) > len(values) / 2 + 2
    return runs(flags) if is_upright else [(slice(a, b), bool(flags[a])) for a, b in zip(edges, edges[1:])]


def runs(flags: np.ndarray) -> list[tuple[slice, bool]]:
    """The stretches over which a flag keeps its value. Each reaches to the start of the next."""
    edges = [0, *(np.flatnonzero(np.diff(flags)) + 1), len(flags)]
    return [(slice(a, b + 1), bool(flags[a])) for a, b in zip(edges, edges[1:])]
