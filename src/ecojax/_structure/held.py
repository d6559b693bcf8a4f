"""What delays change in the structure: faces that they do not keep, and conserved sums of which they hold a part.

Under a constant past, g I - g I(t - tau) is zero. So R' = g I - g I(t - tau) seems to keep both R = 0 and R itself.
What it does keep is R less g times the integral of I over the last tau, which at rest is R - g tau I.
"""

import numpy as np

from .._graph import nodes
from .._graph.calculus import slopes
from .._graph.identities import Domain
from .._graph.nodes import ONE, ZERO, Node, Op, rewritten
from .._graph.program import Program
from .._models import algebra
from .._models.delays import Delays
from .._models.family import Family
from .._models.graph import values_on_face
from .laws import Formula, Laws

_SAMPLES = 4
# A sum's slope in a tap is zero, or the same in all states, to this share of its terms.
_SAME = 1e-10


def with_held_parts(family: Family, delays: Delays, laws: Laws, domain: Domain) -> Laws | None:
    """The sums that a constant past conserves, with what the delays hold of them at rest. None if it is nonlinear."""
    whole, n, random = delays.unfolded, family.n, np.random.default_rng(0)
    theta = random.uniform(domain.low, domain.high)
    linear = algebra.with_slopes(whole, algebra.rates)
    xs = random.uniform(0.3, 1, (_SAMPLES, whole.n))
    by_taps = np.asarray(linear.apart(values_on_face(whole, linear.program, delays.numbers(theta), xs))[1])[:, :n, n:]
    weights = np.asarray(laws.weights(theta))
    returns, sizes = weights @ by_taps, _SAME * (np.abs(weights) @ np.abs(by_taps)).max(axis=0)
    is_held = (np.abs(returns) > sizes).any(axis=0)
    if not is_held.any():
        return laws
    if (np.ptp(returns, axis=0) > sizes).any() or linear.program.is_opaque:
        return None
    rows = np.reshape(laws.formula.program.nodes() if laws.formula else [*map(nodes.constant, weights.flat)], (-1, n))  # type: ignore[arg-type]
    lengths = delays.lengths.nodes()
    for row, taps in zip(rows, is_held):
        (own,) = slopes([nodes.total(weight * rate for weight, rate in zip(row, algebra.rates(whole)))], whole.n)
        for tap in np.flatnonzero(taps):
            row[delays.sources[tap]] += lengths[delays.which[tap]] * _at_ones(own.get(n + int(tap), ZERO))
    held = Laws(weights, Formula(Program(list(rows.flat))), laws)
    return held._replace(fixed=held.weights(theta))


def _at_ones(node: Node) -> Node:
    return rewritten([node], lambda part, args: ONE if part.op is Op.STATE else nodes.remake(part, args))[0]
