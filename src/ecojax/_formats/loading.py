"""Reading a model file of any format."""

import re
import warnings
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from .._models.base import Model, starting_state
from .._models.equations import names_of
from .._models.files import MAX_BYTES, SBML_SUFFIXES, XPP_SUFFIXES, format_suffix, read_toml
from .._support.errors import InputError
from .._support.files import PathLike, decode, read_bytes

# No TOML has such a line outside a text.
_XPP_LINE = re.compile(r"^(par\w*|init)[ \t]+\w+=", re.MULTILINE)


def load_model(
    path: PathLike,
    *,
    parameters: Mapping[str, Any] | None = None,
    positive: bool | Sequence[str] | None = None,
    events: bool = True,
) -> Model:
    """Read a model from a file: SBML, XPPAUT's `.ode`, or else our TOML.

    The tables of a TOML file are the arguments of `from_equations`: `[equations]`, `[parameters]`, and optionally
    `[initial]`, `[definitions]`, `[indices]`, `[memory]`, `[inputs]`, `[noise]`, `[history]` and `[[events]]`. Above
    them can stand `positive`, `states`, `infected`, `outputs`, `name`, `description` and `version = 1`. Other files
    are looked for beside the model file.

    The other formats become the same kind of model. Its `notes` say what was decided on the way.

    Args:
        path: The file.
        parameters: Other values, as in `Model.replace`.
        positive: As in `from_equations`. For SBML and XPPAUT the default is worked out from the equations.
        events: False leaves out the file's events, as for R0 before a lockdown.
    """
    if not (parameters is None or isinstance(parameters, Mapping)):
        raise InputError(f"parameters must be a mapping by name, not a {type(parameters).__name__}.")
    content = read_bytes(path, MAX_BYTES)
    try:
        text, encoding = decode(content)
        model, rest = _read(text, Path(path).expanduser(), parameters or {}, positive, events)
        unusual = [name for name in names_of(model) if not name.isascii()]
        if unusual and not encoding.lower().startswith("utf"):
            warnings.warn(
                f"{path} is not Unicode, so {unusual[0]!r} was read as {encoding}. Save it as UTF-8.", stacklevel=2
            )
        if model.initial is not None:
            starting_state(model, None, "[initial]")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return model.replace(rest) if rest else model


def _read(
    text: str, path: Path, values: Mapping[str, Any], positive: Any, events: bool
) -> tuple[Model, Mapping[str, Any]]:
    """The model, and the values that are still to be put in it."""
    suffix = format_suffix(path)
    if suffix in SBML_SUFFIXES or text.lstrip().startswith("<"):
        if find_spec("libsbml") is None:
            raise InputError('Reading SBML needs python-libsbml. In the checkout: pip install ".[sbml]"')
        from .sbml import read_sbml as read
    elif suffix in XPP_SUFFIXES or suffix != ".toml" and _XPP_LINE.search(text):
        from .xpp import read_xpp as read
    else:
        return read_toml(text, path.parent, positive, events), values
    draft, rest = read(text, values, events)
    if not events:
        draft.notes.add("Any events of the file were left out, as was asked.")
    return draft.model(positive), rest
