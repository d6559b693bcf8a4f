"""A simulation as users see it."""

from typing import Any, cast

import equinox as eqx
import jax
import numpy as np

from .._models.groups import columns_of, grouped, pick, total_of
from .._models.names import find
from .._support.files import PathLike, write_json
from .._support.frames import spare_name
from .._support.notebook import as_html
from .._support.tables import ends, show, table
from .._support.tracing import is_single

# A table that is printed leaves out the outputs if there are more.
_MOST_SHOWN = 6


class Trajectory(eqx.Module):
    """The result of `simulate`. `run["S"]` is one state over time, or a group with its own axes after the time.

    Attributes:
        ts: The times.
        ys: The states, one row for each time.
        log_ys: Their natural logarithms, which stay accurate where a population underflows below 1e-308.
        ok: Whether the solve succeeded. If not, the states are NaN.
        emptied: For each population, the last time at which it reached zero, or NaN if it never did.
        outputs: The model's outputs over time, by name. `run[name]` gives those too.
    """

    ts: jax.Array
    ys: jax.Array
    log_ys: jax.Array
    ok: jax.Array
    states: tuple[str, ...] = eqx.field(static=True)
    _emptied: jax.Array  # not a public field, since those are the results of a sweep of whole runs
    _outputs: Any = None
    _output_names: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def emptied(self) -> jax.Array:
        return self._emptied

    @property
    def outputs(self) -> dict[str, jax.Array]:
        return dict(zip(self._output_names, self._outputs or ()))

    def __getitem__(self, state: str) -> jax.Array:
        if (output := find(state, self._output_names)) is not None and state not in self.states:
            return self.outputs[output]
        return cast(jax.Array, pick(self.ys, self.states, state))

    def total(self, *states: str) -> Any:
        """The sum of some states and groups, or of all."""
        return total_of(self.ys, self.states, states)

    def to_dataframe(self) -> Any:
        """A pandas table with the time and one column for each state and output."""
        import pandas as pd

        columns = [spare_name("t", self.states), *self.states, *self.outputs]
        return pd.DataFrame(np.column_stack([self.ts, self.ys, *self.outputs.values()]), columns=columns)

    def to_json(self, path: PathLike | None = None) -> str:
        """The JSON text, which is also written to `path` if that is given."""
        content = {"states": self.states, "ts": self.ts, "ys": self.ys, "emptied": self.emptied}
        if self.outputs:
            content["outputs"] = self.outputs
        if ((np.asarray(self.ys) < np.finfo(float).tiny) & np.isfinite(self.log_ys)).any():
            content["log_ys"] = self.log_ys
        return write_json("trajectory", 1, content, path)

    def plot(self, ax: Any = None, *, log: bool = False, total: bool = False) -> Any:
        """Draw each state against time, or with `total` the sum of each group, and return the axes."""
        from .._plotting.series import plot_series

        return plot_series(self.ts, self.ys, self.states, ax, log, total)

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        if not is_single(self):
            return f"Trajectory of {', '.join(grouped(self.states, self.states))}, shape {self.ys.shape}"
        shown = self.outputs if len(self.outputs) <= _MOST_SHOWN else {}
        columns = {**columns_of(np.asarray(self.ys), self.states), **shown}
        rows = table(("t", *columns), ends(np.column_stack([self.ts, *columns.values()]).tolist()))
        times = zip(self.states, np.asarray(self.emptied))
        return "\n".join([rows, *(f"{name} reached zero at t = {show(t)}." for name, t in times if np.isfinite(t))])
