"""Faces that attract although something can invade them.

Where rates depend on ratios, each of two rare populations may grow alone while a mixture of both declines. The origin
of a ratio-dependent predator and its prey is the usual case. So the proportions of the rare states are followed.
"""

import numpy as np

from .._graph.program import Program
from .._models import algebra
from .._models.family import Family
from .._models.graph import values_on_face
from .chart import Chart

# The commonest of the rare states has this share of its scale, and the others are at most this many e-folds rarer.
_RARE, _DEEPEST = 1e-20, 40.0
# In each start one state leads by this many e-folds. A step changes a proportion by at most the next.
_LEAD, _LONGEST_STEP = 4.0, 0.5
_STEPS = 400
# The proportions have settled when no state gains on the leader by more than this share of the leader's rate.
_SETTLED = 1e-3


def collapses(family: Family, chart: Chart, thetas: np.ndarray, xs: np.ndarray) -> np.ndarray:
    """For each row of equilibria on a face, whether some mixture of the absent states dies out there."""
    absent = ~np.asarray(chart.present) & ~family.tallies
    growth = family.derived("growth alone", lambda: Program(algebra.growth(family)))

    def rates(logs: np.ndarray) -> np.ndarray:
        x = np.repeat(xs[:, None], logs.shape[1], axis=1)
        x[..., absent] = _RARE * np.asarray(chart.scale)[absent] * np.exp(logs)
        return np.nan_to_num(values_on_face(family, growth, thetas[:, None], x, singular=False))[..., absent]

    logs = np.repeat(_LEAD * (np.eye(absent.sum())[None] - 1), len(xs), axis=0)
    fastest = np.abs(rates(np.zeros_like(logs))).max(axis=-1, keepdims=True)
    for _ in range(_STEPS):
        logs = logs + _LONGEST_STEP * np.clip(rates(logs) / np.where(fastest > 0, fastest, 1.0), -1, 1)
        logs = np.maximum(logs - logs.max(axis=-1, keepdims=True), -_DEEPEST)
    last = rates(logs)
    leader = np.take_along_axis(last, logs.argmax(axis=-1)[..., None], axis=-1)
    return ((leader < 0) & (last <= leader * (1 - _SETTLED))).all(axis=-1).any(axis=-1)
