"""The fallback for rates that the graph cannot see into: faces and conserved sums from samples of the model."""

import numpy as np

from .._compilation.kernels import run_kernel_on_rows
from .._graph.identities import Domain
from .._models.family import Family
from .._models.graph import INSIDE, RESIDUE, own_rates
from .laws import Laws

NOTE = (
    "Part of the equations cannot be read, as with a neural network. Its faces, conserved sums and limits at zero "
    "come from sampling."
)
_POINTS = 16
# The populations lie within this many decades of 1.
_DECADES = 6
# A sum is conserved if its rate is below this share of its terms' rates at every sample.
_CONSERVED = 1e-9


def _rates(family: Family, domain: Domain, face: np.ndarray, count: int, absent: float = 0.0) -> np.ndarray:
    random = np.random.default_rng(0)
    together, apart = random.uniform(-1, 1, (count, 1)), random.uniform(-0.5, 0.5, (count, family.n))
    signs = np.where(family.signed, random.choice([-1, 1], apart.shape), 1)
    xs = np.where(face, signs * 10 ** (_DECADES * (together + apart) / 1.5), absent)
    thetas = random.uniform(domain.low, domain.high, (count, family.size))
    return run_kernel_on_rows(own_rates, (family,), None, thetas, xs, random.uniform(0, 100, count))[0]


def sampled_inflow(family: Family, domain: Domain, face: np.ndarray) -> np.ndarray:
    """Which rates are not zero at some sample of a face. Where one is 0/0, it is sampled just inside."""
    on_face = _rates(family, domain, face, _POINTS)
    inside = _rates(family, domain, face, _POINTS, INSIDE)
    return np.where(np.isnan(on_face), np.abs(inside) > RESIDUE**0.5, on_face != 0).any(axis=0)


def sampled_laws(family: Family, domain: Domain, face: np.ndarray) -> Laws:
    """The sums with fixed weights that are conserved at all samples of a face, in the form of `laws_of`."""
    members = np.flatnonzero(face)
    rates = _rates(family, domain, face, 8 * (_POINTS + len(members)))[:, members]
    rates = rates[np.isfinite(rates).all(axis=1) & rates.any(axis=1)]
    rates /= np.abs(rates).max(axis=1, keepdims=True, initial=0)
    independent: list[int] = []
    laws = []
    for column in range(len(members) if len(rates) > len(members) else 0):
        known, own = rates[:, independent], rates[:, column]
        units = np.linalg.norm(known, axis=0)
        shares = np.linalg.lstsq(known / units, own)[0]
        if np.linalg.norm(known / units @ shares - own) > _CONSERVED * np.linalg.norm(own):
            independent.append(column)
            continue
        law = np.zeros(family.n)
        law[members[independent]] = -shares * (np.abs(shares) > _CONSERVED**0.5 * np.linalg.norm(own)) / units
        law[members[column]] = 1.0
        laws.append([float(f"{weight:.12g}") for weight in law / law[np.argmax(law != 0)]])
    return Laws(np.reshape(laws, (len(laws), family.n)))
