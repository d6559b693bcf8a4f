"""The loop of `newton.py` as an Optimistix solver."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import optimistix as optx

from .newton import CONVERGED, Progress, Residual, Stopping, capped


class Newton(optx.AbstractRootFinder):
    """It stops on the step's size, which the residual's units cannot change."""

    change: Residual = eqx.field(static=True, kw_only=True)
    cap: float = eqx.field(static=True, kw_only=True)
    stopping: Stopping = eqx.field(static=True, kw_only=True)
    rtol: float = CONVERGED
    atol: float = CONVERGED
    norm: Callable = optx.max_norm

    def init(self, fn: Any, y: Any, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any) -> Progress:
        return Progress.start(jnp)

    def step(self, fn: Any, y: Any, args: Any, options: Any, state: Progress, tags: Any) -> tuple[Any, Progress, None]:
        y, size = capped(y, self.change(y, args), self.cap)
        return y, state.after(size), None

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Progress, tags: Any) -> tuple[Any, Any]:
        return state.finished(self.stopping), optx.RESULTS.successful

    def postprocess(
        self, fn: Any, y: Any, aux: Any, args: Any, options: Any, state: Any, tags: Any, result: Any
    ) -> Any:
        return y, aux, {}


def find_root(residual: Residual, solver: Newton, guess: Any, args: Any) -> tuple[Any, Any]:
    """The last iterate, and whether it converged."""
    found: Any = optx.root_find(residual, solver, guess, args, max_steps=solver.stopping.most_steps + 1, throw=False)
    return found.value, found.state.converged(solver.stopping) & jnp.all(jnp.isfinite(found.value))
