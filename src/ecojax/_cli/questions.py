"""What the commands ask of a fit once it is made. Each question is checked before the fit is."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import ecojax as ej

from .._support.errors import interval
from .._support.files import save_figure
from .._support.tables import ends, table
from .._support.writing import write_file
from .options import add_forcing, span, split
from .outputs import SUMMARY_FILE, write_csv

# A forecast prints this many rows from each end, and the answers this many groups.
_ROWS_SHOWN, _MOST_GROUPS = 12, 8


class Questions(NamedTuple):
    """The parameter and range of a tipping point, the infected states of R0, and the end of a forecast; or None."""

    tipping: tuple[str, Any] | None
    infected: list[str] | None
    until: float | None


def add_questions(sub: Any) -> None:
    """Add the flags."""
    group = sub.add_argument_group("what to add to the fit")
    group.add_argument("--profile", action="store_true", help="profile-likelihood intervals")
    group.add_argument("--tipping", metavar="NAME[=LOW:HIGH]", help="the distance to a tipping point in this parameter")
    group.add_argument("--kind", default="hopf", help="the kind of tipping point (hopf)")
    group.add_argument("--r0", nargs="?", const="", metavar="STATES", help="R0, with these infected states")
    add_forcing(group)
    group.add_argument("--forecast", metavar="T", help="a forecast up to this time or date, which --csv writes")
    group.add_argument("--out", metavar="FOLDER", help="write the summary, figures, tables and JSON here")


def questions_for(options: argparse.Namespace, model: ej.Model, data: ej.Data) -> Questions:
    """The checked questions."""
    from .._inference.tipping import check_tipping
    from .._models.family import flatten
    from .._models.forcing import forcing_for
    from .._models.groups import members_of

    tipping = infected = until = None
    name, _, limits = (options.tipping or "").partition("=")
    if options.tipping is not None:
        tipping = check_tipping(model, name, options.kind), interval(name, span(limits)) if limits else None
    elif options.kind != "hopf":
        raise ej.InputError("--kind is the kind of a tipping point, so it needs --tipping.")
    if options.r0 is not None:
        family, theta = flatten(model)
        forcing_for(family, theta[None], options.forcing_period, "--r0")
        infected = members_of(split([options.r0]), model.states) or list(model._infected)
        if not infected:
            raise ej.InputError("Name the infected states, as in --r0 E,I.")
    if options.forecast is not None and (until := data.time_of(options.forecast)) <= data.times.max():
        raise ej.InputError(f"--forecast must end after the data, whose last time is {data.times.max():g}.")
    return Questions(tipping, infected, until)


def answer(fit: ej.Fit, asked: Questions, options: argparse.Namespace, folder: Path | None, summary: list[str]) -> None:
    """Print the answers, and write the figures and tables. The summary is written even if one of them fails."""

    def say(text: object) -> None:
        summary.append(f"\n{text}")
        print(summary[-1], flush=True)

    try:
        if folder:
            save_figure(fit.plot_residuals(), folder / "residuals.png")
        if options.profile:
            profiles = fit.profile([*fit.estimates, *fit._estimated_noises])
            say(profiles)
            if folder:
                save_figure(profiles.plot(), folder / "profiles.png")
        if asked.infected:
            say(_reproduction_numbers(fit, asked.infected, options.forcing_period))
        if options.csv or asked.until is not None:
            frame = _predictions(fit, asked.until)
            kept = folder / "forecast.csv" if folder and asked.until is not None else None
            for path in filter(None, (options.csv, kept)):
                write_csv(frame, path)
            if asked.until is not None:
                say(table(tuple(frame.columns), ends(frame.to_numpy().tolist(), _ROWS_SHOWN), 4))
        for path in filter(None, (options.plot, folder and folder / "fit.png")):
            save_figure(fit.plot(until=asked.until), path)
        if asked.tipping:
            say(ej.tipping_point(fit, *asked.tipping, kind=options.kind))
    finally:
        if folder:
            write_file(folder / SUMMARY_FILE, "\n".join(summary) + "\n")


def _distinct_groups(fit: ej.Fit) -> list[str]:
    """The first of the groups that share each simulation."""
    return sorted(
        {run: label for label, run in reversed(fit._likelihood.run_of.items())}.values(), key=fit.groups.index
    )


def _reproduction_numbers(fit: ej.Fit, infected: list[str], forcing_period: Any) -> str:
    """R0 with an interval that is symmetric in its logarithm."""
    import jax.numpy as jnp

    def logarithm(model: ej.Model) -> Any:
        return jnp.log(ej.reproduction_number(model, infected, forcing_period=forcing_period))

    groups, rows, notes = _distinct_groups(fit), [], dict[str, None]()
    for group in groups[:_MOST_GROUPS]:
        found = fit.propagate(logarithm, group=group)
        rows.append((f"R0 of {group}" if group else "R0", *np.exp([found.value, found.low, found.high])))
        notes |= dict.fromkeys(found.notes)
    more = [f"These are the first {_MOST_GROUPS} of {len(groups)} groups."] * (len(groups) > _MOST_GROUPS)
    doubts = ["The fit's warnings hold for this interval too."] * bool(fit.warnings)
    return "\n".join([table(("", "estimate", "95% from", "to"), rows, 4), *more, *notes, *doubts])


def _predictions(fit: ej.Fit, until: float | None) -> Any:
    """A table of the forecast, or without one of the fit at the data's times, for every group."""
    import pandas as pd

    frames, made = [], {}
    for group, run in fit._likelihood.run_of.items():
        if run not in made:
            ts = fit._times(group, True) if until is None else fit._later_times(group, until, True)
            made[run] = fit.predict(ts, group=group).to_dataframe(["column", "time"]).reset_index()
        frames.append(made[run].assign(group=group))
    frame = pd.concat(frames, ignore_index=True)
    first = ["group"] * bool(fit.data.group) + ["column", "time"] + ["date"] * ("date" in frame)
    if "date" in frame:
        frame["date"] = frame["date"].dt.round("s").astype(str)
    return frame[[*first, "expected", "low", "high", "observation_low", "observation_high"]]
