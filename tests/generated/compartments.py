"""Seeded compartment models.

At a given force of infection the compartments are a linear system. So every endemic state is a root of one equation in
that force, and R0 is a sum over the infectious classes of the time that a case spends in each.
"""

import numpy as np
from generated.cases import Case
from scipy.optimize import brentq, minimize_scalar

BIRTHS = ("constant", "balanced", "logistic")
INCIDENCES = {
    "mass action": "{b}*({I})",
    "standard": "{b}*({I})/N",
    "saturating": "{b}*({I})/(1 + sat*({I}))",
    "clumped": "clump*log(1 + {b}*({I})/clump)",
}


class Design:
    """The choices and numbers of one model."""

    def __init__(self, random):
        def chance(p):
            return random.random() < p

        def between(low, high):
            return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.4g}")

        self.latent, self.silent, self.waning, self.vaccine = (chance(p) for p in (0.55, 0.35, 0.45, 0.35))
        self.births, self.incidence = str(random.choice(BIRTHS)), str(random.choice(list(INCIDENCES)))
        self.vectors = chance(0.2)
        self.strains = ("1", "2") if not self.vectors and chance(0.25) else ("",)
        if self.vectors or len(self.strains) > 1:
            self.incidence = "standard" if self.vectors else str(random.choice(["mass action", "standard"]))
        self.size, day = 10.0 ** random.integers(0, 8), float(random.choice([1, 365]))
        self.deadly = self.births != "balanced" and chance(0.5)
        self.fixed_total = self.births == "balanced" and chance(0.4)
        rates = {"mu": 1 / between(700, 27000), "gamma": 1 / between(3, 30)}
        rates |= {"sigma": 1 / between(2, 15)} if self.latent else {}
        rates |= {"gamma_a": 1 / between(3, 30)} if self.silent else {}
        rates |= {"omega": 1 / between(60, 2000)} if self.waning else {}
        rates |= {"phi": rates["mu"] * between(0.3, 5), "theta": rates["mu"] * between(0.2, 5)} if self.vaccine else {}
        rates |= {"alpha": rates["gamma"] * between(0.005, 0.03)} if self.deadly else {}
        rates |= {"mu_v": 1 / between(8, 25), "bite": between(0.1, 0.4)} if self.vectors else {}
        rates |= {"Lambda": rates["mu"] * self.size} if self.births == "constant" else {}
        rates |= {"r": rates["mu"] * between(4, 20)} if self.births == "logistic" else {}
        p = self.parameters = {name: value * day for name, value in rates.items()}
        p |= {"K": self.size} if self.births == "logistic" else {}
        p |= {"N": self.size} if self.fixed_total else {}
        p |= {"p": between(0.2, 0.7), "eta": between(0.2, 0.9)} if self.silent else {}
        p |= {"eps": between(0.4, 0.9)} if self.vaccine else {}
        p |= {"sat": between(5, 500) / self.size} if self.incidence == "saturating" else {}
        p |= {"clump": p["mu"] * between(1, 50)} if self.incidence == "clumped" else {}
        p |= {"fitness": float(random.choice([between(0.4, 0.8), between(1.3, 2)]))} if len(self.strains) > 1 else {}
        self.vector_size = self.size * between(1, 10)
        p["beta"] = 1.0
        self.threshold = self.r0(p) ** (-2 if self.vectors else -1)
        p["beta"] = self.threshold * (between(0.3, 0.8) if chance(0.3) else between(1.4, 6))

    def classes(self, strain):
        return [kind + strain for kind, has in zip("EAI", (self.latent, self.silent, True)) if has]

    @property
    def hosts(self):
        return ["S", *["V"] * self.vaccine, *(name for strain in self.strains for name in self.classes(strain)), "R"]

    def flows(self):
        """(source, target, rate for each individual). No target is death, and "force" marks an infection."""
        found = [(name, None, "mu") for name in self.hosts]
        found += [("R", "S", "omega")] * self.waning + [("S", "V", "phi"), ("V", "S", "theta")] * self.vaccine
        for s in self.strains:
            shares = {"A" + s: "p*", "I" + s: "(1 - p)*"} if self.silent else {"I" + s: ""}
            for source, factor in [("S", ""), *[("V", "(1 - eps)*")] * self.vaccine]:
                entries = {"E" + s: ""} if self.latent else shares
                found += [(source, target, f"{share}{factor}force{s}") for target, share in entries.items()]
            found += [("E" + s, target, f"{share}sigma") for target, share in shares.items() if self.latent]
            found += [("I" + s, "R", "gamma"), *[("A" + s, "R", "gamma_a")] * self.silent]
            found += [("I" + s, None, "alpha")] * self.deadly
        return found

    def hosts_at(self, p, forces):
        """The hosts' equilibrium at given forces of infection, or None if they die out."""
        hosts, scope = self.hosts, {**p, **{f"force{s}": forces.get(s, 0.0) for s in self.strains}}
        matrix = np.zeros((len(hosts), len(hosts)))
        for source, target, text in self.flows():
            rate = np.prod([1 - p[f[5:-1]] if f.startswith("(") else scope[f] for f in text.split("*")])
            matrix[hosts.index(source), hosts.index(source)] += rate
            if target:
                matrix[hosts.index(target), hosts.index(source)] -= rate
        per_birth = np.linalg.solve(matrix, np.eye(len(hosts))[0])
        life = per_birth.sum()
        if self.births == "logistic":
            total = p["K"] * (1 - 1 / (p["r"] * life))
        else:
            total = p["Lambda"] * life if self.births == "constant" else self.size
        return dict(zip(hosts, per_birth * total / life)) if total > 0 else None

    def transmission(self, p, strain):
        return p["beta"] * (p["fitness"] if strain == "2" else 1)

    def with_force(self, p, strain, force):
        """The state at a force of infection, and the force that this state exerts."""
        x = self.hosts_at(p, {strain: force})
        if x is None:
            return None, np.nan
        total, b = sum(x.values()), self.transmission(p, strain)
        infectious = x["I" + strain] + (p["eta"] * x["A" + strain] if self.silent else 0)
        if self.vectors:
            on_vectors = p["bite"] * infectious / total
            infected = self.vector_size * on_vectors / (on_vectors + p["mu_v"])
            return {**x, "Sv": self.vector_size - infected, "Iv": infected}, b * infected / total
        if self.incidence == "clumped":
            return x, p["clump"] * np.log1p(b * infectious / p["clump"])
        return x, b * infectious / (total if self.incidence == "standard" else 1 + p.get("sat", 0) * infectious)

    def equilibria(self, p):
        found = [self.with_force(p, self.strains[0], 0.0)[0]]
        if self.births == "logistic":
            found.append({**found[0], **dict.fromkeys(self.hosts, 0.0)})
        for strain in self.strains:

            def excess(log_force, strain=strain):
                return np.log(self.with_force(p, strain, np.exp(log_force))[1]) - log_force

            grid = np.log(p["mu"]) + np.linspace(-14, 16, 151)
            values = np.array([excess(v) for v in grid])
            # Near a fold two roots lie in one cell, on either side of a peak.
            rises = np.diff(values)
            for k in np.flatnonzero((rises[:-1] > 1e-9) & (rises[1:] < -1e-9)):
                peak = minimize_scalar(lambda v: -excess(v), tuple(grid[k : k + 3]))
                grid[k + 1], values[k + 1] = peak.x, -peak.fun
            for k in np.flatnonzero(values[:-1] * values[1:] < 0):
                found.append(self.with_force(p, strain, np.exp(brentq(excess, *grid[k : k + 2], xtol=1e-14)))[0])
        return found

    def r0(self, p):
        x = self.hosts_at(p, {})
        total, exposed = sum(x.values()), x["S"] + ((1 - p["eps"]) * x["V"] if self.vaccine else 0)
        share = p["p"] if self.silent else 0
        time = (1 - share) / (p["gamma"] + p.get("alpha", 0) + p["mu"])
        time += share * p["eta"] / (p["gamma_a"] + p["mu"]) if self.silent else 0
        time *= p["sigma"] / (p["sigma"] + p["mu"]) if self.latent else 1
        each = max(self.transmission(p, s) for s in self.strains) * exposed * time
        if self.vectors:
            return np.sqrt(each / total * p["bite"] * self.vector_size / total / p["mu_v"])
        return each / (total if self.incidence == "standard" else 1)


def compartment_model(seed):
    design = Design(np.random.default_rng([1, seed]))
    hosts, size = design.hosts, design.size
    equations = dict.fromkeys(hosts, "")
    equations["S"] = {"constant": "Lambda", "balanced": "mu*N", "logistic": "r*N*(1 - N/K)"}[design.births]
    for source, target, rate in design.flows():
        equations[source] += f" - {rate}*{source}"
        if target:
            equations[target] += f" + {rate}*{source}"
    definitions = {} if design.fixed_total else {"N": " + ".join(hosts)}
    infected = [name for strain in design.strains for name in design.classes(strain)]
    initial = {name: size * (0.002 if name in infected else 0.05) for name in hosts[1:]}
    initial["S"] = size - sum(initial.values())
    conserved = [hosts] if design.births == "balanced" and not design.fixed_total else []
    for s in design.strains:
        infectious = f"I{s} + eta*A{s}" if design.silent else f"I{s}"
        definitions[f"force{s}"] = INCIDENCES[design.incidence].format(b="fitness*" * (s == "2") + "beta", I=infectious)
    if design.vectors:
        definitions |= {"force": "beta*Iv/N", "force_v": f"bite*({infectious})/N"}
        equations |= {"Sv": "mu_v*(Sv + Iv) - force_v*Sv - mu_v*Sv", "Iv": "force_v*Sv - mu_v*Iv"}
        initial |= {"Sv": 0.99 * design.vector_size, "Iv": 0.01 * design.vector_size}
        infected, conserved = [*infected, "Iv"], [*conserved, ["Sv", "Iv"]]
    fillable = {name: "Sv" if name == "Iv" else "S" for name in equations if name[0] in "VEAR" or name == "Iv"}
    return Case(
        title=f"{''.join(equations)}, {design.births} births, {design.incidence} incidence, size {size:g}",
        equations=equations,
        definitions=definitions,
        parameters=design.parameters,
        initial=initial,
        conserved=conserved,
        infected=infected,
        counted=f"force{design.strains[0]}*S",
        parameter="beta",
        range=(0.2 * design.threshold, 8 * design.threshold),
        equilibria=design.equilibria,
        r0=design.r0,
        options={"fillable": fillable},
    )
