"""Following the special points of cycles in two parameters, also from where they are born."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._cycles.checks import follows_the_rates
from .._cycles.orbit import Solved
from .._cycles.points import CyclePoint
from .._numerics.continuation import End, Path, Sample, Stop, Watcher, trace
from .._numerics.tracks import Track, both_ways
from .._steady.branch_problem import critical_block, stability_at
from .._steady.field import linearise
from .._steady.kinds import Kind
from .._steady.points import Point
from .._steady.solve import solve_point
from .._steady.systems import Setting, System, first_guess
from .._structure.varied import Varied
from .._support.errors import InputError, NumericalError
from .._support.tables import listing
from .._support.tracing import on_host
from .curve_points import double_zero_block, values_of
from .curve_problem import CurveProblem, seed_of, widened
from .curve_result import POINT_WORDS, Curve, cut_short
from .cycle_curve_problem import CycleCurveEnd, CycleCurveProblem, critical_pair
from .cycle_loops import loop_ahead
from .cycle_problem import CycleEnd
from .cycle_seeds import seed_at_hopf

# The kind of curve that is born at each kind of point.
BORN_AT = {Kind.BAUTIN: Kind.CYCLE_FOLD, Kind.BOGDANOV_TAKENS: Kind.HOMOCLINIC}
# Such a curve is sought from the Hopf curve at these distances in the coordinates, within so many steps.
_DISTANCES, _MOST_STEPS = (0.1, 0.02, 0.3, 0.003), 90
# Beside a Bautin point the fold has at most this amplitude.
_SMALL_FOLD = 1.5
# In the coordinates: a curve of small cycles ends this close to its point, and two points this close are one.
_BESIDE, _SAME_POINT = 0.1, 1e-6
_SLOW = "This loop lies on faces, so its place is extrapolated in 1 / period. It has about five digits."


def curve_of_cycle_point(point: CyclePoint, varied: Varied, watcher: Watcher) -> Curve:
    """The curve through a special point of a cycle."""
    kind = Kind(point.kind)
    if kind is Kind.SADDLE_NODE_ON_CYCLE:
        raise InputError("A saddle-node on a cycle lies on a curve of folds. Follow the fold at the same value.")
    if kind is Kind.CYCLE_BRANCH and not point.invaders:
        raise InputError("curve cannot follow the crossing of two branches of cycles. Use ej.refine in a sweep.")
    system, orbit = on_host(point._anchor)
    chart = widened(varied, system.chart, np.asarray(system.theta))
    problem = CycleCurveProblem(varied, chart, kind, np.isin(varied.family.states, point.invaders), point._lags)
    orders = (1, 0) if varied.names[1] == point.parameter else (0, 1)
    seed = next(filter(None, (problem.start(Solved(system, orbit), across) for across in orders)), None)
    if seed is None:
        raise NumericalError(f"The point does not lie on a regular curve in {listing(varied.names)}.")
    return _collect(Track(problem, both_ways(problem, seed, watcher)), point.invaders)


def curve_born_at(point: Point, varied: Varied, watcher: Watcher) -> Curve:
    """The folds of cycles from a Bautin point, or the homoclinic loops from a Bogdanov–Takens point."""
    kind, nobody = BORN_AT[Kind(point.kind)], np.zeros(varied.family.n, bool)
    for solved, across in _beside(point, varied, kind, watcher):
        problem = CycleCurveProblem(varied, solved.system.chart, kind, nobody)
        if (seed := problem.start(solved, across)) is None:
            continue
        found = _collect(Track(problem, both_ways(problem, seed, watcher)), ())
        if any(
            _distance(varied, values_of(own, varied.names), values_of(point, varied.names)) < _SAME_POINT
            for own in found.points
        ):
            return found
    raise NumericalError(
        f"No curve of {kind.value} points could be started at this {POINT_WORDS[point.kind]} point. It may leave the "
        "ranges at once, or the point may be degenerate."
    )


def _distance(varied: Varied, first: np.ndarray, second: np.ndarray) -> float:
    """How far apart two pairs of values are, in the coordinates."""
    return max(abs(axis.coordinate(a) - axis.coordinate(b)) for axis, a, b in zip(varied.axes, first, second))


def _beside(point: Point, varied: Varied, kind: Kind, watcher: Watcher) -> Iterator[tuple[Solved, int]]:
    """Cycles near the curve that is born at a point, each with the parameter in which it was reached.

    The Hopf curve passes through the point too, and the cycles from it lead to the other curve.
    """
    problem, seed = seed_of(point, varied, System.HOPF)
    own = slice(varied.family.n, varied.family.n + 2)

    def distance(sample: Sample) -> float:
        return float(np.abs(sample.z[own] - seed.z[own]).max())

    paths = both_ways(
        problem, seed, lambda path: End(Stop.EDGE) if distance(path.samples[-1]) > max(_DISTANCES) else None
    )
    for wanted in _DISTANCES:
        for path in paths:
            beyond = next((k for k, sample in enumerate(path.samples) if distance(sample) > wanted), None)
            if beyond is None:
                continue
            at = path.solve(lambda x, d=wanted: distance(x) - d, path.samples[beyond - 1], path.samples[beyond], 0.1)  # type: ignore[misc]
            across = int(np.argmin(np.abs(at.tangent[own])))
            if at.data.kappa > 0 and (solved := _from_hopf(problem, at, across, kind, watcher)) is not None:
                yield solved, across


def _from_hopf(problem: CurveProblem, at: Sample, across: int, kind: Kind, watcher: Watcher) -> Solved | None:
    """The first fold or the loop of the cycles from a sample of a Hopf curve, in one parameter."""
    n, setting = problem.family.n, problem.at(at.z, at.frame)[1]
    varied, own = problem.varied.along(across, np.asarray(setting.theta)), slice(across, across + 1)
    block = at.frame._replace(guess=at.z[n + 2 :])
    setting = setting._replace(places=setting.places[own], units=setting.units[own], blocks=(block,))
    hopf, status = solve_point(varied, Kind.HOPF, setting, first_guess(setting, at.z[:n]))
    line, seed = (None, None) if int(status) else seed_at_hopf(varied, hopf)  # type: ignore[arg-type]
    if line is None or seed is None:
        return None

    def watch(path: Path) -> End | None:
        watcher(path)
        last = path.samples[-1]
        if kind is Kind.HOMOCLINIC:
            has_arrived = loop_ahead(line, path.samples, ()) is not None
        else:
            has_arrived = (
                last.margins[0] * path.samples[1].margins[0] < 0 or last.tangent[-1] * path.samples[1].tangent[-1] < 0
            )
        is_too_far = (
            len(path.samples) > _MOST_STEPS or kind is Kind.CYCLE_FOLD and last.data.orbit.amplitude > _SMALL_FOLD
        )
        return End(Stop.JOINED) if has_arrived else End(Stop.EDGE) if is_too_far else None

    path = trace(line, seed, watch)
    if path.end.reason is not Stop.JOINED:
        return None
    last = path.samples[-1]
    if kind is Kind.CYCLE_FOLD and last.tangent[-1] * path.samples[-2].tangent[-1] < 0:
        last = path.solve(lambda sample: sample.tangent[-1], path.samples[-2], last, 1e-3)
    return line.solved(last)


def _birth(problem: CycleCurveProblem, last: Sample) -> Point | None:
    """The point of codimension two to which the cycles of a curve shrink."""
    kind = next((born for born, own in BORN_AT.items() if own is problem.kind), None)
    if kind is None:
        return None
    varied, family, chart = problem.varied, problem.family, problem.chart
    system, orbit = problem.solved(last.z, last.frame)
    theta, u = np.asarray(system.theta), np.asarray(orbit.mean(orbit.u))
    stability = stability_at(family, chart, theta, u, [], linearise(family, chart, theta, u))
    frequency = 2j * np.pi / float(np.exp(orbit.log_period))
    block = critical_block(chart, stability, frequency) if kind is Kind.BAUTIN else double_zero_block(chart, stability)
    setting = Setting(theta, chart, np.array(varied.places), varied.speeds_at(*last.z[-2:]), (block,))
    point, status = solve_point(varied, kind, setting, first_guess(setting, u))
    if int(status):
        return None
    values = values_of(point, varied.names)
    is_inside = all(axis.low <= value <= axis.high for axis, value in zip(varied.axes, values))
    return point if is_inside and _distance(varied, values, theta[list(varied.places)]) < _BESIDE else None


def _conclude(problem: CycleCurveProblem, path: Path) -> Point | None:
    """Cut a path that has gone too far, and find the point at its end if there is one."""
    if path.end.reason is CycleCurveEnd.NO_SADDLE:
        path.cut_after(path.samples[-2])
    if path.end.reason is CycleCurveEnd.RESONANCE:

        def parting(sample: Sample) -> float:
            return float((np.subtract(*critical_pair(sample.data.cycle.multipliers)) ** 2).real)

        path.cut_after(path.solve(parting, path.samples[-2], path.samples[-1], 1e-7))
    has_shrunk = path.end.reason is CycleEnd.AT_HOPF
    if not (has_shrunk or path.end.reason is Stop.STALLED) or (point := _birth(problem, path.samples[-1])) is None:
        return None
    path.end = End(CycleCurveEnd.AT_POINT, (POINT_WORDS[point.kind],))
    return point


def _row(problem: CycleCurveProblem, sample: Sample) -> tuple[Any, ...]:
    """The values of the parameters, a state, the period, and the extrema."""
    qs, cycle, axes = sample.z[-2:], sample.data.cycle, problem.varied.axes
    values = [float(axis.exact_value(q)) for axis, q in zip(axes, qs)]
    if problem.is_slow:
        moved = [axis.value(np.clip(q, 0, axis.length)) for axis, q in zip(axes, qs + problem.lag(sample))]
        values = [own if own in (axis.low, axis.high) else new for axis, own, new in zip(axes, values, moved)]
    state, low, high = problem.chart.state(problem.family, np.stack([cycle.orbit.u[-1, -1], cycle.low, cycle.high]))
    return values, state, np.inf if problem.is_loop else np.exp(cycle.orbit.log_period), low, high


def _row_at_birth(problem: CycleCurveProblem, point: Point) -> tuple[Any, ...]:
    setting, z = on_host(point._anchor)
    period = np.inf if problem.is_loop else 2 * np.pi / np.sqrt(z[-1] * setting.blocks[0].size)
    return values_of(point, problem.varied.names), point.state, period, point.state, point.state


def _collect(track: Track[CycleCurveProblem], invaders: tuple[str, ...]) -> Curve:
    problem, varied = track.problem, track.problem.varied
    last, *first = (_conclude(problem, path) for path in track.paths)
    middle = track.samples[len(track.samples) // 2]
    line = problem.line(middle.z, middle.frame.across)
    if not follows_the_rates(problem.family, line.solved(line.sharpened(problem.on_line(middle)))):
        raise NumericalError("The model's own rates disagree with the curve that was followed.")
    before, after = ([point for point in side if point is not None] for side in (first, [last]))
    rows = [
        *(_row_at_birth(problem, point) for point in before),
        *(_row(problem, sample) for sample in track.samples),
        *(_row_at_birth(problem, point) for point in after),
    ]
    values, states, periods, low, high = (np.array(column) for column in zip(*rows))
    return Curve(
        kind=problem.kind.value,
        invaders=invaders,
        model=varied.model,
        values=dict(zip(varied.names, values.T)),
        states=states,
        omega=None,
        supercritical=None,
        points=(*before, *after),
        ends=track.ends,
        notes=(_SLOW,) * problem.is_slow,
        present=problem.family.names(problem.chart.present),
        periods=periods,
        minimum=low,
        maximum=high,
        seasons=round(np.exp(middle.z[-3])) if line.is_forced else None,
        _is_cut_short=cut_short(track),
    )
