"""The entry point: parsing, the compilation cache, and turning mistakes into one line.

No module of the command line imports JAX at its top, so that help and mistakes in the flags come at once.
"""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import ecojax as ej

from . import dynamics, fitting, overview, reading, studies
from .options import check_outputs


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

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


def _keep_compiled_code() -> None:
    """Use a cache on disk, unless JAX has one already or `ECOJAX_CACHE` is empty."""
    import jax

    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ecojax"
    folder = os.environ.get("ECOJAX_CACHE", str(default))
    if folder and not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. The exit status is 2 for a mistake, 1 for a failed computation and 130 for Ctrl-C."""
    options = parser().parse_args(arguments)
    os.environ.setdefault("MPLBACKEND", "agg")
    if arguments is None:
        _keep_compiled_code()
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            # Every result prints its own warnings.
            warnings.simplefilter("ignore")
            check_outputs(options)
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


def _in_flags(message: str, options: argparse.Namespace) -> str:
    """Point to the flags that stand for the keyword arguments in a message."""
    flags = [
        f"--{name.replace('_', '-')}" for name in vars(options) if f"{name}=" in message or f"pass {name}," in message
    ]
    return f"{message} Here that is {' or '.join(flags)}." if flags else message
