"""A family's rates with their switches frozen, for the solvers that treat each smooth piece apart."""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._graph import calculus, floats, nodes
from .._graph.adapter import Traced
from .._graph.layers import Layered
from .._graph.nodes import TIME, ZERO, Node, Op, bits, in_order, rewritten
from .._graph.program import Inputs, Program
from .._graph.reading import opaque_values, read
from .._graph.series import watched
from .._graph.switches import Freezer, Shape, has_switches, levels_at
from .._graph.terms import Term, TooManyTermsError, expanded, factorised
from .._support.arrays import Elementwise, Floats, Leaves, Scalar, State, Vector
from .._support.tables import listing
from .events import Event, Timing
from .expression import evaluate
from .family import Family
from .graph import graph_of, is_long

# The numbers that stand for each input: the start, value and slope of its present segment.
_SEGMENT = 3
# In the size of a surface the time changes by this share, and a parameter by at least the next.
_TIME_SHARE, _LEAST_VALUE = 1e-3, 1e-6


def is_hybrid(family: Family) -> bool:
    """Whether a family has switches, inputs or events."""
    return family.is_driven or family.derived("has switches", lambda: has_switches(graph_of(family).rates))


def all_changes(family: Family) -> list[Node]:
    """The rates, with each event's changes added at a pace of its own. What holds for these holds for both."""

    def make() -> list[Node]:
        found = graph_of(family).rates
        for k, changes in enumerate(switching_of(family).pulses()):
            found = [rate + change / (TIME + (k + 1.0)) for rate, change in zip(found, changes)]
        return [ZERO if left_out else rate for rate, left_out in zip(found, family.tallies)]

    return family.derived("all changes", make) if family.is_driven else graph_of(family).rates


def warn_of_hidden_jumps(family: Family) -> None:
    """Say if the rates may jump where the graph cannot see."""
    if not family.is_driven and (hidden := graph_of(family).hidden):
        warnings.warn(
            f"The rates may switch inside the operation {listing(hidden)}, which cannot be read. A step can pass over "
            "such a switch, and derivatives miss its jump. Write it with jnp.where, or a table of values as inputs=.",
            stacklevel=3,
        )


def switching_of(family: Family, places: tuple[int, ...] = ()) -> "Switching":
    """The frozen form of a family, in which the parameters at some places count as varying."""
    return family.derived(("switching", places), lambda: Switching(family, places))


class Switching:
    """The graph's parameters are the model's own, n unused places, the inputs' segments, and then the levels.

    Attributes:
        rates, surfaces: The frozen rates, and the surface of each switch. `written` has those before freezing.
        shapes: The `Shape` of each switch.
        needs: Entry (i, j) is whether the surface of switch i depends on the level of switch j.
        inputs, events: Those of the model. `triggers` has the switch of each event that waits for a condition.
    """

    def __init__(self, family: Family, places: tuple[int, ...]) -> None:
        self.family, numbered = family, family.build(range(len(family.shapes)))  # type: ignore[arg-type]
        driven, self._places = numbered._driven, places
        self.inputs: tuple[tuple[str, bool], ...] = driven._program.inputs if driven else ()
        self.events: tuple[Event, ...] = driven._program.events if driven else ()
        in_tables = set(jax.tree.leaves(driven._tables)) if driven else set()
        self._own = [k for k in range(len(family.shapes)) if k not in in_tables]
        self._first_input = sum(math.prod(family.shapes[k]) for k in self._own) + family.n
        self.first_level = self._first_input + _SEGMENT * len(self.inputs)
        outputs = calculus.with_safe_ratios(self._read_driven() if driven else graph_of(family).rates)
        freezer = Freezer(self.first_level, places)
        self.rates = freezer(outputs[: family.n])
        if freezer.switches:
            self.rates = calculus.with_roots_at_zero(self.rates, bits(family.signed))
        waiting = [k for k, event in enumerate(self.events) if event.timing is Timing.WHEN]
        self.triggers = {k: freezer.add_trigger(node) for k, node in zip(waiting, outputs[family.n :])}
        self.surfaces, self.count = [switch.surface for switch in freezer.switches], len(freezer.switches)
        self.written = [switch.written for switch in freezer.switches]
        self.shapes = np.array([switch.shape for switch in freezer.switches], int)
        self.is_stairs = self.shapes == Shape.STAIRS
        self.needs = np.zeros((self.count, self.count), bool)
        for k, surface in enumerate(self.surfaces):
            self.needs[k, sorted(freezer.needs(surface))] = True

    def _read_driven(self) -> list[Node]:
        """The rates and then the conditions, with each input as a straight line."""
        family, names = self.family, [name for name, _ in self.inputs]

        def outputs(leaves: Leaves, t: Scalar, x: State, values: Vector) -> Floats:
            model = family.build(leaves)._with_inputs(dict(zip(names, values)))
            scope = model._driven._scope({**dict(zip(model.states, x)), "t": t})
            conditions = [event.terms[0] for event in self.events if event.timing is Timing.WHEN]
            return jnp.hstack([model(t, x), *(evaluate(tree, scope, model.states) for tree in conditions)])

        def line(k: int, holds: bool) -> Node:
            start, value, slope = (nodes.parameter(self._first_input + _SEGMENT * k + j) for j in range(_SEGMENT))
            return value if holds else value + slope * (TIME - start)

        leaves: list[np.ndarray] = [np.zeros(shape) for shape in family.shapes]
        traced = Traced(outputs, tuple(leaves), np.zeros(()), np.zeros(family.n), np.zeros(len(names)))
        for k, first in zip(self._own, accumulate((leaves[k].size for k in self._own), initial=0)):
            places = range(first, first + leaves[k].size)
            leaves[k] = np.array([*map(nodes.parameter, places)], object).reshape(family.shapes[k])
        states, lines = map(nodes.state, range(family.n)), (line(k, holds) for k, (_, holds) in enumerate(self.inputs))
        return read(traced, [*leaves, np.asarray(TIME, object), *(np.array([*v], object) for v in (states, lines))])[0]

    def evaluate(
        self, program: Program, leaves: Sequence[Floats], held: Vector, t: Scalar, x: State, units: State | float = 0.0
    ) -> Vector:
        """A program in JAX. `held` has the inputs' segments and then the levels, and `units` is as in a `Mode`."""
        widths = jnp.abs(x) + units
        family, time = self.family, jnp.asarray(t, dtype=float)
        own = [leaves[k] for k in self._own]
        if is_long(program):
            width = self.first_level + self.count
            layered = family.derived(("frozen layers", program), lambda: Layered(program.nodes(), family.n, width))
            numbers = jnp.concatenate([family.pack(own), np.zeros(family.n), held])
            return layered(floats.capped(), numbers, time, x, widths)
        entries = family.entries(own)
        sources = graph_of(family).sources if program.is_opaque else ()
        if sources is None:
            hidden: Any = family.program(tuple(leaves), time, x)
        else:
            hidden = opaque_values(family.program, sources, tuple(leaves), time, x) if sources else ()

        def parameter(place: int) -> Scalar:
            return entries[place] if place < len(entries) else held[place - self._first_input]

        inputs = Inputs[Elementwise](
            x.__getitem__, parameter, time, widths.__getitem__, lambda which, *_: hidden[which.number]
        )
        with np.errstate(all="ignore"):
            found = program(floats.capped(), inputs)
        return jnp.stack([jnp.asarray(value, dtype=float) for value in found]) if found else jnp.zeros(0)

    def levels(self, leaves: Sequence[Floats], segments: Vector, t: Scalar, x: State) -> Vector:
        """The levels at a point. Each round settles the switches that need only those before."""

        def settle(_: Any, levels: Vector) -> Vector:
            heights = self.evaluate(self.of_surfaces, leaves, jnp.concatenate([segments, levels]), t, x)
            return levels_at(jnp, heights, self.is_stairs)

        return jax.lax.fori_loop(0, self.depth, settle, jnp.zeros(self.count)) if self.count else jnp.zeros(0)

    @cached_property
    def depth(self) -> int:
        """How deeply the switches nest."""
        depths = np.zeros(self.count, int)
        for k, needed in enumerate(self.needs):
            depths[k] = 1 + depths[needed].max(initial=0)
        return int(depths.max(initial=0))

    def pulses(self) -> list[list[Node]]:
        """For each event, the change of every state, in the family's own numbers."""
        family = self.family

        def changes(model: Any, t: Scalar, x: State) -> Floats:
            scope = model._driven._scope({**dict(zip(model.states, x)), "t": t})
            sets = [dict(event.assignments) for event in self.events]
            return jnp.array(
                [[evaluate(own[s], scope) - scope[s] if s in own else 0.0 for s in model.states] for own in sets]
            )

        flat = family.read(family.trace(changes)).outputs if self.events else []
        return [flat[first : first + family.n] for first in range(0, len(flat), family.n)]

    @cached_property
    def of_rates(self) -> Program:
        """The rates."""
        return Program(self.rates)

    @cached_property
    def of_surfaces(self) -> Program:
        """The surfaces."""
        return Program(self.surfaces)

    @cached_property
    def sizes(self) -> list[Node]:
        """What each surface's error is measured against: its terms, and what a change of each of its leaves does.

        A state changes by its divisor, which for a signed state should not vanish with it.
        """
        n, terms = self.family.n, calculus.gains_and_losses(self.surfaces, bits(self.family.signed))
        changes = {nodes.state(k): nodes.make(Op.DIVISOR, value=k) for k in range(n)} | {TIME: _TIME_SHARE * TIME}
        changes |= {leaf: nodes.absolute(leaf) + _LEAST_VALUE for leaf in map(nodes.parameter, self._places)}

        def effects(surface: Node) -> Node:
            leaves = [] if surface.opaque else [leaf for leaf in in_order([surface]) if leaf in changes]
            return nodes.total(nodes.absolute(calculus.directional([surface], {v: changes[v]})[0]) for v in leaves)

        return [gain + loss + effects(surface) for surface, (gain, loss) in zip(self.surfaces, terms)]

    @cached_property
    def of_sizes(self) -> Program:
        """The sizes."""
        return Program(self.sizes)

    @cached_property
    def of_arguments(self) -> Program:
        """The arguments of functions that can make a smooth pulse in time, which a long step would miss."""
        return Program([node for node in watched([*self.rates, *self.surfaces])[0] if node.timed])

    @cached_property
    def of_quotas(self) -> Program:
        """Each rate where all states are zero. It is zero where it cannot be read, or where another state gains it."""

        def emptied(node: Node, args: list[Node]) -> Node:
            return ZERO if node.op is Op.STATE else nodes.remake(node, args)

        quotas = rewritten([ZERO if rate.opaque else rate for rate in self.rates], emptied)
        try:
            terms = [expanded(quota) for quota in quotas]
        except TooManyTermsError:
            return Program([ZERO] * len(quotas))
        others = [[term for j, own in enumerate(terms) if j != k for term in own] for k in range(len(terms))]
        return Program([ZERO if _is_passed_on(*pair) else quota for quota, *pair in zip(quotas, terms, others)])

    @cached_property
    def is_timed(self) -> bool:
        """Whether the rates or the surfaces depend on the time."""
        return any(node.timed for node in (*self.rates, *self.surfaces))

    @cached_property
    def on_states(self) -> np.ndarray:
        """The switches whose surface depends on the state."""
        return np.array([bool(surface.states) for surface in self.surfaces], bool)

    @cached_property
    def can_slide(self) -> np.ndarray:
        """The switches at which both sides can push towards the surface."""
        return self.on_states & np.isin(self.shapes, (Shape.JUMP, Shape.STAIRS))

    @cached_property
    def is_direct(self) -> np.ndarray:
        """The switches that change the rate of some state on which their own surface depends."""
        levels = [nodes.parameter(self.first_level + k) for k in range(self.count)]
        parts = [set(in_order([rate])) for rate in self.rates]
        return np.array(
            [bool(g.states & bits(level in own for own in parts)) for g, level in zip(self.surfaces, levels)], bool
        )

    @cached_property
    def at_zero(self) -> np.ndarray:
        """Entry (k, j) is whether the rates jump at switch k where population j is zero."""
        found = np.zeros((self.count, self.family.n), bool)
        for k in np.flatnonzero(self.shapes == Shape.JUMP):
            form = factorised(self.surfaces[k]).form
            if len(form) == 1 and form[0][0].op is Op.STATE and form[0][1] == 1:
                found[k, form[0][0].value] = True
        return found & ~self.family.signed

    @cached_property
    def rearms(self) -> np.ndarray:
        """The switches of those events that set a state on which their own condition depends."""
        found = np.zeros(self.count, bool)
        for event, k in self.triggers.items():
            changed = dict(self.events[event].assignments)
            found[k] = self.surfaces[k].states & bits(state in changed for state in self.family.states)
        return found

    @cached_property
    def is_fed(self) -> np.ndarray:
        """The states whose rate has a term that is not in proportion to them."""
        return np.array([calculus.factored(rate, k)[1] is not ZERO for k, rate in enumerate(self.rates)])

    @cached_property
    def has_root(self) -> np.ndarray:
        """The populations whose rate has a general power of themselves, and no logarithm of a state."""

        def has(k: int, op: Op, states: int) -> bool:
            return any(node.op is op and node.args[0].states & states for node in in_order([self.rates[k]]))

        return np.array([has(k, Op.POWER, 1 << k) and not has(k, Op.LOG, -1) for k in range(self.family.n)])


def _is_passed_on(own: Sequence[Term], others: Sequence[Term]) -> bool:
    """Whether something that one rate loses is a gain of another."""
    return any(
        loss.number < 0 < gain.number
        and (set(loss.factors) <= set(gain.factors) if loss.factors else _same(loss, gain))
        for loss in own
        for gain in others
    )


def _same(loss: Term, gain: Term) -> bool:
    return not gain.factors and gain.number == -loss.number
