"""Equilibria and diagrams of models with kinks and jumps. The answers are closed forms unless a test says otherwise."""

import jax
import pytest
from support import close, only

import ecojax as ej

TREATED = ej.from_equations(
    {"S": "A - 0.8*S - lam*S*I", "I": "lam*S*I - I - 1.5*min(I, I0)"}, {"A": 60, "lam": 0.03, "I0": 5}
)
DE_ROOS = ej.from_equations(
    {"R": "0.1*(Rmax - R) - f*(J + q*A)", "J": "births*A + (nuJ - gam - mu)*J", "A": "gam*J + (nuA - births - mu)*A"},
    {"Rmax": 30, "q": 0.5, "mu": 0.1},
    definitions={
        "f": "10*R/(3 + R)",
        "nuJ": "0.5*f - 1",
        "nuA": "0.5*q*f - 1",
        "births": "max(nuA, 0)",
        "gam": "step(nuJ)*(nuJ - mu)/(1 - 0.1^(1 - mu/nuJ))",
    },
)


def test_a_fold_at_a_kink_is_listed_and_refined():
    found = ej.diagram(TREATED, "lam", (0.01, 0.06), cycles=False)
    (point,) = [p for p in found.points if "switch I = I0" in p.description]
    assert (point.kind, point.direction, len(found.branches)) == ("fold", -1, 2)
    assert [len(stretch.attractors) for stretch in found.intervals] == [1, 2, 2, 1]
    close([point.value, point["I"]], [2 / 47.5, 5], 1e-12)
    close(jax.grad(lambda A: ej.refine(point, TREATED.replace(A=A)).value)(60.0), -2 / 47.5**2, 1e-8)
    with pytest.raises(ej.InputError, match="on the switch I = I0"):
        ej.curve(point, {"lam": (0.01, 0.06), "A": (1, 100)})


def test_a_change_of_stability_at_a_kink():
    # The trace is 0.5 where x < 0 and -2 where x > 0, and the determinant is 1 on both sides.
    model = ej.from_equations({"x": "0.5*x - 2.5*max(x, 0) - y", "y": "x - a"}, {"a": 1}, positive=False)
    point = only(ej.diagram(model, "a", (-1, 2), cycles=False).points, "border")
    assert abs(point.value) < 1e-12 and "is stable only above" in point.description


def test_a_resting_point_on_a_switch():
    model = ej.from_equations(
        {"N": "N*(1 - N/K - P/2)", "P": "P*(N - 0.4 - h*step(P - c))"}, {"K": 2, "h": 1, "c": 1.2}
    )
    held = ej.equilibria(model)[-1]
    assert held.stable and held.kind == "stable, on the switch P = c"
    close(held.state, [0.8, 1.2], 1e-12)
    close(held.eigenvalues, [-0.4], 1e-10)
    close(jax.jacfwd(lambda c: ej.refine(held, model.replace(c=c)).state)(1.2), [-1, 1], 1e-10)
    # A weaker harvest cannot hold it.
    with pytest.raises(ej.NumericalError):
        ej.refine(held, model.replace(h=0.3))


def test_a_switch_from_which_both_sides_push_away():
    model = ej.from_equations({"N": "N*(0.2 - N/100 + 0.5*step(N - 40))"})
    assert [(round(float(e["N"])), e.stable) for e in ej.equilibria(model)] == [
        (0, False),
        (20, True),
        (40, False),
        (70, True),
    ]


def test_a_switch_in_the_parameter_itself():
    model = ej.from_equations({"N": "N*(1 - N - 0.3*step(b - 0.5) - max(0, b - 0.7))"}, {"b": 0})
    found = ej.diagram(model, "b", (0, 2), cycles=False)
    assert [p.kind for p in found.points] == ["border", "border", "branch"]
    close([p.value for p in found.points], [0.5, 0.5, 1.4], 1e-10)
    assert all(stretch.attractors for stretch in found.intervals)


def test_tilmans_competition_for_essential_resources():
    model = ej.from_equations(
        {
            "A": "A*(a - m)",
            "B": "B*(b - m)",
            "R": "m*(S - R) - 0.1*a*A - 0.2*b*B",
            "Q": "m*(5 - Q) - 0.2*a*A - 0.1*b*B",
        },
        {"m": 0.25, "S": 5},
        definitions={"a": "min(R/(0.5 + R), Q/(1 + Q))", "b": "min(R/(1 + R), Q/(0.5 + Q))"},
    )
    found = ej.diagram(model, "S", (0.05, 20), cycles=False)
    close([p.value for p in found.points], [1 / 6, 1 / 3, 8 / 3, 29 / 3], 1e-9)
    assert len(found.branches) == 4 and not found.notes


def test_de_roos_has_no_false_root_at_its_removable_singularity():
    # From brentq on the determinant of the block of J and A.
    _, inner = ej.equilibria(DE_ROOS)
    close(inner.state, [2.0420800163932253, 0.10979805144383553, 1.1610164932655636], 1e-9)
    assert [len(ej.equilibria(DE_ROOS.replace(mu=0.01, q=q))) for q in (0.5, 2)] == [2, 2]


def test_what_is_not_sought_is_named():
    relay = ej.from_equations({"x": "y", "y": "0.5 - x - y - sign(x)"}, positive=False)
    assert "The jump at x = 0 acts on its own surface only through other states" in str(ej.equilibria(relay))
    assert "collapses" in str(ej.equilibria(ej.from_equations({"N": "N*(1 - N) - 0.3"})))
