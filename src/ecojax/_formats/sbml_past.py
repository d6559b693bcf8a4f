"""What the delays of an SBML model see before the start.

By SBML Level 3, section 3.4.8, initial assignments and assignment rules hold at all times up to the start. So a
quantity has always had its initial value, unless its initial assignment depends on the time.
"""

from .._support.errors import InputError
from .draft import Draft, at_line
from .formulas import ZERO, Formula, name, substituted
from .mathml import Translator


def constants_of(draft: Draft) -> set[str]:
    """The names that have one value before the start and after it."""
    names = [*draft.starts, *draft.definitions]
    return {key for key in names if not draft.moving(name(key)) and not _varies_in_the_past(draft, key)}


def refuse_delayed_rates(draft: Draft, translate: Translator) -> None:
    """A rate of change jumps at the start, since it was zero before, and our delays cannot go with a jump."""
    rates = {rate: key for key, rate in translate.rates.items() if key in draft.equations}
    for value, line in translate.delayed.items():
        if used := sorted(draft.needs([value], at_start=True) & rates.keys()):
            with at_line(line):
                raise InputError(
                    f"the delay of the rateOf {rates[used[0]]}, a delayed derivative, is not supported. "
                    "Delay the formula of that rate instead, if it also holds before the start."
                )


def add_history(draft: Draft, translate: Translator) -> None:
    """Give the draft the past of each delayed quantity that varies before the start."""
    for key in sorted(draft.needs(translate.delayed) & draft.starts.keys()):
        if not _varies_in_the_past(draft, key):
            continue
        if key not in draft.equations:
            draft.equations[key] = ZERO
            draft.outputs = [output for output in draft.outputs if output != key]
            draft.notes.add(f"{key} varies before the start and is delayed, so it is among the states.")
        with at_line(draft.lines[key]):
            draft.history[key] = _past_of(draft, key)


def _varies_in_the_past(draft: Draft, key: str) -> bool:
    return "t" in draft.needs([key], at_start=True)


def _past_of(draft: Draft, key: str) -> Formula:
    """A quantity's formula with all that varies written out, since in a history a state means its initial value."""
    with draft.nested():
        formula = draft.definitions.get(key) or draft.starts[key]
        varying = [other for other in formula.names - {"t"} if _varies_in_the_past(draft, other)]
        return substituted(formula, {other: _past_of(draft, other) for other in varying})
