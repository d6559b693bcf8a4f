"""The entry point: parsing, and turning each mistake or warning into one line.

No module of the command line imports JAX at its top, so that help and mistakes in the flags come at once.
"""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any, NoReturn, TextIO

import ecojax as ej

from .._support.writing import planning_to_write
from . import dynamics, fitting, overview, reading, studies
from .disk_cache import keep_compiled_code
from .outputs import all_outputs, check_outputs


class _Once(argparse.Action):
    """A flag with one value. argparse would silently keep the last of several."""

    def __call__(self, parser: argparse.ArgumentParser, options: argparse.Namespace, value: Any, *_: Any) -> None:  # type: ignore[override]
        given = vars(options).setdefault("_given", set())
        if self.dest in given:
            parser.error(f"{self.option_strings[0]} is given twice. Give it once, with commas between several values")
        given.add(self.dest)
        setattr(options, self.dest, value)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self.register("action", None, _Once)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See {self.prog} --help.\n")


def parser() -> argparse.ArgumentParser:
    """The parser of all commands. Each sets `run`."""
    top = _Parser(prog="ecojax", description="Equilibria, bifurcations, cycles, sweeps and fits for population models.")
    top.add_argument("--version", action="version", version=f"ecojax {ej.__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for module in (overview, dynamics, studies, reading, fitting):
        module.add_commands(commands)
    return top


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. The exit status is 2 for a mistake, 1 for a failed computation and 130 for Ctrl-C."""
    options = parser().parse_args(arguments)
    os.environ.setdefault("MPLBACKEND", "agg")
    if arguments is None:
        keep_compiled_code()
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(errors="backslashreplace")
    try:
        check_outputs(options)
        with _reporting_warnings(options), planning_to_write(all_outputs(options)):
            options.run(options)
    except (ej.InputError, ej.NumericalError) as error:
        print(f"ecojax {options.command}: {_in_flags(str(error).splitlines()[0], options)}", file=sys.stderr)
        return 2 if isinstance(error, ej.InputError) else 1
    except KeyboardInterrupt as stop:
        print(f"ecojax {options.command}: interrupted. {str(stop).partition(' They are in this')[0]}", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        if os.environ.get("ECOJAX_TRACEBACK"):
            raise
        cause = f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')[:300]}"
        print(f"ecojax {options.command}: stopped by {cause}. ECOJAX_TRACEBACK=1 shows where.", file=sys.stderr)
        return 1
    return 0


class _Transcript(io.StringIO):
    """What is printed, which also goes on to the real output."""

    def __init__(self, output: TextIO) -> None:
        super().__init__()
        self._output = output

    def write(self, text: str) -> int:
        self._output.write(text)
        return super().write(text)

    def flush(self) -> None:
        self._output.flush()


@contextmanager
def _reporting_warnings(options: argparse.Namespace) -> Iterator[None]:
    """End with a line for each warning that no printed result has repeated."""
    with warnings.catch_warnings(record=True) as caught, redirect_stdout(_Transcript(sys.stdout)) as transcript:
        warnings.simplefilter("always", UserWarning)
        try:
            yield
        finally:
            printed = transcript.getvalue()
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                if not all(sentence in printed for sentence in message.split(". ")):
                    print(f"ecojax {options.command}: warning: {_in_flags(message, options)}", file=sys.stderr)


def _in_flags(message: str, options: argparse.Namespace) -> str:
    """Point to the flags that stand for the keyword arguments in a message."""
    flags = [
        f"--{name.replace('_', '-')}" for name in vars(options) if f"{name}=" in message or f"pass {name}," in message
    ]
    return f"{message} Here that is {' or '.join(flags)}." if flags else message
