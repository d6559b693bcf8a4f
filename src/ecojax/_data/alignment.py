"""Matching a pandas Series to rows that the reader has sorted."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._support.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# A DataFrame's names count as line 1.
FIRST_LINE_OF_FRAME = 2


class SourceRows(NamedTuple):
    """Where each row of some data stood in the table that was read.

    Attributes:
        lines: The line of each row.
        are_unmoved: Whether no row was reordered or dropped.
        labels: The index of the table, if it was a DataFrame.
    """

    lines: np.ndarray
    are_unmoved: bool
    labels: "pd.Index | None" = None

    def take(self, rows: np.ndarray) -> "SourceRows":
        """The same for the rows at some places."""
        are_all_in_order = np.array_equal(rows, np.arange(len(self.lines)))
        return SourceRows(self.lines[rows], self.are_unmoved and are_all_in_order, self.labels)


def aligned(what: str, values: ArrayLike, source: SourceRows | None) -> ArrayLike:
    """A Series in the order of the data's rows. Anything else is in that order already. `what` names it in errors."""
    import pandas as pd

    if not isinstance(values, pd.Series):
        return values
    if source is not None and source.labels is not None and _is_same_index(values.index, source.labels):
        return values.iloc[source.lines - FIRST_LINE_OF_FRAME]
    if source is not None and source.are_unmoved:
        index = values.index
        if index.is_monotonic_increasing if source.labels is None else index.equals(source.labels):
            return values
    raise InputError(
        f"{what} is a pandas Series whose rows cannot be matched to the data's, which are sorted by group and time. "
        "Compute it from the data's columns, as in data['N'] > 0, or from the DataFrame that was read. "
        "If it is in the order of data.times already, pass its .to_numpy()."
    )


def _is_same_index(index: "pd.Index", labels: "pd.Index") -> bool:
    """Equal row numbers prove nothing, since every new Series has them. Those of one DataFrame share their identity."""
    are_names = labels.is_unique and labels.inferred_type != "integer"
    return bool(index.is_(labels) or are_names and index.equals(labels))
