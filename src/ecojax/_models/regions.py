"""The smooth pieces of a model with switches: one side of each surface, or sliding along some of them.

Each piece is a family of its own, whose numbers are the model's and then the region's. Where it slides, Filippov's mix
of the two sides is chosen so that the surface g obeys dg/dt = -c g. That is the sliding motion on the surface, with one
more eigenvalue -c across it, so the usual searches find and follow its equilibria.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from .._graph import nodes
from .._graph.calculus import directional
from .._graph.nodes import ONE, ZERO, Node, rewritten
from .._graph.switches import beyond, bounds_of, levels_at
from .._graph.terms import as_text
from .._support.arrays import Floats, Scalar, State, Theta, Vector
from .._support.tracing import namespace
from . import algebra
from .family import Family
from .graph import Graph, values_on_face
from .switching import Switching, switching_of

# The eigenvalue across a surface is this many times the chart's rate, which no other is likely to be.
PULL = 3.7


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """The places of the parameters that are varied, whose own switches count too, and the switches that slide."""

    places: tuple[int, ...]
    sliding: tuple[int, ...] = ()


class Region(NamedTuple):
    """The level of each switch, which for one that slides is that below it. `pulls` is +1 for each that attracts.

    `units` has the typical size of each signed state, and zero for the others.
    """

    layout: Layout
    levels: Vector
    pulls: Vector
    units: State

    @property
    def key(self) -> tuple[Layout, bytes, bytes]:
        """Equal for equal regions."""
        return self.layout, (self.levels + 0.0).tobytes(), self.pulls.tobytes()

    def of(self, family: Family, theta: Theta, rate: Scalar = 1.0) -> tuple["Piece", Theta]:
        """The region's family and numbers. NumPy takes batches."""
        xp = namespace(self, theta, rate)
        parts = (theta, self.levels, PULL * rate * self.pulls)
        batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        numbers = xp.concatenate([xp.broadcast_to(part, (*batch, part.shape[-1])) for part in parts], axis=-1)
        return family.derived(self.layout, lambda: Piece(family, self.layout)), numbers

    def reading(self, family: Family, theta: Theta, x: State) -> "Reading":
        """The switches at a state, with no pull."""
        piece, numbers = self.of(family, theta, 0.0)
        program, widths = algebra.program_for(piece, readings), namespace(x).abs(x) + self.units
        return piece.apart(values_on_face(piece, program, numbers, x, 0.0, widths))


class Reading(NamedTuple):
    """For each switch its surface and the size of that one's terms; and for each that slides, the share of the upper
    side and by how much that side raises the surface's rate of change."""

    heights: Floats
    sizes: Floats
    shares: Floats
    effects: Floats


class Piece(Family):
    """A family within a region."""

    def __init__(self, family: Family, layout: Layout) -> None:
        vars(self).update(vars(family))
        self.switching = switching_of(family, layout.places)
        self.size = self.first_initial = family.size + self.switching.count + len(layout.sliding)
        rates, self.shares, self.effects = _sliding(self.switching, layout.sliding)
        self._derived = {"graph": Graph(rates, (), True)}
        self._key = (*family._key, layout)  # type: ignore[assignment]
        self._hash = hash(self._key)

    def rates(self, theta: Theta, x: State, t: Scalar = 0.0) -> jax.Array:
        return values_on_face(self, algebra.program_for(self, algebra.rates), theta, x, t)  # type: ignore[return-value]

    def apart(self, outputs: Floats) -> Reading:
        """The last axis of the outputs of `readings`, in its parts."""
        count = self.switching.count
        return Reading(*namespace(outputs).split(outputs, [count, 2 * count, 2 * count + len(self.shares)], axis=-1))


def readings(piece: Any) -> list[Node]:
    """The parts of a `Piece`'s `Reading`, one after the other."""
    return [*piece.switching.surfaces, *piece.switching.sizes, *piece.shares, *piece.effects]


def _sliding(switching: Switching, sliding: tuple[int, ...]) -> tuple[list[Node], list[Node], list[Node]]:
    """The rates, and the share and the effect of each switch that slides."""
    below, first = switching.rates, switching.first_level
    surfaces = [switching.surfaces[k] for k in sliding]

    def change(k: int) -> list[Node]:
        level = nodes.parameter(first + k)
        above = level + 1 if switching.is_stairs[k] else ONE
        rates = rewritten(below, lambda node, args: above if node is level else nodes.remake(node, args))
        return [upper - lower for upper, lower in zip(rates, below)]

    def speeds(rates: list[Node]) -> list[Node]:
        return directional(surfaces, {nodes.state(j): rate for j, rate in enumerate(rates)})

    def pull(j: int, k: int) -> Node:
        height = surfaces[j] - (nodes.parameter(first + k) + 1 if switching.is_stairs[k] else ZERO)
        return nodes.parameter(first + switching.count + j) * height

    changes = [change(k) for k in sliding]
    wanted = [-(drift + pull(j, k)) for j, (drift, k) in enumerate(zip(speeds(below), sliding))]
    rows = [list(row) for row in zip(*map(speeds, changes), wanted)]
    effects = [row[j] for j, row in enumerate(rows)]
    for j in range(len(rows)):
        pivot = [entry / rows[j][j] for entry in rows[j]]
        rows = [pivot if i == j else [a - row[j] * b for a, b in zip(row, pivot)] for i, row in enumerate(rows)]
    shares = [row[-1] for row in rows]
    mixed = [rate + nodes.total(share * own[j] for share, own in zip(shares, changes)) for j, rate in enumerate(below)]
    return mixed, shares, effects


def has_regions(family: Family, places: tuple[int, ...] = ()) -> bool:
    """Whether a family has switches that feel its states or some parameters, and can be taken apart at them."""

    def find() -> bool:
        rates = algebra.rates(family)
        can_switch = any(node.op in nodes.SWITCHES for node in nodes.in_order(rates))
        return can_switch and not any(rate.opaque for rate in rates) and switching_of(family, places).count > 0

    return family.derived(("has regions", places), find)


def region_at(family: Family, places: tuple[int, ...], theta: Theta, x: State, scale: State) -> Region:
    """The region that holds a state, or each of some, in NumPy. Only a surface with no terms has the level zero."""
    switching = switching_of(family, places)
    region = Region(Layout(places), np.zeros(switching.count), np.zeros(0), np.where(family.signed, scale, 0.0))
    for _ in range(switching.depth):
        heights, sizes, *_ = region.reading(family, theta, x)
        levels = levels_at(np, heights, switching.is_stairs)
        region = region._replace(levels=np.where((levels == 0) & (sizes > 0) & ~switching.is_stairs, 1.0, levels))
    return region


def room(family: Family, region: Region, theta: Theta, x: State) -> Floats:
    """How far a state is from leaving a region downward through each switch, and then upward. Inside, none is negative.

    The distance is a share of the surface's terms, or that of a side in a sliding motion.
    """
    xp, switching = namespace(region, theta, x), switching_of(family, region.layout.places)
    heights, sizes, shares, _ = region.reading(family, theta, x)
    low, high = bounds_of(xp, region.levels, switching.is_stairs)
    places = np.eye(switching.count)[list(region.layout.sliding)]

    def side(distance: Floats, share: Floats) -> Floats:
        is_felt = xp.isfinite(distance) & (sizes > 0)
        plain = xp.where(is_felt, xp.where(is_felt, distance, 0.0) / xp.where(is_felt, sizes, 1.0), 1.0)
        return xp.where(places.any(axis=0), share @ places, plain)

    with np.errstate(all="ignore"):
        return xp.concatenate([side(heights - low, shares), side(high - heights, 1 - shares)], axis=-1)


def crossed(family: Family, region: Region, border: int) -> Region:
    """The region beyond an entry of `room`, in which that switch does not slide."""
    switching, (layout, levels, pulls, units) = switching_of(family, region.layout.places), region
    upward, k = divmod(border, switching.count)
    kept = np.array(layout.sliding, int) != k
    moved = beyond(np, levels, np.full(len(levels), 1.0 if upward else -1.0), switching.is_stairs)
    stays = not upward and k in layout.sliding
    layout = Layout(layout.places, tuple(j for j in layout.sliding if j != k))
    return Region(layout, np.where((np.arange(len(levels)) == k) & (not stays), moved, levels), pulls[kept], units)


def slid(family: Family, region: Region, border: int, theta: np.ndarray, x: np.ndarray) -> Region:
    """The region that also slides along the switch of an entry of `room`, with its pulls as they are at x."""
    count = len(region.levels)
    lower = region if border >= count else crossed(family, region, border)
    sliding = tuple(sorted([*lower.layout.sliding, border % count]))
    new = Region(Layout(region.layout.places, sliding), lower.levels, np.ones(len(sliding)), region.units)
    return new._replace(pulls=-np.sign(new.reading(family, theta, x).effects))


def switch_in_words(family: Family, places: tuple[int, ...], k: int) -> str:
    """Where a switch lies, as in "N = 40"."""
    switching = switching_of(family, places)
    surface = switching.written[k]
    while surface.op is nodes.Op.NEGATE:
        surface = surface.args[0]
    if switching.is_stairs[k]:
        return f"{as_text(surface, family.states, family.parameter_names)} = a whole number"
    sides = sorted(
        surface.args if surface.op is nodes.Op.SUBTRACT else (surface, ZERO), key=lambda side: not side.varies
    )
    return " = ".join(as_text(side, family.states, family.parameter_names) for side in sides)
