"""Whole studies of cycles: Hastings and Powell's diagram, the measles diagram, and Naji and Mustafa's portrait.

Each runs in a fresh process, twice.
"""

import subprocess
import sys

from common import NAJI, header, once

import ecojax as ej

MEASLES = {"S": "mu - mu*S - beta*S*I", "E": "beta*S*I - (mu + sigma)*E", "I": "sigma*E - (mu + gamma)*I"}


def food_chain():
    """Each study gives some of its results, and the values that single shooting gives for them."""
    found = ej.diagram(ej.models.HastingsPowell(), "b1", (2, 6.2))
    return [float(point.value) for point in found.points], [2.29088321975, 2.49775605332]


def measles():
    parameters = {"beta0": 1575, "beta1": 0, "mu": 0.02, "sigma": 35.84, "gamma": 100}
    model = ej.from_equations(MEASLES, parameters, definitions={"beta": "beta0*(1 + beta1*cos(2*pi*t))"})
    found = ej.diagram(model, "beta1", (0, 0.35), forcing_period=1)
    known = [0.114841977841, 0.324149761921, 0.0719043772172, 0.123809788666]
    return [float(point.value) for point in found.points], known


def portrait():
    found = ej.portrait(NAJI, {"lam": (0, 1.5), "K": (50, 2000)})
    return [point.values["lam"].item() for point in found.points], [0.16197535]


def measure(study):
    first, (values, known) = once(study)
    error = max(min(abs(value / exact - 1) for value in values) for exact in known)
    times = f"first call {first:.1f} s, repeat {once(study)[0]:.1f} s"
    print(f"{study.__name__}: {times}, {len(values)} points, error {error:.0e}", flush=True)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (food_chain, measles, portrait)}
    if sys.argv[1:]:
        measure(studies[sys.argv[1]])
    else:
        header("Cycles")
        for name in studies:
            subprocess.run([sys.executable, __file__, name], check=True)
