"""Values that were computed without ecojax, and the models that they belong to.

papers.json: equilibria and their special points by SymPy derivatives and 40-digit mpmath roots; trajectories and cycles
by heyoka's Taylor method in log coordinates; the entries under "auto" by AUTO-07p in log coordinates.
standard.json: AUTO-07p with analytic Jacobians, good to about 1e-8, and to 1e-5 for Bautin points.
fits.json: SciPy multistart polished with DOP853 at rtol 1e-12; posteriors by grid quadrature and from posteriordb.
delays.json: roots and Hopf points by 40-digit mpmath on the characteristic equation; trajectories by the method of
steps with DOP853 at rtol 3e-14; cycles by Fourier collocation, and their multipliers by Chebyshev's, to 1e-4.
cycle-curves.json: single shooting with heyoka's variational equations, which agrees with AUTO-07p to 8 digits or more;
homoclinic loops by the gap between the separatrices; Bogdanov–Takens points by mpmath. Extrema have 4 digits.
"""

import json
import shutil
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ecojax as ej

ROOT = Path(__file__).parent.parent
PAPERS, STANDARD, FITS, DELAYS = (
    json.loads((ROOT / f"tests/reference/{n}.json").read_text()) for n in ("papers", "standard", "fits", "delays")
)
CYCLES = json.loads((ROOT / "tests/reference/cycle-curves.json").read_text())
LYNX_HARE = {"free": ["alpha", "beta", "gamma", "delta", "H(0)", "L(0)"], "observe": {"Hare": "H", "Lynx": "L"}}


def model_of(entry):
    entry = {"set": entry} if isinstance(entry, str) else entry
    chosen = PAPERS["sets"][entry["set"]]
    return getattr(ej.models, chosen["model"])(**{**chosen["parameters"], **entry.get("change", {})})


def standard(name):
    case = STANDARD[name]
    return ej.from_equations(case["equations"], case["parameters"], positive=False)


def delayed(name, **changes):
    return ej.from_equations(DELAYS[name]["equations"], DELAYS[name]["parameters"] | changes)


def cycling(name, **changes):
    return ej.from_equations(CYCLES[name]["equations"], CYCLES[name]["parameters"] | changes)


def multipliers_by_scipy(model, x, period):
    """The miss after a period and the multipliers, from the model's own rates."""
    n, both = len(x), jax.jit(lambda t, y: (model(t, y), jax.jacfwd(model, 1)(t, y)))

    def rates(t, y):
        own, slopes = map(np.asarray, both(t, y[:n]))
        return np.append(own, slopes @ y[n:].reshape(n, n))

    end = solve_ivp(rates, (0, float(period)), np.append(x, np.eye(n)), "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    return np.abs(end[:n] - x).max(), np.linalg.eigvals(end[n:].reshape(n, n))


def label(entry):
    return "-".join(str(v) for v in (entry["set"], entry.get("parameter", ""), *entry.get("change", {}).values()) if v)


def close(actual, expected, rtol, atol=0.0):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def only(points, kind):
    (point,) = [p for p in points if p.kind == kind]
    return point


@contextmanager
def compilations():
    """A list that gets an entry for each program that JAX lowers for compiling."""
    seen = []

    def listener(event, *_, **__):
        seen.extend([event] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


@cache
def naji_diagram():
    return ej.diagram(ej.models.NajiMustafa(), "lam", (0.005, 1.5))


def resumed(folder, call, tmp_path):
    """The result of a sweep that takes up a copy of its half-finished store in a folder."""
    store = shutil.copytree(folder / call.__name__, tmp_path / "store")
    (chunk,) = store.glob("chunk-*")
    before = chunk.read_bytes()
    found = call(store)
    assert chunk.read_bytes() == before and len(list(store.glob("chunk-*"))) == 2
    return found


def field_data(name):
    """A public data file that is kept beside the checkout, since several state no licence."""
    path = ROOT.parent / "shared" / "field-data" / name
    if not path.exists():
        pytest.skip("the public files are not beside the checkout")
    return path
