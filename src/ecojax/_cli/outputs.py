"""The files that a command writes, and their checks before the work."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable
from itertools import combinations
from pathlib import Path
from typing import Any

import ecojax as ej

from .._support.files import figure_format, save_figure
from .._support.writing import PathLike, is_same_file, write_file

# What --out holds: the fit itself, and the answers about it, of which the summary is always written.
FIT_FILE = "fit.json"
SUMMARY_FILE = "summary.txt"
ANSWER_FILES = (SUMMARY_FILE, "fit.png", "residuals.png", "profiles.png", "forecast.csv")


def named_outputs(options: argparse.Namespace) -> list[Path]:
    """The files that a command's flags name for writing."""
    given = (getattr(options, flag, None) for flag in ("plot", "json", "csv", "netcdf", "toml"))
    return [Path(path).expanduser() for path in given if path]


def all_outputs(options: argparse.Namespace) -> list[Path]:
    """Those, and the files that it may write or remove in the folder of --out."""
    names = {"fit": (FIT_FILE, *ANSWER_FILES), "report": ANSWER_FILES}.get(options.command, ())
    in_folder = [Path(options.out).expanduser() / name for name in names] if names and options.out else []
    return [*named_outputs(options), *in_folder]


def check_outputs(options: argparse.Namespace) -> None:
    """Refuse a file that could not be written, before the work that it is for."""
    made = getattr(options, "out", None)
    for path in all_outputs(options):
        will_have_folder = bool(made) and path.parent.resolve() == Path(str(made)).expanduser().resolve()
        if not (path.parent.is_dir() or will_have_folder):
            raise ej.InputError(f"Cannot write {path}: its folder does not exist.")
        if path.is_dir():
            raise ej.InputError(f"Cannot write {path}: it is a folder.")
        if path.parent.is_dir() and not os.access(path if path.exists() else path.parent, os.W_OK):
            raise ej.InputError(f"Cannot write {path}: it is write-protected.")
    for first, second in combinations(named_outputs(options), 2):
        # Names that differ only in case are one file on macOS and Windows.
        if str(first.resolve()).casefold() == str(second.resolve()).casefold() or is_same_file(first, second):
            raise ej.InputError("Two outputs have the same file name.")
    if getattr(options, "plot", None):
        figure_format(options.plot)


def remove_earlier_answers(folder: Path) -> None:
    """Remove what an earlier command wrote to a folder about another fit."""
    if (folder / SUMMARY_FILE).is_file():
        for name in ANSWER_FILES:
            (folder / name).unlink(missing_ok=True)


def write_csv(frame: Any, path: PathLike) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a quote in front."""

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell

    write_file(path, frame.map(inert).rename(columns=inert).to_csv(index=False))


def deliver(result: Any, options: argparse.Namespace, draw: Callable[[], Any] | None = None) -> None:
    """Print a result, and write the files that were asked for."""
    print(result)
    if getattr(options, "json", None):
        result.to_json(options.json)
    if getattr(options, "csv", None):
        write_csv(result.to_dataframe(), options.csv)
    if getattr(options, "plot", None):
        save_figure((draw or result.plot)(), options.plot)
