"""Following the special points of cycles in two parameters, also from where they are born."""

from typing import Any

import numpy as np

from .._cycles.checks import follows_the_rates
from .._cycles.orbit import Solved
from .._cycles.points import CyclePoint
from .._numerics.continuation import End, Path, Sample, Stop, Watcher
from .._numerics.tracks import Track, both_ways
from .._steady.kinds import Kind
from .._steady.points import Point
from .._structure.varied import Varied
from .._support.errors import InputError, NumericalError
from .._support.tables import listing
from .._support.tracing import on_host
from .births import BORN_AT, birth_of, cycles_beside, distance
from .curve_points import values_of
from .curve_problem import widened
from .curve_result import POINT_WORDS, Curve, cut_short, kind_in_words
from .cycle_curve_problem import CycleCurveEnd, CycleCurveProblem, critical_pair
from .cycle_problem import CycleEnd

# In the coordinates two points this close are one.
_SAME_POINT = 1e-6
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
    place = values_of(point, varied.names)
    for solved, across in cycles_beside(point, varied, kind, watcher):
        problem = CycleCurveProblem(varied, solved.system.chart, kind, nobody)
        if (seed := problem.start(solved, across)) is None:
            continue
        found = _collect(Track(problem, both_ways(problem, seed, watcher)), ())
        if any(distance(varied, values_of(own, varied.names), place) < _SAME_POINT for own in found.points):
            return found
    raise NumericalError(
        f"No curve of {kind_in_words(kind)} points could be started at this {POINT_WORDS[point.kind]} point. "
        "It may leave the ranges at once, or the point may be degenerate."
    )


def _conclude(problem: CycleCurveProblem, path: Path) -> Point | None:
    """Cut a path that has gone too far, and find the point at its end if there is one."""
    if path.end.reason is CycleCurveEnd.NO_SADDLE:
        path.cut_after(path.samples[-2])
    if path.end.reason is CycleCurveEnd.RESONANCE:

        def parting(sample: Sample) -> float:
            return float((np.subtract(*critical_pair(sample.data.cycle.multipliers)) ** 2).real)

        path.cut_after(path.solve(parting, path.samples[-2], path.samples[-1], 1e-7))
    has_shrunk = path.end.reason is CycleEnd.AT_HOPF
    if not (has_shrunk or path.end.reason is Stop.STALLED) or (point := birth_of(problem, path.samples[-1])) is None:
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
