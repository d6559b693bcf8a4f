"""Sorting the roots that a search reached into isolated equilibria, members of a continuum, and artefacts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._models.family import Family
from .._numerics.newton import Stopping, iterate
from .._structure.structure import Structure
from .chart import Chart
from .field import gross_rates, linearise

# A Jacobian whose rows are relative to their terms may be singular if it has a singular value below this.
_NEARLY_SINGULAR = 1e-6
# A population that changes no rate by this share of its terms is a root by rounding alone.
_NO_INFLUENCE = 1e-12
# Newton's method leaves a multiple root with a quarter to half of its digits.
_BLUR = 1e-4
# A root agrees this well with one on a smaller face if its further populations are too rare to matter.
_SHADOW = 1e-8
# A continuum is sought this far away in chart coordinates, and from a shadow far enough to make anything common.
_NEARBY, _FAR = 0.1, 60.0
# This far from a root, the rates are at most this many times what their slopes there explain.
_BESIDE, _LEEWAY = 1e-5, 100.0
_ON_THE_CURVE = Stopping(most_steps=9, tolerance=1e-13)


class Root(NamedTuple):
    """An equilibrium for row `case` of the parameter values. It is not `isolated` if it lies on a curve of others."""

    case: int
    x: np.ndarray
    chart: Chart
    isolated: bool


def sift(structure: Structure, thetas: np.ndarray, candidates: Sequence[tuple[int, np.ndarray, Chart]]) -> list[Root]:
    """Drop the roots that only rounding makes, and keep the most typical member of each continuum."""

    def order(candidate: tuple[int, np.ndarray, Chart]) -> tuple[int, float]:
        _, x, chart = candidate
        return int(chart.present.sum()), np.abs(np.log(np.where(x != 0, np.abs(x) / chart.scale, 1.0))).sum()

    roots: list[Root] = []
    for case, x, chart in sorted(candidates, key=order):
        known = [root for root in roots if root.case == case]
        if (isolated := _is_isolated(structure, chart, thetas[case], x, known)) is not None:
            roots.append(Root(case, x, chart, isolated))
    return roots


def _is_isolated(
    structure: Structure, chart: Chart, theta: np.ndarray, x: np.ndarray, known: list[Root]
) -> bool | None:
    """None for what is no new equilibrium."""
    family, inside = structure.family, np.asarray(chart.present)
    u = np.asarray(chart.coordinates(family, x))
    slopes = linearise(family, chart, theta, u).by_u[np.ix_(inside, inside)]
    if not np.isfinite(slopes).all():
        return None
    gross = np.abs(slopes).sum(axis=1) + gross_rates(family, chart, theta, u)[inside]
    gross[gross == 0] = 1.0
    relative = slopes / gross[:, None]
    if not inside.any():
        return True
    is_regular = np.linalg.svd(relative, compute_uv=False)[-1] >= _NEARLY_SINGULAR
    is_repeated = not is_regular and any(not root.isolated and _is_same_piece(root.chart, chart) for root in known)
    if is_repeated or not _is_continuous(family, chart, theta, u):
        return None
    if is_regular:
        return True
    if structure.has_own_laws(inside, chart.laws):
        return False
    direction = np.linalg.svd(relative)[2][-1]
    direction *= np.sign(direction.sum()) or 1.0
    is_shadow = any(_is_shadow(x, root.x) for root in known if root.chart.present.sum() < inside.sum())
    for distance in (_FAR,) if is_shadow else (_NEARBY, -_NEARBY):
        if _continues(family, chart, theta, u, gross, distance * direction):
            return False
    unfelt = np.abs(relative).max(axis=0)[~family.signed[inside]] < _NO_INFLUENCE
    blur = _BLUR * (np.abs(x) + chart.scale * family.signed)
    is_repeat = any((np.abs(root.x - x) <= blur).all() for root in known)
    is_unresolved = is_shadow and np.linalg.norm(relative @ direction) < _NO_INFLUENCE
    return None if unfelt.any() or is_repeat or is_unresolved else True


def _is_same_piece(a: Chart, b: Chart) -> bool:
    return bool((a.present == b.present).all()) and (a.region and a.region.key) == (b.region and b.region.key)


def _is_continuous(family: Family, chart: Chart, theta: np.ndarray, u: np.ndarray) -> bool:
    """Whether the rates beside a root are small too. A term such as x / (1 - exp(x)) can be anything at its 0/0."""
    beside = u + _BESIDE * np.linspace(0.5, 1, len(u)) * chart.present
    value, slopes, *_ = linearise(family, chart, theta, beside)
    allowed = _LEEWAY * _BESIDE * np.abs(slopes).sum(axis=1) + _NO_INFLUENCE * gross_rates(family, chart, theta, beside)
    return not (np.abs(value) > allowed).any()


def _is_shadow(x: np.ndarray, smaller: np.ndarray) -> bool:
    shared = smaller != 0
    return bool((np.abs(x - smaller) <= _SHADOW * np.abs(smaller))[shared].all())


def _continues(
    family: Family, chart: Chart, theta: np.ndarray, u: np.ndarray, gross: np.ndarray, move: np.ndarray
) -> bool:
    """Whether there is another equilibrium on the plane across `move`, at its tip."""
    inside = np.asarray(chart.present)

    def step(point: np.ndarray) -> tuple[np.ndarray, float]:
        value, slopes, *_ = linearise(family, chart, theta, point)
        system = np.vstack([slopes[np.ix_(inside, inside)] / gross[:, None], move / np.linalg.norm(move)])
        residual = np.append(value[inside] / gross, 0.0)
        if not (np.isfinite(system).all() and np.isfinite(residual).all()):
            return point, np.nan
        moved = point.copy()
        moved[inside] -= np.linalg.lstsq(system, residual, rcond=_NO_INFLUENCE)[0]
        # A residual that stalls above rounding error is no root, so only a negligible one is reported as small.
        size = np.abs(residual).max()
        return moved, size if size < _ON_THE_CURVE.tolerance else 1.0

    start = u.copy()
    start[inside] += move
    return bool(iterate(step, start, _ON_THE_CURVE)[1])
