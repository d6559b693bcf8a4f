"""When an event of another tool happens, in the keys of our own."""

from typing import Any

from .._models.events import NEVER
from .._support.errors import InputError
from .draft import Draft
from .formulas import ONE, TIME, ZERO, Formula, call, joined, negative, number, opposite

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "=="}


def timing_of(draft: Draft, condition: Formula, at_start: bool) -> dict[str, Any]:
    """For an event that happens when a condition turns true, and perhaps if that holds `at_start`."""
    if (time := _time_of(draft, condition)) is not None:
        return {"at": time, **(_limits_of_time(draft, condition, at_start) if time.names else {})}
    if (time := _awaited(draft, condition, ("==",))) is not None:
        # The time is not after the start, so the condition can hold only there.
        if at_start:
            return {"at": time}
        draft.notes.add(
            f"The trigger {condition.text[:80]} does not turn true after the start, so it sets nothing off."
        )
        return {"at": call("if", joined(">", time, ZERO), time, number(NEVER))}
    return {"when": _with_margins(draft, condition), **({} if at_start else {"at_start": False})}


def _limits_of_time(draft: Draft, condition: Formula, at_start: bool) -> dict[str, int]:
    """What becomes of a time after the start if other parameter values move it to the start or before."""
    if at_start:
        # A condition that holds already sets the event off at the start.
        return {} if condition.operator == "==" else {"earliest": 0}
    # One that holds at the start has not turned true. Only t > 0 does so, at once.
    return {} if _awaited(draft, condition, (">",)) is not None else {"except": 0}


def _time_of(draft: Draft, condition: Formula) -> Formula | None:
    """The time after the start that a condition waits for, if it waits for nothing else."""
    time = _awaited(draft, condition, (">", ">=", "=="))
    return time if time is not None and draft.value_of(time) > 0 else None


def _awaited(draft: Draft, condition: Formula, operators: tuple[str, ...]) -> Formula | None:
    """The constant with which a condition compares the time, if it does so by one of some operators."""
    if condition.operator not in _MIRRORED:
        return None
    operator, (left, right) = condition.operator, condition.operands
    if right == TIME:
        operator, left, right = _MIRRORED[operator], right, left
    return right if left == TIME and operator in operators and not draft.moving(right) else None


def _with_margins(draft: Draft, condition: Formula) -> Formula:
    """The same condition as comparisons, each of which holds by a margin that a solver can watch.

    A test of values that do not drift, such as flag >= 1, can hold with none, so it is given one.
    """
    operator, operands = condition.operator, condition.operands
    if draft.moving(condition) <= draft.steady or operator not in ("and", "or", "not", *_MIRRORED, "!="):
        return joined(">", call("if", condition, ONE, negative(ONE)), ZERO)
    if operator in ("==", "!="):
        raise InputError(
            f"an event that waits for {condition.text[:80]} is not supported, since a moving value is equal to another "
            "only for an instant. Compare with < or >, or give each time an event of its own."
        )
    if operator == "not":
        return opposite(_with_margins(draft, operands[0]))
    return (
        joined(operator, *(_with_margins(draft, own) for own in operands)) if operator in ("and", "or") else condition
    )
