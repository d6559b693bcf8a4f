"""How a branch of cycles ends whose period grows without bound: in a loop through saddles, or on a saddle-node."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._cycles.lagged import with_taps
from .._cycles.mesh import starts
from .._cycles.resolve import PREDICTION
from .._models import algebra
from .._models.delays import delays_of
from .._models.graph import values_on_face
from .._numerics.continuation import Sample
from .._numerics.newton import Stopping, iterate
from .._steady.kinds import Kind
from .._steady.points import Point
from .._support.arrays import Mask, Matrix, State
from .cycle_problem import CycleProblem, Measured

# As shares of its swing: a cycle is at an equilibrium within the first, and near one within the second.
_AT_REST, _NEAR = 1e-3, 0.03
# The lag is what the parameter's coordinate moves for each e-fold of the period. Towards most loops it falls
# exponentially. Towards one between faces it falls as 1 / period, and towards a saddle-node as its square.
_SMALL_LAG, _SLOW_LAG, _LARGEST_LAG = 1e-4, 2e-3, 0.2
# A lag that is not small counts once the period has grown by this factor.
_GROWN = 20.0
# The error of the mesh keeps the lag from reaching zero. A loop is reached once the coordinate moves by less than this.
_SETTLED = 3e-7
# A saddle is part of the loop if it takes this share of the time by which the period has grown since it was shorter
# by the next factor.
_LINGERS, _EARLIER = 0.002, 1.4
# Meanwhile a loop on faces lowers some logarithm by this much.
_DEEPER = 1.0
# An eigenvalue below this share of the largest is the zero of a conserved sum.
_ZERO = 1e-9
# A saddle that attracts weakly may be this share of the swing away from a cycle that stands for its loop.
_IN_SIGHT, _NEWTON_STEPS = 0.3, 12
_TIMES = (np.arange(4000) + 0.5) / 4000


class Loop(NamedTuple):
    """The kind of a loop, the parameter's coordinate there, and at a saddle-node its `fold`."""

    kind: Kind
    q: float
    fold: Point | None = None


def loop_ahead(
    problem: CycleProblem, samples: Sequence[Sample[Measured]], folds: Sequence[Point], is_over: bool = False
) -> Loop | None:
    """The loop that a path has all but reached. If the path `is_over`, a rougher approach will do."""
    last = samples[-1]
    if problem.is_forced or not last.tangent[-2] > 0:
        return None
    q, lag = last.z[-1], last.tangent[-1] / last.tangent[-2]
    has_grown = last.z[-2] - min(sample.z[-2] for sample in samples) > np.log(_GROWN)
    if abs(lag) > ((_LARGEST_LAG if is_over else _SLOW_LAG) if has_grown else _SMALL_LAG):
        return None
    for fold in folds:
        end = problem.axis.coordinate(float(fold.value))
        if abs(q + lag / 2 - end) < PREDICTION * abs(lag) and _time_near(problem, last, fold.state, last) > 0.5:
            return Loop(Kind.SADDLE_NODE_ON_CYCLE, end, fold)
    earlier = next((s for s in samples[::-1] if s.z[-2] < last.z[-2] - np.log(_EARLIER)), None)
    has_arrived = earlier is not None and abs(earlier.z[-1] - q) < _SETTLED and abs(lag) < _SMALL_LAG
    # The parameter can settle long before the cycle reaches a saddle that attracts weakly and repels strongly.
    has_arrived &= earlier is not None and _has_its_shape(problem, earlier.data, last.data)
    is_slow = has_grown and earlier is not None and _nears_faces(earlier, last) and _falls_slowly(earlier, last)
    # A rate that goes to zero at the end of the range lengthens the period too.
    is_inside = min(q + lag, problem.axis.length - q - lag) > PREDICTION * abs(lag)
    if not (has_arrived or is_slow or is_over and abs(lag) < _SMALL_LAG) or not is_inside:
        return None
    if not len(saddles := saddles_on(problem, last)):
        return None
    if len(saddles) > 1 and earlier is not None:
        longer = np.exp(last.z[-2] - earlier.z[-2])
        gains = [longer * _time_near(problem, last, x, last) - _time_near(problem, earlier, x, last) for x in saddles]
        saddles = saddles[np.array(gains) >= min(_LINGERS * (longer - 1), max(gains))]
    if earlier is not None and is_slow and not has_arrived:
        q += _remaining(earlier, last)
    return Loop(Kind.HOMOCLINIC if len(saddles) == 1 else Kind.HETEROCLINIC, q)


def _has_its_shape(problem: CycleProblem, before: Measured, last: Measured) -> bool:
    """Whether the extrema of the densities have stopped changing."""
    old, new = (problem.chart.state(problem.family, np.stack([own.low, own.high])) for own in (before, last))
    return bool(np.abs((new - old) / _swing(problem, last)).max() < _AT_REST)


def _remaining(before: Sample, last: Sample) -> float:
    """How far the coordinate has still to go, if that is c / (period + a constant)."""
    periods = np.exp([before.z[-2], last.z[-2]])
    lags = np.array([sample.tangent[-1] / sample.tangent[-2] for sample in (before, last)])
    # This is (period + the constant) / sqrt(c).
    line = np.sqrt(periods / np.abs(lags))
    return float(np.sign(lags[1]) * np.diff(periods)[0] / (np.diff(line)[0] * line[1]))


def _nears_faces(before: Sample[Measured], last: Sample[Measured]) -> bool:
    """Whether some trough deepens with the period. Beside a fold the lag falls slowly too, but only for a while."""
    return bool((before.data.low - last.data.low).max() > _DEEPER)


def _falls_slowly(before: Sample, last: Sample) -> bool:
    """Whether the lag falls about as 1 / period."""
    lags = [abs(sample.tangent[-1] / sample.tangent[-2]) for sample in (before, last)]
    return bool(abs(np.log(lags[0] / lags[1]) / (last.z[-2] - before.z[-2]) - 1) < PREDICTION)


def _swing(problem: CycleProblem, cycle: Measured) -> np.ndarray:
    low, high = problem.chart.state(problem.family, np.stack([cycle.low, cycle.high]))
    return np.where(high > low, high - low, np.inf)


def _time_near(problem: CycleProblem, sample: Sample[Measured], x: State, measure: Sample[Measured]) -> float:
    """The share of its period that a cycle spends near a state, by the swing of the cycle of `measure`."""
    xs = problem.chart.state(problem.family, sample.data.pieces.at(_TIMES))
    return float(np.mean(np.abs((xs - np.asarray(x)) / _swing(problem, measure.data)).max(axis=1) < _NEAR))


def _towards_rest(x: State, rates: State, slopes: Matrix, inside: Mask, swing: np.ndarray) -> tuple[np.ndarray, float]:
    """x after a Newton step with the slopes inside its face, and the step's size as a share of the swing."""
    matrix, moved = slopes * swing[inside] / swing[inside, None], np.array(x)
    change = np.linalg.lstsq(matrix, (rates / swing)[inside], rcond=_ZERO)[0]
    moved[inside] -= change * swing[inside]
    return moved, float(np.abs(change).max())


def has_saddle(problem: CycleProblem, at: Sample[Measured]) -> bool:
    """Whether Newton's method finds an equilibrium near a cycle's slowest point.

    Just beyond a fold a cycle lingers as if it touched one. That must do only where the rates have no Jacobian.
    """
    if problem.chart.singular and len(saddles_on(problem, at)):
        return True
    family, inside, (system, orbit) = problem.family, problem.chart.present, problem.solved(at)
    linear, swing = algebra.with_slopes(family, algebra.rates), _swing(problem, at.data)
    xs = problem.chart.state(family, starts(orbit.u))
    rates = linear.apart(values_on_face(family, linear.program, system.theta, xs))[0]
    slowest = np.asarray(xs[np.argmin(np.abs(rates / swing).max(axis=1))])

    def step(x: np.ndarray) -> tuple[np.ndarray, float]:
        own, slopes = linear.apart(values_on_face(family, linear.program, system.theta, x))
        return _towards_rest(x, own, slopes[inside][:, inside], inside, swing)

    found, converged = iterate(step, slowest, Stopping(_NEWTON_STEPS))
    return bool(converged and np.abs((found - slowest) / swing).max() < _IN_SIGHT)


def saddles_on(problem: CycleProblem, at: Sample[Measured]) -> np.ndarray:
    """The saddles that a cycle all but touches, one in each row."""
    family, inside, (system, orbit) = problem.family, problem.chart.present, problem.solved(at)
    xs, swing = problem.chart.state(family, starts(orbit.u)), _swing(problem, at.data)
    linear = algebra.with_slopes(family, algebra.rates)
    rates, slopes = linear.apart(values_on_face(family, linear.program, system.theta, xs))
    slopes, usable = slopes[:, inside][:, :, inside], np.ones(len(xs), bool)
    if (delays := delays_of(family)) is not None:
        # The rates under a constant past vanish wherever a cycle merely passes through an equilibrium.
        taps = starts(with_taps(family, system.theta, orbit).reshape(*orbit.u.shape[:2], -1))
        usable = np.abs(taps - delays.at_rest(starts(orbit.u))).max(axis=1) < _AT_REST * np.ptp(orbit.u, (0, 1)).max()
    usable &= np.isfinite(slopes).all(axis=(1, 2))
    speeds, found = np.abs(rates / swing).max(axis=1), list[np.ndarray]()
    for k in sorted(np.flatnonzero(usable), key=lambda k: speeds[k]):
        if any(np.abs((xs[k] - x) / swing).max() < _NEAR for x in found):
            continue
        rest, distance = _towards_rest(xs[k], rates[k], slopes[k], inside, swing)
        growth = np.linalg.eigvals(slopes[k]).real
        growth = np.where(np.abs(growth) > _ZERO * np.abs(growth).max(), growth, 0.0)
        if distance < _AT_REST and (delays is not None or growth.min() < 0 < growth.max()):
            found.append(rest)
    return np.reshape(found, (-1, family.n))
