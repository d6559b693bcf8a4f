"""Turning cells into columns of numbers, dates or text, and refusing to guess where a file is ambiguous."""

from collections.abc import Collection
from functools import cache
from typing import Any

import numpy as np

from .._support.errors import InputError
from .cells import is_date, is_missing, numbers_in, readings, tidy
from .durations import is_clock
from .layout import Table
from .names import is_time_name, part_of_date

_SENTINELS = (-99.0, -999.0, -9999.0, -99999.0)


def convert(
    table: Table,
    text: Collection[str],
    numbers: Collection[str],
    missing: Collection[Any] | None,
    decimal: str | None,
    notes: list[str],
) -> dict[str, np.ndarray]:
    """Float arrays for the columns of numbers. The others keep their cells, with "" for what is missing.

    The columns in `text` are never numbers, and those in `numbers` never text.
    """
    absent = {tidy(str(v)).casefold() for v in missing or ()}
    read = cache(numbers_in)
    columns, numeric, places = {}, {}, {}

    @cache
    def is_absent(cell: Any) -> bool:
        return is_missing(cell) or isinstance(cell, str) and cell.casefold() in absent

    for name, cells in table.columns.items():
        rows = [k for k, cell in enumerate(cells) if not is_absent(cell)]
        lines = table.lines_of(name)
        present = [(lines[k], cells[k]) for k in rows]
        words = [(line, cell) for line, cell in present if not read(cell)]
        if name in text or len(words) > len(present) / 2 and name not in numbers:
            # "NA" or "None" can be the name of a site or a treatment.
            has_times = any(is_date(c) or is_clock(c) for _, c in words[:5]) or is_time_name(name) or part_of_date(name)
            labels = name in text or not has_times
            if name not in text and len(words) < len(present) and len({cell for _, cell in words}) == 1:
                mark = str(words[0][1])[:60]
                notes.append(f"{name!r} is text, since most of it is {mark!r}. missing=[{mark!r}] reads its numbers.")
            columns[name] = np.array(
                [f"{c:.15g}" if isinstance(c, float) else c if labels or not is_absent(c) else "" for c in cells],
                dtype=object,
            )
        elif words:
            line, cell = words[0]
            raise InputError(
                f"Line {line}, column {name!r}: {str(cell)[:60]!r} is not a number. If it marks a missing value, "
                f"pass missing=[{str(cell)[:60]!r}]; if the column is text, pass text=[{name!r}]."
            )
        else:
            columns[name], numeric[name], places[name] = np.full(len(cells), np.nan), present, rows
    mark = decimal or decimal_mark(
        {name: [(line, cell, read(cell)) for line, cell in present] for name, present in numeric.items()}
    )
    absent_numbers = {_marked_number(v, mark) for v in missing or ()}
    for name, present in numeric.items():
        for place, (line, cell) in zip(places[name], present):
            value = read(cell).get(mark)
            if value is None:
                raise InputError(
                    f"Line {line}, column {name!r}: {cell!r} is not a number with the decimal mark {mark!r}. "
                    "Correct it, or pass decimal=."
                )
            columns[name][place] = np.nan if value in absent_numbers else value
        values, odd = columns[name], np.isin(columns[name], _SENTINELS)
        if missing is None and odd.any() and not (values[~odd] < 0).any():
            value = values[odd][0]
            raise InputError(
                f"Line {table.lines_of(name)[np.argmax(odd)]}, column {name!r}: {value:g} may mark a missing value. "
                f"Pass missing=[{value:g}] if it does, and missing=[] if not."
            )
        if any(str(cell).endswith("%") for _, cell in present):
            notes.append(f"The percentages in {name!r} were read as fractions.")
    return columns


def decimal_mark(numeric: dict[str, list[tuple[int, Any, dict[str, float]]]]) -> str:
    """The mark that suits some columns, whose cells each have their line and their value for each mark."""
    cells = [(name, *entry) for name, entries in numeric.items() for entry in entries]
    proven = [next(iter(found)) for *_, found in cells if len(found) == 1]
    mark = max(".,", key=proven.count)
    for name, line, cell, found in cells:
        # A separator of thousands is believed only where the same column settles the decimal mark.
        if len(set(found.values())) > 1 and mark not in cell and not _settled(numeric[name], mark):
            raise InputError(
                f"Line {line}, column {name!r}: {cell!r} can be {found['.']:g} or {found[',']:g}. "
                "Pass decimal='.' for the first, or decimal=',' for the second."
            )
    return mark


def _settled(entries: list[tuple[int, Any, dict[str, float]]], mark: str) -> bool:
    return any(found.keys() == {mark} for *_, found in entries)


def _marked_number(given: Any, mark: str) -> float | None:
    """The number that an entry of `missing` stands for. Text is read with the file's decimal mark, if it can be."""
    found = readings(str(given))
    return found.get(mark if isinstance(given, str) else ".", next(iter(found.values()), None))
