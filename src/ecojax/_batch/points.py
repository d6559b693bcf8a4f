"""The points of a sweep: a grid, a list of samples, or a grid for each sample."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._models.base import Model, check_model
from .._models.labels import has_labels, labels_of, require_one_order
from .._models.names import require_once
from .._support.errors import InputError
from .._support.tracing import floats, is_traced


class Points:
    """Values of some parameters and initial states. Rows are made when they are needed, never all at once.

    With `replicates`, each point is there so many times. If they are `numbered`, a row ends with its own number.
    """

    def __init__(
        self, model: Model, grid: Any, samples: Any = None, replicates: int | None = None, numbered: bool = False
    ) -> None:
        check_model(model)
        if grid is not None and not isinstance(grid, Mapping) and samples is None:
            grid, samples = None, grid
        if (
            isinstance(samples, Sequence)
            and samples
            and all(isinstance(row, Mapping) and row.keys() == samples[0].keys() for row in samples)
        ):
            samples = {name: [row[name] for row in samples] for name in samples[0]}
        self.grid, self.samples = _columns(model, grid), _columns(model, samples)
        written = [name for table in (samples, grid) if table is not None for name, _ in table.items()]
        require_once("the points to sweep", ((name, model._numbers.one(name).identity) for name in written))
        self.names = (*self.samples, *self.grid)
        self._numbered = numbered
        self._repeats = {} if replicates is None else {"replicate": np.arange(replicates)}
        if self._repeats.keys() & self.names:
            raise InputError("A parameter that is called replicate cannot be swept with replicates=. Rename it.")
        if not self.names and not self._repeats:
            raise InputError('There is nothing to sweep. Give values for some parameters, as in {"r": [0.5, 1, 2]}.')
        if isinstance(samples, Mapping):
            _require_aligned(samples)
        lengths = {len(v) for v in self.samples.values()}
        if len(lengths) > 1:
            raise InputError(f"The samples must all have one length, not {sorted(lengths)}.")
        self.dims = ("sample",) * bool(lengths) + (*self.grid, *self._repeats)
        if lengths and "sample" in self.names:
            raise InputError("A parameter that is called sample cannot be swept with samples=. Rename it.")
        self.shape = (*lengths, *(len(v) for v in (self.grid | self._repeats).values()))
        self.count = math.prod(self.shape)

    def rows(self, index: np.ndarray) -> np.ndarray:
        """The values at some points, one column for each name."""
        places = np.unravel_index(index, self.shape)
        across = zip(self.grid.values(), places[bool(self.samples) :])
        columns = [*(v[places[0]] for v in self.samples.values()), *(v[k] for v, k in across)]
        return np.column_stack([*columns, index.astype(float)] if self._numbered else columns)

    @property
    def coords(self) -> dict[str, Any]:
        """The coordinates of the labelled result."""
        return {**{name: ("sample", v) for name, v in self.samples.items()}, **self.grid, **self._repeats}

    @property
    def identity(self) -> dict[str, Any]:
        """What a store compares."""
        values = np.concatenate([np.zeros(0), *self.samples.values(), *self.grid.values()]).astype("<f8")
        return {
            "names": list(self.names),
            "dims": list(self.dims),
            "shape": list(self.shape),
            "sha256": hashlib.sha256(values.tobytes()).hexdigest(),
        }


def _require_aligned(samples: Mapping[str, object]) -> None:
    """The columns of samples are paired by position, which their labels must not contradict."""
    labels = {name: labels_of(values)[0] for name, values in samples.items() if has_labels(values)}
    for name, along in labels.items():
        require_one_order(name, [along], set(labels.values()))


def _columns(model: Model, table: Any) -> dict[str, np.ndarray]:
    if table is None:
        return {}
    if not hasattr(table, "items"):
        raise InputError(
            "Give the points as a mapping from names to values, a DataFrame, or a list of mappings with the same names."
        )
    columns = {}
    for key, values in table.items():
        name = model._numbers.one(key).name
        if is_traced(model, values):
            raise InputError(
                "A sweep cannot run under jit, vmap or grad. Take the derivative inside the function that is swept."
            )
        array = floats(f"The values of {name}", values)
        if array.ndim != 1 or not array.size:
            raise InputError(
                f"{name} must be a scalar parameter with a list of at least one value, not values of "
                f"shape {array.shape}."
            )
        columns[name] = np.asarray(array)
    return columns
