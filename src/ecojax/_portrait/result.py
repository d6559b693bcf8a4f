"""A portrait as users see it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._bifurcation.curve_result import Curve, points_table
from .._bifurcation.diagram import points_frame
from .._bifurcation.intervals import Attractor
from .._models.base import Model
from .._models.names import resolve
from .._models.recipes import model_record
from .._numerics.axis import Axis
from .._steady.points import Point
from .._support.errors import InputError
from .._support.files import PathLike, write_json
from .._support.frames import spare_name, spare_names
from .._support.notebook import as_html
from .._support.tables import counted, ends, named, table
from .plane import cell_of


class Region(NamedTuple):
    """All of a portrait in which the same things are stable. It may have several pieces.

    Attributes:
        attractors, description: As in an `Interval`. With no attractors the region is a hole.
        values: Both parameters at a point deep inside, by name.
        share: Its share of the area, on linear scales.
    """

    attractors: tuple[Attractor, ...]
    description: str
    values: dict[str, float]
    share: float


class Check(NamedTuple):
    """A simulation at a random point of a portrait.

    Attributes:
        values, start: The parameters by name, and the initial state.
        found, expected: What `regimes` found, and the description of the region.
        agrees: Whether the first is among the second. None if the run was unresolved.
    """

    values: dict[str, float]
    start: np.ndarray
    found: str
    expected: str
    agrees: bool | None


@dataclass(frozen=True, repr=False)
class Portrait:
    """The result of `portrait`.

    Attributes:
        model, ranges: What was asked.
        curves: Every curve that was found, also those of unstable equilibria and cycles.
        points: The points of codimension two.
        regions: What is stable where, the largest first.
        checks: The simulations. `disagreements` has those that contradict their region.
        notes: Remarks on the structure, and on anything that is missing.
    """

    model: Model
    ranges: dict[str, tuple[float, float]]
    curves: tuple[Curve, ...]
    points: tuple[Point, ...]
    regions: tuple[Region, ...]
    checks: tuple[Check, ...]
    notes: tuple[str, ...]
    _cells: np.ndarray | None = field(compare=False)  # the number of each cell's region, which a file may lack

    @property
    def _axes(self) -> list[Axis]:
        return [Axis.over(*limits) for limits in self.ranges.values()]

    @property
    def disagreements(self) -> tuple[Check, ...]:
        """The checks that contradict their region."""
        return tuple(check for check in self.checks if check.agrees is False)

    def at(self, values: Mapping[str, float] | None = None, /, **others: float) -> Region:
        """The region at a value of each parameter. Within 1/300 of a range from a curve it may be the next."""
        if self._cells is None:
            raise InputError("This portrait's file does not say where its regions lie. Call ej.portrait again.")
        given = {resolve("parameter", name, self.ranges): value for name, value in {**(values or {}), **others}.items()}
        for name, (low, high) in self.ranges.items():
            if name not in given or np.ndim(given[name]) or not low <= given[name] <= high:
                raise InputError(f"at needs one value of {name} from {low:g} to {high:g}.")
        cell = tuple(cell_of(axis, np.asarray(given[name], float)) for name, axis in zip(self.ranges, self._axes))
        return self.regions[self._cells[cell]]

    def to_dataframe(self, what: str = "curves") -> Any:
        """A pandas table of the "curves", the "points", the "regions" or the "checks"."""
        import pandas as pd

        if what == "points":
            return points_frame(self.points, tuple(self.ranges), self.model.states)
        taken = {*self.ranges, *self.model.states}

        def table_of(rows: Sequence[Region | Check], *fields: str) -> Any:
            return pd.DataFrame(
                row.values | spare_names({name: getattr(row, name) for name in fields}, self.ranges) for row in rows
            )

        if what == "regions":
            return table_of(self.regions, "share", "description")
        if what == "checks":
            return table_of(self.checks, "found", "expected", "agrees")
        if what != "curves":
            raise InputError(f'what must be "curves", "points", "regions" or "checks", not {what!r}.')
        number, kind = spare_name("curve", taken), spare_name("kind", taken)
        frames = [
            pd.DataFrame({number: k, kind: curve.kind, **curve._columns()}) for k, curve in enumerate(self.curves)
        ]
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=[number, kind, *self.ranges])

    def to_json(self, path: PathLike | None = None) -> str:
        """The JSON text, which is also written to `path` if that is given."""
        content = {
            **model_record(self.model),
            "ranges": self.ranges,
            "curves": [curve._record() for curve in self.curves],
            "points": [point._record() for point in self.points],
            "regions": [region._asdict() for region in self.regions],
            "checks": [check._asdict() for check in self.checks],
            "notes": self.notes,
            "cells": self._cells,
        }
        return write_json("portrait", 1, content, path)

    def plot(self, ax: Any = None, *, log: bool | None = None, labels: bool | None = None) -> Any:
        """Draw the regions, the curves and any disagreements, and return the axes.

        A positive range gets a logarithmic axis if `log` is True, and by default if it spans a factor of more than 20.
        `labels` is as in `Diagram.plot`.
        """
        from .._plotting.portraits import plot_portrait

        return plot_portrait(self, ax, log, labels)

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        box = " and ".join(f"{name} from {low:g} to {high:g}" for name, (low, high) in self.ranges.items())
        counts = Counter(curve.label for curve in self.curves)
        curves = "; ".join(label + f" ({count})" * (count > 1) for label, count in counts.items()) or "none"
        parts = [f"Portrait in {box}\nCurves: {curves}"]
        if self.points:
            parts.append(points_table(self.points, tuple(self.ranges)))
        rows = [
            (f"{own.share:.1%}", named(self.ranges, own.values.values(), 3), own.description) for own in self.regions
        ]
        parts.append(table(("area", "as at", "what is stable"), rows))
        tally = Counter(check.agrees for check in self.checks)
        agree, disagree = counted(tally[True], "agrees", "agree"), counted(tally[False], "disagrees", "disagree")
        parts.append(
            f"Of {counted(len(self.checks), 'simulation')} at random points, {agree}, {disagree} and "
            f"{counted(tally[None], 'is', 'are')} unresolved."
        )
        if self.disagreements:
            found = [(*check.values.values(), check.found) for check in self.disagreements]
            parts[-1] += "\n" + table((*self.ranges, "a simulation also finds"), ends(found), 4)
        return "\n\n".join([*parts, "\n".join(self.notes)]).rstrip()
