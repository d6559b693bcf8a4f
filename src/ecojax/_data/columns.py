"""Turning cells into columns of numbers or text, and refusing to guess where a file is ambiguous."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from .._support.errors import InputError
from .cells import as_text, has_superscript, is_date, is_missing, may_be_zero, numbers_in, readings, shown, tidy
from .durations import is_clock
from .layout import Table
from .names import is_time_name, part_of_date
from .options import Options

# Numbers that often mark a missing value.
_SENTINELS = (-99.0, -999.0, -9999.0, -99999.0)
# Each of these is a power of ten, or 10 with the mark of a footnote.
_TEN_WITH_A_MARK = frozenset(f"10{digit}" for digit in "¹²³⁴⁵⁶⁷⁸⁹")
# So many of a column's words are looked at, to see whether it holds times.
_WORDS_SAMPLED = 5


class Column(NamedTuple):
    """The cells of a column, and their lines.

    Attributes:
        counts: How often each cell that is not missing occurs.
        numbers: For each of those that is a number, its value with each decimal mark.
    """

    name: str
    cells: Sequence[object]
    lines: Sequence[int]
    counts: dict[object, int]
    numbers: dict[object, dict[str, float]]

    @property
    def words(self) -> list[object]:
        """The different cells that are neither missing nor numbers."""
        return [cell for cell in self.counts if cell not in self.numbers]

    def refusal(self, cell: object, reason: str) -> InputError:
        """An error that names the first place of a cell."""
        return InputError(f"Line {self.lines[self.cells.index(cell)]}, column {self.name!r}: {reason}")


def survey(name: str, cells: Sequence[object], lines: Sequence[int], markers: Collection[str] = ()) -> Column:
    """A column, with each different cell read once. `markers` are further spellings of missing, in lower case."""
    counts = {cell: count for cell, count in Counter(cells).items() if not _is_absent(cell, markers)}
    numbers = {cell: found for cell in counts if (found := numbers_in(cell))}
    return Column(name, cells, lines, counts, numbers)


def convert(
    table: Table, text: Collection[str], numbers: Collection[str], options: Options, notes: list[str]
) -> dict[str, np.ndarray]:
    """Float arrays for the columns of numbers. The others keep their cells, with "" for a time that is missing.

    The columns in `text` are never numbers, and those in `numbers` never text.
    """
    markers = _spellings(options.missing or ())
    arrays, numeric = {}, []
    for name, cells in table.columns.items():
        if name in text:
            arrays[name] = _as_labels(cells)
            continue
        column = survey(name, cells, table.lines_of(name), markers)
        if name in numbers or not _is_mostly_text(column):
            require_numbers(column)
            numeric.append(column)
        else:
            arrays[name] = _as_words(column, notes)
    mark = options.decimal or decimal_mark(numeric, options.delimiter)
    for column in numeric:
        arrays[column.name] = as_numbers(column, mark, options.missing)
        _refuse_mixed_percentages(column, arrays[column.name])
        if any(isinstance(cell, str) and cell.endswith("%") for cell in column.numbers):
            notes.append(f"The percentages in {column.name!r} were read as fractions.")
    return {name: arrays[name] for name in table.columns}


def _refuse_mixed_percentages(column: Column, values: np.ndarray) -> None:
    """Among percentages, 15 may have lost its sign. Only zero is the same either way."""
    is_percentage = np.array([isinstance(text, str) and text.endswith("%") for text in map(shown, column.cells)], bool)
    is_plain = ~is_percentage & (np.abs(values) > 0)
    if (is_percentage & np.isfinite(values)).any() and is_plain.any():
        row = int(is_plain.argmax())
        raise InputError(
            f"Line {column.lines[row]}, column {column.name!r}: {as_text(column.cells[row])} has no % sign, though "
            f"other cells have one. Write the sign in every cell or in none, or pass text=[{column.name!r}]."
        )


def decimal_mark(columns: Sequence[Column], delimiter: str | None) -> str:
    """The decimal mark that suits most cells of some columns. It is an error if it leaves a cell in doubt."""
    proofs = [_proofs(column) for column in columns]
    mark = max(".,", key=lambda candidate: sum(proof[candidate] for proof in proofs))
    # Semicolons are the delimiter where 1.043 is a thousand, so there a decimal point needs proof.
    is_mark_in_doubt = delimiter == ";" and not any(proofs)
    # A separator of thousands is believed only where the same column settles the decimal mark.
    for column in (column for column, proof in zip(columns, proofs) if not proof[mark]):
        for cell, found in column.numbers.items():
            if _is_ambiguous(found) and (is_mark_in_doubt or mark not in str(cell)):
                raise column.refusal(
                    cell,
                    f"{cell!r} can be {found['.']:g} or {found[',']:g}. "
                    "Pass decimal='.' for the first, or decimal=',' for the second.",
                )
    return mark


def _proofs(column: Column) -> Counter[str]:
    """For each decimal mark, how many cells are numbers with that mark alone."""
    proofs: Counter[str] = Counter()
    for cell, found in column.numbers.items():
        if len(found) == 1:
            proofs[next(iter(found))] += column.counts[cell]
    return proofs


def _is_ambiguous(found: dict[str, float]) -> bool:
    return len(found) > 1 and found["."] != found[","]


def _spellings(missing: Collection[object]) -> set[str]:
    """The entries of `missing` as text. A number such as 9.999 is left out, since that text may mean 9999."""
    texts = (str(entry) for entry in missing if isinstance(entry, str) or not _is_ambiguous(readings(str(entry))))
    return {tidy(text).casefold() for text in texts}


def _marked_number(entry: object, mark: str) -> float | None:
    """The number that an entry of `missing` stands for. Text is read with the file's decimal mark, if it can be."""
    found = readings(str(entry))
    return found.get(mark if isinstance(entry, str) else ".", next(iter(found.values()), None))


def _is_absent(cell: object, markers: Collection[str]) -> bool:
    return isinstance(cell, str) and (cell.casefold() in markers or is_missing(cell) and not may_be_zero(cell))


def _is_mostly_text(column: Column) -> bool:
    """Words such as "nil" have no vote, since they may fill most of a column of counts."""
    if not column.numbers:
        return bool(column.counts)
    words = sum(column.counts[cell] for cell in column.words if not may_be_zero(cell))
    return words > sum(column.counts[cell] for cell in column.numbers)


def _as_labels(cells: Sequence[object]) -> np.ndarray:
    return np.array([as_text(cell) if isinstance(cell, float) else cell for cell in cells], dtype=object)


def _as_words(column: Column, notes: list[str]) -> np.ndarray:
    """A column that is mostly text. "NA" or "None" stays, as the name of a site or a treatment, unless among times."""
    name, words = column.name, [cell for cell in column.words if not may_be_zero(cell)]
    if column.numbers and len(words) == 1:
        word = str(words[0])[:60]
        notes.append(f"{name!r} is text, since most of it is {word!r}. missing=[{word!r}] reads its numbers.")
    has_times = any(is_date(cell) or is_clock(cell) for cell in words[:_WORDS_SAMPLED])
    if not (has_times or is_time_name(name) or part_of_date(name)):
        return _as_labels(column.cells)
    present = {*words, *column.numbers}
    return _as_labels([cell if cell in present else "" for cell in column.cells])


def require_numbers(column: Column) -> None:
    """Refuse a cell that is not clearly a number, or missing."""
    if words := column.words:
        word = str(words[0])[:60]
        reason = f"{word!r} is not a number. If it marks a missing value, pass missing=[{word!r}]"
        if may_be_zero(word):
            reason = f"{word!r} can mean zero or missing. Write 0 for the first, or pass missing=[{word!r}]"
        elif has_superscript(word):
            reason = f"{word!r} has a footnote's mark, a power or a fraction. Write the plain number"
        raise column.refusal(words[0], f"{reason}; if the column is text, pass text=[{column.name!r}].")
    powers = [cell for cell in column.numbers if isinstance(cell, str) and has_superscript(cell)]
    if len(powers) == 1 and powers[0] in _TEN_WITH_A_MARK:
        power = column.numbers[powers[0]]["."]
        raise column.refusal(powers[0], f"{powers[0]!r} can be {power:.0f}, or 10 with a footnote. Write which it is.")


def as_numbers(column: Column, mark: str, missing: Collection[object] | None) -> np.ndarray:
    """The value of each cell with a decimal mark, and NaN for what is missing."""
    marked = {_marked_number(entry, mark) for entry in missing or ()}
    value_of = {}
    for cell, found in column.numbers.items():
        if mark not in found:
            raise column.refusal(
                cell, f"{cell!r} is not a number with the decimal mark {mark!r}. Correct it, or pass decimal=."
            )
        if found[mark] not in marked:
            value_of[cell] = found[mark]
    values = np.array([value_of.get(cell, np.nan) for cell in column.cells], dtype=float)
    is_sentinel = np.isin(values, _SENTINELS)
    if missing is None and is_sentinel.any() and not (values[~is_sentinel] < 0).any():
        row = int(np.argmax(is_sentinel))
        raise column.refusal(
            column.cells[row],
            f"{values[row]:g} may mark a missing value. "
            f"Pass missing=[{values[row]:g}] if it does, and missing=[] if not.",
        )
    return values
