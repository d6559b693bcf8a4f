"""Other devices and other processes, as far as a CPU can show them."""

import os
import re
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, close, delayed

import ecojax as ej
from ecojax._batch import mapper
from ecojax._batch.shipping import packed, run_packed
from ecojax._batch.sweep import FunctionJob

DEVICES = """
import jax, numpy as np, ecojax as ej
from ecojax._batch.sweep import FunctionJob
model = ej.from_equations({"N": "-r*N"}, {"r": 1.0})
def fn(m): return {"log": ej.simulate(m, [1.0], [0, 2]).log_ys[-1, 0]}
found = ej.sweep(fn, model, {"r": np.arange(100.0)})
np.testing.assert_allclose(found["log"], -2 * np.arange(100), rtol=1e-9)
assert "manual_computation" in FunctionJob(fn, model, ("r",)).mapper().trace().lower().as_text()
"""


@pytest.mark.slow
def test_several_devices():
    subprocess.run([sys.executable, "-c", DEVICES], env={**os.environ, "JAX_NUM_CPU_DEVICES": "3"}, check=True)


MODEL = ej.models.RosenzweigMacArthur()
# What leaves the device, and the CPU's own tricks.
NOT_FOR_A_GPU = re.compile("lapack|hybrid_|callback|optimization_barrier|shift_left")


def assert_stays_on_a_gpu(program):
    text = program.lower(lowering_platforms=("cuda",)).as_text()
    assert "while" in text and not NOT_FOR_A_GPU.findall(text)


def simulation():
    return lambda m: ej.simulate(m, [1.0, 1.0], [0, 9]).ys


def hopf():
    return lambda m: ej.hopf(m, "K", near=2.0, state=[0.5, 1.0]).l1


def refinement():
    point = ej.hopf(MODEL, "K", near=2.0)
    return lambda m: ej.refine(point, m).value


@pytest.mark.parametrize("make", [simulation, hopf, refinement])
def test_a_sweep_stays_on_a_gpu(make):
    assert_stays_on_a_gpu(FunctionJob(make(), MODEL, ("d",), lanes=mapper.DEVICE_LANES[0]).mapper().trace())


@pytest.mark.slow
def test_a_gradient_stays_on_a_gpu():
    fit = ej.load_fit(ROOT / "tests/reference/fit-version-1.json")
    assert_stays_on_a_gpu(jax.jit(jax.grad(fit.log_density)).trace(fit.estimates))


@pytest.mark.slow
def test_the_reverse_adjoint_stays_on_a_gpu():
    gradient = jax.grad(lambda m: ej.simulate(m, [1.0, 1.0], [0, 9], adjoint="reverse").ys.sum())
    assert_stays_on_a_gpu(jax.jit(gradient).trace(MODEL))


@pytest.mark.slow
def test_process_noise_stays_on_a_gpu():
    def noisy(model, key):
        return ej.simulate(model, [1.0, 1.0], [0, 9], noise={"N": 0.1}, key=key).ys

    fit = ej.fit(
        ej.from_equations({"N": "r*N"}, {"r": 1}),
        {"t": range(6), "N": [1, 3, 4, 12, 15, 50]},
        noise="poisson",
        process_noise=True,
    )
    for program in (
        jax.jit(noisy).trace(MODEL, jax.random.key(0)),
        jax.jit(jax.grad(fit.log_density)).trace(fit.estimates),
    ):
        # Random bits are made by shifts on any device.
        assert set(NOT_FOR_A_GPU.findall(program.lower(lowering_platforms=("cuda",)).as_text())) <= {"shift_left"}


@pytest.mark.slow
def test_a_delay_stays_on_a_gpu():
    def measures(m):
        return ej.simulate(m, [1.0], [0, 9]).ys.sum() + ej.hopf(m, "tau", state=[10.0]).l1

    assert_stays_on_a_gpu(jax.jit(jax.vmap(lambda r: measures(delayed("hutchinson").replace(r=r)))).trace(np.ones(2)))


def test_lanes_shrink_to_fit_the_memory(monkeypatch):
    """A lane needs a megabyte on the way, and gives one number."""

    def median(_, row):
        return jnp.sort(row * jnp.arange(2.0**17))[2**16]

    monkeypatch.setattr(mapper, "memory_of", lambda device: 6 * 2**20)
    program = mapper.Mapper(median, None, 1.0)
    close(program(None, np.arange(1.0, 6)), 2**16 * np.arange(1.0, 6), 0)
    assert 1 <= program.appetite().wide <= 4


def test_a_class_keeps_its_behaviour_on_a_worker():
    class Daily(eqx.Module):
        rate: jax.Array = eqx.field(converter=lambda yearly: yearly / 365)
        scale: float = eqx.field(default=2.0, static=True)

        def __check_init__(self):
            assert self.scale == 2

        @property
        def doubled(self):
            return self.scale * self.rate

    job = FunctionJob(lambda m: Daily(m.K).doubled, MODEL, ("K",))
    close(run_packed(packed(job), np.array([[730.0]]))["value"], [4], 1e-15)


def test_what_cannot_be_sent_is_refused():
    with open(os.devnull, "w") as file, pytest.raises(ej.InputError, match="cannot be sent"):
        packed(FunctionJob(lambda m: (file, m.K)[1], MODEL, ("K",)))
