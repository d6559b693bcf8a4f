"""The Lyapunov spectrum."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.kernels import compiled
from .._integration.accuracy import accuracy_for
from .._integration.coordinates import Arguments, LogField, Start, enter
from .._integration.failures import MESSAGES
from .._integration.hybrid.equations import Equations
from .._integration.hybrid.flow import flow
from .._integration.saving import Method, Status, integrate
from .._models.algebra import refuse_drive
from .._models.base import Model
from .._models.delays import refuse_delays
from .._models.family import Family, split
from .._models.hybrid import is_hybrid
from .._models.regions import switch_in_words
from .._models.restarting import started_at
from .._models.switching import switching_of
from .._support.arrays import Count, Flag, Floats, Matrix, Scalar, Vector
from .._support.errors import InputError, positive_number
from .._support.notebook import as_html
from .._support.tables import table
from .._support.tracing import is_single, is_traced, nan_unless, raise_on_failure
from .frames import HybridFrame, SmoothFrame

# The run is cut into stretches, whose scatter gives the standard errors. Each may take so many steps.
_BLOCKS, _MOST_STEPS = 20, 1e7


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

    def _repr_html_(self) -> str:
        return as_html(self)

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
    model = started_at(model, x0)
    family, leaves = split(model)
    refuse_drive(family, "lyapunov")
    refuse_delays(family, "lyapunov")
    if is_hybrid(family) and (jumps := switching_of(family).can_slide).any():
        raise InputError(
            f"lyapunov cannot handle the jump in the rates at {switch_in_words(family, (), int(np.argmax(jumps)))}. "
            "For a cycle, limit_cycle gives the multipliers."
        )
    duration = duration if is_traced(duration) else positive_number("duration", duration)
    transient = duration / 5 if transient is None else transient
    if not is_traced(transient) and not transient >= 0:
        raise InputError(f"transient must not be negative, but it is {transient}.")
    result, status = _spectrum(family, leaves, model._initial, duration, 1.0 * transient, positive_number("rtol", rtol))
    raise_on_failure(result, status, MESSAGES)
    return result


def _smooth_stretch(
    family: Family, args: Arguments, start: Start, rows: Matrix, span: Floats, rtol: Scalar
) -> tuple[Start, Matrix, Count]:
    accuracy, extra = accuracy_for(start, rtol, max_steps=_MOST_STEPS), jnp.ones(rows.size)
    accuracy = accuracy._replace(
        absolute=jnp.append(accuracy.absolute, 10 * rtol * extra), relative=jnp.append(accuracy.relative, 0 * extra)
    )
    field, args = SmoothFrame(LogField(family)), args._replace(fixed=(start.log, args.fixed))
    (whole,), status = integrate(field, Method(), jnp.append(start.y, rows), args, span[None], accuracy)
    return start._replace(y=whole[: family.n]), whole[family.n :].reshape(rows.shape), status


def _hybrid_stretch(
    family: Family, args: Arguments, start: Start, rows: Matrix, span: Floats, rtol: Scalar
) -> tuple[Start, Matrix, Count]:
    whole = jnp.pad(jnp.concatenate([start.y[None], rows]), ((0, 0), (0, 1)))
    system, accuracy = HybridFrame(Equations(family)), accuracy_for(start, rtol, max_steps=_MOST_STEPS)
    ys, modes, report = flow(system, False, whole.ravel(), start.log, args, span[None], accuracy, np.False_, np.True_)
    whole = ys.reshape(whole.shape)[:, :-1]
    return start._replace(y=whole[0], log=modes.log[0]), whole[1:], report.status


@compiled(static=1)
def _spectrum(family: Family, *numbers: Any) -> tuple[Spectrum, Floats]:
    leaves, x0, duration, transient, rtol = jax.lax.stop_gradient(numbers)
    n, start = family.n, enter(family, leaves, x0, jnp.zeros(()), duration)
    units = jnp.where(x0 != 0, jnp.abs(x0), jnp.where(jnp.all(x0 == 0), 1.0, jnp.max(jnp.abs(x0))))
    advance = _hybrid_stretch if is_hybrid(family) else _smooth_stretch

    def stretch(carry: Any, span: Floats) -> tuple[Any, Floats]:
        t, here, frame, status = carry
        rows, args = jnp.concatenate([frame, jnp.zeros((1, n))]), Arguments((*leaves, t), units)
        here, rows, new = advance(family, args, here, rows, jnp.where(status == Status.OK, span, 0.0), rtol)
        return (t + span, here, jnp.linalg.qr(rows[:-1])[0], jnp.where(status == Status.OK, new, status)), rows[-1]

    generic = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    spans = jnp.append(transient, jnp.full(_BLOCKS, duration / _BLOCKS))
    (*_, status), growth = jax.lax.scan(stretch, (jnp.zeros(()), start, generic, jnp.zeros((), int)), spans)
    rates = growth[1:] * _BLOCKS / duration
    order = jnp.argsort(-rates.mean(axis=0))
    exponents, stderr = rates.mean(axis=0)[order], rates.std(axis=0, ddof=1)[order] / np.sqrt(_BLOCKS)
    ok = status == Status.OK
    return Spectrum(*nan_unless(ok, (exponents, stderr)), ok), status
