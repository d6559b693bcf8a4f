"""Rosenzweig and MacArthur's model with each feature in turn: as ecojax takes it, and written out for SciPy.

A state is the prey and then the predator. Delays and the periods of seasons and events are all 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, fsolve, newton

import ecojax as ej

PREY, GAIN = "N*(1 - N/K) - N*P/(1 + N)", "0.6*N*P/(1 + N)"
# The predator rests at the first capacity, and cycles at the second unless the model is periodic.
RESTING, CYCLING, DEATH = 1.2, 3.0, 0.2
# A run has settled after this time.
SETTLED = 400


def text_model(prey=PREY, gain=GAIN, **options):
    equations = {"N": prey, "P": f"{gain} - d*P"}
    return ej.from_equations(equations, {"K": RESTING, "d": DEATH}, initial=[1, 1], infected=["P"], **options)


def prey_rate(t, x, K):
    return x[:-1] * (1 - x[:-1] / K - x[-1] / (1 + x[:-1].sum()))


def gain_rate(t, x, past):
    return 0.6 * x[:-1].sum() * x[-1] / (1 + x[:-1].sum())


@dataclass(frozen=True)
class Reference:
    """A model for SciPy. At each whole time the prey is multiplied by `survival`."""

    prey: Callable = prey_rate
    gain: Callable = gain_rate
    survival: float = 1.0
    size: int = 2
    is_periodic: bool = False
    has_delay: bool = False

    def rates(self, t, x, past, K, d):
        return np.append(self.prey(t, x, K), self.gain(t, x, past) - d * x[-1])

    def solution(self, K, d, until, start=None):
        """The state as a function of time, by the method of steps."""
        x, pieces = np.ones(self.size) if start is None else np.array(start), []
        before = lambda t, x0=x: x0  # noqa: E731
        for begin in range(until):

            def rates(t, x, before=before):
                return self.rates(t, x, before(t - 1) if self.has_delay else x, K, d)

            run = solve_ivp(rates, (begin, begin + 1), x, "DOP853", rtol=1e-10, atol=1e-12, dense_output=True)
            before, x = run.sol, run.y[:, -1] * np.append(np.full(self.size - 1, self.survival), 1)
            pieces.append(run.sol)
        return lambda t: pieces[int(t)](t)

    def equilibrium(self, K, d):
        guess = np.append(np.full(self.size - 1, 0.5 / (self.size - 1)), 1)
        return fsolve(lambda x: self.rates(0, x, x, K, d) / x, guess, xtol=1e-13)

    def jacobians(self, t, x, K, d):
        """The slopes in the state and in the delayed state, by central differences."""
        steps = 1e-6 * np.eye(self.size)
        now = [self.rates(t, x + h, x, K, d) - self.rates(t, x - h, x, K, d) for h in steps]
        then = [self.rates(t, x, x + h, K, d) - self.rates(t, x, x - h, K, d) for h in steps]
        now, then = np.transpose(now) / 2e-6, np.transpose(then) / 2e-6
        return (now, then) if self.has_delay else (now + then, 0 * then)

    def leading_root(self, K, d):
        now, then = self.jacobians(0, self.equilibrium(K, d), K, d)
        guess = max(np.linalg.eigvals(now + then), key=lambda root: root.imag)
        return newton(
            lambda root: np.linalg.det(now + then * np.exp(-root) - root * np.eye(self.size)), guess, tol=1e-12
        )

    @cache  # noqa: B019
    def hopf(self):
        return brentq(lambda K: self.leading_root(K, DEATH).real, RESTING, CYCLING, xtol=1e-11)

    @cache  # noqa: B019
    def invasion_rate(self, K):
        """The mean gain of a rare predator, which is the death rate at which it can just invade."""
        alone = self.solution(K, DEATH, 40, np.append(np.ones(self.size - 1), 0))

        def gain(t):
            rare = np.append(alone(t)[:-1], 1e-9)
            return self.gain(t, rare, rare) / 1e-9

        return quad(gain, 39, 40, epsabs=1e-11)[0]

    @cache  # noqa: B019
    def attractor(self, K):
        """A run that has settled at the time `SETTLED`, and goes on for more than a period."""
        return self.solution(K, DEATH, SETTLED + 60)

    def peak(self, K):
        """The most predators in the long run."""
        settled, span = self.attractor(K), 1 if self.is_periodic else 59
        times = SETTLED + np.linspace(0, span, 600)
        top = times[np.argmax([settled(t)[-1] for t in times])]
        return max(settled(t)[-1] for t in top + np.linspace(-1, 1, 400) * span / 600)

    def ignoring_its_feature(self):
        """What a function that had not been taught the feature would answer for."""
        return replace(self, has_delay=False) if self.has_delay else PLAIN


PLAIN = Reference()
SHARES = np.array([0.5, 0.65])
FEATURES = {
    "Delays": (
        lambda: text_model(gain="0.58*N(t - 1)*P(t - 1)/(1 + N(t - 1))"),
        Reference(gain=lambda t, x, past: 0.58 * past[0] * past[1] / (1 + past[0]), has_delay=True),
    ),
    "Switches": (
        lambda: text_model(f"{PREY} - 0.1*N*max(N - 0.4, 0)"),
        Reference(lambda t, x, K: prey_rate(t, x, K) - 0.1 * x[0] * max(x[0] - 0.4, 0)),
    ),
    "Inputs": (
        lambda: text_model(f"{PREY} + u*N", inputs={"u": ([0, 2, 1e9], [0, 0.3, 0.3])}),
        Reference(lambda t, x, K: prey_rate(t, x, K) + 0.15 * min(t, 2) * x[0]),
    ),
    "Events": (
        lambda: text_model(events=[{"every": 1, "from": 1, "set": {"N": "0.9*N"}}]),
        Reference(survival=0.9, is_periodic=True),
    ),
    "Forcing": (
        lambda: text_model(f"{PREY} + 3*cos(2*pi*t)*N"),
        Reference(lambda t, x, K: prey_rate(t, x, K) + 3 * np.cos(2 * np.pi * t) * x[0], is_periodic=True),
    ),
    "Indices": (
        lambda: ej.from_equations(
            {"N[i]": "N[i]*(1 - N[i]/(K*c[i])) - N[i]*P/(1 + sum(N))", "P": "0.6*sum(N)*P/(1 + sum(N)) - d*P"},
            {"K": RESTING, "d": DEATH, "c": SHARES},
            indices={"i": 2},
            initial=[1, 1, 1],
            infected=["P"],
        ),
        Reference(lambda t, x, K: prey_rate(t, x, K * SHARES), size=3),
    ),
    "Noise": (lambda: text_model(noise={"P": 0.05}), PLAIN),
}
