"""Plain-text tables, which is how every result prints."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np


def show(value: Any, digits: int = 6) -> str:
    """One cell of a table."""
    if value is None:
        return ""
    if isinstance(value, str):
        return value
    array = np.asarray(value)
    if array.ndim:
        return ", ".join(show(v, digits) for v in array)
    if array.dtype == bool:
        return "yes" if array else "no"
    if array.dtype.kind in "iu":
        return str(array)
    if array.dtype.kind == "c" and array.imag:
        return f"{float(array.real):.{digits}g}{float(array.imag):+.{digits}g}i"
    return f"{float(array.real) + 0.0:.{digits}g}"


class Cells(NamedTuple):
    """A table that has been printed, and its text."""

    header: list[str]
    rows: list[list[str]]
    text: str


_recorded: ContextVar[list[Cells] | None] = ContextVar("recorded", default=None)


@contextmanager
def recording() -> Iterator[list[Cells]]:
    """The tables that are made meanwhile, from which a notebook's are built."""
    token = _recorded.set(found := list[Cells]())
    try:
        yield found
    finally:
        _recorded.reset(token)


def table(header: Sequence[str] | None, rows: Iterable[Sequence[Any]], digits: int = 6) -> str:
    """Aligned columns under an optional header."""
    cells = [[show(v, digits) for v in row] for row in ([header] if header else []) + list(rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    text = "\n".join("  ".join(c.ljust(w) for c, w in zip(row, widths)).rstrip() for row in cells)
    if (recorded := _recorded.get()) is not None:
        recorded.append(Cells(cells[0], cells[1:], text) if header else Cells([], cells, text))
    return text


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """As in "1 row" and "2 rows"."""
    return f"{count} {noun if count == 1 else plural or noun + 's'}"


def ends(rows: Sequence[Sequence[Any]], keep: int = 5) -> list[Sequence[Any]]:
    """The first and last rows of a long table."""
    if len(rows) <= 2 * keep + 1:
        return list(rows)
    return [*rows[:keep], ["..."] * len(rows[0]), *rows[-keep:]]


def listing(names: Iterable[str]) -> str:
    """Names as in a sentence: "S, I and Y"."""
    *others, last = list(names) or ["nothing"]
    return f"{', '.join(others)} and {last}" if others else last


def brief_listing(names: Iterable[str], most: int = 12) -> str:
    """As `listing`, with a count in place of the rest of a long list."""
    names = list(names)
    return listing(names if len(names) <= most else [*names[: most - 2], f"{len(names) - most + 2} more"])


def named(names: Iterable[str], values: Any, digits: int = 6) -> str:
    """Values with their names: "S = 1, I = 0"."""
    return ", ".join(f"{n} = {show(v, digits)}" for n, v in zip(names, values))
