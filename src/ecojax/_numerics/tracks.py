"""A curve that is followed both ways from one seed, with the special points on it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Generic, TypeVar

import numpy as np

from .continuation import Path, Problem, Sample, Stop, Watcher, trace
from .events import Event, find_events

P = TypeVar("P", bound=Problem)
# A sample this close to a value of the last unknown lies at it, and two this close in arclength are one.
_AT, _SAME_PLACE = 1e-11, 1e-4


@dataclass
class Track(Generic[P]):
    """A curve followed both ways from one seed, or one way from the special point `origin`.

    `marks` are its samples at special points, each with its point, or with None if that could not be classified.
    """

    problem: P
    paths: list[Path]
    marks: list[tuple[Sample, Any]] = field(default_factory=list)
    origin: Any = None

    @property
    def samples(self) -> list[Sample]:
        """All samples, from one end to the other."""
        return [*(self.paths[1].samples[:0:-1] if len(self.paths) > 1 else []), *self.paths[0].samples]

    @property
    def ends(self) -> tuple[str, str]:
        """Why it ends, at the first sample and at the last, in words."""
        first = str(self.paths[-1].end) if self.origin is None else f"began at a {self.origin.kind} point"
        return first, str(self.paths[0].end)

    def meeting(self, signature: np.ndarray) -> Sample | None:
        """The sample with a signature, if there is one."""
        return next(filter(None, (path.meeting(signature) for path in self.paths)), None)

    def crossings(self, value: float, tolerance: float = 1e-6) -> list[Sample]:
        """The samples at which the last unknown has a value."""
        found = [
            path.solve(lambda sample: sample.z[-1] - value, a, b, tolerance)
            for path in self.paths
            for a, b in list(pairwise(path.samples))
            if (a.z[-1] - value) * (b.z[-1] - value) < 0
        ]
        there = [sample for sample in self.samples if abs(sample.z[-1] - value) < _AT]
        return found + [sample for sample in there if all(abs(sample.s - f.s) >= _SAME_PLACE for f in found)][:2]


def both_ways(problem: Problem, seed: Sample, watcher: Watcher = lambda path: None) -> list[Path]:
    """The curve from `seed` along its tangent and against it, unless it closes first."""
    paths = [trace(problem, seed, watcher)]
    if paths[0].end.reason is not Stop.CLOSED:
        paths.append(trace(problem, _reversed(seed), watcher))
    return paths


def _reversed(sample: Sample) -> Sample:
    return replace(sample, tangent=-sample.tangent, s=0.0, trend=None)


def events_of(paths: Sequence[Path], tolerance: float = 1e-7) -> list[Event]:
    """The events on the paths of `both_ways`, with any that falls exactly on their common seed."""
    events = [event for path in paths for event in find_events(path, tolerance)]
    if len(paths) == 2 and min(len(path.samples) for path in paths) > 1:
        seed, before, after = paths[0].samples[0], paths[1].samples[1], paths[0].samples[1]
        noise = paths[0].problem.noise
        hidden = (np.abs(seed.margins) <= noise) & (before.margins * after.margins < -(noise**2))
        events += [Event(int(k), seed, _reversed(before), after) for k in np.flatnonzero(hidden)]
    return events
