"""A family's rates with their switches frozen, for the solvers that treat each smooth piece apart."""

import math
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
from .._graph.switches import Freezer, Shape, levels_at
from .._graph.terms import Term, TooManyTermsError, expanded, factorised
from .._support.arrays import Elementwise, Floats, Leaves, Scalar, State, Vector
from .equations import scope_of
from .events import Event, Timing
from .expression import evaluate
from .family import MOST_IN_TEXT, Family
from .graph import graph_of, is_in_arrays, is_long

# The numbers that stand for each input: the start, value and slope of its present segment.
SEGMENT = 3
# In the size of a surface the time changes by this share, and a parameter by at least the next.
_TIME_SHARE, _LEAST_VALUE = 1e-3, 1e-6


def all_changes(family: Family) -> list[Node]:
    """The rates, with each event's changes added at a pace of its own. What holds for these holds for both."""

    def make() -> list[Node]:
        found = graph_of(family).rates
        for k, changes in enumerate(switching_of(family).pulses()):
            found = [rate + change / (TIME + (k + 1.0)) for rate, change in zip(found, changes)]
        return [ZERO if left_out else rate for rate, left_out in zip(found, family.tallies)]

    return family.derived("all changes", make) if family.is_driven else graph_of(family).rates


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
        driven: Any = numbered._driven if family.is_driven else None
        self._places, self._driven = places, driven
        self.inputs: tuple[tuple[str, bool], ...] = driven._program.inputs if driven else ()
        self.events: tuple[Event, ...] = driven._program.events if driven else ()
        self._own = self._leaves_read()
        self._first_input = sum(math.prod(family.shapes[k]) for k in self._own) + family.n
        self.first_level = self._first_input + SEGMENT * len(self.inputs)
        outputs, freezer = calculus.with_safe_ratios(self._read()), Freezer(self.first_level, places)
        waiting = [k for k, event in enumerate(self.events) if event.timing is Timing.WHEN]
        count = len(outputs) - len(waiting)
        self.rates = freezer(outputs[:count])
        if freezer.switches:
            self.rates = calculus.with_roots_at_zero(self.rates, bits(family.signed))
        self.triggers = {k: freezer.add_trigger(node) for k, node in zip(waiting, outputs[count:])}
        self.surfaces, self.count = [switch.surface for switch in freezer.switches], len(freezer.switches)
        self.written = [switch.written for switch in freezer.switches]
        self.shapes = np.array([switch.shape for switch in freezer.switches], int)
        self.is_stairs = self.shapes == Shape.STAIRS
        self.needs = np.zeros((self.count, self.count), bool)
        for k, surface in enumerate(self.surfaces):
            self.needs[k, sorted(freezer.needs(surface))] = True

    def _leaves_read(self) -> list[int]:
        """The leaves whose entries are parameters of the graph."""
        in_tables = set(jax.tree.leaves(self._driven._tables)) if self._driven else set()
        return [k for k in range(len(self.family.shapes)) if k not in in_tables]

    @property
    def _examples(self) -> tuple[Any, ...]:
        shapes = (*self.family.shapes, (), (self.family.n,), (len(self.inputs),))
        *leaves, t, x, values = (jax.ShapeDtypeStruct(shape, float) for shape in shapes)
        return tuple(leaves), t, x, values

    @cached_property
    def _traced(self) -> Traced:
        """The rates and then each condition, from the leaves, the time, the state and the values of the inputs."""
        family, names = self.family, [name for name, _ in self.inputs]

        def outputs(leaves: Leaves, t: Scalar, x: State, values: Vector) -> list[Floats]:
            if not self._driven:
                return [family.program(leaves, t, x)]
            model = family.build(leaves)._with_inputs(dict(zip(names, values)))
            scope = scope_of(model._driven, t, x[: len(model._driven.states)])
            conditions = [event.terms[0] for event in self.events if event.timing is Timing.WHEN]
            return [model(t, x), *(evaluate(tree, scope, model.states) for tree in conditions)]

        return Traced(outputs, *self._examples)

    def _read(self) -> list[Node]:
        """The rates and then the conditions."""
        return self._graph_of(self._traced) if self._driven else graph_of(self.family).rates

    def _graph_of(self, traced: Traced) -> list[Node]:
        """The results of a program with the arguments of `_traced`, with each input as a straight line."""
        shapes = self.family.shapes

        def line(k: int, holds: bool) -> Node:
            start, value, slope = (nodes.parameter(self._first_input + SEGMENT * k + j) for j in range(SEGMENT))
            return value if holds else value + slope * (TIME - start)

        leaves: list[np.ndarray] = [np.broadcast_to(0.0, shape) for shape in shapes]
        for k, first in zip(self._own, accumulate((leaves[k].size for k in self._own), initial=0)):
            leaves[k] = np.array([*map(nodes.parameter, range(first, first + leaves[k].size))], object).reshape(
                shapes[k]
            )
        states, lines = map(nodes.state, range(self.family.n)), (line(k, own[1]) for k, own in enumerate(self.inputs))
        inputs = [*leaves, np.asarray(TIME, object), *(np.array([*own], object) for own in (states, lines))]
        return read(traced, inputs, room=MOST_IN_TEXT).outputs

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
        count = self._first_input - family.n
        sources = graph_of(family).sources if program.is_opaque else ()
        if sources is None:
            hidden: Any = family.program(tuple(leaves), time, x)
        else:
            hidden = opaque_values(family.program, sources, tuple(leaves), time, x) if sources else ()

        def parameter(place: int) -> Scalar:
            return family.entry(own, place) if place < count else held[place - self._first_input]

        inputs = Inputs[Elementwise](
            x.__getitem__, parameter, time, widths.__getitem__, lambda which, *_: hidden[which.number]
        )
        with np.errstate(all="ignore"):
            found = program(floats.capped(), inputs)
        return jnp.stack([jnp.asarray(value, dtype=float) for value in found]) if found else jnp.zeros(0)

    def rates_at(self, leaves: Sequence[Floats], held: Vector, t: Scalar, x: State, units: State) -> State:
        """The frozen rates, with the arguments of `evaluate`."""
        if not (self.count or self._driven) and is_in_arrays(self.family):
            return self.family.rates_of(leaves, t, x)
        return self.evaluate(self.of_rates, leaves, held, t, x, units)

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

    def set_by(self, event: int) -> np.ndarray:
        """The states that an event sets."""
        return self._driven._set_by(event, self.family.n)

    def pulses(self) -> list[list[Node]]:
        """For each event, the change of every state, in the family's own numbers."""
        family = self.family

        def changes(model: Any, t: Scalar, x: State) -> Floats:
            return jnp.stack([model._driven._after_event(k, t, x) - x for k in range(len(self.events))])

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
        if self.family.infers_populations:
            # In the tool that the model came from, such a state would go on below zero. It must not be held there.
            return Program([ZERO] * len(self.rates))

        def emptied(node: Node, args: list[Node]) -> Node:
            return ZERO if node.op is Op.STATE else nodes.remake(node, args)

        quotas = rewritten([ZERO if rate.opaque else rate for rate in self.rates], emptied)
        try:
            terms = [expanded(quota) for quota in quotas]
        except TooManyTermsError:
            return Program([ZERO] * len(quotas))
        gains = [(j, term) for j, own in enumerate(terms) for term in own if term.number > 0]
        is_passed_on = [
            _is_passed_on(own, [term for j, term in gains if j != k and own]) for k, own in enumerate(terms)
        ]
        return Program([ZERO if is_passed else quota for quota, is_passed in zip(quotas, is_passed_on)])

    @cached_property
    def is_timed(self) -> bool:
        """Whether the rates or the surfaces depend on the time."""
        return any(node.timed for node in (*self.rates, *self.surfaces))

    @cached_property
    def on_states(self) -> np.ndarray:
        """The switches whose surface depends on the state."""
        return np.array([bool(surface.states) for surface in self.surfaces], bool)

    @cached_property
    def is_steady(self) -> np.ndarray:
        """The switches whose surface only events move."""
        drifting = bits(rate is not ZERO for rate in self.rates)
        return self.on_states & np.array([not (g.timed or g.states & drifting) for g in self.surfaces], bool)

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
            found[k] = bool(self.surfaces[k].states & bits(self.set_by(event)))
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
