"""What the panels of a diagram show: a state, the members of a group, or any expression."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._models.base import Model
from .._models.equations import parse_for, scope_of
from .._models.expression import evaluate, names_in
from .._models.family import flatten
from .._models.groups import blocks_of, places_of, split_entry, title_of
from .._support.errors import InputError
from .style import plain, symbols

# Without a choice, so many states or groups get a panel.
MOST_PANELS = 6
# An expression is evaluated at this many rows at once.
_ROWS = 4096


class Quantity(NamedTuple):
    """The lines of one panel, as the columns of arrays.

    Attributes:
        members: For each line the states that it shows. It is zero where those are absent. An expression has None.
        rests: For each branch of equilibria, its values.
        swings: For each branch of cycles, its lowest and highest values.
        heights: For each special point, the highest value there.
    """

    title: str
    members: list[set[str]] | None
    rests: list[np.ndarray]
    swings: list[tuple[np.ndarray, np.ndarray]]
    heights: list[float]


def quantities_of(diagram: Any, wanted: Any, most: int, total: bool) -> list[Quantity]:
    """For a name or an expression, a list of those, or a mapping by title. By default the first `most` states."""
    states = diagram.model.states
    if wanted is None:
        wanted = [name for name, own in blocks_of(states).items() if not set(_names(states, own)) <= diagram._tallies]
        wanted = wanted[:most]
    wanted = [wanted] if isinstance(wanted, str) else wanted
    if not isinstance(wanted, Mapping | list | tuple) or not wanted:
        raise InputError('state must be a name or an expression, a list of those, or as in {"prevalence": "I/N"}.')
    titles = [plain(title) for title in wanted] if isinstance(wanted, Mapping) else [None] * len(wanted)
    found = [_quantity(diagram, text, total) for text in (wanted.values() if isinstance(wanted, Mapping) else wanted)]
    return [own._replace(title=title or symbols(own.title)) for own, title in zip(found, titles)]


def _names(states: tuple[str, ...], places: Any) -> list[str]:
    return [states[k] for k in np.ravel(places)]


def _quantity(diagram: Any, text: str, total: bool) -> Quantity:
    states = diagram.model.states
    try:
        places = places_of(text, states)
    except InputError:
        return _from_function(diagram, text, None, _compiled(diagram, text))
    title = (title_of(text, states) if text in blocks_of(states) else text) if np.ndim(places) else states[places]
    is_summed, places = total and np.ndim(places) > 0, np.ravel(places)
    if is_summed:
        members = [set(_names(states, places))]
        return _from_function(diagram, f"total {title}", members, lambda _, xs, ts: xs[:, places].sum(axis=1))
    tops = [np.asarray(point.cycle.maximum if hasattr(point, "cycle") else point.state) for point in diagram.points]
    return Quantity(
        title,
        [{name} for name in _names(states, places)],
        [branch.states[:, places] for branch in diagram.branches],
        [(branch.minimum[:, places], branch.maximum[:, places]) for branch in diagram.cycle_branches],
        [float(top[places].max()) for top in tops],
    )


def check_quantity(model: Model, text: str) -> None:
    """Refuse what is neither a state, a group nor an expression about a model."""
    try:
        places_of(text, model.states)
    except InputError:
        parse_for(model, text, "the quantity to show")


def _compiled(diagram: Any, text: str) -> Any:
    """An expression as a function of rows of the parameter, the state and the time."""
    model = diagram.model
    tree, (family, theta) = parse_for(model, text, "the quantity to show"), flatten(model)
    needed = model._needed_for(names_in(tree)) if model._is_text else names_in(tree)
    if counted := sorted(needed & {split_entry(name)[0] for name in diagram._tallies}):
        raise InputError(f"No rate depends on {counted[0]}, so a diagram leaves it out and cannot show {text}.")
    place = family.locate(diagram.parameter)[1]

    def at(value: Any, x: Any, t: Any) -> Any:
        return evaluate(tree, scope_of(family.model(jnp.asarray(theta).at[place].set(value)), t, x), model.states)

    block = jax.jit(jax.vmap(at))

    def along(*rows: np.ndarray) -> np.ndarray:
        places = np.minimum(np.arange(-(-len(rows[0]) // _ROWS) * _ROWS), len(rows[0]) - 1).reshape(-1, _ROWS)
        return np.concatenate([block(*(column[own] for column in rows)) for own in places])[: len(rows[0])]

    return along


def _from_function(diagram: Any, title: str, members: list[set[str]] | None, function: Any) -> Quantity:
    """The extrema over a cycle are not those of its states, so the function is taken along each whole orbit."""

    def extrema(values: Any, orbits: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        lengths = [len(ts) for ts, _ in orbits]
        ts, xs = map(np.concatenate, zip(*orbits))
        found, firsts = function(np.repeat(values, lengths), xs, ts), np.cumsum([0, *lengths[:-1]])
        return np.minimum.reduceat(found, firsts)[:, None], np.maximum.reduceat(found, firsts)[:, None]

    def orbit_at(point: Any) -> tuple[np.ndarray, np.ndarray]:
        rows = (point.cycle.ts, point.cycle.ys) if hasattr(point, "cycle") else ([0.0], [point.state])
        return np.asarray(rows[0]), np.asarray(rows[1])

    rests = [function(own.values, own.states, np.zeros(len(own.values)))[:, None] for own in diagram.branches]
    swings = [extrema(own.values, own._cycles()) for own in diagram.cycle_branches]
    values = [float(point.value) for point in diagram.points]
    heights = extrema(values, [*map(orbit_at, diagram.points)])[1].ravel().tolist() if values else []
    return Quantity(title, members, rests, swings, heights)
