"""An XPPAUT file as a draft. Its names do not depend on letter case, and keep the spelling of their declaration."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from .._support.errors import InputError
from .._support.tables import brief_listing
from .draft import Draft, at_line
from .formulas import ZERO, Formula, name, number
from .xpp_events import add_globals, targets_of
from .xpp_formulas import Function, Translator
from .xpp_lines import NAME, NUMBER, Kind, Statement, statements_of

_SIGNED_NUMBER = re.compile(rf"[-+]?{NUMBER}", re.ASCII)
_WITH_FORMULAS = (Kind.DERIVED, Kind.FIXED, Kind.EQUATION)


def read_xpp(text: str, values: Mapping[str, Any], events: bool) -> tuple[Draft, dict[str, Any]]:
    """The draft with other values of some parameters, and those of the `values` that name none."""
    reader = _Reader([own for own in statements_of(text) if events or own.kind is not Kind.GLOBAL])
    rest = reader.draft.change(values)
    reader.translate()
    return reader.draft, rest


def _pairs(text: str) -> Iterator[tuple[str, str]]:
    """The names and values of a list, which commas or spaces divide."""
    for item in re.split(r"[\s,;]+", re.sub(r"\s*=\s*", "=", text)):
        key, _, value = item.partition("=")
        if item:
            yield key, value


def _plain_number(key: str, text: str) -> Formula:
    """XPPAUT would take the leading digits of a formula, and say nothing."""
    if not re.fullmatch(NAME, key, re.ASCII):
        raise InputError(f"expected name=number, but found {key[:60]!r}.")
    if text and not _SIGNED_NUMBER.fullmatch(text):
        raise InputError(f"{key} needs a number. XPPAUT takes {text[:60]!r} for {_leading_number(text).text}.")
    return number(float(text or 0))


def _lines_in_words(lines: list[int]) -> str:
    return f"line{'s' * (len(lines) > 1)} {brief_listing(map(str, lines))}"


def _leading_number(text: str) -> Formula:
    match = _SIGNED_NUMBER.match(text)
    return number(float(match[0])) if match else ZERO


class _Reader:
    """The names and numbers are read at once, and the formulas by `translate`."""

    def __init__(self, statements: list[Statement]) -> None:
        self.draft, self.statements = Draft(), statements
        self.of_kind: dict[Kind, list[Statement]] = defaultdict(list)
        for statement in statements:
            self.of_kind[statement.kind].append(statement)
        self.options = self._options()
        if not self.of_kind[Kind.EQUATION]:
            raise InputError("The file has no differential equation, such as x'=-x.")
        self.declared = self._declared()
        ours = self.draft.reserve(own.name for own in self.declared.values() if own.kind is not Kind.FUNCTION)
        self.names = {written.lower(): own for written, own in ours.items()}
        for key, own in self.names.items():
            statement = self.declared[key]
            self.draft.lines[own] = statement.line
            if statement.kind is Kind.PARAMETERS:
                with at_line(statement.line):
                    self.draft.starts[own] = _plain_number(statement.name, statement.text)
            elif statement.kind is Kind.EQUATION:
                self.draft.equations[own] = self.draft.starts[own] = ZERO
        for statement in self.of_kind[Kind.GLOBAL]:
            with at_line(statement.line):
                for target in targets_of(statement):
                    self.draft.make_steady(self._settable(target))

    def _options(self) -> dict[str, str]:
        """The settings, unless one of them changes what the equations mean."""
        found = {}
        for statement in self.of_kind[Kind.OPTIONS]:
            for key, value in _pairs(statement.text.lower()):
                found[key] = value
                with at_line(statement.line):
                    if key.startswith("meth") and value.startswith("d"):
                        raise InputError("meth=discrete makes the equations a map, which is not supported.")
                    if key == "fold":
                        raise InputError("fold= wraps a variable round a circle, which is not supported.")
        if "t0" in found and _leading_number(found["t0"]) != ZERO:
            self.draft.notes.add(f"The file's runs begin at t = {found['t0']}. Begin yours there to match them.")
        if unused := self.of_kind[Kind.UNUSED]:
            lines = _lines_in_words([own.line for own in unused])
            self.draft.notes.add(f"Commands such as {unused[0].name} change no trajectory, and are not used: {lines}.")
        return found

    def _declared(self) -> dict[str, Statement]:
        """The statement of each name, in lower case. Each parameter has one of its own."""
        found: dict[str, Statement] = {}
        for statement in self.statements:
            each = [statement] if statement.kind in (*_WITH_FORMULAS, Kind.FUNCTION) else []
            if statement.kind is Kind.PARAMETERS:
                each = [statement._replace(name=key, text=value) for key, value in _pairs(statement.text)]
            for own in each:
                with at_line(own.line):
                    if own.name.lower() in ("t", "pi"):
                        raise InputError(f"{own.name} has a meaning of its own in XPPAUT, and cannot be declared.")
                    if (first := found.setdefault(own.name.lower(), own)) is not own:
                        raise InputError(f"{own.name} is declared in line {first.line} already.")
        return found

    def _settable(self, target: str) -> str:
        if (own := self.names.get(target)) not in self.draft.starts:
            raise InputError(f"an event can set a variable or a parameter, and setting {target} is not supported.")
        return own

    def _names_of(self, *kinds: Kind) -> list[str]:
        """In the order of the file."""
        return [ours for key, ours in self.names.items() if self.declared[key].kind in kinds]

    def translate(self) -> None:
        """Give the draft its formulas, its initial state and its events."""
        draft = self.draft
        functions = {
            own.name.lower(): Function(tuple(map(str.lower, own.arguments)), own.text)
            for own in self.of_kind[Kind.FUNCTION]
        }
        variables = self._names_of(Kind.EQUATION) + self._names_of(Kind.FIXED)
        rows = [variables, self._names_of(Kind.PARAMETERS, Kind.DERIVED)]
        translate = Translator(draft, {key: name(own) for key, own in self.names.items()}, functions, rows)
        for statement in (own for kind in _WITH_FORMULAS for own in self.of_kind[kind]):
            with at_line(statement.line):
                self._define(statement, translate(statement.line, statement.text))
        for statement in self.of_kind[Kind.AUX]:
            with at_line(statement.line):
                self._add_output(statement, translate(statement.line, statement.text))
        self._set_starts(translate)
        add_globals(draft, self.of_kind[Kind.GLOBAL], translate)
        if counts := [own for own in draft.starts if own in translate.counts]:
            draft.fix(counts)
            draft.notes.add(f"Sums and shifts are written out, so these are no parameters: {brief_listing(counts)}.")
        if translate.misleading:
            lines = _lines_in_words(sorted(translate.misleading))
            draft.notes.add(
                "XPPAUT takes a comparison before any arithmetic, & as *, | as +, and a^b^c as (a^b)^c. "
                f"That is kept, and may not be what was meant: {lines}."
            )

    def _define(self, statement: Statement, formula: Formula) -> None:
        draft, own = self.draft, self.names[statement.name.lower()]
        if statement.kind is Kind.EQUATION:
            draft.equations[own] = formula
        elif statement.kind is Kind.DERIVED and (moving := draft.moving(formula) - draft.steady):
            raise InputError(f"a derived parameter (!) that depends on {min(moving)} is not supported.")
        else:
            draft.definitions[own] = formula

    def _add_output(self, statement: Statement, formula: Formula) -> None:
        """An aux quantity often has the name of the fixed one that it shows."""
        draft, own = self.draft, self.names.get(statement.name.lower())
        if formula.text != own or own in draft.equations or own in draft.outputs:
            own = draft.renamed(statement.name)
            draft.definitions[own], draft.lines[own] = formula, statement.line
        draft.outputs.append(own)

    def _state(self, written: str) -> str:
        if (own := self.names.get(written.lower())) not in self.draft.equations:
            raise InputError(f"{written} has no differential equation, so it cannot have an initial value.")
        return own

    def _set_starts(self, translate: Translator) -> None:
        """The last value of each state holds. x(0)= also gives the past, which is otherwise zero."""
        draft = self.draft
        has_delays = "delay" in draft.lines
        draft.history = dict.fromkeys(draft.equations if has_delays else (), ZERO)
        for statement in self.statements:
            with at_line(statement.line):
                for key, value in _pairs(statement.text) if statement.kind is Kind.INITIAL else ():
                    draft.starts[self._state(key)] = _plain_number(key, value)
                if statement.kind is not Kind.START:
                    continue
                own, text = self._state(statement.name), "".join(statement.text.split())
                draft.starts[own] = _leading_number(text) if has_delays else _plain_number(statement.name, text)
                if has_delays:
                    draft.history[own] = translate(statement.line, text)
        self._set_array_starts(translate)
        if has_delays:
            self._note_the_past()

    def _set_array_starts(self, translate: Translator) -> None:
        """XPPAUT evaluates these formulas last, wherever they stand, and before any fixed quantity has a value."""
        draft, statements = self.draft, self.of_kind[Kind.ARRAY_START]
        members = {self.names.get(statement.name.lower()) for statement in statements}
        unset = members.union(self._names_of(Kind.FIXED))
        for statement in statements:
            with at_line(statement.line):
                state, formula = self._state(statement.name), translate(statement.line, statement.text)
                if early := sorted(draft.needs(formula.names) & unset):
                    raise InputError(
                        f"the start of {state} uses {early[0]}, which XPPAUT has not computed by then. "
                        "Write it with numbers and parameters."
                    )
                draft.starts[state] = formula

    def _note_the_past(self) -> None:
        draft = self.draft
        past = {own: draft.value_of(formula) for own, formula in draft.history.items()}
        if jumps := [own for own, value in past.items() if value != draft.value_of(name(own))]:
            each = brief_listing(f"{state} from {past[state]:g} to {draft.value_of(name(state)):g}" for state in jumps)
            draft.notes.add(
                f"As in XPPAUT, the past is zero unless x(0)= gives it, and x(0)= starts x at a plain number. "
                f"So a run begins with a jump: {each}."
            )
        if "delay" not in self.options:
            draft.notes.add("Without @ delay=, XPPAUT would ignore the delays. They are kept here.")
