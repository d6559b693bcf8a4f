"""The table in docs/what-works.md. Each entry is tried with each function of its row.

A "Yes" must give the number that SciPy gives, and SciPy must give a clearly different one without the feature.
"""

import inspect
import re
from typing import Any, NamedTuple

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import brentq, minimize_scalar
from support import ROOT, close, only
from surface.features import CYCLING, DEATH, FEATURES, GAIN, PLAIN, RESTING, SETTLED, text_model

import ecojax as ej

HEAD, _, *ROWS = [
    [cell.strip() for cell in line.strip("|").split("|")]
    for line in (ROOT / "docs/what-works.md").read_text().split("\n\n")[2].splitlines()
]
COLUMNS = [re.match(r"\[(\w+)", cell)[1] for cell in HEAD[1:]]
CELLS = [(re.findall(r"`(\w+)`", row[0]), *pair) for row in ROWS for pair in zip(COLUMNS, row[1:])]
# What the entries "Periodic" and "Kinks" rule out.
RULED_OUT = {
    "Periodic": lambda: text_model(events=[{"at": 1, "set": {"N": "N/2"}}]),
    "Kinks": lambda: text_model(gain=f"{GAIN} - 0.01*P*step(P - 1.5)"),
}
CAUSES = {"Delays": "delay", "Switches": "jump", "Inputs": "input", "Events": "event", "Forcing": "time"}
DAYS, SECTION, SIGMA = np.arange(0.5, 12), 1.2, 0.05


class Case(NamedTuple):
    """A model with a feature, its reference, and the options that the feature needs."""

    model: ej.Model
    truth: Any
    options: dict

    @property
    def capacity(self):
        """That at which it has a cycle."""
        return RESTING if self.truth.is_periodic else CYCLING

    @property
    def cycling(self):
        return self.model.replace(K=self.capacity)


# Each of these gives ecojax's number, a function that gives the same number for a reference, and their tolerance.


def final_predators(reference, d=DEATH):
    return reference.solution(RESTING, d, 6)(5.5)[-1]


def simulate(case):
    return ej.simulate(case.model, None, [0, 5.5])["P"][-1], final_predators, 1e-7


def sweep(case):
    found = ej.sweep(lambda m: ej.simulate(m, None, [0, 5.5])["P"][-1], case.model, {"d": [0.1, 0.5]})
    return found["value"].values, lambda reference: [final_predators(reference, d) for d in (0.1, 0.5)], 1e-7


def fit(case):
    def logs(reference, d):
        return np.log([*map(reference.solution(RESTING, d, 12), DAYS)])[:, -1]

    seen = logs(case.truth, DEATH) + 0.01 * np.cos(3 * DAYS)

    def least_squares(reference):
        return minimize_scalar(lambda d: np.sum((logs(reference, d) - seen) ** 2), (0.15, 0.25), tol=1e-7).x

    table, start = {"t": DAYS, "P": np.exp(seen)}, case.model.initial
    return ej.fit(case.model, table, ["d"], noise="lognormal", x0=start, t0=0).estimates["d"], least_squares, 1e-5


def leading_root(equilibrium):
    root = max(np.asarray(equilibrium.eigenvalues)[:2], key=lambda value: value.imag)
    return root, lambda reference: reference.leading_root(RESTING, DEATH), 1e-6


def equilibria(case):
    return leading_root(ej.equilibria(case.model)[-1])


def equilibrium(case):
    return leading_root(ej.equilibrium(case.model, np.append(np.full(case.truth.size - 1, 0.4), 1)))


def hopf(case):
    return ej.hopf(case.model, "K", near=2).value, lambda reference: reference.hopf(), 1e-6


def r0_of(reference):
    """R0 does not depend on when the gain is made, so without the feature is without the delay's losses too."""
    is_undelayed = reference.gain is FEATURES["Delays"][1].gain and not reference.has_delay
    return (PLAIN if is_undelayed else reference).invasion_rate(RESTING) / DEATH


def next_generation(case):
    return ej.next_generation(case.model).R0, r0_of, 1e-7


def reproduction_number(case):
    return ej.reproduction_number(case.model, **case.options), r0_of, 1e-6


def diagram(case):
    if case.truth.is_periodic:
        points = ej.diagram(case.model, "d", (0.28, 0.4), **case.options).points
        return only(points, "cycle_branch").value, lambda reference: reference.invasion_rate(RESTING), 1e-6
    points = ej.diagram(case.model, "K", (RESTING, CYCLING), cycles=False).points
    return only(points, "hopf").value, lambda reference: reference.hopf(), 1e-6


def portrait(case):
    if case.truth.is_periodic:
        found = ej.portrait(case.model, {"K": (1.19, RESTING), "d": (0.29, 0.35)}, **case.options)
        curve = only(found.curves, "cycle_branch")
        value, expected = curve["d"][np.argmax(curve["K"])], lambda reference: reference.invasion_rate(RESTING)
    else:
        # The box is narrow, since only the Hopf curve matters here.
        middle = round(case.truth.hopf(), 2)
        found = ej.portrait(case.model, {"K": (middle - 0.02, middle + 0.02), "d": (DEATH, 0.201)})
        curve = only(found.curves, "hopf")
        value, expected = curve["K"][np.argmin(curve["d"])], lambda reference: reference.hopf()
    assert len(found.regions) > 1 and not found.disagreements
    return value, expected, 1e-6


def peak(case, found, tolerance):
    return found, lambda reference: reference.peak(case.capacity), tolerance


def limit_cycle(case):
    return peak(case, ej.limit_cycle(case.cycling, **case.options).maximum[-1], 1e-5)


def regimes(case):
    found = ej.regimes(case.model, None, {"K": [case.capacity]}, **case.options)
    return peak(case, found["maximum"].sel(state="P").item(), 3e-4)


def basins(case):
    found = ej.basins(case.cycling, {"P": [1, 2]}, **case.options)
    assert (found["basin"] == 0).all()
    return peak(case, found["maximum"].sel(state="P").values[0], 3e-4)


def orbit_diagram(case):
    found = ej.orbit_diagram(case.model, None, "K", [case.capacity], count=2, **case.options)
    return peak(case, np.nanmax(found.maxima), 1e-5)


def next_crossing(reference, start):
    """When the predator next rises through the section."""
    run, times = reference.solution(CYCLING, DEATH, 50, start), np.arange(0.1, 49, 0.05)
    levels = np.array([run(t)[-1] for t in times]) - SECTION
    k = np.flatnonzero((levels[:-1] < 0) & (levels[1:] >= 0))[0]
    return brentq(lambda t: run(t)[-1] - SECTION, times[k], times[k + 1])


def poincare(case):
    found = ej.poincare(case.model.replace(K=CYCLING), None, {"P": SECTION})
    return found.ts[0], lambda reference: next_crossing(reference, None), 1e-7


def return_map(case):
    def start(reference):
        return np.append(np.ones(reference.size - 1), SECTION)

    found = ej.return_map(case.model.replace(K=CYCLING), start(case.truth), {"P": SECTION})
    return found.time, lambda reference: next_crossing(reference, start(reference)), 1e-7


def lyapunov(case):
    """On an attractor the exponents add up to the mean trace of the Jacobian."""

    def mean_trace(reference):
        settled = reference.attractor(RESTING)
        return quad(lambda t: reference.jacobians(t, settled(t), RESTING, DEATH)[0].trace(), SETTLED, SETTLED + 1)[0]

    return ej.lyapunov(case.model, None, 20, transient=SETTLED).exponents.sum(), mean_trace, 1e-5


def phase_portrait(case):
    ax = ej.phase_portrait(case.model, [case.model.initial], states=[case.model.states[0], "P"], duration=5.5)
    (path,) = [line for line in ax.lines if line.get_label() == "trajectory"]
    return path.get_ydata()[-1], final_predators, 1e-6


def variance_of(reference):
    """That of the predator's logarithm, from Lyapunov's equation."""
    x = reference.equilibrium(RESTING, DEATH)
    in_logs = reference.jacobians(0, x, RESTING, DEATH)[0] * x[None] / x[:, None]
    return solve_continuous_lyapunov(in_logs, -np.diag(np.append(0 * x[:-1], SIGMA**2)))[-1, -1]


def fluctuations(case):
    return ej.fluctuations(case.model, noise={"P": SIGMA}).covariance[-1, -1], variance_of, 1e-6


def cells(*entries, noise=False):
    """Each feature's tests go to one worker, which then compiles its model once."""
    chosen = [
        pytest.param(name, feature, entry, id=f"{name}-{feature}", marks=pytest.mark.xdist_group(feature))
        for names, feature, entry in CELLS
        for name in names
        if entry in entries and (feature == "Noise") == noise
    ]
    return pytest.mark.parametrize(("name", "feature", "entry"), chosen)


def case_of(feature):
    make, truth = FEATURES[feature]
    return Case(make(), truth, {"forcing_period": 1} if feature == "Forcing" else {})


@cells("No", *RULED_OUT)
def test_what_is_refused(name, feature, entry):
    case = case_of(feature)._replace(options={})
    with pytest.raises(ej.InputError, match=CAUSES[feature]):
        globals()[name](case._replace(model=RULED_OUT[entry]()) if entry in RULED_OUT else case)


@cells("Yes", *RULED_OUT)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ecojax.FitWarning")
def test_what_works(name, feature, entry):
    case = case_of(feature)
    found, value_for, tolerance = globals()[name](case)
    expected, without = np.asarray(value_for(case.truth)), np.asarray(value_for(case.truth.ignoring_its_feature()))
    close(found, expected, tolerance)
    assert (np.abs(without / expected - 1) > 10 * tolerance).all()


@cells("Yes", noise=True)
@pytest.mark.slow
def test_what_works_with_noise(name, feature, entry):
    """Each recovers the size of the noise, which would otherwise be zero."""
    model, moment = case_of(feature).model, 1e-3
    if name == "simulate":
        logs = ej.simulate(model, None, moment * np.arange(1000), key=0).log_ys[:, -1]
        close(np.diff(logs).std() / np.sqrt(moment), SIGMA, 0.1)
    elif name == "sweep":
        ends = ej.sweep(
            lambda m, key: ej.simulate(m, None, [0, moment], key=key).log_ys[-1, -1], model, key=0, replicates=1000
        )
        close(ends["value"].std() / np.sqrt(moment), SIGMA, 0.1)
    elif name == "fit":
        found = ej.fit(model, noisy_counts(), ["d"], noise="lognormal", x0=[1, 1], process_noise=["P"])
        close(found.process_noise["P"], SIGMA, 0.25)
    else:
        assert name == "fluctuations"
        close(ej.fluctuations(model).covariance[-1, -1], variance_of(PLAIN), 1e-6)


def noisy_counts():
    """By the method of Euler and Maruyama, in logarithms."""
    random, logs, step = np.random.default_rng(0), [np.zeros(2)], 0.01
    for _ in range(12_000):
        x = np.exp(logs[-1])
        kick = np.array([0, SIGMA * np.sqrt(step) * random.normal()])
        logs.append(logs[-1] + step * PLAIN.rates(0, x, x, RESTING, DEATH) / x + kick)
    counts = np.exp(logs[::100] + random.normal(0, 0.01, (121, 2)))
    return {"t": np.arange(121.0), "N": counts[:, 0], "P": counts[:, 1]}


def test_noise_is_not_used_where_the_table_says_so():
    assert {entry for _, _, entry in CELLS} == {"Yes", "No", "Not used", *RULED_OUT}
    for name in (name for names, _, entry in CELLS if entry == "Not used" for name in names):
        assert {"key", "noise"}.isdisjoint(inspect.signature(getattr(ej, name)).parameters)
    assert repr(ej.equilibria(case_of("Noise").model)) == repr(ej.equilibria(text_model()))
