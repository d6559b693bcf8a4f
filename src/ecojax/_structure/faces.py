"""Listing the invariant faces that can hold an equilibrium."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from .structure import Structure

ALL_FACES_UP_TO = 12
MOST_FACES = 256
# Growing faces one state at a time is given up once this many have been seen.
_MOST_SEEN = 4 * MOST_FACES


class Faces(NamedTuple):
    """The faces to search, smallest first, and whether none was left out."""

    masks: np.ndarray
    exhaustive: bool

    @property
    def notes(self) -> list[str]:
        """A remark if some were left out."""
        limits = (
            f"The limits are {ALL_FACES_UP_TO} populations that can be absent on their own, and {MOST_FACES} faces."
        )
        return (
            [] if self.exhaustive else [f"The search was not exhaustive: it covered {len(self.masks)} faces. {limits}"]
        )


def invariant_faces(structure: Structure, within: np.ndarray, filled: Sequence[np.ndarray] | np.ndarray = ()) -> Faces:
    """The invariant faces inside one, without those on which some population provably never rests.

    Where they are many, only those count that have some of each `filled` set of states.
    """
    smallest, alone = structure.closure(np.zeros_like(within)), np.eye(len(within), dtype=bool)
    units = _units(structure, smallest, within)
    if 2 ** len(units) > MOST_FACES:
        for states in (own & within for own in filled if (own & within).any()):
            smallest = np.asarray(structure.closure(smallest | alone[states]).all(axis=0))
        units = _units(structure, smallest, within & ~structure.followers(smallest, within))
    if len(units) <= ALL_FACES_UP_TO:
        choices = np.array(list(product([0, 1], repeat=len(units))), int).reshape(2 ** len(units), len(units))
        faces, exhaustive = structure.closure(np.unique(smallest | (choices @ units > 0), axis=0)), True
    else:
        faces, exhaustive = _grown(structure, smallest, units)
    faces = np.unique(np.vstack([faces, structure.closure(within)]), axis=0)
    faces = faces[structure.may_rest(faces) & ~(faces & ~within).any(axis=1)]
    faces = faces[np.argsort(faces.sum(axis=1), kind="stable")]
    if len(faces) > MOST_FACES:
        return Faces(np.concatenate([faces[: MOST_FACES // 2], faces[-MOST_FACES // 2 :]]), False)
    return Faces(faces, exhaustive)


def _units(structure: Structure, smallest: np.ndarray, founders: np.ndarray) -> np.ndarray:
    """The faces that single states bring about. Every invariant face is a union of them."""
    units = np.unique(structure.closure(smallest | np.eye(len(founders), dtype=bool)[founders]), axis=0)
    return units[(units != smallest).any(axis=1)]


def _grown(structure: Structure, smallest: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, bool]:
    """The faces that are reached by adding one unit at a time, and whether those are all.

    When they become too many, only those that may hold an equilibrium are grown further.
    """
    seen, frontier, exhaustive = {tuple(smallest)}, smallest[None], True
    while len(frontier):
        if len(seen) > MOST_FACES:
            frontier, exhaustive = frontier[structure.may_rest(frontier)], False
        if len(seen) > _MOST_SEEN or not len(frontier):
            break
        larger = structure.closure(np.unique((frontier[:, None] | units[None]).reshape(-1, len(smallest)), axis=0))
        new = sorted(set(map(tuple, larger)) - seen)
        seen.update(new)
        frontier = np.array(new, dtype=bool).reshape(-1, len(smallest))
    return np.array(sorted(seen)), exhaustive
