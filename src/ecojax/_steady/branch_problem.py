"""A branch of equilibria as a continuation problem, and the blocks that its special points start from."""

import math
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from .._models.delays import delays_of, is_delayed
from .._models.family import Family
from .._models.regions import Region, room, switch_in_words
from .._numerics.characteristic import Characteristic
from .._numerics.continuation import End, Problem, Sample
from .._structure.varied import Varied
from .chart import Chart
from .field import Local, linearise
from .kinds import MOVING, Escape, escape, fading
from .lags import characteristic_at, inner_part, invasion_rates, modes_of
from .stability import Modes, inner_matrix, inner_modes, invasion_blocks, leading
from .systems import Block, lagged_block, pair_block, real_block

# A branch on which the parameter moves less than this for each unit of length may have reached a face or infinity.
_STILL = 3e-9
# On a vertical branch it has not moved by this much at all.
VERTICAL = 1e-9
# In logarithms from its scale, a state this far below is negligible, and one this far above is unbounded.
_OUT_OF_SIGHT = 14.0
# The coordinates within which a branch is followed: populations from 1e-87, and any state up to 1e28.
_DEEPEST, _HIGHEST = -200.0, 65.0
# The most that one step moves the parameter, and its greatest length while the parameter moves and while it creeps.
_PARAMETER_STEP, _LONGEST, _LONGEST_CREEPING, _CREEPING = 0.2, 0.8, 3.0, 1e-3
# Eigenvalues are judged against at least this share of the chart's rate.
LEAST_RATE = 1e-3
# Newton's last step is usually this small, and the measurements can then share its evaluation.
_SAME_POINT = 1e-13
# A point has left its region at this share of a surface's terms.
OUTSIDE = 1e-9
# In one step a delay turns the phase of a root near the axis by at most this many radians.
_PHASE_STEP = 0.5
# Two roots that cross the axis in opposite directions hide each other, so a step that holds both is cut, to this.
_CLOSEST_CROSSINGS = 1e-6


class Stability(NamedTuple):
    """The linearised equations at an equilibrium, its modes inside the face, and each invading group's block.

    With delays the first and the last are for a constant past. The modes are then those of `system`, and the groups'
    invasion `rates` need not be those of their blocks.
    """

    local: Local
    modes: Modes
    blocks: list[np.ndarray]
    rates: list[float]
    system: Characteristic | None

    @property
    def margins(self) -> np.ndarray:
        """The modes' real parts and then the groups' invasion rates, each between -1 and 1."""
        size, rates = float(self.modes.sizes[-1]), self.rates
        invasion = [rate / (size + abs(rate)) if math.isfinite(rate) else (rate > 0) - (rate < 0) for rate in rates]
        return np.concatenate([self.modes.values.real / self.modes.sizes[:-1], invasion])


def stability_at(
    family: Family, chart: Chart, theta: np.ndarray, u: np.ndarray, groups: Sequence[np.ndarray], local: Local
) -> Stability:
    """The stability of an equilibrium. One more size follows those of the modes, by which invasion is judged."""
    least = LEAST_RATE * float(chart.rate)
    system = characteristic_at(family, chart, theta, u, with_across=False) if is_delayed(family) else None
    values, sizes = (
        modes_of(inner_part(system, chart)) if system else inner_modes(family, chart, theta, u, local, least)
    )
    modes = Modes(values, np.concatenate([sizes, [sizes.min() if len(sizes) else least]]))
    blocks = invasion_blocks(family, chart, theta, u, groups)
    return Stability(local, modes, blocks, invasion_rates(family, chart, theta, u, groups, blocks), system)


class SteadyProblem(Problem):
    """f = 0 on one face, for z = (coordinates, parameter). A sample's data and margins are its `Stability`."""

    def __init__(self, varied: Varied, chart: Chart) -> None:
        self.varied, self.family, self.chart, (self.axis,) = varied, varied.family, chart, varied.axes
        self.groups = varied.structure.groups(np.asarray(chart.present))
        self.limits = {self.family.n: (0.0, self.axis.length)}
        self._latest: tuple[np.ndarray, Local] | None = None

    def state(self, z: np.ndarray) -> np.ndarray:
        """The densities at z, or at each row of it."""
        return np.asarray(self.chart.state(self.family, z[..., :-1]))

    @property
    def region(self) -> Region:
        """The chart's region, for a model that has them."""
        return cast(Region, self.chart.region)

    def room(self, z: np.ndarray) -> np.ndarray:
        """How far z is from each border of the region."""
        return np.nan_to_num(room(self.family, self.region, self.varied.theta_at(z[-1]), self.state(z)), nan=1.0)

    def is_outside(self, z: np.ndarray) -> bool:
        """Whether z lies beyond a border."""
        return self.chart.region is not None and self.room(z).min() < -OUTSIDE

    def end_at(self, z: np.ndarray) -> End:
        """The end of a branch at the border that is nearest to z."""
        switch = int(np.argmin(self.room(z))) % len(self.region.levels)
        return End(Escape.SWITCH, (switch_in_words(self.family, self.varied.places, switch),))

    def _local(self, z: np.ndarray) -> Local:
        if self._latest is None or not np.abs(z - self._latest[0]).max() < _SAME_POINT:
            theta = self.varied.theta_at(z[-1])
            self._latest = z, linearise(self.family, self.chart, theta, z[:-1], self.varied.places)
        return self._latest[1]

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """The field's Jacobian in z."""
        return self._slopes(self._local(z), z[-1])

    def _slopes(self, local: Local, q: float) -> np.ndarray:
        return np.concatenate([local.by_u, local.by_theta * self.axis.speed(q)], axis=1)

    def equations(self, z: np.ndarray, frame: Any) -> tuple[np.ndarray, np.ndarray]:
        local = self._local(z)
        value, matrix = local.value, self._slopes(local, z[-1])
        # Rates can differ by many decades, and pivoting compares rows.
        rows = np.abs(matrix).max(axis=1) + sys.float_info.min
        return value / rows, matrix / rows[:, None]

    def measure(self, sample: Sample[Stability]) -> None:
        theta, u = self.varied.theta_at(sample.z[-1]), sample.z[:-1]
        sample.data = stability_at(self.family, self.chart, theta, u, self.groups, self._local(sample.z))
        sample.margins = sample.data.margins

    def longest_step(self, sample: Sample[Stability]) -> float:
        speed = abs(sample.tangent[-1])
        longest = min(_PARAMETER_STEP / speed, _LONGEST) if speed > _CREEPING else _LONGEST_CREEPING
        if (delays := delays_of(self.family)) is None:
            return longest
        q, frequency = sample.z[-1], np.abs(sample.data.modes.values.imag).max()
        growth = np.abs(delays.slopes(self.varied.theta_at(q), self.varied.places[0])).max() * self.axis.speed(q)
        return min(longest, _PHASE_STEP / (frequency * growth * speed + sys.float_info.min))

    def rejects(self, origin: Sample[Stability], sample: Sample[Stability]) -> bool:
        if origin.data.system is None or np.linalg.norm(sample.z - origin.z) < _CLOSEST_CROSSINGS:
            return False
        before, after = (np.unique(own.data.modes.values) for own in (origin, sample))
        after = after[np.abs(before[:, None] - after).argmin(axis=1)]
        return bool(((before.real < 0) & (after.real > 0)).any() and ((before.real > 0) & (after.real < 0)).any())

    def stop(self, samples: Sequence[Sample[Stability]]) -> End | None:
        before, last = samples[-2:]
        u, heading = last.z[:-1], last.tangent[:-1]
        if self.is_outside(last.z):
            return self.end_at(last.z)
        if np.abs(u[self.family.signed]).max(initial=0) > _HIGHEST or u.max() > _HIGHEST or u.min() < _DEEPEST:
            return escape(self.family, heading)
        if max(abs(before.tangent[-1]), abs(last.tangent[-1])) >= _STILL:
            return None
        height = np.where(self.family.signed, np.abs(u), u - np.log(self.chart.scale))
        falling = fading(self.family, heading)
        rising = (np.abs(heading) > MOVING) & ~falling
        has_moved = abs(last.z[-1] - samples[0].z[-1]) > VERTICAL
        has_left = (height[rising] > _OUT_OF_SIGHT).all() and (has_moved or (height[falling] < -_OUT_OF_SIGHT).all())
        return escape(self.family, heading) if has_left else None


def critical_block(chart: Chart, stability: Stability, value: complex, cross: bool = False) -> Block:
    """The block for the eigenvalue inside the face that is nearest to `value`."""
    inside, local = np.asarray(chart.present), stability.local
    if stability.system is not None and value.imag:
        return lagged_block(stability.system, inside, np.asarray(value.real + 1j * abs(value.imag)))
    matrix, kept = (local.by_u[inside][:, inside].T, inside) if cross else inner_matrix(chart, local)
    values, vectors = np.linalg.eig(matrix)
    nearest = np.argmin(np.abs(values - value))
    vector = np.zeros(len(inside), dtype=complex)
    vector[kept] = vectors[:, nearest]
    if not cross:
        vector -= local.pins.constraint @ vector
    if values[nearest].imag and value.imag:
        return pair_block(inside, vector if values[nearest].imag > 0 else vector.conj(), np.abs(values[nearest].imag))
    return real_block(inside, vector.real, cross)


def invasion_setting(chart: Chart, block: np.ndarray, group: np.ndarray) -> tuple[Chart, Block]:
    """A chart in whose units a group with this block invades in equal parts, and the system's block for that."""
    scale = np.array(chart.scale)
    scale[group] *= leading(block)[1]
    return chart._replace(scale=scale, invaders=group), real_block(group, np.ones(len(group)))
