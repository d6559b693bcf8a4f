"""Progress bars."""

from typing import Any

from tqdm import tqdm


def progress_bar(show: bool | None, description: str, total: int | None = None, unit: str = "points") -> Any:
    """A bar on standard error. With `show=None` it appears only on a terminal, and only after two seconds."""
    hidden = None if show is None else not show
    return tqdm(desc=description, total=total, unit=f" {unit}", disable=hidden, delay=0 if show else 2, leave=False)
