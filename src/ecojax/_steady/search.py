"""Finding equilibria with no guess: Newton's method from many starts on every face."""

from typing import NamedTuple

import numpy as np

from .._models.base import Model, starting_state
from .._models.family import Family
from .._numerics.kernel import evaluate
from .._support.tracing import concrete
from .chart import FLOOR, Chart, linearise, typical_rate
from .structure import Faces, conservation_laws, conserved_totals, invariant_faces, sample

_STARTS = 24


class Root(NamedTuple):
    """An equilibrium for row `case` of the parameter values. It is not `isolated` if it lies on a curve of others."""

    case: int
    x: np.ndarray
    isolated: bool


class Survey(NamedTuple):
    """The equilibria at some parameter values, with the typical size of each state and the conserved totals."""

    roots: list[Root]
    scale: np.ndarray
    laws: np.ndarray
    totals: np.ndarray
    faces: Faces
    notes: list[str]

    def chart(self, family: Family, theta: np.ndarray, x: np.ndarray) -> Chart:
        """The chart of the face that holds x."""
        present = family.signed | (x != 0)
        rate = typical_rate(sample(family, theta, np.where(present, x, FLOOR)[None])[1][0])
        return Chart(present, self.scale, np.full(family.n, FLOOR), self.laws, self.totals, 1.2345 * rate)


def survey(model: Model, family: Family, thetas: np.ndarray, start: object = None, effort: int = 1) -> Survey:
    """Search every face at each row of thetas."""
    start = None if start is None else np.asarray(starting_state(model, start, "start"))
    hint = start if start is not None or model.initial is None else concrete(model.initial)
    faces, laws = invariant_faces(family, thetas), conservation_laws(family, thetas)
    totals, notes = conserved_totals(model, laws, start)
    search = _Search(family, thetas, laws, totals)
    # Cases alternate fastest, and there are fewer starts for each when there are many.
    count = max(4, min(_STARTS * effort // len(thetas) + 4, 20_000 * effort // (len(thetas) * len(faces.masks))))
    masks, cases = (
        np.repeat(faces.masks, count * len(thetas), axis=0),
        np.arange(len(faces.masks) * count * len(thetas)) % len(thetas),
    )
    with np.errstate(all="ignore"):
        search.run(cases, masks, search.scatter(len(masks), np.ones(family.n), 8, 4), iterations=40)
        if hint is not None:
            search.run(
                cases,
                masks,
                np.where(
                    (np.arange(len(masks)) % (count * len(thetas)) < len(thetas))[:, None] & (hint != 0),
                    hint,
                    search.scatter(len(masks), search.sizes(hint), 0.5, 1),
                ),
            )
        search.run(cases, masks, search.scatter(len(masks), search.sizes(hint), 0.5, 2.5))
        if hint is not None:
            search.run(
                np.arange(len(thetas)),
                np.tile(family.signed | (hint != 0), (len(thetas), 1)),
                np.tile(hint, (len(thetas), 1)),
                search.sizes(hint),
            )
        scale = search.sizes(hint)
        for _ in range(family.n):
            if not search.extend(faces.masks, scale) or family.n < 4:
                break
        found = Survey([], scale, laws, totals, faces, notes + faces.notes)
        return found._replace(roots=_sift(family, thetas, found, search.distinct(scale)))


class _Search:
    def __init__(self, family: Family, thetas: np.ndarray, laws: np.ndarray, totals: np.ndarray) -> None:
        self.family, self.thetas, self.laws, self.totals = family, thetas, laws, totals
        self.random = np.random.default_rng(0)
        self.cases, self.roots = np.zeros(0, int), np.zeros((0, family.n))

    def scatter(self, count: int, centre: np.ndarray, together: float, apart: float) -> np.ndarray:
        """Starts around `centre`, spread by some decades in all states together, and by some in each alone."""
        decades = together * self.random.uniform(-1, 1, (count, 1)) + apart * self.random.uniform(
            -1, 1, (count, len(centre))
        ) * self.random.uniform(0, 1, (count, 1))
        return centre * 10**decades * np.where(self.family.signed, self.random.choice([-1, 1], decades.shape), 1)

    def run(
        self, cases: np.ndarray, masks: np.ndarray, x: np.ndarray, unit: np.ndarray | None = None, iterations: int = 22
    ) -> None:
        """Newton's method on the per-capita rates. A population changes by a bounded factor, so it stays positive."""
        signed, n = self.family.signed, self.family.n
        unit = np.abs(x) if unit is None else np.broadcast_to(unit, x.shape)
        falls = np.zeros(x.shape)
        for _ in range(iterations):
            rates, slopes = sample(self.family, self.thetas[cases], np.where(masks, x, FLOOR))
            widths = np.where(signed, np.maximum(np.abs(x), 1e-3 * unit), x) * masks
            matrix = slopes * widths[:, None, :] - (rates * ~signed)[:, :, None] * np.eye(n)
            matrix = np.concatenate(
                [np.where(masks[:, :, None], matrix, np.eye(n)), self.laws * widths[:, None, :]], axis=1
            )
            residual = np.concatenate([rates * masks, (x * masks) @ self.laws.T - self.totals], axis=1)
            step, misfit = _least_squares(*(np.where(np.abs(v) < 1e15 * FLOOR, 0.0, v) for v in (matrix, residual)))
            size = np.abs(step).max(axis=1)
            reach = np.where(signed, 3 * np.maximum(np.abs(x), unit) / widths, 30.0)
            x = x + widths * np.clip(step, np.where(signed, -reach, -0.9), reach)
            done = (size < 1e-9) & (misfit < 1e-9)
            self.cases = np.concatenate([self.cases, cases[done]])
            self.roots = np.concatenate(
                [self.roots, np.where(masks & ~(signed & (np.abs(x) < 1e-13 * unit)), x, 0.0)[done]]
            )
            # A lane that has pushed one population down at every step for so long is heading for a smaller face.
            falls = np.where(step < -0.9, falls + 1, 0) * ~signed
            going = (
                ~done
                & (size > 1e-12)
                & (falls.max(axis=1) < 0.6 * iterations)
                & (~masks | ((np.abs(x) < 1e30) & (signed | (x > 1e-30)))).all(axis=1)
            )
            cases, masks, x, unit, falls = (v[going] for v in (cases, masks, x, unit, falls))
            if not len(x):
                return

    def sizes(self, hint: np.ndarray | None) -> np.ndarray:
        """The typical size of each state: its median over the roots, or else what its couplings suggest."""
        known = np.abs(self.roots if hint is None else np.vstack([self.roots, hint]))
        if len(known):
            known = known[np.unique(np.log(known + 1e-300).round(2), axis=0, return_index=True)[1]]
        sizes = np.array([np.exp(np.median(np.log(v[v > 0]))) if v.any() else np.nan for v in known.T])
        if np.isnan(sizes).all():
            return np.full(len(sizes), self._nonlinear_size())
        if np.isnan(sizes[self.family.signed]).any():
            slopes = np.abs(sample(self.family, self.thetas, np.nan_to_num(sizes, nan=FLOOR)[None])[1][0])
            slopes /= typical_rate(slopes)
            for _ in range(len(sizes)):
                driven = slopes @ np.nan_to_num(sizes)
                driving = np.nan_to_num(slopes / sizes[:, None]).max(axis=0)
                sizes = np.where(
                    np.isnan(sizes),
                    np.where(driven > 1e-25, driven, np.where(driving > 1e-25, 1 / driving, np.nan)),
                    sizes,
                )
        return np.where(np.isfinite(sizes), sizes, np.exp(np.nanmean(np.log(sizes))))

    def _nonlinear_size(self) -> float:
        """The distance from the origin at which the Jacobian has changed by its own size."""
        sizes = 10 ** np.arange(-14, 14, 0.5)
        slopes = sample(
            self.family, self.thetas[len(self.thetas) // 2], np.outer(sizes, np.linspace(0.7, 1, self.family.n))
        )[1]
        changed = ~(np.abs(slopes - slopes[0]).max(axis=(1, 2)) <= np.abs(slopes[0]).max())
        return float(sizes[np.argmax(changed)]) if changed.any() and slopes[0].any() else 1.0

    def distinct(self, scale: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """The roots without repeats."""
        keys = np.where(self.family.signed, np.arcsinh(self.roots / scale), np.log(self.roots + 1e-300))
        keys = np.column_stack([self.cases, keys])
        kept = np.sort(np.unique(keys.round(7), axis=0, return_index=True)[1])
        kept = np.array(
            [k for i, k in enumerate(kept) if np.abs(keys[kept[:i]] - keys[k]).max(axis=1).min(initial=1) > 1e-6],
            dtype=int,
        )
        self.cases, self.roots = self.cases[kept], self.roots[kept]
        return list(zip(self.cases.tolist(), self.roots))

    def extend(self, faces: np.ndarray, scale: np.ndarray) -> bool:
        """Start from each root on its own face and the neighbouring ones. Returns whether that finds more."""
        before = len(self.distinct(scale))
        present = self.family.signed | (self.roots != 0)
        root, face = np.nonzero((present[:, None] != faces[None]).sum(axis=2) <= 1)
        chosen = self.random.permutation(np.tile(np.arange(len(root)), 3))[:6000]
        root, face = root[chosen], face[chosen]
        starts = self.scatter(len(root), np.ones(len(scale)), 0, 1.5) * np.where(
            self.roots[root] != 0, self.roots[root], scale
        )
        self.run(self.cases[root], faces[face], starts)
        return len(self.distinct(scale)) > before


def _least_squares(matrix: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton's step for a stack of systems that may be singular, and the size of the scaled residual."""
    rows = np.abs(matrix).max(axis=2) + 1e-300
    matrix, residual = matrix / rows[:, :, None], residual / rows
    columns = np.abs(matrix).max(axis=1) + 1e-14
    matrix = np.where(np.isfinite(matrix), matrix / columns[:, None, :], 0.0)
    across = matrix.swapaxes(1, 2)
    step = np.linalg.solve(across @ matrix + 1e-13 * np.eye(matrix.shape[2]), across @ residual[:, :, None])[:, :, 0]
    return -step / columns, np.abs(residual).max(axis=1)


def _sift(family: Family, thetas: np.ndarray, found: Survey, candidates: list[tuple[int, np.ndarray]]) -> list[Root]:
    """Drop roots that only rounding makes, and keep one member of each curve of equilibria."""
    roots: list[Root] = []
    distance = [np.abs(np.log((np.abs(x) + found.scale * (x == 0)) / found.scale)).sum() for _, x in candidates]
    for k in np.argsort(distance, kind="stable"):
        case, x = candidates[k]
        if any(r.case == case and not r.isolated and ((r.x != 0) == (x != 0))[~family.signed].all() for r in roots):
            continue
        theta = thetas[case]
        chart = found.chart(family, theta, x)
        u, inside = chart.coordinates(family, x), chart.present
        _, slopes, by_theta, whole = evaluate(linearise, (family,), chart, theta, u)
        slopes = slopes[np.ix_(inside, inside)]
        if not np.isfinite(slopes).all() or (np.abs(np.diag(whole)) > 1e20).any() and inside.all():
            continue
        gross = np.abs(slopes).sum(axis=1) + np.nan_to_num(np.abs(by_theta[inside])) @ np.abs(theta) + 1e-300
        relative = slopes / gross[:, None]
        influence = np.abs(relative).max(axis=0, initial=0)
        singular = inside.any() and np.linalg.svd(relative, compute_uv=False)[-1] < 1e-6
        isolated = not (singular and _on_a_curve(family, chart, theta, u, relative, gross))
        ghost = isolated and (influence[~family.signed[inside]] < 1e-12).any()
        # Newton's method leaves a multiple root with only half its digits.
        blur = 1e-4 * (np.abs(x) + found.scale * family.signed)
        repeated = singular and any(r.case == case and (np.abs(r.x - x) <= blur).all() for r in roots)
        if not (ghost or repeated):
            roots.append(Root(case, x, isolated))
    return roots


def _on_a_curve(
    family: Family, chart: Chart, theta: np.ndarray, u: np.ndarray, relative: np.ndarray, gross: np.ndarray
) -> bool:
    """Whether there are further equilibria along the Jacobian's null direction, near and far."""
    inside = chart.present
    direction = np.linalg.svd(relative)[2][-1]
    # A population too rare to matter looks free as well, until it is made common.
    rare = (
        not family.signed[inside][np.argmax(np.abs(direction))]
        and 0 < np.abs(relative[:, np.argmax(np.abs(direction))]).max() < 1e-9
        and not len(chart.laws)
    )
    for sign in () if rare else (1, -1):
        moved = u.copy()
        moved[inside] += 0.1 * sign * direction
        for _ in range(8):
            value, slopes, *_ = evaluate(linearise, (family,), chart, theta, moved)
            system = np.vstack([slopes[np.ix_(inside, inside)] / gross[:, None], direction])
            if not np.isfinite(system).all():
                break
            if np.abs(value[inside] / gross).max() < 1e-13:
                return True
            moved[inside] -= np.linalg.lstsq(system, np.append(value[inside] / gross, 0.0), rcond=1e-12)[0]
    return False
