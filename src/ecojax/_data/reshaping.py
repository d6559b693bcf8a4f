"""From a long table to a column for each name, and from a column for each series to a long table."""

from dataclasses import replace
from functools import cache

import numpy as np

from .._support.errors import InputError
from .cells import as_text, key
from .data import Data, column_name
from .labels import require_label_on_each_row
from .names import part_of_date
from .options import Long
from .rows import MAX_CELLS, MAX_COLUMNS

VALUE = "value"
_VARIABLE_NAMES = ("species", "variable", "state", "compartment", "taxon", "name", "series", "population", "key")
# Stacking repeats the cells that label a series, which costs memory but no parsing.
_MOST_STACKED_CELLS = 10 * MAX_CELLS


def check_stacked_size(rows: int, columns: int) -> None:
    """Refuse a table that grows too large when each value gets a row of its own."""
    if rows * columns > _MOST_STACKED_CELLS:
        raise InputError(f"With a row for each value, the table is larger than {_MOST_STACKED_CELLS:,} cells.")


def _long_columns(data: Data, long: Long) -> tuple[str, str] | None:
    """The column of names and the column of values, if the table is long."""
    if long is None or long is True:
        free = {name: v for name, v in data.columns.items() if name not in data.group}
        numeric = [name for name, v in free.items() if v.dtype == float]
        if data.time_unit is not None:
            numeric = [name for name in numeric if not part_of_date(name)]
        names = [name for name, v in free.items() if key(name) in _VARIABLE_NAMES and v.dtype == object]
        names = [name for name in names if len(set(free[name])) > 1]
        if len(numeric) == len(names) == 1:
            return names[0], numeric[0]
        if long:
            raise InputError('Name the two columns of the long table, as in long=("species", "count").')
    if long is None or long is False:
        return None
    if not isinstance(long, tuple | list) or len(long) != 2:
        raise InputError('long must be the column of names and the column of values, as in ("species", "count").')
    variable, value = (column_name(name, data.columns) for name in long)
    if data.columns[value].dtype != float:
        raise InputError(f"The column {value!r} of values holds text.")
    if both := {variable, value} & set(data.group):
        raise InputError(f"{both.pop()!r} cannot be both in long= and the group.")
    return variable, value


def widened(data: Data, long: Long, notes: list[str]) -> Data:
    """A long table with one column for each name. Any other is left as it is."""
    found = _long_columns(data, long)
    if found is None:
        return data
    variable, value = found
    require_label_on_each_row(variable, data.columns[variable].tolist())
    others = {name: v for name, v in data.columns.items() if name not in found}
    spelling: dict[str, str] = {}
    name_key = cache(key)
    labels = [spelling.setdefault(name_key(cell), as_text(cell)) for cell in data.columns[variable]]
    if len(spelling) > MAX_COLUMNS or spelling.keys() & map(key, [data.time, *others]):
        raise InputError(
            f"The names in {variable!r} cannot become columns: there are too many, or one is a column already. "
            "Pass long=False."
        )
    first_rows, wide = _pivot([data.times, *others.values()], labels, data.columns[value])
    notes.append(
        f"The table is long: each name in {variable!r} became a column of the values in {value!r}. "
        "long=False keeps it as it is."
    )
    kept = {name: cells[first_rows] for name, cells in others.items()}
    return replace(data, times=data.times[first_rows], columns={**wide, **kept}, _source=None)


def _pivot(
    identifying: list[np.ndarray], names: list[str], values: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """For each row of the wide table the first of its rows in the long one, and the values of each name.

    Rows that agree in the `identifying` columns become one. If a name repeats among them, it starts another.
    """
    import pandas as pd

    table = pd.DataFrame({"name": names, "value": values})
    table["sample"] = table.groupby(identifying, sort=False, dropna=False).ngroup()
    table["repeat"] = table.groupby(["sample", "name"]).cumcount()
    table["row"] = table.groupby(["sample", "repeat"], sort=False).ngroup()
    wide = table.pivot(index="row", columns="name", values="value")
    first_rows = table.drop_duplicates("row").index.to_numpy()
    return first_rows, {name: wide[name].to_numpy() for name in dict.fromkeys(names)}
