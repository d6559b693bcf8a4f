"""The Lyapunov spectrum."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.kernels import compiled
from .._integration.accuracy import accuracy_for
from .._integration.coordinates import Arguments, LogField, enter, leave
from .._integration.failures import MESSAGES
from .._integration.saving import Method, Status, integrate
from .._models.base import Model, starting_state
from .._models.family import Family, split
from .._support.arrays import Flag, Floats, Scalar, State, Vector
from .._support.errors import InputError, positive_number
from .._support.tables import table
from .._support.tracing import is_single, is_traced, nan_unless, raise_on_failure

_BLOCKS = 20


class Spectrum(eqx.Module):
    """Lyapunov exponents.

    Attributes:
        exponents: The exponents, largest first, per unit of time.
        stderr: Their standard errors, from the scatter among 20 stretches of the run.
        ok: Whether the integration succeeded.
    """

    exponents: Vector
    stderr: Vector
    ok: Flag

    def __repr__(self) -> str:
        if not is_single(self):
            return f"Lyapunov spectra, shape {self.exponents.shape}"
        return table(("exponent", "standard error"), zip(np.asarray(self.exponents), np.asarray(self.stderr)), 4)


def lyapunov(model: Model, x0: Any, duration: float, *, transient: float | None = None, rtol: float = 1e-8) -> Spectrum:
    """The Lyapunov spectrum along the trajectory from x0. A positive exponent means chaos.

    Works under `jit` and `vmap`. It has no derivative, because that of a chaotic average does not converge.

    Args:
        model: The model.
        x0: The initial state. None stands for `model.initial`.
        duration: The time to average over.
        transient: The time to discard first. By default a fifth of `duration`.
        rtol: The error allowed in each step.
    """
    family, leaves = split(model)
    duration = duration if is_traced(duration) else positive_number("duration", duration)
    transient = duration / 5 if transient is None else transient
    if not is_traced(transient) and not transient >= 0:
        raise InputError(f"transient must not be negative, but it is {transient}.")
    result, status = _spectrum(
        family, leaves, starting_state(model, x0), duration, 1.0 * transient, positive_number("rtol", rtol)
    )
    raise_on_failure(result, status, MESSAGES)
    return result


@dataclass(frozen=True)
class _Frame:
    """The state, an orthonormal frame Q, and the logarithmic growth along it. Q turns by Q'JQ's lower part."""

    base: LogField

    def for_series(self, args: Arguments, unroll: bool) -> None:
        return None

    def context(self, y: State, args: Arguments) -> Any:
        return self.base.context(y[: self.base.family.n], args._replace(fixed=args.fixed[0]))

    def __call__(self, t: Scalar, y: State, args: Arguments, context: Any) -> Floats:
        family, (log, units) = self.base.family, args.fixed
        n, (*leaves, origin) = family.n, args.numbers
        frame = y[n:-n].reshape(n, n)
        slopes = (
            jax.jacfwd(family.rates_of, 2)(leaves, origin + t, leave(y[:n] + context, log))
            * units[None]
            / units[:, None]
        )
        within = frame.T @ slopes @ frame
        turn = jnp.tril(within, -1)
        return jnp.concatenate(
            [
                self.base(t, y[:n], args._replace(fixed=log), context),
                (frame @ (turn - turn.T)).ravel(),
                jnp.diag(within),
            ]
        )


@compiled(static=1)
def _spectrum(family: Family, *numbers: Any) -> tuple[Spectrum, Floats]:
    leaves, x0, duration, transient, rtol = jax.lax.stop_gradient(numbers)
    n, start = family.n, enter(family, leaves, x0, jnp.zeros(()), duration)
    accuracy = accuracy_for(start, rtol, max_steps=1e7)
    extra = jnp.ones(n * n + n)
    accuracy = accuracy._replace(
        absolute=jnp.append(accuracy.absolute, 10 * rtol * extra), relative=jnp.append(accuracy.relative, 0 * extra)
    )
    units = jnp.where(x0 != 0, jnp.abs(x0), jnp.max(jnp.abs(x0)) + jnp.all(x0 == 0))

    def stretch(carry: Any, span: Floats) -> tuple[Any, Floats]:
        t, y, frame, status = carry
        whole = jnp.concatenate([y, frame.ravel(), jnp.zeros(n)])
        (whole,), new = integrate(
            _Frame(LogField(family)),
            Method(),
            whole,
            Arguments((*leaves, t), (start.log, units)),
            span[None] * (status == Status.OK),
            accuracy,
        )
        return (
            t + span,
            whole[:n],
            jnp.linalg.qr(whole[n:-n].reshape(n, n))[0],
            jnp.where(status == Status.OK, new, status),
        ), whole[-n:]

    generic = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    spans = jnp.append(transient, jnp.full(_BLOCKS, duration / _BLOCKS))
    (*_, status), growth = jax.lax.scan(stretch, (jnp.zeros(()), start.y, generic, jnp.zeros((), int)), spans)
    rates = growth[1:] * _BLOCKS / duration
    order = jnp.argsort(-rates.mean(axis=0))
    return Spectrum(
        *nan_unless(
            status == Status.OK, (rates.mean(axis=0)[order], rates.std(axis=0, ddof=1)[order] / np.sqrt(_BLOCKS))
        ),
        status == Status.OK,
    ), status
