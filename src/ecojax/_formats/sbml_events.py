"""The events of an SBML model."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from itertools import combinations, permutations
from typing import Any, NamedTuple

from .._models.events import LIMITS_OF_TIMES
from .._support.errors import InputError
from .._support.tables import brief_listing
from .draft import Draft, at_line
from .formulas import Formula
from .mathml import Translator
from .triggers import timing_of

# The state that changes when an id is given a value, and its new value.
Assigner = Callable[[str, Formula], tuple[str, Formula]]


class _Event(NamedTuple):
    """libsbml's element, the keys of our event that say when it happens, and the new value of each state."""

    element: Any
    timing: dict[str, Any]
    changes: dict[str, Formula]
    reads: set[str]

    @property
    def label(self) -> str:
        return self.element.getId() or f"the event in line {self.element.getLine()}"


def add_events(draft: Draft, model: Any, translate: Translator, assign: Assigner) -> None:
    """Add them to a draft. Those with one trigger become one, since SBML finds all their values before it sets any."""
    together: dict[str, list[_Event]] = defaultdict(list)
    for element in model.getListOfEvents():
        with at_line(element.getLine()):
            if (event := _read(draft, element, translate, assign)) is not None:
                when = {key: str(value) for key, value in event.timing.items() if key not in LIMITS_OF_TIMES}
                together[repr(when)].append(event)
    merged, watched = [], [_watched(draft, events[0]) for events in together.values()]
    for number, events in enumerate(together.values()):
        with at_line(events[0].element.getLine()):
            _fix_what_decides(draft, events, translate)
            _require_unwatched(events, watched[:number] + watched[number + 1 :])
            merged.append(_merged(draft, events, translate) if len(events) > 1 else events[0])
        draft.add_event(events[0].element.getLine(), merged[-1].timing, merged[-1].changes)
    for first, second in combinations(merged, 2):
        if _may_coincide(draft, first, second):
            return draft.notes.add(
                f"If events with different triggers, such as {first.label} and {second.label}, happen at one instant, "
                "all do, and each sees what those before it have set, whatever their priorities and persistence."
            )


def _read(draft: Draft, element: Any, translate: Translator, assign: Assigner) -> _Event | None:
    """None for an event that does nothing."""
    trigger, delay = element.getTrigger(), element.getDelay()
    if delay is not None and delay.isSetMath() and translate(delay).text != "0":
        with at_line(delay.getLine()):
            raise InputError(f"the event {element.getId()} has a delay, which is not supported.")
    assignments = [own for own in element.getListOfEventAssignments() if own.isSetMath()]
    if trigger is None or not trigger.isSetMath() or not assignments:
        return None
    changes = dict(assign(own.getVariable(), translate(own)) for own in assignments)
    if len(changes) < len(assignments):
        raise InputError(f"the event {element.getId()} sets one quantity twice.")
    timing = timing_of(draft, translate(trigger), at_start=not trigger.getInitialValue())
    return _Event(element, timing, changes, set().union(*map(draft.moving, changes.values())))


def _fix_what_decides(draft: Draft, events: list[_Event], translate: Translator) -> None:
    """Events become one at the file's values, so a parameter that could part or reorder them is made a number."""
    deciding: set[str] = set()
    if any(event.timing.keys() != events[0].timing.keys() for event in events):
        deciding |= events[0].timing["at"].names
    if any(_order_matters(draft, first, second) for first, second in permutations(events, 2)):
        priorities = [event.element.getPriority() for event in events]
        formulas = [translate(priority) for priority in priorities if priority is not None and priority.isSetMath()]
        deciding = deciding.union(*(formula.names for formula in formulas))
    if parameters := sorted(draft.needs(deciding, at_start=True) & draft.starts.keys() - draft.equations.keys()):
        draft.fix(parameters)
        draft.notes.add(
            f"These decide how simultaneous events combine, and so are no parameters: {brief_listing(parameters)}. "
            "Give them other values with load_model(..., parameters=) or --set."
        )


def _order_matters(draft: Draft, event: _Event, other: _Event) -> bool:
    """Whether an event would notice if another with the same trigger came first."""
    noticed = set(event.changes)
    if not event.element.getUseValuesFromTriggerTime():
        noticed |= event.reads
    if not event.element.getTrigger().getPersistent():
        noticed |= _watched(draft, event)
    return not noticed.isdisjoint(other.changes)


def _merged(draft: Draft, events: list[_Event], translate: Translator) -> _Event:
    """Events with one trigger as one. Where two set one state, that of the lower priority comes later and holds."""

    def priority(event: _Event) -> float:
        own = event.element.getPriority()
        if own is None or not own.isSetMath():
            return 0.0
        if draft.moving(formula := translate(own)):
            raise InputError(f"the priority of {event.label} changes during a run, which is not supported.")
        return draft.value_of(formula)

    changes: dict[str, Formula] = {}
    setters: dict[str, _Event] = {}
    for event in sorted(events, key=priority, reverse=True):
        _require_independent(draft, event, changes)
        for state, value in event.changes.items():
            if state in setters and changes[state] != value and priority(setters[state]) == priority(event):
                raise InputError(
                    f"{setters[state].label} and {event.label} set {state} at one instant, and SBML leaves their "
                    "order to chance. Give them priorities."
                )
            changes[state], setters[state] = value, event
    return events[0]._replace(changes=changes, reads=set().union(*(event.reads for event in events)))


def _watched(draft: Draft, event: _Event) -> set[str]:
    """The states on which an event's trigger depends."""
    return draft.moving(event.timing["when"]) if "when" in event.timing else set()


def _require_unwatched(events: list[_Event], watched: list[set[str]]) -> None:
    """Refuse events with one trigger if another could be set off by the values in between them."""
    for states in watched if len(events) > 1 else ():
        if len(setters := [event.label for event in events if event.changes.keys() & states]) > 1:
            raise InputError(
                f"{setters[0]} and {setters[1]} have one trigger, and each changes that of a third event. "
                "That is not supported."
            )


def _require_independent(draft: Draft, event: _Event, earlier: Mapping[str, Formula]) -> None:
    """Refuse an event that would notice what others have set at its own instant."""
    if not event.element.getUseValuesFromTriggerTime() and event.reads & earlier.keys():
        raise InputError(
            f'{event.label} has useValuesFromTriggerTime="false", and uses what another event sets at the same '
            "instant. That is not supported."
        )
    if not event.element.getTrigger().getPersistent() and _watched(draft, event) & earlier.keys():
        raise InputError(
            f"{event.label} is not persistent, and another event changes its trigger at the same instant. "
            "That is not supported."
        )


def _may_coincide(draft: Draft, first: _Event, second: _Event) -> bool:
    """Whether two events could happen at once, with a result that depends on their order."""
    times = [draft.value_of(own.timing["at"]) for own in (first, second) if "at" in own.timing]
    if len(set(times)) > 1:
        return False

    def notices(event: _Event, other: _Event) -> bool:
        # Our events are all persistent.
        trigger = set() if event.element.getTrigger().getPersistent() else _watched(draft, event)
        return not other.changes.keys().isdisjoint({*event.changes, *event.reads, *trigger})

    return notices(first, second) or notices(second, first)
