"""Results that were read from JSON. A file holds what a result shows, and not the state of the solver that found it."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")


class Reopened:
    """A point, an equilibrium or a cycle that must be solved for again before a solver can go on from it."""

    def _solve_again(self) -> Any:
        raise NotImplementedError


def solvable(start: T) -> T:
    """What a solver can go on from. Anything but a `Reopened` result stays as it is."""
    if not isinstance(start, Reopened):
        return start
    # The search is a plain call, so it runs in a thread to which the caller's `jit` or `vmap` does not apply.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(start._solve_again).result()
