"""Results survive pickling, copying and their own JSON, and a solver can go on from them.

The predator invades at K = d/(e - d), and its Hopf point lies at K = (e + d)/(e - d).
"""

import copy
import json
import pickle
from functools import cache

import jax
import numpy as np
import pytest
from released.write_files import DAYS, GROUPED, PREDATOR, SEASONAL, WOBBLE, prey_at_rest
from support import ROOT, close, multipliers_by_scipy, naji_diagram, only

import ecojax as ej

GROWTH = ej.from_equations({"N": "r*N"}, {"r": 0.2}, infected=["N"])
DIARY = {"day": DAYS, "N": 5 * np.exp(0.3 * DAYS) * WOBBLE, "seen by": ["12 Mill Lane"] * 12, "phone": DAYS + 7700900}
MAKERS = {
    "trajectory": lambda: ej.simulate(GROUPED, None, [0, 1, 5000]),
    "equilibria": lambda: ej.equilibria(PREDATOR),
    "next_generation": lambda: ej.next_generation(PREDATOR),
    "fluctuations": lambda: ej.fluctuations(PREDATOR.replace(K=1.5), {"N": 0.1}),
    "point": lambda: ej.hopf(PREDATOR, "K", near=2),
    "cycle": lambda: ej.limit_cycle(PREDATOR, [1, 1]),
    "diagram": lambda: ej.diagram(PREDATOR, "K", (0.1, 3)),
    "seasonal_diagram": lambda: ej.diagram(SEASONAL, "r", (-1, 1), forcing_period=1),
    "diagram_of_a_class": naji_diagram,
    "curve": lambda: ej.curve(made("point"), {"K": (1, 3), "d": (0.1, 0.3)}),
    "portrait": lambda: ej.portrait(PREDATOR, {"K": (1, 1.5), "d": (0.25, 0.5)}),
    "orbit_diagram": lambda: ej.orbit_diagram(PREDATOR, None, "K", [1, 3], count=2, transient_steps=100),
    "sensitivity": lambda: ej.sensitivity(prey_at_rest, PREDATOR, second=True),
    "indices": lambda: ej.sobol(prey_at_rest, PREDATOR, {"d": (0.1, 0.3), "e": (0.5, 0.7)}, samples=64),
    "fit": lambda: ej.fit(GROWTH, DIARY, ["r"], noise="lognormal"),
}
pytestmark = pytest.mark.slow


@cache
def made(name):
    return MAKERS[name]()


@pytest.fixture
def reopened(tmp_path):
    def reopen(result, model=None):
        result.to_json(tmp_path / "result.json")
        return ej.load_result(tmp_path / "result.json", model)

    return reopen


@pytest.mark.parametrize("name", MAKERS)
def test_nothing_is_lost(name, reopened):
    result = made(name)
    again = reopened(result)
    for other in (again, *(pickle.loads(pickle.dumps(one)) for one in (result, again)), copy.deepcopy(result)):
        assert isinstance(other, type(result)) and repr(other) == repr(result)
        assert json.loads(other.to_json()) == json.loads(result.to_json())
    if hasattr(result, "to_dataframe"):
        assert again.to_dataframe().to_csv() == result.to_dataframe().to_csv()


@pytest.mark.parametrize("how", ["json", "pickle"])
def test_a_diagram_still_answers(reopened, how):
    diagram = reopened(made("diagram")) if how == "json" else pickle.loads(pickle.dumps(made("diagram")))
    (cycle,) = diagram.cycles_at(2.5)
    assert multipliers_by_scipy(PREDATOR.replace(K=2.5), cycle.state, cycle.period)[0] < 1e-7
    hopf = only(diagram.points, "hopf")
    close(jax.jit(lambda d: ej.refine(hopf, PREDATOR.replace(d=d)).value)(0.3), 3, 1e-9)
    curve = ej.curve(hopf, {"K": (1, 3), "d": (0.1, 0.3)})
    close(curve["K"], (0.6 + curve["d"]) / (0.6 - curve["d"]), 1e-8)
    assert np.ravel(diagram.plot(state="P/N"))[0].has_data()


def test_equilibria_and_cycles_are_carried_to_other_values(reopened):
    close(ej.refine(reopened(made("equilibria"))[-1], PREDATOR.replace(d=0.3))["N"], 1, 1e-9)
    cycle = ej.refine(reopened(made("cycle"), PREDATOR), PREDATOR.replace(K=2.5))
    assert multipliers_by_scipy(PREDATOR.replace(K=2.5), cycle.state, cycle.period)[0] < 1e-7


def test_a_portrait_and_a_trajectory_keep_what_they_do_not_print(reopened):
    portrait = reopened(made("portrait"))
    assert portrait.at(K=1.4, d=0.26).attractors == (("equilibrium", ("N", "P")),)
    assert portrait.at(K=1.1, d=0.49).attractors == (("equilibrium", ("N",)),)
    close(reopened(made("trajectory")).log_ys[-1], [np.log(3) - 5000, -10_000], 1e-9)


def test_a_class_of_the_users_is_not_taken_for_the_built_in_one(reopened):
    class LotkaVolterra(ej.models.LotkaVolterra):
        def rates(self, t, x):
            return x[0] * (self.alpha - x[1]), x[1] * (x[0] - self.gamma)

    found = ej.equilibria(LotkaVolterra())
    with pytest.raises(ej.InputError, match="model="):
        ej.refine(reopened(found)[-1], LotkaVolterra())
    close(ej.refine(reopened(found, LotkaVolterra())[-1], LotkaVolterra(gamma=2.0)).state, [2, 0.5], 1e-9)


def test_a_saved_fit_has_only_the_columns_that_it_used(reopened):
    text = made("fit").to_json()
    assert "Mill Lane" not in text and "7700900" not in text
    close(ej.reproduction_number(reopened(made("fit")).model.replace(r=-1.0), new_infections={"N": "2*N"}), 2 / 3, 1e-9)


def test_a_report_can_be_pickled():
    report = ej.load_result(ROOT / "tests/released/adf0565/report.json")
    assert pickle.loads(pickle.dumps(ej.Report(report.paper, report.claims, {"figure": lambda: None}))) == report


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[]", "not a saved result"),
        ('{"format": "ecojax.diagram", "version": 2}', "Upgrade"),
        ('{"format": "ecojax.diagram", "version": 1}', "damaged"),
    ],
)
def test_other_files_are_refused(tmp_path, text, message):
    (tmp_path / "file.json").write_text(text)
    with pytest.raises(ej.InputError, match=message):
        ej.load_result(tmp_path / "file.json")
