"""Following a special point in two parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._cycles.points import CyclePoint
from .._models.base import Model
from .._numerics.continuation import End, Path, Watcher
from .._numerics.tracks import Track, both_ways
from .._steady.borders import BorderPoint
from .._steady.checks import all_rest
from .._steady.kinds import Kind
from .._steady.points import Point
from .._steady.systems import system_of
from .._structure.varied import Varied, for_seasons, require_effect, require_populations
from .._support.errors import InputError, NumericalError, interval
from .._support.progress import progress_bar
from .._support.reopened import solvable
from .._support.tables import listing
from .._support.tracing import is_single
from .births import BORN_AT
from .curve_points import points_on
from .curve_problem import CurveEnd, CurveProblem, seed_of
from .curve_result import Curve, cut_short
from .cycle_curves import curve_born_at, curve_of_cycle_point

# Samples beyond a Bogdanov–Takens point, where omega² is below this share of its scale, are neutral saddles.
_PAST_THE_END = -1e-6
_TWO_RANGES = '{} needs two parameters with their ranges, as in {{"a": (0, 1), "b": (1, 5)}}.'


def curve(point: Point, ranges: Mapping[str, Any], *, progress: bool | None = None) -> Curve:
    """Follow a special point of an equilibrium or of a cycle in two parameters.

    >>> import ecojax as ej
    >>> point = ej.hopf(ej.models.NajiMustafa(), "lam", near=0.25)
    >>> [p.kind for p in ej.curve(point, {"lam": (0, 1), "K": (50, 2000)}).points]
    ['zero_hopf', 'bautin']

    Args:
        point: A result of `hopf`, or one of a diagram's points. A Bautin point of a curve gives the folds of cycles
            that are born there, and a Bogdanov–Takens point the homoclinic loops.
        ranges: The two parameters, each with its lowest and highest value.
        progress: As in `diagram`.
    """
    if not isinstance(point, Point) or len(point.parameters) > 1 and point.kind not in BORN_AT:
        raise InputError(
            "curve follows a point from ej.hopf or a diagram's points, or starts at a Bautin or Bogdanov–Takens point."
        )
    if not is_single(point) or not point.ok:
        raise InputError("curve needs one point, whose solve has succeeded.")
    point = solvable(point)
    forcing = point._forcing if isinstance(point, CyclePoint) else None
    varied = in_plane(point.model, "curve", ranges, forcing and forcing.given)
    if len(point.parameters) > 1 and set(point.parameters) != set(varied.names):
        raise InputError(f"This point was found in {listing(point.parameters)}, so the ranges must be of those.")
    for name, axis, value in zip(varied.names, varied.axes, varied.theta[list(varied.places)]):
        if not axis.low <= value <= axis.high:
            raise InputError(f"The point has {name} = {value:g}, outside the range {axis.low:g} to {axis.high:g}.")
    with progress_bar(progress, "Following the curve", unit="steps") as bar:
        return curve_through(point, varied, bar.update)


def in_plane(model: Model, verb: str, ranges: Any, forcing_period: Any) -> Varied:
    """A model with two checked names free."""
    if not (isinstance(ranges, Mapping) and len(ranges) == 2):
        raise InputError(_TWO_RANGES.format(verb))
    varied = for_seasons(model, verb, {name: interval(name, limits) for name, limits in ranges.items()}, forcing_period)
    if len(set(varied.names)) < 2:
        raise InputError(_TWO_RANGES.format(verb))
    require_effect(varied)
    require_populations(varied)
    return varied


def curve_through(point: Point, varied: Varied, tick: Callable[[], Any], kind: Kind | None = None) -> Curve:
    """The curve of a point whose numbers are those of `varied`. `kind` can ask for the Hopf curve through it."""

    def watcher(path: Path) -> None:
        tick()

    if isinstance(point, BorderPoint):
        raise InputError(f"curve cannot follow a point on the switch {point.switch}. Use ej.refine in a sweep.")
    with np.errstate(all="ignore"):
        if isinstance(point, CyclePoint):
            return curve_of_cycle_point(point, varied, watcher)
        if point.kind in BORN_AT and kind is not Kind.HOPF:
            return curve_born_at(point, varied, watcher)
    return _of_equilibria(point, kind or Kind(point.kind), varied, watcher)


def _of_equilibria(start: Point, kind: Kind, varied: Varied, watcher: Watcher) -> Curve:
    invaders = start.invaders if kind is Kind.BRANCH else ()
    problem, seed = seed_of(start, varied, system_of(kind, bool(invaders)))
    track: Track[CurveProblem] = Track(problem, both_ways(problem, seed, watcher))
    for path in track.paths:
        # The step that reaches an edge may have passed a Bogdanov–Takens point.
        is_past = path.samples[-1].data.kappa < _PAST_THE_END * path.samples[-1].frame.size
        path.end = End(CurveEnd.DOUBLE_ZERO) if is_past else problem.border_at(path.samples[-1]) or path.end
    family, chart, n = varied.family, problem.setting.chart, varied.family.n
    points, notes = points_on(track)
    samples = [s for s in track.samples if s.data.kappa > _PAST_THE_END * s.frame.size]
    zs = np.array([s.z for s in samples])
    values = np.column_stack([axis.exact_value(q) for axis, q in zip(varied.axes, zs[:, n : n + 2].T)])
    states = np.asarray(chart.state(family, zs[:, :n]))
    if not all_rest(family, chart, varied.theta_with(values), states):
        raise NumericalError("The model's own rates disagree with the curve that was followed.")
    return Curve(
        kind=kind.value,
        invaders=invaders,
        model=start.model,
        values=dict(zip(varied.names, values.T)),
        states=states,
        omega=np.sqrt(np.maximum([s.data.kappa for s in samples], 0)) if problem.is_hopf else None,
        supercritical=np.array([s.margins[0] < 0 for s in samples]) if problem.is_hopf else None,
        points=points,
        ends=track.ends,
        notes=notes,
        present=start.present,
        _is_cut_short=cut_short(track),
    )
