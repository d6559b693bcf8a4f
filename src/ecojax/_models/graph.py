"""The graph of a family's rates, and running programs that are made from it."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.kernels import run_kernel, run_kernel_on_rows
from .._graph import floats, nodes
from .._graph.germs import BYSTANDER, Germ, finite, germs
from .._graph.layers import Layered
from .._graph.nodes import ZERO, Node, Op
from .._graph.program import Arithmetic, Inputs, Opaque, Program
from .._graph.reading import MOST_OPERATIONS, Reading, opaque_values
from .._graph.survey import STATE, TIME, Survey
from .._support.arrays import Elementwise, Floats, Matrix, Scalar, State, Theta, Vector
from .._support.tracing import namespace
from .family import Family

# Opaque quantities are sampled this far inside a face, so that a ratio or a relu has the slope of the inside.
INSIDE = 1e-60
# A sample below this is left over from that step inside, and stands for zero.
RESIDUE = 1e-50
# A graph must give the model's own rates to this share of the largest, at a few random points.
_AGREEMENT = 1e-8
# XLA gets a longer program than this as layers. A shorter one runs faster as scalar operations.
_MOST_SCALAR_STEPS = 80
# A program is one of arrays if each step stands for this many scalar operations.
_ARRAY_WORK = 4


class Graph(NamedTuple):
    """A family's rates as nodes. With no `sources`, the opaque quantities are the rates themselves.

    It is `scalar` unless it has many more nodes than the model's own program has steps, as with array operations.
    `hidden` is as in a `Reading`.
    """

    rates: list[Node]
    sources: tuple[tuple[int, int, int], ...] | None
    scalar: bool
    hidden: tuple[str, ...] = ()


def graph_of(family: Family) -> Graph:
    """The graph. If it does not give the model's own rates, each rate is one opaque node."""

    def make() -> Graph:
        reading = family.read(family.program)
        rates = [ZERO if left_out else rate for rate, left_out in zip(reading.outputs, family.tallies)]
        is_scalar = len(nodes.in_order(rates)) <= _ARRAY_WORK * reading.operations + family.n
        graph = Graph(rates, reading.sources, is_scalar, reading.hidden)
        return graph if family.is_text or _agrees(family, reading, graph) else _all_opaque(family)

    return family.derived("graph", make)


def survey_of(family: Family) -> Survey:
    """The steps of the rates, array by array."""
    return family.derived("survey", lambda: Survey(family.program, [0] * len(family.shapes) + [TIME, STATE]))


def is_wide(family: Family) -> bool:
    """Whether the rates are array operations of such a size that a simulation does without their graph."""

    def find() -> bool:
        survey = survey_of(family)
        return survey.work > max(MOST_OPERATIONS, _ARRAY_WORK * len(survey.steps))

    return family.derived("is wide", find)


def is_in_arrays(family: Family) -> bool:
    """Whether the rates are best evaluated by the model's own array operations."""
    return is_wide(family) or not graph_of(family).scalar


def _all_opaque(family: Family) -> Graph:
    from_states = [nodes.state(k) for k in np.flatnonzero(~family.tallies).tolist()]
    seen = [*from_states, *([nodes.TIME] if any(r.timed for r in family.read(family.program).outputs) else [])]
    rates = [ZERO if family.tallies[k] else nodes.make(Op.OPAQUE, *seen, value=Opaque(k)) for k in range(family.n)]
    return Graph(rates, None, False)


def own_rates(family: Family, _: None, theta: Theta, x: State, t: Scalar) -> tuple[State]:
    """The model's own rates, as a kernel for `run_kernel_on_rows`."""
    return (family.rates(theta, x, t),)


def _agrees(family: Family, reading: Reading, graph: Graph) -> bool:
    """Whether the graph gives the rates. A function with a known name but other steps would break that."""
    random = np.random.default_rng(0)
    theta, x, t = (random.uniform(0.1, 1, (4, *shape)) for shape in ((family.size,), (family.n,), ()))
    (own,) = run_kernel_on_rows(own_rates, (family,), None, theta, x, t)
    inputs = _inputs(family, reading.sources, theta, x, t, None, ())
    with np.errstate(all="ignore"):
        read = _stacked(np, Program(graph.rates)(floats.plain(np), inputs), t.shape)
        wrong = np.abs(read - own) > _AGREEMENT * np.nanmax(np.abs(own), initial=0)
    return not wrong.any()


def _opaque(
    family: Family, sources: Sequence | None, places: tuple[int, ...], _: None, theta: Theta, x: State, t: Scalar
) -> tuple[Vector, Matrix]:
    """The opaque quantities, and their slopes in the states and in the parameters at some places."""

    def values(point: Vector) -> Vector:
        numbers = theta.at[np.array(places)].set(point[family.n :]) if places else theta  # type: ignore[union-attr]
        args = (family.unpack(numbers), jnp.asarray(t, dtype=float), point[: family.n])
        return family.program(*args) if sources is None else opaque_values(family.program, sources, *args)

    point = jnp.concatenate([x, theta[np.array(places, int)]])
    return values(point), jax.jacfwd(values)(point)


def _inputs(
    family: Family,
    sources: Sequence | None,
    theta: Theta,
    x: State,
    t: Elementwise,
    divisors: State | None,
    places: tuple[int, ...],
) -> Inputs[Elementwise]:
    xp = namespace(theta, x, t, divisors)
    sampled: list[Floats] = []

    def sample() -> Sequence[Floats]:
        inside = xp.where((x == 0) & ~family.signed, INSIDE, x)
        if xp is not np:
            return list(_opaque(family, sources, places, None, jnp.asarray(theta), inside, t))
        batch = np.broadcast_shapes(theta.shape[:-1], x.shape[:-1], np.shape(t))
        if not batch:
            return run_kernel(_opaque, (family, sources, places), None, theta, inside, t)
        rows = [np.broadcast_to(v, (*batch, v.shape[-1])).reshape(-1, v.shape[-1]) for v in (theta, inside)]
        found = run_kernel_on_rows(_opaque, (family, sources, places), None, *rows, np.broadcast_to(t, batch).ravel())
        return [part.reshape(*batch, *part.shape[1:]) for part in found]

    def opaque(which: Opaque, *_: Elementwise) -> Elementwise:
        if not sampled:
            sampled.extend(sample())
        if which.column < 0:
            return sampled[0][..., which.number]
        column = which.column if which.column < family.n else family.n + places.index(which.column - family.n)
        return sampled[1][..., which.number, column]

    def columns(array: Floats) -> Callable[[int], Floats]:
        return (xp.moveaxis(array, -1, 0) if array.ndim > 1 else array).__getitem__

    return Inputs(columns(x), columns(theta), t, columns(x if divisors is None else divisors), opaque)


def _stacked(xp: ModuleType, values: Sequence[Elementwise], batch: tuple[int, ...]) -> Floats:
    if xp is not np:
        return jnp.stack([jnp.asarray(value, dtype=float) for value in values]) if values else jnp.zeros(0)
    if not batch:
        return np.array(values, dtype=float)
    table = np.empty((len(values), *batch))
    for k, value in enumerate(values):
        table[k] = value
    return table.transpose(*range(1, table.ndim), 0)


def is_long(program: Program) -> bool:
    """Whether a program can be given to XLA as layers, and is long enough to gain by that."""
    return len(program.steps) > _MOST_SCALAR_STEPS and not program.is_opaque


def layered_form(family: Family, program: Program) -> Layered | None:
    """A program in the form that compiles in a time of its own, if it `is_long`."""
    if not is_long(program):
        return None
    return family.derived(("layered", program), lambda: Layered(program.nodes(), family.n, family.first_initial))


def quick_form(family: Family, program: Program, arithmetic: Arithmetic) -> Callable[..., list[Any]]:
    """`Program.on_lists`, made once."""
    return family.derived((program, arithmetic), lambda: program.on_lists(arithmetic))


def _in_numpy(
    family: Family,
    program: Program,
    theta: np.ndarray,
    x: np.ndarray,
    t: np.ndarray,
    divisors: np.ndarray,
    singular: bool,
) -> Floats:
    if theta.ndim == x.ndim == 1 and not t.ndim:
        try:
            run = quick_form(family, program, floats.python())
            return np.array(run(x.tolist(), divisors.tolist(), theta.tolist(), float(t)))
        except (ArithmeticError, ValueError):
            pass
    run = quick_form(family, program, floats.guarded(np) if singular else floats.plain(np))
    with np.errstate(all="ignore"):
        values = run(_columns(x), _columns(divisors), _columns(theta), t)
    return _stacked(np, values, np.broadcast_shapes(theta.shape[:-1], x.shape[:-1], t.shape))


def _columns(array: np.ndarray) -> list[Any]:
    return list(array.transpose(-1, *range(array.ndim - 1)))


def values_on_face(
    family: Family,
    program: Program,
    theta: Theta,
    x: State,
    t: Elementwise = 0.0,
    divisors: State | None = None,
    places: tuple[int, ...] = (),
    singular: bool = True,
) -> Floats:
    """A program's outputs, along the last axis. On a `singular` face, division by an absent state is guarded.

    NumPy takes batches of theta, x and t. `places` are those of the parameters in which the program has slopes.
    """
    xp = namespace(theta, x, t, divisors)
    if xp is np and not program.is_opaque:
        divisors = np.asarray(x if divisors is None else divisors)
        return _in_numpy(family, program, np.asarray(theta), np.asarray(x), np.asarray(t), divisors, singular)
    arithmetic = floats.guarded(xp) if singular else floats.plain(xp)
    if xp is not np and (layered := layered_form(family, program)):
        return layered(arithmetic, theta[: family.first_initial], t, x, x if divisors is None else divisors)
    with np.errstate(all="ignore"):
        values = program(arithmetic, _inputs(family, graph_of(family).sources, theta, x, t, divisors, places))
    return _stacked(xp, values, np.broadcast_shapes(theta.shape[:-1], x.shape[:-1], np.shape(t)))


def germs_on_face(
    family: Family, program: Program, theta: Theta, x: State, direction: State, t: Elementwise = 0.0
) -> Germ:
    """The leading terms of a program's outputs, along the last axis, as x is approached from a direction.

    A state that is zero in x is ε times its entry of `direction`, or far smaller if that is zero too.
    """
    xp = namespace(theta, x, direction, t)
    batch = np.broadcast_shapes(theta.shape[:-1], x.shape[:-1], direction.shape[:-1], np.shape(t))
    plain = _inputs(family, graph_of(family).sources, theta, x, t, None, ())
    vanishes = (x == 0) & (~family.signed | (direction != 0))
    coefficients = xp.where(vanishes, xp.where(direction != 0, direction, 1.0), x)
    orders = xp.where(vanishes, xp.where(direction != 0, 1.0, BYSTANDER), xp.where(x == 0, BYSTANDER * (xp is np), 0.0))

    def opaque(which: Opaque, *_: Germ) -> Germ:
        value = plain.opaque(which)
        return finite(xp, xp.where(xp.abs(value) < RESIDUE, 0.0, value))

    inputs = Inputs(
        lambda k: Germ(coefficients[..., k], orders[..., k]),
        lambda k: finite(xp, plain.parameter(k)),
        finite(xp, t),
        opaque=opaque,
    )
    with np.errstate(all="ignore"):
        found = program(germs(xp), inputs)
    return Germ(_stacked(xp, [g.coefficient for g in found], batch), _stacked(xp, [g.order for g in found], batch))
