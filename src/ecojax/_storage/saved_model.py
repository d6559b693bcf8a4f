"""The model of a saved fit or result."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from .. import models, terms
from .._models.base import Model, check_model
from .._models.building import from_equations
from .._models.recipes import recipe
from .._support.arrays import Floats, Scalar, State
from .._support.errors import InputError

NEEDS_MODEL = "The file does not hold the model's equations. Pass the model, as in ej.load_result(path, model=...)."
# The arguments of `from_equations` that a record may have.
_OPTIONS = (
    *("definitions", "memory", "positive", "states", "inputs", "events"),
    *("indices", "noise", "history", "outputs", "infected"),
)


class ModelWithoutEquations(Model):
    """The names and numbers of a model whose equations a file does not hold."""

    _states: tuple[str, ...] = eqx.field(static=True)
    _names: tuple[str, ...] = eqx.field(static=True)
    _values: tuple[Floats, ...]
    _declared_infected: tuple[str, ...] = eqx.field(static=True)

    @property
    def states(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._states

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(zip(self._names, self._values))

    @property
    def _infected(self) -> tuple[str, ...]:
        return self._declared_infected

    @property
    def _title(self) -> str:
        return "Model without equations"

    def _with_parameters(self, values: Mapping[str, Any]) -> "ModelWithoutEquations":
        return self._with_fields({"_values": tuple({**self.parameters, **values}.values())})

    def rates(self, t: Scalar, x: State) -> Any:
        raise InputError(NEEDS_MODEL)


def model_of_result(content: Mapping[str, Any], given: Model | None) -> Model:
    """The model of a result: the one that is given, or the file's own, or at least its names and numbers."""
    states, record = tuple(content["states"]), content.get("model") or {}
    parameters = record.get("parameters", content.get("parameters", {}))
    if given is not None:
        check_model(given)
        if given.states != states:
            raise InputError(f"The result is of a model with the states {', '.join(states)}, and model= has others.")
        if "equations" in record and recipe(given).get("equations", record["equations"]) != record["equations"]:
            raise InputError("The file holds its own equations, and those of model= differ. Leave out model=.")
        return rebuilt({"parameters": parameters, "initial": record.get("initial")}, given)
    if _is_whole(record):
        return rebuilt(record, None)
    values = tuple(np.array(value, float) for value in parameters.values())
    return ModelWithoutEquations(states, tuple(parameters), values, tuple(record.get("infected", ())))


def _is_whole(record: Mapping[str, Any]) -> bool:
    """Whether a record has equations, or names a built-in class with built-in response functions."""
    if "equations" in record:
        return True
    return record.get("class") in models.__all__ and record.get("is_built_in", True) and _has_built_in_terms(record)


def _has_built_in_terms(record: Mapping[str, Any]) -> bool:
    return all(name in terms.__all__ for name in record["options"].values() if isinstance(name, str))


def rebuilt(record: Mapping[str, Any], given: Model | None) -> Model:
    """The model of a record from `saved_recipe`. One that is given supplies the equations."""
    if given is None and not _is_whole(record):
        raise InputError(
            f"The fit is of the class {record['class']}, which the file cannot hold. Pass an instance as model=."
        )
    if given is None and "equations" in record:
        options = {name: record[name] for name in _OPTIONS if name in record}
        given = from_equations(record["equations"], record["parameters"], **options)
        formulas, memories = record.get("start_formulas", {}), record.get("following_memories", ())
        if formulas or memories:
            numbers = dict(zip(given.states, record["initial"]))
            initial = {state: value for state, value in numbers.items() if state not in memories} | formulas
            return from_equations(record["equations"], record["parameters"], initial=initial, **options)
    elif given is None:
        options = {name: getattr(terms, v) if isinstance(v, str) else v for name, v in record["options"].items()}
        given = getattr(models, record["class"])(**options)
    is_default = given.initial is not None and np.array_equal(given.initial, record["initial"])
    return given.replace(record["parameters"], initial=None if is_default else record["initial"])
