"""The bifurcation diagram in one parameter."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._cycles.follow import polish
from .._cycles.orbit import LimitCycle, describe
from .._models.base import Model, starting_state
from .._models.names import find, initial_names
from .._models.recipes import model_record
from .._models.restarting import with_parameters_for
from .._numerics.continuation import Stop
from .._numerics.tracks import Track
from .._steady.atlas import Atlas
from .._steady.kinds import Escape
from .._steady.points import Point
from .._structure.varied import Varied, for_seasons, require_effect, require_populations
from .._support.errors import InputError, interval, whole_number
from .._support.files import PathLike, write_json
from .._support.frames import spare_name, spare_names
from .._support.notebook import as_html
from .._support.progress import progress_bar
from .._support.tables import counted, show, table
from .branches import Branch, CycleBranch, branch_of, cycle_branch_of, summary, through_switches
from .cycle_atlas import CycleAtlas
from .cycle_problem import CycleEnd
from .cycle_sightings import prepare_trials, probe
from .cycle_trials import Trial
from .intervals import Interval, collapse_notes, explained, stable_intervals
from .seasonal import Ground, Seasons

# A branch that ends for any other reason gets a note.
_USUAL_ENDS = (
    Stop.EDGE,
    Stop.CLOSED,
    Stop.JOINED,
    Escape.FACE,
    Escape.SWITCH,
    CycleEnd.AT_HOPF,
    CycleEnd.AT_SWITCH,
    CycleEnd.HALVED,
    CycleEnd.AT_LOOP,
)


@dataclass(frozen=True, repr=False)
class Diagram:
    """The result of `diagram`.

    Attributes:
        model, parameter, range: What was asked.
        points: The special points, in order of the parameter.
        branches: The branches of equilibria.
        cycle_branches: The branches of cycles.
        intervals: What is stable between the points, and any holes.
        exhaustive: False if there were too many faces to search them all.
        notes: Remarks on the structure and the search, and on branches that are vertical or ended early.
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
    _is_forced: bool = False
    _tallies: frozenset[str] = frozenset()
    _scale: Any = field(default=None, compare=False)  # the typical size of each state
    _options: Mapping[str, Any] = field(default_factory=dict, compare=False)  # the keywords of `diagram`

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
            for sample in track.crossings(q, 1e-9):
                near = problem.solved(sample)
                theta = np.where(near.system.push != 0, value, near.system.theta)
                solved, ok = polish(problem.family, near.with_numbers(theta, problem.varied.period_at(theta)))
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
        every: list[Branch | CycleBranch] = [*self.branches, *self.cycle_branches]
        taken, frames = {self.parameter, *self.model.states}, []
        for number, branch in enumerate(every):
            which = {"branch": number, "kind": "cycle" if isinstance(branch, CycleBranch) else "equilibrium"}
            where = {self.parameter: branch.values, spare_name("stable", taken): branch.stable}
            frames.append(pd.DataFrame(spare_names(which, taken) | where | branch._columns(taken)))
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()

    def to_json(self, path: PathLike | None = None) -> str:
        """The JSON text, which is also written to `path` if that is given."""
        content = {
            **model_record(self.model),
            **{name: getattr(self, name) for name in ("parameter", "range", "exhaustive", "notes")},
            "points": [point._record() for point in self.points],
            "intervals": [stretch._asdict() for stretch in self.intervals],
            "branches": [branch._record() for branch in self.branches],
            "cycle_branches": [branch._record() for branch in self.cycle_branches],
            "options": self._options,
            "is_forced": self._is_forced,
            "tallies": sorted(self._tallies),
        }
        return write_json("diagram", 1, content, path)

    def plot(
        self,
        ax: Any = None,
        *,
        state: str | Sequence[str] | Mapping[str, str] | None = None,
        log: bool = False,
        log_parameter: bool = False,
        total: bool = False,
        labels: bool | None = None,
    ) -> Any:
        """Draw the diagram: solid where stable, dashed where unstable, and each cycle's envelope. Returns the axes.

        Args:
            ax: The axes to draw on, one for each panel.
            state: What to show: a state, a group, or an expression such as "(E + I)/N". A list gives several panels,
                and a mapping also their titles. By default each state has a panel, up to six.
            log, log_parameter: Whether an axis is logarithmic.
            total: Whether a group's panel has the total, and not each member.
            labels: Whether special points get labels, or markers with a key. By default up to eight get labels.
        """
        from .._plotting.diagrams import plot_diagram

        return plot_diagram(self, ax, state, log, log_parameter, total, labels)

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        head = f"Diagram in {self.parameter} from {self.range[0]:g} to {self.range[1]:g}: "
        if self._is_forced:
            head += f"{counted(len(self.cycle_branches), 'branch', 'branches')} of periodic orbits"
        else:
            head += f"{counted(len(self.branches), 'branch', 'branches')} of equilibria"
            head += "" if self._cycles is None else f" and {len(self.cycle_branches) or 'none'} of cycles"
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
    names = [*parameters, *states]
    return pd.DataFrame(rows, columns=[spare_name("kind", names), *names, spare_name("description", names)])


def diagram(
    model: Model,
    parameter: str,
    range: Any,
    *,
    cycles: bool = True,
    forcing_period: float | str | None = None,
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
        model: The model.
        parameter: The parameter to vary, or an initial value such as "N(0)" that sets a conserved total.
        range: Its lowest and highest value.
        cycles: Whether to follow cycles too.
        forcing_period: As in `limit_cycle`. A forced model has only cycles, each of a whole number of seasons.
        start: A state to search from as well, at the model's own value of the parameter. It sets any conserved total.
        doublings: How many successive period doublings to follow. Points on the last branch are still found.
        effort: A multiple of the usual number of searches and simulations for disconnected branches.
        progress: Whether to show progress. By default it shows on a terminal, after two seconds.
    """
    model = with_parameters_for(model, start, "start")
    limits, doublings = interval(str(parameter), range), whole_number("doublings", doublings, 0, 6)
    start = None if start is None else np.asarray(starting_state(model, start, "start"))
    if start is not None and find(parameter, initial_names(model.states)):
        model, start = model.replace(initial=start), None
    varied = for_seasons(model, "diagram", {parameter: limits}, forcing_period)
    require_effect(varied)
    require_populations(varied)
    effort = whole_number("effort", effort, 1, 100)
    if varied.forcing is not None and not cycles:
        raise InputError("A forced model has only cycles, so leave out cycles=False.")
    with progress_bar(progress, "Following branches", unit="steps") as bar:
        return diagram_of(varied, start, doublings if cycles else None, effort, bar.update)


def diagram_of(
    varied: Varied,
    start: Any,
    doublings: int | None,
    effort: int,
    tick: Callable[[], Any],
    trials: Sequence[Trial] = (),
) -> Diagram:
    """The diagram in a checked name, with any further `trials`. With no `doublings` it has no cycles."""
    model, (limits,), cycles = varied.model, varied.ranges, doublings is not None
    if cycles:
        prepare_trials(varied)
    atlas: Ground = Atlas(varied, start, effort) if varied.forcing is None else Seasons(varied, start, effort)
    if isinstance(atlas, Atlas):
        atlas.audit()
    points: list[Point] = list(atlas.points)
    orbits: list[Track] = []
    if doublings is not None:
        found = CycleAtlas(atlas, doublings, effort, tick)
        found.take_up(trials)
        found.look_in(_holes(atlas, found.followed))
        probe(atlas, _holes(atlas, found.followed))
        orbits, points = found.followed, points + found.known.points
    tracks = [track for track in (*atlas.tracks, *atlas.vertical) if len(track.samples) > 1]
    branches, cycle_branches = tuple(map(branch_of, tracks)), tuple(map(cycle_branch_of, orbits))
    every: list[Branch | CycleBranch] = [*branches, *cycle_branches]
    early = [note for track, branch in zip([*tracks, *orbits], every) for note in _early_ends(track, branch)]
    stretches = [s if s.attractors else explained(atlas, s, cycles) for s in stable_intervals(atlas, orbits)]
    return Diagram(
        model=model,
        parameter=varied.names[0],
        range=limits,
        points=tuple(sorted((p for p in points if limits[0] <= p.value <= limits[1]), key=lambda p: float(p.value))),
        branches=through_switches(tracks, branches),
        cycle_branches=cycle_branches,
        intervals=tuple(stretches),
        exhaustive=atlas.search.faces.exhaustive,
        notes=(*atlas.notes, *early, *collapse_notes(atlas)),
        _cycles=orbits if cycles else None,
        _is_forced=varied.forcing is not None,
        _tallies=frozenset(varied.family.names(varied.family.tallies)),
        _scale=atlas.search.scale,
        _options={
            "cycles": cycles,
            "forcing_period": varied.forcing and varied.forcing.given,
            "start": start,
            "doublings": doublings or 0,
            "effort": effort,
        },
    )


def _holes(atlas: Ground, orbits: Sequence[Track]) -> list[tuple[float, float]]:
    return [stretch[:2] for stretch in stable_intervals(atlas, orbits) if not stretch.attractors]


def _early_ends(track: Track, branch: Branch | CycleBranch) -> list[str]:
    subject, *ends = summary(branch)
    reasons = [Stop.EDGE if track.origin is not None else track.paths[-1].end.reason, track.paths[0].end.reason]
    return [f"The branch of {subject} ends {end}." for end, reason in zip(ends, reasons) if reason not in _USUAL_ENDS]
