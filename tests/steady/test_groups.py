"""Equilibria and thresholds of indexed models, against eigenvalues and fixed points in NumPy."""

import numpy as np
import pytest
from support import close, only

import ecojax as ej

GROUPS, PATCHES = 16, 20
RANDOM = np.random.default_rng(3)
CONTACTS = RANDOM.random((GROUPS, GROUPS)) + 3 * np.eye(GROUPS)
MU, SIGMA, GAMMA, BETA = 0.01, 0.3, 0.2, 0.04
PER_BETA = SIGMA / (SIGMA + MU) / (GAMMA + MU) * np.abs(np.linalg.eigvals(CONTACTS)).max()


def seir():
    return ej.from_equations(
        {
            "S[a]": "mu - force[a]*S[a] - mu*S[a]",
            "E[a]": "force[a]*S[a] - (sigma + mu)*E[a]",
            "I[a]": "sigma*E[a] - (gamma + mu)*I[a]",
            "R[a]": "gamma*I[a] - mu*R[a]",
        },
        {"mu": MU, "sigma": SIGMA, "gamma": GAMMA, "beta": BETA, "C": CONTACTS},
        definitions={"force[a]": "beta*sum(b, C[a,b]*I[b])"},
        indices={"a": GROUPS, "b": GROUPS},
        infected=["E", "I"],
    )


@pytest.mark.slow
def test_sixteen_age_groups():
    infected = np.ones(GROUPS)
    for _ in range(500):
        force = BETA * CONTACTS @ infected
        infected = SIGMA / (SIGMA + MU) / (GAMMA + MU) * MU * force / (force + MU)

    close(ej.reproduction_number(seir()), BETA * PER_BETA, 1e-10)
    free, endemic = found = ej.equilibria(seir())
    assert not free.stable and endemic.stable and "I[i]" in str(found) and "I[7]" not in str(found)
    close(endemic["I"], infected, 1e-8)
    close(only(ej.diagram(seir(), "beta", (0.005, 0.1)).points, "branch").value, 1 / PER_BETA, 1e-8)


@pytest.mark.slow
def test_twenty_patches():
    """With equal dispersal the even state loses stability as one patch does, at K = h (e a + d) / (e a - d)."""
    model = ej.from_equations(
        {
            "N[i]": "N[i]*(1 - N[i]/K) - a*N[i]*P[i]/(h + N[i]) + D*(N[i-1] - 2*N[i] + N[i+1])",
            "P[i]": "e*a*N[i]*P[i]/(h + N[i]) - d*P[i] + D*(P[i-1] - 2*P[i] + P[i+1])",
        },
        {"K": 1.0, "a": 1.0, "h": 1.0, "e": 0.5, "d": 0.2, "D": 2.0},
        indices={"i": {"size": PATCHES, "ends": "nearest"}},
    )
    diagram = ej.diagram(model, "K", (0.3, 2.4), cycles=False)
    close(only(diagram.points, "branch").value, 2 / 3, 1e-8)
    close(only(diagram.points, "hopf").value, 7 / 3, 1e-8)
    assert len(np.ravel(diagram.plot(total=True))) == 2


def competitors():
    equations, values = {"N[i]": "N[i]*(r[i] - sum(j, A[i,j]*N[j]))"}, {"r": [1, 0.8], "A": [[1, 0.5], [0.4, 1]]}
    return ej.from_equations(equations, values, indices={"i": 2, "j": 2}, initial={"N": 0.5})


def first_at_rest(model):
    return ej.simulate(model, None, [0, 200])["N[0]"][-1]


def test_an_entry_is_continued():
    close(only(ej.diagram(competitors(), "A[0,1]", (0.2, 2)).points, "branch").value, 1 / 0.8, 1e-9)


@pytest.mark.slow
def test_an_entry_is_swept_and_ranked():
    """At rest the first species has (1 - 0.8 a) / (1 - 0.4 a), where a is A[0,1]."""
    a = np.linspace(0.1, 0.7, 4)
    close(ej.sweep(first_at_rest, competitors(), {"A[0,1]": a})["value"], (1 - 0.8 * a) / (1 - 0.4 * a), 1e-7)
    ranked = ej.sensitivity(first_at_rest, competitors())
    close(ranked.derivatives["A"][0, 1], -0.4 / 0.8**2, 1e-6)
    close(ranked.to_dataframe().derivative["r[0]"], 1 / 0.8, 1e-6)


@pytest.mark.parametrize("n", [5, pytest.param(16, marks=pytest.mark.slow)])
def test_r0_of_a_closed_epidemic(n):
    sizes, first = 100.0 * np.arange(1, n + 1), np.eye(n)[0]
    model = ej.from_equations(
        {"S[a]": "-f[a]*S[a]", "I[a]": "f[a]*S[a] - 2*I[a]", "R[a]": "2*I[a]"},
        {"C": 1 + np.eye(n), "N": sizes},
        definitions={"f[a]": "sum(b, C[a,b]*I[b]/N[b])"},
        indices={"a": n, "b": n},
        initial={"S": sizes - first, "I": first, "R": 0},
    )
    close(ej.reproduction_number(model, ["I"]), (n + 1) / 2, 1e-10)


@pytest.mark.slow
def test_a_heteroclinic_loop_is_not_taken_for_growth():
    """May and Leonard's three competitors stay below 1."""
    equations = {"N[i]": "N[i]*(1 - N[i] - 0.8*N[i+1] - beta*N[i+2])"}
    model = ej.from_equations(equations, {"beta": 1.34}, indices={"i": {"size": 3, "ends": "wrap"}})
    for text in map(str, (ej.equilibria(model), ej.diagram(model, "beta", (1.1, 1.5), cycles=False))):
        assert "keeps moving" in text


def test_a_repeated_real_eigenvalue_makes_no_focus():
    """In SIS on a network with no correlations the Jacobian at zero is a matrix of rank one, less the identity."""
    shares = np.arange(1.0, 13) ** -2.5
    equations = {"x[k]": "0.9*(k + 1)*(1 - x[k])*sum(q, (q + 1)*P[q]*x[q])/sum(q, (q + 1)*P[q]) - x[k]"}
    assert ej.equilibria(ej.from_equations(equations, {"P": shares}, indices={"k": 12, "q": 12}))[0].kind == "saddle"


@pytest.mark.slow
def test_liebigs_law_over_an_index():
    """Each of Tilman's two species is limited by the resource that it needs more of, at R = m K / (r - m)."""
    model = ej.from_equations(
        {"N[i]": "N[i]*(mu[i] - 0.2)", "R[j]": "0.2*(10 - R[j]) - sum(i, c[j,i]*mu[i]*N[i])"},
        {"K": [[2, 1], [1.2, 3]], "c": [[2, 1], [1, 2]]},
        definitions={"mu[i]": "min(j, R[j]/(K[j,i] + R[j]))"},
        indices={"i": 2, "j": 2},
    )
    (both,) = [point for point in ej.equilibria(model) if point.stable]
    close(both["R"], [0.5, 0.75], 1e-9)
    close(both["N"], np.linalg.solve([[2, 1], [1, 2]], [9.5, 9.25]), 1e-9)
