"""Model files."""

import re
import tomllib
from pathlib import Path
from typing import Any

from .._support.errors import InputError, unknown
from .._support.files import PathLike, decode, read_bytes
from .base import Model, starting_state
from .building import from_equations
from .inputs import with_folder
from .parameter_tables import names_a_file

VERSION = 1
MAX_BYTES = 1_000_000
_TABLES = (
    *("equations", "parameters", "initial", "definitions", "memory"),
    *("inputs", "events", "indices", "noise", "history"),
)
_SETTINGS = ("version", "positive", "states", "infected", "name", "description")
# What word processors put in place of the plain characters that TOML needs.
_PLAIN = str.maketrans(
    {"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'", "−": "-", "\xa0": " ", "\u202f": " ", "\u200b": ""}
)
_BARE_KEY = re.compile(r"^([ \t]*)([^\s=#\"'\[.][^\s=#\".]*)([ \t]*=)", re.MULTILINE)


def load_model(path: PathLike) -> Model:
    """Read a model from a TOML file.

    The tables are the arguments of `from_equations`: `[equations]`, `[parameters]`, and optionally `[initial]`,
    `[definitions]`, `[indices]`, `[memory]`, `[inputs]`, `[noise]`, `[history]` and `[[events]]`. Above them can stand
    `positive`, `states`, `infected`, `name`, `description` and `version = 1`. Other files are looked for beside the
    model file.
    """
    content = read_bytes(path, MAX_BYTES)
    guessed = False
    try:
        text, guessed = decode(content)
        return _build(_read(text), Path(path).expanduser().parent)
    except InputError as error:
        raise InputError(f"{path}{' (which is not UTF-8: save it as that)' * guessed}: {error}") from None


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


def _build(raw: dict[str, Any], folder: Path) -> Model:
    content = {key.strip().lower(): value for key, value in raw.items()}
    if len(content) < len(raw):
        raise InputError("A table appears twice, in different letter case.")
    if content.get("version", VERSION) != VERSION:
        raise InputError(
            f"The file has format version {content['version']!r}, and this ecojax reads version {VERSION}."
        )
    for key in content.keys() - {*_TABLES, *_SETTINGS}:
        raise unknown("table or setting", key, (*_TABLES, *_SETTINGS))
    if "equations" not in content:
        raise InputError("The table [equations] is missing.")
    options = {key: content[key] for key in (*_TABLES, "positive", "states", "infected") if key in content}
    if isinstance(options.get("inputs"), dict):
        options["inputs"] = {name: with_folder(given, folder) for name, given in options["inputs"].items()}
    if isinstance(values := options.get("parameters"), dict):
        options["parameters"] = {k: with_folder(v, folder) if names_a_file(v) else v for k, v in values.items()}
    model = from_equations(**{key: value for key, value in options.items() if value != {} or key == "equations"})
    if model.initial is not None:
        starting_state(model, None, "[initial]")
    return model
