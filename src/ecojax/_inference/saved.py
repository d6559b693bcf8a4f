"""Saving a fit, and loading it."""

import re
from datetime import datetime
from typing import Any

import numpy as np

from .. import models, terms
from .._data.data import Data
from .._models.base import Model
from .._models.building import from_equations
from .._models.recipes import recipe
from .._support.errors import InputError
from .._support.files import PathLike, read_json, write_json
from .covariates import driven_by
from .optimise import Optimum
from .request import make_request
from .result import Fit
from .state_space import likelihood_for

VERSION = 1
_RESULTS = ("estimates", "stderr", "noise", "process_noise", "loglik", "aic", "bic", "ok", "unidentified", "warnings")


def save_fit(fit: Fit, path: PathLike | None) -> str:
    """See `Fit.to_json`."""
    data, likelihood = fit.data, fit._likelihood
    content = {name: getattr(fit, name) for name in (*_RESULTS, "origins")}
    content["data"] = {
        name: getattr(data, name)
        for name in ("time", "group", "times", "columns", "notes", "time_unit", "dayfirst", "since")
    }
    content["data"]["text"] = [name for name, values in data.columns.items() if values.dtype != float]
    content["data"]["origin"] = data.origin and data.origin.isoformat()
    content |= {"model": recipe(likelihood.model), "request": likelihood.request}
    content |= {"coordinates": fit._optimum.z, "start_costs": fit._optimum.costs}
    return write_json("fit", VERSION, content, path)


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


def load_fit(path: PathLike, model: Model | None = None) -> Fit:
    """Read a fit that `Fit.to_json` or `ecojax fit` wrote. Nothing is optimised again.

    Args:
        path: The file.
        model: An instance of the model's class, if that is the user's own. The file holds no code.
    """
    content = read_json("fit", VERSION, path)
    try:
        data, model = _data_from(content["data"]), _rebuilt(content["model"], model)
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
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(f"{path} is damaged: {type(error).__name__} {error}.") from None
    return result


def _rebuilt(saved: dict[str, Any], given: Model | None) -> Model:
    if given is None and "equations" in saved:
        options = {name: saved[name] for name in ("definitions", "memory", "positive", "states")}
        optional = ("inputs", "events", "indices", "noise", "history", "outputs")
        options |= {name: saved[name] for name in optional if name in saved}
        given = from_equations(saved["equations"], saved["parameters"], **options)
        formulas, memories = saved.get("start_formulas", {}), saved.get("following_memories", ())
        if formulas or memories:
            numbers = dict(zip(given.states, saved["initial"]))
            initial = {state: value for state, value in numbers.items() if state not in memories} | formulas
            return from_equations(saved["equations"], saved["parameters"], initial=initial, **options)
    elif given is None:
        functions = {k: v for k, v in saved["options"].items() if isinstance(v, str)}
        if saved["class"] not in models.__all__ or not set(functions.values()) <= set(terms.__all__):
            raise InputError(
                f"The fit is of the class {saved['class']}, which the file cannot hold. Pass an instance as model=."
            )
        given = getattr(models, saved["class"])(
            **{**saved["options"], **{k: getattr(terms, v) for k, v in functions.items()}}
        )
    is_default = given.initial is not None and np.array_equal(given.initial, saved["initial"])
    return given.replace(saved["parameters"], initial=None if is_default else saved["initial"])
