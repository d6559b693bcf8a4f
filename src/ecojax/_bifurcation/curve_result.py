"""A curve in two parameters as users see it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._models.base import Model
from .._models.groups import in_words
from .._models.names import resolve
from .._models.recipes import model_record
from .._numerics.continuation import Stop
from .._numerics.tracks import Track
from .._steady.kinds import Kind
from .._steady.points import TWO_PARAMETERS, Point
from .._support.errors import InputError
from .._support.files import PathLike, write_json
from .._support.frames import spare_names
from .._support.notebook import as_html
from .._support.tables import listing, named, table
from .cycle_problem import CycleEnd
from .diagram import points_frame

_FAILURES = (Stop.STALLED, Stop.TOO_MANY_STEPS, CycleEnd.INACCURATE, CycleEnd.LONG)
# The kinds whose words are not simply their own.
POINT_WORDS = {
    "hopf": "Hopf",
    "bautin": "Bautin",
    "bogdanov_takens": "Bogdanov–Takens",
    "zero_hopf": "zero-Hopf",
    "double_hopf": "double Hopf",
    "cycle_fold": "fold of cycles",
    "saddle_node_on_cycle": "saddle-node on a cycle",
}


def cut_short(track: Track) -> tuple[bool, bool]:
    """Whether the method has failed at each end of a track."""
    return track.paths[-1].end.reason in _FAILURES, track.paths[0].end.reason in _FAILURES


def kind_in_words(kind: str) -> str:
    """A kind of point, for a label."""
    return POINT_WORDS.get(kind, kind.replace("_", " "))


def points_table(points: Sequence[Point], parameters: tuple[str, ...]) -> str:
    """Some points of codimension two, as they are printed."""
    rows = [(p.kind, *(p.values[name] for name in parameters), TWO_PARAMETERS[Kind(p.kind)]) for p in points]
    return table(("kind", *parameters, "what happens"), rows, 9)


@dataclass(frozen=True, repr=False)
class Curve:
    """The result of `curve`. `curve["K"]` is one parameter, or one state, along it.

    Attributes:
        kind: The kind of its points.
        invaders: On a curve of invasion thresholds, the states that invade.
        values: Both parameters along the curve, by name.
        states: The equilibria, or a state on each cycle, one row for each value.
        omega: On a Hopf curve, the angular frequency. Otherwise None.
        supercritical: On a Hopf curve, where l1 is negative. Otherwise None.
        points: The points of codimension two.
        ends: Why the curve ends, at its first row and at its last.
        notes: Remarks on anything that could not be classified.
        present: The states that are present.
        periods, minimum, maximum: On a curve of cycle points, those of the cycles. A loop's period is infinite.
        seasons: With forcing, the periods of that in one period of the cycles.
    """

    kind: str
    invaders: tuple[str, ...]
    model: Model
    values: dict[str, np.ndarray]
    states: np.ndarray
    omega: np.ndarray | None
    supercritical: np.ndarray | None
    points: tuple[Point, ...]
    ends: tuple[str, str]
    notes: tuple[str, ...]
    present: tuple[str, ...] = ()
    periods: np.ndarray | None = None
    minimum: np.ndarray | None = None
    maximum: np.ndarray | None = None
    seasons: int | None = None
    _is_cut_short: tuple[bool, bool] = (False, False)

    @property
    def _ends_in_words(self) -> list[str]:
        places = [named(self.values, [own[k] for own in self.values.values()]) for k in (0, -1)]
        return [f"{place}: {why}" for place, why in zip(places, self.ends)]

    @property
    def _early_ends(self) -> list[str]:
        """A note for each end at which the method has failed."""
        pairs = zip(self._ends_in_words, self._is_cut_short)
        return [f"A curve of {self.label} points ends early at {end}." for end, is_early in pairs if is_early]

    def _columns(self) -> dict[str, Any]:
        extra = {} if self.omega is None else {"omega": self.omega, "supercritical": self.supercritical}
        extra |= {} if self.periods is None else {"period": self.periods}
        named_by_user = {**self.values, **dict(zip(self.model.states, self.states.T))}
        return spare_names(extra, named_by_user) | named_by_user

    def __getitem__(self, name: str) -> np.ndarray:
        return self._columns()[resolve("parameter or state", name, self._columns())]

    @property
    def label(self) -> str:
        """What the curve is, for a legend."""
        if not self.invaders:
            return kind_in_words(self.kind)
        return f"invasion of {in_words(self.invaders, self.model.states)}" + " on a cycle" * (self.periods is not None)

    def to_dataframe(self, what: str = "curve") -> Any:
        """A pandas table of the "curve" or of its "points"."""
        import pandas as pd

        if what not in ("curve", "points"):
            raise InputError(f'what must be "curve" or "points", not {what!r}.')
        return (
            pd.DataFrame(self._columns())
            if what == "curve"
            else points_frame(self.points, tuple(self.values), self.model.states)
        )

    def to_json(self, path: PathLike | None = None) -> str:
        """The JSON text, which is also written to `path` if that is given."""
        return write_json("curve", 1, {**self._record(), **model_record(self.model)}, path)

    def _record(self) -> dict[str, Any]:
        content = {
            name: getattr(self, name)
            for name in ("kind", "invaders", "values", "omega", "supercritical", "ends", "notes")
        }
        content |= {
            "states": self.model.states,
            "equilibria" if self.periods is None else "states_on_cycles": self.states,
            "parameters": self.model.parameters,
            "points": [p._record() for p in self.points],
        }
        of_cycles = () if self.periods is None else ("periods", "minimum", "maximum", "seasons")
        return content | {name: getattr(self, name) for name in ("present", *of_cycles)}

    def plot(self, ax: Any = None, *, labels: bool | None = None) -> Any:
        """Draw the curve in the plane of its parameters, and return the axes. `labels` is as in `Diagram.plot`."""
        from .._plotting.curves import plot_curve

        return plot_curve(self, ax, labels)

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        ends = [f"It ends at {end}." for end in self._ends_in_words]
        points = points_table(self.points, tuple(self.values)) if self.points else "It has no special points."
        return "\n".join([f"Curve in {listing(self.values)}: {self.label}", points, *ends, *self.notes])
