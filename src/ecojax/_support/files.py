"""Reading users' text files and writing results, without loss."""

import io
import json
import math
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .errors import InputError
from .writing import PathLike, make_folder, refuse_planned_output, write_file

# The encodings in which spreadsheets and editors save. Among more, short files are misjudged.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
# A short file would count as binary for DOS's end of file, a terminal's colours, or a logger's padding with zeros.
_CONTROLS_TO_SPACES = bytes.maketrans(b"\x1a\x1b", b"  ")
_PADDING = bytes(4)


def read_bytes(path: PathLike, limit: int) -> bytes:
    """The file's content, unless it is larger than `limit` bytes."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not a {type(path).__name__}.")
    refuse_planned_output(path)
    try:
        with open(Path(path).expanduser(), "rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(content) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 1e6:g} MB.")
    return content


def decode(content: bytes, encoding: str | None = None) -> tuple[str, str]:
    """Text with plain line ends, and the name of its encoding, which is detected unless it is given."""
    import chardet

    errors = "strict" if encoding else "replace"
    if not encoding:
        sample = content.replace(_PADDING, b"").translate(_CONTROLS_TO_SPACES)
        encoding = chardet.detect(sample, include_encodings=_ENCODINGS, max_bytes=len(sample) + 1)["encoding"]
    if encoding is None:
        raise InputError("The file is not text: it holds zero bytes or control codes. Save it as UTF-8.")
    try:
        text = content.decode(encoding, errors).rstrip("\x00\x1a")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Examples: utf-8, cp1252, cp1250, shift_jis.") from None
    except UnicodeError as error:
        raise InputError(f"The file is not {encoding} text: {error}.") from None
    if "\x00" in text:
        raise InputError("The file is not text: it holds zero bytes.")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n"), encoding


def netcdf_name(name: str) -> str:
    """NetCDF keeps the slash for its groups, so a name has the division sign that looks the same."""
    return name.replace("/", "\u2215")


def figure_format(path: PathLike) -> str:
    """The format in which a figure is written to a path."""
    suffix = Path(path).suffix[1:].lower() or "png"
    if suffix not in ("png", "pdf", "svg"):
        from matplotlib.backend_bases import FigureCanvasBase

        if suffix not in FigureCanvasBase.get_supported_filetypes():
            raise InputError(f"A figure cannot be written as .{suffix}. Use .png, .pdf or .svg.")
    return suffix


def save_figure(drawn: Any, path: PathLike) -> Path:
    """Write a figure, or that of some axes, in the format of the path's suffix, and close it."""
    import matplotlib.pyplot as plt

    figure, target = np.ravel(drawn)[0].figure, Path(path)
    suffix = figure_format(path)
    make_folder(target.parent)
    figure.savefig(content := io.BytesIO(), format=suffix, dpi=150)
    write_file(target, content.getvalue())
    plt.close(figure)
    return target


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str | bool | int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, complex):
        return [_plain(value.real), _plain(value.imag)]
    if isinstance(value, Mapping):
        return {str(k): _plain(v) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(v) for v in value]
    return _plain(np.asarray(value).tolist())


def write_json(kind: str, version: int, content: Mapping[str, Any], path: PathLike | None) -> str:
    """Strict JSON with a format name and version. NaN is null, and a complex number is [real, imaginary]."""
    text = json.dumps({"format": f"ecojax.{kind}", "version": version, **_plain(content)}, allow_nan=False)
    if path is not None:
        write_file(path, text + "\n")
    return text


def read_json(kinds: Collection[str], version: int, path: PathLike) -> dict[str, Any]:
    """The content of a file from `write_json`, if it is of one of some kinds and no newer than `version`."""
    stored = read_bytes(path, 500_000_000)
    try:
        content = json.loads(stored)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from None
    stated = content.get("format") if isinstance(content, dict) else None
    if stated not in [f"ecojax.{kind}" for kind in kinds]:
        wanted = "result" if len(kinds) > 1 else next(iter(kinds))
        raise InputError(f'{path} is not a saved {wanted} of ecojax: its "format" is {str(stated)[:60]!r}.')
    if content.get("version") not in range(1, version + 1):
        raise InputError(
            f"{path} has format version {content.get('version')!r}, and this ecojax reads up to {version}. "
            "Upgrade ecojax."
        )
    return content
