"""Checking a periodic orbit against the model's own rates, with neither the expression graph nor a chart's field."""

import jax
import numpy as np

from .._compilation.kernels import run_kernel_on_rows
from .._models.family import Family
from .._models.graph import own_rates
from .._numerics.radau import DIFFERENTIATE
from .._support.arrays import Flag
from .._support.tracing import is_traced, namespace
from .mesh import with_starts
from .orbit import Solved

# On average over the orbit, each slope is the model's rate to this share of its size. Newton's method leaves 1e-9.
_AGREEMENT = 1e-5
# Nodes where a population is below this share of its largest value are left out. The model's own code can lose all
# digits of a term such as 1 - exp(-x) there.
_CHECKABLE = 1e-9


def follows_the_rates(family: Family, solved: Solved) -> Flag:
    """Whether the orbit's own slopes are the model's rates at its nodes, and nothing flows into an absent state."""
    (chart, theta, *_), orbit = jax.lax.stop_gradient(solved) if is_traced(solved) else solved
    xp, period = namespace(solved), namespace(solved).exp(orbit.log_period)
    us, ts = orbit.u.reshape(-1, family.n), period * orbit.phases.ravel()
    if xp is np:
        xs, widths = chart.state(family, us), chart.widths(family, us)
        (rates,) = run_kernel_on_rows(
            own_rates, (family,), None, np.tile(theta, (len(us), 1)), np.asarray(xs), np.asarray(ts)
        )
    else:
        xs, widths = jax.vmap(lambda u: (chart.state(family, u), chart.widths(family, u)))(us)
        rates = jax.vmap(lambda x, t: family.rates(theta, x, t))(xs, ts)
    slopes = (DIFFERENTIATE @ with_starts(orbit.u) / (period * orbit.widths[:, None, None])).reshape(us.shape)
    checkable = xp.all(widths > _CHECKABLE * widths.max(axis=0)[None], axis=1)[:, None] & xp.isfinite(rates)
    errors = xp.where(checkable, xp.abs(rates / widths - slopes), 0.0).reshape(orbit.u.shape)
    sizes = orbit.mean(xp.abs(slopes).reshape(orbit.u.shape)) + 1 / period
    return xp.all(orbit.mean(errors) <= _AGREEMENT * sizes)
