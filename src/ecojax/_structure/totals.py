"""The values of the conserved sums, and removing those sums from a linear problem."""

import enum
from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from .._models.base import Model
from .._models.family import Family
from .._support.arrays import Integers, Mask, Matrix, State, Theta, Vector
from .._support.tables import show
from .._support.tracing import namespace
from .laws import Laws, name_of_law

# A weight that elimination has left this small beside the law's largest is rounding error.
_ELIMINATED = 1e-12
# More conserved sums than this are counted, and not listed.
_MOST_NOTES = 6


class Origin(enum.Enum):
    """Where the totals come from, in the words of a note."""

    START = "that of start"
    INITIAL = "that of the initial state"
    PARAMETER = "the parameter N"
    ARBITRARY = "arbitrary; pass start= for another"


class Reference(NamedTuple):
    """A state that has the wanted totals. Entry k is theta[places[k]], or `values[k]` if that place is negative."""

    values: State
    places: Integers

    @classmethod
    def fixed(cls, x: State) -> "Reference":
        """The totals of x, whatever the model's numbers."""
        return cls(x, np.full(x.shape[-1], -1))

    @classmethod
    def initial(cls, family: Family) -> "Reference":
        """The totals of the model's initial state."""
        return cls(np.zeros(family.n), family.first_initial + np.arange(family.n))

    def state(self, theta: Theta) -> State:
        """The state."""
        xp = namespace(self, theta)
        return xp.where(self.places < 0, self.values, xp.take(theta, xp.maximum(self.places, 0), axis=-1))


def reference_for(model: Model, family: Family, laws: Laws, start: np.ndarray | None) -> tuple[Reference, Origin]:
    """Totals from `start`, or else from the initial state, or else from a parameter N, or else of 1."""
    # Where a parameter follows the initial state, the totals must move with it in any other model too.
    parameters_follow = not model._following.issubset(model.states)
    if start is not None and not (parameters_follow and np.array_equal(start, model.initial)):
        return Reference.fixed(start), Origin.START
    if model.initial is not None:
        return Reference.initial(family), Origin.INITIAL
    weights = np.asarray(laws.fixed)
    reference = Reference.fixed(np.zeros(family.n))
    if laws.number == 1 and np.ndim(model.parameters.get("N", ())) == 0:
        reference.places[np.argmax(weights[0] != 0)] = family.locate("N")[1]  # type: ignore[index]
        return reference, Origin.PARAMETER
    for law in weights:
        # The first weight is 1 whatever the parameters. Only the last state is sure to be in no other law.
        first, *_, last = np.repeat(np.flatnonzero(law), 2)
        own = first if np.count_nonzero(weights[:, first]) == 1 else last
        reference.values[own] = 1 / law[own]  # type: ignore[index]
    return reference, Origin.ARBITRARY


def total_notes(
    family: Family, laws: Laws, reference: Reference, origin: Origin, theta: np.ndarray, free: Sequence[int] = ()
) -> list[str]:
    """What to tell the user about each conserved sum. `free` has the places in theta that are being varied."""
    notes = []
    for law in _plainest(np.asarray(laws.weights(theta))):
        total = f"The results are for the total {show(law @ reference.state(theta))}, which is {origin.value}."
        if np.isin(reference.places[law != 0], free).any():
            total = f"Its total is {origin.value}, and so varies here."
        held = " from one constant past to another, with what the delays hold" * (laws.plain is not None)
        notes.append(f"{name_of_law(family.states, law)} is conserved{held}. {total}")
    if len(notes) > _MOST_NOTES:
        return [*notes[:2], f"So are {len(notes) - 2} more sums. Each total is {origin.value}."]
    return notes


def _plainest(weights: np.ndarray) -> np.ndarray:
    """The same laws, with negative weights cleared where adding another law does that."""
    rows = weights.copy()
    for k, other in [*permutations(range(len(rows)), 2)] * 2:
        if (shared := (rows[k] < 0) & (rows[other] > 0)).any():
            added = rows[k] + rows[other] * np.max(-rows[k, shared] / rows[other, shared])
            added[np.abs(added) < _ELIMINATED * np.abs(added).max()] = 0.0
            rows[k] = added if (added < 0).sum() < (rows[k] < 0).sum() else rows[k]
    return rows


class Pins(NamedTuple):
    """Some laws, each solved for one state, its pivot. All is in coordinates u whose changes are dx / widths.

    Attributes:
        pivots: For each law, a row that is 1 at its pivot and 0 elsewhere.
        slopes: The law's gradient in u, scaled to 1 at its own pivot. It is 0 at the other pivots.
        mixing: What turns errors in the totals into errors of the pivots' coordinates.
    """

    pivots: Matrix
    slopes: Matrix
    mixing: Matrix

    @property
    def free(self) -> Mask:
        """The states that are no pivot."""
        return self.pivots.sum(axis=-2) == 0

    def misses(self, errors: Vector) -> State:
        """For each pivot, by how much its coordinate is too large if the sums are too large by `errors`."""
        by_law = (self.mixing * errors[..., None, :]).sum(axis=-1)
        return (self.pivots * by_law[..., None]).sum(axis=-2)

    @property
    def constraint(self) -> Matrix:
        """The derivative of `misses` in u."""
        return self.pivots.swapaxes(-1, -2) @ self.slopes

    def reduced(self, matrix: Matrix) -> Matrix:
        """A Jacobian at fixed totals. The rows and columns of the pivots become zero."""
        free = self.free.astype(float)
        return (matrix - matrix @ self.constraint) * free[..., :, None] * free[..., None, :]


def pins_of(laws: Laws, theta: Theta, present: Mask, widths: State) -> Pins:
    """`pin` for some laws. A pivot stands for a rate that the others imply, so it is one of the instant sums."""
    given = None if laws.plain is None else pin(laws.plain.weights(theta), present, widths).pivots
    return pin(laws.weights(theta), present, widths, given)


def pin(weights: Matrix, present: Mask, widths: State, given: Matrix | None = None) -> Pins:
    """Solve each law for the state that contributes most to it, which keeps the digits of the rare ones.

    A law with no state that is present is solved for an absent one. NumPy takes batches. The pivots can be `given`.
    """
    xp, (count, n) = namespace(weights, present, widths), weights.shape[-2:]
    if not count and widths.ndim == present.ndim == 1 and weights.ndim == 2:
        return Pins(weights, weights, weights[:, :0])
    batch = np.broadcast_shapes(weights.shape[:-2], present.shape[:-1], widths.shape[:-1])
    rows = xp.broadcast_to(weights, (*batch, count, n))
    mixing = xp.broadcast_to(xp.eye(count), (*batch, count, count))
    if not count:
        return Pins(rows, rows, mixing)
    chosen, is_there = [], present.astype(float)
    for law in range(count):
        row, largest = rows[..., law, :], xp.abs(weights[..., law, :]).max(axis=-1, keepdims=True)
        score = xp.where(xp.abs(row) > _ELIMINATED * largest, xp.abs(row) * widths * is_there, -1.0)
        pivot = (np.arange(n) == xp.argmax(score, axis=-1)[..., None]).astype(float)
        pivot = pivot if given is None else given[..., law, :]
        column = (rows * pivot[..., None, :]).sum(axis=-1)
        factors = (column / column[..., law, None] * (1 - np.eye(count)[law]))[..., None]
        rows = rows - factors * rows[..., law, None, :]
        mixing = mixing - factors * mixing[..., law, None, :]
        chosen.append(pivot)
    pivots, scaled = xp.stack(chosen, axis=-2), rows * widths[..., None, :]
    own = (scaled * pivots).sum(axis=-1, keepdims=True)
    same_side = present[..., None, :] == ((pivots * is_there[..., None, :]).sum(axis=-1, keepdims=True) > 0)
    return Pins(pivots, xp.where(same_side, scaled / own, 0.0), mixing / own)
