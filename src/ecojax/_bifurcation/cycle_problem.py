"""A branch of cycles as a continuation problem."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._cycles.collocation import System, as_orbit, least_intervals, linearise, phase_row, solve
from .._cycles.floquet import by_modulus, invasion, monodromy
from .._cycles.mesh import Orbit, interpolate, largest, remeshed, shares_needed, starts
from .._cycles.orbit import Solved
from .._models.family import Family
from .._numerics.axis import Axis
from .._numerics.continuation import Problem, Sample
from .._steady.chart import FLOOR, Chart
from .._steady.structure import sample as sample_rates
from .._support.tables import listing

AT_HOPF = "shrank to a Hopf point"
HALVED = "joined the cycle of half its period"
LONG = "the period grew without bound"
INACCURATE = "the multipliers can no longer be trusted"
VERTICAL = "the cycle changes while the parameter stands still to rounding error, as in a canard explosion"
_MOST_INTERVALS = 400
_MESH_ERROR = 1e-6


class Frame(NamedTuple):
    """A mesh, and the factors that turn (u, log T, parameter) into z, whose length is a mean over the cycle."""

    widths: np.ndarray
    factors: np.ndarray


class Facts(NamedTuple):
    """What is measured on each cycle. The multipliers are the nontrivial ones inside the face."""

    orbit: Orbit
    multipliers: np.ndarray
    rates: np.ndarray
    error: float
    low: np.ndarray
    high: np.ndarray
    asymmetry: float
    least: np.ndarray


def frame_for(orbit: Orbit) -> Frame:
    """Large swings are measured relative to their size."""
    units = np.maximum(1.0, np.ptp(orbit.u, axis=(0, 1)) / 8)
    return Frame(orbit.widths, np.append(np.sqrt(orbit.weights) / units, [1.0, 1.0]))


class CycleProblem(Problem):
    """The collocation equations on one face, for a cycle that has doubled `depth` times.

    The margins are the logarithms of the multipliers' moduli in order, and then each group's growth over one period.
    """

    first_step = 0.03
    smallest_step = 1e-5
    most_steps = 600
    tolerance = 2e-6  # the error after such a step is about its square
    noise = 1e-8

    def __init__(
        self,
        family: Family,
        theta: np.ndarray,
        place: int,
        axis: Axis,
        chart: Chart,
        groups: list[np.ndarray],
        depth: int = 0,
    ) -> None:
        self.family, self.base, self.place, self.axis, self.chart = family, theta, place, axis, chart
        self.groups, self.depth = groups, depth
        self.limits = {-1: (0.0, axis.length)}

    def system(self, q: float) -> System:
        """The model at the parameter's coordinate q."""
        free = np.arange(self.family.size) == self.place
        return System(
            self.chart, np.where(free, self.axis.value(q), self.base), free * self.axis.speed(q), np.zeros(())
        )

    def solved(self, sample: Sample) -> Solved:
        """The cycle of a sample."""
        return Solved(self.system(sample.z[-1]), as_orbit(sample.z / sample.frame.factors, sample.frame.widths))

    def newton(self, z: np.ndarray, frame: Any, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        system, orbit = self.system(z[-1]), as_orbit(z / frame.factors, frame.widths)
        linear = linearise(self.family, system, orbit)
        right = np.zeros((len(z), 2))
        right[:-2, 0], right[-1, 1] = -linear.residual, 1.0
        step, tangent = (
            solve(linear, np.stack([phase_row(system, orbit), normal * frame.factors]), right).T * frame.factors
        )
        return step, tangent

    def measure(self, sample: Sample) -> None:
        system, orbit = self.solved(sample)
        linear = linearise(self.family, system, orbit)
        with np.errstate(all="ignore"):
            matrix, trivial = monodromy(self.family, system, orbit, linear)
            multipliers = by_modulus(matrix)[: self.chart.present.sum() - len(self.chart.laws) - 1]
            rates = invasion(self.family, system, orbit, linear)[0] if self.groups else np.zeros(0)
            rates = np.array([rates[group].max() for group in self.groups])
            # Below 1e-13 of the largest multiplier, the others are rounding error.
            logs = np.log(np.abs(multipliers) * (np.abs(multipliers) > 1e-13 * np.abs(multipliers).max(initial=0)))
        sample.margins = np.arcsinh(np.concatenate([np.maximum(logs, -8), rates * np.exp(orbit.log_period)]))
        asymmetry = (
            orbit._replace(u=interpolate(orbit.u, orbit.widths, (orbit.phases + 0.5) % 1) - orbit.u).amplitude
            if self.depth
            else np.inf
        )
        sample.data = Facts(
            orbit,
            multipliers,
            rates,
            abs(trivial - 1),
            -largest(-orbit.u),
            largest(orbit.u),
            asymmetry,
            least_intervals(orbit, linear),
        )

    def rebase(self, sample: Sample) -> Sample:
        old = sample.data.orbit
        shares = np.maximum(shares_needed(old.u, _MESH_ERROR), sample.data.least)
        new = remeshed(old, min(int(shares.sum()) + 8, _MOST_INTERVALS), shares)
        frame, heading = frame_for(new), sample.tangent / sample.frame.factors
        tangent = (
            np.append(interpolate(heading[:-2].reshape(old.u.shape), old.widths, new.phases), heading[-2:])
            * frame.factors
        )
        return Sample(
            np.append(new.u, sample.z[-2:]) * frame.factors,
            tangent / np.linalg.norm(tangent),
            frame,
            sample.margins,
            sample.data,
        )

    def longest_step(self, sample: Sample) -> float:
        # Short steps near a small cycle keep the branch from jumping through the point where it began.
        return min(
            0.3 / max(abs(sample.tangent[-1]), 1e-9),
            0.6,
            0.7 * sample.data.orbit.amplitude,
            0.35 * sample.data.asymmetry,
        )

    def rejects(self, origin: Sample, sample: Sample) -> bool:
        return bool(sample.data.error > max(1e-6, 5 * origin.data.error) and np.linalg.norm(sample.z - origin.z) > 0.02)

    def signature(self, sample: Sample) -> np.ndarray:
        return np.concatenate([sample.z[-2:], np.arcsinh(sample.data.high), np.arcsinh(sample.data.low)])

    def stop(self, samples: Sequence[Sample]) -> str | None:
        before, last = samples[-2:]
        facts, creep = last.data, np.abs([s.tangent[-1] for s in samples[-8:]])
        if facts.orbit.amplitude < min(4e-3, before.data.orbit.amplitude):
            return AT_HOPF
        if facts.asymmetry < min(4e-3, before.data.asymmetry):
            return HALVED
        fading = self.fading(last)
        if fading.any() and creep[-2:].max() < 1e-8:
            return f"reached the edge of the orthant, where {listing(self.family.names(fading))} = 0"
        if (
            last.z[-2] - min(s.z[-2] for s in samples) > np.log(100)
            or creep[-2:].max() < 1e-8 * last.tangent[-2]
            and self.lingers_at_a_saddle(last)
        ):
            return LONG
        if facts.high.max() > 60:
            return "the cycle grew without bound"
        if min(s.data.error for s in samples[-5:]) > 1e-3:
            return INACCURATE
        return VERTICAL if len(samples) > 30 and np.abs([s.tangent[-1] for s in samples[-30:]]).max() < 1e-11 else None

    def lingers_at_a_saddle(self, at: Sample) -> bool:
        """Whether an equilibrium that is a saddle lies at the cycle's slowest point."""
        system, orbit = self.solved(at)
        xs, inside = self.chart.state(self.family, starts(orbit.u)), self.chart.present
        size = np.ptp(xs, axis=0)[inside] + FLOOR
        rates, slopes = sample_rates(
            self.family, system.theta, np.maximum(xs, np.where(self.family.signed, -np.inf, FLOOR))
        )
        slowest = np.argmin(np.abs(rates[:, inside] / size).max(axis=1))
        matrix = slopes[slowest][np.ix_(inside, inside)]
        if not np.isfinite(matrix).all():
            return False
        step, growth = np.linalg.lstsq(matrix, rates[slowest, inside], rcond=None)[0], np.linalg.eigvals(matrix).real
        return bool(np.abs(step / size).max() < 1e-3 and growth.min() < 0 < growth.max())

    def fading(self, sample: Sample) -> np.ndarray:
        """The populations that the tangent lowers all along the cycle, while it leaves the period as it is."""
        heading = (sample.tangent / sample.frame.factors)[:-2].reshape(-1, self.family.n)
        return (
            (heading.max(axis=0) < -0.05)
            & (np.ptp(heading, axis=0) < -0.5 * heading.max(axis=0))
            & ~self.family.signed
            & (abs(sample.tangent[-2]) < 1e-3)
        )
