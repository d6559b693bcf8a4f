"""How the cost of a diagram and of a tipping point grows with the number of states, each in a fresh process.

The times are CPU seconds and include the first call, but not the import of JAX.
Only released functions are used, so any release can run this.
"""

import subprocess
import sys
import time

import numpy as np


def age_model(ej, groups):
    """SEIR with births, ageing, deaths from the disease and a full contact matrix."""
    equations, parameters = {}, {"beta": 300.0, "sigma": 45.0, "gamma": 73.0, "mu": 0.02, "alpha": 0.5, "B": 20.0}
    parameters["age"] = groups / 60
    for i in range(groups):
        parameters |= {f"c{i}_{j}": (0.3 + np.exp(-abs(i - j))) / 1000 for j in range(groups)}
        infection = f"beta*S{i}*({' + '.join(f'c{i}_{j}*I{j}' for j in range(groups))})"
        own = {
            "S": f"{'B' if i == 0 else '0'} - {infection}",
            "E": f"{infection} - sigma*E{i}",
            "I": f"sigma*E{i} - (gamma + alpha)*I{i}",
            "R": f"gamma*I{i}",
        }
        for name, rate in own.items():
            arriving, leaving = f" + age*{name}{i - 1}" * (i > 0), f" - age*{name}{i}" * (i < groups - 1)
            equations[f"{name}{i}"] = f"{rate} - mu*{name}{i}{arriving}{leaving}"
    return ej.from_equations(equations, parameters)


def with_memory(ej, order):
    """The logistic equation, whose crowding is felt through a chain of stages with the mean delay tau."""
    stages = [f"m{k}" for k in range(order)]
    chain = {stage: f"{order}/tau*({before} - {stage})" for before, stage in zip(["N", *stages], stages)}
    return ej.from_equations({"N": f"r*N*(1 - {stages[-1]}/K)", **chain}, {"r": 0.6, "K": 100.0, "tau": 2.0})


def measure(question, size):
    import ecojax as ej

    _ = ej.diagram, ej.from_equations  # Any release has then imported JAX.
    if question == "tipping_point":
        model, ts = with_memory(ej, size), np.arange(40.0)
        counts = np.asarray(ej.simulate(model, np.full(size + 1, 10.0), ts)["N"])
        counts = counts * np.random.default_rng(0).lognormal(0, 0.05, len(ts))
        fit = ej.fit(model.replace(initial=np.full(size + 1, 10.0)), {"t": ts, "N": counts}, ["r", "K", "tau"])
    began = time.process_time()
    if question == "tipping_point":
        answer = ej.tipping_point(fit, "tau").threshold
    else:
        found = ej.diagram(age_model(ej, size // 4), "beta", (10, 2000), cycles=question == "diagram")
        answer = [float(point.value) for point in found.points]
    print(f"{question}, size {size}: {time.process_time() - began:.1f} CPU s, {answer}", flush=True)


def main():
    print("# Size")
    for question in ("diagram", "tipping_point"):
        for size in (4, 8, 16, 40) if question == "diagram" else (3, 10, 20, 39):
            subprocess.run([sys.executable, __file__, question, str(size)], check=True)


if __name__ == "__main__":
    measure(sys.argv[1], int(sys.argv[2])) if len(sys.argv) > 1 else main()
