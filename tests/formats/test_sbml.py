"""SBML files, each with a closed form."""

import json

import libsbml
import mpmath
import numpy as np
import pytest
from support import close

import ecojax as ej
from ecojax._cli.main import main


def math(formula):
    return " ".join(libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2].split())


def species(name, amount, only="false", boundary="false"):
    flags = f'hasOnlySubstanceUnits="{only}" boundaryCondition="{boundary}" constant="false"'
    return f'<species id="{name}" compartment="V" initialAmount="{amount}" {flags}/>'


def parameter(name, value, constant="true"):
    return f'<parameter id="{name}" value="{value}" constant="{constant}"/>'


def reaction(name, source, target, law, count=1, local=""):
    reference = '<speciesReference species="{}" stoichiometry="{}" constant="true"/>'.format
    sides = f"<listOfReactants>{reference(source, 1)}</listOfReactants>"
    sides += f"<listOfProducts>{reference(target, count)}</listOfProducts>"
    return f'<reaction id="{name}" reversible="false">{sides}<kineticLaw>{math(law)}{local}</kineticLaw></reaction>'


def rule(kind, name, formula):
    return f'<{kind} {"symbol" if kind == "initialAssignment" else "variable"}="{name}">{math(formula)}</{kind}>'


def event(trigger, changes, initial="true", extra=""):
    each = "".join(rule("eventAssignment", *pair) for pair in changes.items())
    head = f'<trigger initialValue="{initial}" persistent="true">{math(trigger)}</trigger>{extra}'
    return (
        f'<event useValuesFromTriggerTime="true">{head}<listOfEventAssignments>{each}</listOfEventAssignments></event>'
    )


def document(**lists):
    """Each list is a line, after the second."""
    lists = {"Compartments": '<compartment id="V" size="2" constant="false"/>', **lists}
    body = "\n".join(f"<listOf{name}>{''.join(own)}</listOf{name}>" for name, own in lists.items())
    head = '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model>'
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{head}\n{body}\n</model></sbml>\n'


LOCAL = '<listOfLocalParameters><localParameter id="k" value="0.5"/></listOfLocalParameters>'
DECAY = {
    "Species": [species("A", 6), species("B", 0, only="true"), species("C", 8, boundary="true")],
    "Parameters": [parameter("k", 99), parameter("start", 1.5)],
    "Reactions": [reaction("J", "A", "B", "V * first_order(k, A)", 3, LOCAL)],
    "FunctionDefinitions": f'<functionDefinition id="first_order">{math("lambda(A, k, A * k)")}</functionDefinition>',
}


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "model.xml").write_bytes(text.encode(encoding))
        return ej.load_model(tmp_path / "model.xml", **options)

    return read


def test_species_are_concentrations_unless_they_have_only_substance_units(read):
    model = read(document(**DECAY))
    assert model.states == ("A", "B") and model.positive is True and model.parameters["J_k"] == 0.5
    run = ej.simulate(model, None, [0, 2])
    close([run[name][-1] for name in "ABC"], [3 / np.e, 18 * (1 - 1 / np.e), 4], 1e-9)
    windows = document(**DECAY).replace("\n", "\r\n").replace("UTF-8", "UTF-16")
    assert repr(read(windows, "utf-16")) == repr(model)


def test_initial_assignments_follow_their_parameters(read, tmp_path):
    formulas = {"B": "A + 1", "A": "2 * k", "k": "start + 1"}
    text = document(**DECAY, InitialAssignments=[rule("initialAssignment", *pair) for pair in formulas.items()])
    assert read(text).initial.tolist() == [5, 6] and read(text, parameters={"start": 2}).initial.tolist() == [6, 7]
    assert read(text).replace(start=2).initial.tolist() == [6, 7]
    assert read(text).replace({"A(0)": 1}).initial.tolist() == [1, 2]
    assert main(["convert", str(tmp_path / "model.xml"), str(tmp_path / "own.toml"), "--set", "start=4"]) == 0
    again = ej.load_model(tmp_path / "own.toml")
    assert again.initial.tolist() == [10, 11] and again.replace(start=0).initial.tolist() == [2, 3]


def test_an_initial_amount_follows_the_size_of_its_compartment(read):
    assert read(document(**DECAY)).replace(V=3).initial[0] == 2


def test_a_constant_that_is_assigned_from_the_start_follows_it(read, tmp_path):
    text = document(**DECAY, InitialAssignments=rule("initialAssignment", "k", "start * A"))
    assert read(text).k == 4.5 and read(text, parameters={"start": 2, "A(0)": 5}).k == 10
    read(text).to_toml(tmp_path / "own.toml")
    assert ej.load_model(tmp_path / "own.toml").replace({"A(0)": 5}).replace(start=2).k == 10


def test_events_can_be_left_out(read):
    text = document(**DECAY, Events=event("time > 1", {"start": "0"}))
    assert "start" in read(text).states and read(text, events=False).start == 1.5


@pytest.mark.parametrize(("initial", "expected"), [("true", 0), ("false", 7)])
@pytest.mark.slow
def test_an_event_at_time_zero_needs_a_trigger_that_was_false(read, initial, expected):
    text = document(**DECAY, Events=event("time == 0", {"B": "7"}, initial))
    close(ej.simulate(read(text), None, [0, 1])["B"][0], expected, 1e-14)


def test_faults_in_a_drawing_are_passed_over(read):
    package = 'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1" layout:required="false" level='
    drawing = "<layout:listOfLayouts><layout:wonder/></layout:listOfLayouts></model>"
    assert read(document(**DECAY).replace("level=", package).replace("</model>", drawing)).states == ("A", "B")


def test_a_growing_compartment_dilutes(read):
    run = ej.simulate(read(document(**DECAY, Rules=[rule("assignmentRule", "V", "2 + time")])), None, [0, 2])
    close([run[name][-1] for name in "ACV"], [1.5 / np.e, 2, 4], 1e-9)


VALUES = {
    "piecewise(1, time > 0, 2, time >= 0, 3)": 2, "root(3, 8)": 2, "log(2, 8) + log10(10) + ln(1)": 4,
    "quotient(-7, 2)": -3, "rem(-7, 2)": -1, "xor(true, true, 1 < 2)": 1, "1 < 2 < 2": 0, "factorial(ceil(3.2))": 24,
    "arcsinh(sinh(1)) + arccoth(coth(2)) + arcsec(sec(1))": 4, "-2^2 + 2^3^2": 508, "12 / (2 * 3) / (4 / 2)": 1,
    "implies(false, false) + max(1, 5, 2)": 6, "exp + t + pi": 5 + np.pi, "1 - (2 - 3)": 2, "rateOf(x0)": 2,
    "piecewise(7, 1 < INF, NaN)": 7,
}  # fmt: skip


def test_mathml(read):
    names = [parameter("exp", 2), parameter("t", 3), *(parameter(f"x{k}", 0, "false") for k in range(len(VALUES)))]
    model = read(document(Parameters=names, Rules=[rule("rateRule", f"x{k}", own) for k, own in enumerate(VALUES)]))
    close(model(0.0, model.initial), list(VALUES.values()), 1e-14)
    assert "t is called t_ here." in model.notes


NEAR_ONE = 1 + 2.0**-27
# Arguments at which the textbook forms of these functions cancel or overflow.
EXTREMES = {
    "arcsinh": (mpmath.asinh, [-1e200, -1e9, 1e-12]),
    "arccsch": (mpmath.acsch, [-1e-9, 1e12]),
    "arccosh": (mpmath.acosh, [NEAR_ONE, 1e200]),
    "arcsech": (mpmath.asech, [2 - NEAR_ONE, 1e-200]),
    "arctanh": (mpmath.atanh, [1e-12, NEAR_ONE - 2]),
    "arccoth": (mpmath.acoth, [NEAR_ONE, -NEAR_ONE, -1e200]),
    "csch": (mpmath.csch, [1e-12, -700]),
    "coth": (mpmath.coth, [1e-12, -700]),
}


def test_hyperbolic_functions_keep_their_digits(read):
    cases = [(name, exact, argument) for name, (exact, arguments) in EXTREMES.items() for argument in arguments]
    states = [parameter(f"x{k}", argument, "false") for k, (*_, argument) in enumerate(cases)]
    rules = [rule("rateRule", f"x{k}", f"{name}(x{k})") for k, (name, *_) in enumerate(cases)]
    model = read(document(Parameters=states, Rules=rules))
    with mpmath.workdps(50):
        expected = [float(exact(argument)) for _, exact, argument in cases]
    np.testing.assert_allclose(model(0.0, model.initial), expected, rtol=1e-13)


@pytest.mark.slow
def test_a_run_and_an_equilibrium_with_arcsinh(read):
    # y is the integral of arcsinh(x) as x falls from 0 to -3.
    states = [parameter(name, 0, "false") for name in "xy"]
    model = read(document(Parameters=states, Rules=[rule("rateRule", "x", "-1"), rule("rateRule", "y", "arcsinh(x)")]))
    close(ej.simulate(model, None, [0, 3])["y"][-1], np.sqrt(10) - 1 - 3 * np.arcsinh(3), 1e-9)
    (found,) = ej.equilibria(ej.from_equations({"N": "2 - asinh(N)"}))
    close([found.state[0], found.eigenvalues[0].real], [np.sinh(2), -1 / np.cosh(2)], 1e-10)


@pytest.mark.slow
def test_events(read):
    events = [
        event("time >= 1", {"a": "b", "flag": "1"}),
        event("time >= 1", {"b": "a"}),
        event("x < 5", {"n": "n + 100"}),
        event("x < 6", {"n": "n + 1"}, initial="false"),
        event("flag >= 1 && x > 0", {"n": "n + 10"}),
    ]
    values = {"x": 0, "y": 0, "a": 1, "b": 2, "flag": 0, "n": 0}
    rules = [rule("rateRule", "x", "1"), rule("rateRule", "y", "piecewise(3, flag >= 1, 0)")]
    text = document(Parameters=[parameter(*pair, "false") for pair in values.items()], Rules=rules, Events=events)
    close(ej.simulate(read(text), None, [0, 2]).ys[-1], [2, 3, 2, 1, 1, 11], 1e-9)


@pytest.mark.slow
def test_an_event_happens_although_another_at_its_instant_undoes_its_trigger(read):
    events = [
        event("x > 1.25", {"x": "0.25"}),
        event("2 * x > 2.5", {"n": "n + 1"}),
        event("time > 0.5", {"lock": "1"}),
        event("time > 0.5 && lock < 1", {"n": "n + 10"}),
        event("I >= 10", {"n": "n + 100"}, initial="false"),
        event("G > 10", {"n": "n + 1000"}),
    ]
    values = {"x": 0, "I": 10, "G": 10, "lock": 0, "n": 0}
    rules = [rule("rateRule", "x", "1"), rule("rateRule", "I", "-I"), rule("rateRule", "G", "G")]
    text = document(Parameters=[parameter(*pair, "false") for pair in values.items()], Rules=rules, Events=events)
    assert ej.simulate(read(text), None, [0, 4])["n"][-1] == 1113


def changing(**values):
    return [parameter(name, value, "false") for name, value in values.items()]


@pytest.mark.slow
def test_the_date_of_an_event_can_be_moved_to_the_start_and_before(read):
    triggers = [("time >= a", "false"), ("time >= b", "true"), ("time > c", "true"), ("time == d", "false")]
    events = [event(trigger, {f"x{k}": "1"}, initial) for k, (trigger, initial) in enumerate(triggers)]
    days = [parameter(name, 5) for name in "abcd"]
    model = read(document(Parameters=[*days, *changing(x0=0, x1=0, x2=0, x3=0)], Events=events))
    for day, expected in {3: [1, 1, 1, 1], 0: [1, 0, 1, 1], -1: [1, 0, 0, 0]}.items():
        assert ej.simulate(model.replace(dict.fromkeys("abcd", day)), None, [0, 10]).ys[-1].tolist() == expected


def test_a_store_knows_an_event_by_its_date_and_its_changes(read, tmp_path):
    model = read(document(Parameters=[parameter("day", 5), *changing(x=0)], Events=event("time >= day", {"x": "1"})))
    ej.sweep(lambda m: m.day, model, {"day": [1]}, store=tmp_path / "store")
    assert json.loads((tmp_path / "store/sweep.json").read_text())["model"]["events"] == [
        {"at": "day", "set": {"x": "1"}}
    ]


def test_a_priority_that_decides_is_no_parameter(read):
    events = [event("time > 1", {"x": x}, extra=f"<priority>{math(rank)}</priority>") for x, rank in ("1p", "25")]
    text = document(Parameters=[parameter("p", 9), *changing(x=0)], Events=events)
    assert "x becomes 2" in repr(read(text)) and "x becomes 1" in repr(read(text, parameters={"p": 3}))
    with pytest.raises(ej.InputError, match="Unknown parameter 'p'"):
        read(text).replace(p=3)


def test_a_delayed_constant_is_that_constant(read):
    rules = [rule("assignmentRule", "twice", "2*delay(food, 1)"), rule("rateRule", "x", "delay(twice + C, 2)")]
    text = document(Species=species("C", 8), Parameters=[parameter("food", 3), *changing(twice=0, x=0)], Rules=rules)
    assert read(text).replace(food=5)(0.0, [0]).tolist() == [14]


@pytest.mark.slow
def test_initial_assignments_give_the_past(read):
    # Before the start x = 1 + t, y = (1 + t)^2 and the constant c = 3 t. Each is integrated from -1 to 0.
    starts = {"x": "1 + time", "y": "x^2", "c": "3*time"}
    rates = {"x": "delay(x, 1)", "y": "delay(y, 1)", "z": "delay(c, 1)"}
    text = document(
        Parameters=[parameter("c", 0), *changing(x=0, y=0, z=0)],
        InitialAssignments=[rule("initialAssignment", *pair) for pair in starts.items()],
        Rules=[rule("rateRule", *pair) for pair in rates.items()],
    )
    run = ej.simulate(read(text), None, [0, 1, 3])
    close([run["x"][1], run["y"][1], run["z"][1], run["z"][2]], [1.5, 4 / 3, -1.5, -1.5], 1e-9)


@pytest.mark.parametrize(
    ("lists", "cause"),
    [
        ({"Rules": f"<algebraicRule>{math('k - A')}</algebraicRule>"}, "algebraic rule"),
        ({"Events": event("time > 1", {"A": "0"}, extra=f"<delay>{math('1')}</delay>")}, "has a delay"),
        ({"Events": event("A == 1", {"A": "0"})}, "waits for A == 1"),
        ({"Events": [event("A < 1", {"B": own}) for own in "01"]}, "order to chance"),
        ({"Events": [event("A < 1", {"B": "0"}), event("A < 1", {"C": "0"}), event("B > C", {"A": "0"})]}, "a third"),
        ({"Rules": rule("rateRule", "k", "nobody")}, "nobody is not defined"),
        ({"Rules": rule("rateRule", "A", "1")}, "reactions change A"),
        ({"Rules": rule("rateRule", "k", "delay(A, B)")}, "delay of A depends on B"),
        ({"Rules": rule("rateRule", "k", "-" * 200 + "sin(" * 200 + "A" + ")" * 200)}, "nesting"),
        ({"Rules": rule("rateRule", "k", "delay(2*rateOf(A), 1)")}, "delay of the rateOf A"),
        ({"InitialAssignments": rule("initialAssignment", "k", "delay(A, 1)")}, "initial value.*delayed value"),
        ({"InitialAssignments": rule("initialAssignment", "k", "k")}, "circular"),
        ({"Rules": "<rateRule variable='k'>"}, "not valid XML"),
        ({"Rules": "<wonder/>"}, "not valid SBML"),
    ],
    ids=lambda own: own if isinstance(own, str) else "",
)
def test_the_rest_is_refused_by_name_and_line(read, lists, cause):
    with pytest.raises(ej.InputError, match=f"line 8: .*{cause}"):
        read(document(**DECAY, **lists))


def test_no_entity_is_loaded(read, tmp_path):
    (tmp_path / "other.txt").write_text("7")
    declaration = f'<!DOCTYPE sbml [<!ENTITY other SYSTEM "{(tmp_path / "other.txt").as_uri()}">]>'
    with pytest.raises(ej.InputError, match="line 2: a DOCTYPE"):
        read(document(**DECAY).replace("<sbml", f"{declaration}<sbml").replace("<ci> V </ci>", "<cn>&other;</cn>"))


def test_a_package_that_changes_the_mathematics_is_refused(read):
    package = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true" level='
    with pytest.raises(ej.InputError, match="line 2: the SBML package comp"):
        read(document(**DECAY).replace("level=", package))
