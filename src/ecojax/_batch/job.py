"""What the sweep engine runs."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from .._models.base import Model
from .mapper import Mapper
from .store import FAILED_SOLVES

Results = dict[str, np.ndarray]
# The shape and type of each result for one point.
Layout = dict[str, tuple[tuple[int, ...], np.dtype]]
# One program gives the same results to this share on any two machines, unless they are chaotic.
_SAME = 1e-9


class Job(Protocol):
    """The work for some rows of values. It must survive pickling, and compile once in each process."""

    model: Model
    options: Mapping[str, Any]

    def mapper(self) -> Mapper:
        """The compiled program."""

    def prepare(self) -> None:
        """Begin to compile whatever the job runs."""

    def layout(self) -> Layout:
        """The shape and type of each result for one point."""

    def __call__(self, rows: np.ndarray) -> Results: ...

    def resembles(self, old: Results, new: Results) -> np.ndarray:
        """For each point, whether a version with other numerics could have given the old results for this job."""


def agree(old: Results, new: Results, rtol: float = _SAME) -> np.ndarray:
    """For each point, whether two sets of results are the same."""
    close = [np.isclose(new[name], old[name], rtol, 0, equal_nan=True) for name in new if name != FAILED_SOLVES]
    return np.all([flags.reshape(len(flags), -1).all(axis=1) for flags in close], axis=0)
