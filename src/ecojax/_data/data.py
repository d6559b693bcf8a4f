"""Observations over time."""

import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._support.errors import InputError, unknown
from .._support.notebook import as_html
from .._support.tables import counted, table
from .alignment import SourceRows, aligned
from .cells import key, tidy
from .cumulative import increments
from .durations import SECONDS
from .moments import as_moment, as_seconds, elapsed, written
from .notes import WARNING, raise_warnings

if TYPE_CHECKING:
    import pandas as pd

_MICROSECONDS_A_SECOND = 1e6
# datetime64[us] reaches about 9.2e18 microseconds either side of 1970.
_MOST_MICROSECONDS = 9e18
_MOST_NAMED = 12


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


def group_numbers(labels: Sequence[np.ndarray], count: int) -> np.ndarray:
    """A number for each of `count` rows, in the order of its labels in some columns."""
    numbers = np.zeros(count, dtype=int)
    for column in labels:
        if column.dtype == object:  # hashing is much faster than sorting every row's text
            rank = {label: k for k, label in enumerate(sorted(set(column)))}
            column = np.array([rank[label] for label in column])
        ranks = np.unique(column, return_inverse=True)[1]
        numbers = np.unique(numbers * count + ranks, return_inverse=True)[1]
    return numbers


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
        time_unit: The unit in which dates or durations were counted. It is None if the times were plain numbers.
        dayfirst: Whether dates have their day first, if the file proved it or it was given.
        since: For each column of new counts, the time at which each count's interval begins.
    """

    times: np.ndarray
    columns: Mapping[str, np.ndarray]
    time: str
    group: tuple[str, ...] = ()
    origin: datetime | None = None
    notes: tuple[str, ...] = ()
    time_unit: str | None = None
    dayfirst: bool | None = None
    since: Mapping[str, np.ndarray] = field(default_factory=dict)
    # What a row of units states for times that are plain numbers.
    _stated_unit: str | None = None
    _source: SourceRows | None = field(default=None, compare=False)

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

    def select(self, rows: ArrayLike) -> "Data":
        """The rows that a boolean mask picks, as in `data.select(data["week"] > 0)`.

        A pandas Series is matched to the rows as in `assign`.
        """
        mask = np.asarray(aligned("The mask", rows, self._source))
        if mask.dtype != bool or mask.shape != self.times.shape or not mask.any():
            raise InputError(f"select needs {len(self)} true or false values, at least one of them true.")
        return take(self, np.flatnonzero(mask))

    def assign(self, **columns: ArrayLike) -> "Data":
        """A copy with more columns of numbers, as in `data.assign(S=data["total"] - data["infected"])`.

        An array is in the order of `times`. A pandas Series from the DataFrame that was read follows its rows, and any
        other is refused if rows were reordered or dropped.
        A column of new counts that is replaced keeps its intervals, if there is one for each of its new values.
        """
        if self.time in columns:
            raise InputError(f"{self.time!r} is the time, and cannot be assigned. Give the column another name.")
        new = {name: np.asarray(aligned(name, v, self._source), dtype=float) for name, v in columns.items()}
        if wrong := [name for name, v in new.items() if v.shape != self.times.shape]:
            raise InputError(f"The column {wrong[0]} must have {len(self)} values.")
        since = dict(self.since)
        for name in since.keys() & new.keys():
            starts, is_missing = since.pop(name), np.isnan(new[name])
            if np.isfinite(starts[~is_missing]).all():
                since[name] = np.where(is_missing, np.nan, starts)
        return replace(self, columns={**self.columns, **new}, since=since)

    def time_of(self, when: object) -> float:
        """The time of a date, or of a clock time or duration if the times were such. A number stays as it is."""
        if (number := as_number(when)) is not None:
            return number
        if self.origin is not None:
            return elapsed(as_moment("The time", when, self.dayfirst), self.origin, self.time_unit or "day")
        if self.time_unit is not None and (seconds := as_seconds(when)) is not None:
            return seconds / SECONDS[self.time_unit]
        expected = "a number" if self.time_unit is None else "a number or a duration such as '1:30:00'"
        raise InputError(f"The data have no dates, so a time must be {expected}, not {str(when)[:60]!r}.")

    def dates_of(self, times: ArrayLike) -> np.ndarray:
        """The date of each of some times, as `datetime64[us]`."""
        if self.origin is None:
            raise InputError(f"The data have no dates: the times in {self.time!r} do not count from an origin.")
        seconds = np.asarray(times, dtype=float) * SECONDS[self.time_unit or "day"]
        microseconds = np.round(seconds * _MICROSECONDS_A_SECOND)
        if (np.abs(microseconds) > _MOST_MICROSECONDS).any():
            raise InputError("Some times are too far from the origin to be dates.")
        return np.asarray(np.datetime64(self.origin, "us") + microseconds.astype("timedelta64[us]"))

    def new_counts(self, *columns: str) -> "Data":
        """A copy in which some columns of running totals hold the new counts since each group's previous report.

        `since` has the start of each interval. A group's first total becomes missing. Where totals fall, the fewest
        reports that make them rise are left out, with a warning.

        >>> import ecojax as ej
        >>> data = ej.read_data({"day": [0, 1, 2, 3], "cases": [2, 5, None, 11]}).new_counts("cases")
        >>> data["cases"].tolist(), data.since["cases"].tolist()
        ([nan, 3.0, nan, 6.0], [nan, 0.0, nan, 1.0])
        """
        data = with_new_counts(self, columns)
        raise_warnings(data.notes[len(self.notes) :])
        return data

    def to_dataframe(self) -> "pd.DataFrame":
        """A pandas table."""
        import pandas as pd

        return pd.DataFrame({self.time: self.times, **self.columns})

    def plot(self, ax: Any = None, *, columns: Iterable[str] | None = None, log: bool = False) -> Any:
        """Draw some columns against time, by default the first six of numbers, and return the axes."""
        from .._plotting.fits import plot_data

        names = [name for name, v in self.columns.items() if v.dtype == float and name not in self.group][:6]
        if columns is not None:
            names = [column_name(name, self.columns) for name in ([columns] if isinstance(columns, str) else columns)]
        if not names:
            raise InputError(f"There is no column of numbers to draw against {self.time!r}.")
        if words := [name for name in names if self.columns[name].dtype != float]:
            raise InputError(f"The column {words[0]!r} holds text, and cannot be drawn.")
        return plot_data(self, names, ax, log)

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        head = f"{counted(len(self), 'row')}; time is {self.time!r}, from {self.times.min():g} to {self.times.max():g}"
        head += f"; {len(set(self.groups))} groups by {', '.join(self.group)}" if self.group else ""
        rows = []
        for name, v in self.columns.items():
            known = v[v == v] if v.dtype == float else v[v != ""]
            extent = (
                (known.min(), known.max()) if v.dtype == float and len(known) else (f"{len(set(known))} different", "")
            )
            rows.append((name[:50], "number" if v.dtype == float else "text", len(known), len(v) - len(known), *extent))
        return "\n".join([head, table(("column", "kind", "values", "missing", "lowest", "highest"), rows), *self.notes])


def take(data: Data, rows: np.ndarray) -> Data:
    """The rows at some places, in that order."""
    columns = {name: v[rows] for name, v in data.columns.items()}
    since = {name: v[rows] for name, v in data.since.items()}
    source = data._source and data._source.take(rows)
    return replace(data, times=data.times[rows], columns=columns, since=since, _source=source)


def as_number(when: object) -> float | None:
    """A number or the text of one, or None for anything else."""
    if isinstance(when, np.generic | np.ndarray) and when.dtype.kind in "mM":
        return None
    if not (isinstance(when, str | numbers.Real) or getattr(when, "shape", None) == ()):
        return None
    try:
        number = float(tidy(when) if isinstance(when, str) else np.asarray(when))
    except (TypeError, ValueError, OverflowError):
        return None
    if not math.isfinite(number):
        raise InputError(f"A time must be finite, not {when!r}.")
    return number


def with_new_counts(data: Data, names: Iterable[str]) -> Data:
    """`Data.new_counts`, with its warnings as notes only."""
    names = list(dict.fromkeys(column_name(name, data.columns) for name in names))
    if not names:
        raise InputError("Name the columns that hold running totals.")
    groups = group_numbers([data.columns[name] for name in data.group], len(data))
    order = np.lexsort((data.times, groups))
    columns, since, notes = dict(data.columns), dict(data.since), list(data.notes)
    for name in names:
        totals = columns[name]
        if name in since:
            raise InputError(f"The column {name!r} holds new counts already.")
        if totals.dtype != float or name in data.group:
            raise InputError(f"The column {name!r} holds text or the groups, and not running totals.")
        reports = order[np.isfinite(totals[order])]
        is_same_group = np.diff(groups[reports]) == 0
        if len(repeated := reports[1:][is_same_group & (np.diff(data.times[reports]) == 0)]):
            raise InputError(
                f"{name!r} has more than one total at {_row_name(data, repeated[0])}, so it gives no new counts. "
                "If a column tells sites apart, pass group=."
            )
        series = np.split(reports, np.flatnonzero(~is_same_group) + 1)
        columns[name], since[name], left_out = increments(data.times, totals, series)
        notes.append(
            f"The totals in {name!r} became new counts since the previous report. "
            f"The first total{' of each group' * bool(data.group)} has no known interval, and is now missing."
        )
        if left_out.any():
            notes.append(_falls_note(data, name, np.flatnonzero(left_out), len(reports)))
    return replace(data, columns=columns, since=since, notes=tuple(notes))


def _falls_note(data: Data, name: str, rows: np.ndarray, reports: int) -> str:
    named = [f"{data.columns[name][row]:.15g} at {_row_name(data, row)}" for row in rows[:_MOST_NAMED]]
    rest = f" and {len(rows) - _MOST_NAMED} more" if len(rows) > _MOST_NAMED else ""
    return (
        f"{WARNING}The totals in {name!r} fall. To make them rise, {len(rows)} of the {reports} reports were left out, "
        f"and longer intervals bridge them: {', '.join(named)}{rest}."
    )


def _row_name(data: Data, row: int) -> str:
    time = data.times[row]
    when = written(data.dates_of(time)) if data.origin else f"time {time:g}"
    if not data.group:
        return when
    return f"{when} ({data.select(np.arange(len(data)) == row).groups[0].strip(', ')})"
