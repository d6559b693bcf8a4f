"""Judging ecojax's answers on a generated model. A wrong answer is an AssertionError, and a refusal is `Refused`.

`python -m generated.judge FIRST LAST`, in the folder `tests`, judges a range of seeds and counts both.
"""

import sys
import traceback
from collections import Counter

import numpy as np
from generated.cases import respelled
from generated.compartments import compartment_model
from generated.food_webs import food_web
from scipy.integrate import solve_ivp

import ecojax as ej


class Refused(Exception):
    """ecojax gave no answer."""


def generated(seed):
    """Three compartment models, and then a food web, each in a random spelling."""
    case = food_web(seed) if seed % 4 == 3 else compartment_model(seed)
    return respelled(case, np.random.default_rng([3, seed]))


def at(case, value):
    return {**case.parameters, case.parameter: float(value)}


def present(state):
    return frozenset(name for name, x in state.items() if x > 0)


def stable_states(case, parameters):
    spectra = [(state, case.eigenvalues(state, parameters)) for state in case.equilibria(parameters)]
    return [state for state, values in spectra if values is not None and values[0].real < 0]


def is_at(state, found, rtol):
    return all(np.isclose(found[name], x, rtol=rtol, atol=0) for name, x in state.items())


def check_equilibria(model, case):
    expected, found = case.equilibria(case.parameters), ej.equilibria(model)
    assert len(found) == len(expected), f"{found}\nexpected {expected}"
    for state in expected:
        (e,) = [e for e in found if is_at(state, e, 1e-7)]
        values = case.eigenvalues(state, case.parameters)
        assert set(e.present) == present(state) and not e.continuum
        if values is None:
            assert not e.stable
            continue
        assert e.stable == (values[0].real < 0) and len(e.eigenvalues) == len(values)
        np.testing.assert_allclose(e.eigenvalues.real, values.real, 1e-5, 1e-7 * np.abs(values).max())
    assert ("Cases is a tally" in str(found)) == ("Cases" in model.states)


def check_reproduction_number(model, case):
    np.testing.assert_allclose(ej.reproduction_number(model, case.infected), case.r0(case.parameters), 1e-8)


def check_diagram(model, case, cycles=True):
    found = ej.diagram(model, case.parameter, case.range, cycles=cycles)
    for point in (p for p in found.points if p.kind in ("branch", "fold", "hopf")):
        parameters, state = at(case, point.value), {name: float(point[name]) for name in case.equations}
        values = case.eigenvalues(state, parameters)
        critical = 1j * float(point.omega) if point.kind == "hopf" else 0
        assert np.abs(values - critical).min() < 1e-7 * np.abs(values).max(), point
        assert np.abs(case.rates([*state.values()], parameters)).max() < 1e-9 * np.abs(values).max() * max(
            state.values()
        )
    edges = [stretch.high for stretch in found.intervals[:-1]]
    assert all(np.isclose(edge, [p.value for p in found.points], 1e-6, 0).any() for edge in edges), found
    for stretch in found.intervals:
        listed = Counter(frozenset(names) for kind, names in stretch.attractors if kind == "equilibrium")
        for value in stretch.low + (stretch.high - stretch.low) * np.array([1e-3, 0.2, 0.5, 0.8, 1 - 1e-3]):
            assert listed == Counter(map(present, stable_states(case, at(case, value)))), f"at {value}\n{found}"
        if cycles and not stretch.attractors:
            raise Refused(stretch.description)
        if any(kind == "cycle" for kind, _ in stretch.attractors):
            value = (stretch.low + stretch.high) / 2
            assert_closes(case, at(case, value), found.cycles_at(value)[0])
    if doubts := [note for note in found.notes if "is conserved" not in note and "tally" not in note]:
        raise Refused(" ".join(doubts))


def in_logs(case, parameters, start, duration):
    """The logarithms of the states that are present, by SciPy, as a function of time."""
    x0 = np.array([float(start[name]) for name in case.equations])
    live = x0 > 0

    def slope(_, u):
        x = np.zeros(len(x0))
        x[live] = np.exp(u)
        return case.rates(x, parameters)[live] / x[live]

    run = solve_ivp(slope, (0, duration), np.log(x0[live]), "LSODA", dense_output=True, rtol=1e-11, atol=1e-11)
    return run.sol


def assert_closes(case, parameters, cycle):
    path = in_logs(case, parameters, dict(zip(cycle.states, cycle.state)), float(cycle.period))
    np.testing.assert_allclose(path(float(cycle.period)), path(0), 0, 1e-4)


def check_regimes(model, case):
    values = np.interp([0.037, 0.31, 0.83], [0, 1], case.range)
    found = ej.regimes(model, None, {case.parameter: values})
    for k, value in enumerate(values):
        row = found.isel({case.parameter: k}).sel(state=list(case.equations))
        kind, peaks = row["kind"].item(), dict(zip(case.equations, row["maximum"].values))
        assert set(row["state"].values[row["persists"].values]) == present(peaks)
        if kind == "equilibrium":
            assert any(is_at(state, peaks, 1e-6) for state in stable_states(case, at(case, value))), f"{value}: {row}"
        elif kind == "cycle":
            period = row["period"].item()
            start = {name: x or 1e-30 * max(case.initial.values()) for name, x in case.initial.items()}
            start = {name: start[name] * (peaks[name] > 0) for name in case.equations}
            late = in_logs(case, at(case, value), start, 400 * period)(np.linspace(399, 400, 2001) * period)
            np.testing.assert_allclose(np.exp(late.max(axis=1)), [x for x in peaks.values() if x], 0.03)
            np.testing.assert_allclose(late[:, 0], late[:, -1], 0, 1e-2)
        else:
            raise Refused(f"{kind} at {case.parameter} = {value}")


CHECKS = (check_equilibria, check_reproduction_number, check_diagram, check_regimes)


def main(seeds, checks=CHECKS, make=generated):
    counts = Counter()
    for seed in seeds:
        model, case, changes = make(seed)
        for check in checks:
            try:
                check(model, case)
                verdict = "right"
            except (Refused, ej.InputError, ej.NumericalError) as error:
                verdict = "refused"
                print(f"{seed} {check.__name__} refused ({case.title}; {changes}): {error}", flush=True)
            except Exception:
                verdict = "wrong"
                print(
                    f"{seed} {check.__name__} wrong ({case.title}; {changes}): {traceback.format_exc(-2)}", flush=True
                )
            counts[verdict] += 1
    print(f"seeds {seeds[0]} to {seeds[-1]}: " + ", ".join(f"{counts[v]} {v}" for v in ("right", "wrong", "refused")))


if __name__ == "__main__":
    main(range(int(sys.argv[1]), int(sys.argv[2])))
