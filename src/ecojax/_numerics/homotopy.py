"""Carrying a solution to other numbers, in shorter steps wherever one is too long. It serves NumPy and JAX alike."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

from .._support.arrays import Count, Flag, Scalar, Vector
from .._support.tracing import choose, namespace, while_loop

T = TypeVar("T")
# After a step that succeeds the next is longer by the first factor, and after one that fails shorter by the second.
_LONGER, _SHORTER = 1.7, 0.35
# The way is given up at this share of the first step, or after this many tries.
_SHORTEST, _MOST_TRIES = 2e-4, 80


class _Way(NamedTuple):
    solution: Any
    done: Scalar
    step: Scalar
    tries: Count
    arrivals: Count


def in_steps(
    attempt: Callable[[T, Scalar, Scalar], tuple[T, Flag]],
    known: T,
    is_far: Flag,
    xp: ModuleType,
    first_step: Scalar = 1.0,
    arrivals: int = 1,
) -> tuple[T, Flag]:
    """Go from s = 0 to 1. Returns the last solution that was accepted, and whether that is at the end.

    `attempt(solution, its s, the next s)` gives the next solution and whether to accept it. Unless the end `is_far`
    there is nothing in between to try. The end is solved for `arrivals` times.
    """

    def keep_going(way: _Way) -> Flag:
        return (way.arrivals < arrivals) & (way.step > _SHORTEST * first_step) & (way.tries < _MOST_TRIES)

    def advance(way: _Way) -> _Way:
        s = xp.minimum(way.done + way.step, 1.0)
        solution, ok = attempt(way.solution, way.done, s)
        forward = _Way(solution, s, way.step * _LONGER, way.tries + 1, way.arrivals + xp.asarray(s == 1, int))
        again = way._replace(step=(s - way.done) * xp.where(is_far, _SHORTER, 0.0), tries=way.tries + 1)
        return choose(ok, forward, again)

    none = xp.zeros((), int)
    way = while_loop(keep_going, advance, _Way(known, xp.zeros(()), first_step + xp.zeros(()), none, none), xp)
    return way.solution, way.arrivals >= arrivals


def between(old: Vector, new: Vector, s: Scalar) -> Vector:
    """Numbers on the way from some to others. One that keeps its sign changes by equal factors."""
    xp = namespace(old, new, s)
    keeps_sign = old * new > 0
    ratio = xp.where(keeps_sign, new / xp.where(keeps_sign, old, 1.0), 1.0)
    return xp.where(s == 1, new, xp.where(keeps_sign, old * ratio**s, old + s * (new - old)))
