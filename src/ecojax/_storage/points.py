"""Special points from JSON."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._bifurcation.diagram import Diagram, diagram
from .._cycles.points import CyclePoint
from .._models.base import Model
from .._models.forcing import Forcing
from .._steady.points import HopfPoint, Point
from .._support.arrays import Floats
from .._support.errors import InputError
from .._support.reopened import Reopened
from .arrays import by_name, real_array
from .orbits import cycle_from
from .saved_model import ModelWithoutEquations, model_of_result

# A point that is solved for again is the stored one if its value and its state agree to this share.
SAME = 1e-5
# A point that was saved alone is sought within this share of its value.
_NEARBY = 0.05


@dataclass(eq=False)
class Search:
    """The call of `diagram` that finds some stored points. It is made when it is first needed."""

    model: Model
    parameter: str
    range: tuple[float, float]
    options: Mapping[str, Any]
    _found: dict[bool, Diagram] = field(default_factory=dict)

    def diagram(self, needs_cycles: bool) -> Diagram:
        """The diagram, which may lack the cycles unless they are needed."""
        if needs_cycles not in self._found:
            options = {**self.options, "cycles": needs_cycles}
            self._found[needs_cycles] = diagram(self.model, self.parameter, self.range, **options)
        return self._found[needs_cycles]


@dataclass(frozen=True, eq=False)
class _Stored:
    """What a point that was computed reads from its model and its solver."""

    values: dict[str, Floats]
    present: tuple[str, ...]
    description: str
    search: Search | None


class _FromFile(Reopened):
    """What the three classes of stored point share."""

    _anchor: _Stored

    @property
    def values(self) -> dict[str, Floats]:
        return dict(self._anchor.values)

    @property
    def value(self) -> Floats:
        return next(iter(self._anchor.values.values()))

    @property
    def present(self) -> tuple[str, ...]:
        return self._anchor.present

    @property
    def description(self) -> str:
        return self._anchor.description

    def _solve_again(self: Any) -> Point:
        if (search := self._anchor.search) is None:
            raise InputError("A point in two parameters cannot go on from JSON. Follow its curve again, or use pickle.")
        is_on_cycle, size = isinstance(self, CyclePoint), np.ptp(search.range)
        for point in search.diagram(is_on_cycle).points:
            # A cycle can begin at any phase.
            here, there = (p.cycle.maximum if isinstance(p, CyclePoint) else p.state for p in (self, point))
            is_same_place = np.isclose(point.value, self.value, SAME, SAME**2 * size)
            is_same_state = np.allclose(there, here, 100 * SAME, SAME * np.abs(here).max())
            if (point.kind, point.invaders) == (self.kind, self.invaders) and is_same_place and is_same_state:
                return point
        raise InputError(f"The saved {self.kind} point at {self.value:g} is not found again in this model.")


class StoredPoint(_FromFile, Point):
    """A special point of an equilibrium, from a file."""


class StoredHopfPoint(_FromFile, HopfPoint):
    """A Hopf point from a file."""


class StoredCyclePoint(_FromFile, CyclePoint):
    """A special point of a cycle, from a file."""


def point_from(record: Mapping[str, Any], model: Model, search: Search | None) -> Point:
    """A point of a model."""
    values, state = by_name(record["values"]), real_array(record["state"])
    sizes = real_array(record.get("maximum", state))
    present = tuple(record.get("present", [name for name, size in zip(model.states, sizes) if size != 0]))
    model = _at(model, values)
    common = {
        "kind": record["kind"],
        "parameters": tuple(values),
        "invaders": tuple(record["invaders"]),
        "state": state,
        "model": model,
        "direction": real_array(record.get("direction", _direction_in(record["description"]))),
        "ok": np.True_,
        "_anchor": _Stored(values, present, record["description"], search),
    }
    if "l1" in record:
        numbers = {name: real_array(record[name]) for name in ("omega", "transversality", "l1")}
        return StoredHopfPoint(**common, **numbers, cycle_stable=np.bool_(record["cycle_stable"]))
    if "multipliers" in record:
        # Of a cycle the first files have only one state, the period, the extrema and the multipliers.
        unknown = {"ts": [0], "ys": [state], "mean": np.nan * state, "error": None, "stable": False, "invasion": {}}
        cycle = {**unknown, "tallies": (), **record, **record.get("cycle", {})}
        forcing = Forcing.of(record["forcing_period"]) if record.get("forcing_period") else None
        return StoredCyclePoint(**common, cycle=cycle_from(cycle, model), _forcing=forcing)
    return StoredPoint(**common)


def _at(model: Model, values: Mapping[str, Floats]) -> Model:
    """The model at a point. One without equations keeps only the values of whole parameters."""
    if isinstance(model, ModelWithoutEquations):
        return model._with_parameters({name: value for name, value in values.items() if name in model.parameters})
    return model.replace(values)


def _direction_in(description: str) -> float:
    """The first files give a point's direction only in words."""
    side = re.search(r" (above|below) ", description)
    return 0.0 if side is None else 1.0 if side[1] == "above" else -1.0


def read_point(content: Mapping[str, Any], given: Model | None) -> Point:
    """A point that was saved alone."""
    model, values = model_of_result(content, given), content["values"]
    if len(values) > 1:
        return point_from(content, model, None)
    ((parameter, value),) = values.items()
    reach = _NEARBY * (abs(value) or 1)
    options = {"start": content["state"]} if "multipliers" not in content else {}
    options |= {"forcing_period": content.get("forcing_period")}
    return point_from(content, model, Search(model, parameter, (value - reach, value + reach), options))
