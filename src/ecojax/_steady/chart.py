"""Coordinates on one face of the orthant, in which units do not matter.

A population that is present is x = exp(u), a signed state is x = scale sinh(u), and an absent one is exactly zero.
"""

import enum
from typing import NamedTuple

import jax
import numpy as np

from .._models.family import Family
from .._models.regions import Region
from .._structure.laws import Laws
from .._structure.structure import Structure
from .._structure.totals import Pins, Reference, pins_of
from .._support.arrays import Mask, Matrix, Scalar, State, Theta, Vector
from .._support.tracing import concrete, namespace

# Where nothing else gives a state's scale, it is this share of the largest state.
_SMALLEST_SCALE = 1e-3


@jax.tree_util.register_static
class Boundary(enum.Enum):
    """Whether slopes across a face are ordinary values, or limits. Only the second costs extra work."""

    REGULAR = enum.auto()
    SINGULAR = enum.auto()


class Chart(NamedTuple):
    """A face and its scales. Signed states are always present, and tallies never.

    Each conserved sum is solved for one state, which the field pulls at `rate` to where the sum has its total in
    `reference`. That makes equilibria and cycles isolated, and changes nothing where the totals are right.
    On a singular boundary, slopes across the face are those that `invaders` meet when they arrive alone.
    With a `region` the equations are those of that smooth piece of the model, also beyond its borders.
    """

    present: Mask
    scale: State
    invaders: Mask
    boundary: Boundary
    laws: Laws
    reference: Reference
    rate: Scalar
    region: Region | None = None

    @property
    def slides(self) -> bool:
        """Whether its region lies on a switch."""
        return self.region is not None and bool(self.region.layout.sliding)

    def piece(self, family: Family, theta: Theta) -> tuple[Family, Theta]:
        """The family and the numbers whose equations hold here."""
        return (family, theta) if self.region is None else self.region.of(family, theta, self.rate)

    def unfrozen(self) -> "Chart":
        """The same with the model's own equations, unless it slides."""
        return self if self.slides else self._replace(region=None)

    @property
    def singular(self) -> bool:
        """Whether the boundary is."""
        return self.boundary is Boundary.SINGULAR

    def state(self, family: Family, u: State) -> State:
        """The densities at coordinates u."""
        xp = namespace(self.present, self.scale, u)
        x = xp.where(self.present, xp.exp(u), 0.0)
        if not family.has_signed:
            return x
        return xp.where(family.signed, self.scale * xp.sinh(xp.where(family.signed, u, 0.0)), x)

    def coordinates(self, family: Family, x: State) -> State:
        """The coordinates of the state x."""
        xp = namespace(self.present, self.scale, x)
        logs = xp.log(xp.where(self.present & ~family.signed, x, 1.0))
        return xp.where(family.signed, xp.arcsinh(x / self.scale), logs) if family.has_signed else logs

    def widths(self, family: Family, u: State) -> State:
        """dx/du. For an absent state it is the unit in which an invader is measured."""
        xp = namespace(self.present, self.scale, u)
        widths = xp.where(self.present, xp.exp(u), self.scale)
        if not family.has_signed:
            return widths
        return xp.where(family.signed, self.scale * xp.cosh(xp.where(family.signed, u, 0.0)), widths)

    def along(self, family: Family, us: Matrix) -> tuple[Matrix, Matrix]:
        """The densities and the widths at each row of coordinates."""

        def both(u: State) -> tuple[State, State]:
            return self.state(family, u), self.widths(family, u)

        return both(us) if namespace(self, us) is np else jax.vmap(both)(us)

    def pins(self, theta: Theta, widths: State) -> Pins:
        """The conserved sums, each solved for one state."""
        return pins_of(self.laws, theta, self.present, widths)

    def excess(self, theta: Theta, x: State) -> Vector:
        """By how much each conserved sum of x is above its total."""
        return (self.laws.weights(theta) * (x - self.reference.state(theta))[..., None, :]).sum(axis=-1)

    def on(self, structure: Structure, face: Mask) -> "Chart":
        """The same scales and totals on another face, in no region."""
        nobody = np.zeros(len(face), bool)
        return self._replace(present=face, invaders=nobody, boundary=_boundary(structure, face), region=None)


def _boundary(structure: Structure, face: Mask) -> Boundary:
    known = concrete(face)
    # A face that is being traced may be any, down to the smallest.
    singular = structure.is_singular(structure.family.signed if known is None else known)
    return Boundary.SINGULAR if singular else Boundary.REGULAR


def chart_on(structure: Structure, face: Mask, scale: State, reference: Reference, rate: Scalar = 1.0) -> Chart:
    """The chart of a face."""
    nobody, rate = np.zeros(structure.family.n, bool), namespace(rate).asarray(rate, dtype=float)
    return Chart(face, scale, nobody, _boundary(structure, face), structure.laws, reference, rate)


def chart_at(structure: Structure, x: State) -> Chart:
    """The chart of the face that holds the state x, with the totals of x."""
    xp = namespace(x)
    sizes = xp.abs(x if xp is np else jax.lax.stop_gradient(x)) * structure.interior.astype(float)
    scale = xp.maximum(sizes, xp.where(sizes.max() > 0, _SMALLEST_SCALE * sizes.max(), 1.0))
    return chart_on(structure, structure.family.face_of(x), scale, Reference.fixed(x))


def typical_rate(matrix: Matrix) -> Scalar:
    """A rate of the size of a Jacobian's eigenvalues, from its cycles of up to three entries, which have no units."""
    xp = namespace(matrix)
    size = xp.abs(xp.where(xp.isfinite(matrix), matrix, 0.0))
    with np.errstate(over="ignore", invalid="ignore"):
        rate = xp.maximum(xp.sqrt(xp.max(size * size.T)), xp.cbrt(xp.max((size @ size) * size.T)))
    return xp.where(rate > 0, rate, 1.0)
