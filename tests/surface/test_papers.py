"""The disagreements are those that the reference values show, and no others."""

import re
from types import SimpleNamespace

import pytest
from support import ROOT, close

import ecojax as ej
from ecojax._papers.normal_forms import kind_by_sotomayor, poores_expression
from ecojax._papers.report import PAPERS, printed

PAGE = (ROOT / "docs/papers.md").read_text(encoding="utf-8")
EXPECTED = {
    "arino": (2, ["Remark 16"]),
    "bercia": (7, ["q_H", "the Hopf point q_H", "that cycle's branch"]),
    "naji": (
        7,
        [
            "(5.5): its left side",
            "(5.5) makes N2 negative",
            "Theorem 4.4: (4.23) decreases at K = 12 and lam = 0.2, with C2 of (4.25)",
            "the equilibrium turns stable",
            "cycles cease",
            "attractors at",
            "cycles begin",
            "the equilibrium turns unstable",
            "the Hopf point in beta",
            "the Hopf point in mu2",
            "the predator is lost at mu2",
        ],
    ),
    "zhou": (4, ["p3 and p4", "the bifurcation there"]),
}


@pytest.mark.parametrize("paper", EXPECTED)
@pytest.mark.slow
def test_reproduction(paper):
    report, (figures, starts) = ej.reproduce(paper), EXPECTED[paper]
    wrong = [c.subject for c in report.claims if c.agrees is False]
    assert len(wrong) == len(starts) and all(map(str.startswith, wrong, starts)), wrong
    assert len(report._drawings) == figures and sum(c.agrees is True for c in report.claims) > 10
    if paper == "naji":
        (hopf,) = [c for c in report.claims if c.subject == "the Hopf point in beta"]
        assert round(float(hopf.ours), 2) == 147.18

    # Every number on the manual's page that has three decimals or more, or is in the table, is one that is printed.
    title = PAPERS[paper].split()[0]
    section = PAGE.partition(f"## {title}")[2].partition("\n## ")[0]
    prose = re.sub(r"```.*?```", "", section, flags=re.DOTALL)
    shown = [float(own) for own in re.findall(r"\d+\.?\d*(?:e-?\d+)?", repr(report))]
    for text in re.findall(r"\d+\.\d{3,}|(?<=\| )\d+\.\d+", prose):
        assert any(abs(own - float(text)) <= 0.51 * 10.0 ** -len(text.partition(".")[2]) for own in shown), text


@pytest.mark.parametrize(
    ("rate", "kind"), [("a - x^2", "saddle-node"), ("a*x - x^2", "transcritical"), ("a*x - x^3", "degenerate")]
)
def test_a_fold_is_told_from_other_zero_eigenvalues(rate, kind):
    model = ej.from_equations({"x": rate, "y": "x - y"}, {"a": 0}, positive=False)
    assert kind_by_sotomayor(SimpleNamespace(model=model, parameter="a", state=[0.0, 0.0], value=0.0)) == kind


def test_poores_expression_for_the_normal_form():
    # With a unit eigenvector, r' = -r^3 has l1 = -2.
    model = ej.from_equations({"x": "-y - x*(x^2 + y^2)", "y": "x - y*(x^2 + y^2)"}, positive=False)
    close(poores_expression(SimpleNamespace(model=model, state=[0.0, 0.0], omega=1.0)), 4, 1e-12)


def test_verdicts_follow_the_printed_precision():
    assert [printed("", text, 62.2195).agrees for text in ("62.219", "62.22", "62.218", "62.2205", "62")] == [
        True,
        True,
        False,
        False,
        True,
    ]
