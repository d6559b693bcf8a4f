"""What one observation says about a Gaussian belief.

The observed quantity is a Gaussian variable eta on the scale of a *link*. The observation's density, and the mean and
variance of eta after it, are integrals in that one variable. They have closed forms where the noise is Gaussian on the
same scale, and otherwise come from Gauss–Hermite quadrature around the mode.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._support.arrays import Elementwise, Floats, Scalar
from .._support.tracing import namespace
from .noise import Column, Noise

# A prediction is at least this, and a probability at most 1 less the next. A variance has the third added.
_LEAST, _NEARLY_CERTAIN, _LEAST_VARIANCE = 1e-50, 1e-15, 1e-20
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
# The search for the mode: the longest step, the most steps, and the step at which it ends.
_LONGEST_STEP, _MOST_STEPS, _CONVERGED = 1.5, 60, 1e-7
# Where the density curves upwards, the nodes are as if it had this share of the prior's curvature left.
_LEAST_CURVATURE = 0.5


class Link(enum.Enum):
    """The scale on which a column is taken to be linear in the coordinates."""

    PLAIN = enum.auto()
    LOG = enum.auto()
    LOGIT = enum.auto()

    def of(self, value: Floats) -> Floats:
        """A value on this scale."""
        xp = namespace(value)
        if self is Link.PLAIN:
            return value
        logarithm = xp.log(xp.maximum(value, _LEAST))
        return logarithm if self is Link.LOG else logarithm - xp.log(xp.maximum(1 - value, _NEARLY_CERTAIN))

    def back(self, eta: Any) -> Any:
        """The value again."""
        xp = namespace(eta)
        if self is Link.PLAIN:
            return eta
        return xp.exp(eta) if self is Link.LOG else xp.exp(-xp.logaddexp(0.0, -eta))


class Update(NamedTuple):
    """The effect of an observation.

    Attributes:
        log_density: Its own, given all earlier ones.
        pull, narrowing: The first derivative of that in the mean of eta, and minus the second.
        variance: That of the observation on the link's scale, with the belief's own. Its inverse is the information.
        residual: Its distance from the prediction, in standard deviations.
    """

    log_density: Floats
    pull: Floats
    narrowing: Floats
    variance: Floats
    residual: Floats


def noise_variance(column: Column, link: Link, eta: Floats, s: Elementwise) -> Floats:
    """The variance of the observation noise on the link's scale."""
    mu = link.back(eta)
    if column.kind is Noise.LOGNORMAL or link is Link.PLAIN:
        return s**2 + 0 * eta
    if column.kind is Noise.BINOMIAL:
        return 1 / (column.trials * mu * link.back(-eta))
    if column.kind in (Noise.NORMAL, Noise.LOG1P):
        return (s * (1 / mu + float(column.kind is Noise.LOG1P))) ** 2
    return 1 / mu + (s if column.kind is Noise.NEGATIVE_BINOMIAL else 0.0)


def updated(column: Column, link: Link, eta: Floats, variance: Floats, s: Floats) -> Update:
    """The effect of a column's one observation on eta with this mean and variance."""
    # Only a change of the noise itself, and not of the prediction, tells of the variances.
    total = variance + noise_variance(column, link, jnp.maximum(lax.stop_gradient(eta), np.log(_LEAST)), s)
    if column.kind is Noise.LOGNORMAL or link is Link.PLAIN:
        error = link.of(column.y) - eta
        density = column.log_likelihood(link.back(eta), jnp.sqrt(total))
        return Update(density, error / total, 1 / total, total, error / jnp.sqrt(total))

    variance += _LEAST_VARIANCE
    spread = jnp.sqrt(variance)

    def log_likelihood(shift: Scalar) -> Scalar:
        return column.log_likelihood(link.back(eta + shift), s)

    mode, score, curvature = _mode(log_likelihood, variance, _first_guess(column, link, eta, variance, s))
    # The nodes are in standard deviations of the belief.
    nodes = mode / spread + _NODES / jnp.sqrt(curvature)
    logs = jax.vmap(log_likelihood)(spread * nodes) - nodes**2 / 2 + (_NODES**2 / 2 + np.log(_WEIGHTS))
    weights = jax.nn.softmax(logs)
    centre = weights @ nodes
    density = jax.nn.logsumexp(logs) - jnp.log(2 * np.pi * curvature) / 2
    narrowing = (1 - weights @ (nodes - centre) ** 2) / variance
    return Update(density, centre / spread, narrowing, total, score * jnp.sqrt(total))


def _first_guess(column: Column, link: Link, eta: Scalar, variance: Scalar, s: Scalar) -> Scalar:
    """The shift of eta if the noise were Gaussian around the observation."""
    if column.kind is Noise.BINOMIAL:
        seen = link.of((column.y + 0.5) / (column.trials + 1))
    else:
        seen = link.of(jnp.maximum(column.y, s if column.kind in (Noise.NORMAL, Noise.LOG1P) else 0.5))
    return (seen - eta) * variance / (variance + noise_variance(column, link, seen, s))


def _mode(log_likelihood: Callable[[Scalar], Scalar], variance: Scalar, guess: Scalar) -> tuple[Scalar, ...]:
    """The likeliest shift of eta, the likelihood's slope there, and the curvature as a multiple of the prior's."""

    def newton(shift: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        one = jnp.ones(())
        score, bend = jax.jvp(lambda own: jax.jvp(log_likelihood, (own,), (one,))[1], (shift,), (one,))
        curvature = jnp.maximum(1 - variance * bend, _LEAST_CURVATURE)
        return (variance * score - shift) / curvature, score, curvature

    def improved(state: Any) -> Any:
        step = jnp.clip(newton(state[0])[0], -_LONGEST_STEP, _LONGEST_STEP)
        return lax.stop_gradient((state[0] + step, step, state[2] + 1))

    def is_moving(state: Any) -> Any:
        return (jnp.abs(state[1]) > _CONVERGED) & (state[2] < _MOST_STEPS)

    is_better = log_likelihood(guess) - guess**2 / (2 * variance) > log_likelihood(jnp.zeros(()))
    first = lax.stop_gradient(jnp.where(is_better, guess, 0.0))
    shift = lax.while_loop(is_moving, improved, (first, jnp.ones(()), jnp.zeros(())))[0]
    # One more step, from the mode itself, has the mode's derivative.
    shift += jnp.clip(newton(shift)[0], -_LONGEST_STEP, _LONGEST_STEP)
    return shift, *newton(shift)[1:]
