"""Fixed delays.

A family's own rates are those under a constant past, which is all that its equilibria depend on. Everything else comes
from its *unfolded* family, whose states are the model's and then the *taps*: the delayed values that some rate uses.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._graph import floats
from .._graph.calculus import slopes
from .._graph.nodes import SWITCHES, TIME, ZERO, Node, Op, in_order, remake, rewritten, state
from .._graph.program import Inputs, Program
from .._graph.terms import as_text
from .._support.arrays import Elementwise, Floats, Scalar, State, Theta
from .._support.errors import InputError
from .._support.tracing import floats as as_floats
from .._support.tracing import namespace
from .base import Model, Past, signed_states, vector_field
from .expression import MAX_DELAYS
from .family import Family, split
from .graph import graph_of
from .hybrid import is_hybrid
from .switching import all_changes

# The most delayed values that a model could use, as its states times its delays, and may ask for.
_MOST_VALUES = 20_000


class Delays(NamedTuple):
    """The delays of a family.

    Attributes:
        unfolded: The family whose states are followed by the taps. Their rates are zero.
        lengths: A program for the distinct delays, from the parameters.
        sources, which: For each tap, its state and its delay.
    """

    unfolded: Family
    lengths: Program
    sources: np.ndarray
    which: np.ndarray

    def values(self, theta: Theta) -> Floats:
        """The distinct delays, on the last axis. Of theta only the parameters are needed."""
        return _evaluated(self.lengths, theta)

    def of_taps(self, theta: Theta) -> Floats:
        """The delay of each tap."""
        return self.values(theta)[..., self.which]

    def slopes(self, theta: Theta, place: int) -> Floats:
        """The derivative of `of_taps` in one of the model's numbers."""

        def make() -> Program:
            return Program([own.get(place, ZERO) for own in slopes(self.lengths.nodes(), 0, (place,))])

        return _evaluated(self.unfolded.derived(("delay slopes", place), make), theta)[..., self.which]

    def at_rest(self, x: Any) -> Any:
        """The unfolded form of something with an entry for each state, where the past is constant."""
        return namespace(x).concatenate([x, x[..., self.sources]], axis=-1)

    def numbers(self, theta: Theta) -> Theta:
        """The unfolded family's theta."""
        xp = namespace(theta)
        return xp.concatenate([theta, xp.zeros((*theta.shape[:-1], len(self.sources)))], axis=-1)


def _evaluated(program: Program, theta: Theta) -> Floats:
    xp = namespace(theta)
    with np.errstate(all="ignore"):
        found = program(floats.plain(xp), Inputs[Elementwise](float, lambda place: theta[..., place], 0.0))
    return xp.stack([xp.broadcast_to(xp.asarray(value, dtype=float), theta.shape[:-1]) for value in found], axis=-1)


class _Unfolded(Model):
    """`_places` has a row for each delay that the rates ask for, with the place of each state's value."""

    _inner: Model
    _places: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    _sources: tuple[int, ...] = eqx.field(static=True)

    @property
    def states(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(f"value {k}" for k in range(len(self._inner.states) + len(self._sources)))

    @property
    def positive(self) -> tuple[str, ...]:  # type: ignore[override]
        signed = signed_states(self._inner)
        return tuple(name for name, own in zip(self.states, [*signed, *signed[list(self._sources)]]) if not own)

    @property
    def _is_text(self) -> bool:
        return self._inner._is_text

    def rates(self, t: Scalar, x: State) -> Floats:
        own = vector_field(self._inner, t, x[: len(self._inner.states)], _past_in(x, np.array(self._places), []))
        return jnp.concatenate([own, jnp.zeros(len(self._sources))])


def _past_in(x: State, places: np.ndarray | None, asked: list[Floats]) -> Past:
    """A past that reads successive rows of `places` from x, or else x itself, and notes the delays that are asked."""

    def past(delay: Any) -> State:
        lengths, first = jnp.asarray(as_floats("A delay", delay)), len(asked)
        if first + lengths.size > _MOST_VALUES:
            raise InputError(f"The rates ask for the past more than {_MOST_VALUES:,} times, which is the limit.")
        asked.extend(lengths.ravel())
        if places is None:
            return jnp.broadcast_to(x, (*lengths.shape, len(x)))
        return x[places[first : len(asked)].reshape(*lengths.shape, -1)]

    return past


def delays_of(family: Family) -> Delays | None:
    """A family's delays, if its rates use any."""
    return family.derived("delays", lambda: _unfold(family)) if family.looks_back else None


def is_delayed(family: Family) -> bool:
    """Whether a family's rates use a delay."""
    return delays_of(family) is not None


def _unfold(family: Family) -> Delays | None:
    asked, n = _delays_asked(family), family.n
    lengths = list(dict.fromkeys(asked))
    if len(lengths) > MAX_DELAYS or n * len(lengths) > _MOST_VALUES:
        raise InputError(
            f"The model has {len(lengths)} delays and {n} states. The limits are {MAX_DELAYS} delays, and "
            f"{_MOST_VALUES:,} for the product of the two."
        )
    # First every state is offered at every delay, to see which values the rates use.
    offered = n * (1 + np.array([lengths.index(node) for node in asked], int))[:, None] + np.arange(n)
    count, used = n * (1 + len(lengths)), 0
    program = family.trace(lambda model, t, x: vector_field(model, t, x[:n], _past_in(x, offered, [])), count)
    for rate in family.read(program, count).outputs:
        used |= rate.states
    taps = np.array([k for k in range(n, count) if used >> k & 1], int)
    if not len(taps):
        return None
    places = np.where(np.isin(offered, taps), n + np.searchsorted(taps, offered), offered % n)
    numbers, which = np.unique(taps // n - 1, return_inverse=True)
    sources = taps % n
    model = _Unfolded(family.model(np.ones(family.size)), tuple(map(tuple, places.tolist())), tuple(sources.tolist()))
    unfolded = split(model)[0]
    if family.is_driven or is_hybrid(unfolded):
        raise InputError(NOT_HYBRID)
    if family.has_history:
        past = family.read(family.trace(lambda model, t, x: model._history_at(t, x))).outputs
        if any(node.op in SWITCHES and node.timed for node in in_order(past)):
            raise InputError(_SWITCHING_HISTORY)
    unfolded = unfolded.without(np.append(family.tallies, family.tallies[sources]))
    return Delays(unfolded, Program([lengths[k] for k in numbers]), sources, which)


NOT_HYBRID = (
    "A fixed delay cannot be combined with inputs, events or switches such as step, max and abs. Smooth the switch, as "
    "with tanh, or use a memory of high order in place of the delay."
)
_SWITCHING_HISTORY = (
    "A model's history cannot switch in time, as step, max and abs do. Start the run at the switch, or smooth it, as "
    "with tanh. For one run, simulate(..., history=) takes any function."
)


def _delays_asked(family: Family) -> list[Node]:
    """The delay of each use of the past, in order."""

    def asked_by(model: Model, t: Scalar, x: State) -> Floats:
        asked: list[Floats] = []
        vector_field(model, t, x, _past_in(x, None, asked))
        return jnp.stack(asked) if asked else jnp.zeros(0)

    found = family.read(family.trace(asked_by)).outputs
    if any(node.states for node in found):
        raise InputError("A delay that depends on the state is not supported. It must follow from the parameters.")
    if any(node.timed for node in found):
        raise InputError("A delay that depends on time is not supported. Write past(tau), and not past(t - tau).")
    if any(node.opaque for node in found):
        raise InputError("A delay must be an ordinary expression of the parameters, and this one cannot be read.")
    return found


def under_any_past(family: Family) -> list[Node]:
    """The rates with each tap as an arbitrary multiple of its state. What holds for these holds whatever the past."""
    if (delays := delays_of(family)) is None:
        return all_changes(family)

    def untied(node: Node, args: list[Node]) -> Node:
        if node.op is not Op.STATE or (tap := node.value - family.n) < 0:
            return remake(node, args)
        return state(int(delays.sources[tap])) / (1 + (tap + 1.0) * lengths[delays.which[tap]] * TIME**2)

    lengths = delays.lengths.nodes()
    return family.derived("any past", lambda: rewritten(graph_of(delays.unfolded).rates[: family.n], untied))


def require_delays(family: Family, thetas: np.ndarray) -> None:
    """Refuse a delay that is negative at some numbers, or at any of some rows of them. NaN is what is unknown."""
    if (delays := delays_of(family)) is None:
        return
    for node, values in zip(delays.lengths.nodes(), np.atleast_2d(delays.values(thetas)).T):
        if len(wrong := values[(values < 0) | (values == np.inf)]):
            raise InputError(
                f"The delay {as_text(node, family.states, family.parameter_names)} is {wrong[0]:g}. A negative delay "
                "is not supported, nor an endless one: it must be a number from 0 up."
            )


def refuse_delays(family: Family, verb: str) -> None:
    """Refuse a model with delays."""
    if is_delayed(family):
        raise InputError(f"{verb} cannot handle a fixed delay. A memory of high order can stand in for it.")
