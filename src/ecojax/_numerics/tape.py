"""Going back through a loop of any length, in memory that does not grow with it.

A tape keeps the states of the latest block of moves, and the first state of each of the latest blocks. With B places
for each, a loop of up to B moves is never repeated, one of up to B² is repeated once, and a longer one N / 2B² times.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._support.arrays import Count, Flag
from .._support.tracing import choose
from .batches import any_member

# A block holds about this many numbers, and between the next two numbers of moves.
_NUMBERS, _SHORTEST, _LONGEST = 2**15, 64, 256


class Loop(NamedTuple):
    """`advance` gives the next state, and something more for a watcher."""

    advance: Callable[[Any], tuple[Any, Any]]
    is_running: Callable[[Any], Flag]


class Tape(NamedTuple):
    """The first and the last state, and the moves between. The last row of `marks` is scratch."""

    first: Any
    last: Any
    moves: Count
    recent: Any
    marks: Any


def record(loop: Loop, first: Any, watch: Any = None, memo: Any = None) -> tuple[Tape, Any]:
    """Run a loop to its end. After each move the memo becomes `watch(memo, state, what else the move gave)`."""
    first = jax.tree.map(jnp.asarray, first)
    block = int(np.clip(_NUMBERS // sum(leaf.size for leaf in jax.tree.leaves(first)), _SHORTEST, _LONGEST))
    recent, marks = (jax.tree.map(lambda v, k=k: jnp.zeros((k, *v.shape), v.dtype), first) for k in (block, block + 1))
    tape = Tape(first, first, jnp.zeros((), int), recent, marks)
    return _play(loop, tape, lambda tape: any_member(loop.is_running(tape.last)), watch, memo)


def _block_of(tape: Tape) -> int:
    return len(jax.tree.leaves(tape.recent)[0])


def _row(rows: Any, place: Count) -> Any:
    return jax.tree.map(lambda own: lax.dynamic_index_in_dim(own, place, keepdims=False), rows)


def _with_row(rows: Any, place: Count, state: Any) -> Any:
    return jax.tree.map(lambda own, value: lax.dynamic_update_index_in_dim(own, value, place, 0), rows, state)


def _play(loop: Loop, tape: Tape, keep_going: Callable[[Tape], Flag], watch: Any = None, memo: Any = None) -> Any:
    block = _block_of(tape)

    def move(carried: tuple[Tape, Any]) -> tuple[Tape, Any]:
        (first, state, count, recent, marks), memo = carried
        recent = _with_row(recent, count % block, state)
        marks = _with_row(marks, jnp.where(count % block == 0, count // block % block, block), state)
        after, more = loop.advance(state)
        after = choose(loop.is_running(state), after, state)
        return Tape(first, after, count + 1, recent, marks), watch and watch(memo, after, more)

    return lax.while_loop(lambda carried: keep_going(carried[0]), move, (tape, memo))


def rewind(loop: Loop, tape: Tape, undo: Callable[[Any, Any, Any], Any], carry: Any) -> Any:
    """Give the carry to `undo(carry, before, after)` for each move, last first. A finished member stands still."""
    block, total = _block_of(tape), tape.moves

    def undo_block(carried: Any) -> Any:
        end, newest, tape, after, carry = carried
        number = (end - 1) // block
        is_marked = number > newest - block
        start = choose(is_marked, _row(tape.marks, number % block), tape.first)
        count = jnp.where(end == total, end, jnp.where(is_marked, number * block, 0))
        tape = _play(loop, tape._replace(last=start, moves=count), lambda tape: tape.moves < end)[0]

        def undo_move(k: Count, pair: Any) -> Any:
            before = _row(tape.recent, (end - 1 - k) % block)
            return before, undo(pair[1], before, pair[0])

        after, carry = lax.fori_loop(0, end - number * block, undo_move, (after, carry))
        return number * block, jnp.where(is_marked, newest, number), tape, after, carry

    first = (total, (total - 1) // block, tape, tape.last, carry)
    return lax.while_loop(lambda carried: carried[0] > 0, undo_block, first)[-1]
