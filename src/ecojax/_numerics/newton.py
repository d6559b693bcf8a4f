"""Damped Newton iteration as an Optimistix solver, and the implicit derivative of a root."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import lax

from .._support.tracing import Numeric
from . import linear

# residual(z, args), which is zero at the root.
Residual = Callable[[Any, Any], Any]
# solve(z, args, r): the solution d of (d residual / dz) d = r. It must be linear in r.
Solve = Callable[[Any, Any, Any], Any]

_CONVERGED = 1e-10
_ROUNDING = 1e-7


def has_converged(step: Numeric, previous: Numeric) -> Numeric:
    """A negligible step, or a small one that rounding error keeps from shrinking. Unknowns must be scaled to 1."""
    return (step < _CONVERGED) | ((step < _ROUNDING) & (step > 0.5 * previous))


class _Steps(NamedTuple):
    last: Numeric
    previous: Numeric


class _DampedNewton(optx.AbstractRootFinder):
    """Newton's method with a cap on the step. It stops on the step's size, which the residual's units cannot change."""

    solve: Solve = eqx.field(static=True, kw_only=True)
    cap: float = eqx.field(static=True, kw_only=True)
    rtol: float = _CONVERGED
    atol: float = _CONVERGED
    norm: Callable = optx.max_norm

    def init(self, fn: Any, y: Any, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any) -> _Steps:
        return _Steps(jnp.ones(()), jnp.ones(()))

    def step(self, fn: Any, y: Any, args: Any, options: Any, state: _Steps, tags: Any) -> tuple[Any, _Steps, None]:
        change = self.solve(y, args, fn(y, args)[0])
        size = jnp.max(jnp.abs(change))
        return y - change * jnp.minimum(1.0, self.cap / size), _Steps(size, state.last), None

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: _Steps, tags: Any) -> tuple[Any, Any]:
        return has_converged(*state) | ~jnp.isfinite(state.last), optx.RESULTS.successful

    def postprocess(
        self, fn: Any, y: Any, aux: Any, args: Any, options: Any, state: Any, tags: Any, result: Any
    ) -> Any:
        return y, aux, {}


def _dense(residual: Residual, solve: Callable[..., Numeric]) -> Solve:
    return lambda z, args, r: solve(jax.jacfwd(residual)(z, args), r)


def iterate(
    residual: Residual, guess: Numeric, args: Any, solve: Solve | None = None, cap: float = 1.0, max_steps: int = 50
) -> tuple[Numeric, Numeric]:
    """A root near `guess` and whether it converged. It has no derivative: see `root`."""
    guess, args = lax.stop_gradient((guess, args))
    solver = _DampedNewton(solve=solve or _dense(residual, linear.solve_values), cap=cap)
    found: Any = optx.root_find(residual, solver, guess, args, max_steps=max_steps, throw=False)
    return found.value, has_converged(*found.state) & jnp.all(jnp.isfinite(found.value))


def root(
    residual: Residual, guess: Numeric, args: Any, solve: Solve | None = None, cap: float = 1.0, max_steps: int = 50
) -> tuple[Numeric, Numeric]:
    """A root near `guess` and whether it converged, differentiable in `args` to any order in both modes."""
    z, ok = iterate(residual, guess, args, solve, cap, max_steps)
    return implicit(residual, solve or _dense(residual, linear.solve), z, args), ok


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def implicit(residual: Residual, solve: Solve, z: Numeric, args: Any) -> Numeric:
    """The root z, with the derivative in `args` that the implicit function theorem gives it."""
    return z


@implicit.defjvp
def _implicit_jvp(residual: Residual, solve: Solve, primals: Any, tangents: Any) -> tuple[Numeric, Numeric]:
    z, args = implicit(residual, solve, *primals), primals[1]
    _, push = jax.jvp(lambda a: residual(z, a), (args,), (tangents[1],))
    return z, -solve(z, args, push)
