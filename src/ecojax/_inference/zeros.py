"""Observations of exactly zero, which a model can match without error and so make its noise look too small."""

from typing import Any

import numpy as np

from .._data.data import Data
from .._models.base import Model
from .likelihood import Likelihood
from .noise import Column, Noise
from .request import Request, noise_names
from .series import kind_in, rows_by_group
from .starts import Origin

# A zero is anything below the smallest value, so it has at least the noise of rounding to that.
_OF_ROUNDING = 12**-0.5


def settle_zeros(model: Model, data: Data, request: Request) -> Request:
    """The request without the series that say nothing, and with a least noise where zeros would reward none."""
    left_out = _structural(model, data, request)
    request = {**request, "left_out": left_out}
    for column in left_out:
        is_kept = np.isfinite(data[column]) & ~np.isin(data.groups, left_out[column])
        if not is_kept.any() and len(request["observe"]) > 1:
            request = _without(request, column)
    return {**request, "bounds": _least_noises(data, request) | request["bounds"]}


def _structural(model: Model, data: Data, request: Request) -> dict[str, list[str]]:
    """For each column, the groups in which it is zero throughout, as it is in the model whatever the parameters."""
    groups, empty = rows_by_group(data), []
    for column in request["observe"]:
        seen = {label: data[column][rows][np.isfinite(data[column][rows])] for label, rows in groups.items()}
        empty += [(column, label) for label, values in seen.items() if len(values) and not values.any()]
    if not empty:
        return {}
    plain = Likelihood(model, data, {**request, "noise": Noise.NORMAL.value, "process_noise": [], "priors": {}})
    with np.errstate(all="ignore"):
        out = plain.simulate(plain.unknowns.coordinates(plain.unknowns.start)[None], plain.runs)[0]
    found: dict[str, list[str]] = {}
    has_additive_noise = bool(request["process_noise"]) and plain.observer.family.has_signed
    for column, label in empty:
        if not (has_additive_noise or out[plain.run_of[label], :, list(request["observe"]).index(column)].any()):
            found.setdefault(column, []).append(label)
    return found


def _without(request: Request, column: str) -> Request:
    """The request without a column that is left out everywhere."""

    def others(mapping: Any, name: str) -> Any:
        return {key: value for key, value in mapping.items() if key != name} if isinstance(mapping, dict) else mapping

    changed: Any = {part: others(request.get(part), column) for part in ("observe", "trials", "noise")}
    changed |= {part: others(request.get(part), f"noise[{column}]") for part in ("parameters", "priors", "bounds")}
    states = [state for state, own in request["direct"].items() if own == column and state not in request["x0"]]
    changed["x0"] = request["x0"] | dict.fromkeys(states, 0.0)
    changed["origins"] = request["origins"] | dict.fromkeys(states, Origin.OBSERVED.name)
    return request | changed


def _least_noises(data: Data, request: Request) -> dict[str, list[float | None]]:
    """Process noise can explain all the other values, and the zeros would then drive a Gaussian noise to nothing."""
    least: dict[str, float] = {}
    for column, name in noise_names(request).items() if request["process_noise"] else ():
        kind = kind_in(request, column)
        values = data[column][np.isfinite(data[column]) & ~np.isin(data.groups, request["left_out"].get(column, []))]
        if kind in (Noise.NORMAL, Noise.LOG1P) and values.any() and values.min() == 0:
            step = Column(kind, values, values).straight(values[values > 0].min())
            least[name] = min(least.get(name, np.inf), _OF_ROUNDING * float(step))
    return {name: [size, None] for name, size in least.items() if name not in request["parameters"]}
