"""Trajectories."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx

from .._compilation.kernels import compiled
from .._models.base import Model, starting_state
from .._models.family import Family, split
from .._models.names import resolve
from .._support.arrays import Floats, State, Vector
from .._support.errors import InputError, positive_number
from .._support.files import PathLike, write_json
from .._support.tables import ends, table
from .._support.tracing import floats, is_single, is_traced, nan_unless, raise_on_failure
from .coordinates import Arguments, LogField, enter, leave
from .flow import Method, Status, accuracy_for, flow

MESSAGES: dict[int, str] = {
    Status.NOT_FINITE: "The rates are not finite at the initial state. Look for a division by zero or the log of zero.",
    Status.STEP_UNDERFLOW: (
        "The step size shrank to nothing: the solution blows up, the rates stop being finite, or a population reaches "
        "zero in finite time. If a state should pass below zero, build the model with positive=False."
    ),
    Status.TOO_MANY_STEPS: (
        'The solver ran out of steps. If the model is stiff, pass solver="stiff"; otherwise raise max_steps.'
    ),
    Status.NEGATIVE: (
        "A population that starts at zero is driven negative. If that is meant, build the model with positive=False."
    ),
    Status.OVERFLOW: "A state grows past the largest float, 1e308.",
}
MOST_UNROLLED = 6


class Trajectory(eqx.Module):
    """The result of `simulate`. `run["S"]` is one state over time.

    Attributes:
        ts: The times.
        ys: The states, one row for each time.
        log_ys: Their natural logarithms, which stay accurate where a population underflows below 1e-308.
        ok: Whether the solve succeeded. If not, the states are NaN.
    """

    ts: jax.Array
    ys: jax.Array
    log_ys: jax.Array
    ok: jax.Array
    states: tuple[str, ...] = eqx.field(static=True)

    def __getitem__(self, state: str) -> jax.Array:
        return self.ys[..., self.states.index(resolve("state", state, self.states))]

    def to_dataframe(self) -> Any:
        """A pandas table with the time and one column for each state."""
        import pandas as pd

        return pd.DataFrame(np.column_stack([self.ts, self.ys]), columns=["t", *self.states])

    def to_json(self, path: PathLike | None = None) -> str:
        """The JSON text, which is also written to `path` if that is given."""
        return write_json("trajectory", 1, {"states": self.states, "ts": self.ts, "ys": self.ys}, path)

    def plot(self, ax: Any = None, *, log: bool = False) -> Any:
        """Draw each state against time, and return the axes."""
        from .._plotting.series import plot_series

        return plot_series(self.ts, self.ys, self.states, ax, log)

    def __repr__(self) -> str:
        if not is_single(self):
            return f"Trajectory of {', '.join(self.states)}, shape {self.ys.shape}"
        return table(("t", *self.states), ends(np.column_stack([self.ts, self.ys]).tolist()))


def simulate(
    model: Model,
    x0: Any,
    ts: Any,
    *,
    rtol: float = 1e-10,
    atol: float | None = None,
    solver: Any = "default",
    max_step: float | None = None,
    max_steps: int = 1_000_000,
) -> Trajectory:
    """Integrate a model from the state x0 at time ts[0]. Works under `jit`, `vmap`, `grad` and `jacfwd`.

    >>> import ecojax as ej
    >>> run = ej.simulate(ej.models.NajiMustafa(lam=0.02), [10, 10, 10], [0, 500])
    >>> print(f"{run['I'][-1]:.3g}")
    6.52e-64

    Args:
        model: The model.
        x0: The initial state, as a sequence or a mapping by name. None stands for `model.initial`.
        ts: The times to report, in increasing order.
        rtol: The relative error allowed in each step, however small a population is.
        atol: The absolute error allowed in a signed state. By default it follows the size of x0.
        solver: "default" (explicit, order 8), "stiff" (Kvaerno's implicit method of order 5), or an adaptive Diffrax
            solver.
        max_step: The longest step. Set it below the length of any brief pulse of forcing.
        max_steps: The number of steps after which the solve fails.
    """
    family, leaves = split(model)
    x0, ts = starting_state(model, x0), _times(ts)
    limits = {"rtol": rtol, "atol": atol, "max_step": max_step, "max_steps": max_steps}
    limits = {k: v if is_traced(v) else positive_number(k, v) for k, v in limits.items() if v is not None}
    # Unrolling pays in a batch, and a batch is always traced. A plain call prefers to compile quickly.
    method = choose_method(solver, unroll=family.n <= MOST_UNROLLED and is_traced(leaves, x0))
    present = method.unroll and not is_traced(x0) and bool(np.all(family.signed | (x0 > 0)))
    run, status = _simulate(family, method, present, leaves, x0, ts, limits)
    raise_on_failure(run, status, MESSAGES)
    return run


def choose_method(solver: Any, unroll: bool = False) -> Method:
    """The method that a user's `solver` argument asks for."""
    if isinstance(solver, diffrax.AbstractAdaptiveSolver):
        if isinstance(solver, diffrax.AbstractImplicitSolver) and not isinstance(solver.root_finder.rtol, float):
            return Method(eqx.tree_at(lambda s: s.root_finder, solver, _stage_solver()))
        return Method(solver)
    if solver is None or solver == "default":
        return Method(None, unroll)
    if solver == "stiff":
        return Method(diffrax.Kvaerno5(root_finder=_stage_solver()))
    raise InputError(
        f'solver must be "default", "stiff" or an adaptive Diffrax solver such as diffrax.Tsit5(), not {solver!r}.'
    )


def _stage_solver() -> Any:
    return diffrax.VeryChord(rtol=1e-9, atol=1e-9, norm=optx.rms_norm)


def _times(ts: Any) -> Floats:
    ts = floats("ts", ts)
    if ts.ndim != 1 or not ts.size:
        raise InputError("ts must be a sequence of times that begins with the initial time, such as [0, 100].")
    if not is_traced(ts) and not (np.isfinite(ts).all() and (np.diff(ts) >= 0).all()):
        raise InputError("ts must be finite and in increasing order.")
    return ts


@compiled(static=3)
def _simulate(
    family: Family, method: Method, present: bool, leaves: Any, x0: State, ts: Vector, limits: dict[str, Any]
) -> tuple[Trajectory, Floats]:
    start = enter(family, leaves, x0, ts[0], ts[-1] - ts[0], present)
    accuracy = accuracy_for(start, **limits)
    args = Arguments((*leaves, ts[0]), None if present else start.log)
    us, status = flow(LogField(family), method, start.y, args, ts - ts[0], accuracy)
    ys = jnp.where((ts == ts[0])[:, None] & (x0 == 0)[None] & start.log[None], x0[None], leave(us, start.log[None]))
    ys = ys.at[0].set(x0)
    population = ~family.signed[None]
    negative = jnp.any(population & (ys < -1e4 * accuracy.absolute[None])) | jnp.any((x0 < 0) & ~family.signed)
    status = jnp.select(
        [status != Status.OK, negative, ~jnp.all(jnp.isfinite(ys)), jnp.any(jnp.diff(ts) < 0)],
        [status, Status.NEGATIVE, Status.OVERFLOW, Status.NOT_FINITE],
        Status.OK,
    )
    ys = jnp.where(population & (ys < 0), 0.0, ys)
    plain = jnp.where(ys > 0, jnp.log(jnp.where(ys > 0, ys, 1.0)), jnp.where(ys == 0, -jnp.inf, jnp.nan))
    ys, logs = nan_unless(status == Status.OK, (ys, jnp.where(start.log[None] & (ts > ts[0])[:, None], us, plain)))
    return Trajectory(jnp.asarray(ts), ys, logs, status == Status.OK, family.states), status
