"""Running a job over the points of a sweep, in chunks, on threads or on a Dask cluster."""

import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cache
from typing import Any, TypedDict

import numpy as np

from .._support.errors import InputError, whole_number
from .._support.files import PathLike
from .._support.machine import free_memory
from .._support.progress import progress_bar
from .._support.tables import counted
from .job import Job, Layout, Results
from .points import Points
from .resuming import resume
from .store import Store, check_names, write_dataset
from .workers import Cluster, Threads, Workers, as_finished

# The share of the free memory that the results may take.
_MEMORY_SHARE = 0.8
# Workers are shown this many points from across the sweep.
_SAMPLE = 64


class Controls(TypedDict, total=False):
    """The options that every kind of sweep takes. `sweep` describes them."""

    store: PathLike | None
    client: Any
    chunk_size: int | None
    progress: bool | None


def run(
    job: Job,
    points: Points,
    label: Callable[[Results], Any],
    store: PathLike | None = None,
    client: Any = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Any:
    """`label` of the job's results at all points, each shaped as the points are."""
    layout = job.layout()
    # The whole result of a store is made in memory before it is written.
    _check_memory(points.count, layout, copies=1 if store is None else 2)
    if store is not None:
        check_names(points.names, layout)
    size = None if chunk_size is None else whole_number("chunk_size", chunk_size)
    results = {name: np.zeros((points.count, *shape), dtype) for name, (shape, dtype) in layout.items()}
    done = np.zeros(points.count, dtype=bool)
    workers: Workers = Threads(job) if client is None else Cluster(job, client)
    with closing(workers):
        _load_xarray()
        kept = None if store is None else resume(store, job, points, results, done)
        if not done.all():
            suitable = _chunk_size(workers, points)
            try:
                _fill(workers, points, size or suitable, results, done, kept, progress)
            except (KeyboardInterrupt, Exception) as error:
                _add_partial(error, _partial(label, points, results, done), kept)
                raise
    dataset = label(_shaped(results, points))
    if kept:
        write_dataset(dataset, kept.path / "result.nc")
    return dataset


def _chunk_size(workers: Workers, points: Points) -> int:
    sample = points.rows(np.unique(np.linspace(0, points.count - 1, _SAMPLE).astype(int)))
    wide, most = workers.appetite(sample)
    return wide * math.ceil(min(points.count / workers.least_chunks(), most) / wide)


def _fill(
    workers: Workers,
    points: Points,
    size: int,
    results: Results,
    done: np.ndarray,
    store: Store | None,
    progress: bool | None,
) -> None:
    """Run the chunks that are not done, and enter their results."""
    chunks = (
        (first, points.rows(np.arange(first, min(first + size, points.count))))
        for first in range(0, points.count, size)
        if not done[first : first + size].all()
    )
    finished = as_finished(workers, chunks)
    with progress_bar(progress, "Sweeping", points.count) as bar, closing(finished), _interrupts() as pressed:
        bar.update(int(done.sum()))
        for first, rows, part in finished:
            span = slice(first, first + len(rows))
            for name, values in part.items():
                results[name][span] = values
            bar.update(int((~done[span]).sum()))
            done[span] = True
            if store:
                store.add(first, dict(zip(points.names, rows.T)), part)
            if pressed.is_set():
                raise KeyboardInterrupt


def _partial(label: Callable[[Results], Any], points: Points, results: Results, done: np.ndarray) -> Any:
    """The result so far, in which `finished` marks the points that are done."""
    for values in results.values():
        values[~done] = np.nan if values.dtype.kind in "fc" else 0
    return label(_shaped(results, points)).assign(finished=(points.dims, done.reshape(points.shape)))


def _add_partial(error: Any, partial: Any, store: Store | None) -> None:
    """Let an exception carry what is finished, and say so."""
    error.partial, done = partial, partial["finished"].values
    progress = f"Stopped with {done.sum()} of {counted(done.size, 'point')} finished."
    if store:
        message = f"{progress} Those that were written are in {store.path}; the same call resumes."
    else:
        message = f"{progress} They are in this exception's .partial; store= keeps them on disk."
    if isinstance(error, KeyboardInterrupt):
        error.args = (message,)
    else:
        error.add_note(message)


@cache
def _load_xarray() -> None:
    """A first dataset takes a second of imports, which can pass while XLA compiles."""
    import xarray as xr

    xr.Dataset({"value": ("point", np.zeros(1))}, {"point": np.zeros(1)})


@contextmanager
def _interrupts() -> Iterator[threading.Event]:
    """A record of Ctrl-C. Python drops the exception if it arrives inside a finaliser, of which files have many."""
    pressed = threading.Event()

    def handler(*_: Any) -> None:
        pressed.set()
        raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()
    if not (is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
        yield pressed
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _shaped(results: Results, points: Points) -> Results:
    return {name: values.reshape(*points.shape, *values.shape[1:]) for name, values in results.items()}


def _check_memory(count: int, layout: Layout, copies: int) -> None:
    needed = copies * count * (1 + sum(math.prod(shape) * dtype.itemsize for shape, dtype in layout.values()))
    available = free_memory()
    if needed > _MEMORY_SHARE * available:
        raise InputError(
            f"The results of {count:,} points would take {needed / 1e9:,.1f} GB, and {available / 1e9:,.1f} GB of "
            "memory is free. Use fewer points, or return less for each."
        )
