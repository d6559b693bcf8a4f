"""Observations over time."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from .._support.errors import InputError, unknown
from .._support.tables import table
from .cells import key


def find_column(name: object, known: Iterable[str]) -> str | None:
    """The column that `name` means, whatever its letter case and spacing, and with or without its unit in brackets."""
    known = list(known)
    for form in (str, key, lambda text: key(re.sub(r"\s*[(\[].*[)\]]$", "", text))):
        matches = [k for k in known if form(k) == (name if form is str else key(name))]
        if len(matches) == 1:
            return matches[0]
    return None


def column_name(name: object, known: Iterable[str]) -> str:
    """As `find_column`, but an unknown name is an error."""
    found = find_column(name, known)
    if found is None:
        raise unknown("column", name, known)
    return found


@dataclass(frozen=True, repr=False)
class Data:
    """A table of observations, sorted by group and then by time. `data["Hare"]` is one column.

    Attributes:
        times: The time of each row. Dates count in days from `origin`, unless another unit was asked for.
        columns: The other columns by name: floats with NaN for what is missing, or text.
        time: The name of the time column.
        group: The names of the columns that tell replicates or sites apart.
        origin: The date at time zero, if the times were dates.
        notes: What was passed over or assumed in reading.
    """

    times: np.ndarray
    columns: Mapping[str, np.ndarray]
    time: str
    group: tuple[str, ...] = ()
    origin: datetime | None = None
    notes: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> np.ndarray:
        every = {self.time: self.times, **self.columns}
        return every[column_name(name, every)]

    def __contains__(self, name: str) -> bool:
        return find_column(name, [self.time, *self.columns]) is not None

    def __len__(self) -> int:
        return len(self.times)

    @property
    def groups(self) -> np.ndarray:
        """The label of each row's group. It is empty text if there are no groups."""
        parts = [[f"{v:.15g}" if isinstance(v, float) else v for v in self.columns[name]] for name in self.group]
        return np.array([", ".join(labels) for labels in zip(*parts)] if parts else [""] * len(self), dtype=object)

    def select(self, rows: Any) -> "Data":
        """The rows that a boolean mask picks, as in `data.select(data["week"] > 0)`."""
        rows = np.asarray(rows)
        if rows.dtype != bool or rows.shape != self.times.shape or not rows.any():
            raise InputError(f"select needs {len(self)} true or false values, at least one of them true.")
        return replace(self, times=self.times[rows], columns={name: v[rows] for name, v in self.columns.items()})

    def assign(self, **columns: Any) -> "Data":
        """A copy with more columns of numbers, as in `data.assign(S=data["total"] - data["infected"])`."""
        new = {name: np.asarray(v, dtype=float) for name, v in columns.items()}
        if wrong := [name for name, v in new.items() if v.shape != self.times.shape]:
            raise InputError(f"The column {wrong[0]} must have {len(self)} values.")
        return replace(self, columns={**self.columns, **new})

    def to_dataframe(self) -> Any:
        """A pandas table."""
        import pandas as pd

        return pd.DataFrame({self.time: self.times, **self.columns})

    def plot(self, ax: Any = None, *, columns: Iterable[str] | None = None, log: bool = False) -> Any:
        """Draw some columns against time, by default the first six of numbers, and return the axes."""
        from .._plotting.fits import plot_data

        names = [name for name, v in self.columns.items() if v.dtype == float and name not in self.group][:6]
        return plot_data(
            self, names if columns is None else [column_name(name, self.columns) for name in columns], ax, log
        )

    def __repr__(self) -> str:
        head = f"{len(self)} rows; time is {self.time!r}, from {self.times.min():g} to {self.times.max():g}"
        head += f"; {len(set(self.groups))} groups by {', '.join(self.group)}" if self.group else ""
        rows = []
        for name, v in self.columns.items():
            known = v[v == v] if v.dtype == float else v[v != ""]
            extent = (
                (known.min(), known.max()) if v.dtype == float and len(known) else (f"{len(set(known))} different", "")
            )
            rows.append((name[:50], "number" if v.dtype == float else "text", len(known), len(v) - len(known), *extent))
        return "\n".join([head, table(("column", "kind", "values", "missing", "lowest", "highest"), rows), *self.notes])
