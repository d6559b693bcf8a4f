"""Opening any JSON file of ecojax."""

import importlib
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from .._models.base import Model
from .._support.errors import InputError
from .._support.files import PathLike, read_json

if TYPE_CHECKING:
    from .._inference.result import Fit

VERSION = 1
# The module and the function that read each format. A module is loaded only for its own formats.
_READERS = {
    "fit": ("fits", "read_fit"),
    "trajectory": ("orbits", "read_trajectory"),
    "cycle": ("orbits", "read_cycle"),
    "orbit_diagram": ("orbits", "read_orbit_diagram"),
    "equilibria": ("steady", "read_equilibria"),
    "fluctuations": ("steady", "read_fluctuations"),
    "next_generation": ("steady", "read_next_generation"),
    "reproduction_number": ("steady", "read_seasonal_number"),
    "point": ("points", "read_point"),
    "diagram": ("diagrams", "read_diagram"),
    "curve": ("diagrams", "read_curve"),
    "portrait": ("diagrams", "read_portrait"),
    "sensitivity": ("studies", "read_sensitivity"),
    "indices": ("studies", "read_indices"),
    "map": ("studies", "read_map"),
    "report": ("studies", "read_report"),
}


def load_result(path: PathLike, model: Model | None = None) -> Any:
    """Read a result that `to_json` or a command's `--json` wrote, as the object that wrote it.

    It prints, plots and gives its tables from the file alone. `refine`, `curve` and `cycles_at` go on from it too,
    after solving for it again.

    Args:
        path: The file.
        model: An instance of the model's class, if that is the user's own. The file holds no code.
    """
    return _load(path, model, _READERS)


def load_fit(path: PathLike, model: Model | None = None) -> "Fit":
    """Read a fit that `Fit.to_json` or `ecojax fit` wrote. Nothing is optimised again.

    Args:
        path: The file.
        model: An instance of the model's class, if that is the user's own. The file holds no code.
    """
    return _load(path, model, ["fit"])


def _load(path: PathLike, model: Model | None, kinds: Collection[str]) -> Any:
    content = read_json(kinds, VERSION, path)
    module, function = _READERS[content["format"].removeprefix("ecojax.")]
    read = getattr(importlib.import_module(f"{__package__}.{module}"), function)
    try:
        return read(content, model)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(f"{path} is damaged: {type(error).__name__} {error}.") from None
