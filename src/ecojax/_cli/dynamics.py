"""The commands about one model's dynamics, from a simulation to a portrait in two parameters."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np

import ecojax as ej

from .._support.errors import interval, positive_number, whole_number
from .._support.progress import waiting
from .options import (
    MOST_VALUES,
    add_drive,
    add_forcing,
    add_labels,
    add_noise,
    command,
    load,
    noise_of,
    pairs,
    several,
    span,
    split,
    state,
)
from .outputs import deliver

_STATE = "as 1,2,3 or S=1,I=2"
_CURVES = (
    "hopf",
    "fold",
    "branch",
    "cycle_fold",
    "period_doubling",
    "torus",
    "cycle_branch",
    "homoclinic",
    "heteroclinic",
)


def add_commands(commands: Any) -> None:
    """Add this file's commands."""
    sub = command(commands, "simulate", simulate, "plot", "json", "csv")
    add_drive(sub)
    sub.add_argument("--x0", metavar="STATE", help=f"the initial state, {_STATE}")
    sub.add_argument("--until", type=float, default=100.0, metavar="T", help="the final time (100)")
    sub.add_argument("--points", type=int, default=1001, metavar="N", help="the number of times to report (1001)")
    sub.add_argument("--solver", default="default", choices=("default", "stiff"))
    add_noise(sub)
    sub.add_argument("--log", action="store_true", help="plot on a logarithmic axis")
    sub.add_argument("--total", action="store_true", help="plot the sum of each group")

    sub = command(commands, "equilibria", equilibria, "plot", "json", "csv")
    sub.add_argument("--start", metavar="STATE", help=f"a state to search from as well, {_STATE}")

    sub = command(commands, "fluctuations", fluctuations, "plot", "json", "csv")
    several(sub, "--noise", "STATE=SIGMA", "process noise; by default the model's own")
    sub.add_argument("--state", metavar="STATE", help=f"a guess for the equilibrium, {_STATE}")

    sub = command(commands, "r0", r0, "json")
    sub.add_argument(
        "states", nargs="*", metavar="STATE", help="the infected states; by default those of the model file"
    )
    several(sub, "--infected", "STATES", "the same as a flag, as E,I")
    sub.add_argument("--state", metavar="STATE", help=f"a guess for the disease-free equilibrium, {_STATE}")
    several(sub, "--new-infections", "STATE=EXPRESSION", "the rate of new infections into a state")
    add_drive(sub)
    add_forcing(sub)

    sub = command(commands, "hopf", hopf, "json")
    sub.add_argument("parameter", metavar="PARAMETER")
    sub.add_argument("--near", type=float, metavar="VALUE", help="a guess; by default the model's value")
    sub.add_argument("--state", metavar="STATE", help=f"a guess for the equilibrium, {_STATE}")

    sub = command(commands, "diagram", diagram, "plot", "json", "csv")
    sub.add_argument("range", metavar="NAME=LOW:HIGH")
    add_drive(sub)
    add_forcing(sub)
    sub.add_argument("--no-cycles", action="store_true", help="follow equilibria only")
    sub.add_argument("--start", metavar="STATE", help=f"a state to search from as well, {_STATE}")
    sub.add_argument("--doublings", type=int, default=2, metavar="N", help="the period doublings to follow (2)")
    sub.add_argument("--show", metavar="STATES", help="plot only these states or expressions, as in 'S,(E + I)/N'")
    add_labels(sub)
    sub.add_argument("--log", action="store_true", help="plot the states on a logarithmic axis")
    sub.add_argument("--total", action="store_true", help="plot the sum of each group")
    sub.add_argument("--log-parameter", action="store_true", help="plot the parameter on a logarithmic axis")

    sub = command(commands, "curve", curve, "plot", "json", "csv")
    add_labels(sub)
    sub.add_argument("ranges", nargs=2, metavar="NAME=LOW:HIGH", help="the point is sought in the first parameter")
    add_drive(sub)
    add_forcing(sub)
    sub.add_argument("--kind", default="hopf", choices=_CURVES, help="the kind of point (hopf)")
    sub.add_argument("--near", type=float, metavar="VALUE", help="take the point nearest to this value")

    sub = command(commands, "portrait", portrait, "plot", "json", "csv")
    add_labels(sub)
    sub.add_argument("ranges", nargs=2, metavar="NAME=LOW:HIGH")
    add_drive(sub)
    add_forcing(sub)
    sub.add_argument("--start", metavar="STATE", help=f"a state to search from as well, {_STATE}")
    sub.add_argument("--doublings", type=int, default=1, metavar="N", help="the period doublings to follow (1)")
    sub.add_argument("--effort", type=int, default=1, metavar="N", help="a multiple of the diagrams and checks (1)")

    sub = command(commands, "cycle", cycle, "plot", "json", "csv")
    add_drive(sub)
    sub.add_argument("--x0", metavar="STATE", help=f"the initial state, {_STATE}")
    sub.add_argument(
        "--from-hopf", metavar="PARAMETER", help="follow the cycle from the nearest Hopf point in this parameter"
    )
    sub.add_argument("--period", type=float, metavar="T", help="a guess for the period, if x0 lies near the orbit")
    add_forcing(sub)
    sub.add_argument("--log", action="store_true", help="plot on a logarithmic axis")


def simulate(options: argparse.Namespace) -> None:
    """Integrate a model over time."""
    model = load(options)
    ts = np.linspace(
        0, positive_number("--until", options.until), whole_number("--points", options.points, 2, MOST_VALUES)
    )
    key = 0 if options.noise and options.seed is None else options.seed
    run = ej.simulate(model, state(options.x0, model), ts, solver=options.solver, noise=noise_of(options), key=key)
    deliver(run, options, lambda: run.plot(log=options.log, total=options.total))
    if model._noise and key is None:
        print("This run is without the model's process noise. --seed adds it.")


def fluctuations(options: argparse.Namespace) -> None:
    """Give the variance and the power spectrum of a stable equilibrium under process noise."""
    model = load(options)
    deliver(ej.fluctuations(model, noise_of(options), state(options.state, model)), options)


def equilibria(options: argparse.Namespace) -> None:
    """Find every equilibrium, with its stability. The figure is a phase portrait."""
    model = load(options)
    if options.plot:
        from .._models.delays import refuse_delays
        from .._models.family import split as family_and_leaves

        refuse_delays(family_and_leaves(model)[0], "--plot, which draws a phase portrait,")
    deliver(ej.equilibria(model, start=state(options.start, model)), options, lambda: ej.phase_portrait(model))


def r0(options: argparse.Namespace) -> None:
    """Give the basic reproduction number, with the terms taken for new infections."""
    from .._cycles.reproduction import any_number

    model, infected = load(options), split([*options.states, *options.infected])
    given, guess = pairs(options.new_infections) or None, state(options.state, model)
    with waiting("Finding R0"):
        found = any_number(model, infected or None, guess, given, None, options.forcing_period)
    deliver(found, options)


def hopf(options: argparse.Namespace) -> None:
    """Solve for a Hopf point in one parameter."""
    model = load(options)
    deliver(ej.hopf(model, options.parameter, options.near, state=state(options.state, model)), options)


def ranges_of(texts: list[str]) -> dict[str, tuple[float, float]]:
    """The range of each of some different parameters."""
    ranges = {name: interval(name, limits) for name, limits in pairs(texts, span).items()}
    if len(ranges) != len(texts):
        raise ej.InputError("Give one range in each argument, as NAME=LOW:HIGH, and no parameter twice.")
    return ranges


def diagram(options: argparse.Namespace) -> None:
    """Follow all equilibria and cycles over a range of one parameter."""
    model, ((name, limits),) = load(options), ranges_of([options.range]).items()
    if options.show:
        from .._plotting.quantities import check_quantity

        for text in split([options.show]):
            check_quantity(model, text)
    found = ej.diagram(
        model,
        name,
        limits,
        cycles=not options.no_cycles,
        forcing_period=options.forcing_period,
        start=state(options.start, model),
        doublings=options.doublings,
    )
    deliver(
        found,
        options,
        lambda: found.plot(
            state=options.show and split([options.show]),
            labels=options.labels,
            log=options.log,
            log_parameter=options.log_parameter,
            total=options.total,
        ),
    )


def nearest_point(
    model: ej.Model, name: str, limits: tuple[float, float], kind: str, near: float | None, forcing_period: Any = None
) -> ej.Point:
    """The point of a kind in a range that is nearest to a value, by default the model's."""
    from .._models.family import value_of
    from .._steady.kinds import OF_EQUILIBRIA

    if forcing_period is not None and kind in OF_EQUILIBRIA:
        raise ej.InputError(f"A forced model has no {kind} points. Choose a kind of point on a cycle with --kind.")
    found = ej.diagram(model, name, limits, cycles=kind not in OF_EQUILIBRIA, forcing_period=forcing_period)
    points = [p for p in found.points if p.kind == kind]
    if not points:
        raise ej.NumericalError(f"There is no {kind} point for {name} between {limits[0]:g} and {limits[1]:g}.")
    return min(points, key=lambda p: np.abs(p.value - (value_of(model, found.parameter) if near is None else near)))


def curve(options: argparse.Namespace) -> None:
    """Follow a special point of an equilibrium or a cycle in two parameters."""
    from .._models.family import split as split_model

    model, ranges = load(options), ranges_of(options.ranges)
    for name in ranges:
        split_model(model)[0].locate(name)
    point = nearest_point(model, *next(iter(ranges.items())), options.kind, options.near, options.forcing_period)
    found = ej.curve(point, ranges)
    deliver(found, options, lambda: found.plot(labels=options.labels))


def portrait(options: argparse.Namespace) -> None:
    """Find all curves in two parameters, and what is stable between them."""
    model = load(options)
    settings = {name: getattr(options, name) for name in ("forcing_period", "doublings", "effort")}
    found = ej.portrait(model, ranges_of(options.ranges), start=state(options.start, model), **settings)
    deliver(found, options, lambda: found.plot(labels=options.labels))


def cycle(options: argparse.Namespace) -> None:
    """Converge to a periodic orbit, and give its period, ranges and stability."""
    model = load(options)
    with waiting("Finding the cycle"):
        start = ej.hopf(model, options.from_hopf) if options.from_hopf else state(options.x0, model)
        found = ej.limit_cycle(model, start, period=options.period, forcing_period=options.forcing_period)
    deliver(found, options, lambda: found.plot(log=options.log))
