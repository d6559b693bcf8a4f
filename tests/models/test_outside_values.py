"""A class that reads values from outside its model gives the answer for their present values."""

import types
from collections import namedtuple
from dataclasses import dataclass
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import close, compilations

import ecojax as ej
from ecojax._models import family

DAMAGE = 1.0


def decaying(damage):
    """A model with N' = -damage() N."""

    class Decay(ej.Model):
        states = ("N",)
        r: float = 1.0

        def rates(self, t, x):
            return (-damage() * self.r * x[0],)

    return Decay()


def traced_damage(model):
    found, leaves = family.split(model)
    return -float(found.rates_of(leaves, 0.0, np.ones(1))[0])


def test_a_run_follows_a_global(monkeypatch):
    model = decaying(lambda: DAMAGE)
    close(ej.simulate(model, [1], [0, 1]).ys[-1], [np.exp(-1)], 1e-9)
    monkeypatch.setitem(globals(), "DAMAGE", 3.0)
    close(ej.simulate(model, [1], [0, 1]).ys[-1], [np.exp(-3)], 1e-9)
    monkeypatch.undo()
    with compilations() as seen:
        close(ej.simulate(model, [1], [0, 1]).ys[-1], [np.exp(-1)], 1e-9)
    assert not seen


@dataclass
class Settings:
    damage: float = 1.0


class Slotted:
    __slots__ = ("damage",)


@pytest.mark.parametrize(
    "holder",
    [Settings(), Slotted(), types.SimpleNamespace(), types.ModuleType("settings"), type("Constants", (), {})],
    ids=lambda holder: type(holder).__name__,
)
def test_an_attribute_is_followed(holder):
    model = decaying(partial(getattr, holder, "damage"))
    for holder.damage in (1.0, 3.0):
        assert traced_damage(model) == holder.damage


@pytest.mark.parametrize("kind", [list, np.array, pd.Series, lambda values: dict(enumerate(values))])
def test_an_entry_that_is_changed_in_place_is_followed(kind):
    holder = namedtuple("Holder", "values")(kind([1.0]))
    model = decaying(lambda: holder.values[0])
    for holder.values[0] in (1.0, 3.0):
        assert traced_damage(model) == holder.values[0]


def test_a_file_and_the_environment_are_followed(tmp_path, monkeypatch):
    def from_environment():
        import os

        return float(os.environ["DAMAGE"])

    path = str(tmp_path / "damage.txt")
    models = decaying(lambda: np.loadtxt(path)), decaying(from_environment)
    for damage in (1.0, 3.0):
        np.savetxt(path, [damage])
        monkeypatch.setenv("DAMAGE", str(damage))
        assert [traced_damage(model) for model in models] == [damage, damage]


def test_a_new_method_and_a_new_declaration_are_followed():
    model = decaying(lambda: 1.0)
    assert traced_damage(model) == 1
    type(model).rates = lambda self, t, x: (-5 * x[0],)
    assert traced_damage(model) == 5
    type(model).positive = False
    assert family.split(model)[0].signed.tolist() == [True]


def test_a_delay_from_outside_is_followed():
    class Hutchinson(ej.Model):
        states = ("N",)
        r: float = 1.0

        def rates(self, t, x, past):
            return (self.r * x[0] * (1 - past(delay)[0]),)

    # The equilibrium is stable while r times the delay is below pi/2.
    for delay in (1.0, 2.0):
        assert ej.equilibria(Hutchinson())[-1].stable == (delay < np.pi / 2)


def test_nothing_is_traced_while_nothing_changes(monkeypatch):
    network, settings = eqx.nn.MLP(1, 1, 2, 1, jnp.tanh, key=jax.random.key(0)), Settings()
    inner = ej.from_equations({"N": "exp(-N)"})
    models = [ej.models.SIR(), decaying(lambda: settings.damage * network(jnp.ones(1))[0] * inner(0.0, [DAMAGE])[0])]
    first = [family.split(model)[0] for model in models]
    monkeypatch.setattr(family, "Family", None)
    assert [family.split(model)[0] for model in models] == first


def test_a_callback_beside_a_hidden_value_keeps_its_family_until_that_changes():
    table = pd.Series([1.0])
    model = decaying(lambda: table[0] * jax.pure_callback(lambda: np.ones(()), jax.ShapeDtypeStruct((), float)))
    assert family.split(model)[0] is family.split(model)[0]
    table[0] = 3.0
    assert traced_damage(model) == 3
