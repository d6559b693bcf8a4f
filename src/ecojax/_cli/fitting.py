"""The commands about fits: fit, report and compare."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import ecojax as ej

from .._support.tables import table
from .._support.writing import make_folder
from .options import (
    add_drive,
    command,
    inputs,
    load,
    number,
    number_or_text,
    pairs,
    several,
    span,
    split,
    value_of,
)
from .outputs import FIT_FILE, SUMMARY_FILE, remove_earlier_answers, write_csv
from .questions import add_questions, answer, questions_for
from .reading import add_reading, read


def add_commands(commands: Any) -> None:
    """Add this file's commands."""
    sub = command(commands, "fit", fit, "plot", "json", "csv")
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
    several(sub, "--process-noise", "STATE[=SIGMA]", "states with noise of their own, or all; a sigma is fixed")
    several(sub, "--x0", "STATE=VALUE", "an initial value, or an expression for it")
    sub.add_argument("--t0", metavar="T", help="the time or date of the initial state; a guess if t0 is free")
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
    add_questions(sub)

    sub = command(commands, "report", report, "plot", "csv", model=False)
    sub.add_argument("file", metavar="FIT.json", help="a fit that --json or --out wrote")
    add_questions(sub)

    sub = command(commands, "compare", compare, "csv", model=False)
    sub.add_argument("files", nargs="+", metavar="FIT.json", help="fits that --json or --out wrote")


def fit(options: argparse.Namespace) -> None:
    """Fit a model to a data file."""
    from .._inference.saved import used_part

    data, starts = read(options), pairs(options.x0, number_or_text)
    # A model takes only a whole initial state, and a fit any part of one.
    of_starts = [change for change in split(options.set) if change.rpartition("=")[0].strip().endswith("(0)")]
    options.set = [change for change in split(options.set) if change not in of_starts]
    for name, value in pairs(of_starts, value_of).items():
        if starts.setdefault(name.removesuffix("(0)"), value) != value:
            raise ej.InputError(f"--set and --x0 give {name} different values.")
    model = load(options, data)
    arguments = _arguments(options, data)
    questions = questions_for(options, model, data)
    folder = make_folder(options.out) if options.out else None
    result = ej.fit(model, data, x0=starts, **arguments)
    print(*data.notes, result, sep="\n", flush=True)
    summary = [*used_part(result._likelihood).notes, str(result)]
    if folder:
        remove_earlier_answers(folder)
    for path in filter(None, (options.json, folder and folder / FIT_FILE)):
        result.to_json(path)
    answer(result, questions, options, folder, summary)


def _arguments(options: argparse.Namespace, data: ej.Data) -> dict[str, Any]:
    """The arguments of `ej.fit`, other than x0."""
    is_by_column, weights = len(options.noise) > 1 or "=" in "".join(options.noise), split(options.penalty)
    noisy = [part.partition("=") for part in split(options.process_noise)]
    sizes = {name.strip(): number(size) if sign else None for name, sign, size in noisy}
    bounds = pairs(options.bounds)
    return {
        "free": split(options.free) or None,
        "observe": pairs(options.observe) or None,
        "noise": pairs(options.noise) if is_by_column else "".join(options.noise) or "normal",
        "process_noise": sizes == {"all": None} or sizes,
        "t0": options.t0,
        "parameters": pairs(options.parameters, number),
        "per_group": split(options.per_group),
        "from_columns": pairs(options.from_columns),
        "inputs": {name: given for name, given in inputs(options).items() if given[0] in data},
        "bounds": {name: text.split(":") if name == "t0" else span(text) for name, text in bounds.items()},
        "signed": split(options.signed),
        "priors": pairs(options.priors),
        "trials": pairs(options.trials, number_or_text),
        "penalty": number(weights[0]) if len(weights) == 1 and "=" not in weights[0] else pairs(weights, number),
        "method": options.method,
        "starts": options.starts,
        "solver": options.solver,
    }


def _holds_another_fit(folder: Path, file: str, result: ej.Fit) -> bool:
    if (folder / FIT_FILE).exists():
        return (folder / FIT_FILE).read_bytes() != Path(file).expanduser().read_bytes()
    summary = folder / SUMMARY_FILE
    return summary.exists() and str(result).encode() not in summary.read_bytes()


def report(options: argparse.Namespace) -> None:
    """Ask a saved fit for a forecast, R0, profiles or a tipping point, without fitting again."""
    result = ej.load_fit(options.file)
    questions = questions_for(options, result.model, result.data)
    folder = make_folder(options.out) if options.out else None
    if folder and _holds_another_fit(folder, options.file, result):
        raise ej.InputError(f"{folder} holds another fit. Choose another folder for --out.")
    print(result, flush=True)
    answer(result, questions, options, folder, [str(result)])


def compare(options: argparse.Namespace) -> None:
    """Rank saved fits to the same data by AIC."""
    fits = {path: ej.load_fit(path) for path in options.files}
    ranked = ej.compare(fits)
    print(table(("fit", *ranked.columns), list(ranked.itertuples())))
    for path in ranked.index:
        for text in fits[path].warnings:
            print(f"Warning, for {path}: {text}")
    if options.csv:
        write_csv(ranked.rename_axis("fit").reset_index(), options.csv)
