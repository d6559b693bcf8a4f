"""Whole studies of cycles: Hastings and Powell's diagram, the measles diagram, and Naji and Mustafa's portrait.

Each runs in a fresh process, twice. With a git revision as argument, that revision's ecojax does the first one too.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import NAJI, header, once

import ecojax as ej

ROOT, ROUNDS = Path(__file__).parent.parent, 2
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
    error = max(min(abs(value / own - 1) for value in values) for own in known)
    print(json.dumps([first, once(study)[0], len(values), error]))


def in_process(study, source=None):
    """The first time, the second, the number of points, and the largest error."""
    environment = os.environ | ({"PYTHONPATH": source} if source else {})
    command = [sys.executable, __file__, "--only", study.__name__]
    return json.loads(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)


def report(name, runs):
    first, again, points, error = (min(column) for column in zip(*runs))
    print(f"{name}: first call {first:.1f} s, repeat {again:.1f} s, {points} points, error {error:.0e}", flush=True)
    return first, again


def main(revision=None):
    header("Cycles")
    with tempfile.TemporaryDirectory() as folder:
        if revision:
            archive = subprocess.run(["git", "-C", ROOT, "archive", revision, "src"], capture_output=True, check=True)
            subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        # The two take turns, since a shared machine's speed drifts.
        sources = [None, f"{folder}/src"] if revision else [None]
        ours, *theirs = zip(*([in_process(food_chain, source) for source in sources] for _ in range(ROUNDS)))
    first, again = report("Hastings and Powell", ours)
    for runs in theirs:
        old_first, old_again = report(f"The same at {revision}", runs)
        print(f"ratios {old_first / first:.1f} and {old_again / again:.1f}")
    for study in (measles, portrait):
        report(study.__name__, [in_process(study)])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--only"]:
        measure({study.__name__: study for study in (food_chain, measles, portrait)}[sys.argv[2]])
    else:
        main(*sys.argv[1:2])
