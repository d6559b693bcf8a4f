"""A model at another initial state, with all that follows that state by a formula."""

from collections.abc import Collection
from typing import Any

from .base import Model, as_state, check_model, starting_state


def started_at(model: Model, x0: Any, argument: str = "x0") -> Model:
    """The model as `replace(initial=x0)` gives it, with that state checked. None stands for the model's own."""
    check_model(model)
    if x0 is None:
        return model._with_initial(starting_state(model, None), model._following)
    started = _with_start(model, x0, argument)._with_populations_checked()
    starting_state(started, started._initial, argument)
    return started


def _with_start(model: Model, x0: Any, argument: str) -> Model:
    following = model._following.difference(model.states) | model._left_to_formulas(x0)
    return model._with_initial(as_state(model, x0, argument), following)._with_formulas_applied()


def with_parameters_for(model: Model, start: Any, argument: str) -> Model:
    """As `started_at` if some parameter follows the start. Any other model stays as it is."""
    check_model(model)
    if start is None or model._following.issubset(model.states):
        return model
    return started_at(model, start, argument)


def started_for_sweep(model: Model, x0: Any, names: Collection[str]) -> Model:
    """As `started_at`, where some `names` get their values later, so that x0 says nothing about the populations.

    With an x0, a parameter keeps its formula only if one of those names can move it.
    """
    if x0 is not None:
        model = with_parameters_settled(_with_start(model, x0, "x0"), names)
    return started_at(model, None)


def with_parameters_settled(model: Model, names: Collection[str] = ()) -> Model:
    """The model in which no parameter follows a formula, except those that depend on some names."""
    moved = {follower for name in names for follower in model._moved_by(name)}
    return model._with_initial(model._initial, model._following & {*model.states, *moved})
