"""Taking up a store, after checking that the present job would have given what it holds.

Code has no identity that survives an upgrade, so stored points are computed again and compared. How many depends on
the fingerprint of the traced program, which a store keeps beside the versions that traced it.
"""

import math
import time

import jax
import numpy as np

from .._models.recipes import recipe_for_store
from .._support.files import PathLike
from .job import Job, Results, agree
from .points import Points
from .store import FAILED_SOLVES, NUMERICS, Store

# At least this many points are computed again. That notices code which tracing cannot see, such as a callback.
_LEAST_CHECKED = 64
# They are computed in batches that grow to this size.
_LARGEST_BATCH = 16_384
# After an upgrade every fingerprint is new, so points are checked for this many seconds.
_SECONDS_AFTER_UPGRADE = 30.0
# If the store comes from a version with other numerics, this share of them must resemble the new results.
_RESEMBLING = 0.9


def resume(path: PathLike, job: Job, points: Points, results: Results, done: np.ndarray) -> Store:
    """Open a store, and fill in `results` and `done` from it."""
    layout = {name: form for name, form in job.layout().items() if name != FAILED_SOLVES}
    outputs = {name: [list(shape), dtype.name] for name, (shape, dtype) in layout.items()}
    model = {key: value for key, value in recipe_for_store(job.model).items() if key != "parameters"}
    model["parameters"] = {name: value for name, value in job.model.parameters.items() if name not in points.names}
    store = Store(path, {"model": model, "grid": points.identity, "job": {"options": job.options, "outputs": outputs}})
    for first, part in store.chunks():
        for name, values in part.items():
            if name in results and values.shape[1:] == results[name].shape[1:]:
                results[name][first : first + len(values)] = values
            done[first : first + len(values)] = True
    program = {"fingerprint": job.mapper().fingerprint, "traced_by": f"jax {jax.__version__}, numerics {NUMERICS}"}
    if store.program == program:
        seconds = 0.0
    elif store.program.get("traced_by") == program["traced_by"]:
        # The function or the model has been edited, which may show at a single point.
        seconds = math.inf
    else:
        seconds = _SECONDS_AFTER_UPGRADE
    if done.any():
        _check(store, job, points, results, np.flatnonzero(done), seconds)
    store.begin(program)
    return store


def _check(store: Store, job: Job, points: Points, results: Results, stored: np.ndarray, seconds: float) -> None:
    """Refuse the store unless its points, in random order and for some seconds after the first batch, are the job's."""
    left, size, deadline = np.random.default_rng(0).permutation(stored), _LEAST_CHECKED, math.inf
    while len(left) and time.monotonic() < deadline:
        # A short last batch joins the one before, so that the share which resembles means something.
        batch, left = np.split(left, [size if len(left) >= 2 * size else len(left)])
        batch = np.sort(batch)
        old, new = {name: values[batch] for name, values in results.items()}, job(points.rows(batch))
        if not (agree(old, new).all() if store.has_same_numerics else job.resembles(old, new).mean() >= _RESEMBLING):
            store.refuse("job, whose results differ from this one's")
        if FAILED_SOLVES in new:
            results[FAILED_SOLVES][batch] = new[FAILED_SOLVES]
        size, deadline = min(2 * size, _LARGEST_BATCH), min(deadline, time.monotonic() + seconds)
