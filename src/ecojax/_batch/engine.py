"""Running a job over the points of a sweep, in chunks, on threads or on a Dask cluster."""

import math
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from functools import cache
from itertools import islice
from typing import Any, Protocol, TypedDict

import numpy as np
import psutil

from .._models.base import Model
from .._models.recipes import recipe_for_store
from .._support.errors import InputError, whole_number
from .._support.files import PathLike
from .._support.progress import progress_bar
from .._support.tables import counted
from .mapper import Appetite, Mapper, cores
from .points import Points
from .store import Store, write_dataset

Results = dict[str, np.ndarray]
# A store is resumed if this many of its points, computed again, agree to this share.
_CHECKED, _SAME = 64, 1e-9
# If it comes from a version with other numerics, this share of them must resemble the new results.
_RESEMBLING = 0.9
# A small sweep gives each worker this many chunks. More would even out their loads, but each costs some Python.
_CHUNKS_EACH = 4
# This many of a cluster's workers are asked which chunks suit their devices.
_MOST_ASKED = 16


class Job(Protocol):
    """The work for some rows of values. It must survive pickling, and compile once in each process."""

    model: Model
    options: Mapping[str, Any]

    def mapper(self) -> Mapper:
        """The compiled program."""

    def prepare(self) -> None:
        """Begin to compile whatever the job runs."""

    def layout(self) -> dict[str, tuple[tuple[int, ...], np.dtype]]:
        """The shape and type of each result for one point."""

    def __call__(self, rows: np.ndarray) -> Results: ...

    def resembles(self, old: Results, new: Results) -> np.ndarray:
        """For each point, whether a version with other numerics could have given the old results for this job."""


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
    layout, mapper = job.layout(), job.mapper()
    _check_memory(points.count, layout)
    if client is not None and not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise InputError(f"client must be a dask.distributed.Client, not a {type(client).__name__}.")
    if client is None:
        job.prepare()
    _load_xarray()
    results = {name: np.empty((points.count, *shape), dtype) for name, (shape, dtype) in layout.items()}
    done = np.zeros(points.count, dtype=bool)
    kept = None if store is None else _resume(store, job, points, results, done)

    threads = cores() if mapper.on_cpu and len(mapper.devices) == 1 else 2
    workers = max(sum(client.nthreads().values()), 1) if client is not None else threads
    if chunk_size is not None or done.all():
        size = points.count if chunk_size is None else whole_number("chunk_size", chunk_size)
    else:
        wide, most = mapper.appetite() if client is None else _appetite_on(client, job)
        size = wide * math.ceil(min(points.count / (_CHUNKS_EACH * workers), most) / wide)
    tasks = (
        (first, points.rows(np.arange(first, min(first + size, points.count))))
        for first in range(0, points.count, size)
        if not done[first : first + size].all()
    )
    finished = _on_cluster(client, job, tasks, 3 * workers) if client is not None else _on_threads(job, tasks, threads)
    with progress_bar(progress, "Sweeping", points.count) as bar, closing(finished), _interrupts() as pressed:  # type: ignore[type-var]
        bar.update(int(done.sum()))
        try:
            for first, rows, part in finished:
                for name, values in part.items():
                    results[name][first : first + len(rows)] = values
                if kept:
                    kept.add(first, dict(zip(points.names, rows.T)), part)
                bar.update(int((~done[first : first + len(rows)]).sum()))
                done[first : first + len(rows)] = True
                if pressed.is_set():
                    raise KeyboardInterrupt
        except KeyboardInterrupt as stop:
            where = (
                f"They are in {kept.path}; the same call resumes."
                if kept
                else "They are in this exception's .partial; store= keeps them on disk."
            )
            total = counted(points.count, "point")
            interrupt: Any = KeyboardInterrupt(f"Stopped with {done.sum()} of {total} finished. {where}")
            for values in results.values():
                values[~done] = np.nan if values.dtype.kind in "fc" else 0
            interrupt.partial = label(_shaped(results, points)).assign(
                finished=(points.dims, done.reshape(points.shape))
            )
            raise interrupt from stop
    dataset = label(_shaped(results, points))
    if kept:
        write_dataset(dataset, kept.path / "result.nc")
    return dataset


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


def _check_memory(count: int, layout: Mapping[str, Any]) -> None:
    needed = count * (1 + sum(math.prod(shape) * dtype.itemsize for shape, dtype in layout.values()))
    available = psutil.virtual_memory().available
    if needed > 0.8 * available:
        raise InputError(
            f"The results of {count:,} points would take {needed / 1e9:,.1f} GB, and {available / 1e9:,.1f} GB of "
            "memory is free. Use fewer points, or return less for each."
        )


def _resume(path: PathLike, job: Job, points: Points, results: Results, done: np.ndarray) -> Store:
    """Load what a store has, after checking that this job would have given the same."""
    outputs = {name: [list(shape), dtype.name] for name, (shape, dtype) in job.layout().items()}
    model = {key: value for key, value in recipe_for_store(job.model).items() if key != "parameters"}
    model["parameters"] = {name: value for name, value in job.model.parameters.items() if name not in points.names}
    store = Store(path, {"model": model, "grid": points.identity, "job": {"options": job.options, "outputs": outputs}})
    for first, part in store.chunks():
        for name, values in part.items():
            results[name][first : first + len(values)] = values
            done[first : first + len(values)] = True
    if done.any():
        # Code has no identity that survives an upgrade or a renamed variable, so compare what it computes.
        index = np.flatnonzero(done)
        index = index[np.unique(np.linspace(0, len(index) - 1, _CHECKED).astype(int))]
        new, old = job(points.rows(index)), {name: values[index] for name, values in results.items()}
        if store.has_same_numerics:
            agrees = all(np.allclose(new[name], old[name], rtol=_SAME, atol=0, equal_nan=True) for name in new)
        else:
            agrees = job.resembles(old, new).mean() >= _RESEMBLING
        if not agrees:
            store.refuse("job, whose results differ from this one's")
    store.begin()
    return store


def _on_threads(
    job: Job, tasks: Iterator[tuple[int, np.ndarray]], threads: int
) -> Iterator[tuple[int, np.ndarray, Results]]:
    pool = ThreadPoolExecutor(threads)
    try:
        yield from _as_finished(
            lambda rows: pool.submit(job, rows),
            lambda running: wait(running, return_when=FIRST_COMPLETED).done,
            tasks,
            2 * threads,
        )
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _appetite_on(client: Any, job: Job) -> Appetite:
    """The largest among a cluster's workers, whose devices need not be those of this machine."""
    from .shipping import appetite_of, packed

    content = packed(job)
    # A cluster that has no workers yet answers from the first that starts.
    places: list[list[str] | None] = [[worker] for worker in islice(client.nthreads(), _MOST_ASKED)]
    places = places or [None]
    asked = [
        client.submit(appetite_of, content, workers=own, allow_other_workers=bool(own), pure=False) for own in places
    ]
    return max(future.result() for future in asked)


def _on_cluster(
    client: Any, job: Job, tasks: Iterator[tuple[int, np.ndarray]], width: int
) -> Iterator[tuple[int, np.ndarray, Results]]:
    import distributed

    from .shipping import packed, run_packed

    content = packed(job)
    # Dask runs a lost task again on another worker, so the job travels with every task.
    yield from _as_finished(
        lambda rows: client.submit(run_packed, content, rows, pure=False),
        lambda running: distributed.wait(list(running), return_when="FIRST_COMPLETED").done,
        tasks,
        width,
    )


def _as_finished(
    submit: Callable[[np.ndarray], Any],
    await_any: Callable[[Any], Any],
    tasks: Iterator[tuple[int, np.ndarray]],
    width: int,
) -> Iterator[tuple[int, np.ndarray, Results]]:
    """Keep `width` chunks under way, and no more, so that memory does not grow with the sweep."""
    running: dict[Any, tuple[int, np.ndarray]] = {}
    try:
        while running := running | {submit(task[1]): task for task in islice(tasks, width - len(running))}:
            for future in await_any(running):
                yield *running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()
