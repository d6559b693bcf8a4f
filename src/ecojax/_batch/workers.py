"""Who runs the chunks of a sweep: threads of this process, or the workers of a Dask cluster."""

from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from itertools import islice
from typing import Any, Protocol

import numpy as np

from .._support.errors import InputError
from .._support.machine import cores
from .job import Job, Results, agree
from .mapper import Appetite

# The number of a chunk's first point, and its rows of values.
Chunk = tuple[int, np.ndarray]
# A small sweep gives each thread this many chunks. More would even out their loads, but each costs some Python.
_CHUNKS_EACH = 4
# While a device works on one chunk, a second thread prepares the next.
_THREADS_FOR_A_DEVICE = 2
# A cluster can grow during a sweep, so chunks are cut for at least this many threads.
_LEAST_CLUSTER_THREADS = 64
# A cluster is asked this often, in seconds, whether it has grown.
_POLLING = 1.0
# This many of a cluster's workers are asked which chunks suit their devices.
_MOST_ASKED = 16


class Workers(Protocol):
    """Something that runs a job on rows."""

    def appetite(self, sample: np.ndarray) -> Appetite:
        """The chunks that suit them, given some of the sweep's rows."""

    def least_chunks(self) -> int:
        """Into how many chunks a small sweep is cut."""

    def capacity(self) -> int:
        """How many chunks should now be under way."""

    def submit(self, rows: np.ndarray) -> Any:
        """The future of a chunk's results."""

    def finished_among(self, futures: list[Any]) -> list[Any]:
        """Wait for some futures, and give those that have finished."""

    def close(self) -> None:
        """Free what was taken."""


class Threads:
    """`Workers` on this machine. Making them begins to compile the job."""

    def __init__(self, job: Job) -> None:
        job.prepare()
        mapper = job.mapper()
        self._job = job
        self._count = cores() if mapper.on_cpu and len(mapper.devices) == 1 else _THREADS_FOR_A_DEVICE
        self._pool = ThreadPoolExecutor(self._count)

    def appetite(self, sample: np.ndarray) -> Appetite:
        return self._job.mapper().appetite()

    def least_chunks(self) -> int:
        return _CHUNKS_EACH * self._count

    def capacity(self) -> int:
        return 2 * self._count

    def submit(self, rows: np.ndarray) -> Any:
        return self._pool.submit(self._job, rows)

    def finished_among(self, futures: list[Any]) -> list[Any]:
        return list(wait(futures, return_when=FIRST_COMPLETED).done)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


class Cluster:
    """`Workers` of a Dask client. Dask runs a lost task again on another worker, so the job travels with every task."""

    def __init__(self, job: Job, client: Any) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise InputError(f"client must be a dask.distributed.Client, not a {type(client).__name__}.")
        from .shipping import packed

        self._job, self._client, self._content = job, client, packed(job)

    def _threads(self) -> int:
        return max(sum(self._client.nthreads().values()), 1)

    def appetite(self, sample: np.ndarray) -> Appetite:
        """The largest among the workers, whose devices need not be those of this machine."""
        from .shipping import describe_packed

        # A cluster that has no workers yet answers from the first that starts.
        places: list[list[str] | None] = [[worker] for worker in islice(self._client.nthreads(), _MOST_ASKED)]
        places = places or [None]
        answers = self._client.gather([self._submit_at(place, describe_packed) for place in places])
        place_by_fingerprint = {fingerprint: place for place, (fingerprint, _) in zip(places, answers)}
        for fingerprint, place in place_by_fingerprint.items():
            if fingerprint != self._job.mapper().fingerprint:
                self._require_same_results(place, sample)
        return max(appetite for _, appetite in answers)

    def _submit_at(self, place: list[str] | None, fn: Any, *args: Any) -> Any:
        return self._client.submit(fn, self._content, *args, workers=place, allow_other_workers=bool(place), pure=False)

    def _require_same_results(self, place: list[str] | None, sample: np.ndarray) -> None:
        """A worker imports modules for itself, so their code and their globals may not be those of this process."""
        from .shipping import run_packed

        if not agree(self._job(sample), self._submit_at(place, run_packed, sample).result()).all():
            raise InputError(
                "The cluster's workers compute other results than this process does. They have imported another "
                "version of some module, or do not see a global that was changed here. Restart them with the same "
                "code, or make the value a parameter of the model."
            )

    def least_chunks(self) -> int:
        return _CHUNKS_EACH * max(self._threads(), _LEAST_CLUSTER_THREADS)

    def capacity(self) -> int:
        return 3 * self._threads()

    def submit(self, rows: np.ndarray) -> Any:
        from .shipping import run_packed

        return self._submit_at(None, run_packed, rows)

    def finished_among(self, futures: list[Any]) -> list[Any]:
        import distributed

        try:
            return list(distributed.wait(futures, _POLLING, FIRST_COMPLETED).done)
        except TimeoutError:
            return []

    def close(self) -> None:
        """The client is the caller's."""


def as_finished(workers: Workers, chunks: Iterator[Chunk]) -> Generator[tuple[int, np.ndarray, Results], None, None]:
    """Each chunk with its results. Only some are under way at a time, so that memory does not grow with the sweep."""
    running: dict[Any, Chunk] = {}
    try:
        while True:
            room = max(workers.capacity() - len(running), 0)
            running |= {workers.submit(rows): (first, rows) for first, rows in islice(chunks, room)}
            if not running:
                return
            # A chunk that has raised comes last, so that the others are kept.
            for future in sorted(workers.finished_among(list(running)), key=lambda done: bool(done.exception())):
                yield *running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()
