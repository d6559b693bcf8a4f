"""Periodic piecewise polynomials on a mesh of [0, 1], given by their values at the Radau points of each interval.

Radau collocation is L-stable, so a stiff direction gets the tiny multiplier that it should. The functions here serve
NumPy and JAX alike.
"""

from typing import NamedTuple

import numpy as np

from .._numerics.radau import DEGREE, FIT, NODES, POWERS, SLOPE, WEIGHTS
from .._support.arrays import Flags, Floats, Integers, Scalar, Vector
from .._support.tracing import namespace

_GRID = np.linspace(-1, 1, 13)
# An extreme is sought in this many pieces, which have the best values on the grid.
_CANDIDATES = 3


class Orbit(NamedTuple):
    """Coordinates as (interval, node, state), the widths of the intervals, and the logarithm of the period."""

    u: Floats
    widths: Vector
    log_period: Scalar

    @property
    def phases(self) -> Floats:
        """The place of each node in [0, 1]."""
        return phases(self.widths)

    @property
    def weights(self) -> Floats:
        """The share of the period that each node stands for, as (interval, node, 1)."""
        return self.widths[:, None, None] * WEIGHTS[None, :, None]

    def mean(self, values: Floats) -> Floats:
        """The time average of values at the nodes."""
        return (self.weights * values).sum(axis=(0, 1))

    @property
    def amplitude(self) -> Floats:
        """The root-mean-square distance from the mean."""
        return self.mean((self.u - self.mean(self.u)[None, None]) ** 2).sum() ** 0.5


class Pieces(NamedTuple):
    """An orbit as smooth polynomials, each by its start and its nodes. A state may jump from one to the next.

    A piece `is_free` unless it slides along a switch.
    """

    u: Floats
    starts: Vector
    widths: Vector
    is_free: Flags

    @classmethod
    def of(cls, orbit: Orbit) -> "Pieces":
        """The intervals of a smooth orbit."""
        return cls(
            with_starts(orbit.u), orbit.widths.cumsum() - orbit.widths, orbit.widths, np.ones(len(orbit.u), bool)
        )

    @property
    def phases(self) -> Floats:
        """The place of each node in [0, 1]."""
        return self.starts[:, None] + self.widths[:, None] * NODES[None]

    def mean(self, values: Floats) -> Floats:
        """The time average of values at the nodes."""
        return (self.widths[:, None, None] * WEIGHTS[None, :, None] * values).sum(axis=(0, 1))

    def at(self, where: Floats) -> Floats:
        """In NumPy, the values at some places in [0, 1]."""
        k = np.maximum(np.searchsorted(self.starts, where) - 1, 0)
        s = np.clip(2 * (where - self.starts[k]) / (self.widths[k] + np.finfo(float).tiny) - 1, -1, 1)
        # With the places last, each step of Horner's rule is one long loop.
        *lower, values = (FIT @ self.u).transpose(1, 2, 0).take(k, axis=2)
        for coefficient in lower[::-1]:
            values = values * s + coefficient
        return np.moveaxis(values, 0, -1)

    def shares_needed(self, widths: Vector, target: float) -> np.ndarray:
        """In NumPy, `shares_needed` for each interval of the mesh from which the pieces were cut."""
        interval = _located(widths, self.starts + self.widths / 2)[0]
        return np.bincount(interval, _parts(self.u, target), len(widths))

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        """The true minimum and maximum of each coordinate, between the nodes too."""
        depth, height = _largest(namespace(self.u).concatenate([-self.u, self.u], axis=2)).reshape(2, -1)
        return -depth, height


def phases(widths: Vector) -> Floats:
    """The nodes of a mesh."""
    return widths.cumsum()[:, None] + widths[:, None] * (NODES - 1)[None]


def starts(u: Floats) -> Floats:
    """The first point of each interval, which is the last node of the one before."""
    return namespace(u).concatenate([u[-1:, -1], u[:-1, -1]])


def with_starts(u: Floats) -> Floats:
    """Each interval's start and nodes."""
    return namespace(u).concatenate([starts(u)[:, None], u], axis=1)


def _located(widths: Vector, where: Floats) -> tuple[Integers, Floats]:
    """The interval that holds each of some places, and the powers of the place within it."""
    xp, edges = namespace(widths, where), widths.cumsum()
    k = xp.minimum(xp.searchsorted(edges, where).astype(int), len(widths) - 1)
    s = 2 * (where - xp.asarray(edges)[k]) / xp.asarray(widths)[k] + 1
    return k, xp.vander(s.ravel(), DEGREE + 1, increasing=True).reshape(*s.shape, -1)


def interpolate(u: Floats, widths: Vector, where: Floats) -> Floats:
    """The values at some phases in [0, 1]."""
    xp, (k, powers) = namespace(u, widths, where), _located(widths, where)
    return xp.einsum("...p,...pn->...n", powers, xp.asarray(FIT @ with_starts(u))[k])


def stencil(widths: Vector, where: Floats) -> tuple[Integers, Floats, Floats]:
    """For each of some places: its interval's nodes, counted from the mesh's start, and their weights in the value
    and in the slope."""
    xp, (k, powers) = namespace(widths, where), _located(widths, where)
    nodes = DEGREE * k[..., None] + np.arange(DEGREE + 1).reshape(*[1] * k.ndim, -1)
    return nodes, xp.tensordot(powers, FIT, 1), xp.tensordot(powers, SLOPE @ FIT, 1) / xp.asarray(widths)[k][..., None]


def shares_needed(u: Floats, target: float = 1e-6, closed: bool = True) -> Floats:
    """Into how many parts to cut each interval, so that the highest terms fall to `target`. The error is far less."""
    shares = _parts(with_starts(u), target)
    return shares if closed else namespace(u).concatenate([shares[1:2], shares[1:]])


def _parts(values: Floats, target: float) -> Floats:
    top = namespace(values).abs(FIT[-2:] @ values).max(axis=2) / 2.0 ** (DEGREE - 1)
    return ((top[:, 1] + 0.1 * top[:, 0] + 1e-300) / target) ** (1 / DEGREE)


def even_mesh(shares: Vector, widths: Vector, count: int) -> Floats:
    """A mesh of `count` intervals, of which each old one gets its share."""
    xp = namespace(shares, widths)
    density = xp.log(shares / widths)
    share = widths * xp.exp(0.5 * density + 0.25 * (xp.roll(density, 1) + xp.roll(density, -1)))
    share = share / share.sum() + 0.1 * widths
    zero = xp.zeros(1)
    edges = xp.interp(
        np.linspace(0, 1, count + 1),
        xp.concatenate([zero, share.cumsum() / share.sum()]),
        xp.concatenate([zero, widths.cumsum()]),
    )
    return xp.diff(edges) / edges[-1]


def remeshed(orbit: Orbit, count: int | None = None, shares: Vector | None = None) -> Orbit:
    """The same curve on a mesh that spreads the error evenly."""
    widths = even_mesh(shares_needed(orbit.u) if shares is None else shares, orbit.widths, count or len(orbit.widths))
    return Orbit(interpolate(orbit.u, orbit.widths, phases(widths)), widths, orbit.log_period)


def _largest(u: Floats) -> Floats:
    xp, n = namespace(u), u.shape[2]
    coefficients = FIT @ u
    on_grid = (_GRID[:, None] ** POWERS) @ coefficients
    best = xp.argsort(-on_grid.max(axis=1), axis=0)[:_CANDIDATES].ravel()
    columns = np.arange(len(best)) % n
    own, s = coefficients[best, :, columns], xp.asarray(_GRID)[xp.argmax(on_grid[best, :, columns], axis=1)]
    first = own @ SLOPE.T / 2
    second = first @ SLOPE.T / 2
    for _ in range(3):
        powers = xp.vander(s, DEGREE + 1, increasing=True)
        bend = (second * powers).sum(axis=1)
        s = xp.clip(s - (first * powers).sum(axis=1) / xp.where(bend < -1e-12, bend, -np.inf), -1.0, 1.0)
    values = (own * xp.vander(s, DEGREE + 1, increasing=True)).sum(axis=1).reshape(-1, n)
    return xp.take_along_axis(values, xp.argmax(values, axis=0)[None], axis=0)[0]
