"""Branches as users see them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._models.cast import Cast
from .._models.forcing import seasons_in_words
from .._models.groups import pick
from .._numerics.continuation import Sample, Stop
from .._numerics.tracks import Track
from .._steady.borders import BorderPoint
from .._steady.branch_problem import VERTICAL
from .._support.frames import spare_names
from .._support.notebook import as_html
from .._support.tables import show, table

_ROWS = ("values", "states", "stable")
# Where each smooth piece of a cycle is sampled. Its ends may be jumps.
_WITHIN = np.linspace(1e-9, 1 - 1e-9, 16)


@dataclass(frozen=True, repr=False)
class Branch:
    """A curve of equilibria. `branch["S"]` is one state along it.

    Attributes:
        values: The parameter along the branch, which turns back at each fold.
        states: The equilibria, one row for each value.
        stable: Whether each is stable. A special point appears twice, once with the stability of each side.
        present: The states that are present.
        ends: Why the branch ends, at its first row and at its last.
    """

    values: np.ndarray
    states: np.ndarray
    stable: np.ndarray
    present: tuple[str, ...]
    ends: tuple[str, str]
    names: tuple[str, ...]
    _cast: Cast

    def __getitem__(self, state: str) -> np.ndarray:
        return np.asarray(pick(self.states, self.names, state))

    @property
    def vertical(self) -> bool:
        """Whether this is a line of equilibria at one value of the parameter, as in competitive exclusion."""
        return bool(np.ptp(self.values) <= VERTICAL * np.abs(self.values).max() and np.ptp(self.states, axis=0).any())

    def _columns(self, taken: Collection[str]) -> dict[str, Any]:
        return dict(zip(self.names, self.states.T))

    def _record(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("values", "states", "stable", "present", "ends")}

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        return table(None, [summary(self)])


@dataclass(frozen=True, repr=False)
class CycleBranch:
    """A curve of cycles. `values`, `stable`, `present` and `ends` are as in `Branch`.

    Attributes:
        periods: The period of each cycle.
        minimum, maximum: The extrema, one row for each value.
        seasons: With forcing, the periods of that in one period of the cycles. Otherwise None.
    """

    values: np.ndarray
    periods: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray
    stable: np.ndarray
    present: tuple[str, ...]
    ends: tuple[str, str]
    names: tuple[str, ...]
    seasons: int | None
    _noun: str
    _cast: Cast
    _cycles: Any = field(compare=False)  # gives `_cycles_of` its rows

    def _columns(self, taken: Collection[str]) -> dict[str, Any]:
        extrema = {
            f"{side} {name}": v
            for side, rows in (("min", self.minimum), ("max", self.maximum))
            for name, v in zip(self.names, rows.T)
        }
        return spare_names({"period": self.periods, **extrema}, taken)

    def _record(self) -> dict[str, Any]:
        fields = ("values", "periods", "minimum", "maximum", "stable", "present", "ends", "seasons")
        return {**{name: getattr(self, name) for name in fields}, "noun": self._noun}

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        return table(None, [summary(self)])


def summary(branch: Branch | CycleBranch) -> list[str]:
    """A branch in a few words."""
    noun = branch._noun if isinstance(branch, CycleBranch) else "equilibrium"
    subject = branch._cast.subject(noun, branch.present, 2)
    ends = [f"at {show(v)}: {why}" for v, why in zip(branch.values[[0, -1]], branch.ends)]
    return ["neutral " * (isinstance(branch, Branch) and branch.vertical) + subject, *ends]


def seasons_of(track: Track) -> int | None:
    """The seasons in a period of a track's cycles, if they are forced."""
    return round(np.exp(track.samples[0].z[-2])) if track.problem.is_forced else None


def noun_of(track: Track) -> str:
    """What the samples of a track of cycles are, as in "two-year cycle". Its largest decides."""
    sample = max(track.samples, key=lambda own: np.max(own.data.high - own.data.low))
    noun = track.problem.solved(sample).noun
    if track.problem.moves_period and noun != "equilibrium":
        return f"{seasons_in_words(round(np.exp(sample.z[-2])), np.nan)} cycle"
    return noun


def pieces(track: Track) -> list[tuple[list[Sample], np.ndarray, bool]]:
    """A track cut at its special points: the samples of each piece, their parameter values, and its stability."""
    samples, axis = track.samples, track.problem.axis
    values = track.problem.varied.with_exact_zeros(axis.exact_value(np.array([s.z[-1] for s in samples])))
    cuts = {0, len(samples) - 1}
    for mark, point in track.marks:
        k = next(k for k, s in enumerate(samples) if s is mark or s.z is mark.z)
        cuts.add(k)
        values[k] = values[k] if point is None else float(point.value)
    if track.paths[0].end.reason is Stop.CLOSED:
        values[-1] = values[0]
    if track.origin is not None:
        values[0] = float(track.origin.value)
    found = []
    for a, b in pairwise(sorted(cuts)):
        # At its ends a piece is neutral, so the sample that is furthest from neutral decides.
        worst = np.array([s.margins.max(initial=-1) for s in samples[a : b + 1]])
        is_stable = bool(worst[np.argmax(np.abs(worst))] < -track.problem.noise)
        found.append((samples[a : b + 1], values[a : b + 1], is_stable))
    return found


def _joined(track: Track) -> tuple[list[Sample], np.ndarray, np.ndarray]:
    parts = pieces(track)
    return (
        [s for part in parts for s in part[0]],
        np.concatenate([part[1] for part in parts]),
        np.concatenate([np.full(len(part[0]), part[2]) for part in parts]),
    )


def branch_of(track: Track) -> Branch:
    """The branch of equilibria that a track holds."""
    family, chart = track.problem.family, track.problem.chart
    samples, values, stable = _joined(track)
    return Branch(
        values,
        chart.state(family, np.array([s.z[:-1] for s in samples])),
        stable & (np.ptp([s.z[-1] for s in samples]) >= VERTICAL),
        family.names(chart.present),
        track.ends,
        family.states,
        family.cast,
    )


def through_switches(tracks: Sequence[Track], branches: Sequence[Branch]) -> tuple[Branch, ...]:
    """The branches of some tracks, with each two that meet at a switch joined into one."""

    def point_at(track: Track, end: int) -> BorderPoint | None:
        there = (point for sample, point in track.marks if sample is track.samples[end])
        return next((point for point in there if isinstance(point, BorderPoint)), None)

    left = [_Linked(branch, point_at(track, 0), point_at(track, -1)) for track, branch in zip(tracks, branches)]
    whole = []
    while left:
        chain = left.pop(0)
        for _ in range(2):
            while chain.last is not None and (
                meets := [k for k, other in enumerate(left) if other.first is chain.last or other.last is chain.last]
            ):
                other = left.pop(meets[0])
                chain = chain.then(other if other.first is chain.last else other.reversed())
            chain = chain.reversed()
        whole.append(chain.branch)
    return tuple(whole)


class _Linked(NamedTuple):
    """A branch with the points on switches at which it begins and ends, if it does."""

    branch: Branch
    first: BorderPoint | None
    last: BorderPoint | None

    def reversed(self) -> "_Linked":
        changes = {name: getattr(self.branch, name)[::-1] for name in (*_ROWS, "ends")}
        return _Linked(replace(self.branch, **changes), self.last, self.first)

    def then(self, other: "_Linked") -> "_Linked":
        rows: dict[str, Any] = {
            name: np.concatenate([getattr(own.branch, name) for own in (self, other)]) for name in _ROWS
        }
        return _Linked(
            replace(self.branch, **rows, ends=(self.branch.ends[0], other.branch.ends[1])), self.first, other.last
        )


def _cycles_of(problem: Any, samples: Sequence[Sample]) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each sample, some times through its cycle and the states then."""
    family, chart = problem.family, problem.chart
    found = []
    for cycle in (sample.data for sample in samples):
        phases = (cycle.pieces.starts[:, None] + cycle.pieces.widths[:, None] * _WITHIN[None]).ravel()
        found.append((np.exp(cycle.orbit.log_period) * phases, chart.state(family, cycle.pieces.at(phases))))
    return found


def cycle_branch_of(track: Track) -> CycleBranch:
    """The branch of cycles that a track holds."""
    family, chart = track.problem.family, track.problem.chart
    samples, values, stable = _joined(track)
    low, high = (chart.state(family, np.array(rows)) for rows in zip(*((s.data.low, s.data.high) for s in samples)))
    return CycleBranch(
        values,
        np.exp([s.data.orbit.log_period for s in samples]),
        low,
        high,
        stable,
        family.names(chart.present),
        track.ends,
        family.states,
        seasons_of(track),
        noun_of(track),
        family.cast,
        partial(_cycles_of, track.problem, samples),
    )
