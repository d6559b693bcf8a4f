"""Exact identities, signs and terms."""

from fractions import Fraction

import numpy as np
import pytest

from ecojax._graph import nodes
from ecojax._graph.exact import as_meant, relations
from ecojax._graph.identities import Domain, Examiner
from ecojax._graph.nodes import ZERO, Op, call, parameter, state
from ecojax._graph.signs import NEGATIVE
from ecojax._graph.terms import as_text, expanded, product

S, I, R = map(state, range(3))
A, B = parameter(0), parameter(1)


def examiner(output, low=(0.1, 0.2), high=None):
    return Examiner([output], Domain(np.array(low), np.array(high or low), np.zeros(3, bool)))


@pytest.mark.parametrize(
    ("output", "vanishes"),
    [
        (A * (S + I + R) - A * S, True),
        ((A + B) * S - 0.3 * S, True),
        (1e-200 * S, False),
        (S / (S + I) - 1, True),
        (I * call(Op.LOG, A / I), True),
        (S / (1 + A / I), True),
        (I * R / (I + R), True),
        (S * call(Op.EXP, -1e12 * S), False),
        (nodes.extreme(Op.MINIMUM, A * I, S), True),
        (nodes.extreme(Op.MAXIMUM, S - 1e30, ZERO), False),
        (nodes.less(1e6 * A, nodes.TIME) * nodes.less(nodes.TIME, 1e6 * A + 1), False),
    ],
)
def test_what_vanishes_on_a_face(output, vanishes):
    assert examiner(output).vanish(np.array([True, False, False])).tolist() == [vanishes]


def test_a_free_parameter_is_in_general_position():
    face = np.ones(3, bool)
    assert examiner((A - B) * S, (0.2, 0.2)).vanish(face)[0]
    assert not examiner((A - B) * S, (0.2, 0.2), (0.2, 0.5)).vanish(face)[0]


def test_a_factor_of_parameters_has_its_net_sign():
    signs = examiner((A - B) * S + A * I / (1 + I)).signs(np.array([[True, False, False], [True, True, False]]))
    assert (signs[:, 0] == NEGATIVE).tolist() == [True, False]


def test_floats_stand_for_the_numbers_that_were_meant():
    assert as_meant(1 / 3) + as_meant(2 / 3) == 1 and as_meant(0.1 + 0.2) == Fraction(3, 10)
    assert as_meant(1.234567e-30) == Fraction("1.234567e-30")


def test_relations_have_exact_weights():
    weight = Fraction("0.123456789012345")
    rows = [[a, b, -weight * a - b / 7] for a, b in [map(Fraction, pair) for pair in ((1, 2), (3, 5), (-4, 9))]]
    assert relations(rows) == [[weight, Fraction(1, 7), 1]]


def test_terms_keep_sums_of_parameters_whole():
    terms = expanded(A * (S + I) - A * S + I * ((1 - B) * S / (S + I) - B))
    texts = {as_text(product(*term), "SIR", {0: "a", 1: "b"}) for term in terms}
    assert texts == {"a*I", "(1 - b)*S*I/(S + I)", "-b*I"}
