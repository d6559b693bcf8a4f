"""A table with a column of times, as data."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from .alignment import SourceRows
from .cells import is_number, shown
from .columns import convert
from .data import Data, column_name, find_column
from .labels import merge_as_numbers, require_label_on_each_row
from .layout import Table, refuse_merged
from .names import is_label_name, is_time_name, part_of_date
from .options import Options
from .time_columns import find_columns, is_blank, named_columns
from .times import with_times


def converted(
    table: Table, options: Options, numbers: Collection[str], notes: list[str]
) -> tuple[dict[str, np.ndarray], tuple[str, ...]]:
    """The columns as arrays, and the names of those that were given as the group. `numbers` may not be text."""
    groups = tuple(dict.fromkeys(column_name(name, table.columns) for name in options.group))
    text = {column_name(name, table.columns) for name in options.text}
    text |= {name for name in groups if not all(map(is_number, set(table.columns[name])))}
    given_labels = {*groups, _column_of_names(table, options)}
    labels = [name for name in table.columns if name in given_labels | text or is_label_name(name)]
    spelled = {name: [shown(cell) for cell in table.columns[name]] for name in labels if name not in numbers}
    kept_apart = {name: cells for name, cells in spelled.items() if merge_as_numbers(cells)}
    table = table._replace(columns={**table.columns, **kept_apart})
    return convert(table, {*text, *kept_apart} - set(numbers), numbers, options, notes), groups


def _column_of_names(table: Table, options: Options) -> str | None:
    """The column of names that `long=` gives, if it does."""
    return (
        find_column(options.long[0], table.columns) if isinstance(options.long, tuple | list) and options.long else None
    )


def _is_named_as_a_label(name: str) -> bool:
    return is_label_name(name) or is_time_name(name) or part_of_date(name) is not None


def read_series(table: Table, options: Options, notes: list[str], values: Collection[str] = ()) -> Data:
    """The rows of a table, each with its time. The columns in `values` are known to be measurements."""
    columns, groups = converted(table, options, values, notes)
    for name in groups:
        require_label_on_each_row(name, table.columns[name])
    if options.time:
        chosen = named_columns(options.time, columns)
    else:
        chosen = find_columns({name: v for name, v in columns.items() if name not in values}, groups, notes)
    identifying = {*groups, *chosen.required, chosen.clock, _column_of_names(table, options)}
    refuse_merged(
        (name, lines)
        for name, lines in table.merged.items()
        if columns[name].dtype == float and name not in identifying and not _is_named_as_a_label(name)
    )
    data = with_times(chosen, columns, table.lines, groups, options.counting, notes)
    has_time = ~np.any([is_blank(columns[name]) for name in chosen.required], axis=0)
    source = SourceRows(np.array(table.lines)[has_time], bool(has_time.all()))
    return replace(data, _stated_unit=table.units.get(data.time), _source=source)
