"""The switches of a graph, and the smooth graph that holds while none of them changes.

Each switch has a *surface*, an expression g, and a *level*: the sign of g, or for `floor` its whole part. With the
levels as further parameters the graph is smooth, and can be evaluated a little beyond a surface.
"""

import enum
from collections.abc import Hashable, Sequence
from fractions import Fraction
from types import ModuleType
from typing import NamedTuple

import numpy as np

from .._support.arrays import Flags, Floats
from . import nodes
from .exact import EXACT, Exact
from .nodes import ONE, ZERO, Node, Op, in_order, less, rewritten, select
from .program import Inputs, Program

_SWITCHING = frozenset({Op.FLOOR, Op.LESS, Op.MAXIMUM, Op.MINIMUM})
# Two surfaces are one if they are proportional at this many points.
_POINTS = 4


class Shape(enum.IntEnum):
    """What the outputs do at a surface. One surface that serves in two ways has the later shape."""

    KINK = enum.auto()
    JUMP = enum.auto()
    STAIRS = enum.auto()
    # The condition of an event, on which no output depends.
    TRIGGER = enum.auto()


class Switch(NamedTuple):
    """A surface, which may depend on the levels of earlier switches, and the same as it was `written`."""

    surface: Node
    shape: Shape
    written: Node


def is_switch(node: Node) -> bool:
    """Whether a node changes its formula along a trajectory."""
    return node.op in _SWITCHING and node.varies


def has_switches(outputs: Sequence[Node]) -> bool:
    """Whether any node is a switch."""
    return any(map(is_switch, in_order(outputs)))


def levels_at(xp: ModuleType, heights: Floats, is_stairs: Flags) -> Floats:
    """The levels that go with some values of the surfaces."""
    return xp.where(xp.isnan(heights), 0.0, xp.where(is_stairs, xp.floor(heights), xp.sign(heights)))


def bounds_of(xp: ModuleType, levels: Floats, is_stairs: Flags) -> tuple[Floats, Floats]:
    """The lowest and highest value of each surface at which its level holds."""
    low, high = xp.where(levels < 0, -xp.inf, 0.0), xp.where(levels > 0, xp.inf, 0.0)
    return xp.where(is_stairs, levels, low), xp.where(is_stairs, levels + 1, high)


def beyond(xp: ModuleType, levels: Floats, direction: Floats, is_stairs: Flags) -> Floats:
    """The levels after a crossing upward (+1) or downward (-1)."""
    return xp.where(is_stairs, levels + direction, direction)


class Freezer:
    """Rewrites outputs so that the level of switch k is the parameter `first + k`.

    The parameters at some `places` count as varying, as that of a diagram does.
    """

    def __init__(self, first: int, places: Sequence[int] = ()) -> None:
        self.first, self._moving = first, {nodes.parameter(place) for place in places}
        self.switches: list[Switch] = []
        self._known: dict[Hashable, int] = {}

    def __call__(self, outputs: Sequence[Node]) -> list[Node]:
        return rewritten(outputs, self._frozen)

    def add_trigger(self, condition: Node) -> int:
        """The number of a new switch, at which an event happens."""
        (surface,) = self([condition])
        self.switches.append(Switch(surface, Shape.TRIGGER, condition))
        return len(self.switches) - 1

    def needs(self, node: Node) -> frozenset[int]:
        """The switches on whose levels a frozen node depends."""
        places = (part.value - self.first for part in in_order([node]) if part.op is Op.PARAMETER)
        return frozenset(k for k in places if k >= 0)

    def _frozen(self, node: Node, args: list[Node]) -> Node:
        if node.op not in _SWITCHING or not any(map(self._varies, args)):
            return nodes.remake(node, args)
        if node.op is Op.FLOOR:
            return nodes.parameter(
                self.first + self._number((Op.FLOOR, args[0]), Switch(args[0], Shape.STAIRS, node.args[0]))
            )
        (a, b), (first, second) = args, node.args
        written = first if second is -first else second - first
        if node.op is Op.LESS:
            return less(ZERO, self._side(Switch(b - a, Shape.JUMP, written)))
        side = self._side(Switch(b - a, Shape.KINK, written))
        return select(less(ZERO, side) if node.op is Op.MAXIMUM else less(side, ZERO), b, a)

    def _varies(self, node: Node) -> bool:
        return node.varies or bool(self._moving) and not self._moving.isdisjoint(in_order([node]))

    def _number(self, key: Hashable, switch: Switch) -> int:
        number = self._known.setdefault(key, len(self.switches))
        if number == len(self.switches):
            self.switches.append(switch)
        known = self.switches[number]
        self.switches[number] = known._replace(shape=max(known.shape, switch.shape))
        return number

    def _side(self, switch: Switch) -> Node:
        """Something with the sign of a surface. N - c, c - N and N/c - 1 share one switch, and so slide together."""
        if not self._varies(surface := switch.surface):
            return surface
        number = self._number((self.needs(surface), self._fingerprint(surface)), switch)
        known = self.switches[number].surface
        orientation = ONE if known is surface else nodes.sign(_somewhere(known) * _somewhere(surface))
        return orientation * nodes.parameter(self.first + number)

    def _fingerprint(self, surface: Node) -> Hashable:
        """What all multiples of a surface share."""
        if surface.opaque:
            return surface
        ratios: list[Exact] = []
        for level in (-1, 1):
            values = _samples(surface, self.first, level)
            if not all(isinstance(value, Fraction) for value in values) or len(set(values)) < _POINTS or not values[0]:
                return surface
            ratios += [value / values[0] for value in values]
        return tuple(ratios)


def _arbitrary(*seed: int) -> Fraction:
    return Fraction(int(np.random.default_rng(seed).integers(10**5, 10**6)), 10**6)


def _samples(surface: Node, first: int, level: int) -> list[Exact]:
    """A surface at some states and times, with the same parameters and levels."""

    def parameter(place: int) -> Exact:
        return _arbitrary(0, place) if place < first else Fraction(level)

    def at(point: int) -> Exact:
        return program(EXACT, Inputs[Exact](lambda k: _arbitrary(1, point, k), parameter, _arbitrary(2, point)))[0]

    program = Program([surface])
    return [at(point) for point in range(_POINTS)]


def _somewhere(surface: Node) -> Node:
    """A surface at one arbitrary state and time, as an expression of the parameters."""

    def fixed(node: Node, args: list[Node]) -> Node:
        if node.op in (Op.STATE, Op.TIME):
            return nodes.constant(float(_arbitrary(3, node.digest % 2**32)))
        return nodes.remake(node, args)

    return rewritten([surface], fixed)[0]
