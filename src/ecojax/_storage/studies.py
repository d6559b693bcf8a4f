"""Sensitivities, maps and the reports on papers, from JSON."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._models.base import Model
from .._papers.report import Claim, Report
from .._sensitivity.indices import Indices
from .._sensitivity.local import Sensitivity
from .arrays import by_name, real_array


def read_sensitivity(content: Mapping[str, Any], given: Model | None) -> Sensitivity:
    """The result of `sensitivity`."""
    value, derivatives = real_array(content["value"]), by_name(content["derivatives"])
    shapes = {name: np.shape(array)[np.ndim(value) :] for name, array in derivatives.items()}
    # The first files do not name the entries of arrays.
    numbered = {
        name: [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]
        for name, shape in shapes.items()
        if shape
    }
    second = content.get("second")
    return Sensitivity(
        value=value,
        derivatives=derivatives,
        elasticities=by_name(content["elasticities"]),
        second=second and {(first, other): real_array(values) for first, other, values in second},
        reliable=np.array(content["reliable"], bool)[()],
        mode=content.get("mode", "unknown"),
        notes=tuple(content["notes"]),
        _entries=content.get("entries", numbered),
    )


def read_indices(content: Mapping[str, Any], given: Model | None) -> Indices:
    """The result of a global method."""
    intervals = {
        measure: {name: (real_array(low), real_array(high)) for name, (low, high) in ends.items()}
        for measure, ends in content["intervals"].items()
    }
    return Indices(
        method=content["method"],
        measures={measure: by_name(values) for measure, values in content["measures"].items()},
        intervals=intervals,
        level=content["level"],
        evaluations=content["evaluations"],
        missing=content["missing"],
        notes=tuple(content["notes"]),
    )


def read_map(content: Mapping[str, Any], given: Model | None) -> Any:
    """The dataset that `ecojax sweep --json` wrote."""
    import xarray as xr

    def array_of(record: Mapping[str, Any]) -> np.ndarray:
        values = np.array(record["data"])
        # Only floats can be null.
        return values.astype(float) if values.dtype == object else values

    def variables(records: Mapping[str, Any]) -> dict[str, Any]:
        return {name: (record["dims"], array_of(record)) for name, record in records.items()}

    return xr.Dataset(variables(content["data_vars"]), variables(content["coords"]), content["attrs"])


def read_report(content: Mapping[str, Any], given: Model | None) -> Report:
    """The result of `reproduce`."""
    return Report(content["paper"], tuple(Claim(**claim) for claim in content["claims"]), None)
