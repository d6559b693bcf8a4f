"""Judging whether a trajectory's returns to a point close a cycle.

Recurrence is judged on the per-capita rates. Unlike the logarithms, they repeat even while a species dies out, and its
logarithm's drift over one period then tells a decline from a deep trough.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._support.arrays import Count, Floats, Mask, Matrix, Scalar, Vector

RETURNS = 16  # the most turns that one period may have
# An orbit has closed when its per-capita rates return to this share of their range.
_CLOSED = 1e-6
# An orbit that changes its rates by less than this before it returns has not moved.
_MOTION = 1e-3
# An earlier return is the period if it misses by a few times the best miss, or by many times if that is still small.
_FEW, _MANY, _SMALL_MISS = 3, 300, 3e-4
# One turn may miss by this many times the solver's tolerance.
_ERROR_IN_A_TURN = 100.0
# A logarithm is steady if it drifts less than this in a period, with an allowance for this share of its swing.
_STEADY, _SWING_SHARE = 1e-5, 0.1
# A decline must be clear of the miss by this factor, and be seen over a period of at most this share of the window.
_CLEAR_DECLINE, _LONGEST_PERIOD = 0.05, 0.4


class Returns(NamedTuple):
    """The first `number` rows have the time to a return, by how much the rates miss there, and the drift until then.

    All is in the coordinates' units. `spread` is the range of the rates. The returns may lie before the point.
    """

    number: Count
    ts: Vector
    misses: Vector
    drifts: Matrix
    spread: Scalar
    is_backward: bool = False


def judge_returns(
    returns: Returns, low: Matrix, high: Matrix, duration: Scalar, log: Mask, rtol: Scalar
) -> tuple[Floats, ...]:
    """Whether the orbit closes, who persists on it, its period, and the miss, given each half's bounds in a window."""
    count, ts, misses, drifts, spread, is_backward = returns
    gaps = jnp.where((jnp.arange(RETURNS) < count) & (spread * ts > _MOTION), misses / spread, jnp.inf)
    best = jnp.argmin(gaps)
    # An orbit that converges from alternate sides closes better after two periods than after one.
    allowed = jnp.maximum(_FEW * gaps[best], jnp.minimum(_MANY * gaps[best], _SMALL_MISS))
    # The steps can repeat after some turns, and that return is then far better than the solver's accuracy.
    closes = gaps <= jnp.maximum(allowed, jnp.maximum(_CLOSED, _ERROR_IN_A_TURN * rtol))
    shortest = jnp.argmax(closes)
    # The first period still holds the last of the transient.
    again = (np.arange(RETURNS) == 2 * shortest + 1) & closes & jnp.isfinite(gaps) & (not is_backward)
    period = jnp.where(jnp.any(again), ts[jnp.argmax(again)] - ts[shortest], ts[shortest])
    drift = drifts[best]
    steady = jnp.abs(drift) < _STEADY * (1 + _SWING_SHARE * (high[1] - low[1]))
    # A decline counts only once the species is too rare for its own numbers to turn it round.
    dies = log & (drift < 0) & ~steady & (gaps[best] * spread * ts[best] < _CLEAR_DECLINE * drift**2)
    # The rates also repeat if it is rare only in that phase, so its peaks must fall too.
    dies &= (high[1] - high[0] < 0.5 * drift) & (ts[best] < _LONGEST_PERIOD * duration)
    # A run that flies off makes the range of its rates so large that any early return seems to close.
    keeps_returning = (jnp.asarray(count, float) + 2) * ts[best] > duration
    closes_up = (gaps[best] < _CLOSED) & jnp.all(steady | dies) & (keeps_returning | is_backward)
    return closes_up, ~dies, period, gaps[best]
