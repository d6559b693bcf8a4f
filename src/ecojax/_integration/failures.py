"""What a user is told of a simulation that failed."""

import warnings
from typing import NamedTuple

import numpy as np

from .._models.family import Family
from .._models.graph import is_wide
from .._models.groups import columns_of
from .._models.inputs import require_cover
from .._models.outflows import delayed_outflows
from .._models.regions import switch_in_words
from .._models.wide import switching_for_steps
from .._support.arrays import Leaves, Scalar, State
from .._support.errors import InputError, NumericalError
from .._support.tables import named, show
from .saving import Status
from .solve import Plan, Route
from .trajectory import Trajectory

# What went wrong. `who` is the state that is most concerned, or the switch.
_CAUSES: dict[int, str] = {
    Status.NOT_FINITE: "The rates are not finite for {who}. Look for a division by zero or the log of zero.",
    Status.STEP_UNDERFLOW: "The step size shrank to nothing: {who} blows up, or the rates stop being finite.",
    Status.TOO_MANY_STEPS: "The solver ran out of steps. Raise max_steps, or loosen rtol.",
    Status.NEGATIVE: (
        "{who} is driven negative. If that is meant, build the model with positive=False. If its loss should stop at "
        "zero, multiply that term by step({who}), or in an event write max(..., 0)."
    ),
    Status.OVERFLOW: "{who} grows past the largest float, 1e308.",
    Status.TOO_RARE: (
        "A population is below 1e-117, where the rates can depend on it only through ratios. These depend on its size, "
        "through a logarithm, a small power or a tiny parameter. End the run earlier, or measure it in smaller units."
    ),
    Status.CHATTERS: (
        "The run chatters: {who} comes again ever sooner, without end. Leave a gap between the threshold and where "
        "the state is sent, or smooth the switch."
    ),
    Status.NEGATIVE_DELAY: "A delay is negative.",
    Status.HISTORY_JUMPS: (
        "The history jumps before the start, and derivatives through such a jump are not supported. Start the run at "
        "the jump, or smooth it, as with tanh."
    ),
    Status.FORGETS: (
        "The longest delay spans more steps than are stored, as it does if the equations are very stiff. "
        "Raise stored_steps, or loosen rtol."
    ),
    Status.TANGLED: (
        "The state slides along {who}, whose effect depends on another switch. Such a motion is not defined by the "
        "equations. Smooth one of the two, as with tanh."
    ),
}
MESSAGES = {status: text.format(who="a state") for status, text in _CAUSES.items()}
_OF_OWN_SOLVER = " Or leave out solver=: the default copes with stiffness, and with populations that reach zero."
_OF_AN_OUTFLOW = (
    "{who} is driven negative: it loses those who entered a delay ago, and the past holds more of them than it does. "
    "Start it with all who entered during that time, or give a history= in which none did."
)
# A message lists this many states.
_MOST_SHOWN = 12


class Stop(NamedTuple):
    """When and where a solve ended. The hybrid solver also names the state, switch or input that it failed on."""

    time: Scalar
    state: State
    culprit: int | None


def failure(family: Family, leaves: Leaves, status: Status, stop: Stop, run: Trajectory, plan: Plan) -> Exception:
    """The error for a run with a status, whose rows after the stop mean nothing."""
    if status is Status.OUTSIDE_INPUT:
        driven = family.build(leaves)._driven
        require_cover(driven, driven._tables, float(run.ts[0]), float(run.ts[-1]))
    if status is Status.NO_PERIOD:
        return InputError("The period of each event must be positive at the model's parameter values.")
    ts, ys = np.asarray(run.ts), np.asarray(run.ys)
    if not (is_finite := np.isfinite(ys).all(axis=1)).all() and ts[np.argmin(is_finite)] <= stop.time:
        first = np.argmin(is_finite)
        stop = Stop(ts[first], ys[first], int(np.argmin(np.isfinite(ys[first]))))
    is_outflow = status is Status.NEGATIVE and plan.route is Route.DELAYED and delayed_outflows(family)[stop.culprit]
    cause = (_OF_AN_OUTFLOW if is_outflow else _CAUSES[status]).format(who=_culprit(family, leaves, status, stop))
    is_own = plan.route is Route.SMOOTH and status in (Status.TOO_MANY_STEPS, Status.STEP_UNDERFLOW, Status.NEGATIVE)
    columns = columns_of(np.asarray(stop.state), family.states)
    where = named([*columns][:_MOST_SHOWN], columns.values()) + ", ..." * (len(columns) > _MOST_SHOWN)
    error = NumericalError(
        f"The run fails at t = {show(stop.time, 10)}, where {where}. {cause}{_OF_OWN_SOLVER * is_own}"
    )
    error.time, error.state, before = float(stop.time), np.asarray(stop.state), ts < stop.time
    logs = np.vstack([run.log_ys[before], np.log(stop.state)])
    path = np.append(ts[before], stop.time), np.vstack([ys[before], stop.state]), logs, np.False_
    error.trajectory = Trajectory(*path, family.states, run.emptied)  # type: ignore[arg-type, call-arg]
    return error


def warn_of_doubtful_zeros(family: Family, run: Trajectory) -> None:
    """A state that the time alone drives to zero, as in x' = cos(t), may have been meant to have both signs."""
    for k in np.flatnonzero(np.isfinite(run.emptied)):
        if switching_for_steps(family).of_quotas.nodes()[k].timed:
            warnings.warn(
                f"{family.states[k]} reached zero, and was held there while its rate was negative. If it should pass "
                "below zero, build the model with positive=False.",
                stacklevel=4,
            )


def _culprit(family: Family, leaves: Leaves, status: Status, stop: Stop) -> str:
    if status in (Status.CHATTERS, Status.TANGLED):
        return _switch_in_words(family, stop.culprit or 0)
    if stop.culprit is not None:
        return family.states[stop.culprit]
    x = np.asarray(stop.state)
    rates = np.asarray(family.rates_of(leaves, stop.time, x))
    speeds = np.where(rates == 0, 0.0, np.abs(rates / x))
    return family.states[np.argmax(np.nan_to_num(speeds, nan=np.inf))]


def _switch_in_words(family: Family, number: int) -> str:
    switching = switching_for_steps(family)
    for event, own in switching.triggers.items():
        if own == number:
            return f"event {event + 1}"
    if not switching.count:
        return "the switch at a population's zero"
    return "a switch" if is_wide(family) else f"the switch {switch_in_words(family, (), number)}"
