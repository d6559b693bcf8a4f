"""Seeded food webs: competing plants, consumers with linear responses, and a specialist P with Holling II.

P fixes the density of its prey, so the equilibrium on each face solves a linear system.
"""

from itertools import product

import numpy as np
from generated.cases import Case


def food_web(seed):
    random = np.random.default_rng([2, seed])

    def between(low, high):
        return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.4g}")

    size, time = 10.0 ** random.integers(0, 8), float(random.choice([1, 365]))
    plants, grazers = [f"B{k}" for k in range(random.integers(1, 4))], [f"H{k}" for k in range(random.integers(0, 3))]
    others = plants + grazers
    prey = str(random.choice(others))
    p, growth, effects = {}, {}, {name: {} for name in others}
    for name in plants:
        p[f"r{name}"], growth[name] = between(0.5, 1.5) * time, (1, f"r{name}")
        for rival in plants:
            p[f"c{name}{rival}"] = (between(0.8, 1.2) if rival == name else between(0.05, 0.4)) * time / size
            effects[name][rival] = (-1, f"c{name}{rival}")
    for name in grazers:
        p[f"m{name}"], growth[name] = between(0.05, 0.3) * time, (-1, f"m{name}")
        p[f"s{name}"], p[f"e{name}"] = between(0.1, 0.5) * time / size, between(0.3, 0.7)
        effects[name][name] = (-1, f"s{name}")
        for food in random.permutation(plants)[: random.integers(1, 3)].tolist():
            p[f"a{name}{food}"] = between(0.6, 2) * time / size
            effects[name][food], effects[food][name] = (1, f"e{name}*a{name}{food}"), (-1, f"a{name}{food}")
    p |= {"a": between(0.5, 1.5) * time, "h": between(0.15, 0.8) * size, "e": between(0.3, 0.7)}
    most = p["e"] * p["a"]
    p["d"] = most * between(0.15, 0.7)

    def value(entry, parameters):
        return entry[0] * np.prod([parameters[name] for name in entry[1].split("*")])

    def equilibria(parameters):
        matrix = np.array([[value(effects[i].get(j, (0, "a")), parameters) for j in others] for i in others])
        rates, k = np.array([value(growth[name], parameters) for name in others]), others.index(prey)
        level, found = parameters["h"] * parameters["d"] / (most - parameters["d"]), []
        for *face, has_specialist in product([False, True], repeat=len(others) + 1):
            face, system, known = np.array(face), matrix.copy(), -rates
            if has_specialist:
                # The specialist takes its prey's place among the unknowns.
                known = known - matrix[:, k] * level
                system[:, k] = -parameters["a"] / (parameters["h"] + level) * np.eye(len(others))[k]
            if has_specialist and not face[k] or np.linalg.matrix_rank(system[np.ix_(face, face)]) < face.sum():
                continue
            x = np.zeros(len(others))
            x[face] = np.linalg.solve(system[np.ix_(face, face)], known[face])
            if (x[face] > 0).all():
                state = {**dict(zip(others, x)), "P": 0.0}
                found.append({**state, prey: level, "P": x[k]} if has_specialist else state)
        return found

    def r0(parameters):
        def resists(state):
            per_capita = {
                i: value(growth[i], parameters) + sum(value(v, parameters) * state[j] for j, v in effects[i].items())
                for i in others
            }
            return all(state[name] > 0 or rate < 0 for name, rate in per_capita.items())

        (free,) = [state for state in equilibria(parameters) if not state["P"] and resists(state)]
        return most * free[prey] / (parameters["h"] + free[prey]) / parameters["d"]

    def signed(entry, factor=""):
        return f" {'+' if entry[0] > 0 else '-'} {entry[1]}{factor}"

    equations = {
        name: f"{name}*({signed(growth[name])}{''.join(signed(v, f'*{j}') for j, v in effects[name].items())})"
        for name in others
    }
    equations[prey] += " - intake*P"
    equations["P"] = "e*intake*P - d*P"
    return Case(
        title=f"{' '.join(equations)}, P eats {prey}, size {size:g}",
        equations=equations,
        definitions={"intake": f"a*{prey}/(h + {prey})"},
        parameters=p,
        initial={name: size * between(0.1, 0.5) for name in equations},
        conserved=[],
        infected=["P"],
        counted="intake*P",
        parameter="d",
        range=(0.1 * most, 0.9 * most),
        equilibria=equilibria,
        r0=r0,
    )
