import gc
import weakref

import equinox as eqx
import jax
import numpy as np
from support import close, compilations

import ecojax as ej
from ecojax._compilation import cache


def test_clearing_reads_the_equations_afresh(monkeypatch):
    # The other tests keep their compiled code.
    monkeypatch.setattr(cache._cache, "entries", type(cache._cache.entries)())
    capacity = [1.0]

    class Logistic(ej.Model):
        states = ("N",)
        r: float = 0.5

        def rates(self, t, x):
            return (self.r * x[0] * (1 - x[0] / capacity[0]),)

    assert ej.equilibria(Logistic())[-1].state == 1
    capacity[0] = 2.0
    ej.clear_caches()
    close(ej.equilibria(Logistic())[-1].state, [2], 1e-12)


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(cache._cache, "entries", type(cache._cache.entries)())
    first, used = (weakref.ref(cache.remembered(key, lambda: np.zeros(1))) for key in ("first", "used"))
    for key in range(cache.CAPACITY):
        cache.remembered(key, list)
        cache.remembered("used", list)
    gc.collect()
    assert first() is None and used() is not None


def test_new_values_and_a_function_written_anew_compile_nothing():
    def answers(model, level):
        crossing = ej.poincare(model, [30, 4], lambda x: x[0] - level)
        return ej.equilibria(model)[-1]["H"], crossing["H"][0]

    close(answers(ej.models.LotkaVolterra(), 40.0), [32, 40], 1e-9)
    with compilations() as seen:
        close(answers(ej.models.LotkaVolterra(gamma=1.0), 40.0), [40, 40], 1e-9)
    assert not seen


def test_every_float_leaf_is_a_parameter_by_its_path():
    class Inner(eqx.Module):
        rate: float

    class Outer(ej.Model):
        states = ("N",)
        inner: Inner
        limits: dict
        power: int = 1

        def rates(self, t, x):
            return (self.inner.rate * x[0] * (1 - (x[0] / self.limits["K"][1]) ** self.power),)

    model = Outer(Inner(0.5), {"K": (1.0, 4.0)})
    assert model.parameters == {"inner.rate": 0.5, "limits.K[0]": 1, "limits.K[1]": 4}
    richer = model.replace({"limits.K[1]": 6})
    assert richer.limits["K"] == (1, 6) and model.limits["K"] == (1, 4)
    close(ej.equilibria(richer)[-1].state, [6], 1e-12)
    close(jax.grad(lambda K: model.replace({"limits.K[1]": K})(0.0, [2.0])[0])(4.0), 0.125, 1e-14)


def test_a_number_put_in_by_tree_at_stays_a_parameter():
    text = ej.from_equations({"N": "r*N*(1 - N/K)"}, {"r": 1, "K": 3})
    for value in (5.0, 5):
        built_in = eqx.tree_at(lambda m: m.K, ej.models.RosenzweigMacArthur(), value)
        assert list(built_in.parameters) == ["r", "K", "a", "h", "e", "d"]
        close(ej.equilibria(built_in)[1].state, [5, 0], 1e-12)
        changed = eqx.tree_at(lambda m: m.r, text, value)
        close(ej.diagram(changed, "K", (1, 2), cycles=False).branches[-1]["N"][[0, -1]].sum(), 3, 1e-9)
