"""The command data, and the flags with which it and fit read a file."""

from __future__ import annotations

import argparse
import operator
import re
from pathlib import Path
from typing import Any

import ecojax as ej

from .._support.files import save_figure
from .options import command, number, several, split, write_csv

_COMPARISONS = {
    "<=": operator.le,
    ">=": operator.ge,
    "!=": operator.ne,
    "==": operator.eq,
    "=": operator.eq,
    "<": operator.lt,
    ">": operator.gt,
}


def add_commands(commands: Any) -> None:
    """Add this file's command."""
    add_reading(command(commands, "data", data, "plot", "csv", model=False))


def add_reading(sub: Any) -> None:
    """Add the file, and the flags for reading it."""
    sub.add_argument("file", metavar="FILE", help="a table of observations, or lynx-hare for the built-in counts")
    group = sub.add_argument_group("reading the file")
    group.add_argument("--time", metavar="COLUMN", help="the column of times or dates")
    several(group, "--group", "COLUMN", "a column that tells replicates or sites apart")
    several(group, "--where", "CONDITION", "keep the rows where, for example, 'week>0' or site=A")
    several(group, "--cumulative", "COLUMN", "a column of running totals, to be turned into new counts")
    group.add_argument("--long", metavar="NAMES,VALUES", help="the two columns of a long table, or no")
    group.add_argument("--missing", action="append", metavar="TEXT", help="a further spelling of a missing value")
    several(group, "--text", "COLUMN", "a column to keep as text")
    group.add_argument("--decimal", choices=(".", ","), help="the decimal mark")
    group.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 03/04/2020 has its day first")
    group.add_argument("--time-unit", default="day", metavar="UNIT", help="what dates are counted in (day)")
    group.add_argument("--origin", metavar="DATE", help="the date at time zero")
    group.add_argument("--header", type=int, metavar="LINE", help="the line with the names, or 0 if there is none")
    several(group, "--skip", "LINES", "lines to leave out")
    group.add_argument("--delimiter", metavar="CHARACTER")
    group.add_argument("--encoding", metavar="NAME")
    group.add_argument("--sheet", metavar="NAME")


def read(options: argparse.Namespace) -> ej.Data:
    """The rows of the file that the flags ask for."""
    if options.file == "lynx-hare" and not Path(options.file).exists():
        table = ej.datasets.lynx_hare()
    else:
        same = (
            "time",
            "group",
            "missing",
            "text",
            "decimal",
            "dayfirst",
            "time_unit",
            "origin",
            "header",
            "delimiter",
            "encoding",
            "sheet",
            "cumulative",
        )
        long: Any = options.long and options.long != "no" and tuple(split([options.long]))
        table = ej.read_data(
            options.file,
            long=long,
            skip=[int(number(line)) for line in split(options.skip)],
            **{name: getattr(options, name) for name in same},
        )
    for condition in options.where:
        parts = re.fullmatch(r"\s*(.+?)\s*(<=|>=|!=|==|=|<|>)\s*(.+?)\s*", condition)
        if not parts:
            raise ej.InputError(f"Expected a condition such as 'week>0', not {condition!r}.")
        column = table[parts[1]]
        table = table.select(_COMPARISONS[parts[2]](column, number(parts[3]) if column.dtype == float else parts[3]))
    return table


def data(options: argparse.Namespace) -> None:
    """Print what is read from a data file."""
    if Path(options.file).resolve() in [Path(path).resolve() for path in (options.csv, options.plot) if path]:
        raise ej.InputError(f"{options.file} is the input, and will not be overwritten.")
    table = read(options)
    print(table, "", table.to_dataframe().to_string(max_rows=10, max_cols=8, index=False), sep="\n")
    if options.csv:
        write_csv(table.to_dataframe(), options.csv)
    if options.plot:
        save_figure(table.plot(), options.plot)
