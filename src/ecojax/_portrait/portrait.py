"""The portrait in one call."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._bifurcation.curve import in_plane
from .._models.base import Model, starting_state
from .._models.restarting import with_parameters_for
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
_BLANK = "No diagram crosses the patch around {}, which has its neighbour's colour. Raise effort."
_DISPUTED = "A curve is missing around {}, so the border there is only a guess."
_MOST_PLACES = 3  # in each of those notes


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
    model = with_parameters_for(model, start, "start")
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
        survey.complete_lines()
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
    while True:
        if plane.blank and blanks:
            cell, blanks = plane.blank[0], blanks - 1
        elif plane.disputed and disputes:
            cell, disputes = plane.disputed[0], disputes - 1
        else:
            return plane
        survey.add_line(len(survey.lines) % 2, _coordinates(survey, cell))
        plane = Plane(survey)


def _corrected(survey: Survey, plane: Plane, runs: list[Run], effort: int) -> Plane:
    """The plane after diagrams through the runs that found an equilibrium or a cycle that is not listed."""
    left = _FOR_CHECKS * effort
    for run in runs:
        if left and run.is_regular and not run.agrees_with(plane.answers[plane.codes[run.cell]]):
            survey.add_line(len(survey.lines) % 2, run.qs, run.x)
            plane, left = Plane(survey), left - 1
    return _filled(survey, effort) if plane.blank and left < _FOR_CHECKS * effort else plane


def _values_at(survey: Survey, qs: np.ndarray) -> dict[str, float]:
    return {name: float(axis.value(q)) for name, axis, q in zip(survey.varied.names, survey.varied.axes, qs)}


def _region(survey: Survey, plane: Plane, runs: list[Run], code: int) -> Region:
    inside, (attractors, description) = plane.codes == code, plane.answers[code]
    if not attractors:
        seen = Counter(run.words for run in runs if inside[run.cell] and run.is_resolved and not run.is_regular)
        description = _HOLE + "".join(f"; simulations find: {words}" for words, _ in seen.most_common(1))
    values = _values_at(survey, _coordinates(survey, plane.deepest(code)))
    return Region(attractors, description, values, plane.area(code))


def _notes(survey: Survey, search: Search, plane: Plane) -> list[str]:
    varied = survey.varied
    general = search.notes(np.asarray(varied.theta))
    # Of the diagrams' remarks that differ only in their numbers, the first stands for all.
    remarks: dict[str, str] = {}
    for line in survey.lines:
        other = 1 - line.along
        where = named([varied.names[other]], [varied.axes[other].value(line.at)], 3)
        for note in line.diagram.notes:
            remarks.setdefault(_without_numbers(note), f"In the diagram at {where}: {note}")
    notes = [*general, *(note for key, note in remarks.items() if key not in map(_without_numbers, general))]
    for text, cells in ((_BLANK, plane.blank), (_DISPUTED, plane.disputed)):
        places = [_values_at(survey, _coordinates(survey, cell)) for cell in cells[:_MOST_PLACES]]
        notes += [text.format(named(place, place.values(), 3)) for place in places]
    of_curves = [note for curve in survey.curves for note in (*curve.notes, *curve._early_ends)]
    return list(dict.fromkeys([*notes, *survey.notes, *of_curves]))


def _without_numbers(note: str) -> str:
    """A remark up to its first number."""
    return re.split(r"(?<!\w)-?\d", note)[0]


def _collect(survey: Survey, search: Search, plane: Plane, runs: list[Run]) -> Portrait:
    regions = {code: _region(survey, plane, runs, code) for code in np.unique(plane.codes)}
    order = sorted(regions, key=lambda code: -regions[code].share)
    numbers = np.zeros(len(plane.answers), np.int16)
    numbers[order] = range(len(order))

    def check(run: Run) -> Check:
        code = plane.codes[run.cell]
        agrees = run.agrees_with(plane.answers[code])
        return Check(_values_at(survey, run.qs), run.x, run.words, regions[code].description, agrees)

    return Portrait(
        model=survey.varied.model,
        ranges=dict(zip(survey.varied.names, survey.varied.ranges)),
        curves=tuple(survey.curves),
        points=tuple(survey.points),
        regions=tuple(regions[code] for code in order),
        checks=tuple(map(check, runs)),
        notes=tuple(_notes(survey, search, plane)),
        _cells=numbers[plane.codes],
    )
