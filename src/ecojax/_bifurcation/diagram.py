"""The bifurcation diagram in one parameter."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._cycles.limit_cycle import polish
from .._cycles.orbit import LimitCycle, describe
from .._models.base import Model, starting_state
from .._models.family import flatten_plain
from .._steady.branches import Atlas, Track
from .._steady.points import Point
from .._support.errors import InputError, interval, whole_number
from .._support.files import PathLike, write_json
from .._support.progress import progress_bar
from .._support.tables import listing, show, table
from .branches import Branch, CycleBranch, branch_of, cycle_branch_of, pieces, summary
from .cycle_atlas import CycleAtlas, crossings

_NUMBERS = ("no", "one", "two", "three", "four", "five")
_USUAL_ENDS = ("reached the", "began at", "shrank to", "closed on", "joined the", "ended at")


class Interval(NamedTuple):
    """A stretch of the parameter over which the same things are stable.

    Attributes:
        low, high: Its ends.
        attractors: For each stable state, "equilibrium" or "cycle" and the states that are present.
        description: The same in words.
    """

    low: float
    high: float
    attractors: tuple[tuple[str, tuple[str, ...]], ...]
    description: str


@dataclass(frozen=True, repr=False)
class Diagram:
    """The result of `diagram`.

    Attributes:
        model, parameter, range: What was asked.
        points: The special points, in order of the parameter.
        branches: The branches of equilibria.
        cycle_branches: The branches of cycles.
        intervals: What is stable between the points.
        exhaustive: False if there were too many faces to search them all.
        notes: Remarks on the search, and on branches that ended early.
    """

    model: Model
    parameter: str
    range: tuple[float, float]
    points: tuple[Point, ...]
    branches: tuple[Branch, ...]
    cycle_branches: tuple[CycleBranch, ...]
    intervals: tuple[Interval, ...]
    exhaustive: bool
    notes: tuple[str, ...]
    _cycles: list[Track] | None = field(default=None, compare=False)

    def cycles_at(self, value: float) -> list[LimitCycle]:
        """Every cycle of the diagram at one value of the parameter, stable ones first."""
        if self._cycles is None:
            raise InputError("This diagram was made with cycles=False.")
        if not self.range[0] <= value <= self.range[1]:
            raise InputError(
                f"{self.parameter} = {value:g} is outside the diagram's range, {self.range[0]:g} to {self.range[1]:g}."
            )
        found = []
        for track in self._cycles:
            problem = track.problem
            q = problem.axis.coordinate(value)
            for sample in crossings(track, q, 1e-9):
                near = problem.solved(sample)
                theta = np.where(near.system.push != 0, value, near.system.theta)
                solved, ok = polish(problem.family, near._replace(system=near.system._replace(theta=theta)))
                found.append(describe(problem.family, solved if ok else near))
        return sorted(found, key=lambda cycle: (not cycle.stable, -len(cycle.present), cycle.period))

    def to_dataframe(self, what: str = "branches") -> Any:
        """A pandas table of the "branches", cycles included, of the "points", or of the "intervals"."""
        import pandas as pd

        if what == "points":
            return points_frame(self.points, (self.parameter,), self.model.states)
        if what == "intervals":
            return pd.DataFrame(self.intervals, columns=Interval._fields)
        if what != "branches":
            raise InputError(f'what must be "branches", "points" or "intervals", not {what!r}.')
        every: list[Any] = [*self.branches, *self.cycle_branches]
        frames = [
            pd.DataFrame(
                {
                    "branch": k,
                    "kind": "cycle" if isinstance(b, CycleBranch) else "equilibrium",
                    self.parameter: b.values,
                    "stable": b.stable,
                    **b._columns(),
                }
            )
            for k, b in enumerate(every)
        ]
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()

    def to_json(self, path: PathLike | None = None) -> str:
        """The JSON text, which is also written to `path` if that is given."""
        content = {
            "states": self.model.states,
            "parameters": self.model.parameters,
            **{name: getattr(self, name) for name in ("parameter", "range", "exhaustive", "notes")},
            "points": [point._record() for point in self.points],
            "intervals": [stretch._asdict() for stretch in self.intervals],
            **{
                name: [{k: v for k, v in vars(b).items() if k != "names"} for b in getattr(self, name)]
                for name in ("branches", "cycle_branches")
            },
        }
        return write_json("diagram", 1, content, path)

    def plot(self, ax: Any = None, *, state: str | None = None, log: bool = False, log_parameter: bool = False) -> Any:
        """Draw the diagram: solid where stable, dashed where unstable, and each cycle's envelope.

        With `state` or a single `ax` it draws one state and returns the axes. Otherwise it draws a panel for each
        state, up to six, and returns them all. `log` and `log_parameter` make an axis logarithmic.
        """
        from .._plotting.diagrams import plot_diagram

        return plot_diagram(self, ax, state, log, log_parameter)

    def __repr__(self) -> str:
        head = (
            f"Diagram in {self.parameter} from {self.range[0]:g} to {self.range[1]:g}: "
            f"{len(self.branches)} branches of equilibria"
        )
        head += "" if self._cycles is None else f" and {len(self.cycle_branches)} of cycles"
        rows = [(k + 1, p.kind, show(p.value, 9), p.description) for k, p in enumerate(self.points)]
        points = table(("", "kind", self.parameter, "what happens"), rows) if rows else "There are no special points."
        stretches = table(("from", "to", "what is stable"), [(s.low, s.high, s.description) for s in self.intervals], 8)
        return "\n\n".join([head, points, stretches, "\n".join(self.notes)]).rstrip()


def points_frame(points: tuple[Point, ...], parameters: tuple[str, ...], states: tuple[str, ...]) -> Any:
    """A pandas table of special points."""
    import pandas as pd

    rows = [
        [p.kind, *(float(p.values[name]) for name in parameters), *np.asarray(p.state), p.description] for p in points
    ]
    return pd.DataFrame(rows, columns=["kind", *parameters, *states, "description"])


def diagram(
    model: Model,
    parameter: str,
    range: Any,
    *,
    cycles: bool = True,
    start: Any = None,
    doublings: int = 2,
    effort: int = 1,
    progress: bool | None = None,
) -> Diagram:
    """Follow every non-negative equilibrium and cycle over a range of one parameter, and find the special points.

    >>> import ecojax as ej
    >>> found = ej.diagram(ej.models.NajiMustafa(), "lam", (0.005, 1.5), cycles=False)
    >>> [(point.kind, round(float(point.value), 5)) for point in found.points]
    [('branch', 0.167), ('hopf', 0.24385), ('branch', 1.11873)]

    Args:
        model: A model that does not depend on time.
        parameter: The parameter to vary.
        range: Its lowest and highest value.
        cycles: Whether to follow cycles too.
        start: A state to search from as well, at the model's own value of the parameter. It sets any conserved total.
        doublings: How many successive period doublings to follow. Points on the last branch are still found.
        effort: A multiple of the usual number of searches for disconnected branches.
        progress: Whether to show progress. By default it shows on a terminal, after two seconds.
    """
    family, theta = flatten_plain(model, "diagram")
    name = family.locate(parameter)[0]
    limits, doublings = interval(name, range), whole_number("doublings", doublings, 0, 6)
    start = None if start is None else np.asarray(starting_state(model, start, "start"))
    atlas = Atlas(model, family, theta, name, limits, start, whole_number("effort", effort, 1, 100))
    tracks, points, orbits = [t for t in atlas.tracks if len(t.samples) > 1], list(atlas.points), None
    if cycles:
        with progress_bar(progress, "Following cycles", unit="steps") as bar:
            found = CycleAtlas(atlas, doublings, start, bar.update)
        orbits = [t for t in found.tracks if len(t.samples) > 1]
        points += found.points
    branches, cycle_branches = tuple(map(branch_of, tracks)), tuple(map(cycle_branch_of, orbits or []))
    every: list[Any] = [*branches, *cycle_branches]
    early = [
        f"The branch of {summary(b)[0]} ends {end}."
        for b in every
        for end, why in zip(summary(b)[1:], b.ends)
        if not why.startswith(_USUAL_ENDS)
    ]
    points = sorted((p for p in points if limits[0] <= p.value <= limits[1]), key=lambda p: float(p.value))
    stretches = _intervals(limits, atlas, tracks, orbits)
    return Diagram(
        model,
        name,
        limits,
        tuple(points),
        branches,
        cycle_branches,
        stretches,
        atlas.survey.faces.exhaustive,
        (*atlas.notes, *early),
        orbits,
    )


def _intervals(
    limits: tuple[float, float], atlas: Atlas, tracks: list[Track], orbits: list[Track] | None
) -> tuple[Interval, ...]:
    stable = [
        (run.min(), run.max(), (kind, atlas.family.names(track.problem.chart.present)))
        for kind, group in (("equilibrium", tracks), ("cycle", orbits or []))
        for track in group
        for _, values, attracts in pieces(track)
        for run in _monotone(values)
        if attracts and (kind != "cycle" or np.ptp(atlas.axis.coordinate(run)) > 1e-6)
    ]
    # A branch that runs into a face stops just short of the point where it arrives.
    marks = np.array(
        [*limits, *(float(p.value) for t in [*tracks, *(orbits or [])] for _, p in t.marks if p is not None)]
    )

    def snap(value: float) -> float:
        nearest = marks[np.argmin(np.abs(marks - value))]
        return float(nearest if abs(atlas.axis.coordinate(nearest) - atlas.axis.coordinate(value)) < 1e-6 else value)

    stable = [(snap(low), snap(high), what) for low, high, what in stable]
    edges = sorted({*limits, *(min(max(v, limits[0]), limits[1]) for low, high, _ in stable for v in (low, high))})
    found: list[Interval] = []
    for low, high in zip(edges, edges[1:]):
        attractors = tuple(sorted((what for a, b, what in stable if a < (low + high) / 2 < b), reverse=True))
        if found and (found[-1].attractors == attractors or high - low < 1e-11 * abs(high)):
            found[-1] = found[-1]._replace(high=high)
        else:
            found.append(Interval(low, high, attractors, _in_words(attractors, orbits is not None)))
    return tuple(found)


def _monotone(values: np.ndarray) -> list[np.ndarray]:
    """A piece cut wherever it turns back, as the side branch of a pitchfork does."""
    values = values[np.append(True, np.diff(values) != 0)]
    turns = [0, *(np.flatnonzero(np.diff(np.sign(np.diff(values)))) + 1), len(values) - 1]
    return [values[a : b + 1] for a, b in zip(turns, turns[1:])]


def _in_words(attractors: tuple[tuple[str, tuple[str, ...]], ...], with_cycles: bool) -> str:
    if not attractors:
        return "no equilibrium, and no cycle that was found" if with_cycles else "no equilibrium"
    plural = {"equilibrium": "equilibria", "cycle": "cycles"}
    parts = [
        f"{f'the {kind}' if count == 1 else f'{count} {plural[kind]}'} of {listing(present)}"
        if present
        else "extinction"
        for (kind, present), count in Counter(attractors).items()
    ]
    if len(attractors) == 1:
        return parts[0]
    number = _NUMBERS[len(attractors)] if len(attractors) < len(_NUMBERS) else len(attractors)
    return f"{number} stable states coexist{' (bistable)' * (len(attractors) == 2)}: {'; '.join(parts)}"
