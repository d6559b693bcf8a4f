"""Measured covariates, such as temperature: tables of values over time."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._data.data import Data, column_name, find_column
from .._data.durations import checked_unit
from .._data.names import unit_of_numbers
from .._support.arrays import Count, Flag, Scalar, Vector
from .._support.errors import InputError, unknown
from .._support.tables import listing
from .._support.tracing import floats, is_traced, namespace

MAX_ROWS = 100_000
INTERPOLATIONS = ("linear", "step")
_READING = (
    *("time", "time_unit", "origin", "dayfirst", "weeks", "clock", "midnight"),
    *("decimal", "delimiter", "encoding", "sheet", "header", "missing", "wide", "table", "comments"),
)
_OPTIONS = ("times", "values", "interpolation", "file", "column", *_READING)
# A run may pass the end of a table by this share of the time there, which is rounding error.
_ROUNDING = 1e-13


class Segment(NamedTuple):
    """A straight piece of a table, which holds `until` the next row."""

    start: Scalar
    value: Scalar
    slope: Scalar
    until: Scalar

    def at(self, t: Scalar) -> Scalar:
        """Its value at a time."""
        return self.value + self.slope * (t - self.start)


class Table(NamedTuple):
    """Values at increasing times. The last row may be repeated, so that several tables have one length."""

    times: Vector
    values: Vector

    def row_at(self, t: Scalar, holds: bool) -> Count:
        """The row from which the segment at a time starts. A table that `holds` has a segment after its last row."""
        last = jnp.sum(self.times < self.times[-1]) - (0 if holds else 1)
        return jnp.clip(jnp.searchsorted(self.times, t, "right").astype(int) - 1, 0, last)

    def segment(self, row: Count, holds: bool) -> Segment:
        """The segment from a row."""
        times, values, following = *map(jnp.asarray, self), jnp.minimum(row + 1, len(self.times) - 1)
        start, end = times[row], times[following]
        if holds:
            return Segment(start, values[row], jnp.zeros(()), jnp.where(end > start, end, jnp.inf))
        slope = (values[following] - values[row]) / (end - start)
        return Segment(start, values[row], slope, jnp.where(end < times[-1], end, jnp.inf))

    def at(self, t: Scalar, holds: bool) -> Scalar:
        """The value at a time."""
        return self.segment(self.row_at(t, holds), holds).at(t)

    def covers(self, first: Scalar, last: Scalar, holds: bool) -> Flag:
        """Whether it has values between two times."""
        slack = _ROUNDING * namespace(self).abs(self.times).max()
        return (first >= self.times[0] - slack) & (holds | (last <= self.times[-1] + slack))

    def padded(self, length: int) -> "Table":
        """The same values in more rows."""
        return Table(*(np.pad(column, (0, length - len(column)), "edge") for column in self))

    def unpadded(self) -> "Table":
        """The same values with no row repeated."""
        length = np.argmax(self.times) + 1
        return Table(self.times[:length], self.values[:length])


def require_cover(model: Any, tables: Sequence[Table], first: float, last: float) -> None:
    """Refuse a run between two times that some table for the inputs of a model does not cover."""
    for (name, holds), table in zip(model._program.inputs if tables else (), tables):
        if not table.covers(first, last, holds):
            raise InputError(
                f"The input {name} has values from t = {table.times[0]:g} to {table.times[-1]:g}, but the run goes "
                f"from {first:g} to {last:g}. Extend the input, or shorten the run."
            )


def is_held(name: str, interpolation: object) -> bool:
    """Whether an interpolation holds each value until the next."""
    if not isinstance(interpolation, str) or interpolation not in INTERPOLATIONS:
        raise InputError(f'The interpolation of the input {name} must be "linear" or "step", not {interpolation!r}.')
    return interpolation == "step"


class TimeScale(NamedTuple):
    """The date at a table's time zero and the unit of its times, as far as each is known."""

    origin: str | None
    time_unit: str | None


class Input(NamedTuple):
    """A table, whether it holds each value, and how its times are counted."""

    table: Table
    holds: bool
    scale: TimeScale


def scale_of(data: Data) -> TimeScale:
    """How the data count time. Plain numbers have the unit that their name or a row of units states."""
    origin = data.origin.isoformat() if data.origin else None
    return TimeScale(origin, data.time_unit or data._stated_unit or unit_of_numbers(data.time))


def require_same_scale(scales: Mapping[str, TimeScale]) -> None:
    """Refuse named tables whose times count from different dates, or in different units."""
    origins = {name: scale.origin for name, scale in scales.items() if scale.origin}
    if len(set(origins.values())) > 1:
        each = listing(f"{name} from {origin.removesuffix('T00:00:00')}" for name, origin in origins.items())
        raise InputError(f"The times count from different dates: {each}. Read all with the same origin and time unit.")
    units = {name: scale.time_unit for name, scale in scales.items() if scale.time_unit}
    if len(set(units.values())) > 1:
        each = listing(f"{name} in {unit}s" for name, unit in units.items())
        raise InputError(
            f"The times are in different units: {each}. Read dates and durations with the same time_unit, which an "
            'input takes as in {"file": "weather.csv", "time_unit": "week"}. Convert plain numbers, and rename their '
            "column."
        )


def read_input(name: str, given: Any) -> Input:
    """An input as a user gives it."""
    if isinstance(given, str | os.PathLike):
        given = {"file": given}
    elif isinstance(given, list | tuple) and len(given) in (2, 3):
        given = dict(zip(_OPTIONS, given))
    if not isinstance(given, Mapping) or not ("file" in given or given.keys() >= {"times", "values"}):
        raise InputError(f'The input {name} must be (times, values), (times, values, "step") or the path of a file.')
    for key in given.keys() - set(_OPTIONS):
        raise unknown(f"option of the input {name}:", key, _OPTIONS)
    holds = is_held(name, given.get("interpolation", "linear"))
    if "file" not in given:
        origin, unit = given.get("origin"), given.get("time_unit")
        scale = TimeScale(origin and str(origin), unit and checked_unit(unit))
        return Input(checked_table(name, given["times"], given["values"], holds), holds, scale)
    if given.keys() & {"times", "values"}:
        raise InputError(f"The input {name} has both a file and numbers of its own. Keep one of them.")
    return _from_file(name, given, holds)


def with_folder(given: Any, folder: Path) -> Any:
    """An input whose file, if it has one, is looked for in a folder."""
    given = {"file": given} if isinstance(given, str) else given
    if isinstance(given, Mapping) and isinstance(given.get("file"), str):
        return {**given, "file": folder / Path(given["file"]).expanduser()}
    return given


def _from_file(name: str, options: Mapping[str, Any], holds: bool) -> Input:
    from .._data.reader import read_data

    if not isinstance(options["file"], str | os.PathLike):
        raise InputError(f"The file of the input {name} must be a path, not {repr(options['file'])[:80]}.")
    data = read_data(options["file"], **{key: options[key] for key in _READING if key in options})
    numeric = [column for column, values in data.columns.items() if values.dtype == float]
    if "column" in options:
        column = column_name(options["column"], numeric)
    elif (column := numeric[0] if len(numeric) == 1 else find_column(name, numeric) or "") == "":
        raise InputError(f"The input {name} needs a column. Those with numbers are: {', '.join(numeric) or 'none'}.")
    return Input(from_column(name, data.times, data[column], holds), holds, scale_of(data))


def from_column(name: str, times: np.ndarray, values: np.ndarray, holds: bool) -> Table:
    """The table of a column of data. Missing values are passed over, and so are rows that repeat."""
    rows = np.unique(np.column_stack([times, values])[np.isfinite(values)], axis=0)
    return checked_table(name, rows[:, 0], rows[:, 1], holds)


def checked_table(name: str, times: Any, values: Any, holds: bool) -> Table:
    """A table from two sequences."""
    table = Table(floats(f"The times of the input {name}", times), floats(f"The values of the input {name}", values))
    if table.times.ndim != 1 or table.times.shape != table.values.shape:
        raise InputError(
            f"The input {name} needs one value for each time, but the shapes are {table.times.shape} and "
            f"{table.values.shape}."
        )
    fewest = 1 if holds else 2
    if not fewest <= len(table.times) <= MAX_ROWS:
        raise InputError(f"The input {name} has {len(table.times)} rows, and needs from {fewest} to {MAX_ROWS}.")
    for column, word in zip(table, ("time", "value")):
        if not is_traced(column) and not np.isfinite(column).all():
            row = np.argmin(np.isfinite(column))
            raise InputError(f"The input {name} has the {word} {column[row]} in row {row + 1}. Leave that row out.")
    if not is_traced(table.times) and (wrong := np.flatnonzero(np.diff(table.times) <= 0)).size:
        earlier, later = table.times[wrong[0] : wrong[0] + 2]
        raise InputError(f"The times of the input {name} must increase, but {later:g} follows {earlier:g}.")
    return table
