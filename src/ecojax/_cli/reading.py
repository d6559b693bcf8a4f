"""The command data, and the flags with which it and fit read a file."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import ecojax as ej

from .._support.files import save_figure
from .options import command, number, several, split
from .outputs import write_csv

# The flags that go to read_data as they are.
_PASSED_ON = (
    *("group", "missing", "text", "decimal", "dayfirst", "time_unit", "origin", "weeks", "clock", "midnight"),
    *("header", "delimiter", "encoding", "sheet", "wide", "wells", "comments"),
)


def add_commands(commands: Any) -> None:
    """Add this file's command."""
    add_reading(command(commands, "data", data, "plot", "csv", model=False))


def add_reading(sub: Any) -> None:
    """Add the file, and the flags for reading it."""
    sub.add_argument("file", metavar="FILE", help="a table of observations, or lynx-hare for the built-in counts")
    group = sub.add_argument_group("reading the file")
    group.add_argument("--time", metavar="COLUMN", help="the column of times or dates, or several as in year,week")
    several(group, "--group", "COLUMN", "a column that tells replicates or sites apart")
    several(group, "--where", "CONDITION", "keep the rows where, for example, 'week>0', 'date>=2020-03-01' or site=A")
    several(group, "--cumulative", "COLUMN", "a column of running totals, to be turned into new counts")
    group.add_argument("--long", metavar="NAMES,VALUES", help="the two columns of a long table, or no")
    group.add_argument("--missing", action="append", metavar="TEXT", help="a further spelling of a missing value")
    several(group, "--text", "COLUMN", "a column to keep as text")
    group.add_argument("--decimal", choices=(".", ","), help="the decimal mark")
    group.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 03/04/2020 has its day first")
    group.add_argument("--time-unit", metavar="UNIT", help="what dates and durations are counted in (day)")
    group.add_argument("--origin", metavar="DATE", help="the date at time zero")
    yes_or_no = argparse.BooleanOptionalAction
    group.add_argument("--weeks", metavar="CALENDAR", help="how weeks are numbered: iso, mmwr, january or running")
    group.add_argument("--clock", metavar="FORM", help="whether 12:30 is h:mm or mm:ss")
    group.add_argument("--midnight", action=yes_or_no, help="whether clock times that go back have passed midnight")
    group.add_argument("--wide", action=yes_or_no, help="whether the names of the columns are times")
    group.add_argument("--wells", action=yes_or_no, help="whether names such as A1 are the wells of a plate")
    group.add_argument("--table", metavar="NUMBER", help="which of the tables in one sheet to read, or join")
    group.add_argument("--header", type=int, metavar="LINE", help="the line with the names, or 0 if there is none")
    group.add_argument("--comments", action=yes_or_no, help="whether lines that start with #, // or %% are comments")
    several(group, "--skip", "LINES", "lines to leave out")
    group.add_argument("--delimiter", metavar="CHARACTER")
    group.add_argument("--encoding", metavar="NAME")
    group.add_argument("--sheet", metavar="NAME")


def read(options: argparse.Namespace) -> ej.Data:
    """The rows of the file that the flags ask for."""
    from .._data.conditions import parse_condition, rows_where

    conditions = [parse_condition(text) for text in options.where]
    if options.file == "lynx-hare" and not Path(options.file).exists():
        table = ej.datasets.lynx_hare()
    else:
        long: Any = options.long and options.long != "no" and tuple(split([options.long]))
        table = ej.read_data(
            options.file,
            time=options.time,
            long=long,
            skip=[int(number(line)) for line in split(options.skip)],
            table=int(options.table) if options.table and options.table.isdecimal() else options.table,
            **{name: getattr(options, name) for name in _PASSED_ON},
        )
    return rows_where(table, conditions, options.cumulative)


def data(options: argparse.Namespace) -> None:
    """Print what is read from a data file."""
    table = read(options)
    print(table, "", table.to_dataframe().to_string(max_rows=10, max_cols=8, index=False), sep="\n")
    if options.csv:
        write_csv(table.to_dataframe(), options.csv)
    if options.plot:
        save_figure(table.plot(), options.plot)
