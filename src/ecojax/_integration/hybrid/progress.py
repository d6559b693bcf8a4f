"""What the solver carries from step to step."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._support.arrays import Count, Flag, Mask, Scalar, State, Vector
from ..accuracy import Accuracy
from ..coordinates import Arguments
from ..polynomials import Piece
from ..saving import Status
from .equations import Equations, Mode, System

# No step is shorter than this share of the time, or than the next.
_BLUR, _SHORTEST = 1e-14, 1e-200
# What is pending when nothing is, and when the mode is only to be looked over.
NOTHING, REVIEW = -2, -1
# The level of a condition that has been met, and whose event is still to happen at this instant.
OWED = -2.0


class Solver(NamedTuple):
    """A system with its arguments and error control. If it `is_stiff`, every step uses the Jacobian."""

    system: System
    args: Arguments
    accuracy: Accuracy
    is_stiff: Flag

    @property
    def base(self) -> Equations:
        """The model's own equations."""
        return self.system.base

    def clock(self, t: Scalar) -> Scalar:
        """The size of a time, by which its rounding error goes."""
        return jnp.abs(self.args.numbers[-1]) + jnp.abs(t)


class Pending(NamedTuple):
    """The guard or clock at which the last step ended, and whether a guard failed as soon as that step began."""

    cause: Count
    is_prompt: Flag


class Landing(NamedTuple):
    """The time of the last change, and the state after it. A later change of coordinates may lose a deep logarithm."""

    t: Scalar
    y: Vector
    log: Mask


class Record(NamedTuple):
    """What has happened so far.

    Attributes:
        fired: When each switch last changed, and `latest` is the last that did.
        changes, counted_since: The changes that the state has set off since a time.
        emptied: When each population last reached zero, or infinity.
        culprit: The state, switch or input that a failure is about.
        struggles: How often Picard's iteration has failed.
    """

    fired: Vector
    latest: Count
    changes: Count
    counted_since: Scalar
    emptied: State
    culprit: Count
    struggles: Count


class Progress(NamedTuple):
    """A point of a trajectory, the length of the next step, and the last step's piece with its mode.

    The `guide` is a polynomial from which the next stages are guessed.
    """

    t: Scalar
    y: Vector
    mode: Mode
    size: Scalar
    pending: Pending
    landing: Landing
    piece: Piece
    piece_mode: Mode
    guide: Piece
    budget: Scalar
    status: Count
    record: Record

    def failing(self, fails: Flag, status: Status, culprit: Count = 0) -> "Progress":
        """The same with a status, if it fails and has none yet."""
        fails &= self.status == Status.OK
        record = self.record._replace(culprit=jnp.where(fails, culprit, self.record.culprit))
        return self._replace(status=jnp.where(fails, status, self.status), record=record)


def blur(solver: Solver, progress: Progress) -> Scalar:
    """The time within which nothing is resolved."""
    return _BLUR * (solver.clock(progress.t) if solver.base.switching.is_timed else progress.t) + _SHORTEST
