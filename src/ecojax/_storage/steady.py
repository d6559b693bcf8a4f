"""Equilibria from JSON, and what is computed at one."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from .._cycles.reproduction import SeasonalNumber
from .._models.base import Model
from .._steady.equilibria import equilibria
from .._steady.fluctuations import Fluctuations
from .._steady.generation_result import NextGeneration
from .._steady.results import Equilibria, Equilibrium
from .._support.arrays import Floats
from .._support.errors import InputError
from .._support.reopened import Reopened
from .._support.tables import table
from .arrays import by_name, complex_array, real_array
from .saved_model import model_of_result

# An equilibrium that is solved for again is the stored one if it agrees to this share.
_SAME = 1e-6
# The kinds of equilibrium that are not hyperbolic.
_NEUTRAL_KINDS = ("non-hyperbolic", "no Jacobian", "continuum")


class StoredEquilibrium(Reopened, Equilibrium):
    """An equilibrium from a file."""

    _model: Model | None = None

    def _solve_again(self) -> Equilibrium:
        if self._model is None:
            raise InputError("This equilibrium was read without its model. Pass its .state as a guess.")
        size = np.abs(self.state).max()
        for start in (None, self.state):
            for found in equilibria(self._model, start=start):
                if np.allclose(found.state, self.state, _SAME, _SAME**2 * size):
                    return found
        raise InputError("The model does not have the equilibrium that was saved.")


def _equilibrium(record: Mapping[str, Any], states: tuple[str, ...], model: Model | None) -> StoredEquilibrium:
    """The first files say some things only through the `kind`, and through who is present."""
    state, kind = real_array(record["state"]), record["kind"]
    switches = kind.partition(", on the switch ")[2].replace(" and ", ", ")
    is_signed = [name in record["present"] and not density > 0 for name, density in zip(states, state)]
    return StoredEquilibrium(
        state=state,
        eigenvalues=complex_array(record["eigenvalues"]),
        stable=np.bool_(record["stable"]),
        hyperbolic=np.bool_(record.get("hyperbolic", kind not in _NEUTRAL_KINDS)),
        continuum=np.bool_(record.get("continuum", kind == "continuum")),
        invasion=by_name(record["invasion"]),
        ok=np.True_,
        states=states,
        _signed=tuple(map(bool, record.get("signed", is_signed))),
        tallies=tuple(record.get("tallies", ())),
        sliding=tuple(record.get("sliding", switches.split(", ") if switches else ())),
        _is_delayed=record["polynomial"] is None,
        _model=model,
    )


def read_equilibria(content: Mapping[str, Any], given: Model | None) -> Equilibria:
    """The result of `equilibria`."""
    model = model_of_result(content, given)
    found = Equilibria(_equilibrium(record, model.states, model) for record in content["equilibria"])
    found.states, found.notes, found._model = model.states, tuple(content["notes"]), model
    # A file that does not say so makes no claim that all faces were searched.
    found.exhaustive = content.get("exhaustive", False)
    return found


def read_next_generation(content: Mapping[str, Any], given: Model | None) -> NextGeneration:
    """The result of `next_generation`."""
    return NextGeneration(
        **{name: real_array(content[name]) for name in ("F", "V", "R0", "state")},
        ok=np.True_,
        states=tuple(content["states"]),
        infected=tuple(content["infected"]),
        _terms=tuple(content["terms"].items()),
        notes=tuple(content["notes"]),
    )


def read_seasonal_number(content: Mapping[str, Any], given: Model | None) -> SeasonalNumber:
    """What `ecojax r0` gives for a forced model."""
    return SeasonalNumber(real_array(content["R0"]), content["terms"], content["notes"])


class FluctuationsWithoutSpectrum(Fluctuations):
    """Fluctuations from a file that does not hold the Jacobian."""

    _periods: tuple[float, ...] = eqx.field(static=True)

    @property
    def period(self) -> dict[str, float]:
        return dict(zip(self.states, self._periods))

    @property
    def frequencies(self) -> np.ndarray:
        raise InputError("The file does not hold the spectrum. Call ej.fluctuations again for it.")

    def spectrum(self, frequencies: Any, state: str | None = None) -> Floats:
        return self.frequencies

    def __repr__(self) -> str:
        rows = zip(self.states, self.equilibrium.state, self.noise, np.asarray(self.sd), self._periods)
        return table(("state", "equilibrium", "noise", "standard deviation", "period"), rows, 4)


def read_fluctuations(content: Mapping[str, Any], given: Model | None) -> Fluctuations:
    """The result of `fluctuations`."""
    states, numbers = tuple(content["states"]), (real_array(content["covariance"]), real_array(content["noise"]))
    if content.get("jacobian") is not None:
        equilibrium = _equilibrium(content["equilibrium"], states, None)
        return Fluctuations(equilibrium, *numbers, np.True_, states, real_array(content["jacobian"]))
    record = {"state": content["state"], "present": (), "kind": "stable", "stable": True, "invasion": {}}
    equilibrium = _equilibrium(record | {"eigenvalues": [[None, None]], "polynomial": ()}, states, None)
    periods = tuple(real_array(list(content["period"].values())).tolist())
    return FluctuationsWithoutSpectrum(equilibrium, *numbers, np.True_, states, None, periods)  # type: ignore[arg-type]
