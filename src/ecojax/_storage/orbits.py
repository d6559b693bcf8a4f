"""Trajectories and cycles from JSON."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from .._batch.orbit_diagram import OrbitDiagram
from .._cycles.limit_cycle import limit_cycle
from .._cycles.orbit import LimitCycle
from .._integration.trajectory import Trajectory
from .._models.base import Model
from .._support.arrays import Floats
from .._support.errors import InputError
from .._support.reopened import Reopened
from .arrays import by_name, complex_array, optional_array, real_array
from .saved_model import model_of_result

# A cycle that is solved for again is the stored one if its period and its peaks agree to this share.
_SAME = 1e-5


def read_trajectory(content: Mapping[str, Any], given: Model | None) -> Trajectory:
    """The result of `simulate`."""
    ys, outputs = real_array(content["ys"]), by_name(content.get("outputs", {}))
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(ys)
    if "log_ys" in content:
        stored = real_array(content["log_ys"])
        logs = np.where(np.isnan(stored), logs, stored)
    return Trajectory(
        real_array(content["ts"]),
        ys,
        logs,
        np.isfinite(ys).all(axis=(-2, -1)),
        tuple(content["states"]),
        real_array(content.get("emptied", np.nan * ys[..., 0, :])),
        tuple(outputs.values()),
        tuple(outputs),
    )


class StoredCycle(Reopened, LimitCycle):
    """A cycle from a file."""

    _present: tuple[str, ...] = eqx.field(static=True, kw_only=True)
    _stored_noun: str = eqx.field(static=True, kw_only=True)
    _seasons: Floats = eqx.field(kw_only=True)
    _model: Model = eqx.field(kw_only=True)

    @property
    def present(self) -> tuple[str, ...]:
        return self._present

    @property
    def seasons(self) -> Floats:
        return self._seasons

    @property
    def _noun(self) -> str:
        return self._stored_noun

    def _solve_again(self) -> LimitCycle:
        forcing_period = float(self.period / self.seasons) if self.seasons > 0 else None
        guess = None if self._model._looks_back else float(self.period)
        found = limit_cycle(self._model, self.state, period=guess, forcing_period=forcing_period)
        if not (np.isclose(found.period, self.period, _SAME, 0) and np.allclose(found.maximum, self.maximum, _SAME, 0)):
            raise InputError("The model does not have the cycle that was saved.")
        return found


def cycle_from(record: Mapping[str, Any], model: Model) -> StoredCycle:
    """A cycle of a model."""
    states, invasion = model.states, record["invasion"]
    present = [name for name, peak in zip(states, record["maximum"]) if peak != 0]
    return StoredCycle(
        **{name: real_array(record[name]) for name in ("period", "ts", "ys", "minimum", "maximum", "mean", "error")},
        multipliers=complex_array(record["multipliers"]),
        invasion_rates=real_array([invasion.get(name, 0.0) for name in states]),
        stable=np.bool_(record["stable"]),
        ok=np.True_,
        states=states,
        tallies=tuple(record.get("tallies", [name for name in states if name not in (*present, *invasion)])),
        _solved=None,  # type: ignore[arg-type]
        _attracts=np.bool_(record["stable"]),
        _cast=model._cast._replace(infected=frozenset(record.get("infected", model._cast.infected))),
        _present=tuple(record.get("present", present)),
        _stored_noun=record.get("noun", "cycle"),
        _seasons=real_array(record.get("seasons")),
        _model=model,
    )


def read_cycle(content: Mapping[str, Any], given: Model | None) -> LimitCycle:
    """The result of `limit_cycle`."""
    return cycle_from(content, model_of_result(content, given))


def read_orbit_diagram(content: Mapping[str, Any], given: Model | None) -> OrbitDiagram:
    """The result of `orbit_diagram`."""
    values, maxima = real_array(content["values"]), real_array(content["maxima"])
    samples, seasons = optional_array(content["samples"]), optional_array(content["seasons"])
    return OrbitDiagram(content["parameter"], values, content["state"], maxima, samples, seasons)
