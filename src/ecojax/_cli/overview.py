"""The commands that ask no question of a model: models, convert, demo and reproduce."""

import argparse
import inspect
import time
from collections import Counter
from typing import Any

import numpy as np

import ecojax as ej

from .._papers.report import PAPERS
from .._support.files import save_figure
from .._support.tables import table
from .._support.writing import make_folder
from .options import MODEL_HELP, command, load


def add_commands(commands: Any) -> None:
    """Add this file's commands."""
    command(commands, "demo", demo, model=False).add_argument(
        "--out", default="ecojax-demo", metavar="FOLDER", help="where the figures go"
    )
    sub = command(commands, "models", models, model=False)
    sub.add_argument("model", nargs="?", metavar="MODEL", help=MODEL_HELP)
    sub.set_defaults(set=[])
    command(commands, "convert", convert).add_argument("toml", metavar="FILE", help="the .toml file to write")
    sub = command(commands, "reproduce", reproduce, model=False)
    sub.add_argument("paper", nargs="?", metavar="PAPER", help=f"one of {', '.join(PAPERS)}; by default all")
    sub.add_argument("--out", default="ecojax-papers", metavar="FOLDER", help="where the figures and JSON go")


def models(options: argparse.Namespace) -> None:
    """List the built-in models, or describe one model."""
    if options.model:
        model = load(options)
        print(*([inspect.getdoc(model)] if type(model).__name__ in ej.models.__all__ else []), model, sep="\n\n")
        return
    classes = {name: getattr(ej.models, name) for name in ej.models.__all__}
    print(
        table(
            ("model", "states", "what it is"),
            [(name, ", ".join(c.states), c.__doc__.splitlines()[0]) for name, c in classes.items()],
        )
    )


def convert(options: argparse.Namespace) -> None:
    """Write a model, such as one in SBML or for XPPAUT, as our own model file."""
    load(options).to_toml(options.toml)
    print(f"The model is in {options.toml}.")


def reproduce(options: argparse.Namespace) -> None:
    """Recompute the claims and figures of the four papers."""
    folder = make_folder(options.out)
    for paper in [options.paper] if options.paper else PAPERS:
        report = ej.reproduce(paper)
        print(report, flush=True)
        report.to_json(folder / f"{report.paper}.json")
        print(f"{len(report.save_figures(options.out))} figures are in {options.out}.\n")


def demo(options: argparse.Namespace) -> None:
    """A tour: equilibria, a Hopf point, a diagram, a sweep and a fit, with a figure of each."""
    from .._batch.regimes import describe_regimes

    folder, began, model = make_folder(options.out), time.perf_counter(), ej.models.NajiMustafa()

    def step(number: int, text: str) -> None:
        print(f"\n[{number}/5, {time.perf_counter() - began:.0f} s] {text}", flush=True)

    step(1, "The equilibria of Naji and Mustafa's model of prey S, infected prey I and predators Y")
    print(ej.equilibria(model))
    save_figure(ej.phase_portrait(model, duration=300), folder / "equilibria.png")

    step(2, "The Hopf point in the infection rate")
    print(ej.hopf(model, "lam", near=0.25))

    step(3, "The whole diagram, with its cycles")
    print(diagram := ej.diagram(model, "lam", (0.005, 1.5)))
    save_figure(diagram.plot(log=True), folder / "diagram.png")

    step(4, "What 2,048 simulations settle on, by infection rate and carrying capacity, with the curves on top")
    box = {"lam": (0.005, 1.5), "K": (100, 1000)}
    regimes = ej.regimes(model, [400, 1, 1], {"lam": np.linspace(*box["lam"], 64), "K": np.linspace(*box["K"], 32)})
    print(table(("runs", "end in"), [(n, words) for words, n in Counter(describe_regimes(regimes).flat).most_common()]))
    borders = [ej.curve(point, box) for point in diagram.points if point.kind in ("hopf", "cycle_fold", "cycle_branch")]
    borders += [ej.curve(point, box) for point in diagram.points if point.kind == "branch" and point.invaders == ("Y",)]
    save_figure(ej.plot_map(regimes, curves=borders), folder / "sweep.png")

    step(5, "Lotka and Volterra's model, fitted to the Hudson's Bay Company's hare and lynx pelts")
    free = ["alpha", "beta", "gamma", "delta", "H(0)", "L(0)"]
    print(
        fit := ej.fit(ej.models.LotkaVolterra(), ej.datasets.lynx_hare(), free, {"Hare": "H", "Lynx": "L"}, "lognormal")
    )
    save_figure(fit.plot(), folder / "fit.png")
    print(f"\nDone in {time.perf_counter() - began:.0f} s, mostly compiling. The figures are in {folder}.")
