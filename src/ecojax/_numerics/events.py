"""Finding the zeros of the margins along a continued curve."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .continuation import Path, Problem, Sample, correct

# A margin is clear of zero at this many times the noise.
_CLEAR = 100
# A dip is probed if its parabola falls below this share of its lowest sample.
_DIP = 0.7
# A minimum below the first share of a neighbour is narrowed from that side, to the second share of the distance.
_DEEP, _NARROWING = 0.003, 0.2
# Samples this close in arclength are one, and so are events this close.
_SAME_SAMPLE, _SAME_EVENT = 1e-7, 1e-6
_PROBES, _PASSES = 16, 4
# An event is sharpened by at most this many steps, until they are this short.
_SHARPENING, _SHARP = 4, 1e-14


@dataclass
class Event:
    """Margin `index` changes sign at `sample`, which lies between `before` and `after`."""

    index: int
    sample: Sample
    before: Sample
    after: Sample


def find_events(path: Path, tolerance: float = 1e-7) -> list[Event]:
    """Every sign change of every margin, in order along the path."""
    if len(path.samples) < 2:
        return []
    probe_near_misses(path, lambda sample: sample.margins)
    events: list[Event] = []
    # Locating one event adds samples, which can uncover a pair of opposite sign changes beside it.
    for _ in range(_PASSES):
        count = len(events)
        for index in range(len(path.samples[0].margins)):
            for a, b in _brackets(path, index):
                if any(
                    e.index == index
                    and e.before.s <= a.s
                    and b.s <= e.after.s
                    and a.s - _SAME_EVENT <= e.sample.s <= b.s + _SAME_EVENT
                    for e in events
                ):
                    continue
                sample = path.solve(partial(path.problem.straightened, index=index), a, b, tolerance)
                events.append(Event(index, sample, a, b))
        if len(events) == count:
            break
    return sorted(events, key=lambda e: e.sample.s)


def sharpened(problem: Problem, event: Event) -> Sample:
    """The sample of an event after further secant steps, for as long as they bring its margin nearer to zero."""
    best, index, heading = event.sample, event.index, event.sample.tangent
    other = min((x for x in (event.before, event.after) if x is not best), key=lambda x: np.linalg.norm(x.z - best.z))
    for _ in range(_SHARPENING):
        rise = other.margins[index] - best.margins[index]
        shift = -best.margins[index] * ((other.z - best.z) @ heading) / rise if rise else 0.0
        new = correct(problem, best.z + shift * heading, best.frame, heading) if abs(shift) > _SHARP else None
        if new is None or not abs(new.margins[index]) < abs(best.margins[index]):
            break
        other, best = best, new
    return best


def _brackets(path: Path, index: int) -> list[tuple[Sample, Sample]]:
    signed = [x for x in path.samples if not abs(x.margins[index]) <= path.problem.noise]
    return [(a, b) for a, b in zip(signed, signed[1:]) if a.margins[index] * b.margins[index] < 0]


def probe_near_misses(path: Path, margins: Callable[[Sample], np.ndarray]) -> None:
    """Sample where a margin dips towards zero between steps: two close events leave no sign change."""
    if len(path.samples) == 2:
        path.insert((path.samples[0].s + path.samples[1].s) / 2)
    for _ in range(_PROBES):
        if len(path.samples) < 3:
            return
        s = np.array([x.s for x in path.samples])[:, None]
        m = np.array([margins(x) for x in path.samples])
        with np.errstate(all="ignore"):
            slope = np.diff(m, axis=0) / np.diff(s, axis=0)
            bend = np.diff(slope, axis=0) / (s[2:] - s[:-2])
            vertex = (s[:-2] + s[1:-1]) / 2 - slope[:-1] / (2 * bend)
            lowest = m[:-2] + (vertex - s[:-2]) * (slope[:-1] + bend * (vertex - s[1:-1]))
            trio = np.stack([m[:-2], m[1:-1], m[2:]]) * np.sign(m[1:-1])
            least = trio.min(axis=0)
            dips = (least > _CLEAR * path.problem.noise) & (vertex > s[:-2]) & (vertex < s[2:])
            dips &= lowest * np.sign(m[1:-1]) < np.where(trio[1] == least, _DIP, 0.0) * least
            # A margin that merely decays also fits a dipping parabola, so away from the ends ask for a local minimum.
            dips[1:-1] &= trio[1, 1:-1] == least[1:-1]
            # A far neighbour biases the parabola, so a minimum that is deep beside it is narrowed from that side.
            deep = (trio[1] == least) & (least > _CLEAR * path.problem.noise) & (least < _DEEP * trio.max(axis=0))
            nearer = s[1:-1] + _NARROWING * (np.where(trio[0] > trio[2], s[:-2], s[2:]) - s[1:-1])
        places = np.unique(np.append(vertex[dips], nearer[deep]).round(9))
        if not sum(path.insert(float(v)) is not None for v in places if np.abs(s - v).min() > _SAME_SAMPLE):
            return
