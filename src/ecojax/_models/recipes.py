"""A model as plain data, for the files that results are kept in."""

from dataclasses import fields
from typing import Any

from .base import Model
from .equations import following_memories, source_of, start_formulas
from .events import LIMITS_OF_TIMES


def recipe(model: Model) -> dict[str, Any]:
    """Its equations or the name of its class, its numbers, and what follows those at the start."""
    found = source_of(model) or {"class": type(model).__name__, "states": model.states, "options": _options(model)}
    found |= {"parameters": model.parameters, "initial": model.initial}
    if formulas := start_formulas(model):
        found["start_formulas"] = {formula.name: formula.text for formula in formulas}
    if memories := following_memories(model):
        found["following_memories"] = memories
    return found


def saved_recipe(model: Model) -> dict[str, Any]:
    """The `recipe` with what a reader needs beyond it. A user's class may have the name of a built-in one."""
    return recipe(model) | {"infected": model._infected, "is_built_in": type(model).__module__ == "ecojax.models"}


def model_record(model: Model) -> dict[str, Any]:
    """What the JSON of a result says of its model."""
    return {"states": model.states, "parameters": model.parameters, "model": saved_recipe(model)}


def recipe_for_store(model: Model) -> dict[str, Any]:
    """The part of the recipe that a sweep's store holds and compares. It is fixed by the store's format.

    A difference in the rest shows when the store's results are checked against new ones.
    """
    found = recipe(model)
    found.pop("following_memories", None)
    for table in found.get("inputs", {}).values():
        del table["time_unit"]
    if "events" in found:
        found["events"] = [{k: v for k, v in event.items() if k not in LIMITS_OF_TIMES} for event in found["events"]]
    return found


def _options(model: Model) -> dict[str, bool | int | float | str]:
    """The fields of a class that are no parameters. A function or another object is given by its name."""
    names = [field.name for field in fields(model) if not field.name.startswith("_")]
    values = {name: getattr(model, name) for name in names if name not in model.parameters}
    return {
        name: value if isinstance(value, bool | int | float | str) else getattr(value, "__name__", type(value).__name__)
        for name, value in values.items()
    }
