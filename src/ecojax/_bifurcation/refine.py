"""Solving again for something that was found in a nearby model."""

from typing import Any

from .._cycles.limit_cycle import limit_cycle
from .._cycles.orbit import LimitCycle
from .._cycles.points import CyclePoint
from .._cycles.resolve import resolve_cycle_point
from .._models.base import Model, check_model
from .._steady.borders import BorderPoint, resolve_border_point
from .._steady.equilibrium import equilibrium
from .._steady.points import Point
from .._steady.results import Equilibrium
from .._steady.solve import MESSAGES, resolve_point
from .._support.errors import InputError
from .._support.reopened import solvable
from .._support.tracing import raise_on_failure


def refine(point: Any, model: Model) -> Any:
    """The same special point, equilibrium or cycle in a nearby model. Works under `jit`, `vmap`, `grad` and `jacfwd`.

    A special point or a cycle is carried there in shorter steps if one is too long.

    >>> import ecojax as ej, jax
    >>> model = ej.models.NajiMustafa()
    >>> point = ej.hopf(model, "lam", near=0.25)
    >>> print(f"{ej.refine(point, model.replace(K=1000)).value:.8f}")
    0.25539841

    Args:
        point: A point from `hopf`, `diagram` or `curve`, an `Equilibrium`, or a `LimitCycle`. A
            `forcing_period` that was given as a number stays as it was.
        model: A model with the same states and parameters. Its values of the point's own parameters are ignored.
    """
    check_model(model)
    point = solvable(point)
    if isinstance(point, Equilibrium):
        return equilibrium(model, point)
    if isinstance(point, LimitCycle):
        return limit_cycle(model, point)
    if not isinstance(point, Point):
        raise InputError(f"refine takes a special point, an equilibrium or a cycle, not a {type(point).__name__}.")
    resolvers: dict[type, Any] = {CyclePoint: resolve_cycle_point, BorderPoint: resolve_border_point}
    found, status = resolvers.get(type(point), resolve_point)(point, model)
    raise_on_failure(found, status, MESSAGES)
    return found
