"""A folder of finished chunks, from which an interrupted sweep resumes.

It holds `sweep.json`, which says what is being computed; a NetCDF file `chunk-FIRST-LAST.nc` for each finished run of
points; and `result.nc`, the whole labelled result, once there is one.
"""

import io
import json
import operator
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._support.errors import InputError
from .._support.files import PathLike, netcdf_name, read_json, write_json
from .._support.writing import SCRATCH_PREFIX, make_folder, write_file

VERSION = 1
# Raise this when a change moves the last digits of results. A store without it has the number 1.
NUMERICS = 4
# The result that says which of a point's solves failed. It describes the others, and a store need not have it.
FAILED_SOLVES = "failed solves"


class Store:
    """Opening a store only reads it.

    Attributes:
        program: What identifies the code that its results come from. A store need not say.
    """

    def __init__(self, path: PathLike, identity: Mapping[str, Any]) -> None:
        self.path, self.identity = Path(path).expanduser(), identity
        self._manifest = self.path / "sweep.json"
        self._numerics = NUMERICS
        self.program: dict[str, str] = {}
        if self._manifest.exists():
            known, wanted = (
                read_json(["sweep"], VERSION, self._manifest),
                json.loads(write_json("sweep", VERSION, identity, None)),
            )
            for key in identity:
                if not (_same_model if key == "model" else operator.eq)(known.get(key), wanted[key]):
                    self.refuse(key)
            self._numerics, self.program = known.get("numerics", 1), known.get("program", {})
        elif self.path.exists() and not (
            self.path.is_dir() and all(p.name.startswith(SCRATCH_PREFIX) for p in self.path.iterdir())
        ):
            raise InputError(f"{path} exists and is not a sweep's store. It was left as it is. Choose another path.")

    @property
    def has_same_numerics(self) -> bool:
        """False if it was begun by a version whose results have other last digits."""
        return self._numerics == NUMERICS

    def refuse(self, what: str) -> None:
        """Say that the store belongs to something else."""
        raise InputError(
            f"The store {self.path} belongs to a sweep with a different {what}. It was left as it is. "
            "Choose another path, or delete it."
        )

    def chunks(self) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        """The first point and the results of each finished chunk. One that cannot be read is computed again."""
        import xarray as xr

        for file in sorted(self.path.glob("chunk-*.nc")):
            if match := re.fullmatch(r"chunk-(\d+)-\d+\.nc", file.name):
                try:
                    chunk = xr.load_dataset(file, engine="h5netcdf")
                    names = list(self.identity["job"]["outputs"])
                    if FAILED_SOLVES in chunk:
                        names.append(FAILED_SOLVES)
                    yield int(match[1]), {name: chunk[netcdf_name(name)].values for name in names}
                except (OSError, ValueError, KeyError):
                    continue

    def begin(self, program: Mapping[str, str]) -> None:
        """Make the folder and its description, for a program that gives what it holds."""
        make_folder(self.path)
        if program != self.program:
            content = {**self.identity, "numerics": self._numerics, "program": program}
            write_json("sweep", VERSION, content, self._manifest)

    def add(self, first: int, values: Mapping[str, np.ndarray], results: Mapping[str, np.ndarray]) -> None:
        """Write one chunk, with the swept values as its coordinates."""
        import xarray as xr

        count = len(next(iter(results.values())))
        variables = {
            name: (("point", *(f"{name}_axis{k}" for k in range(v.ndim - 1))), v) for name, v in results.items()
        }
        coords = {"point": np.arange(first, first + count), **{name: ("point", v) for name, v in values.items()}}
        write_dataset(xr.Dataset(variables, coords), self.path / f"chunk-{first:012d}-{first + count - 1:012d}.nc")


def check_names(swept: Collection[str], results: Collection[str]) -> None:
    """Refuse names that a chunk's file could not tell apart."""
    names = [*swept, *results, "point"]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"A store has its own use for the name {repeated[0]!r}. Rename that parameter or result.")


def _same_model(known: Any, wanted: dict[str, Any]) -> bool:
    """A store may lack the parameters that are named by a path, and may list a parameter among the options."""
    if not isinstance(known, dict) or not isinstance(known.get("parameters"), dict):
        return False
    old, new = ({**model.get("options", {}), **model["parameters"]} for model in (known, wanted))
    new = {name: value for name, value in new.items() if name in old or name.isidentifier() or "equations" in wanted}
    numbers = {"options": None, "parameters": None}
    return old == new and {**known, **numbers} == {**wanted, **numbers}


def write_dataset(dataset: Any, path: PathLike) -> None:
    """Write a NetCDF file, whole or not at all."""
    from xarray.backends import H5NetCDFStore

    dataset = dataset.rename({name: netcdf_name(name) for name in {*dataset.variables, *dataset.dims} if "/" in name})
    # HDF5 crashes the process if a write fails, so it writes to memory. `to_netcdf` would ask any Dask cluster for a
    # lock on that, and fail.
    with H5NetCDFStore.open(content := io.BytesIO(), mode="w", lock=False) as file:
        dataset.assign_attrs(format="ecojax.sweep", version=VERSION).dump_to_store(file)
    write_file(path, content.getbuffer())
