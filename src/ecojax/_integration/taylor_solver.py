"""Taylor's method as a Diffrax solver, for `diffeqsolve` with its own events, controllers and dense output."""

from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

from .._models.algebra import refuse_drive
from .._models.base import Model, check_model
from .._models.delays import refuse_delays
from .._models.family import split
from .._support.arrays import Floats, Mask, Matrix, Scalar, State
from .._support.errors import InputError
from . import taylor
from .coordinates import Arguments, LogField, form_of, leave, start_at
from .polynomials import value_at
from .series import ORDER


class _Rates(eqx.Module):
    model: Model

    def __call__(self, t: Scalar, x: State, args: Any) -> Floats:
        return self.model(t, x)


class _Dense(diffrax.AbstractLocalInterpolation):
    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    length: Scalar
    log: Mask
    coefficients: Matrix

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Any:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        return leave(value_at(self.coefficients, (t0 - self.t0) / self.length), self.log)


class Taylor(diffrax.AbstractAdaptiveSolver):
    """The method of `simulate`, of order 12, for your own call of `diffrax.diffeqsolve`.

    It takes and gives densities, and steps in their logarithms. So a population stays positive, and no step passes over
    a recovery. Set `atol=1e-300` in the controller for a relative error at any depth, and use `diffrax.ForwardMode()`
    for derivatives. A density cannot pass below 1e-308, so there the solve runs out of steps.

    >>> import diffrax, ecojax as ej, jax.numpy as jnp
    >>> model = ej.from_equations({"N": "r*N*(1 - N)"}, {"r": 1.0})
    >>> control = diffrax.PIDController(rtol=1e-10, atol=1e-300)
    >>> start = jnp.exp(jnp.array([-50.0]))
    >>> run = diffrax.diffeqsolve(ej.Taylor.term(model), ej.Taylor(), 0, 55, 1.0, start, stepsize_controller=control)
    >>> print(f"{run.ys[0, 0]:.6f}")
    0.993307
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = _Dense

    @staticmethod
    def term(model: Model) -> diffrax.ODETerm:
        """The model's equations, as the term that this solver needs."""
        check_model(model)
        refuse_drive(split(model)[0], "ej.Taylor")
        refuse_delays(split(model)[0], "ej.Taylor")
        if form_of(split(model)[0], False) is None:
            raise InputError(
                "These equations have no Taylor series: they switch, or use array operations or outside functions. "
                "Use a Runge–Kutta solver such as diffrax.Dopri8()."
            )
        return diffrax.ODETerm(_Rates(model))

    def order(self, terms: Any) -> int:
        return ORDER

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        family, leaves = split(_model_in(terms))
        u0, log, _ = start_at(family, y0, seeded=jax.lax.stop_gradient(y0))
        field, own = LogField(family).for_series(Arguments((*leaves, jnp.zeros(())), log), False)  # type: ignore[misc]
        # Diffrax solves backward in time by changing the sign of its clock.
        direction, length = terms.contr(0.0, 1.0), jnp.where(t1 > t0, t1 - t0, 1.0)
        expanded = taylor.expand(field, direction * t0, u0, own, direction * length)
        u1, error = taylor.step(expanded, direction * t0, direction * t1)
        y1 = leave(u1, log)
        is_safe = taylor.guarded(expanded.series, 1.0) >= 1
        is_safe &= jnp.all(jnp.isfinite(error) & jnp.isfinite(y1) & ~(log & (y1 == 0)))
        # A controller divides the error by the state, so a failed step must leave that finite.
        y1, error = jnp.where(is_safe, y1, y0), jnp.where(is_safe, error * jnp.where(log, y1, 1.0), jnp.inf)
        dense = {"length": length, "log": log, "coefficients": expanded.series.y}
        return y1, error, dense, None, diffrax.RESULTS.successful


def _model_in(terms: Any) -> Model:
    for part in jax.tree.leaves(terms, is_leaf=lambda part: isinstance(part, _Rates)):
        if isinstance(part, _Rates):
            return part.model
    raise InputError("ej.Taylor reads the equations themselves, so its term must be ej.Taylor.term(model).")
