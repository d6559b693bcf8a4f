"""Characteristic roots, against Lambert's function and the argument principle."""

import numpy as np
import pytest
from scipy.special import lambertw
from support import close

from ecojax._numerics.characteristic import Characteristic
from ecojax._numerics.spectrum import growth_rate, rightmost


def scalar(a, b, tau):
    return Characteristic(
        np.array([[a]]), np.array([[b]]), np.array([0]), np.array([tau]), np.zeros((0, 1)), abs(a) + abs(b)
    )


@pytest.mark.parametrize(
    ("a", "b", "tau"), [(0, -1, 2), (-0.2, 8, 15), (-300, -3, 1), (1, -2, 1e-9), (-60, 1e-18, 1), (-1e6, -3e6, 2e-6)]
)
def test_one_state(a, b, tau):
    exact = np.array([a + lambertw(b * tau * np.exp(-a * tau), k) / tau for k in range(-400, 400)])
    found = rightmost(scalar(a, b, tau), wanted=6)
    assert len(found.values) == (exact.real >= found.edge - 1e-9 * abs(found.edge)).sum() > 0
    assert (np.abs(found.values[:, None] / exact - 1).min(axis=1) < 1e-10).all()
    close(growth_rate(scalar(a, b, tau)), exact.real.max(), 1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_no_root_is_missed(seed):
    random, n = np.random.default_rng(seed), 1 + seed % 4
    now, earlier = random.normal(size=(n, n)), random.normal(size=(n, 3)) * random.integers(0, 3, (n, 3))
    sources, delays = random.integers(0, n, 3), 10 ** random.uniform(-1, 1, 3)
    found = rightmost(Characteristic(now, earlier, sources, delays, np.zeros((0, n)), 1.0), floor=-0.1)
    reach = 1 + np.abs(now).sum() + np.abs(earlier).sum() * np.exp(0.1 * delays.max())
    corners = [-0.1 - 1j * reach, reach - 1j * reach, reach + 1j * reach, -0.1 + 1j * reach, -0.1 - 1j * reach]
    s = np.concatenate([np.linspace(a, b, 30_000) for a, b in zip(corners, corners[1:])])[:, None, None]
    phase = np.unwrap(np.angle(np.linalg.det(s * np.eye(n) - now - earlier * np.exp(-s * delays) @ np.eye(n)[sources])))
    assert (found.values.real > -0.1).sum() == round((phase[-1] - phase[0]) / (2 * np.pi))


def test_a_multiple_root():
    """Three equal patches that all exchange with each other have one mode of their own, and two that are alike."""
    system = Characteristic(
        np.ones((3, 3)) - 3 * np.eye(3), -np.eye(3), np.arange(3), np.ones(3), np.zeros((0, 3)), 3.0
    )
    values = rightmost(system, wanted=6).values
    close(values[values.imag > 0][:3], [lambertw(-1), *[lambertw(-np.exp(3)) - 3] * 2], 1e-12)
