"""Saving a fit."""

import re
from dataclasses import replace

from .._data.data import Data
from .._models.recipes import saved_recipe
from .._support.files import PathLike, write_json
from .likelihood import Likelihood
from .result import Fit
from .setup import expressions_of

VERSION = 1
_RESULTS = ("estimates", "stderr", "noise", "process_noise", "loglik", "aic", "bic", "ok", "unidentified", "warnings")


def save_fit(fit: Fit, path: PathLike | None) -> str:
    """See `Fit.to_json`."""
    data, likelihood = used_part(fit._likelihood), fit._likelihood
    content = {name: getattr(fit, name) for name in (*_RESULTS, "origins")}
    content["data"] = {
        name: getattr(data, name)
        for name in ("time", "group", "times", "columns", "notes", "time_unit", "dayfirst", "since")
    }
    content["data"]["text"] = [name for name, values in data.columns.items() if values.dtype != float]
    content["data"]["origin"] = data.origin and data.origin.isoformat()
    content |= {"model": saved_recipe(likelihood.model), "request": likelihood.request}
    content |= {"coordinates": fit._optimum.z, "start_costs": fit._optimum.costs}
    return write_json("fit", VERSION, content, path)


def used_part(likelihood: Likelihood) -> Data:
    """The data without the columns that the fit never read. A saved fit is passed on, and those may be private."""
    data, request = likelihood.data, likelihood.request
    used = {*data.group, *request["observe"], *request["trials"].values()}
    used |= {column for column, _ in request["inputs"].values()}
    used |= {*expressions_of(likelihood.model, data, request).from_columns.values()}
    return replace(
        data,
        columns={name: values for name, values in data.columns.items() if name in used},
        since={name: times for name, times in data.since.items() if name in used},
        # A note can quote a cell of such a column, or a line of the file that was passed over.
        notes=tuple(note for note in data.notes if _quoted_in(note) <= {*used, data.time}),
    )


def _quoted_in(note: str) -> set[str]:
    return {text for _, text in re.findall(r"""(?<!\w)(['"])(.*?)\1(?!\w)""", note)}
