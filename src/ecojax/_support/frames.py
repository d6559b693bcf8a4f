"""pandas tables in which columns of ours stand beside those that a user has named."""

from collections.abc import Collection
from typing import Any


def spare_name(name: str, taken: Collection[str]) -> str:
    """The name of one of our columns. It gets an underscore at its end if a parameter or a state has taken it."""
    while name in taken:
        name += "_"
    return name


def spare_names(columns: dict[str, Any], taken: Collection[str]) -> dict[str, Any]:
    """Some of our columns, each under its `spare_name`."""
    return {spare_name(name, taken): values for name, values in columns.items()}
