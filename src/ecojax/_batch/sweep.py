"""Any function of a model, over many values."""

import dataclasses
import inspect
import warnings
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.scalars import tracing_for
from .._graph.adapter import Traced
from .._integration.solve import first_pass
from .._models.base import Model
from .._models.family import split
from .._models.names import resolve
from .._support.arrays import Floats, Scalar, Vector
from .._support.errors import InputError, whole_number
from .._support.randomness import key_data
from .._support.solves import SOLVE_MARK
from .._support.tables import counted
from .._support.tracing import on_host, traceable
from .engine import Controls, run
from .job import Layout, Results, agree
from .mapper import Mapper
from .points import Points
from .store import FAILED_SOLVES

# Two versions of the solver can differ by this share after a long run through deep troughs.
_OTHER_DIGITS = 1e-4
_MOST_REPLICATES = 100_000_000
_FAILURES = (
    "{} of {} failed and have NaN. A comparison with NaN is False, so leave them out of any share. "
    "A plain call at one of them says why it failed."
)


def named_arrays(result: Any, prefix: str = "") -> dict[str, Floats]:
    """The arrays in a function's result. Nested ones are named as in "gradient.r"."""
    if isinstance(result, Model):
        result = result.parameters
    elif isinstance(result, eqx.Module):
        fields = {
            f.name: getattr(result, f.name)
            for f in dataclasses.fields(result)
            if not f.name.startswith("_") and not f.metadata.get("static")
        }
        result = {
            **({"value": result.value} if hasattr(result, "value") else {}),
            **{k: v for k, v in fields.items() if not isinstance(v, Model)},
        }
    if isinstance(result, Mapping):
        return {
            k: v
            for name, part in result.items()
            for k, v in named_arrays(part, f"{prefix}.{name}" if prefix else str(name)).items()
        }
    try:
        return {prefix or "value": jnp.asarray(result)}
    except (TypeError, ValueError):
        raise InputError(
            f"The function must return an array or a dict of arrays, but {prefix or 'it'} is a {type(result).__name__}."
        ) from None


def _key_of_point(data: jax.Array, number: Scalar) -> jax.Array:
    return jax.random.fold_in(jax.random.wrap_key_data(data), jnp.asarray(number).astype(np.uint32))


def _takes(fn: Callable[..., Any], count: int) -> bool:
    """Whether a function accepts so many arguments, as far as it says."""
    try:
        inspect.signature(fn).bind(*range(count))
    except TypeError:
        return False
    except ValueError:
        pass
    return True


@dataclasses.dataclass
class FunctionJob:
    """`fn` of the model at each row of values, of which there are `count` in all.

    The rows in which a simulation asks for the hybrid solver are run again, by a program that has it. If the
    options have the data of a "key", a row ends with its number, and `fn` also gets a key that is made from both.
    """

    fn: Callable[..., Any]
    model: Model
    names: tuple[str, ...]
    lanes: int | None = None
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    count: int = 1
    _mappers: dict[bool, Mapper] = dataclasses.field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_mappers": {}}

    @cached_property
    def _shared(self) -> tuple[Any, ...]:
        key = self.options.get("key")
        return split(self.model)[1], self.model._initial, None if key is None else np.array(key, np.uint32)

    def mapper(self, is_first: bool = True) -> Mapper:
        if is_first not in self._mappers:
            fn, names, family, following = self.fn, self.names, split(self.model)[0], self.model._following

            def one(shared: Any, row: Vector) -> Any:
                model = family.build(shared[0])._with_initial(shared[1], following)
                keys = [] if shared[2] is None else [_key_of_point(shared[2], row[-1])]
                with first_pass(is_first) as wishes:
                    return OrderedDict(named_arrays(fn(model.replace(dict(zip(names, row))), *keys))), wishes

            def with_solves(shared: Any, row: Vector) -> Any:
                (results, wishes), solves = traced.with_arguments_of(SOLVE_MARK, shared, row)
                return results, solves, wishes

            width = len(names) + ("key" in self.options)
            with traceable(), tracing_for(self.count):
                traced = Traced(one, self._shared, np.zeros(width))
            self._mappers[is_first] = Mapper(with_solves, self._shared, np.zeros(width), self.lanes, count=self.count)
        return self._mappers[is_first]

    def prepare(self) -> None:
        self.mapper().prepare()

    def layout(self) -> Layout:
        results, solves, _ = self.mapper().shapes
        failures = {FAILED_SOLVES: ((len(solves),), np.dtype(bool))} if solves else {}
        return {name: (array.shape, np.dtype(array.dtype)) for name, array in results.items()} | failures

    def __call__(self, rows: np.ndarray) -> Results:
        results, again = self._run(rows, is_first=True)
        if again.any():
            results = {name: np.array(values) for name, values in results.items()}
            for name, values in self._run(rows[again], is_first=False)[0].items():
                results[name][again] = values
        return results

    def _run(self, rows: np.ndarray, is_first: bool) -> tuple[Results, np.ndarray]:
        """The results, and the rows that ask for the hybrid solver."""
        results, solves, wishes = self.mapper(is_first)(self._shared, rows)
        # Under `vmap` one solve has several members.
        are_ok = [ok.reshape(len(rows), -1).all(axis=1) for ok in solves]
        failures = {FAILED_SOLVES: ~np.column_stack(are_ok)} if solves else {}
        return {**results, **failures}, np.any(wishes, axis=0)

    def resembles(self, old: Results, new: Results) -> np.ndarray:
        return agree(old, new, _OTHER_DIGITS)

    def without_failures(self, results: Results, shape: tuple[int, ...]) -> tuple[Results, int]:
        """The results of points of some shape, with NaN for what came from a failed solve, and how many points failed.

        A comparison with NaN is False, which would pass for an answer. A function that has looked at `ok` knows that.
        """
        results = dict(results)
        failures = results.pop(FAILED_SOLVES, np.zeros((*shape, 0), bool))
        traced, first_flag = self.mapper().traced, len(results)
        for solve in np.flatnonzero(failures.any(axis=tuple(range(len(shape))))).tolist():
            is_unguarded = traced.unguarded_uses(first_flag + solve)
            gives_ok = traced.repeats_result(first_flag + solve)
            for name, is_affected in zip(results, is_unguarded):
                values = results[name]
                # Where `ok` is a result too, truth values and counts keep their type.
                if is_affected and (values.dtype.kind in "fc" or not gives_ok):
                    failed = failures[..., solve].reshape(shape + (1,) * (values.ndim - len(shape)))
                    if values.dtype.kind in "fc":
                        # Where some of its floats are NaN, a result shows for itself which members have failed.
                        failed = failed & ~np.isnan(values).any(tuple(range(len(shape), values.ndim)), keepdims=True)
                    results[name] = np.where(failed, np.nan, values)
        return results, int((failures.any(axis=-1) | _has_only_nan(results, shape)).sum())


def _has_only_nan(results: Results, shape: tuple[int, ...]) -> np.ndarray:
    """The points at which every float is NaN, as after a solve that failed inside a loop."""
    floats = [values.reshape(*shape, -1) for values in results.values() if values.dtype.kind in "fc" and values.size]
    if not any(np.isnan(values[..., 0]).any() for values in floats):
        return np.zeros(shape, bool)
    return np.all([np.isnan(values).all(axis=-1) for values in floats], axis=0)


def sweep(
    fn: Callable[..., Any],
    model: Model,
    grid: Any = None,
    *,
    samples: Any = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    lanes: int | None = None,
    key: Any = None,
    replicates: int | None = None,
    **controls: Unpack[Controls],
) -> Any:
    """Run a function of a model at many values, on all cores and devices, and return an `xarray.Dataset`.

    A point at which a solve fails has NaN, and leaves the others as they are. `attrs["failed"]` counts such points.

    >>> import ecojax as ej
    >>> model = ej.models.LotkaVolterra()
    >>> ej.sweep(lambda m: {"prey": m.gamma / m.delta}, model, {"gamma": [0.5, 1.0], "delta": [0.1]})["prey"].values
    array([[ 5.],
           [10.]])

    Args:
        fn: A JAX function of the model. It returns a dict of arrays, one array, or a result such as a `HopfPoint`.
        model: The model that supplies all other values.
        grid: Values for each of some parameters, of which every combination is run. A name such as "S(0)" varies
            `model.initial`.
        samples: Points to run as they are: a mapping of equally long lists, a DataFrame, or a list of mappings.
        dims: Names for the axes of array results, as in `{"ys": ("t", "state")}`. "state" gets the states as labels.
        lanes: The width of each `vmap`. By default 16 on a CPU, and on a GPU up to 32,768.
        key: A JAX random key, or a seed. The function is then called as `fn(model, key)`, with a key for each point
            that depends only on this one and the point's place in the sweep.
        replicates: How often to run each point, with other keys. The result gets an axis "replicate".
        **controls: `store`, a folder in which to keep finished chunks, and from which the same call resumes; `client`,
            a Dask client whose workers do the work; `chunk_size`, the points in one task; and `progress`.
    """
    found = run_sweep(fn, model, grid, samples, dims, lanes, key, replicates, controls)
    if found.attrs["failed"]:
        warnings.warn(found.attrs["notes"], stacklevel=2)
    return found


def run_sweep(
    fn: Callable[..., Any],
    model: Model,
    grid: Any = None,
    samples: Any = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    lanes: int | None = None,
    key: Any = None,
    replicates: int | None = None,
    controls: Controls | None = None,
) -> Any:
    """`sweep`, for a caller that reports the failed points itself."""
    if not callable(fn) or isinstance(fn, Model):
        raise InputError("sweep takes a function of a model first: sweep(fn, model, grid).")
    if key is None and (replicates is not None or _takes(fn, 2) and not _takes(fn, 1)):
        raise InputError("A sweep of random runs needs a key, as in key=jax.random.key(0).")
    if key is not None and not _takes(fn, 2):
        raise InputError("With key=, the function must take a model and a key, as in lambda m, key: ...")
    replicates = None if replicates is None else whole_number("replicates", replicates, 1, _MOST_REPLICATES)
    points = Points(model, grid, samples, replicates, numbered=key is not None)
    options = {} if key is None else {"key": np.asarray(key_data(key)).tolist()}
    lanes = None if lanes is None else whole_number("lanes", lanes)
    job = FunctionJob(fn, on_host(model), points.names, lanes, options, points.count)
    shapes = {name: shape for name, (shape, _) in job.layout().items() if name != FAILED_SOLVES}
    axes = {name: tuple(f"{name}_axis{k}" for k in range(len(shape))) for name, shape in shapes.items()}
    for name, given in (dims or {}).items():
        given = (given,) if isinstance(given, str) else tuple(given)
        if len(given) != len(axes[resolve("result", name, axes)]):
            own = counted(len(axes[name]), "axis", "axes")
            raise InputError(f"{name} has {own} for each point, but dims names {len(given)}.")
        axes[name] = given
    if clash := axes.keys() & {*points.names, *points.dims}:
        raise InputError(f"The result {min(clash)!r} has the name of something that is swept. Rename the result.")
    for name, shape in shapes.items():
        if clash := {*axes[name]} & {*points.names, *points.dims}:
            raise InputError(f"An axis of {name} is called {min(clash)!r}, like something that is swept. Rename it.")
        if any(axis == "state" and length != len(model.states) for axis, length in zip(axes[name], shape)):
            raise InputError(f"{name} has the shape {shape}, so its axis 'state' does not run over the model's states.")

    def label(results: Results) -> Any:
        import xarray as xr

        results, failed = job.without_failures(results, points.shape)
        variables = {name: ((*points.dims, *axes[name]), values) for name, values in results.items()}
        states = {"state": list(model.states)} if any("state" in names for names in axes.values()) else {}
        notes = {"notes": _FAILURES.format(failed, counted(points.count, "point"))} if failed else {}
        return xr.Dataset(variables, {**points.coords, **states}, {"failed": failed, **notes})

    return run(job, points, label, **(controls or {}))
