"""The long-run behaviour at many parameter values."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, Unpack

import numpy as np

from .._cycles.sighting import Outcome
from .._models.base import Model
from .._models.cast import Cast
from .._models.forcing import Forcing, seasons_in_words
from .._models.groups import in_words
from .._models.names import initial_names
from .._models.restarting import started_for_sweep
from .._support.errors import InputError, positive_number, whole_number
from .._support.tracing import on_host
from .engine import Controls, run
from .job import Results
from .points import Points
from .regime_job import RegimeJob

# The word for each outcome. A point that fails is reported as unresolved.
KINDS = np.array([(Outcome.UNRESOLVED if outcome is Outcome.FAILED else outcome).name.lower() for outcome in Outcome])
_SUBJECTS = {"irregular": "irregular oscillation", "heteroclinic": "heteroclinic cycle"}


def classified(
    verb: str,
    model: Model,
    x0: Any,
    points: Points,
    threshold: float | None,
    max_steps: int,
    forcing_period: Any,
    controls: Controls,
    finish: Callable[[Any, np.ndarray], Any] = lambda found, signed: found,
) -> Any:
    """The dataset of `regimes` at some points, after `finish`, which also gets the signed states."""
    columns = {**points.grid, **points.samples}
    ranges = {name: _finite_range(values) for name, values in columns.items()}
    options: dict[str, Any] = {"max_steps": whole_number("max_steps", max_steps)}
    if forcing_period is not None:
        options["forcing_period"] = Forcing.of(forcing_period).given
    swept = {name: ranges[name] for name in points.names}
    job = RegimeJob(on_host(_with_start(model, x0, points)), swept, options, verb, points.count)
    family, notes = job.varied.family, job.varied.structure.notes
    threshold = None if threshold is None else positive_number("threshold", threshold)
    for state, name, signed in zip(family.states, initial_names(family.states), family.signed | family.tallies):
        if not signed and name in ranges and ranges[name][0] < 0:
            raise InputError(f"{name} has negative values, but {state} is a population.")

    variables = {"kind", "state", *job.layout().keys() - {"code"}} | (set() if threshold is None else {"quasi_extinct"})
    if clash := variables.intersection(points.names):
        raise InputError(f"The parameter {min(clash)} has the name of a result. Rename the parameter.")

    attrs: dict[str, Any] = {"notes": " ".join(notes)} if notes else {}
    if (forcing := job.varied.forcing) and not any(forcing.depends_on(family, place) for place in job.varied.places):
        attrs["forcing_period"] = float(job.varied.period_at(job.varied.theta))

    def label(results: Results) -> Any:
        import xarray as xr

        found = {"kind": KINDS[results["code"]], **{name: v for name, v in results.items() if name != "code"}}
        if threshold is not None:
            found["quasi_extinct"] = found["persists"] & (found["minimum"] < threshold) & ~family.signed
        arrays = {name: ((*points.dims, "state")[: v.ndim], v) for name, v in found.items()}
        coords = {**points.coords, "state": list(family.states)}
        infected = {"infected": "\n".join(sorted(family.cast.infected))} if family.cast.infected else {}
        return finish(xr.Dataset(arrays, coords, attrs | infected), family.signed)

    return run(job, points, label, **controls)


def _finite_range(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if len(finite) else (1.0, 1.0)


def _with_start(model: Model, x0: Any, points: Points) -> Model:
    """The model with an initial state. Entries that are swept need no value of their own."""
    swept = {state: 1.0 for state, name in zip(model.states, initial_names(model.states)) if name in points.names}
    if isinstance(x0, Mapping) or x0 is None and model.initial is None and swept:
        x0 = {**swept, **(x0 or {})}
    return started_for_sweep(model, x0, points.names)


def regimes(
    model: Model,
    x0: Any,
    grid: Any = None,
    *,
    samples: Any = None,
    threshold: float | None = None,
    max_steps: int = 100_000,
    forcing_period: float | str | None = None,
    **controls: Unpack[Controls],
) -> Any:
    """Classify the long-run behaviour at many parameter values, and return an `xarray.Dataset`.

    Its variables are `kind` ("equilibrium", "cycle", "irregular", "heteroclinic", "collapse" or "unresolved"),
    `period`, with forcing also `seasons`, and for each state `persists`, `minimum` and `maximum`. In a collapse some
    population reaches zero in finite time and stays there, and the rest describes what remains. Persistence is decided
    by long-run growth rates, not by the depth of a trough. On a heteroclinic cycle those persist who keep coming back.
    An unresolved point has NaN and no persisting states. A tally is left out: it does not persist, and the attribute
    `notes` says so. `ej.plot_map` draws the result.

    Args:
        model: The model.
        x0: The initial state. None stands for `model.initial`.
        grid: As in `sweep`.
        samples: As in `sweep`.
        threshold: A density. If given, `quasi_extinct` marks the states that persist but fall below it.
        max_steps: The solver steps after which a point is left unresolved.
        forcing_period: As in `limit_cycle`.
        **controls: As in `sweep`.
    """
    return classified(
        "regimes", model, x0, Points(model, grid, samples), threshold, max_steps, forcing_period, controls
    )


def describe_regimes(found: Any) -> np.ndarray:
    """Each point of a result of `regimes` in words."""
    states, kinds = tuple(map(str, found["state"].values)), found["kind"].values
    seasons = found["seasons"].values.ravel() if "seasons" in found else np.full(kinds.size, np.nan)
    period = found.attrs.get("forcing_period", np.nan)
    cast = Cast(states, frozenset(found.attrs.get("infected", "").splitlines()))
    words = cache(lambda kind, count, persists: _in_words(kind, count, period, cast, persists))
    rows = zip(kinds.ravel(), np.nan_to_num(seasons), map(tuple, found["persists"].values.reshape(kinds.size, -1)))
    return np.reshape([words(*row) for row in rows], kinds.shape)


def _in_words(kind: str, seasons: float, period: float, cast: Cast, persists: Any) -> str:
    names = [name for name, chosen in zip(cast.states, persists) if chosen]
    if kind == KINDS[Outcome.UNRESOLVED]:
        return kind
    if kind == KINDS[Outcome.COLLAPSE]:
        return f"collapse, which leaves {in_words(names, cast.states)}" if names else "collapse to extinction"
    noun = f"{seasons_in_words(int(seasons), period)} {kind}" if seasons else _SUBJECTS.get(kind, kind)
    return cast.subject(noun, names)
