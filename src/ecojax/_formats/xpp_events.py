"""XPPAUT's `global` events."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._support.errors import InputError
from .draft import Draft, at_line
from .formulas import TIME, ZERO, Formula, joined
from .triggers import timing_of
from .xpp_formulas import Translator
from .xpp_lines import Statement

_GLOBAL = re.compile(r"([-+]?[01])\s*(?:\{([^{}]*)\}|([^{}]*))\s*\{([^{}]*)\}")


class _Global(NamedTuple):
    """The direction in which a formula must pass zero, that formula, and the assignments."""

    sign: int
    formula: str
    changes: list[tuple[str, str]]


def _parts(statement: Statement) -> _Global:
    match = _GLOBAL.fullmatch(" ".join(statement.text.split()))
    changes = [part.partition("=") for part in re.split(";", match[4]) if part.strip()] if match else []
    if match is None or not changes or not all(sign for _, sign, _ in changes):
        raise InputError("expected an event such as global 1 x-2 {x=0;y=y+1}.")
    return _Global(int(match[1]), match[2] or match[3] or "", [(k.strip().lower(), text) for k, _, text in changes])


def targets_of(statement: Statement) -> list[str]:
    """The names that an event sets, in lower case."""
    return [target for target, _ in _parts(statement).changes]


def add_globals(draft: Draft, statements: Sequence[Statement], translate: Translator) -> None:
    """Add them to a draft. Those with one condition become one."""
    together: dict[tuple[int, Formula], list[Statement]] = defaultdict(list)
    for statement in statements:
        with at_line(statement.line):
            sign, text, _ = _parts(statement)
            together[sign, translate(statement.line, text)].append(statement)
    for (sign, formula), own in together.items():
        with at_line(own[0].line):
            draft.add_event(own[0].line, _timing(draft, sign, formula), _changes(draft, own, translate))


def _changes(draft: Draft, statements: Sequence[Statement], translate: Translator) -> dict[str, Formula]:
    """Each assignment sees the variables that those before it have set, but the old parameters and fixed quantities."""
    changes, seen = {}, dict[str, Formula]()
    for statement in statements:
        with at_line(statement.line):
            for target, text in _parts(statement).changes:
                state = translate.names[target].text
                changes[state] = translate(statement.line, text, seen)
                if state not in draft.steady:
                    seen[state] = changes[state]
    return changes


def _timing(draft: Draft, sign: int, formula: Formula) -> dict[str, Any]:
    """A formula that starts at zero has not passed it. The sign 0 asks for it to be exactly zero."""
    left, right = formula.operands if formula.operator == "-" else (formula, ZERO)
    if sign:
        return timing_of(draft, joined(">=" if sign > 0 else "<=", left, right), at_start=False)
    if formula != TIME:
        draft.notes.add("XPPAUT sets off a global 0 only if a step lands exactly on it. Here it always happens.")
    for clock, time in ((left, right), (right, left)):
        if clock == TIME and not draft.moving(time):
            return {"at": time}
        if (
            clock.operator == "mod"
            and clock.operands[0] == TIME
            and not draft.moving(joined("+", clock.operands[1], time))
        ):
            return {"every": clock.operands[1], "from": time}
    raise InputError("global 0 is supported only for t, t-a and mod(t,a). Give the direction as 1 or -1.")
