"""Naji and Mustafa's conditions on the interior equilibrium: Theorems 4.1 and 5.2."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import ecojax as ej

from .report import Claim, formula, found

# A theorem is tried on this many random models, whose numbers lie within this factor of 1.
_DRAWS, _SPREAD = 100_000, 10.0


class _Interior(NamedTuple):
    """Equilibria with their parameters, and the Jacobians of the model's own code with the entries first."""

    S: Any
    I: Any
    Y: Any
    p: dict[str, Any]
    c: np.ndarray

    @classmethod
    def of(cls, model: ej.Model, values: dict[str, Any], states: np.ndarray) -> "_Interior":
        slopes = jax.jit(jax.vmap(lambda own, x: jax.jacfwd(lambda y: model.replace(own)(0.0, y))(x)))(values, states)
        S, I, Y = states.T
        return cls(S, I, Y, values, np.moveaxis(slopes, 0, -1))

    @property
    def GH(self) -> tuple[Any, Any]:
        return 1 + self.I, self.p["beta"] + self.S + self.p["m"] * self.I

    @property
    def shares(self) -> tuple[Any, Any]:
        """The paper's Π2 and Π3."""
        p = self.p
        skew = p["theta2"] - p["m"] * p["theta1"]
        return p["beta"] * p["theta1"] - skew * self.I, p["beta"] * p["theta2"] + skew * self.S

    @property
    def N(self) -> tuple[Any, Any]:
        """N1 and N2 of Theorem 5.2."""
        (_, c12, c13), (c21, c22, c23), (c31, c32, _) = self.c
        return c13 * c31 + c12 * c21 - c22**2, c12 * (c21 * c22 + c23 * c31) + c32 * (c22 * c23 + c21 * c13)

    def conditions(self) -> np.ndarray:
        """Whether each of (4.12a) to (4.12d) holds."""
        (S, I, Y, p, _), (G, H), (P2, P3) = self, self.GH, self.shares
        r, K, lam, alpha1, alpha2, beta, m, theta1, theta2, *_ = p.values()
        a = H**2 * np.min([r / (alpha1 * K), lam * S / (m * alpha2 * G**2), lam / (m * alpha1 * G**2)], axis=0) > Y
        prefers_sound = (m * theta1 * S / (beta + S) < theta2) & (theta2 < m * theta1)
        prefers_sick = (theta2 * I / (beta + m * I) < theta1) & (theta1 < theta2 / m)
        c = K / G**2 * (lam * H**2 - m * alpha1 * G**2 * Y) / (r * H**2 - alpha1 * K * Y) < P3 / P2
        d = (lam * H**2 * S - m * alpha2 * G**2 * Y) / (G * (lam * H**2 + alpha2 * G * Y)) > alpha1 * S / (alpha2 * I)
        return np.array([a, prefers_sound | prefers_sick, c, d])

    def excess(self, is_mended: bool = False) -> Any:
        """The left side of (5.5) less the right, which is meant to be N2."""
        (S, I, Y, p, _), (G, H), (P2, P3) = self, self.GH, self.shares
        lam, alpha1, alpha2, m = (p[name] for name in ("lam", "alpha1", "alpha2", "m"))
        P1, mixed, weight = lam / G + alpha2 * Y / H**2, P2 + I * (P3 if is_mended else P2), alpha2 if is_mended else 1
        left = ((lam * S * I / G**2) ** 2 + alpha1 * alpha2 * S * (m * I * Y / H**2) ** 2) * P1
        left += alpha2 * lam * S * I * Y * mixed / (G**2 * H**3)
        right = (alpha2 + alpha1 * S) * m * lam * S * I**2 * Y / (G * H) ** 2 * P1
        right += alpha1 * alpha2 * m * S * I * Y**2 / H**5 * P2
        right += I * Y / H**3 * (alpha2 * Y * (weight * m * I + alpha1 * S) / H**2 + alpha1 * lam * S / G) * P3
        return left - right


def _random_models(model: ej.Model) -> _Interior:
    """Random states and parameters, with K and the death rates set so that each state is an equilibrium."""
    random = np.random.default_rng(0)
    p = {name: _SPREAD ** random.uniform(-1, 1, _DRAWS) for name in model.parameters}
    S, I, Y = _SPREAD ** random.uniform(-1, 1, (3, _DRAWS))
    H = p["beta"] + S + p["m"] * I
    p["K"] = p["r"] * S / (p["r"] - p["lam"] * I / (1 + I) - p["alpha1"] * Y / H)
    p["mu1"] = p["lam"] * S / (1 + I) - p["alpha2"] * Y / H
    p["mu2"] = (p["theta1"] * S + p["theta2"] * I) / H
    kept = (p["K"] > 0) & (p["mu1"] > 0)
    return _Interior.of(model, {name: own[kept] for name, own in p.items()}, np.column_stack([S, I, Y])[kept])


def _implies(subject: str, given: Any, follows: np.ndarray) -> Claim:
    failures = int((given & ~follows).sum())
    ours = f"fails in {failures} of {given.sum()} models" if failures else f"holds in all {given.sum()} models"
    return Claim(subject, "holds", ours, bool(given.any()) and not failures)


def claims(first: ej.Model, second: ej.Model) -> Iterator[Claim]:
    """Given the paper's two sets of parameters."""

    def at(model: ej.Model, state: Any) -> _Interior:
        return _Interior.of(model, {k: np.reshape(v, 1) for k, v in model.parameters.items()}, np.asarray(state)[None])

    def met(interior: _Interior) -> str:
        return ", ".join(letter for letter, holds in zip("abcd", interior.conditions()) if holds[0]) or "none"

    drawn = _random_models(first)
    conditions, growth = drawn.conditions(), np.linalg.eigvals(np.moveaxis(drawn.c, -1, 0)).real.max(axis=1)
    yield _implies("Theorem 4.1: (4.12) makes E4 stable, in random models", conditions.all(axis=0), growth < 0)
    yield found("the parts of (4.12) that set 1 meets", met(at(first, ej.equilibria(first)[-1].state)))

    point = ej.hopf(second, "K", near=270)
    hopf = at(point.model, point.state)
    (N1, N2), H, c22, p = hopf.N, hopf.GH[1], hopf.c[1, 1], hopf.p
    below = H**2 * (N1 + np.sqrt(N1**2 + 4 * c22 * N2)) - 2 * p["alpha1"] * c22 * hopf.S * hopf.Y
    yield formula(
        "Theorem 5.2: K1 of (5.4), at the Hopf point of set 2", -2 * p["r"] * c22 * hopf.S * H**2 / below, point.value
    )
    yield found("the parts of (4.12) that it meets", met(hopf))
    yield formula("(5.5): its left side less its right is N2", hopf.excess(), N2)
    yield formula("  with Π2 + I Π3 for (1 + I) Π2, and α2 m I for m I", hopf.excess(is_mended=True), N2)
    given = conditions[:3].all(axis=0) & (drawn.excess() < 0)
    yield _implies("(5.5) makes N2 negative, in random models", given, drawn.N[1] < 0)
