"""Each paper's model, seen only through its total prey, its prevalence and its predator."""

import numpy as np
import pytest
from support import model_of

import ecojax as ej

pytestmark = pytest.mark.slow

CASES = {
    "naji_2": (["r", "lam", "theta1", "mu1", "mu2"], 100),
    "bercia_1": (["r", "b", "d1", "d2"], 12),
    "zhou": (["r", "b", "d1", "h", "d2"], 40),
    "arino": (["b", "c", "m", "d", "k"], 50),
}


@pytest.mark.parametrize("name", CASES)
def test_parameters_are_recovered(name):
    (free, duration), truth, random = CASES[name], model_of(name), np.random.default_rng(0)
    ts = np.linspace(0, duration, 64)
    (S, I, *_, Y), (s, i, *_, y) = np.asarray(ej.simulate(truth, None, ts).ys).T, truth.states
    data = {
        "t": ts,
        "prey": (S + I) * random.lognormal(0, 0.1, 64),
        "sick": random.binomial(200, I / (S + I)),
        "predators": Y * random.lognormal(0, 0.1, 64),
    }
    guess = truth.replace({p: truth.parameters[p] * 1.6 ** random.choice([-1, 1]) for p in free})
    observe = {"prey": f"{s} + {i}", "sick": f"{i}/({s} + {i})", "predators": y}
    fit = ej.fit(
        guess,
        data,
        free,
        observe,
        {"prey": "lognormal", "sick": "binomial", "predators": "lognormal"},
        x0=truth.initial,
        trials={"sick": 200},
    )
    for p in free:
        assert abs(fit.estimates[p] - truth.parameters[p]) < 4 * fit.stderr[p] < 0.6 * truth.parameters[p]
