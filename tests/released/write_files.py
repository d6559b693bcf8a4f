"""The files that commit adf0565 stores. `python write_files.py FOLDER` writes them with the installed ecojax.

`printed.json` has the text that each result printed.
"""

import json
import shutil
import sys
from contextlib import chdir
from pathlib import Path

import jax
import numpy as np

import ecojax as ej
from ecojax._cli.main import main

EQUATIONS = {"N": "N*(1 - N/K) - N*P/(1 + N)", "P": "e*N*P/(1 + N) - d*P"}
PREDATOR = ej.from_equations(EQUATIONS, {"K": 3, "e": 0.6, "d": 0.2}, initial=[1, 1], infected=["P"])
SEASONAL = ej.from_equations({"N": "N*(r + cos(2*pi*t) - N)"}, {"r": 1}, initial=[1])
DELAYED = ej.from_equations(
    {"N": "r*N*(1 - N(t - tau))"}, {"r": 1, "tau": 1}, initial=[0.5], history={"N": "0.5 + t/4"}
)
DRIVEN = ej.from_equations(
    {"N": "a*temp*N"},
    {"a": 0.01},
    initial=[1],
    inputs={"temp": ([0, 30], [10, 40])},
    events=[{"every": 2, "from": 1, "set": {"N": "N/2"}}],
)
GROUPED = ej.from_equations(
    {"N[i]": "-r[i]*N[i]/total"},
    {"r": [1, 2], "total": 1},
    indices={"i": ["young", "old"]},
    initial=[3, 1],
    definitions={"both": "sum(N)"},
    outputs=["both"],
    noise={"N": 0.1},
)
STARTED = ej.from_equations(
    {"S": "-b*S*I/N", "I": "b*S*I/N"}, {"b": 1, "N": 1}, initial={"S": 9, "I": "S/9", "N": "S + I"}
)
MODELS = {"predator": PREDATOR, "delayed": DELAYED, "driven": DRIVEN, "grouped": GROUPED, "started": STARTED}
DAYS = np.arange(12.0)
WOBBLE = np.exp(0.02 * np.cos(2.4 * DAYS))
RATES = np.linspace(0.5, 1.2, 8)


def fits():
    growth = ej.from_equations({"N": "r*N"}, {"r": 0.2})
    walk = np.exp(0.3 * DAYS + np.cumsum(np.random.default_rng(0).normal(0, 0.1, 12)))
    yield "noise", ej.fit(growth, {"day": DAYS, "N": 5 * walk * WOBBLE}, ["r"], noise="lognormal", process_noise=True)
    counts = np.asarray(ej.simulate(DELAYED.replace(tau=1.3), None, DAYS)["N"]) * WOBBLE
    yield "delay", ej.fit(DELAYED, {"day": DAYS, "N": counts}, ["r", "tau"], noise="lognormal", x0=[0.5])
    pond = ej.from_equations({"N": "a*temp*N"}, {"a": 0.01, "temp": 1})
    table = {
        "date": [f"2020-03-{day:02.0f}" for day in np.tile(DAYS + 1, 2)],
        "pond": np.repeat(["east", "west"], 12),
        "warmth": np.concatenate([10 + DAYS, 20 - DAYS]),
        "N": np.exp(0.02 * np.concatenate([10 * DAYS + DAYS**2 / 2, 20 * DAYS - DAYS**2 / 2])) * np.tile(WOBBLE, 2),
    }
    data = ej.read_data(table, group="pond")
    yield "input", ej.fit(pond, data, ["a"], noise="lognormal", inputs={"temp": "warmth"}, x0=[1])


def prey_at_rest(model):
    return model.d / (model.e - model.d)


def results():
    diagram, hopf = ej.diagram(PREDATOR, "K", (0.1, 3)), ej.hopf(PREDATOR, "K", near=2)
    yield "trajectory", ej.simulate(GROUPED, None, [0, 1, 2])
    yield "equilibria", ej.equilibria(PREDATOR)
    yield "next_generation", ej.next_generation(PREDATOR)
    yield "fluctuations", ej.fluctuations(PREDATOR.replace(K=1.5), {"N": 0.1})
    yield "point", hopf
    yield "cycle", ej.limit_cycle(PREDATOR, [1, 1], intervals=16)
    yield "diagram", diagram
    yield "seasonal_diagram", ej.diagram(SEASONAL, "r", (-1, 1), forcing_period=1)
    yield "curve", ej.curve(hopf, {"K": (1, 3), "d": (0.1, 0.3)})
    yield "portrait", ej.portrait(PREDATOR, {"K": (1, 1.5), "d": (0.25, 0.5)})
    yield "sensitivity", ej.sensitivity(prey_at_rest, PREDATOR)
    yield "indices", ej.sobol(prey_at_rest, PREDATOR, {"d": (0.1, 0.3), "e": (0.5, 0.7)}, samples=64)
    yield "report", ej.reproduce("arino")


def delayed_sweep(store):
    return ej.sweep(lambda m: ej.simulate(m, None, [0, 1]).ys[-1, 0], DELAYED, {"r": RATES}, store=store, chunk_size=4)


def driven_sweep(store):
    grid = {"a": RATES / 100}
    return ej.sweep(lambda m: ej.simulate(m, None, [0, 4]).ys[-1, 0], DRIVEN, grid, store=store, chunk_size=4)


def ensemble(store):
    return ej.sweep(
        lambda m, key: m.K * jax.random.normal(key), PREDATOR, key=0, replicates=8, store=store, chunk_size=4
    )


def regime_map(store):
    grid = {"K": [0.3, 1.0, 3.0, 4.0, 0.4, 1.5, 2.5, 5.0]}
    return ej.regimes(ej.models.RosenzweigMacArthur(), None, grid, store=store, chunk_size=4)


def write(folder):
    for name, model in MODELS.items():
        model.to_toml(folder / f"{name}.toml")
    printed = {}
    for name, result in (*((f"fit_with_{name}", fit) for name, fit in fits()), *results()):
        result.to_json(folder / f"{name}.json")
        printed[name] = repr(result)
    (folder / "printed.json").write_text(json.dumps(printed, indent=1))
    with chdir(folder):
        main(["sweep", "predator.toml", "K=1:3:2", "--json", "map.json"])
        Path("forced.toml").write_text('[equations]\nS = "1 - S"\nI = "(3 + cos(t))*S*I - I"\n')
        main(["r0", "forced.toml", "I", "--forcing-period", "2*pi", "--json", "reproduction_number.json"])
        Path("forced.toml").unlink()
    for call in (delayed_sweep, driven_sweep, ensemble, regime_map):
        store = folder / call.__name__
        shutil.rmtree(store, ignore_errors=True)
        call(store)
        (store / "result.nc").unlink()
        max(store.glob("chunk-*")).unlink()


if __name__ == "__main__":
    write(Path(sys.argv[1]).resolve())
