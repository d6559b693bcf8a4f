"""Special points at which one well-separated eigenvalue crosses, which are most. They need no compiled solve.

The branch of equilibria is smooth through such a point, so the point is the root of that eigenvalue's real part along
it. Whatever that cannot place to rounding error is left to the defining systems of `solve.py`.
"""

from typing import Any

import jax
import numpy as np

from .._models.delays import is_delayed
from .._numerics.continuation import Sample
from .._numerics.events import Event, sharpened
from .._numerics.forms import first_lyapunov, left_vector
from .bending import GraphForms, has_forms
from .branch_problem import Stability, SteadyProblem
from .field import linearise
from .kinds import Kind
from .limits import across
from .points import HopfPoint, Point
from .solve import NO_SIGN, Anchor, carried_over
from .systems import Setting, critical_pair, first_guess

# The parameter's coordinate must be known this well, given that a margin has the next rounding error.
_PLACED, _ROUNDING = 1e-11, 1e-15
# Every other eigenvalue must be this far from the critical one and from zero, as a share of its size.
_SEPARATED = 1e-5


def sharp_event(problem: SteadyProblem, event: Event) -> Event | None:
    """The event to rounding error, if it is regular."""
    before, after, index = event.before, event.after, event.index
    slope = abs(after.margins[index] - before.margins[index]) / np.linalg.norm(after.z - before.z)
    if not (has_forms(problem.family, problem.chart) and slope * _PLACED > _ROUNDING):
        return None
    sample = sharpened(problem, event)
    is_placed = abs(sample.margins[index]) < slope * _PLACED
    return Event(index, sample, before, after) if is_placed and _is_separated(sample.data, index) else None


def _is_separated(stability: Stability, index: int) -> bool:
    values, sizes = stability.modes.values, stability.modes.sizes
    critical = 0.0
    if index < len(values):
        critical, values, sizes = values[index], np.delete(values, index), np.delete(sizes, index)
    # A double or resonant eigenvalue makes l1 infinite, and one at zero makes the branch turn.
    gaps = np.abs(values[:, None] - critical * np.arange(3)).min(axis=1, initial=np.inf)
    return bool((gaps > _SEPARATED * sizes[:-1]).all())


def regular_point(
    problem: SteadyProblem, event: Event, kind: Kind, setting: Setting, invaders: tuple[str, ...]
) -> Point:
    """The point of an event from `sharp_event`."""
    sample, varied = event.sample, problem.varied
    z = np.asarray(first_guess(setting, sample.z[:-1]))
    if kind is Kind.HOPF:
        direction, *details = _hopf_details(problem, sample, setting, z)
    else:
        heading = sample.tangent[-1] * event.after.margins[event.index] if invaders else event.after.tangent[-1]
        direction, details = np.sign(heading), []
    state, *rest = jax.device_put([problem.state(sample.z), direction, np.True_, Anchor(setting, z), *details])
    cls: Any = HopfPoint if kind is Kind.HOPF else Point
    return cls(kind.value, varied.names, invaders, state, varied.model_at(setting.theta), *rest)


def _hopf_details(problem: SteadyProblem, sample: Sample[Stability], setting: Setting, z: np.ndarray) -> list[Any]:
    """The direction, omega, the transversality, l1 and whether the cycle is stable."""
    family, chart, u = problem.family, setting.chart, sample.z[:-1]
    forms, matrix = GraphForms(family, chart, np.asarray(setting.theta), u), sample.data.local.by_u
    omega, q = critical_pair(family, setting, z)
    p = left_vector(matrix, 1j * omega, q)
    l1 = first_lyapunov(forms, matrix, omega, q, p)  # type: ignore[arg-type]
    transversality = forms.eigenvalue_slopes(np.asarray(p), np.asarray(q), problem.varied.places)[0].real
    critical = np.argsort(np.abs(np.abs(sample.data.modes.values.imag) - omega) + np.abs(sample.data.modes.values.real))
    rest_is_stable = (np.delete(sample.margins, critical[:2]) < 0).all()
    decided, length = np.abs(l1) > NO_SIGN, np.sum(np.abs(chart.widths(family, u) * q) ** 2)
    direction = -np.sign(l1 * transversality) * decided
    return [direction, omega, transversality, l1 / length, decided & (l1 < 0) & rest_is_stable]


def threshold_slopes(point: Point) -> np.ndarray | None:
    """The derivative of a Hopf, fold or invasion point's value in each number of its model, if that is known."""
    if not isinstance(point._anchor, Anchor) or len(point.parameters) > 1:
        return None
    setting, z = jax.device_get(point._anchor)
    family = carried_over(point, point.model, setting.theta)[0].family
    chart, theta, u, places = setting.chart, setting.theta, z[: family.n], tuple(range(family.size))
    if chart.region is not None or not has_forms(family, chart) or point.kind == Kind.HOPF and is_delayed(family):
        return None
    forms, local = GraphForms(family, chart, theta, u), linearise(family, chart, theta, u, places)
    if point.kind == Kind.HOPF:
        omega, q = critical_pair(family, setting, z)
        changes = forms.eigenvalue_slopes(
            np.asarray(left_vector(local.by_u, 1j * omega, q)), np.asarray(q), places
        ).real
    elif point.invaders:
        group = np.ix_(chart.invaders, chart.invaders)
        block = np.asarray(across(family, chart, theta, chart.state(family, u)))[group]
        left, right = np.zeros((2, family.n))
        left[chart.invaders], right[chart.invaders] = _null_vector(block.T), _null_vector(block)
        changes = forms.eigenvalue_slopes(left, right, places).real
    elif point.kind == Kind.FOLD:
        changes = _null_vector(local.by_u.T) @ local.by_theta
    else:
        return None
    own = int(setting.places[0])
    return np.where(np.arange(family.size) == own, 0.0, -changes / changes[own])


def _null_vector(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.svd(matrix / (np.abs(matrix).max(axis=1, keepdims=True) + np.finfo(float).tiny))[2][-1]
