"""Progress bars."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm


def progress_bar(show: bool | None, description: str, total: int | None = None, unit: str = "points") -> Any:
    """A bar on standard error. With `show=None` it appears only on a terminal, and only after two seconds."""
    hidden = None if show is None else not show
    return tqdm(desc=description, total=total, unit=f" {unit}", disable=hidden, delay=0 if show else 2, leave=False)


@contextmanager
def waiting(description: str) -> Iterator[None]:
    """Count the seconds on a terminal while something without steps of its own runs."""
    done = threading.Event()

    def count() -> None:
        with progress_bar(None, description, unit="s") as bar:
            while not done.wait(1):
                bar.update()

    counter = threading.Thread(target=count, daemon=True)
    counter.start()
    try:
        yield
    finally:
        done.set()
        counter.join()
