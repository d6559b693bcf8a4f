"""Loading a saved fit."""

from datetime import datetime
from typing import Any

import numpy as np

from .. import models, terms
from .._data.data import Data
from .._models.base import Model
from .._models.building import from_equations
from .._support.errors import InputError
from .._support.files import PathLike, read_json
from .covariates import driven_by
from .likelihood import Likelihood, Quadratic
from .optimise import Optimum
from .request import make_request
from .result import VERSION, Fit


def load_fit(path: PathLike, model: Model | None = None) -> Fit:
    """Read a fit that `Fit.to_json` or `ecojax fit` wrote. Nothing is optimised again.

    Args:
        path: The file.
        model: An instance of the model's class, if that is the user's own. The file holds no code.
    """
    content = read_json("fit", VERSION, path)
    try:
        table = content["data"]
        columns = {
            name: np.array(v, dtype=object if name in table["text"] else float) for name, v in table["columns"].items()
        }
        origin = table["origin"] and datetime.fromisoformat(table["origin"])
        data = Data(
            np.array(table["times"], dtype=float),
            columns,
            table["time"],
            tuple(table["group"]),
            origin,
            tuple(table["notes"]),
        )
        model = _rebuilt(content["model"], model)
        if inputs := content["request"].get("inputs"):
            model = driven_by(model, data, inputs)[0]
        likelihood = Likelihood(model, data, make_request(model, data, {**content["request"], "signed": ()}))
        z, costs = (
            np.array(content["coordinates"], dtype=float),
            np.nan_to_num(np.array(content["start_costs"], dtype=float), nan=np.inf),
        )
        result = Fit(likelihood, Optimum(z, Quadratic(*(v[0] for v in likelihood(z[None]))), content["ok"], costs))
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


def _rebuilt(recipe: dict[str, Any], given: Model | None) -> Model:
    if given is None and "equations" in recipe:
        options = {name: recipe[name] for name in ("definitions", "memory", "positive", "states")}
        options |= {name: recipe[name] for name in ("inputs", "events", "indices") if name in recipe}
        given = from_equations(recipe["equations"], recipe["parameters"], **options)
    elif given is None:
        functions = {k: v for k, v in recipe["options"].items() if isinstance(v, str)}
        if recipe["class"] not in models.__all__ or not set(functions.values()) <= set(terms.__all__):
            raise InputError(
                f"The fit is of the class {recipe['class']}, which the file cannot hold. Pass an instance as model=."
            )
        given = getattr(models, recipe["class"])(
            **{**recipe["options"], **{k: getattr(terms, v) for k, v in functions.items()}}
        )
    return given.replace(recipe["parameters"], initial=recipe["initial"])
