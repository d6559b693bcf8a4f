"""`pytest -m gpu`: the same work on a GPU and on the CPU. `--without-gpu` tries these tests on a CPU alone."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from gpu import workloads
from support import close

import ecojax as ej

pytestmark = [pytest.mark.gpu, pytest.mark.filterwarnings("ignore::UserWarning")]
# How closely the two agree. Their exponentials differ in the last digit, and so may their choice of steps.
TOLERANCES = {
    "simulate": 1e-6,
    "sweep": 1e-6,
    "sweep_with_stiff_points": 1e-8,
    "sweep_with_a_switch": 1e-9,
    "sweep_with_a_delay": 1e-7,
    "ensemble": 1e-6,
    "regimes": 1e-3,
    "refine": 1e-9,
    "gradient": 1e-8,
    "fit": 1e-6,
    "diagram": 1e-8,
}


@pytest.fixture(autouse=True)
def device(request):
    if jax.default_backend() != "gpu" and not request.config.getoption("--without-gpu"):
        pytest.skip("there is no GPU")
    return jax.devices()[0]


@pytest.mark.parametrize("name", TOLERANCES)
def test_the_cpu_gives_the_same(name, tmp_path):
    command = [sys.executable, workloads.__file__, name, tmp_path / "cpu.npz"]
    with subprocess.Popen(command, env={**os.environ, "JAX_PLATFORMS": "cpu"}) as on_cpu:
        found = getattr(workloads, name)()
    assert on_cpu.returncode == 0
    expected = np.load(tmp_path / "cpu.npz")
    assert set(found) == set(expected)
    for key, values in expected.items():
        if values.dtype.kind == "f":
            np.testing.assert_allclose(found[key], values, TOLERANCES[name], TOLERANCES[name], err_msg=key)
        else:
            np.testing.assert_array_equal(found[key], values, err_msg=key)


def test_a_wide_sweep_matches_the_logistic_curve():
    rates = np.linspace(0.1, 30, 300_000)
    model = ej.from_equations({"N": "r*N*(1 - N)"}, {"r": 1.0})
    found = ej.sweep(lambda m: ej.simulate(m, [1e-50], [0, 4]).log_ys[-1, 0], model, {"r": rates})
    close(found["value"], -np.log1p((1e50 - 1) * np.exp(-4 * rates)), 0, 1e-8)


def test_plain_and_traced_results_combine_on_the_device(device):
    model = ej.from_equations({"N": "-r*N"}, {"r": 1.0})

    def final(r):
        return ej.simulate(model.replace(r=r), [1.0], [0, 1], solver="explicit").ys[-1, 0]

    traced = jax.jit(final)(2.0)
    assert traced.devices() == {device}
    close(traced + final(3.0) + jax.grad(final)(4.0), np.exp(-2) + np.exp(-3) - np.exp(-4), 1e-9)
