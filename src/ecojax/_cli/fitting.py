"""The command fit."""

from __future__ import annotations

import argparse
from typing import Any

import ecojax as ej

from .._support.files import atomic, make_folder, save_figure
from .options import add_drive, command, inputs, load, number, pairs, several, span, split
from .reading import add_reading, read


def add_commands(commands: Any) -> None:
    """Add this file's commands."""
    sub = command(commands, "fit", fit, "plot", "json")
    add_reading(sub)
    add_drive(sub, "COLUMN|FILE[:COLUMN]")
    several(sub, "--observe", "COLUMN=EXPRESSION", "what a column measures; by default, columns named as states")
    several(sub, "--free", "NAMES", "the parameters to fit, as a,b,'H(0)'; by default every single number")
    several(
        sub,
        "--noise",
        "[COLUMN=]KIND",
        "normal (the default), lognormal, log1p, poisson, negative_binomial or binomial",
    )
    several(sub, "--x0", "STATE=VALUE", "an initial value, or an expression for it")
    sub.add_argument("--t0", type=float, metavar="T", help="the time of the initial state")
    several(sub, "--parameters", "NAME=VALUE", "a further parameter that an expression uses")
    several(sub, "--per-group", "NAMES", "parameters to fit for each group")
    several(sub, "--from-columns", "NAME=COLUMN", "a parameter that a column sets")
    several(sub, "--bounds", "NAME=LOW:HIGH", "the range of a free parameter")
    several(sub, "--signed", "NAMES", "free parameters that may take any sign")
    several(sub, "--priors", "NAME=DISTRIBUTION", "a prior, as 'r=lognormal(0, 1)'")
    several(sub, "--trials", "COLUMN=COLUMN", "the number examined, for binomial noise")
    several(sub, "--penalty", "[NAME=]WEIGHT", "a penalty on every free array, or on one name")
    sub.add_argument("--method", default="default", choices=("default", "newton", "gradient"))
    sub.add_argument("--starts", type=int, metavar="N", help="the number of starts")
    sub.add_argument("--solver", default="default", choices=("default", "stiff"))
    sub.add_argument("--profile", action="store_true", help="add profile-likelihood intervals")
    sub.add_argument(
        "--tipping", metavar="NAME[=LOW:HIGH]", help="add the distance to a tipping point in this parameter"
    )
    sub.add_argument("--kind", default="hopf", help="the kind of tipping point (hopf)")
    sub.add_argument("--out", metavar="FOLDER", help="write the summary, figures and JSON here")


def _number_or_text(text: str) -> Any:
    try:
        return number(text)
    except ej.InputError:
        return text


def fit(options: argparse.Namespace) -> None:
    """Fit a model to a data file."""
    table = read(options)
    model = load(options, table)
    noise = (
        pairs(options.noise)
        if len(options.noise) > 1 or "=" in "".join(options.noise)
        else "".join(options.noise) or "normal"
    )
    folder, weights = make_folder(options.out) if options.out else None, split(options.penalty)
    result = ej.fit(
        model,
        table,
        split(options.free) or None,
        pairs(options.observe) or None,
        noise,
        x0=pairs(options.x0, _number_or_text),
        t0=options.t0,
        parameters=pairs(options.parameters, number),
        per_group=split(options.per_group),
        from_columns=pairs(options.from_columns),
        inputs={name: given for name, given in inputs(options).items() if given[0] in table},
        bounds=pairs(options.bounds, span),
        signed=split(options.signed),
        priors=pairs(options.priors),
        trials=pairs(options.trials, _number_or_text),
        penalty=number(weights[0]) if len(weights) == 1 and "=" not in weights[0] else pairs(weights, number),
        method=options.method,
        starts=options.starts,
        solver=options.solver,
    )
    summary = [*table.notes, str(result)]
    print(*summary, sep="\n", flush=True)
    for path in filter(None, (options.json, folder and folder / "fit.json")):
        result.to_json(path)
    for path in filter(None, (options.plot, folder and folder / "fit.png")):
        save_figure(result.plot(), path)
    try:
        if options.profile:
            summary.append(f"\n{(profiles := result.profile())}")
            print(summary[-1], flush=True)
            if folder:
                save_figure(profiles.plot(), folder / "profiles.png")
        if options.tipping:
            name, _, limits = options.tipping.partition("=")
            summary.append(f"\n{ej.tipping_point(result, name, span(limits) if limits else None, kind=options.kind)}")
            print(summary[-1])
    finally:
        if folder:
            save_figure(result.plot_residuals(), folder / "residuals.png")
            with atomic(folder / "summary.txt") as scratch:
                scratch.write_text("\n".join(summary) + "\n", encoding="utf-8")
