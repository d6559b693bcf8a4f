"""Diagrams, curves and portraits from JSON."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .._bifurcation.branches import Branch, CycleBranch
from .._bifurcation.curve_result import Curve
from .._bifurcation.diagram import Diagram
from .._bifurcation.intervals import Attractor, Interval
from .._cycles.orbit import LimitCycle
from .._models.base import Model
from .._portrait.result import Check, Portrait, Region
from .._support.errors import InputError
from .arrays import by_name, optional_array, real_array
from .points import SAME, Search, point_from
from .saved_model import model_of_result


@dataclass(frozen=True, repr=False)
class StoredDiagram(Diagram):
    """A diagram from a file. That holds the extrema of cycles, so their orbits are computed again when needed."""

    _search: Search = field(kw_only=True, compare=False)

    def cycles_at(self, value: float) -> list[LimitCycle]:
        if self._cycles is None:
            return super().cycles_at(value)
        found = self._search.diagram(needs_cycles=True)
        for branch in self.cycle_branches:
            _same_branch(self._search, branch.values, branch.periods)
        return found.cycles_at(value)


def _same_branch(search: Search, values: np.ndarray, periods: np.ndarray) -> CycleBranch:
    """The branch of the diagram that is computed again which has the ends of a stored one."""
    for branch in search.diagram(needs_cycles=True).cycle_branches:
        has_same_ends = np.allclose(branch.values[[0, -1]], values[[0, -1]], SAME, SAME * np.ptp(search.range))
        if has_same_ends and np.isclose(branch.periods[0], periods[0], 100 * SAME, 0):
            return branch
    raise InputError("A saved branch of cycles is not found again in this model. Call ej.diagram for its orbits.")


def _orbits_of(search: Search, values: np.ndarray, periods: np.ndarray) -> Any:
    """The whole orbit at each row of a stored branch."""
    branch = _same_branch(search, values, periods)
    if branch.values.shape != values.shape or not np.allclose(branch.values, values, SAME, SAME * np.ptp(search.range)):
        raise InputError("An expression along this saved branch of cycles needs its orbits. Call ej.diagram again.")
    return branch._cycles()


def _attractors(listed: Sequence[Any]) -> tuple[Attractor, ...]:
    return tuple((noun, tuple(present)) for noun, present in listed)


def _options_of_diagram(content: Mapping[str, Any]) -> dict[str, Any]:
    """The first files do not hold the options, but their cycles show most of them."""
    if "options" in content:
        return content["options"]
    forced = [branch for branch in content["cycle_branches"] if branch.get("seasons")]
    forcing_period = forced[0]["periods"][0] / forced[0]["seasons"] if forced else None
    return {"cycles": bool(content["cycle_branches"]), "forcing_period": forcing_period}


def read_diagram(content: Mapping[str, Any], given: Model | None) -> Diagram:
    """The result of `diagram`."""
    model, options = model_of_result(content, given), _options_of_diagram(content)
    low, high = map(float, content["range"])
    search = Search(model, content["parameter"], (low, high), options)

    def shared_by_branches(record: Mapping[str, Any]) -> dict[str, Any]:
        rows = {"values": real_array(record["values"]), "stable": np.array(record["stable"], bool)}
        words = {"present": tuple(record["present"]), "ends": tuple(record["ends"])}
        return {**rows, **words, "names": model.states, "_cast": model._cast}

    def cycle_branch(record: Mapping[str, Any]) -> CycleBranch:
        rows = {name: real_array(record[name]) for name in ("periods", "minimum", "maximum")}
        orbits = partial(_orbits_of, search, real_array(record["values"]), rows["periods"])
        words = {"seasons": record.get("seasons"), "_noun": record.get("noun", "cycle")}
        return CycleBranch(**shared_by_branches(record), **rows, **words, _cycles=orbits)

    return StoredDiagram(
        model=model,
        parameter=content["parameter"],
        range=(low, high),
        points=tuple(point_from(record, model, search) for record in content["points"]),
        branches=tuple(
            Branch(**shared_by_branches(record), states=real_array(record["states"])) for record in content["branches"]
        ),
        cycle_branches=tuple(map(cycle_branch, content["cycle_branches"])),
        intervals=tuple(
            Interval(record["low"], record["high"], _attractors(record["attractors"]), record["description"])
            for record in content["intervals"]
        ),
        exhaustive=content["exhaustive"],
        notes=tuple(content["notes"]),
        _cycles=[] if options["cycles"] else None,
        _is_forced=content.get("is_forced", options["forcing_period"] is not None),
        _tallies=frozenset(content.get("tallies", ())),
        _options=options,
        _search=search,
    )


def _curve_from(record: Mapping[str, Any], model: Model) -> Curve:
    periods = optional_array(record.get("periods"))
    return Curve(
        kind=record["kind"],
        invaders=tuple(record["invaders"]),
        model=model,
        values=by_name(record["values"]),
        states=real_array(record["equilibria" if periods is None else "states_on_cycles"]),
        omega=optional_array(record["omega"]),
        supercritical=optional_array(record["supercritical"], bool),
        points=tuple(point_from(point, model, None) for point in record["points"]),
        ends=tuple(record["ends"]),
        notes=tuple(record["notes"]),
        present=tuple(record.get("present", ())),
        # JSON has null for the infinite period of a loop.
        periods=None if periods is None else np.where(np.isnan(periods), np.inf, periods),
        minimum=optional_array(record.get("minimum")),
        maximum=optional_array(record.get("maximum")),
        seasons=record.get("seasons"),
    )


def read_curve(content: Mapping[str, Any], given: Model | None) -> Curve:
    """The result of `curve`."""
    return _curve_from(content, model_of_result(content, given))


def read_portrait(content: Mapping[str, Any], given: Model | None) -> Portrait:
    """The result of `portrait`."""
    model = model_of_result(content, given)
    return Portrait(
        model=model,
        ranges={name: (low, high) for name, (low, high) in content["ranges"].items()},
        curves=tuple(_curve_from(record, model.replace(record["parameters"])) for record in content["curves"]),
        points=tuple(point_from(record, model, None) for record in content["points"]),
        regions=tuple(
            Region(_attractors(record["attractors"]), record["description"], record["values"], record["share"])
            for record in content["regions"]
        ),
        checks=tuple(Check(**{**record, "start": real_array(record["start"])}) for record in content["checks"]),
        notes=tuple(content["notes"]),
        _cells=optional_array(content.get("cells"), int),
    )
