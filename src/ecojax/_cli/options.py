"""The arguments and the output that commands share."""

from __future__ import annotations

import argparse
import json
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

import ecojax as ej

from .._support.errors import interval, unknown, whole_number

MOST_VALUES = 10_000_000
MODEL_HELP = "a built-in model's name, or a file: .toml, SBML's .xml or XPPAUT's .ode"


def command(
    commands: Any, name: str, run: Callable[[argparse.Namespace], None], *outputs: str, model: bool = True
) -> Any:
    """Add a command, described by its function's docstring, with the flags for some of "plot", "json" and "csv"."""
    sub = commands.add_parser(name, help=run.__doc__, description=run.__doc__)
    sub.set_defaults(run=run)
    if model:
        sub.add_argument("model", metavar="MODEL", help=MODEL_HELP)
        several(sub, "--set", "NAME=VALUE", "change a parameter, or an initial state as in 'S(0)=5'")
        several(sub, "--positive", "STATES", "the states of a file that are populations, or all, or none")
        sub.add_argument("--no-events", action="store_true", help="leave out the events of a model file")
        several(sub, "--history", "STATE=VALUE", "with a delay, a state before the start: a number or a formula in t")
    for output in outputs:
        sub.add_argument(
            f"--{output}",
            metavar="FILE",
            help=f"write {'a figure (.png, .pdf or .svg)' if output == 'plot' else output.upper()}",
        )
    return sub


def add_drive(sub: Any, source: str = "FILE[:COLUMN]") -> None:
    """Add the flags for inputs and events."""
    several(sub, "--input", f"NAME={source}[:step]", "measured values for an input, or for a parameter that is to vary")
    several(
        sub, "--event", "'WHEN: STATE=VALUE'", "as 'every 1: N=N/2', 'at 30,60: S=S/2,R=R+S/2' or 'when N>40: N=20'"
    )


def add_forcing(sub: Any) -> None:
    """Add the flag for the period of a forcing."""
    sub.add_argument(
        "--forcing-period", type=number_or_text, metavar="T", help="the period of the seasons: a number or a formula"
    )


def add_labels(sub: Any) -> None:
    """Add the flags that turn the labels of special points on and off."""
    sub.add_argument("--labels", action=argparse.BooleanOptionalAction, help="label the points, or give them a key")


def several(sub: Any, flag: str, metavar: str, help: str) -> None:
    """Add a flag that can be repeated."""
    sub.add_argument(flag, action="append", default=[], metavar=metavar, help=help)


def number(text: str) -> float:
    """A finite number."""
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ej.InputError(f"{text!r} is not a number. Write it as in 0.5 or 1e-3.")
    return value


def value_of(text: str) -> Any:
    """A number, an array in square brackets, or the name of a table."""
    from .._models.parameter_tables import names_a_file

    if names_a_file(text):
        return text
    if not text.startswith("["):
        return number(text)
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise ej.InputError(f"{text[:80]!r} is not an array. Write it as in [0.5, 2] or [[1, 0], [0, 1]].") from None


def split(items: Iterable[str]) -> list[str]:
    """The parts between commas, other than those inside brackets."""
    parts: list[str] = []
    for item in items:
        depth, start = 0, 0
        for k, letter in enumerate(f"{item},"):
            depth += (letter in "([") - (letter in ")]")
            if letter == "," and (depth <= 0 or k == len(item)):
                parts, start = [*parts, item[start:k].strip()], k + 1
    return [part for part in parts if part]


def pairs(items: Iterable[str], convert: Callable[[str], Any] = str) -> dict[str, Any]:
    """NAME=VALUE texts as a mapping."""
    found = {}
    for part in split(items):
        name, sign, value = part.rpartition("=")
        if not (sign and name.strip() and value.strip()):
            raise ej.InputError(f"Expected NAME=VALUE, not {part!r}.")
        found[name.strip()] = convert(value.strip())
    return found


def span(text: str) -> tuple[Any, ...]:
    """LOW:HIGH, or LOW:HIGH:log."""
    parts = text.split(":")
    if len(parts) != 2 and parts[2:] != ["log"]:
        raise ej.InputError(f"Expected a range LOW:HIGH, not {text!r}.")
    return (*map(number, parts[:2]), *parts[2:])


def spaced(text: str) -> np.ndarray:
    """LOW:HIGH:COUNT, evenly spaced, or LOW:HIGH:COUNT:log."""
    parts = text.split(":")
    if len(parts) != 3 and parts[3:] != ["log"]:
        raise ej.InputError(f"Expected LOW:HIGH:COUNT or LOW:HIGH:COUNT:log, not {text!r}.")
    low, high = interval("a grid", [number(part) for part in parts[:2]])
    if parts[3:] and low <= 0:
        raise ej.InputError("A logarithmic grid must be positive.")
    return (np.geomspace if parts[3:] else np.linspace)(
        low, high, whole_number("COUNT", number(parts[2]), 1, MOST_VALUES)
    )


def state(text: str | None, model: ej.Model) -> Any:
    """A state as "1,2,3" or "S=1,I=2". States that are not named keep the model's initial values."""
    if text is None or "=" not in text:
        return text and [number(part) for part in split([text])]
    given = pairs([text], number)
    return given if model.initial is None else model.replace({f"{name}(0)": v for name, v in given.items()}).initial


def event(text: str) -> dict[str, Any]:
    """An event as in "every 1 from 0.5: N=N/2"."""
    timing, colon, changes = text.partition(":")
    before, *words = re.split(r"\b(at|every|when|from|until)\b", timing)
    if before.strip() or not (colon and words):
        raise ej.InputError(f"Expected an event such as 'every 1: N=N/2' or 'when N>40: N=20', not {text!r}.")
    found: dict[str, Any] = {key: value.strip() for key, value in zip(words[::2], words[1::2])}
    if "at" in found:
        found["at"] = split([found["at"]])
    return {**found, "set": pairs([changes])}


def inputs(options: argparse.Namespace) -> dict[str, tuple[str, str]]:
    """The source and the interpolation of each input."""
    found = {}
    for name, text in pairs(getattr(options, "input", ())).items():
        source, _, last = text.rpartition(":")
        found[name] = (source, last) if last in ("step", "linear") else (text, "linear")
    return found


def _file_input(source: str, interpolation: str) -> dict[str, Any]:
    file, _, column = source.rpartition(":")
    where = {"file": file, "column": column} if file and not Path(source).exists() else {"file": source}
    return {**where, "interpolation": interpolation}


def add_noise(sub: Any) -> None:
    """Add the flags for process noise."""
    several(sub, "--noise", "STATE=SIGMA", "process noise, as a number or a parameter's name")
    sub.add_argument("--seed", type=int, metavar="N", help="the seed of the noise (0); alone, it uses the model's own")


def noise_of(options: argparse.Namespace) -> dict[str, Any] | None:
    """The process noise of the flags, or None for the model's own."""
    return pairs(options.noise, number_or_text) or None


def number_or_text(text: str) -> float | str:
    """A number if the text is one."""
    try:
        return number(text)
    except ej.InputError:
        return text


def load(options: argparse.Namespace, columns: ej.Data | tuple[()] = ()) -> ej.Model:
    """The model that a command names, with its changes. Inputs that are among the `columns` are left to the fit."""
    from .._models.equations import notes_of

    builtin = {name.lower(): name for name in ej.models.__all__}.get(
        options.model.lower().replace("-", "").replace("_", "")
    )
    values, positive = pairs(options.set, value_of), split(getattr(options, "positive", ()))
    if builtin and positive:
        raise ej.InputError("--positive is for a model file.")
    if builtin:
        model = getattr(ej.models, builtin)().replace(values)
    elif "." in options.model or "/" in options.model or Path(options.model).is_file():
        populations: Any = {"all": True, "none": False, "": None}.get(",".join(positive), positive)
        has_events = not getattr(options, "no_events", False)
        model = ej.load_model(options.model, parameters=values, positive=populations, events=has_events)
        for note in notes_of(model) if options.command != "models" else ():
            print(note)
    else:
        raise unknown("model", options.model, ej.models.__all__)
    files = {name: _file_input(*given) for name, given in inputs(options).items() if given[0] not in columns}
    if columns and columns.time_unit:
        files = {name: {**own, "origin": columns.origin, "time_unit": columns.time_unit} for name, own in files.items()}
    if files or vars(options).get("event") or vars(options).get("history"):
        from .._models.building import with_inputs

        events = [event(text) for text in getattr(options, "event", ())]
        model = with_inputs(model, files, events, pairs(options.history, number_or_text))
    return model
