import json
import os
import signal
import subprocess
import sys
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import PAPERS, close, compilations

import ecojax as ej
from ecojax._batch.sweep import FunctionJob

MODEL = ej.models.LotkaVolterra()
GRID = {"gamma": np.linspace(1, 2, 50), "delta": np.linspace(0.1, 0.5, 7)}


def ratio(m):
    return {"prey": m.gamma / m.delta, "pair": jnp.stack([m.gamma, m.initial[0]]), "large": m.gamma > 1.5}


def test_grids_samples_and_initial_states():
    found = ej.sweep(ratio, MODEL, GRID, dims={"pair": "state"})
    close(found["prey"], np.divide.outer(*GRID.values()), 1e-15)
    assert found["pair"].dims == ("gamma", "delta", "state") and found["large"].dtype == bool
    samples = {"gamma": [1.0, 3.0], "H(0)": [5.0, 6.0]}
    for form in (samples, pd.DataFrame(samples), [{"gamma": 1, "H(0)": 5}, {"gamma": 3, "H(0)": 6}]):
        assert ej.sweep(ratio, MODEL, samples=form)["pair"].values.tolist() == [[1, 5], [3, 6]]


def test_one_compilation_unless_a_captured_value_changes():
    settings = types.SimpleNamespace(scale=2.0, weights=np.ones(2))

    def run(model, grid):
        return ej.sweep(lambda m: settings.scale * (settings.weights * m.alpha)[0], model, grid)["value"].values.max()

    assert run(MODEL, GRID) == 1
    with compilations() as seen:
        assert run(MODEL.replace(alpha=3), {"gamma": [1], "delta": [2]}) == 6
    assert not seen
    settings.scale = 4.0
    with compilations() as seen:
        assert run(MODEL, GRID) == 2
    assert len(seen) == 1
    settings.weights[0] = 3.0
    assert run(MODEL, GRID) == 6


def test_one_failing_point_leaves_the_rest():
    entries = PAPERS["trajectories"]
    grid = {"lam": [np.nan, *(e["change"]["lam"] for e in entries)]}
    with pytest.warns(UserWarning, match="1 of 4 points failed"):
        found = ej.sweep(lambda m: ej.simulate(m, [10, 10, 10], [0, 500]), ej.models.NajiMustafa(), grid)
    assert found["ok"].values.tolist() == [False, True, True, True]
    close(found["ys"][1:, -1], [e["state"] for e in entries], 1e-4)


def test_a_comparison_does_not_hide_a_failure(tmp_path):
    """N = exp(-r t), and the second solve is that of another rate."""

    def risks(m):
        run, other = (ej.simulate(varied, [1.0], [0, 1]) for varied in (m, m.replace(r=1.0)))
        is_low = run.ys[-1, 0] < 0.5
        return {"low": is_low, "share": is_low.astype(float), "guarded": is_low | ~run.ok, "other": other.ys[-1, 0]}

    model = ej.from_equations({"N": "-r*N"}, {"r": 1.0})
    for _ in ("computed", "read from the store"):
        with pytest.warns(UserWarning, match="1 of 3 points failed"):
            found = ej.sweep(risks, model, {"r": [0.1, np.nan, 2.0]}, store=tmp_path / "store")
        for name in ("low", "share"):
            np.testing.assert_array_equal(found[name], [0, np.nan, 1])
        assert found["guarded"].values.tolist() == [False, True, True] and found.attrs["failed"] == 1
        close(found["other"], np.exp(-1), 1e-9)


def test_a_failure_is_seen_through_other_transformations():
    """N' = a N² - N from 1 blows up for a = 2, and from 0.1 it does not."""

    def final(m, start=1.0):
        return ej.simulate(m, jnp.ones(1) * start, [0, 5], solver="explicit").ys[-1, 0]

    def facts(m):
        members = jax.vmap(final, (None, 0))(m, np.array([0.1, 1.0]))
        slope = jax.grad(lambda a: final(m.replace(a=a)))(m.a)
        return {
            "jit": jax.jit(lambda m: final(m) > 0)(m),
            "vmap": members.min() > 0,
            "grad": slope > 0,
            "each": members,
        }

    with pytest.warns(UserWarning, match="1 of 2 points failed"):
        found = ej.sweep(facts, ej.from_equations({"N": "a*N^2 - N"}, {"a": 0.1}), {"a": [0.5, 2]})
    for name in ("jit", "vmap", "grad"):
        np.testing.assert_array_equal(found[name], [1, np.nan])
    np.testing.assert_allclose(found["each"][1], [1 / (2 + 8 * np.exp(5)), np.nan], 1e-8)


def test_an_error_leaves_the_finished_points(monkeypatch):
    compute = FunctionJob.__call__

    def failing_late(job, rows):
        if rows[0, 0] > 1.9:
            raise MemoryError
        return compute(job, rows)

    monkeypatch.setattr(FunctionJob, "__call__", failing_late)
    with pytest.raises(MemoryError, match="finished") as caught:
        ej.sweep(ratio, MODEL, GRID, chunk_size=7)
    partial = caught.value.partial
    assert partial["finished"].sum() > 200 and partial["prey"].notnull().equals(partial["finished"])
    close(partial["prey"][0], 1 / GRID["delta"], 1e-15)


@pytest.mark.parametrize(
    ("fn", "grid", "message"),
    [
        (ratio, {"gama": [1]}, "Did you mean 'gamma'"),
        (ratio, {"gamma": []}, "at least one"),
        (lambda m: float(m.gamma), GRID, "cannot be traced"),
        (lambda m: {"gamma": m.gamma}, GRID, "Rename"),
        (ratio, dict.fromkeys(("alpha", "beta", "gamma"), np.ones(20_000)), "GB"),
    ],
)
def test_wrong_calls(fn, grid, message):
    with pytest.raises(ej.InputError, match=message):
        ej.sweep(fn, MODEL, grid)


def contents(folder):
    return {p.name: p.read_bytes() for p in folder.iterdir()}


def test_a_store_refuses_other_sweeps(tmp_path):
    first = ej.sweep(ratio, MODEL, GRID, store=tmp_path, chunk_size=100)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "result.nc"), first)
    before = contents(tmp_path)
    others = {
        "model": (ratio, MODEL.replace(alpha=9), GRID),
        "grid": (ratio, MODEL, {**GRID, "delta": GRID["delta"] + 1}),
        "job": (lambda m: {**ratio(m), "prey": m.gamma}, MODEL, GRID),
    }
    for what, call in others.items():
        with pytest.raises(ej.InputError, match=f"different {what}"):
            ej.sweep(*call, store=tmp_path)
    assert contents(tmp_path) == before
    next(tmp_path.glob("chunk-*")).write_bytes(b"damaged")
    xr.testing.assert_equal(ej.sweep(ratio, MODEL, GRID, store=tmp_path, chunk_size=33), first)
    with pytest.raises(ej.InputError, match="not a sweep's store"):
        ej.sweep(ratio, MODEL, GRID, store=tmp_path.parent)


@pytest.mark.parametrize("has_fingerprint", [True, False])
def test_a_store_notices_an_edit_that_changes_one_point(tmp_path, has_fingerprint):
    grid = {"alpha": np.arange(5000.0)}
    ej.sweep(lambda m: m.alpha > 1234.5, MODEL, grid, store=tmp_path)
    if not has_fingerprint:
        description = json.loads((tmp_path / "sweep.json").read_text())
        del description["program"]
        (tmp_path / "sweep.json").write_text(json.dumps(description))
    with pytest.raises(ej.InputError, match="different job"):
        ej.sweep(lambda m: m.alpha > 1235.5, MODEL, grid, store=tmp_path)
    assert ej.sweep(lambda m: m.alpha >= 1235, MODEL, grid, store=tmp_path)["value"].sum() == 5000 - 1235


FINGERPRINT = """
import ecojax as ej
from ecojax._batch.sweep import FunctionJob
job = FunctionJob(lambda m: ej.simulate(m, None, [0, 9]).ys, ej.models.NajiMustafa(), ("lam",))
fingerprint = job.mapper().fingerprint
"""


def test_another_process_has_the_same_fingerprint():
    """Otherwise each resumed sweep would compute all its stored points again."""
    exec(FINGERPRINT, scope := {})
    printed = subprocess.check_output([sys.executable, "-c", f"{FINGERPRINT}print(fingerprint)"], text=True)
    assert printed.strip() == scope["fingerprint"]


def test_names_are_refused_before_the_work(tmp_path):
    model = ej.from_equations({"N": "N*(point - N) - N/period"}, {"period": 2, "point": 1}, initial=[0.5])
    with pytest.raises(ej.InputError, match="period"):
        ej.regimes(model, None, {"period": [2, 3]}, store=tmp_path / "map")
    with pytest.raises(ej.InputError, match="'point'"):
        ej.sweep(lambda m: m.period, model, {"point": [2, 3]}, store=tmp_path / "map")
    assert not list(tmp_path.iterdir())


SLOW = """
import sys, jax, numpy as np, ecojax as ej
def slow(m): return {"square": jax.lax.fori_loop(0, 2000, lambda _, x: (x + m.gamma**2 / x * m.gamma**2) / 2, m.gamma)}
call = (slow, ej.models.LotkaVolterra(), {"gamma": np.linspace(1, 2, 640)})
"""


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_sweep_resumes(tmp_path, stop):
    code = SLOW + (
        "import signal; signal.signal(2, signal.default_int_handler); ej.sweep(*call, store=sys.argv[1], chunk_size=4)"
    )
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], stderr=subprocess.PIPE, text=True) as child:
        while len(list(tmp_path.glob("chunk-*"))) < 3 and child.poll() is None:
            time.sleep(0.01)
        child.send_signal(stop)
        assert ("the same call resumes" in child.communicate()[1]) == (stop == signal.SIGINT)
    kept = {p: p.stat().st_mtime_ns for p in tmp_path.glob("chunk-*")}
    assert 3 <= len(kept) < 160
    exec(SLOW, scope := {})
    close(ej.sweep(*scope["call"], store=tmp_path, chunk_size=64)["square"], np.linspace(1, 2, 640) ** 2, 1e-14)
    assert all(p.stat().st_mtime_ns == stamp for p, stamp in kept.items())


@pytest.mark.slow
def test_a_cluster_survives_a_killed_worker(tmp_path):
    import threading

    from distributed import Client, LocalCluster

    class Local(ej.Model):
        states = ("N",)
        r: float = 1.0

        def rates(self, t, x):
            return (self.r * x[0] * (1 - x[0]),)

    def fn(m):
        return {"rate": m(0.0, [1 / 3])[0]}

    grid, killed = {"r": np.linspace(1, 2, 480)}, []
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        victim = min(client.run(os.getpid).values())

        def kill():
            while len(list(tmp_path.glob("chunk-*"))) < 3:
                time.sleep(0.01)
            os.kill(victim, signal.SIGKILL)
            killed.append(len(list(tmp_path.glob("chunk-*"))))

        threading.Thread(target=kill, daemon=True).start()
        found = ej.sweep(fn, Local(), grid, client=client, chunk_size=8, store=tmp_path)
    assert killed and killed[0] < 60
    xr.testing.assert_equal(found, ej.sweep(fn, Local(), grid))
    close(found["rate"], grid["r"] * 2 / 9, 1e-15)


def test_sweeps_cannot_be_traced():
    with pytest.raises(ej.InputError, match="inside the function"):
        jax.grad(lambda m: ej.sweep(ratio, m, GRID))(MODEL)


def test_replicates_alone_can_be_stored(tmp_path):
    def draws():
        model = ej.models.LotkaVolterra()
        return ej.sweep(lambda m, key: jax.random.normal(key), model, key=0, replicates=5, store=tmp_path / "store")

    expected = [jax.random.normal(jax.random.fold_in(jax.random.key(0), k)) for k in range(5)]
    for found in (draws(), draws()):
        close(found["value"], expected, 1e-12)
