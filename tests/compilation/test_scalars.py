"""The programs of a long batch, and those of a long graph."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import expit
from support import close

import ecojax as ej
from ecojax._compilation import one_loop
from ecojax._compilation.scalars import MANY_POINTS, as_scalars
from ecojax._numerics.linear import solve_unrolled


def test_a_linear_system_as_scalars_pivots():
    random = np.random.default_rng(0)
    matrices, vectors = random.normal(size=(40, 4, 4)), random.normal(size=(40, 4))
    matrices[::2, 0, 0], matrices[::3, 1, :2] = 0.0, 1e-18
    found = jax.jit(jax.vmap(as_scalars(solve_unrolled, matrices[0], vectors[0])))(matrices, vectors)
    close(found, np.linalg.solve(matrices, vectors[..., None])[..., 0], 1e-10)


def test_what_cannot_be_read_stays_in_arrays():
    assert as_scalars(jnp.sort, np.ones(3)) is None


@pytest.mark.slow
def test_hopf_points_in_a_long_sweep():
    model = ej.models.RosenzweigMacArthur()
    point, deaths = ej.hopf(model, "K", near=2), np.append(np.linspace(0.15, 0.25, MANY_POINTS), np.nan)
    found = ej.sweep(lambda m: ej.refine(point, m).value, model, {"d": deaths})["value"].values
    h, gain = float(model.h), float(model.e * model.a)
    close(found[:-1], (h + 2 * deaths * h / (gain - deaths))[:-1], 1e-12)
    assert np.isnan(found[-1])


@pytest.mark.slow
def test_a_ring_of_species_with_every_kind_of_term():
    count, ts = 9, np.linspace(0, 8, 5)
    growth = "1 + 0.3*sin(t) - {x}^1.5 - a*{y}/(1 + {y}^2) + 0.1*tanh({y} - {x}) + 0.2/(1 + exp(-{y}))"
    equations = {
        f"x{k}": "{x}*({growth}) + m*log(1 + {y})".replace("{growth}", growth).format(
            x=f"x{k}", y=f"x{(k + 1) % count}"
        )
        for k in range(count)
    }
    model, start = ej.from_equations(equations, {"a": 1.2, "m": 0.05}), np.linspace(0.1, 2, count)

    def by_hand(a):
        def rates(t, x):
            y = np.roll(x, -1)
            own = 1 + 0.3 * np.sin(t) - x**1.5 - a * y / (1 + y**2) + 0.1 * np.tanh(y - x) + 0.2 * expit(y)
            return x * own + 0.05 * np.log1p(y)

        return solve_ivp(rates, (0, 8), start, "DOP853", ts, rtol=1e-13, atol=1e-13).y.T

    ys, slopes = jax.jvp(lambda a: ej.simulate(model.replace(a=a), start, ts).ys, (1.2,), (1.0,))
    close(ys, by_hand(1.2), 1e-9)
    close(slopes, (by_hand(1.2 + 1e-4) - by_hand(1.2 - 1e-4)) / 2e-4, 1e-6, 1e-8)


def test_the_slopes_of_a_general_power_as_scalars():
    model = ej.from_equations({"Z": "1/(1 + Z^n)"}, {"n": 2.5})
    slope = as_scalars(lambda z, n: jax.jacfwd(lambda x: model.replace(n=n)(0.0, x))(z), np.ones(1), 2.5)
    close(slope(jnp.array([1.3]), jnp.array(2.5)), [[-2.5 * 1.3**1.5 / (1 + 1.3**2.5) ** 2]], 1e-13)


@pytest.mark.parametrize("form", ["_once", "_repeatedly"])
def test_a_loop_ends_at_each_members_own_step(form, monkeypatch):
    """The steps of Collatz's sequence, of which 27 takes 111, in the form for a CPU and in that for a GPU."""

    def step(state, factor):
        number, count = state
        number = jnp.where(number % 2 == 0, number // 2, factor * number + 1)
        return number != 1, (number, count + 1)

    monkeypatch.setattr(one_loop, "_once", getattr(one_loop, form))
    counts = jax.vmap(lambda first: one_loop.while_in_one_loop(step, first != 1, (first, 0 * first), np.int64(3))[1])
    assert jax.jit(counts)(np.array([1, 2, 6, 27, 97])).tolist() == [0, 1, 8, 111, 118]
