"""Poincaré sections and return maps."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.kernels import compiled
from .._graph.adapter import Traced
from .._integration.accuracy import accuracy_for
from .._integration.coordinates import Arguments, LogField, Start, enter, leave
from .._integration.flow import flow
from .._integration.hybrid.equations import Equations, Mode
from .._integration.hybrid.flow import flow as hybrid_flow
from .._integration.hybrid.marching import in_coordinates
from .._integration.march import March, Plan, locate, march_from
from .._integration.saving import Method
from .._integration.stepping import Stepper
from .._models.algebra import refuse_drive
from .._models.base import Model, starting_state
from .._models.delays import refuse_delays
from .._models.family import Family, split
from .._models.groups import pick
from .._models.hybrid import is_hybrid
from .._models.quantities import quantity
from .._models.restarting import started_at, with_parameters_settled
from .._support.arrays import Count, Flag, Floats, Matrix, Scalar, State, Vector
from .._support.errors import InputError, whole_number
from .._support.notebook import as_html
from .._support.tables import ends, table
from .._support.tracing import floats, is_single, nan_unless, raise_on_failure
from .settle import engine_for, stepper_with

_MESSAGES = {
    1: (
        "The trajectory does not cross the section that often in that direction within max_steps. "
        "Check the section against a plot of the trajectory."
    )
}
# The surface is looked for at this many places in each step, and up to this time.
_PROBES, _LATEST = 16, 1e30


class Section(eqx.Module):
    """Successive crossings of a surface. `section["S"]` is one state at each.

    Attributes:
        ts: The times of the crossings.
        ys: The states there.
        ok: Whether all were found. If not, the numbers are NaN.
    """

    ts: Vector
    ys: Matrix
    ok: Flag
    states: tuple[str, ...] = eqx.field(static=True)

    def __getitem__(self, state: str) -> Floats:
        return pick(self.ys, self.states, state)

    def plot(self, ax: Any = None, *, state: str | None = None) -> Any:
        """Draw the return map of one state, each value against the one before, and return the axes."""
        from .._plotting.series import plot_returns

        state = state or self.states[int(np.argmax(np.ptp(self.ys, axis=0) / (np.abs(self.ys).max(axis=0) + 1e-300)))]
        return plot_returns(np.asarray(self[state]), state, ax)

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        if not is_single(self):
            return f"Section of {', '.join(self.states)}, shape {self.ys.shape}"
        return table(("t", *self.states), ends(np.column_stack([self.ts, self.ys]).tolist()), 8)


class Return(eqx.Module):
    """One application of a return map.

    Attributes:
        state: The next crossing.
        time: The time until then.
        jacobian: The derivative of `state` with respect to the starting state. At a fixed point its eigenvalues are the
            cycle's nontrivial multipliers, and one zero.
        ok: Whether the trajectory returned.
    """

    state: State
    time: Scalar
    jacobian: Matrix
    ok: Flag

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        if not is_single(self):
            return f"Returns, shape {self.state.shape}"
        return table(
            None,
            [
                ("state", self.state),
                ("time", self.time),
                *(("jacobian" * (not k), row) for k, row in enumerate(self.jacobian)),
            ],
            8,
        )


def poincare(
    model: Model,
    x0: Any,
    section: Mapping[str, Any] | str | Callable[[Any], Any],
    *,
    count: int = 1,
    direction: int = 1,
    transient: float = 0.0,
    max_steps: int = 1_000_000,
) -> Section:
    """The crossings of a surface by the trajectory from x0. Works under `jit`, `vmap`, `grad` and `jacfwd`.

    >>> import ecojax as ej
    >>> crossings = ej.poincare(ej.models.ChattopadhyayArinoReduced(), None, {"i": 4.0}, count=2, transient=200)
    >>> print(f"{crossings.ts[1] - crossings.ts[0]:.5f}")
    24.39376

    Args:
        model: The model.
        x0: The state at time 0. None stands for `model.initial`. A start on the surface is not a crossing.
        section: Where one expression has a value, as in `{"S + I": 40}`; or where a function of the state, or an
            expression such as "sin(2*pi*t)", is zero.
        count: The number of crossings.
        direction: 1 for crossings on which the expression increases, and -1 for the opposite.
        transient: The time before which crossings are ignored.
        max_steps: The number of solver steps after which the search fails.
    """
    model = started_at(model, x0)
    family, leaves = split(model)
    refuse_drive(family, "poincare")
    refuse_delays(family, "poincare")
    if direction not in (1, -1):
        raise InputError(f"direction must be 1 or -1, not {direction!r}.")
    level = 0.0
    if isinstance(section, Mapping) and len(section) == 1:
        ((section, level),) = section.items()
    if not (callable(section) or isinstance(section, str)):
        raise InputError('section must be one expression with its value, as in {"S": 10}, or a function of the state.')
    surface = quantity(model, family, section, "the section")
    numbers = (
        floats("The value of the section", level),
        float(direction),
        floats("transient", transient),
        float(whole_number("max_steps", max_steps)),
    )
    result = _crossings(family, surface, whole_number("count", count, 1, 100_000), leaves, model._initial, *numbers)
    raise_on_failure(result, ~result.ok, _MESSAGES)
    return result


def return_map(
    model: Model,
    x: Any,
    section: Mapping[str, Any] | str | Callable[[Any], Any],
    *,
    direction: int = 1,
    max_steps: int = 1_000_000,
) -> Return:
    """The next crossing of a section from the state x, with its derivative. The arguments are those of `poincare`."""

    # The map is that of one model, so no parameter follows x.
    def next_state(start: Floats) -> tuple[Floats, Section]:
        crossing = poincare(with_parameters_settled(model), start, section, direction=direction, max_steps=max_steps)
        return crossing.ys[0], crossing

    jacobian, crossing = jax.jacfwd(next_state, has_aux=True)(jnp.asarray(starting_state(model, x, "x")))
    raise_on_failure(crossing, ~crossing.ok, _MESSAGES)
    return Return(crossing.ys[0], crossing.ts[0], jacobian, crossing.ok)


def _flown(
    family: Family, stepper: Stepper, start: Start, ts: Vector
) -> tuple[Matrix, Any, Callable[..., State], Count]:
    """The coordinates at some times with their derivatives, the mode at each, the slope in a mode, and a status."""
    if not is_hybrid(family):
        ys, status = flow(stepper.field, Method(), start.y, stepper.args, ts, stepper.accuracy)
        return ys, None, lambda _, t, y: stepper.slope(t, y), status
    equations, args, yes = Equations(family), stepper.args._replace(fixed=None), jnp.ones((), bool)
    ys, modes, report = hybrid_flow(
        equations, False, jnp.append(start.y, 0.0), start.log, args, ts, stepper.accuracy, yes, yes
    )

    def slope_in(mode: Mode, t: Scalar, y: State) -> State:
        return equations.rates(t, jnp.append(y, 0.0), mode._replace(log=start.log), args)[:-1]

    return in_coordinates(ys[:, :-1], modes.log, start.log[None]), modes, slope_in, report.status


@compiled(static=3)
def _crossings(
    family: Family,
    surface: Traced,
    count: int,
    leaves: Any,
    x0: State,
    level: Scalar,
    direction: Scalar,
    transient: Scalar,
    most_steps: Scalar,
) -> Section:
    start = enter(family, leaves, x0, jnp.zeros(()), jnp.ones(()))
    stepper = Stepper.of(
        LogField(family),
        False,
        Arguments((*leaves, jnp.zeros(())), start.log),
        accuracy_for(start, 1e-11, max_steps=2 * most_steps),
    )

    def height(numbers: Any, t: Scalar, y: State) -> Floats:
        return direction * (surface(numbers[0], t, leave(y, start.log)) - numbers[1])

    numbers, y0, args = jax.lax.stop_gradient(((leaves, level), start.y, stepper.args))
    scout = stepper_with(family, engine_for(family), args, stepper.accuracy)

    def event(t: Scalar, y: State, slope: State) -> Floats:
        return height(numbers, t, y)

    def keep_going(march: March) -> Flag:
        has_steps = march.steps < jnp.asarray(most_steps).astype(int)
        return march.alive & (march.crossings < count) & has_steps & (march.place.t < _LATEST)

    plan = Plan(event, count, keep_going, opening=jax.lax.stop_gradient(transient), probes=_PROBES)
    march = march_from(scout, plan, y0)
    found = march.crossings >= count
    ts, crossings, _ = locate(scout, event, march)
    ts = jnp.where(found, ts, 0.0)
    ys, modes, slope_in, status = _flown(family, stepper, start, ts)

    def land(t: Scalar, y: State, mode: Any) -> tuple[Floats, Floats]:
        # Two Newton steps along the trajectory's Taylor polynomial give the crossing its first two derivatives.
        slope, bend = jax.jvp(partial(slope_in, mode), (t, y), (jnp.ones(()), slope_in(mode, t, y)))
        shift = jnp.zeros(())
        for _ in range(2):
            value, speed = jax.jvp(
                lambda s: height((leaves, level), t + s, y + s * slope + s * s / 2 * bend), (shift,), (jnp.ones(()),)
            )
            shift -= value / speed
        return t + shift, leave(y + shift * slope + shift**2 / 2 * bend, start.log)

    # On a chaotic orbit a second pass would drift from the first, so the values stay those of the first.
    ys = ys + jax.lax.stop_gradient(crossings - ys)
    ok = found & (status == 0)
    return Section(*nan_unless(ok, jax.vmap(land)(ts, ys, modes)), ok, family.states)
