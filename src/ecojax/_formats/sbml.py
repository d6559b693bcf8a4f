"""An SBML model as a draft.

Each species, compartment, parameter and named stoichiometry is a *quantity*. It becomes a definition if a rule assigns
it, a state if anything else changes it, and otherwise a parameter. Each reaction's rate is a definition.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Set
from typing import Any

from .._support.errors import InputError
from .draft import Draft, at_line
from .formulas import ONE, ZERO, Formula, joined, name, negative, number
from .mathml import Translator
from .sbml_document import read_document
from .sbml_events import add_events
from .sbml_past import add_history, constants_of, refuse_delayed_rates


def read_sbml(text: str, values: Mapping[str, Any], events: bool) -> tuple[Draft, dict[str, Any]]:
    """The draft with other values of some parameters, and those of the `values` that name none."""
    document = read_document(text)
    if not events:
        document.getModel().getListOfEvents().clear()
    reader, rest = _read(document.getModel(), values, frozenset())
    refuse_delayed_rates(reader.draft, reader.translator)
    # Only a whole draft tells which names are constant. If one of those is delayed, a second reading drops that delay.
    constants = constants_of(reader.draft) if reader.translator.delayed else set()
    if not constants.isdisjoint(reader.translator.delayed):
        reader, rest = _read(document.getModel(), values, constants - reader.translator.expressions)
    add_history(reader.draft, reader.translator)
    reader.settle_constants()
    return reader.draft, rest


def _read(model: Any, values: Mapping[str, Any], constants: Set[str]) -> tuple["_Reader", dict[str, Any]]:
    reader = _Reader(model, constants)
    rest = reader.draft.change(values)
    add_events(reader.draft, reader.model, reader.translator, reader.assigned_by_event)
    reader.define_rates()
    return reader, rest


def _references(reaction: Any) -> Iterator[tuple[int, Any]]:
    """The reactants and products, each with its sign."""
    yield from ((-1, own) for own in reaction.getListOfReactants())
    yield from ((1, own) for own in reaction.getListOfProducts())


def _by_id(elements: list[tuple[str, Any]], problem: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, element in elements:
        if found.setdefault(key, element) is not element:
            with at_line(element.getLine()):
                raise InputError(f"{key} {problem}.")
    return found


class _Reader:
    """All but the events. Its tables are by SBML's ids."""

    def __init__(self, model: Any, constants: Set[str]) -> None:
        self.model, self.draft = model, Draft()
        reactions = list(model.getListOfReactions())
        self.species = {own.getId(): own for own in model.getListOfSpecies()}
        named = [own for reaction in reactions for _, own in _references(reaction) if own.isSetId()]
        named = named if model.getLevel() > 2 else []
        elements = [*self.species.values(), *model.getListOfCompartments(), *model.getListOfParameters(), *named]
        _by_id([(own.getId(), own) for own in (*model.getListOfSpecies(), *reactions)], "is defined twice")
        self.quantities = _by_id([(own.getId(), own) for own in (*elements, *reactions)], "is defined twice")
        self.names = self.draft.reserve(self.quantities)
        self.draft.lines |= {self.names[key]: own.getLine() for key, own in self.quantities.items()}
        for reaction in reactions:
            del self.quantities[reaction.getId()]
        functions = {own.getId(): own for own in model.getListOfFunctionDefinitions()}
        symbols = {key: name(ours) for key, ours in self.names.items()}
        self.translator = Translator(self.draft, symbols, functions, constants)

        self._refuse_unsupported()
        self.rules = self._targets([(own.getVariable(), own) for own in model.getListOfRules()], "rule")
        assignments = [(own.getSymbol(), own) for own in model.getListOfInitialAssignments()]
        self.assignments = self._targets(assignments, "initial assignment")
        self.pulsed = {own.getVariable() for e in model.getListOfEvents() for own in e.getListOfEventAssignments()}
        self.amounts: dict[str, str] = {}  # the state of each species that is followed by its amount
        self.flows: dict[str, list[tuple[int, Formula]]] = defaultdict(list)
        for reaction in reactions:
            with at_line(reaction.getLine()):
                self._add_reaction(reaction)
        for key, element in self.quantities.items():
            with at_line((self.rules.get(key) or self.assignments.get(key) or element).getLine()):
                self._add_quantity(key, element)

    def _refuse_unsupported(self) -> None:
        for rule in self.model.getListOfRules():
            if rule.isAlgebraic():
                with at_line(rule.getLine()):
                    raise InputError("an algebraic rule is not supported. Solve it for one of its quantities.")
        for constraint in self.model.getListOfConstraints():
            self.draft.notes.add(f"The constraint in line {constraint.getLine()} changes no value, and is not checked.")

    def _targets(self, elements: list[tuple[str, Any]], what: str) -> dict[str, Any]:
        """Some rules or assignments by their quantity. One without math says nothing."""
        for key, element in elements:
            if key not in self.quantities:
                with at_line(element.getLine()):
                    raise InputError(f"this {what} is for {key}, which is not defined in the model.")
        return _by_id([pair for pair in elements if pair[1].isSetMath()], f"has a second {what}")

    def _symbol(self, key: str) -> Formula:
        if key not in self.quantities:
            raise InputError(f"{key} is not defined in the model.")
        return name(self.names[key])

    def _add_reaction(self, reaction: Any) -> None:
        key, law = reaction.getId(), reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            raise InputError(f"{key} is a fast reaction, which is not supported.")
        if law is None or not law.isSetMath():
            raise InputError(f"the reaction {key} has no kinetic law.")
        local = {}
        for parameter in map(law.getParameter, range(law.getNumParameters())):
            own = self.draft.fresh(f"{key}_{parameter.getId()}")
            local[parameter.getId()], self.draft.lines[own] = name(own), parameter.getLine()
            self.draft.starts[own] = self._stated(parameter)
        with at_line(law.getLine()):
            self.draft.definitions[self.names[key]] = self.translator(law, local)
        for sign, reference in _references(reaction):
            if reference.getSpecies() not in self.species:
                raise InputError(f"{reference.getSpecies()} is not a species of the model.")
            count, rate = self._stoichiometry(reference), name(self.names[key])
            self.flows[reference.getSpecies()].append((sign, rate if count == ONE else joined("*", count, rate)))

    def _stoichiometry(self, reference: Any) -> Formula:
        if self.model.getLevel() > 2 and reference.isSetId():
            return self._symbol(reference.getId())
        if reference.isSetStoichiometryMath():
            return self.translator(reference.getStoichiometryMath())
        return self._stated(reference)

    def _size(self, species: Any) -> Formula | None:
        """What the amount of a species is divided by to give its value, or None if that is its amount."""
        compartment = self.quantities.get(species.getCompartment())
        if compartment is None or compartment.getElementName() != "compartment":
            raise InputError(f"{species.getCompartment()} is not a compartment of the model.")
        is_amount = species.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0
        return None if is_amount else self._symbol(species.getCompartment())

    def _stated(self, element: Any) -> Formula:
        """The value that an element's attributes give it."""
        kind = element.getElementName()
        if kind == "compartment" and (element.isSetSize() or self.model.getLevel() == 1):
            return number(element.getSize())
        if kind == "compartment":
            self.draft.notes.add(f"The compartment {element.getId()} has no size, which is taken as 1.")
            return ONE
        if kind in ("species", "specie"):
            return self._stated_of_species(element)
        if kind in ("speciesReference", "specieReference"):
            if self.model.getLevel() > 2 and not element.isSetStoichiometry():
                raise InputError(f"{element.getSpecies()} has no stoichiometry in this reaction.")
            return number(element.getStoichiometry() / element.getDenominator())
        if not element.isSetValue():
            raise InputError(f"the parameter {element.getId()} has no value.")
        return number(element.getValue())

    def _stated_of_species(self, species: Any) -> Formula:
        is_amount, size = self._size(species) is None, self._symbol(species.getCompartment())
        if species.isSetInitialAmount():
            value, operator = species.getInitialAmount(), "" if is_amount else "/"
        elif species.isSetInitialConcentration():
            value, operator = species.getInitialConcentration(), "*" if is_amount else ""
        else:
            raise InputError(f"the species {species.getId()} has no initial amount or concentration.")
        return joined(operator, number(value), size) if operator and value else number(value)

    def _add_quantity(self, key: str, element: Any) -> None:
        draft, own, rule = self.draft, self.names[key], self.rules.get(key)
        reacts = key in self.flows and not element.getBoundaryCondition()
        if reacts and (rule is not None or element.getConstant()):
            raise InputError(f"reactions change {key}, so it can neither be constant nor have a rule.")
        if rule is not None:
            draft.lines[own] = rule.getLine()
        if rule is not None and rule.isAssignment():
            draft.definitions[own] = self.translator(rule)
            return draft.outputs.append(own)
        start = self.translator(self.assignments[key]) if key in self.assignments else self._stated(element)
        if rule is None and key in self.assignments:
            draft.lines[own] = self.assignments[key].getLine()
        size = self._size(element) if key in self.species else None
        if rule is None and size is not None and self._changes(element.getCompartment()):
            # The amount is what a change of size leaves alone.
            amount = self.amounts[key] = draft.fresh(f"{own}_amount")
            draft.definitions[own], draft.lines[amount] = joined("/", name(amount), size), element.getLine()
            draft.notes.add(f"{own} is in a compartment whose size may change, so its amount {amount} is followed.")
            draft.outputs.append(own)
            own, start, size = amount, joined("*", start, size), None
        draft.starts[own] = start
        if rule is not None:
            draft.equations[own] = self.translator(rule)
        elif reacts:
            draft.equations[own] = self._net_flow(element, size)
        elif key in self.pulsed:
            draft.make_steady(own)
        elif key not in self.amounts and (key in self.species or key in self.assignments):
            draft.outputs.append(own)

    def _changes(self, key: str) -> bool:
        return key in self.rules or key in self.pulsed

    def _net_flow(self, species: Any, size: Formula | None) -> Formula:
        (sign, total), *others = sorted(self.flows[species.getId()], key=lambda flow: -flow[0])
        total = total if sign > 0 else negative(total)
        for sign, flow in others:
            total = joined("+" if sign > 0 else "-", total, flow)
        if factor := species.getConversionFactor() or self.model.getConversionFactor():
            total = joined("*", self._symbol(factor), total)
        return total if size is None else joined("/", total, size)

    def assigned_by_event(self, key: str, value: Formula) -> tuple[str, Formula]:
        """The state that an event changes by giving a quantity a value, and that state's new value."""
        own = self._symbol(key).text
        if key in self.amounts:
            return self.amounts[key], joined("*", value, self._symbol(self.species[key].getCompartment()))
        if own not in self.draft.equations:
            raise InputError(f"{key} has an assignment rule, so no event can set it.")
        return own, value

    def define_rates(self) -> None:
        """Give their definitions to the rates of change that some formula uses, and check what events do to sizes."""
        draft = self.draft
        for own, rate in self.translator.rates.items():
            with at_line(draft.lines[rate]):
                if own in draft.definitions:
                    raise InputError(f"the rateOf {own} is not supported, since a formula gives its value.")
            draft.definitions[rate] = draft.equations.get(own, ZERO)
        for key, species in self.species.items():
            size = self._size(species)
            if size is None or key in self.rules and self.rules[key].isAssignment():
                continue
            jumps = draft.moving(size) & {self.amounts.get(own) or self.names.get(own) for own in self.pulsed}
            if jumps and (key in self.rules or self._is_set_with(key, jumps)):
                with at_line(species.getLine()):
                    raise InputError(
                        f"an event resizes the compartment of {key} while that event or a rate rule sets its "
                        "concentration, which is not supported."
                    )

    def _is_set_with(self, key: str, others: set[str]) -> bool:
        return any(self.amounts.get(key) in own["set"] and others & own["set"].keys() for own in self.draft.events)

    def settle_constants(self) -> None:
        """A constant that is assigned from other constants goes on following them."""
        draft = self.draft
        for own in [self.names[key] for key in self.assignments if key not in self.amounts]:
            start = draft.starts.get(own)
            if own in draft.equations or start is None or not start.names:
                continue
            if not draft.moving(start):
                draft.definitions[own] = draft.starts.pop(own)
