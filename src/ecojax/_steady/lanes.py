"""Newton's method from many starts at once, each on its own face. A lane leaves the batch when it is done."""

from typing import NamedTuple

import numpy as np

from .._graph.nodes import Node
from .._models import algebra
from .._models.family import Family
from .._models.graph import values_on_face
from .._structure.laws import Laws
from .._structure.totals import Reference, pins_of

# The lanes that are evaluated together, which bounds the memory of a large graph.
_BATCH = 4096
# A lane is at a root when its rates balance to this share of their terms, and its step is this small.
_BALANCED, _SMALL_STEP = 1e-11, 1e-7
# At an ill-conditioned root rounding error keeps the steps this large, while the rates balance this well.
_NOISY_STEP, _ROUNDING = 1e-3, 1e-14
# Below this imbalance the step comes from a singular value decomposition, and above it from the normal equations.
_NEAR = 1e-4
# Singular values below this share of the largest are zero. The normal equations are damped by the same.
_SINGULAR = 1e-13
# A lane with a step this small that is not at a root is stuck.
_STUCK = 1e-12
# One step changes a logarithm by at most this. A plain step multiplies a population by a factor in this range.
_LOG_REACH, _FACTORS = 3.0, (0.1, 31.0)
# A signed state moves by at most this many times its size, and counts as having at least this share of its unit.
_SIGNED_REACH, _LEAST_WIDTH = 3.0, 1e-3
# A lane that pushes one population down as hard as it can for this share of the steps is heading for a smaller face.
_LEAVING = 0.6
# A state that follows from a total has no digits if the terms of that are this many times its size.
_CANCELLED = 1e11
# The densities that are searched.
_LOWEST, _HIGHEST = 1e-80, 1e30


class Lanes(NamedTuple):
    """For each lane: its row of the parameter values, its face, its state, and the unit of each signed state.

    A lane `in_logs` solves log(gains / losses) = 0, which converges from afar where the terms are products. The
    others solve gains - losses = 0, and so reach other roots.
    """

    case: np.ndarray
    face: np.ndarray
    x: np.ndarray
    unit: np.ndarray
    in_logs: np.ndarray

    def where(self, chosen: np.ndarray | slice) -> "Lanes":
        """Some of the lanes."""
        return Lanes(*(part[chosen] for part in self))


class Solver(NamedTuple):
    """The equations that the lanes solve: a family at some rows of parameter values, with its totals."""

    family: Family
    thetas: np.ndarray
    laws: Laws
    reference: Reference

    def roots(self, lanes: Lanes, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The case and the state of each lane that converges."""
        found = [lanes.where(slice(0))]
        with np.errstate(all="ignore"):
            for first in range(0, len(lanes.x), _BATCH):
                found += self._run(lanes.where(slice(first, first + _BATCH)), steps)
        cases, xs, units = (np.concatenate([getattr(part, name) for part in found]) for name in ("case", "x", "unit"))
        return cases, np.where(self.family.signed & (np.abs(xs) < _SINGULAR * units), 0.0, xs)

    def _run(self, lanes: Lanes, steps: int) -> list[Lanes]:
        signed, finished = self.family.signed, []
        lanes = lanes._replace(x=lanes.x * lanes.face)
        falls = np.zeros(lanes.x.shape)
        for _ in range(steps):
            widths = np.where(signed, np.maximum(np.abs(lanes.x), _LEAST_WIDTH * lanes.unit), lanes.x)
            widths = np.where(lanes.face, widths, 1.0)
            matrix, residual = self._linearised(lanes, widths)
            imbalance = np.abs(residual).max(axis=1)
            step = _newton_steps(matrix, residual, imbalance < _NEAR, signed) * lanes.face
            size, x = np.abs(step).max(axis=1), self._moved(lanes, widths, step)
            done = (imbalance < _BALANCED) & (size < _SMALL_STEP) | (imbalance < _ROUNDING) & (size < _NOISY_STEP)
            falls = np.where(~signed & (x <= _FACTORS[0] * lanes.x) & lanes.face, falls + 1, 0)
            in_range = (np.abs(x) < _HIGHEST) & (signed | ~lanes.face | (x > _LOWEST))
            going = ~done & (size > _STUCK) & (falls.max(axis=1) < _LEAVING * steps) & in_range.all(axis=1)
            lanes = lanes._replace(x=x)
            finished.append(self._with_digits(lanes.where(done), widths[done]))
            lanes, falls = lanes.where(going), falls[going]
            if not going.any():
                break
        return finished

    def _with_digits(self, lanes: Lanes, widths: np.ndarray) -> Lanes:
        """The part that delays hold can cancel a total. The lanes that this leaves with rounding error are dropped."""
        if self.laws.plain is None:
            return lanes
        thetas = self.thetas[lanes.case]
        sizes = np.abs(lanes.x) + np.abs(self.reference.state(thetas))
        terms = (np.abs(self.laws.weights(thetas)) * sizes[:, None]).sum(axis=-1)
        pins = pins_of(self.laws, thetas, lanes.face, widths)
        spoilt = pins._replace(mixing=np.abs(pins.mixing)).misses(terms) > _CANCELLED
        return lanes.where(np.asarray(~(spoilt & lanes.face).any(axis=1)))

    def _linearised(self, lanes: Lanes, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobian in units of `widths`, and the residual, with each row relative to its terms."""
        family, n, thetas = self.family, self.family.n, self.thetas[lanes.case]
        program = algebra.with_slopes(family, _balance)
        outputs = values_on_face(family, program.program, thetas, lanes.x, 0.0, widths)
        values, slopes = map(np.asarray, program.apart(outputs))
        net, gains, losses = np.split(values, 3, axis=1)
        slopes = np.where(lanes.face[:, None, :], slopes * widths[:, None, :], 0.0)
        net_slopes, gain_slopes, loss_slopes = np.split(slopes, 3, axis=1)
        if self.laws.number:
            # Each sum replaces its pivot's rate, as a balance between the sum and its total.
            weights = self.laws.weights(thetas)
            pins = pins_of(self.laws, thetas, lanes.face, widths)
            misses = pins.misses((weights * (lanes.x - self.reference.state(thetas))[:, None, :]).sum(axis=-1))
            is_pivot, constraint = ~pins.free, pins.constraint * lanes.face[:, None, :]
            sums = np.maximum(constraint, 0).sum(axis=-1)
            net, gains, losses = np.where(is_pivot, [misses, sums, sums - misses], [net, gains, losses])
            net_slopes, gain_slopes = np.where(is_pivot[..., None], constraint, [net_slopes, gain_slopes])
            loss_slopes = np.where(is_pivot[..., None], 0.0, loss_slopes)
        gross = np.abs(gains) + np.abs(losses) + np.abs(net_slopes).sum(axis=-1)
        gross = np.where(gross > 0, gross, 1.0)
        takes_logs = lanes.in_logs[:, None] & ~family.signed & (gains > 0) & (losses > 0)
        logged = gain_slopes / gains[..., None] - loss_slopes / losses[..., None]
        matrix = np.where(takes_logs[..., None], logged, net_slopes / gross[..., None])
        residual = np.where(takes_logs, np.log(gains / losses), net / gross)
        return np.where(lanes.face[..., None], matrix, np.eye(n)), np.where(lanes.face, residual, 0.0)

    def _moved(self, lanes: Lanes, widths: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The states after a step. A population changes by a bounded factor, so it stays positive."""
        factors = np.where(
            lanes.in_logs[:, None], np.exp(np.clip(step, -_LOG_REACH, _LOG_REACH)), np.clip(1 + step, *_FACTORS)
        )
        reach = _SIGNED_REACH * np.maximum(np.abs(lanes.x), lanes.unit)
        return np.where(self.family.signed, lanes.x + np.clip(widths * step, -reach, reach), lanes.x * factors)


def _balance(family: Family) -> list[Node]:
    """The rates as they are written, and then their gains and their losses."""
    return algebra.growth(family) + algebra.gains_and_losses(family)


def _newton_steps(matrix: np.ndarray, residual: np.ndarray, near: np.ndarray, signed: np.ndarray) -> np.ndarray:
    """The steps for a stack of systems that may be singular."""
    matrix = np.where(np.isfinite(matrix), matrix, 0.0)
    columns = np.abs(matrix).max(axis=1) + _ROUNDING
    scaled = matrix / columns[:, None, :]
    transposed = scaled.swapaxes(1, 2)
    normal = transposed @ scaled + _SINGULAR * np.eye(matrix.shape[2])
    steps = -np.linalg.solve(normal, transposed @ residual[..., None])[..., 0] / columns
    # A population that no rate feels is left alone. A signed state is not, for exp(x) can drown all that it does.
    columns = np.abs(matrix[near]).max(axis=1, initial=0)
    columns = np.where(signed & (columns > 0), columns, 1.0)
    inverse = np.linalg.pinv(matrix[near] / columns[:, None, :], _SINGULAR)
    steps[near] = -(inverse @ residual[near][..., None])[..., 0] / columns
    return steps
