"""A plate reader's export as data, with a group for each well."""

import re
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._support.errors import InputError
from .cells import as_text, is_date, key
from .data import Data
from .date_columns import as_dates
from .durations import HOUR, SECONDS
from .layout import chosen_table
from .moments import elapsed
from .names import stated_unit, unused
from .notes import first_few
from .options import JOIN, Options
from .plate_tables import Block
from .reshaping import VALUE, check_stacked_size
from .rows import Row
from .series import read_series
from .wells import WELL, in_range, is_instruments

_START_NAME = re.compile(r"start(ed|ing)?( (date|time|at))*:?")
# Tecan's software needs a name for each day of one long run: Abs600.1, Abs600.2.
_RUN_NUMBER = re.compile(r"(?<=\w)\.\d$")
# A title stands at most this many lines above its table.
_TITLE_DISTANCE = 3
# After a longer pause, a second table may as well be another plate.
_LONGEST_PAUSE = HOUR


class _Run(NamedTuple):
    """One table as data, and what the lines above it say."""

    data: Data
    samples: dict[str, str]
    line: int
    title: str
    start: tuple[int, object] | None


def read_plate(blocks: list[Block], rows: list[Row], options: Options, notes: list[str]) -> Data:
    """A row for each well and time. `rows` are all of the sheet."""
    options = options._replace(group=[name for name in options.group if key(name) != WELL])
    wanted = chosen_table(options.layout.table, len(blocks))
    runs: list[_Run] = []
    for k, block in enumerate(blocks):
        if wanted in (None, k):
            after = max(blocks[k - 1].used_lines) if k else 0
            above = [row for row in rows if after < row.line < block.first_line]
            samples = {well: name for well, name in block.wells.items() if name != well}
            data = _by_well(block, options, notes)
            runs.append(_Run(data, samples, block.first_line, _title(above, block), _start(above)))
            # Dates in later tables count from the same origin.
            options = options._replace(counting=options.counting._replace(origin=runs[0].data.origin))
    used = set().union(*(block.used_lines for block in blocks))
    if passed := [row.line for row in rows if row.line not in used]:
        notes.append(f"These lines hold no readings, and were passed over: {_spans(passed, used)}.")
    data = runs[0].data if len(runs) == 1 else _joined(runs, options, notes)
    well, value = list(data.columns)[:2]
    titles = " and ".join(dict.fromkeys(repr(run.title) for run in runs if run.title))
    notes.append(
        f"The table is a plate's: each well is a group in {well!r}, and its readings{titles and f' of {titles}'} are "
        f"in {value!r}. wells=False keeps the table as it is."
    )
    samples = {label: name for run in reversed(runs) for label, name in run.samples.items()}
    if not samples:
        return data
    sample = unused("sample", [data.time, *data.columns])
    notes.append(
        f"{len(samples)} well(s) have other names, and were known by their places. The names are in {sample!r}."
    )
    names = np.array([samples.get(label, "") for label in data.columns[well]], dtype=object)
    return replace(data, columns={**data.columns, sample: names})


def _spans(lines: list[int], used: set[int]) -> str:
    """Lines as ranges, each of which goes on until a line that was used."""
    spans = [[lines[0], lines[0]]]
    for before, line in pairwise(lines):
        if used.isdisjoint(range(before, line)):
            spans[-1][1] = line
        else:
            spans.append([line, line])
    return first_few([f"{first} to {last}" if last > first else first for first, last in spans])


def _title(above: list[Row], block: Block) -> str:
    near = [row for row in above if row.line >= block.first_line - _TITLE_DISTANCE]
    cells = [cell for row in near[-1:] for cell in row.cells if cell != ""]
    return as_text(cells[0])[:60] if len(cells) == 1 else ""


def _start(above: list[Row]) -> tuple[int, object] | None:
    """The line and the cell of the last start time in some rows."""
    for row in reversed(above):
        cells = [cell for cell in row.cells if cell != ""]
        if len(cells) == 2 and _START_NAME.fullmatch(key(cells[0])) and is_date(cells[1]):
            return row.line, cells[1]
    return None


def _by_well(block: Block, options: Options, notes: list[str]) -> Data:
    data = read_series(in_range(block.table, block.wells, notes), options, notes, block.wells)
    wells = [name for name in block.wells if name in data.columns and np.isfinite(data.columns[name]).any()]
    if not wells:
        raise InputError(f"The wells of the table on line {block.first_line} have no readings.")
    if empty := [name for name in block.wells if name not in wells]:
        notes.append(f"{len(empty)} well(s) have no readings, and were left out: {first_few(empty)}.")
    others = {name: cells for name, cells in data.columns.items() if name not in block.wells}
    if shared := [repr(name) for name in others if not is_instruments(name)]:
        notes.append(f"The column(s) {first_few(shared)} are not wells, and are repeated for each well.")
    check_stacked_size(len(data) * len(wells), len(others) + 3)
    well = unused(WELL, [data.time, *others])
    columns = {
        well: np.repeat(np.array(wells, dtype=object), len(data)),
        unused(VALUE, [data.time, *others]): np.concatenate([data.columns[name] for name in wells]),
        **{name: np.tile(cells, len(wells)) for name, cells in others.items()},
    }
    groups = tuple(name for name in data.group if name in others)
    data = replace(data, times=np.tile(data.times, len(wells)), columns=columns, group=(*groups, well), _source=None)
    return _in_unit(data, options, notes)


def _in_unit(data: Data, options: Options, notes: list[str]) -> Data:
    """Numbers under a name such as "Time [s]" are durations. They are rescaled only on request."""
    stated = stated_unit(data.time)
    if data.time_unit is not None or stated is None:
        return data
    unit = options.counting.unit or stated
    name = data.time if unit == stated else unused("time", data.columns)
    notes.append(f"The times in {data.time!r} are counted in {unit}s. time_unit= chooses another unit.")
    times = data.times if unit == stated else data.times * SECONDS[stated] / SECONDS[unit]
    return replace(data, times=times, time=name, time_unit=unit)


def _joined(runs: list[_Run], options: Options, notes: list[str]) -> Data:
    """Tables that follow each other in time, as one."""
    first = runs[0].data
    offsets = _offsets(runs, options)
    listed = first_few([f"{run.title!r} on line {run.line}" if run.title else f"line {run.line}" for run in runs])
    refusal = f"There are {len(runs)} tables of wells: {listed}. Choose one with table=1, table=2 and so on"
    has_same_columns = len({(tuple(run.data.columns), run.data.time_unit) for run in runs}) == 1
    if offsets is None or not has_same_columns:
        raise InputError(f"{refusal}. They cannot be joined, since nothing shows that one carries on from another.")
    times = [run.data.times + offset for run, offset in zip(runs, offsets)]
    pauses = np.array([after.min() - before.max() for before, after in pairwise(times)])
    if (pauses <= 0).any():
        raise InputError(f"{refusal}. They cannot be joined, since their times overlap.")
    if options.layout.table != JOIN and not _are_one_experiment(runs, pauses):
        raise InputError(f"{refusal}, or pass table={JOIN!r} if they are one measurement of one plate.")
    shifts = first_few([f"{offset:.6g}" for offset in offsets[1:]])
    how = f" By their start times, the later ones were moved on by {shifts} {first.time_unit}s." if any(offsets) else ""
    notes.append(
        f"{len(runs)} tables that follow each other were joined: {listed}.{how} table=1 reads the first alone."
    )
    columns = {name: np.concatenate([run.data.columns[name] for run in runs]) for name in first.columns}
    return replace(first, times=np.concatenate(times), columns=columns)


def _offsets(runs: list[_Run], options: Options) -> list[float] | None:
    """What must be added to the times of each table, or None if that is not known."""
    if all(after.data.times.min() > before.data.times.max() for before, after in pairwise(runs)):
        return [0.0] * len(runs)
    starts, unit = [run.start for run in runs if run.start], runs[0].data.time_unit
    if len(starts) < len(runs) or unit is None:
        return None
    lines, cells = zip(*starts)
    moments = as_dates("Start Time", np.array(cells, dtype=object), lines, options.counting.dayfirst).moments
    return [elapsed(moment, moments[0], unit) for moment in moments]


def _are_one_experiment(runs: list[_Run], pauses: np.ndarray) -> bool:
    first = runs[0].data
    titles = {_RUN_NUMBER.sub("", run.title) for run in runs}
    wells = {frozenset(run.data.columns[first.group[-1]]) for run in runs}
    longest_step = np.diff(np.unique(first.times)).max(initial=0)
    allowance = _LONGEST_PAUSE / SECONDS[first.time_unit] if first.time_unit else longest_step
    agree = all(
        one.samples.get(well, name) == name for one, other in pairwise(runs) for well, name in other.samples.items()
    )
    return agree and len(titles) == len(wells) == 1 and pauses.max() <= longest_step + allowance
