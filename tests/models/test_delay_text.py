"""Writing delays. The expected rates are worked out by hand."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import ecojax as ej


def line(delay):
    """A past in which state k was (k + 1) (10 - delay)."""
    return np.array([1.0, 2.0, 3.0]) * (10 - delay)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("A(t - tau)", 8),
        ("A(t-1.5) * B(t − 2*tau)", 8.5 * 12),
        ("A(t - tau - 3) + A(t) + A(t - 5 + tau)", 5 + 1 + 7),
        ("exp(-tau)*C(t - twice)^2", np.exp(-2) * 18**2),
        ("flow(t - tau)", 8 * 16 * (7 - 2)),
        ("echo(t - 1) + echo", 7 + 8),
    ],
)
def test_spellings(text, expected):
    definitions = {"twice": "2*tau", "flow": "A*B*t", "echo": "A(t - tau)"}
    model = ej.from_equations({"A": text, "B": "0", "C": "0"}, {"tau": 2}, definitions=definitions)
    close(model(7.0, [1, 1, 1], past=line)[0], expected, 1e-14)


def test_each_entry_can_have_its_own_delay():
    delays = np.arange(9.0).reshape(3, 3)
    model = ej.from_equations({"N[i]": "sum(j, N[j](t - tau[i,j]))"}, {"tau": delays}, indices={"i": 3, "j": 3})
    close(model(0.0, [1, 1, 1], past=line), ((10 - delays) * [[1, 2, 3]]).sum(axis=1), 1e-14)


def test_a_memory_of_a_delayed_value_starts_from_a_constant_past():
    memory = {"Q": {"of": "twice(t - 1)", "rate": 1}}
    model = ej.from_equations({"N": "-Q"}, definitions={"twice": "2*N(t - 2)"}, memory=memory, initial={"N": 3})
    close(model.initial, [3, 6], 0)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("N(t + tau)", {}, "a negative delay"),
        ("N(t - tau + 3)", {}, "is -1. A negative delay"),
        ("N(t - N)", {}, "depends on N"),
        ("N(t - lag)", {"definitions": {"lag": "tau*N"}}, "depends on lag"),
        ("N(t - sin(t))", {}, "depends on the time"),
        ("N(t/2)", {}, "depends on time"),
        ("N(-tau + t)", {}, "with t first"),
        ("N'(t - tau)", {}, "delayed derivative"),
        ("dN(t - tau)/dt", {}, "delayed derivative"),
        ("dN/dt(t - tau)", {}, "delayed derivative"),
        ("k(t - 1)", {"definitions": {"k": "2*tau"}}, "write k*(t - ...)"),
        ("tau(t - 1)", {}, "'*' is missing"),
        ("N(", {}, "'*' is missing"),
        ("N(t -", {}, "found the end"),
        ("max(N(t - tau), 1)", {}, "switches"),
        ("N(t - tau)", {"events": [{"every": 1, "set": {"N": "N/2"}}]}, "events"),
        ("N", {"events": [{"every": 1, "set": {"N": "N(t - tau)"}}]}, "events"),
        ("T*N(t - tau)", {"inputs": {"T": ([0, 1], [1, 2])}}, "inputs"),
        (
            "f40",
            {"definitions": {"f0": "N"} | {f"f{k + 1}": f"f{k}(t - 1) + f{k}(t - 2)" for k in range(40)}},
            "limit of 300",
        ),
    ],
)
def test_what_is_not_supported_is_named(text, options, message):
    with pytest.raises(ej.InputError, match=re.escape(message)):
        ej.from_equations({"N": text}, {"tau": 2}, **options)


class Hutchinson(ej.Model):
    states = ("N",)
    tau: float = 2.0

    def rates(self, t, x, past):
        return x * (1 - past(self.delay(t, x)) / 10)

    def delay(self, t, x):
        return self.tau


@pytest.mark.parametrize(
    ("delay", "message"),
    [
        (lambda self, t, x: t - self.tau, "depends on time"),
        (lambda self, t, x: jnp.sum(x), "depends on the state"),
        (lambda self, t, x: 1 - self.tau, "negative delay"),
    ],
)
def test_a_class_has_fixed_delays_too(delay, message):
    with pytest.raises(ej.InputError, match=message):
        ej.simulate(type("Other", (Hutchinson,), {"delay": delay})(), [1], [0, 1])


def test_the_rates_are_never_given_without_a_past():
    for model in (Hutchinson(), ej.from_equations({"N": "N*(1 - N(t - 2)/10)"})):
        close(model(0, [2], past=[5]), [1], 1e-15)
        with pytest.raises(ej.InputError, match="need the past"):
            model(0, [2])
