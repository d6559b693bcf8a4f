"""Local sensitivity: exact derivatives and elasticities."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from .._models.base import Model
from .._support.errors import InputError, NumericalError
from .._support.files import PathLike, write_json
from .._support.notebook import as_html
from .._support.tables import counted, show, table
from .._support.tracing import traceable
from .derivatives import compiled_if_possible, inputs_of, real_array

# Derivatives are computed again with each input changed by up to this share.
_NUDGE = 1e-6
# They may then change by these shares of their own size, of the value, and of the typical derivative.
_OF_THEMSELVES, _OF_THE_VALUE, _OF_THE_TYPICAL = 0.1, 1e-3, 1e-9
# A table or a figure shows this many parameters.
MOST_RANKED = 40


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """The result of `sensitivity`. Each entry has the shape of the function's value, and then that of its array.

    Attributes:
        value: The function's value.
        derivatives: d value / d parameter, by name.
        elasticities: d log value / d log parameter, by name. Zero where the value and its change are both zero.
        second: If asked for, the second derivatives, as in `second["r", "K"]`.
        reliable: False for the entries of the value whose derivatives do not exist or mean nothing.
        mode: "forward" or "reverse".
        notes: The reason for any entry that is not reliable.
    """

    value: Any
    derivatives: dict[str, Any]
    elasticities: dict[str, Any]
    second: dict[tuple[str, str], Any] | None
    reliable: Any
    mode: str
    notes: tuple[str, ...]
    _entries: dict[str, list[str]] = field(default_factory=dict)

    def _by_entry(self, arrays: dict[str, Any]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name, array in arrays.items():
            columns = np.reshape(array, (*np.shape(self.value), -1))
            found |= {entry: columns[..., k] for k, entry in enumerate(self._entries.get(name, [name]))}
        return found

    def _ranked(self) -> list[tuple[str, float, float]]:
        """For each number its derivative and elasticity, at the entry of the value where the elasticity is largest."""
        rows, derivatives = [], self._by_entry(self.derivatives)
        for name, elasticity in self._by_entry(self.elasticities).items():
            k = np.argmax(np.nan_to_num(np.abs(elasticity)))
            rows.append((name, float(np.ravel(derivatives[name])[k]), float(np.ravel(elasticity)[k])))
        return sorted(rows, key=lambda row: -np.nan_to_num(abs(row[2])))

    def to_dataframe(self) -> Any:
        """The ranked table, as pandas."""
        import pandas as pd

        return pd.DataFrame(self._ranked(), columns=["parameter", "derivative", "elasticity"]).set_index("parameter")

    def to_json(self, path: PathLike | None = None) -> str:
        """The JSON text, which is also written to `path` if that is given."""
        fields = ("value", "derivatives", "elasticities", "reliable", "notes", "mode")
        second = self.second and [[*names, values] for names, values in self.second.items()]
        content = {name: getattr(self, name) for name in fields} | {"second": second, "entries": self._entries}
        return write_json("sensitivity", 1, content, path)

    def plot(self, ax: Any = None, *, ts: Any = None) -> Any:
        """Draw the elasticities as a tornado chart, or for a value over the times `ts` as curves. Returns the axes."""
        from .._plotting.sensitivities import plot_local

        return plot_local(self, ax, ts)

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        head = (
            f"value {show(self.value, 10)}"
            if np.ndim(self.value) == 0
            else f"The value has shape {np.shape(self.value)}. Each row is for the entry with the largest elasticity."
        )
        rows = self._ranked()
        more = [f"and {len(rows) - MOST_RANKED} more, which to_dataframe() has"] * (len(rows) > MOST_RANKED)
        return "\n".join(
            [head, table(("parameter", "derivative", "elasticity"), rows[:MOST_RANKED]), *more, *self.notes]
        )


def sensitivity(
    fn: Callable[[Model], Any], model: Model, parameters: Sequence[str] | None = None, *, second: bool = False
) -> Sensitivity:
    """Exact derivatives and elasticities of any result.

    >>> import ecojax as ej
    >>> found = ej.sensitivity(lambda m: m.gamma / m.delta, ej.models.LotkaVolterra())
    >>> [round(float(found.elasticities[name]), 9) for name in ("gamma", "delta")]
    [1.0, -1.0]

    Args:
        fn: A JAX function of the model that returns a number or an array.
        model: The model.
        parameters: The names to differentiate by, which may be arrays or entries such as "A[0,1]". By default every
            parameter, and also each initial state, as "S(0)", if the result depends on `model.initial`.
        second: Whether to give second derivatives too.
    """
    if not callable(fn) or isinstance(fn, Model):
        raise InputError("sensitivity takes a function of a model first: sensitivity(fn, model).")
    inputs = inputs_of(model, parameters)

    def of(values: dict[str, Any]) -> Any:
        return real_array(fn(model.replace(values)))

    # Tracing alone gives the shape, unless the function searches. A failure then also raises its own message.
    try:
        size = jax.eval_shape(of, inputs).size
    except (InputError, jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        size = of(inputs).size
    mode = "reverse" if size < sum(v.size for v in inputs.values()) else "forward"
    jacobian = jax.jacrev if mode == "reverse" else jax.jacfwd
    both = compiled_if_possible(jacobian(lambda values: (of(values),) * 2, has_aux=True), inputs)
    derivatives, value = both(inputs)
    if np.isnan(value).all():
        # A plain call raises the message of whatever has failed.
        of(inputs)
        raise NumericalError("The function has no value at this model.")
    reliable = _is_steady(both, inputs, derivatives, value)
    notes = []
    if not reliable.all():
        where = ""
        if value.ndim:
            first = show(np.argwhere(~reliable)[0])
            where = f" of {(~reliable).sum()} of {counted(value.size, 'entry', 'entries')}, from index {first} on,"
        notes.append(
            f"The derivatives{where} do not exist or mean nothing: they change entirely when the inputs change by "
            "one part in a million. That happens at a fold, at a repeated eigenvalue, and far along a chaotic orbit."
        )
        warnings.warn(notes[0], stacklevel=2)
    numbers = model._numbers
    starts = [name for name in inputs if numbers.find(name).parameter is None]
    shows_starts = parameters is not None or any(np.nan_to_num(derivatives[name]).any() for name in starts)
    names = [name for name in inputs if shows_starts or name not in starts]
    with np.errstate(all="ignore"):
        changes = {name: derivatives[name] * inputs[name] for name in names}
        elasticities = {
            name: np.where(c == 0, 0.0, c / value.reshape(value.shape + (1,) * inputs[name].ndim))[()]
            for name, c in changes.items()
        }
    return Sensitivity(
        value=value[()],
        derivatives={name: derivatives[name][()] for name in names},
        elasticities=elasticities,
        second=_second_derivatives(of, inputs, names) if second else None,
        reliable=reliable[()],
        mode=mode,
        notes=tuple(notes),
        _entries={name: numbers.entries(numbers.find(name)) for name in names if inputs[name].ndim},
    )


def _second_derivatives(
    of: Callable[[dict[str, Any]], Any], inputs: dict[str, np.ndarray], names: Sequence[str]
) -> dict[tuple[str, str], Any]:
    """Those of a function of all the inputs, in each pair of some."""
    chosen = {name: inputs[name] for name in names}
    hessian = jax.jacfwd(jax.jacfwd(lambda values: of({**inputs, **values})))
    with traceable():
        nested = compiled_if_possible(hessian, chosen)(chosen)
    return {(a, b): nested[a][b][()] for a in names for b in names}


def _is_steady(
    both: Callable[..., Any], inputs: dict[str, np.ndarray], derivatives: dict[str, np.ndarray], value: np.ndarray
) -> np.ndarray:
    """Whether each entry's derivatives stay much the same when all inputs are nudged, one way and the other."""

    def scaled(slopes: dict[str, np.ndarray]) -> np.ndarray:
        return np.concatenate([(slopes[name] * v).reshape(*value.shape, -1) for name, v in inputs.items()], axis=-1)

    random, here = np.random.default_rng(0), scaled(derivatives)
    direction = {name: random.choice([-1, 1], v.shape) * random.uniform(0.3, 1, v.shape) for name, v in inputs.items()}
    steady = np.isfinite(here).all(axis=-1)
    for sign in (1, -1):
        try:
            there = scaled(both({name: v * (1 + sign * _NUDGE * direction[name]) for name, v in inputs.items()})[0])
        except NumericalError:
            return np.zeros(value.shape, dtype=bool)
        # A derivative that passes through zero changes entirely too, so a change counts only beside the value itself.
        allowed = _OF_THEMSELVES * np.abs(here).max(axis=-1) + _OF_THE_VALUE * np.abs(value)
        steady &= np.abs(there - here).max(axis=-1) <= allowed + _OF_THE_TYPICAL * np.nanmedian(np.abs(here))
    return np.asarray(steady)
