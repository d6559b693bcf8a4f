"""The names of a plate's wells, and how they are told from other names."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise

from .._support.errors import InputError
from .cells import key
from .layout import Table
from .names import is_summary, is_time_name
from .notes import WARNING, first_few

WELL = "well"
_WELL_NAME = re.compile(r"[A-P](0?[1-9]|1\d|2[0-4])", re.IGNORECASE | re.ASCII)
_NUMBERED_NAME = re.compile(r"[A-Z]\d+", re.IGNORECASE | re.ASCII)
# BioTek's "T° 600", and Tecan's "Cycle Nr." and "Temp. [°C]".
_INSTRUMENT_NAME = re.compile(r"t ?°.*\d{3}|cycle nr|temp\. \[")
_OUT_OF_RANGE = re.compile(r"ovrflw|over(flow)?|under|#?sat|#?low|invalid|range\?|\?{2,}|[<>] ?[\d.,]+", re.IGNORECASE)
_SMALLEST_PLATE = 6
_MANY_WELLS = 24
_WELLS_A_ROW = (12, 24, 8, 6, 4, 3)


def is_well(cell: object) -> bool:
    """Whether a cell is the name of a well, from A1 to P24."""
    return isinstance(cell, str) and len(cell) <= len("A01") and bool(_WELL_NAME.fullmatch(cell))


def is_instruments(name: str) -> bool:
    """Whether a name is one that only a plate reader writes."""
    return bool(_INSTRUMENT_NAME.match(key(name)))


def are_of_a_plate(names: Sequence[str], has_clock_times: bool) -> bool:
    """Whether the names of some columns leave no doubt. A model's states can be N1 and P1, or E1 and I1 beside S1."""
    wells = [name.upper() for name in names if is_well(name)]
    others = [name for name in names if not is_well(name)]
    if any(map(is_instruments, others)):
        return True
    if len(wells) < _MANY_WELLS and any(_NUMBERED_NAME.fullmatch(name) for name in others):
        return False
    letters = sorted({ord(well[0]) for well in wells})
    has_neighbours = any(after - before == 1 for before, after in pairwise(letters))
    if has_clock_times and len(wells) > 1 and (has_neighbours or letters[0] <= ord("B")):
        return True
    return has_neighbours and len(wells) >= _SMALLEST_PLATE or len(letters) > 2 and len(wells) >= _MANY_WELLS


def wells_among(names: Sequence[str], line: int) -> dict[int, str]:
    """The well at each place of a header that has one.

    Users write the names of their samples over those of the wells. Such a well is known by its place, if the others
    are in the plate's order, and otherwise keeps the sample's name.
    """
    named = {k: name for k, name in enumerate(names) if is_well(name)}
    if not named:
        raise InputError(f"The table on line {line} has no wells. Choose another with header=, or pass wells=False.")
    first, last = min(named), max(named)
    if any(map(is_instruments, names[:first])):  # an instrument writes nothing but wells after its own columns
        first = 1 + max(k for k in range(first) if is_instruments(names[k]) or is_time_name(names[k]))
        last = len(names) - 1
    places = [k for k in range(first, last + 1) if names[k] and not (is_time_name(names[k]) or is_summary(names[k]))]
    by_place = _by_place(named, places) if len(named) < len(places) else {}
    wells = {k: named.get(k) or by_place.get(k) or names[k] for k in places}
    well, count = Counter(map(key, wells.values())).most_common(1)[0]
    if count > 1:
        raise InputError(f"The table on line {line} has the well {well!r} twice. Correct it, or pass wells=False.")
    return wells


def _by_place(named: dict[int, str], places: list[int]) -> dict[int, str]:
    """The wells between those that are named, if just one size of plate puts these where they are."""
    spots = {k: (ord(well[0].upper()) - ord("A"), int(well[1:]) - 1) for k, well in named.items()}
    digits = 2 if any(well[1] == "0" for well in named.values()) else 1
    layouts = []
    for width in _WELLS_A_ROW:
        shifts = {row * width + column - k for k, (row, column) in spots.items()}
        if len(shifts) == 1 and all(column < width for _, column in spots.values()):
            shift = shifts.pop()
            inner = {k: divmod(k + shift, width) for k in places if min(named) < k < max(named)}
            layouts.append({k: f"{chr(ord('A') + row)}{column + 1:0{digits}}" for k, (row, column) in inner.items()})
    return layouts[0] if layouts and all(layout == layouts[0] for layout in layouts) else {}


def in_range(table: Table, names: Iterable[str], notes: list[str]) -> Table:
    """A table without the marks, in some columns, for a reading that the instrument could not take."""
    columns, marked, marks = dict(table.columns), [], set()
    for name in names:
        found = {cell for cell in set(columns[name]) if isinstance(cell, str) and _OUT_OF_RANGE.fullmatch(cell)}
        if found:
            columns[name] = ["" if cell in found else cell for cell in columns[name]]
            marked.append(name)
            marks |= found
    if marked:
        notes.append(
            f"{WARNING}Readings marked {first_few(sorted(map(repr, marks)), 3)} are out of the instrument's range, and "
            f"count as missing. They are in {first_few(marked)}."
        )
    return table._replace(columns=columns)
