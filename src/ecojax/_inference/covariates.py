"""The inputs and events of a model in a fit. An input may come from a column of the data, for each group."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._data.data import Data, column_name
from .._integration.hybrid.timetable import SAME_TIME, Timetable
from .._models.base import Model
from .._models.building import with_inputs
from .._models.equations import source_of
from .._models.family import split
from .._models.inputs import Table, TimeScale, from_column, is_held, require_same_scale, scale_of
from .._models.names import resolve
from .._models.wide import switching_for_steps
from .._support.errors import InputError

# For each input, its column and its interpolation.
Columns = dict[str, list[str]]


def driven_by(model: Model, data: Data, inputs: Any) -> tuple[Model, Columns]:
    """The model with the `inputs` of a fit, and those that are columns. For these it has the first group's values."""
    if not inputs:
        return model, {}
    if not isinstance(inputs, Mapping):
        raise InputError('inputs must be a mapping, as in {"temp": "Temperature"}.')
    declared = (source_of(model) or {}).get("inputs", {})
    given, columns = {}, {}
    for spelling, source in inputs.items():
        name = resolve("input or parameter", spelling, [*declared, *model.parameters])
        if isinstance(source, str):
            source = (source, declared[name]["interpolation"] if name in declared else "linear")
        if isinstance(source, list | tuple) and len(source) == 2 and isinstance(source[0], str):
            columns[name] = [column_name(source[0], data.columns), source[1]]
            source = (*_of_rows(name, data, columns[name], data.groups == data.groups[0]), source[1])
        given[name] = source
    return with_inputs(model, given), columns


def _of_rows(name: str, data: Data, source: Sequence[str], rows: np.ndarray) -> Table:
    column, interpolation = source
    if data[column].dtype != float:
        raise InputError(f"The column {column!r} holds text, not numbers.")
    try:
        return from_column(name, data.times[rows], data[column][rows], is_held(name, interpolation))
    except InputError as error:
        advice = "" if data.group else " If the rows are of several sites, pass group= to read_data."
        raise InputError(f"In the column {column!r}: {error}{advice}") from None


def tables_of(model: Model, data: Data, columns: Columns, rows: np.ndarray, earliest: float | None) -> list[Table]:
    """All of a model's inputs for one group. A column keeps its first value back to the time `earliest`."""
    tables = []
    for name, given in (source_of(model) or {}).get("inputs", {}).items():
        table = _of_rows(name, data, columns[name], rows) if name in columns else Table(given["times"], given["values"])
        if name in columns and earliest is not None and table.times[0] == data.times[rows][0] > earliest:
            table = Table(np.append(earliest, table.times), np.append(table.values[0], table.values))
        tables.append(Table(*map(np.asarray, table)))
    return tables


def require_same_dates(model: Model, data: Data) -> None:
    """Refuse inputs whose times count from another date than the data's, or in another unit."""
    inputs = (source_of(model) or {}).get("inputs", {})
    scales = {name: TimeScale(given["origin"], given["time_unit"]) for name, given in inputs.items()}
    require_same_scale({**scales, "the data": scale_of(data)})


def set_at(model: Model, time: float) -> set[str]:
    """The states that a timed event sets at a time. What is observed of them then is not their initial value."""
    family, leaves = split(model)
    if not family.is_driven:
        return set()
    switching = switching_for_steps(family)
    timetable = Timetable(switching, leaves, time)
    events = timetable.event_of[np.asarray(timetable.due(timetable.first_ticks())) <= SAME_TIME * abs(time)]
    return {state for k in events[events >= 0] for state in family.names(switching.set_by(k))}


def stacked(groups: Sequence[Sequence[Table]]) -> tuple[Table, ...]:
    """Each input as one table with a row for each group."""

    def stack(tables: Sequence[Table]) -> Table:
        length = max(len(table.times) for table in tables)
        return Table(*map(np.array, zip(*(table.padded(length) for table in tables))))

    return tuple(map(stack, zip(*groups)))
