"""The portrait in one call."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._bifurcation.curve import in_plane
from .._models.base import Model, check_model, starting_state
from .._steady.search import Search
from .._support.errors import InputError, whole_number
from .._support.progress import progress_bar
from .._support.tables import named
from .checks import Run, simulations
from .plane import CELLS, Plane, centres
from .result import Check, Portrait, Region
from .survey import Survey

# The first diagrams lie from this share of each range to the next. The values avoid round numbers.
_FIRST_LINE, _LAST_LINE = 0.0137, 0.9791
# The most further diagrams: through patches that have none, through disputed ones, and through failed checks.
_FOR_BLANKS, _FOR_DISPUTES, _FOR_CHECKS = 14, 3, 3
_HOLE = "a hole, where no stable equilibrium or cycle was found"


def portrait(
    model: Model,
    ranges: Mapping[str, Any],
    *,
    forcing_period: float | str | None = None,
    start: Any = None,
    doublings: int = 1,
    effort: int = 1,
    progress: bool | None = None,
) -> Portrait:
    """Find the curves of equilibria and of cycles in two parameters, and what is stable between them.

    The regions are then checked against `regimes` at random points.

    Args:
        model: The model.
        ranges: The two parameters, each with its lowest and highest value.
        forcing_period: As in `limit_cycle`.
        start: As in `diagram`.
        doublings: As in `diagram`.
        effort: A multiple of the usual number of diagrams, of searches in each, and of checks.
        progress: As in `diagram`.
    """
    check_model(model)
    doublings, effort = whole_number("doublings", doublings, 0, 6), whole_number("effort", effort, 1, 100)
    start = None if start is None else np.asarray(starting_state(model, start, "start"))
    varied = in_plane(model, "portrait", ranges, forcing_period)
    if start is not None and max(varied.places) >= varied.family.first_initial:
        raise InputError("An initial value is varied, so give the rest of the state with initial= and not start=.")
    with progress_bar(progress, "Following curves", unit="steps") as bar:
        survey = Survey(varied, start, doublings, effort, bar.update)
        for share in np.linspace(_FIRST_LINE, _LAST_LINE, 2 * effort + 1):
            for along in (0, 1):
                survey.add_line(along, _coordinates(survey, (int(share * CELLS),) * 2))
        plane = _filled(survey, effort)

        bar.set_description("Checking by simulation")
        search = Search(varied, start)
        search.scale = np.exp(np.mean([np.log(line.diagram._scale) for line in survey.lines], axis=0))
        runs = simulations(varied, plane, search, effort)
        plane = _corrected(survey, plane, runs, effort)
    return _collect(survey, search, plane, runs)


def _coordinates(survey: Survey, cell: tuple[int, ...]) -> np.ndarray:
    return np.array([centres(axis)[k] for axis, k in zip(survey.varied.axes, cell)])


def _filled(survey: Survey, effort: int) -> Plane:
    """The plane after further diagrams, wherever a patch has none or its diagrams disagree."""
    plane, blanks, disputes = Plane(survey), _FOR_BLANKS * effort, _FOR_DISPUTES * effort
    while cells := (plane.blank if blanks else []) or (plane.disputed if disputes else []):
        blanks, disputes = (blanks - 1, disputes) if cells is plane.blank else (blanks, disputes - 1)
        survey.add_line(len(survey.lines) % 2, _coordinates(survey, cells[0]))
        plane = Plane(survey)
    return plane


def _corrected(survey: Survey, plane: Plane, runs: list[Run], effort: int) -> Plane:
    """The plane after diagrams through the runs that found an equilibrium or a cycle that is not listed."""
    left = _FOR_CHECKS * effort
    for run in runs:
        if left and run.is_regular and not run.agrees_with(plane.answers[plane.codes[run.cell]]):
            survey.add_line(len(survey.lines) % 2, run.qs, run.x)
            plane, left = Plane(survey), left - 1
    return _filled(survey, effort) if plane.blank and left < _FOR_CHECKS * effort else plane


def _collect(survey: Survey, search: Search, plane: Plane, runs: list[Run]) -> Portrait:
    from scipy import ndimage

    varied = survey.varied

    def values_at(qs: np.ndarray) -> dict[str, float]:
        return {name: float(axis.value(q)) for name, axis, q in zip(varied.names, varied.axes, qs)}

    widths = [np.diff(axis.value(axis.spread(np.arange(CELLS + 1) / CELLS))) for axis in varied.axes]
    areas = np.outer(*(own / own.sum() for own in widths))
    regions, codes = {}, np.unique(plane.codes)
    for code in codes:
        inside, (attractors, description) = plane.codes == code, plane.answers[code]
        depths = ndimage.distance_transform_edt(np.pad(inside, 1))[1:-1, 1:-1]
        cell = np.unravel_index(
            np.argmax(depths * (plane.depths > 0)) if (depths * plane.depths).any() else np.argmax(depths), depths.shape
        )
        if not attractors:
            seen = Counter(
                run.words for run in runs if inside[run.cell] and not run.is_regular and run.kind != "unresolved"
            )
            description = _HOLE + "".join(f"; simulations find: {words}" for words, _ in seen.most_common(1))
        place = values_at(_coordinates(survey, tuple(map(int, cell))))
        regions[code] = Region(attractors, description, place, float(areas[inside].sum()))
    order = sorted(codes, key=lambda code: -regions[code].share)
    numbers = np.zeros(len(plane.answers), np.int16)
    numbers[order] = range(len(order))

    checks = [
        Check(values_at(run.qs), run.x, run.words, regions[code].description, run.agrees_with(plane.answers[code]))
        for run, code in ((run, plane.codes[run.cell]) for run in runs)
    ]
    gaps = {
        "No diagram crosses the patch around {}, which has its neighbour's colour. Raise effort.": plane.blank,
        "A curve is missing around {}, so the border there is only a guess.": plane.disputed,
    }
    notes = [*search.notes(np.asarray(varied.theta)), *survey.notes]
    for text, cells in gaps.items():
        notes += [
            text.format(named(varied.names, values_at(_coordinates(survey, cell)).values(), 3)) for cell in cells[:3]
        ]
    return Portrait(
        model=varied.model,
        ranges=dict(zip(varied.names, varied.ranges)),
        curves=tuple(survey.curves),
        points=tuple(survey.points),
        regions=tuple(regions[code] for code in order),
        checks=tuple(checks),
        notes=tuple(notes),
        _cells=numbers[plane.codes],
    )
