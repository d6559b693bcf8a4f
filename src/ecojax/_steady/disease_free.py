"""Choosing the disease-free equilibrium at which R0 is meant."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from .._structure.flows import downstream, linked
from .._structure.infections import susceptibles
from .._structure.structure import Structure
from .._structure.totals import Origin, Reference, total_notes
from .._structure.varied import Varied
from .._support.arrays import State
from .._support.errors import InputError
from .._support.tables import listing, named
from .._support.tracing import concrete, namespace
from .branch_problem import stability_at
from .chart import Chart
from .equilibria import NEUTRAL
from .field import linearise
from .search import Search
from .sift import Root


class DiseaseFree(NamedTuple):
    """An equilibrium with its chart, whose totals are differentiable; remarks; and whether a total was arbitrary."""

    chart: Chart
    x: np.ndarray
    notes: list[str]
    arbitrary: bool


def disease_free(varied: Varied, infected: np.ndarray) -> DiseaseFree:
    """The equilibrium without infection that no other state can invade.

    Where births do not settle it, as in a closed epidemic, it is the starting population with nobody yet infected.
    """
    theta, family, structure = concrete(varied.theta), varied.family, varied.structure
    if theta is None:
        raise InputError("Under jit, vmap or sweep, R0 needs state=, a guess for the disease-free equilibrium.")
    face = healthy_face(structure, infected)
    search = Search(replace(varied, theta=theta), within=face)
    notes = total_notes(family, search.laws, search.reference, search.origin, theta)
    arbitrary, reference = search.origin is Origin.ARBITRARY and bool(search.laws.number), search.reference
    if structure.has_own_laws(face, search.laws):
        start, arbitrary = _start(varied, search, infected)
        reference = Reference.fixed(_before_infection(structure, infected, start))
        search.laws, search.reference = structure.laws_on(face), jax.tree.map(concrete, reference)
        notes = ["Nothing in the equations fixes this state: it is the initial population, with nobody yet infected."]
    root, stable = _chosen(structure, infected, theta, search.roots(theta[None]))
    if not stable:
        notes.append("This state is not stable even without the disease, so R0 need not decide whether that spreads.")
    return DiseaseFree(root.chart._replace(reference=reference), root.x, notes, arbitrary)


def healthy_face(structure: Structure, infected: np.ndarray) -> np.ndarray:
    """All the states that can be present without bringing infection about."""
    family = structure.family
    smallest = structure.closure(np.zeros(family.n, bool))
    if (smallest & infected).any():
        raise InputError(
            f"There is no disease-free state: {listing(family.names(smallest & infected))} always has inflow. "
            "Set any import of infection to zero."
        )
    alone = structure.closure(smallest | np.eye(family.n, dtype=bool))
    face = ~(alone & infected).any(axis=1) & structure.interior
    if (forgotten := structure.interior & ~infected & ~face).any():
        raise InputError(
            f"{listing(family.names(forgotten))} can start infection with no infected state present. "
            "Name every state that carries infection, latent ones too."
        )
    if (structure.closure(face) & infected).any():
        raise InputError("The other states bring infection about between them. Name every state that carries it.")
    return face


def _start(varied: Varied, search: Search, infected: np.ndarray) -> tuple[State, bool]:
    """The state that the population starts from, and whether it had to be made up."""
    structure, family = varied.structure, varied.family
    start = search.reference.state(varied.theta)
    if search.origin is Origin.INITIAL:
        return start, False
    size = varied.model.parameters.get("N", np.ones(()))
    takers = susceptibles(structure, infected)
    empty = [group for group in linked(structure.flows, structure.interior) if not (concrete(start) * group).any()]
    shares = sum(((group & takers) / max((group & takers).sum(), 1) for group in empty), np.zeros(family.n))
    from_parameter = "N" in varied.model.parameters and not np.ndim(size) and np.count_nonzero(shares) == 1
    arbitrary = search.origin is Origin.ARBITRARY and not from_parameter
    return start + shares * (size if from_parameter else 1.0), arbitrary


def _before_infection(structure: Structure, infected: np.ndarray, start: State) -> State:
    """A state with everyone who is or has been infected given back to the susceptibles of the same population."""
    xp = namespace(start)
    takers, reached = susceptibles(structure, infected), downstream(structure.flows, infected)
    for population in linked(structure.flows, structure.interior):
        # Recovered hosts can be susceptible too. They take only if there is nobody else.
        naive = population & takers & ~reached
        receivers = naive if naive.any() else population & takers
        if not receivers.any():
            continue
        emptied = population & reached & ~receivers
        weights = xp.where((start * receivers).sum() > 0, start * receivers, receivers)
        start = start * ~emptied + (start * emptied).sum() * weights / weights.sum()
    return start * ~infected


def _chosen(structure: Structure, infected: np.ndarray, theta: np.ndarray, roots: list[Root]) -> tuple[Root, bool]:
    """The one root that is meant, and whether it is stable without the disease."""
    family = structure.family

    def margins(root: Root) -> tuple[np.ndarray, np.ndarray]:
        """Those inside the face, and those of the healthy invaders."""
        u = np.asarray(root.chart.coordinates(family, root.x))
        groups = [group for group in structure.groups(np.asarray(root.chart.present)) if not (group & infected).any()]
        found = stability_at(family, root.chart, theta, u, groups, linearise(family, root.chart, theta, u))
        inner, invasion = np.split(found.margins, [len(found.modes.values)])
        return inner, invasion

    pairs = [(root, margins(root)) for root in roots]
    pairs = [(root, own) for root, own in pairs if not (own[1] > NEUTRAL).any()] or pairs
    # With an Allee effect extinction is stable too, but it is not what is meant.
    pairs = [(root, own) for root, own in pairs if root.x.any()] or pairs
    pairs = [(root, own) for root, own in pairs if not (own[0] > NEUTRAL).any()] or pairs
    if not pairs:
        raise InputError("No disease-free equilibrium was found. If you know one, pass it as state=.")
    if len(pairs) > 1 or not pairs[0][0].isolated:
        choices = "; ".join(named(family.states, r.x) + " and others near it" * (not r.isolated) for r, _ in pairs)
        raise InputError(f"There are several disease-free equilibria to choose from: {choices}. Pass one as state=.")
    ((root, own),) = pairs
    return root, not (np.concatenate(own) > NEUTRAL).any()
