import jax
import numpy as np
import pytest
from support import PAPERS, close, label, model_of

import ecojax as ej


@pytest.mark.parametrize("entry", PAPERS["equilibria"], ids=label)
def test_reference_equilibria(entry):
    origin, prey, free, interior = ej.equilibria(model_of(entry))
    values = np.array([complex(*v) if isinstance(v, list) else v for v in entry["eigenvalues"]])
    close(interior.state, entry["state"], 1e-12)
    close(np.sort_complex(interior.eigenvalues), np.sort_complex(values), 1e-10)
    _, a, b, c, d = np.poly(values).real
    close(interior.hurwitz, [a, a * b - c, a * b * c - c**2 - a**2 * d, d * (a * b * c - c**2 - a**2 * d)], 1e-8)
    assert interior.stable == (values.real.max() < 0)
    assert origin.kind == prey.kind == "no Jacobian"
    close(prey.invasion["I"], entry["change"]["b"] * 10 - 0.6, 1e-12)
    close(free.invasion["P"], np.roots([1, 2.3, 1.8 * (0.5 - 1.5)]).real.max(), 1e-12)


def test_two_interior_equilibria():
    model = ej.models.Bercia(q=0.1)
    interior = [e for e in ej.equilibria(model) if e.present == ("S", "I", "Y")]
    assert len(interior) == 2 and abs(interior[0]["S"] - interior[1]["S"]) > 0.5
    for e in interior:
        close(model(0.0, e.state), 0, 0, 1e-13)


def test_degenerate_cases_are_named():
    assert ej.equilibria(ej.models.LotkaVolterra())[-1].kind == "non-hyperbolic"
    found = ej.equilibria(ej.models.SIR(mu=0.05))
    assert [(e.kind, e.stable) for e in found] == [("saddle", False), ("stable focus", True)]
    close(found[1].state, [500, 100, 400], 1e-10)
    close(found[1].eigenvalues, np.roots([1, 0.05 * 2, 0.05 * 0.25]), 1e-10)
    assert "S + I + R is conserved" in str(found)


def test_double_roots_and_thresholds_are_listed_once():
    harvest = ej.from_equations({"x": "x*(a*(1 - x) - b) - h"}, {"a": 1, "b": 0, "h": 0.25})
    (fold,) = ej.equilibria(harvest)
    close(fold.state, [0.5], 1e-6)
    (zero,) = ej.equilibria(harvest.replace(b=1, h=0))
    assert fold.kind == zero.kind == "non-hyperbolic" and zero.state == 0
    assert not ej.equilibria(harvest.replace(h=0.3))


def test_many_species_say_that_the_search_is_partial():
    equations = {f"x{k}": f"x{k}*(1 - x{k})" for k in range(13)}
    found = ej.equilibria(ej.from_equations(equations))
    assert not found.exhaustive and "not exhaustive" in str(found)
    close(found[-1].state, np.ones(13), 1e-12)


def test_reproduction_number_and_its_gradient():
    equations = {"S": "mu*(N - S) - beta*S*I/N", "E": "beta*S*I/N - (sigma + mu)*E", "I": "sigma*E - (gamma + mu)*I"}
    model = ej.from_equations(equations, {"beta": 0.9, "sigma": 0.3, "gamma": 0.2, "mu": 0.01, "N": 1e6})

    def closed(m):
        return m.beta * m.sigma / ((m.sigma + m.mu) * (m.gamma + m.mu))

    value, slopes = jax.jit(jax.value_and_grad(lambda m: ej.reproduction_number(m, ["E", "I"], [9e5, 0, 0])))(model)
    close(value, closed(model), 1e-12)
    close(jax.tree.leaves(slopes), jax.tree.leaves(jax.grad(closed)(model)), 1e-10, 1e-18)


def test_reproduction_number_counts_predation_as_a_loss():
    close(ej.reproduction_number(ej.models.NajiMustafa(), "I"), 1 / 0.167, 1e-10)
    with pytest.raises(ej.InputError, match="free of disease"):
        ej.reproduction_number(ej.models.NajiMustafa(), "I", [1, 1, 1])


def test_dividing_by_an_absent_prey():
    tanner = ej.from_equations({"H": "H*(1 - H/7) - H*P/(1 + H)", "P": "s*P*(1 - P/H)"}, {"s": 0.2})
    origin = ej.equilibria(tanner)[0]
    assert origin.kind == "no Jacobian" and origin.invasion == {"H": 1, "P": -np.inf}
