"""Our own model files, in TOML."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._support.errors import InputError, unknown
from .._support.files import PathLike
from .._support.tracing import is_traced
from .._support.writing import write_file
from .base import Model
from .building import from_equations
from .equations import EquationModel, initial_as_written, source_of
from .inputs import with_folder
from .parameter_tables import names_a_file

VERSION = 1
SBML_SUFFIXES = (".xml", ".sbml")
XPP_SUFFIXES = (".ode", ".xpp")
MAX_BYTES = 1_000_000
_TABLES = (
    *("equations", "parameters", "initial", "definitions", "memory"),
    *("inputs", "events", "indices", "noise", "history"),
)
_OPTIONS = ("positive", "states", "infected", "outputs")
_SETTINGS = ("version", "name", "description", *_OPTIONS)
# What word processors put in place of the plain characters that TOML needs.
_PLAIN = str.maketrans(
    {"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'", "−": "-", "\xa0": " ", "\u202f": " ", "\u200b": ""}
)
_BARE_KEY = re.compile(r"^([ \t]*)([^\s=#\"'\[.][^\s=#\".]*)([ \t]*=)", re.MULTILINE)


def read_toml(text: str, folder: Path, positive: Any = None, events: bool = True) -> Model:
    """The model of a file's text, perhaps with other populations or no events. Its tables are in a folder."""
    changes = ({} if positive is None else {"positive": positive}) | ({} if events else {"events": None})
    return _build(_read(text), folder, changes)


def format_suffix(path: PathLike) -> str:
    """The ending that tells a model file's format. Windows may have added .txt after it."""
    return Path(Path(path).name.lower().removesuffix(".txt")).suffix


def write_toml(model: EquationModel, path: PathLike | None) -> str:
    """See `Model.to_toml`."""
    import tomli_w

    if is_traced(model):
        raise InputError("A model cannot be written inside jit, vmap or grad, where its values are not known.")
    if path is not None and (suffix := format_suffix(path)) in (*SBML_SUFFIXES, *XPP_SUFFIXES):
        raise InputError(f"A model is written as TOML, so {path} cannot end in {suffix}. Give it the ending .toml.")
    parts = {**(source_of(model) or {}), "parameters": model.parameters, "infected": model._infected}
    parts |= {"version": VERSION, "description": "\n".join(model._program.notes), "positive": model.positive}
    parts = _plain({**parts, "initial": initial_as_written(model)})
    content = {key: parts[key] for key in (*_SETTINGS, *_TABLES) if parts.get(key) or parts.get(key) is False}
    text = tomli_w.dumps(content, multiline_strings=True)
    if len(text.encode()) > MAX_BYTES:
        raise InputError(f"The file would be larger than the limit of {MAX_BYTES / 1e6:g} MB, and could not be read.")
    if path is not None:
        write_file(path, text)
    return text


def _plain(value: Any) -> Any:
    """TOML has no None, and no arrays but lists."""
    if isinstance(value, Mapping):
        return {str(key): _plain(own) for key, own in value.items() if own is not None}
    if isinstance(value, list | tuple):
        return [_plain(own) for own in value]
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def _read(text: str) -> dict[str, Any]:
    # TOML wants quotes around a key such as β or dS/dt, which nobody expects. The text as written goes first.
    for attempt in (text, _BARE_KEY.sub(r'\1"\2"\3', text.translate(_PLAIN))):
        try:
            return tomllib.loads(attempt)
        except RecursionError:
            raise InputError("The file is nested too deeply.") from None
        except ValueError as error:
            problem = str(error)
    number = re.search(r"line (\d+)", problem)
    line = f" in {text.split(chr(10))[int(number[1]) - 1].strip()[:80]!r}" if number else ""
    raise InputError(
        f'Not valid TOML: {problem}{line}. Put equations in quotes, as in N = "r*N", and write numbers as in 0.5.'
    )


def _build(raw: dict[str, Any], folder: Path, changes: Mapping[str, Any]) -> Model:
    content = {key.strip().lower(): value for key, value in raw.items()}
    if len(content) < len(raw):
        raise InputError("A table appears twice, in different letter case.")
    if content.get("version", VERSION) not in (VERSION, str(VERSION)):
        raise InputError(
            f"The file has format version {content['version']!r}, and this ecojax reads version {VERSION}."
        )
    for key in content.keys() - {*_TABLES, *_SETTINGS}:
        raise unknown("table or setting", key, (*_TABLES, *_SETTINGS))
    if "equations" not in content:
        raise InputError("The table [equations] is missing.")
    options = {key: content[key] for key in (*_TABLES, *_OPTIONS) if key in content} | dict(changes)
    if isinstance(options.get("inputs"), dict):
        options["inputs"] = {name: with_folder(given, folder) for name, given in options["inputs"].items()}
    if isinstance(values := options.get("parameters"), dict):
        options["parameters"] = {k: with_folder(v, folder) if names_a_file(v) else v for k, v in values.items()}
    return from_equations(**{key: value for key, value in options.items() if value != {} or key == "equations"})
