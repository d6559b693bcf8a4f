"""Where a memory starts if it is not given: as if the past had been constant.

The memory itself then starts at the value of what it remembers, and each earlier stage at the memory's value. Like a
formula for the start, that rule goes on holding for a state until the state is given a number.
"""

from collections.abc import Collection, Mapping
from contextlib import nullcontext
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._support.arrays import Floats, State
from .._support.tracing import is_traced, namespace
from .base import as_parameter
from .expression import Syntax, evaluate, names_in
from .groups import blocks_of, by_block, members_of
from .numbers import with_values

if TYPE_CHECKING:
    from .equations import EquationModel


def memory_states(model: "EquationModel") -> list[str]:
    """The states of all memories, with their stages."""
    return members_of((stage for chain, _ in model._program.memories for stage in chain), model.states)


def with_missing_memories(model: "EquationModel", given: Mapping[str, Floats]) -> dict[str, Floats]:
    """Some initial values by group or state, with those of the memories that follow from them."""
    found = dict(given)
    for chain, signal in model._program.memories:
        value = found[chain[-1]] if chain[-1] in found else _remembered(model, signal, found)
        if value is not None:
            found = dict.fromkeys(chain, value) | found
    return found


def with_following_memories(model: "EquationModel", x0: State) -> State:
    """An initial state in which the memories that follow the other states have their values."""
    blocks = blocks_of(model.states)
    follows = np.array([state in model._following for state in model.states])
    for chain, signal in model._program.memories:
        for stage in reversed(chain):
            places = np.ravel(blocks[stage])
            if not follows[places].any():
                continue
            known = by_block(model.states, x0)
            value = _remembered(model, signal, known) if stage == chain[-1] else known[chain[-1]]
            xp = namespace(x0, value)
            x0 = with_values(x0, places, xp.where(follows[places], xp.ravel(xp.asarray(value)), x0[places]), xp)
    return x0


def _remembered(model: "EquationModel", signal: Syntax, given: Mapping[str, Floats]) -> Floats | None:
    """The value of a memory's expression at the start, or None if it needs a state that is not given."""
    needed = model._needed_for(names_in(signal))
    known = {name: as_parameter(name, value) for name, value in given.items() if name in needed}
    # Plain numbers give a plain number, even while a caller is being traced.
    with nullcontext() if is_traced(model, known) else jax.ensure_compile_time_eval():
        scope = model._scope_at_rest({**known, "t": 0.0}, needed)
        return evaluate(signal, scope, model._program.varying) if names_in(signal) <= scope.keys() else None


def memories_moved_by(model: "EquationModel", sources: Collection[str], following: Collection[str]) -> list[str]:
    """Those of the `following` states that are memories, and whose start depends on some parameters or states."""
    moved, reached = [], set(sources)
    for chain, signal in model._program.memories:
        for stage in reversed(chain):
            needed = model._needed_for(names_in(signal)) if stage == chain[-1] else {chain[-1]}
            members = [state for state in members_of([stage], model.states) if state in following]
            if members and not needed.isdisjoint(reached):
                moved += members
                reached.add(stage)
    return moved
