"""Work that must give the same numbers on any device. `python workloads.py NAME FILE` saves the results of one."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import ecojax as ej

NAJI = ej.models.NajiMustafa()
PREDATOR = ej.models.RosenzweigMacArthur()


def arrays_of(dataset):
    return {name: values.values for name, values in dataset.items()}


def simulate():
    """A trough of 1e-64, in a plain call and under `jit` with `vmap`."""
    ts = np.linspace(0, 500, 26)

    def logs(lam):
        return ej.simulate(NAJI.replace(lam=lam), [10, 10, 10], ts).log_ys

    return {"plain": logs(0.02), "batched": jax.jit(jax.vmap(logs))(np.linspace(0.02, 1.3, 40))}


def sweep():
    """The last value of `r` fails, and must leave the others as they are."""
    grid = {"lam": np.linspace(0.05, 1.3, 200), "r": np.append(np.linspace(0.7, 1.6, 99), np.nan)}
    return arrays_of(ej.sweep(lambda m: ej.simulate(m, [10, 10, 10], [0, 200]).log_ys[-1], NAJI, grid))


def sweep_with_stiff_points():
    model = ej.from_equations({"N": "N*(1 - N)", "M": "k*(N - M)"}, {"k": 1.0})
    grid = {"k": np.logspace(0, 7, 30)}
    return arrays_of(ej.sweep(lambda m: ej.simulate(m, [0.1, 0.5], [0, 5]).ys[-1], model, grid))


def sweep_with_a_switch():
    model = ej.from_equations({"I": "(r - d*step(t - t1))*I"}, {"r": 0.2, "d": 0.3, "t1": 12})
    return arrays_of(ej.sweep(lambda m: ej.simulate(m, [10], [0, 30]).ys[-1], model, {"t1": np.linspace(1, 29, 500)}))


def sweep_with_a_delay():
    model = ej.from_equations({"N": "r*N*(1 - N(t - tau))"}, {"r": 1.0, "tau": 1.0})
    return arrays_of(
        ej.sweep(lambda m: ej.simulate(m, [0.5], [0, 30]).ys[-1], model, {"tau": np.linspace(0.5, 2, 500)})
    )


def ensemble():
    def final(model, key):
        return ej.simulate(model, [1, 0.6], [0, 10], noise={"N": 0.1, "P": 0.05}, key=key).ys[-1]

    return arrays_of(ej.sweep(final, PREDATOR, {"K": [1.5, 2.5]}, key=0, replicates=250))


def regimes():
    """The predator invades at K = 0.5, and cycles begin at K = 2."""
    capacities = np.concatenate([np.linspace(0.1, 0.45, 16), np.linspace(0.6, 1.8, 16), np.linspace(2.2, 4, 32)])
    return arrays_of(ej.regimes(PREDATOR, [1, 1], {"K": capacities, "r": np.linspace(0.5, 1.5, 32)}))


def refine():
    point = ej.hopf(PREDATOR, "K", near=2.0)

    def facts(model):
        moved = ej.refine(point, model)
        return {"K": moved.value, "omega": moved.omega, "l1": moved.l1, "cycle_stable": moved.cycle_stable}

    return arrays_of(ej.sweep(facts, PREDATOR, {"d": np.linspace(0.1, 0.3, 10_000)}))


def gradient():
    def loss(model, adjoint):
        run = ej.simulate(model, [1, 0.6], np.linspace(0, 20, 11), adjoint=adjoint, solver="explicit")
        return jnp.sum(run.ys**2)

    slopes = jax.jit(jax.grad(loss), static_argnums=1)
    return {adjoint: np.array(jax.tree.leaves(slopes(PREDATOR, adjoint))) for adjoint in ("forward", "reverse")}


def fit():
    free, observe = ["alpha", "beta", "gamma", "delta", "H(0)", "L(0)"], {"Hare": "H", "Lynx": "L"}
    found = ej.fit(ej.models.LotkaVolterra(), ej.datasets.lynx_hare(), free, observe, noise="lognormal")
    return {"estimates": [found.estimates[name] for name in free], "stderr": [found.stderr[name] for name in free]}


def diagram():
    found = ej.diagram(PREDATOR, "K", (0.1, 5))
    return {"points": [point.value for point in found.points], "period": ej.limit_cycle(PREDATOR, [1, 1]).period}


if __name__ == "__main__":
    name, path = sys.argv[1:]
    np.savez(path, **globals()[name]())
