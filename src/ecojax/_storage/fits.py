"""A fit from JSON."""

import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np

from .._data.data import Data
from .._inference.covariates import driven_by
from .._inference.optimise import Optimum
from .._inference.request import make_request
from .._inference.result import Fit
from .._inference.state_space import likelihood_for
from .._models.base import Model
from .._support.errors import InputError
from .saved_model import rebuilt


def read_fit(content: Mapping[str, Any], given: Model | None) -> Fit:
    """The fit at its saved optimum, which must have the saved likelihood."""
    data, model = _data_from(content["data"]), rebuilt(content["model"], given)
    if inputs := content["request"].get("inputs"):
        model = driven_by(model, data, inputs)[0]
    likelihood = likelihood_for(model, data, make_request(model, data, {**content["request"], "signed": ()}))
    z = np.array(content["coordinates"], dtype=float)
    # JSON has null for the infinite cost of a start that failed.
    costs = np.nan_to_num(np.array(content["start_costs"], dtype=float), nan=np.inf)
    result = Fit(likelihood, Optimum(z, likelihood(z[None]).row(0), content["ok"], costs))
    if not abs(result.loglik - content["loglik"]) < 1e-2 + 1e-6 * abs(content["loglik"]):
        raise InputError(
            f"The model gives a log-likelihood of {result.loglik:g}, but {content['loglik']:g} was saved. "
            "It is not the model that was fitted."
        )
    return result


def _data_from(table: dict[str, Any]) -> Data:
    columns = {
        name: np.array(values, dtype=object if name in table["text"] else float)
        for name, values in table["columns"].items()
    }
    # A file that does not state its unit of time says it in a note.
    stated = (re.match(r"Times are (\w+)s since", note) for note in table["notes"])
    return Data(
        np.array(table["times"], dtype=float),
        columns,
        table["time"],
        tuple(table["group"]),
        table["origin"] and datetime.fromisoformat(table["origin"]),
        tuple(table["notes"]),
        time_unit=table.get("time_unit", next((match[1] for match in stated if match), None)),
        dayfirst=table.get("dayfirst"),
        since={name: np.array(times, dtype=float) for name, times in table.get("since", {}).items()},
    )
