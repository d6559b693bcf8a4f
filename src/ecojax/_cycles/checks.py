"""Checking a periodic orbit against the model's own rates, with neither the expression graph nor a chart's field."""

import jax
import numpy as np

from .._compilation.kernels import run_kernel_on_rows
from .._models.delays import is_delayed
from .._models.family import Family
from .._models.graph import own_rates
from .._numerics.radau import DEGREE, DIFFERENTIATE
from .._steady.lags import unfolded
from .._support.arrays import Flag
from .._support.tracing import namespace, without_derivative
from .collocation import pieces_of
from .lagged import with_taps
from .orbit import Solved

# On average over the orbit, each slope is the model's rate to this share of its size. Newton's method leaves 1e-9.
_AGREEMENT = 1e-5
# Nodes where a population is below this share of its largest value are left out. The model's own code can lose all
# digits of a term such as 1 - exp(-x) there.
_CHECKABLE = 1e-9
# So are pieces below this share of the period.
_SLIVER = 1e-9


def follows_the_rates(family: Family, solved: Solved) -> Flag:
    """Whether the orbit's own slopes are the model's rates at its nodes, and nothing flows into an absent state."""
    system, orbit = without_derivative(solved)
    (chart, theta, *_), xp, pieces = system, namespace(solved), pieces_of(family, system, orbit)
    period, nodes = xp.exp(orbit.log_period), pieces.u[:, 1:]
    us, ts = nodes.reshape(-1, family.n), period * pieces.phases.ravel()
    whole, points = family, us
    if is_delayed(family):
        points = with_taps(family, theta, orbit)
        whole, chart, theta = unfolded(family, chart, theta)
    xs, widths = chart.along(whole, points)
    if xp is np:
        (rates,) = run_kernel_on_rows(own_rates, (whole,), None, np.tile(theta, (len(us), 1)), xs, np.asarray(ts))  # type: ignore[arg-type]
    else:
        rates = jax.vmap(lambda x, t: whole.rates(theta, x, t))(xs, ts)
    is_common = xp.all(widths > _CHECKABLE * widths.max(axis=0)[None], axis=1)
    rates, widths = rates[:, : family.n], widths[:, : family.n]
    # The model's own code has no rates for a sliding motion, and a sliver has no slopes.
    is_plain = pieces.is_free & (pieces.widths > _SLIVER)
    lengths = period * xp.where(is_plain, pieces.widths, 1.0)
    slopes = (DIFFERENTIATE @ pieces.u / lengths[:, None, None]).reshape(us.shape)
    checkable = is_common & xp.repeat(is_plain, DEGREE)
    counts = checkable[:, None] & xp.isfinite(rates)
    errors = xp.where(counts, xp.abs(xp.where(counts, rates, 0.0) / xp.where(counts, widths, 1.0) - slopes), 0.0)
    sizes = pieces.mean(xp.abs(slopes).reshape(nodes.shape)) + 1 / period
    return xp.all(pieces.mean(errors.reshape(nodes.shape)) <= _AGREEMENT * sizes)
