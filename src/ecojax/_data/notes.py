"""Notes that are also warnings."""

import warnings
from collections.abc import Iterable, Sequence

# The command prints notes and hides Python's warnings, so a note has to show by itself that it is one.
WARNING = "Warning: "


def raise_warnings(notes: Iterable[str]) -> None:
    """Pass the warnings among some notes on to whoever called the public function that calls this."""
    for note in notes:
        if note.startswith(WARNING):
            warnings.warn(note.removeprefix(WARNING), stacklevel=3)


def first_few(items: Sequence[object], most: int = 8) -> str:
    """The start of a list, and how much of it is left."""
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest
