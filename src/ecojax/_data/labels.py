"""Columns of labels, which must tell apart all that the file tells apart."""

import re
from collections import Counter
from collections.abc import Sequence

from .._support.errors import InputError
from .cells import as_text, numbers_in

# A label that is a whole number is the same with or without this ending.
_ZERO_FRACTION = re.compile(r"[.,]0{1,2}$")
# A float keeps every digit of a whole number below this.
EXACT_BELOW = 1e15


def merge_as_numbers(cells: Sequence[object]) -> bool:
    """Whether labels would be lost if they were read as numbers, as with 1.1 and 1.10, 7 and 007, or long codes."""
    spellings: dict[tuple[str, float], str] = {}
    for cell in set(cells):
        text = _ZERO_FRACTION.sub("", as_text(cell))
        for mark, number in numbers_in(cell).items():
            is_long_code = text.isdecimal() and number >= EXACT_BELOW
            if is_long_code or spellings.setdefault((mark, number), text) != text:
                return True
    return False


def require_label_on_each_row(name: str, cells: Sequence[object]) -> None:
    """Refuse labels that stand only in the first row of their block, as merged cells do once they are saved as text."""
    counts = Counter(cells)
    blanks = counts.pop("", 0)
    if cells[0] != "" and 0 < len(counts) <= blanks and max(counts.values()) == 1:
        raise InputError(
            f"In the column {name!r}, each label stands on one row only, and the other cells are empty. If "
            f"{as_text(cells[0])[:60]!r} holds for the rows below it, fill it down. If not, give those rows a label."
        )
