"""The linear stability of an equilibrium with delays. NumPy and JAX are served alike."""

from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from .._models.delays import Delays, delays_of
from .._models.family import Family
from .._numerics.characteristic import Characteristic
from .._numerics.spectrum import growth_rate, leading_roots, rightmost
from .._structure.laws import Laws
from .._structure.totals import Reference, pin
from .._support.arrays import Complexes, Flag, State, Theta
from .._support.errors import NumericalError
from .._support.tracing import namespace, without_derivative
from .chart import Chart, typical_rate
from .field import field, linearise
from .limits import across
from .stability import Modes, leading

# An equilibrium lists this many more roots than it has states.
MORE_ROOTS = 8
# A branch follows this many more, from a real part of minus this over the longest delay on.
_MORE_MODES, _WINDOW = 200, 0.5
# Under a transformation a tally has this many times the root of the fastest process, which is then never listed.
_FAR_LEFT = 1e4


def unfolded(family: Family, chart: Chart, theta: Theta) -> tuple[Family, Chart, Theta]:
    """The family, the chart and the numbers whose states are followed by the taps. Nothing pulls on a total there."""
    delays = cast(Delays, delays_of(family))
    count = delays.unfolded.n
    present, scale, invaders = map(delays.at_rest, (chart.present, chart.scale, chart.invaders))
    nothing = Laws(np.zeros((0, count))), Reference.fixed(np.zeros(count))
    return delays.unfolded, Chart(present, scale, invaders, chart.boundary, *nothing, chart.rate), delays.numbers(theta)


def characteristic_at(
    family: Family, chart: Chart, theta: Theta, u: State, with_across: bool = True, direction: State | None = None
) -> Characteristic:
    """The two diagonal blocks of the linearised equations in the chart's units, or that inside the face alone."""
    delays, xp, n = cast(Delays, delays_of(family)), namespace(chart, theta, u), family.n
    whole, point = unfolded(family, chart, theta), delays.at_rest(u)
    matrix = linearise(*whole, point).by_u if xp is np else jax.jacfwd(lambda own: field(*whole, own))(point)
    if with_across:
        towards = None if direction is None else delays.at_rest(direction)
        outside = across(*whole, whole[1].state(whole[0], point), direction=towards)
        matrix = xp.where(whole[1].present[:, None], matrix, outside)
    now, earlier = matrix[:n, :n], matrix[:n, n:]
    sums = pin(chart.laws.instant.weights(theta), chart.present, chart.widths(family, u)).slopes
    rate = typical_rate(without_derivative(xp.abs(now) + xp.abs(earlier) @ np.eye(n)[delays.sources]))
    lengths = delays.of_taps(theta)
    return Characteristic(now, earlier, delays.sources, xp.where(lengths < 0, 0.0, lengths), sums, rate)


def inner_part(system: Characteristic, chart: Chart) -> Characteristic:
    """The equations inside the face, in NumPy."""
    now, earlier = (np.nan_to_num(part, posinf=0.0, neginf=0.0) for part in (system.now, system.earlier))
    return system._replace(now=now, earlier=earlier).part(np.asarray(chart.present))


def modes_of(inner: Characteristic) -> Modes:
    """A fixed number of modes. Those to the left of a window stand at its edge, so that all change continuously."""
    size = float(min(inner.rate, _WINDOW / (inner.delays.max(initial=0) + np.finfo(float).tiny)))
    count, values = len(inner.now) + _MORE_MODES, rightmost(inner, floor=-size).values
    if (values.real > 0).sum() >= count:
        raise NumericalError(f"An equilibrium has more than {count} roots that grow. Shorten the delay or its range.")
    values = values[values.real > -size][:count]
    return Modes(np.append(values, np.full(count - len(values), -size)), np.full(count, size))


def invasion_rates(
    family: Family, chart: Chart, theta: Theta, u: State, groups: Sequence[np.ndarray], blocks: Sequence[np.ndarray]
) -> list[float]:
    """The growth rate of each group when it invades alone, given its block under a constant past."""
    found, system = [], None
    for group, block in zip(groups, blocks):
        rate, shares = leading(block)
        if delays_of(family) is not None and np.isfinite(rate):
            direction = np.zeros(family.n)
            direction[group] = shares * np.asarray(chart.scale)[group]
            if system is None or chart.singular:
                system = characteristic_at(family, chart, theta, u, direction=direction)
            own = system.part(group)
            if np.isfinite(own.now).all() and np.isfinite(own.earlier).all():
                rate = growth_rate(own)
        found.append(rate)
    return found


def listed_roots(family: Family, chart: Chart, theta: Theta, u: State) -> tuple[np.ndarray, float]:
    """In NumPy, the rightmost roots of an equilibrium, with all that grow; and the rate that they are judged by."""
    system = characteristic_at(family, chart, theta, u).part(~family.tallies)
    count = len(system.now) - chart.laws.number + MORE_ROOTS
    values = rightmost(system, count).values
    last = max(count, int((values.real > 0).sum()) + 1)
    return values[: last + int(last <= len(values) and values[last - 1].imag > 0)], float(system.rate)


def traced_roots(
    family: Family, chart: Chart, theta: Theta, u: State, with_across: bool = True
) -> tuple[Complexes, Flag]:
    """In JAX, a fixed number of the rightmost roots, and whether they tell the stability."""
    system = characteristic_at(family, chart, theta, u, with_across)
    now, earlier = (jnp.nan_to_num(part, posinf=0.0, neginf=0.0) for part in (system.now, system.earlier))
    now -= jnp.diag(jnp.where(family.tallies, _FAR_LEFT * system.rate, 0.0))
    count = family.n - chart.laws.number - family.tallies.sum() + MORE_ROOTS
    return leading_roots(system._replace(now=now, earlier=earlier), count)
