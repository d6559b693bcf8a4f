"""The disagreements are those that the reference values show, and no others."""

import pytest

import ecojax as ej
from ecojax._papers.report import printed

EXPECTED = {
    "arino": (2, ["Remark 16"]),
    "bercia": (7, ["q_H", "the Hopf point q_H", "that cycle's branch"]),
    "naji": (
        7,
        [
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


def test_verdicts_follow_the_printed_precision():
    assert [printed("", text, 62.2195).agrees for text in ("62.219", "62.22", "62.218", "62.2205", "62")] == [
        True,
        True,
        False,
        False,
        True,
    ]
