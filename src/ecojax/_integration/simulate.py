"""Trajectories."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._compilation.kernels import Effort, compiled
from .._models.base import Model, starting_state
from .._models.family import Family, split
from .._models.names import resolve
from .._support.arrays import Count, Flag, Floats, Mask, State, Vector
from .._support.errors import InputError, positive_number
from .._support.files import PathLike, write_json
from .._support.tables import ends, table
from .._support.tracing import choose, floats, is_single, is_traced, namespace, nan_unless, on_host, raise_on_failure
from .accuracy import accuracy_for
from .coordinates import Arguments, LogField, Start, enter, leave, start_for
from .flow import flow
from .lifting import LIFTED_BELOW, doubts_lift, has_tiny_parameter
from .polynomials import Piece
from .saving import Method, Progress, Status, begin, save
from .stepping import Place, Stepper, degree_of, repays_unrolling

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
    Status.TOO_RARE: (
        "A population is below 1e-117, where the rates can depend on it only through ratios. These depend on its size, "
        "through a logarithm, a small power or a tiny parameter. End the run earlier, or measure it in smaller units."
    ),
}
# The save times that a plain call hands to the solver at once.
_BLOCK = 1024
# A population is negative if it lies this many absolute errors below zero.
_BELOW_ZERO = 1e4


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
        solver: "default" (Taylor's method, or Runge–Kutta of order 8 where the equations have no series), "stiff"
            (Kvaerno's implicit method of order 5), or an adaptive Diffrax solver.
        max_step: The longest step. Set it below the length of any brief pulse of forcing.
        max_steps: The number of steps after which the solve fails.
    """
    family, leaves = split(model)
    x0, ts = starting_state(model, x0), _times(ts)
    limits = {"rtol": rtol, "atol": atol, "max_step": max_step, "max_steps": max_steps}
    limits = {k: v if is_traced(v) else positive_number(k, v) for k, v in limits.items() if v is not None}
    if is_traced(leaves, x0, ts, limits):
        # Unrolling pays in a batch, and a batch is always traced.
        method = choose_method(solver, unroll=is_traced(leaves, x0) and repays_unrolling(family))
        present = method.unroll and not is_traced(x0) and bool(np.all(family.signed | (x0 > 0)))
        return _traced(family, method, present, leaves, x0, ts, limits)
    run, status = _plain(family, choose_method(solver), leaves, np.asarray(x0), np.asarray(ts), limits)
    raise_on_failure(run, status, MESSAGES)
    return jax.device_put(run)


def choose_method(solver: Any, unroll: bool = False) -> Method:
    """The method that a user's `solver` argument asks for."""
    if solver is None or isinstance(solver, str) and solver == "default":
        return Method(None, unroll)
    from .solver import diffrax_solver

    return Method(diffrax_solver(solver))


def _times(ts: Any) -> Floats:
    ts = floats("ts", ts)
    if ts.ndim != 1 or not ts.size:
        raise InputError("ts must be a sequence of times that begins with the initial time, such as [0, 100].")
    if not is_traced(ts) and not (np.isfinite(ts).all() and (np.diff(ts) >= 0).all()):
        raise InputError("ts must be finite and in increasing order.")
    return ts


def _first_interval(ts: Vector) -> Floats:
    """The time until a state is first reported, beside whose value then a seed must be negligible."""
    xp, elapsed = namespace(ts), ts - ts[0]
    return xp.where(elapsed > 0, elapsed, elapsed[-1]).min()


class _Solved(NamedTuple):
    """The coordinates at the save times, which of them are logarithms, their absolute errors, and the status."""

    us: Floats
    log: Mask
    absolute: State
    status: Count


@compiled(static=3)
def _traced(
    family: Family, method: Method, present: bool, leaves: Any, x0: State, ts: Vector, limits: dict[str, Any]
) -> Trajectory:
    start = enter(family, leaves, x0, ts[0], _first_interval(ts), present)
    accuracy = accuracy_for(start, **limits)
    args = Arguments((*leaves, ts[0]), None if present else start.log)
    us, status = flow(LogField(family), method, start.y, args, ts - ts[0], accuracy)
    return _trajectory(family, leaves, x0, ts, _Solved(us, start.log, accuracy.absolute, status))[0]


def _plain(
    family: Family, method: Method, leaves: Any, x0: State, ts: Vector, limits: dict[str, Any]
) -> tuple[Trajectory, Count]:
    """The times go in blocks of one length, so that any number of them shares one compilation."""
    zero, n = np.zeros(()), family.n
    coefficients = np.zeros((degree_of(family) + 1, n))
    progress = Progress(Place(zero, np.zeros(n), zero), zero, np.zeros((), int), Piece(zero, zero, zero, coefficients))
    blocks = np.pad(ts, (0, -len(ts) % _BLOCK), "edge").reshape(-1, _BLOCK)
    found: list[Floats] = []
    limits = {name: float(value) for name, value in limits.items()}
    start = start_for(family, leaves, x0, ts[0], _first_interval(ts))
    for block in blocks:
        progress, solved = on_host(
            _block(family, method, leaves, start, ts[[0, -1]], limits, not found, progress, block)
        )
        found.append(solved.us)
    with np.errstate(all="ignore"):
        return _trajectory(family, leaves, x0, ts, solved._replace(us=np.concatenate(found)[: len(ts)]))


@compiled(static=2, effort=Effort.SOME)
def _block(
    family: Family,
    method: Method,
    leaves: Any,
    start: Start,
    span: Vector,
    limits: dict[str, Any],
    is_first: Flag,
    progress: Progress,
    ts: Vector,
) -> tuple[Progress, _Solved]:
    origin, horizon = span[0], span[1] - span[0]
    args = Arguments((*leaves, origin), start.log)
    stepper = Stepper.of(LogField(family), False, args, accuracy_for(start, **limits))
    progress = choose(is_first, begin(stepper, start.y, horizon), progress)
    progress, us = save(stepper, method.solver, progress, ts - origin, horizon)
    return progress, _Solved(us, start.log, stepper.accuracy.absolute, progress.status)


def _trajectory(family: Family, leaves: Any, x0: State, ts: Vector, solved: _Solved) -> tuple[Trajectory, Count]:
    """The densities from the coordinates, and the status after checking them."""
    xp, (us, log, absolute, status) = namespace(solved), solved
    is_seed = (ts == ts[0])[:, None] & (x0 == 0)[None] & log[None]
    ys = xp.where(is_seed | (np.arange(len(ts)) == 0)[:, None], x0[None], leave(us, log[None]))
    population = ~family.signed[None]
    negative = xp.any(population & (ys < -_BELOW_ZERO * absolute[None])) | xp.any((x0 < 0) & ~family.signed)
    has_stopped = (status == Status.NOT_FINITE) | (status == Status.STEP_UNDERFLOW)
    is_lifted = xp.any(log[None] & (us < LIFTED_BELOW))
    too_rare = is_lifted & (has_stopped & doubts_lift(family) | has_tiny_parameter(leaves))
    status = xp.select(
        [too_rare, status != Status.OK, negative, ~xp.all(xp.isfinite(ys)), xp.any(xp.diff(ts) < 0)],
        [Status.TOO_RARE, status, Status.NEGATIVE, Status.OVERFLOW, Status.NOT_FINITE],
        Status.OK,
    )
    ys = xp.where(population & (ys < 0), 0.0, ys)
    plain = xp.where(ys > 0, xp.log(xp.where(ys > 0, ys, 1.0)), xp.where(ys == 0, -xp.inf, xp.nan))
    ys, logs = nan_unless(status == Status.OK, (ys, xp.where(log[None] & (ts > ts[0])[:, None], us, plain)))
    return Trajectory(xp.asarray(ts), ys, logs, status == Status.OK, family.states), status
