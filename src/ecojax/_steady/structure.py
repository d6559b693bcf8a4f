"""What sampling a model's equations reveals: invariant faces, groups that invade together, and conserved totals."""

from functools import cache
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.sparse.csgraph import connected_components

from .._models.base import Model
from .._models.family import Family
from .._numerics.kernel import evaluate_many
from .._support.tables import show
from .._support.tracing import Numeric, concrete
from .chart import FLOOR, NEGLIGIBLE, TRACE, UNBOUNDED

ALL_FACES_UP_TO = 12
MOST_FACES = 256
_UNPRUNED = 32


def _slopes(family: Family, _: None, theta: Numeric, x: Numeric, t: Numeric) -> tuple[Numeric, Numeric]:
    return family.rates(theta, x, t), jax.jacfwd(family.rates, 1)(theta, x, t)


def _values(family: Family, _: None, theta: Numeric, x: Numeric, t: Numeric) -> tuple[Numeric]:
    return (family.rates(theta, x, t),)


def sample(
    family: Family, thetas: np.ndarray, xs: np.ndarray, slopes: bool = True, times: Any = 0.0
) -> list[np.ndarray]:
    """The rates at each row of xs, and their Jacobians. The rows of thetas are used in turn."""
    thetas = np.atleast_2d(thetas)
    return evaluate_many(
        _slopes if slopes else _values,
        (family,),
        None,
        thetas[np.arange(len(xs)) % len(thetas)],
        xs,
        times + np.zeros(len(xs)),
    )


def _probes(family: Family, faces: np.ndarray, count: int, decades: float) -> np.ndarray:
    """Scattered points on each face, as (face, point, state)."""
    random = np.random.default_rng(0)
    sizes = 10 ** (decades * (random.uniform(-1, 1, (count, 1)) + 0.5 * random.uniform(-1, 1, (count, family.n))))
    return np.where(faces[:, None], sizes[None], FLOOR)


def generic_values(family: Family, theta: Numeric) -> np.ndarray:
    """The numbers of a model, or arbitrary ones if they are being traced."""
    known = concrete(theta)
    return np.random.default_rng(0).uniform(0.5, 1.5, (4, family.size)) if known is None else known


def closure(family: Family, thetas: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Each row of `faces`, with every state added that has a flow from the others."""
    count = max(8, len(np.atleast_2d(thetas)))
    while True:
        (rates,) = sample(family, thetas, _probes(family, faces, count, 5).reshape(-1, family.n), slopes=False)
        grown = faces | family.signed | (np.abs(rates) > NEGLIGIBLE).reshape(len(faces), count, -1).any(axis=1)
        if (grown == faces).all():
            return faces
        faces = grown


def _viable(family: Family, thetas: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """The faces on which no population declines at every probe."""
    keep = []
    for part in np.array_split(faces, len(faces) // 256 + 1):
        (rates,) = sample(family, thetas, _probes(family, part, 128, 6).reshape(-1, family.n), slopes=False)
        keep.append(~((rates.reshape(len(part), 128, -1) < 0).all(axis=1) & part & ~family.signed).any(axis=1))
    return faces[np.concatenate(keep)]


class Faces(NamedTuple):
    """The faces to search, smallest first, and a remark if some were left out."""

    masks: np.ndarray
    exhaustive: bool
    notes: list[str]


def invariant_faces(family: Family, thetas: np.ndarray) -> Faces:
    """The faces that can hold an equilibrium."""
    populations = np.flatnonzero(~family.signed)
    notes, exhaustive = [], len(populations) <= ALL_FACES_UP_TO
    if exhaustive:
        faces = np.tile(family.signed, (2 ** len(populations), 1))
        faces[:, populations] = list(product([False, True], repeat=len(populations)))
        faces = np.unique(closure(family, thetas, faces), axis=0)
        if len(faces) > _UNPRUNED:
            total, faces = len(faces), _viable(family, thetas, faces)
            if len(faces) < total:
                notes.append(
                    f"{total - len(faces)} of {total} faces were skipped: "
                    "on each, some population declines wherever it was sampled."
                )
    else:
        faces = _assemble(family, thetas)
    faces = faces[np.argsort(faces.sum(axis=1), kind="stable")]
    if len(faces) > MOST_FACES:
        faces, exhaustive = np.concatenate([faces[: MOST_FACES // 2], faces[-MOST_FACES // 2 :]]), False
    if not exhaustive:
        notes.append(
            f"The search was not exhaustive: it covered {len(faces)} faces. "
            f"The limits are {ALL_FACES_UP_TO} populations and {MOST_FACES} faces."
        )
    return Faces(faces, exhaustive, notes)


def _assemble(family: Family, thetas: np.ndarray) -> np.ndarray:
    """The interior, and the faces that are reached by adding one viable species at a time."""
    frontier = closure(family, thetas, family.signed[None])
    seen = {tuple(frontier[0]), (True,) * family.n}
    while len(frontier) and len(seen) < MOST_FACES:
        grown = (frontier[:, None] | np.eye(family.n, dtype=bool)[None]).reshape(-1, family.n)
        grown = _viable(family, thetas, np.unique(closure(family, thetas, np.unique(grown, axis=0)), axis=0))
        frontier = np.array([face for face in grown if tuple(face) not in seen], dtype=bool).reshape(-1, family.n)
        seen |= set(map(tuple, frontier))
    return np.array(sorted(seen))


def invader_groups(family: Family, thetas: np.ndarray, face: np.ndarray) -> list[np.ndarray]:
    """The absent states, grouped into those that feed each other and so invade together."""
    absent = np.flatnonzero(~face)
    if len(absent) < 2:
        return [~face] * len(absent)
    # Each column of the Jacobian is read where that state is the commonest of the absent ones.
    points = np.maximum(_probes(family, face[None], 8, 3), TRACE * np.eye(family.n)[absent, None])
    slopes = sample(family, thetas, points.reshape(-1, family.n))[1].reshape(len(absent), 8, family.n, family.n)
    feeds = (np.abs(slopes[np.arange(len(absent)), :, :, absent]) > 1e-15).any(axis=1)[:, absent]
    count, labels = connected_components(feeds, connection="strong")
    groups = [np.isin(np.arange(family.n), absent[labels == label]) for label in range(count)]
    return sorted(groups, key=np.argmax)


def floor_for(group: np.ndarray) -> np.ndarray:
    """Values for the absent states at which a group invades alone."""
    return np.where(group, TRACE, FLOOR)


def has_jacobian(family: Family, theta: np.ndarray, x: np.ndarray) -> bool:
    """Whether the Jacobian at x is the same from every side."""
    centre = np.where((x == 0) & ~family.signed, FLOOR, x)
    spreads = []
    for relative, absolute in ((1e-11, TRACE), (1e-8, 1e-30)):
        steps = np.diag(np.where(x == 0, absolute, relative * x))
        _, slopes = sample(family, theta, centre + np.vstack([steps, -steps * (family.signed | (x != 0))]))
        spreads.append(np.ptp(slopes, axis=0))
    # Over a far smaller neighbourhood a smooth Jacobian varies far less, and one with a kink does not.
    kinks = (spreads[0] > 0.1 * spreads[1]) & (spreads[0] > 1e-9 * np.abs(slopes).max() + NEGLIGIBLE)
    bounded = np.isfinite(slopes).all() and np.abs(np.einsum("kii->ki", slopes)).max() < UNBOUNDED
    return bool(bounded and not kinks.any())


@cache
def can_invade_in_groups(family: Family) -> bool:
    """Whether two or more populations have inflow, without which every invader is a single state."""
    thetas = np.random.default_rng(0).uniform(0.5, 1.5, (4, family.size))
    return int((np.diag(closure(family, thetas, ~np.eye(family.n, dtype=bool))) & ~family.signed).sum()) > 1


def conservation_laws(family: Family, thetas: np.ndarray) -> np.ndarray:
    """Rows c with c . dx/dt = 0 everywhere, in reduced echelon form."""
    points = _probes(family, np.ones((1, family.n), bool), 96 + 8 * family.n, 6)[0]
    (rates,) = sample(family, thetas, points, slopes=False)
    rates = rates[np.isfinite(rates).all(axis=1)]
    sizes = np.abs(rates).max(axis=1, initial=0)
    rates = rates[sizes > 0] / sizes[sizes > 0, None]
    if len(rates) <= family.n:
        return np.zeros((0, family.n))
    units = np.where(rates.any(axis=0), np.linalg.norm(rates, axis=0), 1.0)
    _, singular, directions = np.linalg.svd(rates / units, full_matrices=False)
    laws = directions[singular < 1e-8]
    for k in range(len(laws)):
        pivot = int(np.argmax(np.abs(laws[k:]).max(axis=0) > 1e-5))
        best = k + int(np.argmax(np.abs(laws[k:, pivot])))
        laws[[k, best]] = laws[[best, k]]
        laws -= np.outer(np.where(np.arange(len(laws)) == k, 0.0, laws[:, pivot]), laws[k] / laws[k, pivot])
    laws = np.where(np.abs(laws) > 1e-6 * np.abs(laws).max(axis=1, keepdims=True, initial=0), laws / units, 0.0)
    laws /= laws[np.arange(len(laws)), np.argmax(laws != 0, axis=1)][:, None]
    return np.array(
        [float(f"{v:.9g}") if abs(float(f"{v:.4g}") - v) < 1e-7 * abs(v) else v for v in laws.ravel()]
    ).reshape(laws.shape)


def conserved_totals(model: Model, laws: np.ndarray, start: np.ndarray | None) -> tuple[np.ndarray, list[str]]:
    """The value of each conserved sum, and a remark on where it comes from."""
    if start is not None or concrete(model.initial) is not None and model.initial is not None:
        totals, origin = (
            laws @ (concrete(model.initial) if start is None else start),
            "that of the initial state" if start is None else "that of start",
        )
    elif len(laws) == 1 and "N" in model.parameters:
        totals, origin = np.array([concrete(model.parameters["N"])]), "the parameter N"
    else:
        totals, origin = np.ones(len(laws)), "arbitrary; pass start= for another"
    return totals, [
        f"{name_of_law(model.states, law)} is conserved, so equilibria form a continuum. "
        f"These have the total {show(total)}, which is {origin}."
        for law, total in zip(laws, totals)
    ]


def name_of_law(states: tuple[str, ...], law: np.ndarray) -> str:
    """A conserved sum as text."""
    return " + ".join(
        name if weight == 1 else f"{weight:.6g} {name}" for name, weight in zip(states, law) if weight
    ).replace("+ -", "- ")
