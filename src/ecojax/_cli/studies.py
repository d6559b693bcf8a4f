"""The commands that vary many values at once: sweep and sensitivity."""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

import ecojax as ej

from .._batch.store import write_dataset
from .._support.errors import positive_number
from .._support.files import save_figure, write_json
from .._support.tables import named, table
from .dynamics import nearest_point, ranges_of
from .options import (
    add_drive,
    add_forcing,
    add_noise,
    command,
    load,
    noise_of,
    pairs,
    several,
    spaced,
    span,
    split,
    state,
)
from .outputs import deliver, write_csv

# The times at which the sensitivity of a trajectory is found.
_TIMES = 101


def add_commands(commands: Any) -> None:
    """Add this file's commands."""
    sub = command(commands, "sweep", sweep, "plot", "json", "csv")
    sub.add_argument(
        "grid", nargs="+", metavar="NAME=LOW:HIGH:COUNT", help="add :log for geometric spacing; states give basins"
    )
    sub.add_argument("--x0", metavar="STATE", help="the initial state, as 1,2,3 or S=1,I=2")
    sub.add_argument("--until", type=float, metavar="T", help="give the state at this time, and not the long run")
    add_drive(sub)
    add_forcing(sub)
    add_noise(sub)
    sub.add_argument("--replicates", type=int, metavar="N", help="the noisy runs at each point, with --until")
    sub.add_argument("--threshold", type=float, metavar="DENSITY", help="report quasi-extinction below this")
    sub.add_argument("--store", metavar="FOLDER", help="keep finished chunks here, and resume from them")
    sub.add_argument("--netcdf", metavar="FILE", help="write the result for xarray")
    sub.add_argument("--scheduler", metavar="ADDRESS", help="use the workers of this Dask scheduler")

    sub = command(commands, "sensitivity", sensitivity, "plot", "json")
    of = sub.add_mutually_exclusive_group(required=True)
    of.add_argument(
        "--equilibrium",
        metavar="EXPRESSION",
        help="of an expression such as S + I at the equilibrium with most species",
    )
    of.add_argument("--eigenvalue", action="store_true", help="of the leading eigenvalue's real part there")
    of.add_argument("--r0", metavar="STATES", help="of R0, with these infected states")
    of.add_argument("--point", metavar="NAME=LOW:HIGH", help="of the threshold of --kind in this range")
    of.add_argument("--period", action="store_true", help="of the period of the cycle that the initial state reaches")
    of.add_argument("--trajectory", metavar="EXPRESSION", help="of an expression over time, up to --until")
    sub.add_argument(
        "--kind", default="hopf", help="the kind of point: hopf, branch, fold, cycle_fold and so on (hopf)"
    )
    sub.add_argument("--until", type=float, default=100.0, metavar="T", help="the final time of a trajectory (100)")
    add_drive(sub)
    add_forcing(sub)
    several(sub, "--vary", "NAME=LOW:HIGH", "a range, with :log if log-uniform; makes the analysis global")
    sub.add_argument(
        "--method", default="sobol", choices=("sobol", "dgsm", "morris", "prcc"), help="the global method (sobol)"
    )
    sub.add_argument("--samples", type=int, metavar="N", help="the size of the global design")


def sweep(options: argparse.Namespace) -> None:
    """Map the long-run behaviour or a later state over a grid of parameters, or the basins over a grid of states."""
    model, grid = load(options), pairs(options.grid, spaced)
    if options.plot and len(grid) > 2:
        raise ej.InputError(f"--plot draws a grid of one or two dimensions, and this has {len(grid)}.")
    settings = {"store": options.store, "client": options.scheduler and _client(options.scheduler)}
    found = (_long_run if options.until is None else _final_states)(model, grid, options, settings)
    if options.netcdf:
        write_dataset(found, options.netcdf)
    if options.json:
        write_json("map", 1, found.to_dict(), options.json)
    if options.csv:
        write_csv(found.drop_dims("attractor", errors="ignore").to_dataframe().reset_index(), options.csv)
    if options.plot:
        drawn = found.mean("replicate") if "replicate" in found.dims else found
        save_figure(ej.plot_map(drawn, None if options.until is None else model.states[-1]), options.plot)


def _is_noisy(options: argparse.Namespace) -> bool:
    return bool(options.noise) or options.seed is not None or options.replicates is not None


def _final_states(model: ej.Model, grid: dict[str, Any], options: argparse.Namespace, settings: dict[str, Any]) -> Any:
    if options.threshold is not None:
        raise ej.InputError("--threshold is about the long run, so it does not go with --until.")
    ts = [0, positive_number("--until", options.until)]
    model = model if options.x0 is None else model.replace(initial=state(options.x0, model))
    grid = {f"{name}(0)" if name in model.states else name: values for name, values in grid.items()}
    noise = noise_of(options)

    def final_state(own: ej.Model, key: Any = None) -> dict[str, Any]:
        return dict(zip(own.states, ej.simulate(own, None, ts, noise=noise, key=key).ys[-1]))

    if _is_noisy(options):
        settings = {**settings, "key": options.seed or 0, "replicates": options.replicates}
    found = ej.sweep(final_state, model, grid, **settings)
    rows = [(name, *(float(f(found[name])) for f in (np.min, np.mean, np.max))) for name in model.states]
    print(table((f"at t = {ts[1]:g}", "lowest", "mean", "highest"), rows))
    if found.attrs["failed"]:
        print(found.attrs["notes"])
    return found


def _long_run(model: ej.Model, grid: dict[str, Any], options: argparse.Namespace, settings: dict[str, Any]) -> Any:
    from .._batch.regimes import describe_regimes

    if _is_noisy(options):
        raise ej.InputError("A map of regimes has no noise. Pass --until for noisy states at a time.")
    settings = {**settings, "threshold": options.threshold, "forcing_period": options.forcing_period}
    if all(name.removesuffix("(0)") in model.states for name in grid):
        found = ej.basins(model, grid, x0=state(options.x0, model), **settings)
        rows = [
            *zip(found["description"].values, found["fraction"].values),
            ("unresolved", float((found["basin"] < 0).mean())),
        ]
    else:
        found = ej.regimes(model, state(options.x0, model), grid, **settings)
        counts = Counter(describe_regimes(found).ravel())
        rows = [(label, count / counts.total()) for label, count in counts.most_common()]
    if options.threshold:
        rows.append(("with some species below the threshold", float(found["quasi_extinct"].any("state").mean())))
    print(
        table((f"of {found['kind'].size} points", "share"), [(label, f"{share:.1%}") for label, share in rows if share])
    )
    print(found.attrs.get("notes", ""), end="\n" * ("notes" in found.attrs))
    return found


def _client(address: str) -> Any:
    try:
        from distributed import Client

        return Client(address, timeout=10)
    except ImportError:
        raise ej.InputError('--scheduler needs Dask. In the checkout, run: pip install ".[cluster]"') from None
    except (OSError, ValueError):
        raise ej.InputError(f"No Dask scheduler answers at {address}.") from None


def _quantity(model: ej.Model, options: argparse.Namespace, ts: np.ndarray) -> Callable[[ej.Model], Any]:
    """The function of a model that the flags describe."""
    import jax

    from .._models.equations import parse_for, scope_of
    from .._models.expression import evaluate

    if options.point:
        ((name, limits),) = ranges_of([options.point]).items()
        point = nearest_point(model, name, limits, options.kind, None, options.forcing_period)
        print(f"The threshold: {point.description}")
        return lambda m: ej.refine(point, m).value
    if options.r0:
        return _reproduction_number(model, split([options.r0]), options.forcing_period)
    if options.forcing_period is not None:
        raise ej.InputError("--forcing-period goes with --point and --r0.")
    if options.period:
        cycle = ej.limit_cycle(model)
        return lambda m: ej.limit_cycle(m, cycle).period
    tree = parse_for(model, options.trajectory or options.equilibrium or "0", "the expression")
    if options.trajectory:
        return lambda m: jax.vmap(lambda t, x: evaluate(tree, scope_of(m, t, x), m.states))(
            ts, ej.simulate(m, None, ts).ys
        )
    if not (found := ej.equilibria(model)):
        raise ej.NumericalError("The model has no such equilibrium.")
    chosen = max(found, key=lambda e: (len(e.present), e.stable))
    print(f"The equilibrium: {named(model.states, chosen.state)}")
    if options.eigenvalue:
        return lambda m: ej.refine(chosen, m).eigenvalues[0].real
    return lambda m: evaluate(tree, scope_of(m, 0.0, ej.refine(chosen, m).state), m.states)


def _reproduction_number(model: ej.Model, infected: list[str], forcing_period: Any) -> Callable[[ej.Model], Any]:
    """R0 as a function of a model. Without forcing, the disease-free state is sought only once."""
    from .._models.algebra import is_autonomous
    from .._models.family import flatten

    if forcing_period is not None or not is_autonomous(flatten(model)[0]):
        return lambda m: ej.reproduction_number(m, infected, forcing_period=forcing_period)
    generation = ej.next_generation(model, infected)
    print(f"The equilibrium: {named(model.states, generation.state)}")
    return lambda m: ej.reproduction_number(m, infected, generation.state)


def sensitivity(options: argparse.Namespace) -> None:
    """Rank the parameters by their effect on a result, locally or over ranges."""
    model, ranges = load(options), pairs(options.vary, span)
    ts = np.linspace(0, positive_number("--until", options.until), _TIMES)
    fn, size = _quantity(model, options, ts), {} if options.samples is None else {"samples": options.samples}
    found = getattr(ej, options.method)(fn, model, ranges, **size) if ranges else ej.sensitivity(fn, model)
    deliver(found, options, lambda: found.plot(ts=ts if options.trajectory else None))
