"""A branch of cycles as a continuation problem."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._cycles.collocation import as_orbit, condense, least_intervals, newton_steps, parts_needed, phase_row, pieces_of
from .._cycles.floquet import stability
from .._cycles.lagged import with_taps
from .._cycles.mesh import Orbit, Pieces, interpolate, remeshed, starts
from .._cycles.nodes import System
from .._cycles.orbit import Solved
from .._models import algebra
from .._models.delays import delays_of, is_delayed
from .._models.graph import values_on_face
from .._models.hybrid import is_hybrid
from .._numerics.continuation import End, Problem, Sample
from .._steady.chart import Chart
from .._steady.kinds import MOVING, Escape
from .._structure.varied import Varied
from .._support.arrays import Complexes, Scalar, State, Vector

_MOST_INTERVALS, _MOST_WITH_DELAYS = 400, 1000
_MESH_ERROR = 1e-6
# With delays this many more multipliers are followed.
_MORE_MULTIPLIERS = 8
# A cycle is at an equilibrium within this share of its swing.
_AT_REST = 1e-3
# A cycle of this amplitude has shrunk to a point, and one whose halves differ this little has half the period.
_VANISHED = 4e-3
# The parameter stands still if it has less than the first share of the tangent, and to rounding error at the second.
_STILL, _FROZEN = 1e-8, 1e-11
# A branch is given up when its period has grown by this factor, a logarithm passes the next, or its error the last.
_PERIOD_GROWTH, _HIGHEST, _UNTRUSTED = 100.0, 60.0, 1e-3


class CycleEnd(enum.Enum):
    """The reasons why a branch of cycles ends, besides those of any curve."""

    AT_HOPF = "shrank to a Hopf point"
    AT_SWITCH = "shrank to an equilibrium on a switch"
    HALVED = "joined the cycle of half its period"
    AT_LOOP = "ended at a homoclinic or heteroclinic loop"
    LONG = "the period grew without bound"
    UNBOUNDED = "the cycle grew without bound"
    INACCURATE = "the multipliers can no longer be trusted"
    VERTICAL = "the cycle changes while the parameter stands still to rounding error, as in a canard explosion"


class Frame(NamedTuple):
    """A mesh, and the factors that turn (u, log T, parameter) into z, whose length is a mean over the cycle."""

    widths: Vector
    factors: np.ndarray


class Measured(NamedTuple):
    """What is measured on each cycle. The multipliers are the nontrivial ones inside the face."""

    orbit: Orbit
    multipliers: Complexes
    rates: np.ndarray
    error: Scalar
    low: State
    high: State
    asymmetry: Scalar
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

    def __init__(self, varied: Varied, chart: Chart, depth: int = 0) -> None:
        self.varied, self.family, self.depth, (self.axis,) = varied, varied.family, depth, varied.axes
        self.chart = chart.on(varied.structure, chart.present)
        self.groups = varied.structure.groups(np.asarray(chart.present))
        self.has_corners = is_hybrid(self.family)
        self.limits = {-1: (0.0, self.axis.length)}

    def system(self, q: float) -> System:
        """The model at the parameter's coordinate q."""
        push = (np.arange(self.family.size) == self.varied.places[0]) * self.axis.speed(q)
        return System(self.chart, self.varied.theta_at(q), push, np.zeros(()))

    def solved(self, sample: Sample[Measured]) -> Solved:
        """The cycle of a sample."""
        return Solved(self.system(sample.z[-1]), as_orbit(sample.z / sample.frame.factors, sample.frame.widths))

    def newton(self, z: np.ndarray, frame: Any, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        system, orbit = self.system(z[-1]), as_orbit(z / frame.factors, frame.widths)
        linear = condense(self.family, system, orbit, with_across=False)
        rows = np.stack([phase_row(system, orbit), normal * frame.factors])
        step, tangent = newton_steps(linear, rows).T * frame.factors
        return step, tangent

    def measure(self, sample: Sample[Measured]) -> None:
        system, orbit = self.solved(sample)
        linear = condense(self.family, system, orbit)
        with np.errstate(all="ignore"):
            count = self.chart.present.sum() - self.chart.laws.number - 1 + _MORE_MULTIPLIERS * is_delayed(self.family)
            multipliers, _, trivial, rates = stability(self.family, system, orbit, linear, int(count))
            rates = np.array([rates[group].max() for group in self.groups])
            # Below 1e-13 of the largest multiplier, the others are rounding error.
            logs = np.log(np.abs(multipliers) * (np.abs(multipliers) > 1e-13 * np.abs(multipliers).max(initial=0)))
        growth = np.nan_to_num(rates * np.exp(orbit.log_period))
        sample.margins = np.arcsinh(np.concatenate([np.maximum(logs, -8), growth]))
        asymmetry = (
            orbit._replace(u=interpolate(orbit.u, orbit.widths, (orbit.phases + 0.5) % 1) - orbit.u).amplitude
            if self.depth
            else np.inf
        )
        low, high = pieces_of(self.family, system, orbit).bounds
        if not np.isfinite(high).all():
            low, high = Pieces.of(orbit).bounds
        error, least = np.abs(trivial - 1), least_intervals(orbit, linear)
        sample.data = Measured(orbit, multipliers, rates, error, low, high, asymmetry, least)

    def rebase(self, sample: Sample[Measured]) -> Sample:
        old = sample.data.orbit
        shares = np.maximum(parts_needed(self.family, old, _MESH_ERROR), sample.data.least)
        new = remeshed(
            old, min(int(shares.sum()) + 8, _MOST_WITH_DELAYS if is_delayed(self.family) else _MOST_INTERVALS), shares
        )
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

    def longest_step(self, sample: Sample[Measured]) -> float:
        # Short steps near a small cycle keep the branch from jumping through the point where it began.
        return min(
            0.3 / max(abs(sample.tangent[-1]), 1e-9),
            0.6,
            0.7 * float(sample.data.orbit.amplitude),
            0.35 * float(sample.data.asymmetry),
        )

    def rejects(self, origin: Sample[Measured], sample: Sample[Measured]) -> bool:
        return bool(sample.data.error > max(1e-6, 5 * origin.data.error) and np.linalg.norm(sample.z - origin.z) > 0.02)

    def signature(self, sample: Sample[Measured]) -> np.ndarray:
        return np.concatenate([sample.z[-2:], np.arcsinh(sample.data.high), np.arcsinh(sample.data.low)])

    def stop(self, samples: Sequence[Sample[Measured]]) -> End | None:
        before, last = samples[-2:]
        cycle, creep = last.data, max(abs(before.tangent[-1]), abs(last.tangent[-1]))
        if cycle.orbit.amplitude < min(_VANISHED, before.data.orbit.amplitude):
            return End(CycleEnd.AT_HOPF)
        if cycle.asymmetry < min(_VANISHED, before.data.asymmetry):
            return End(CycleEnd.HALVED)
        if (fading := self.fading(last)).any() and creep < _STILL:
            return End(Escape.FACE, self.family.names(fading))
        has_grown = last.z[-2] - min(s.z[-2] for s in samples) > np.log(_PERIOD_GROWTH)
        if has_grown or creep < _STILL * last.tangent[-2] and self.lingers_at_a_saddle(last):
            return End(CycleEnd.LONG)
        if cycle.high.max() > _HIGHEST:
            return End(CycleEnd.UNBOUNDED)
        if min(s.data.error for s in samples[-5:]) > _UNTRUSTED:
            return End(CycleEnd.INACCURATE)
        is_frozen = len(samples) > 30 and np.abs([s.tangent[-1] for s in samples[-30:]]).max() < _FROZEN
        return End(CycleEnd.VERTICAL) if is_frozen else None

    def lingers_at_a_saddle(self, at: Sample[Measured]) -> bool:
        """Whether an equilibrium that is a saddle lies at the cycle's slowest point."""
        system, orbit = self.solved(at)
        xs, inside = self.chart.state(self.family, starts(orbit.u)), self.chart.present
        size = np.ptp(xs, axis=0)[inside] + np.finfo(float).tiny
        linear = algebra.with_slopes(self.family, algebra.rates)
        rates, slopes = linear.apart(values_on_face(self.family, linear.program, system.theta, xs))
        speeds = np.abs(rates[:, inside] / size).max(axis=1)
        if (delays := delays_of(self.family)) is not None:
            # The rates under a constant past vanish wherever a cycle merely passes through an equilibrium.
            taps = starts(with_taps(self.family, system.theta, orbit).reshape(*orbit.u.shape[:2], -1))
            moved = np.abs(taps - delays.at_rest(starts(orbit.u))).max(axis=1) / np.ptp(orbit.u, axis=(0, 1)).max()
            speeds = np.where(moved < _AT_REST, speeds, np.inf)
        slowest = np.argmin(speeds)
        matrix = slopes[slowest][np.ix_(inside, inside)]
        if not np.isfinite(matrix).all() or speeds[slowest] == np.inf:
            return False
        step, growth = np.linalg.lstsq(matrix, rates[slowest, inside], rcond=None)[0], np.linalg.eigvals(matrix).real
        is_saddle = delays is not None or growth.min() < 0 < growth.max()
        return bool(np.abs(step / size).max() < _AT_REST and is_saddle)

    def fading(self, sample: Sample[Measured]) -> np.ndarray:
        """The populations that the tangent lowers all along the cycle, while it leaves the period as it is."""
        heading = (sample.tangent / sample.frame.factors)[:-2].reshape(-1, self.family.n)
        return (
            (heading.max(axis=0) < -MOVING)
            & (np.ptp(heading, axis=0) < -0.5 * heading.max(axis=0))
            & ~self.family.signed
            & (abs(sample.tangent[-2]) < 1e-3)
        )
