"""Chattopadhyay and Arino (1999). The paper prints no numbers, so its formulas are evaluated at the default sets."""

from collections.abc import Callable, Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import ecojax as ej

from .report import Claim, criticality, formula, found, holds, one, outcome, stated

RATES = (100.0, 300.0, 1000.0, 3000.0)


def claims(figures: dict[str, Callable[[], Any]]) -> Iterator[Claim]:
    """The claims in order. The figures are added to `figures`."""
    model, full = ej.models.ChattopadhyayArinoReduced(), ej.models.ChattopadhyayArino()
    b, c, m, a, eps, d, k = (float(v) for v in model.parameters.values())
    i = a * d / (eps * m - d)
    y = a * eps * (b * (k * (eps * m - d) - a * d) - c * (eps * m - d)) / (eps * m - d) ** 2
    origin, prey, both = ej.equilibria(model)
    yield formula("E1", [k - c / b, 0], prey.state)
    yield formula("E*, (8)", [i, y], both.state)
    yield formula("eigenvalues of E0, (9)", [b * k - c, -d], origin.eigenvalues.real)
    yield formula(
        "eigenvalues of E1, (10), at i = k - c/b",
        [eps * m * (k - c / b) / (a + k - c / b) - d, c - b * k],
        prey.eigenvalues.real,
    )
    yield formula(
        "characteristic polynomial of E*, (14)",
        [1, b * i / (a + i) * (a + c / b + 2 * i - k), eps * m * a * i * (b * k - b * i - c) / (a + i) ** 2],
        both.polynomial,
    )
    diagram = ej.diagram(model, "k", (0.2, 16))
    hopf = one(diagram.points, "hopf", "iy")
    yield formula("infection persists above k = c/b", c / b, one(diagram.points, "branch", "", "i").value)
    yield formula("the predator persists above k = c/b + i*", c / b + i, one(diagram.points, "branch", "i", "y").value)
    yield formula("Hopf point k0, (15)", a + c / b + 2 * i, hopf.value)
    yield formula("frequency sqrt(a b d)", np.sqrt(a * b * d), hopf.omega)
    yield stated("Theorem 14: orbits around an unstable E* tend to", "cycle of i, y", outcome(model, [3, 10]))
    sufficient = model.replace(b=0.5, c=0.1, m=1.0, a=0.1, eps=0.3, d=0.29)
    yield stated(
        "Theorem 15: the Hopf point, for a small eps m",
        "supercritical",
        criticality(ej.hopf(sufficient, "k", near=6.0)),
    )
    remark = ej.hopf(model.replace(b=0.1, c=0.2, m=2, a=1, eps=0.8, d=0.3, k=4), "k", near=3.5)
    yield stated("Remark 16: the Hopf point, for a large eps m", "subcritical", criticality(remark))
    yield found("l1 there", remark.l1)

    bound = b * k**2 / min(c, d)
    region = {"s": (0, k), "i": (0, k), "y": (0, eps * bound)}
    yield holds(
        "Proposition 4: s + i <= k and i + y/eps <= b k²/min(c, d) trap",
        ej.check_claim(full, region, trapping=["s + i <= k", "i + y/eps <= b*k^2/min(c, d)"]),
    )
    yield holds("s >= 0 stays true while i <= k", ej.check_claim(full, region, trapping="s >= 0"))
    yield stated(
        "s can turn negative if i > k",
        "yes",
        "yes" if ej.check_claim(full, {**region, "i": (0, 2 * k)}, trapping="s >= 0").refuted else "no",
    )

    # Theorem 19. Each cycle is the fixed point of the Poincaré map on the section i = i*.
    def crossing(own: ej.Model) -> tuple[float, float]:
        section = ej.poincare(own, ej.limit_cycle(own).state, {"i": i}, count=2)
        return float(section.ts[1] - section.ts[0]), float(section["y"][1])

    limit, cycles = crossing(model), np.array([crossing(full.replace(r=r)) for r in RATES])
    gaps = np.abs(cycles - limit)
    yield found("periods at r = 100, 1000 and infinity", [cycles[0, 0], cycles[2, 0], limit[0]])
    power = np.log(gaps[-1, 1] / gaps[-2, 1]) / np.log(RATES[-1] / RATES[-2])
    yield stated("Theorem 19: the cycles' distance on a section falls as", "r^-1.0", f"r^{power:.1f}")

    def convergence() -> Any:
        ax = plt.subplots(layout="constrained")[1]
        ax.loglog(RATES, gaps[:, 0], "o-", color="#0072B2", label="period")
        ax.loglog(RATES, gaps[:, 1], "s-", color="#D55E00", label="y on the section i = i*")
        ax.loglog(RATES, 30 / np.array(RATES), ":", color="black", label="proportional to 1/r")
        ax.set(xlabel="r", ylabel="distance from the reduced model's cycle")
        ax.legend(frameon=False)
        return ax

    figures |= {"diagram-in-k": diagram.plot, "convergence-in-r": convergence}
