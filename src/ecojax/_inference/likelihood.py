"""The likelihood of a fit, with its gradient and expected information, for many parameter vectors at once."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._batch.mapper import Mapper
from .._compilation.cache import remembered
from .._compilation.kernels import run_kernel
from .._data.data import Data
from .._integration.solve import Route
from .._models.base import Model
from .._models.family import split
from .._support.arrays import Elementwise, Floats
from .._support.tracing import on_host
from .noise import GAUSSIAN, SCALED, Noise
from .observer import Observer, Run
from .priors import Prior, as_prior
from .request import Request, noise_names
from .setup import Series, set_up
from .unknowns import Unknowns, log_densities

# There are no slopes for more unknowns than this, or where one run's would hold more numbers than the next.
MOST_SLOPES, _MOST_NUMBERS = 2000, 100_000_000
# With arrays among more unknowns of one run than this, the search is by the gradient.
MOST_BY_NEWTON = 100
# Noise is typically this share of the spread of the data.
_TYPICAL = 0.3
AnyArray = TypeVar("AnyArray", np.ndarray, jax.Array)


class Quadratic(NamedTuple):
    """For each of some z: the cost, which is minus the log of likelihood times prior; its gradient and information; and
    the noise parameters that are best there."""

    cost: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    scales: np.ndarray


def _prior_slopes(priors: tuple[Prior | None, ...], values: Floats) -> tuple[Floats, Floats]:
    return jax.jvp(jax.grad(partial(log_densities, priors)), (values,), (jnp.ones_like(values),))


def _size_of(series: list[Series]) -> float:
    """The spread of some columns, on the scale of their noise."""
    y = np.concatenate([s.column.y for s in series])
    return (y.std() or np.abs(y).max() or 1.0) if series[0].column.kind is Noise.NORMAL else 1.0


class Likelihood:
    """A model, data and a request, ready to evaluate.

    Attributes:
        tries_hybrid: Whether a run that the smooth solver gives up is handed to the hybrid one. If not, it fails.
        has_wanted_hybrid: Whether there has been such a run.
        has_slopes: Whether the fit is small enough for the slope of each prediction in each unknown. If not, the
            gradient and the information are empty.
    """

    def __init__(self, model: Model, data: Data, request: Request) -> None:
        self.model, self.data, self.request = model, data, request
        self.observer, self.runs, self.run_of, self.series, unknowns = set_up(model, data, request)
        self.unknowns: Unknowns = unknowns
        self.leaves, self.most_steps = on_host(split(model)[1]), 1e6
        self.tries_hybrid, self.has_wanted_hybrid = True, False
        self.scale_of = {
            s.name: name for s, name in zip(self.series, noise_names(request).values()) if s.column.kind in SCALED
        }
        self.scales = tuple(dict.fromkeys(self.scale_of.values()))
        self.fitted_scales = tuple(name for name in self.scales if name not in request["parameters"])
        self.scale_priors = {
            name: as_prior(name, text) for name, text in request["priors"].items() if name in self.fitted_scales
        }
        self.count = sum(len(s.rows) for s in self.series)
        moving = sum(
            np.size(model.parameters[name]) for name in {slot.parameter for slot in self.observer.free} if name
        )
        numbers = self.runs.free.shape[1] * (moving + self.runs.ts.shape[1] * (len(model.states) + len(self.series)))
        has_arrays = any(slot.shape or slot.at for slot in self.observer.free)
        self.has_slopes = numbers <= _MOST_NUMBERS and not (has_arrays and len(unknowns.names) > MOST_SLOPES)

    @property
    def goes_by_gradient(self) -> bool:
        """Whether the search is by the gradient alone."""
        is_large = self.runs.free.shape[1] > MOST_BY_NEWTON and bool(self.unknowns.arrays)
        return not self.has_slopes or {"default": is_large, "newton": False, "gradient": True}[self.request["method"]]

    def _observer(self, route: Route) -> Observer:
        return replace(self.observer, plan=self.observer.plan._replace(route=route))

    def mapper(self, route: Route | None = None) -> Mapper:
        """Predictions and their slopes, for rows of runs. By default it is that of the solver that is tried first."""
        own = self.observer.plan.route
        observer = self._observer(route or (Route.SMOOTH if own is Route.EITHER else own))

        def make() -> Mapper:
            run = jax.tree.map(lambda v: v[0] * 1.0, self.runs)
            lanes = 1 if jax.default_backend() == "cpu" else 256
            fn = observer.with_slopes if self.has_slopes else observer.without_slopes
            return Mapper(fn, (self.leaves, 0.0, 0.0), run, lanes, jax.local_devices()[:1])

        return remembered((observer, self.runs.ts.shape[1], self.has_slopes), make)

    def simulate(self, z: np.ndarray, runs: Run, rtol: float | None = None) -> np.ndarray:
        """(z, run, time, column, 1 + free): predictions, and their slopes in the run's own entries of z."""
        count, each = len(z), len(runs.t0)
        rows = runs._replace(free=self.unknowns.values(z)[:, runs.free])
        rows = jax.tree.map(lambda v: v if v.ndim == 3 else v[None].repeat(count, axis=0), rows)
        rows = jax.tree.map(lambda v: v.reshape(count * each, *v.shape[2:]), rows)
        shared = (self.leaves, rtol or self.request["rtol"], self.most_steps)
        out, again = self.mapper()(shared, rows)
        out = out.copy()
        self.has_wanted_hybrid |= bool(again.any())
        if again.any() and self.tries_hybrid:
            out[again] = self.mapper(Route.STIFF)(shared, jax.tree.map(lambda v: v[again], rows))[0]
        out = out.reshape(count, each, *out.shape[1:])
        if self.has_slopes:
            out[..., 1:] *= self.unknowns.slopes(z)[:, runs.free][:, :, None, None]
        return out

    def picked(self, out: AnyArray, k: int) -> AnyArray:
        """Column k of `simulate` at its observations. Counts are what their totals gained since the time before."""
        s = self.series[k]
        values = out[:, s.run, s.place, k]
        return (
            values - out[:, s.run, s.place - 1, k] * (s.place > 0)[None, :, None]
            if self.observer.counted[k]
            else values
        )

    def scale(self, series: Series, scales: Floats) -> Elementwise:
        """A column's noise parameter, out of all of them."""
        name = self.scale_of.get(series.name)
        return 1.0 if name is None else scales[..., self.scales.index(name), None]

    def __call__(self, z: np.ndarray, horizon: np.ndarray | None = None, rtol: float | None = None) -> Quadratic:
        """With a `horizon`, each z sees only that share of every run's time, and the noise has a typical size."""
        runs, size = self.runs, z.shape[1] * self.has_slopes
        ends = (
            np.full((len(z), len(runs.t0)), np.inf)
            if horizon is None
            else runs.t0 + horizon[:, None] * (runs.ts[:, -1] - runs.t0) * (1 + 1e-12)
        )
        with np.errstate(all="ignore"):
            out = self.simulate(z, runs._replace(ts=np.minimum(runs.ts[None], ends[:, :, None])), rtol)
            scales = self.best_scales(out) if horizon is None else np.tile(self.typical_scales(), (len(z), 1))
            cost, gradient, information = np.zeros(len(z)), np.zeros((len(z), size)), np.zeros((len(z), size, size))
            residuals, jacobians = [], []
            for k, s in enumerate(self.series):
                seen, part = runs.ts[s.run, s.place] <= ends[:, s.run], self.picked(out, k)
                cost -= np.where(seen, s.column.log_likelihood(part[:, :, 0], self.scale(s, scales)), 0.0).sum(axis=1)
                if self.has_slopes:
                    residual, jacobian = self._linearised(s, part, scales, horizon is not None)
                    residuals.append(np.where(seen, residual, 0.0))
                    jacobians.append(np.where(seen[:, :, None], jacobian, 0.0))
            if self.has_slopes:
                jacobian = np.concatenate(jacobians, axis=1)
                first, second = self._prior_terms(z)
                gradient = first - (np.concatenate(residuals, axis=1)[:, None] @ jacobian)[:, 0]
                information = jacobian.swapaxes(1, 2) @ jacobian + second[:, :, None] * np.eye(size)
            cost -= self.unknowns.log_prior(self.unknowns.values(z)) + sum(
                prior.log_density(scales[:, self.scales.index(name)]) for name, prior in self.scale_priors.items()
            )
        usable = np.isfinite(cost) & np.isfinite(information).all(axis=(1, 2)) & np.isfinite(gradient).all(axis=1)
        return Quadratic(
            np.where(usable, cost, np.inf),
            np.where(usable[:, None], gradient, 0.0),
            np.where(usable[:, None, None], information, np.eye(size)),
            scales,
        )

    def _linearised(self, s: Series, part: np.ndarray, scales: np.ndarray, is_far: bool) -> tuple[Any, Any]:
        """A column's standardised residuals, and the slopes of its predictions on that scale in every z."""
        mu = part[:, :, 0]
        residual, slope = s.column.linearised(mu, self.scale(s, scales))
        if is_far and s.column.kind not in GAUSSIAN:
            # Far from the optimum, a count that the model puts near zero would otherwise set the whole step.
            damping = np.sqrt(np.maximum(1.0, s.column.y / np.maximum(mu * s.column.trials, 1e-150)))
            residual, slope = residual / damping, slope * damping
        jacobian = np.zeros((len(mu), len(s.run), len(self.unknowns.names)))
        jacobian[:, np.arange(len(s.run))[:, None], self.runs.free[s.run]] = slope[:, :, None] * part[:, :, 1:]
        return residual, jacobian

    def _prior_terms(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the penalty and the priors add to the gradient, and to the diagonal of the information."""
        unknowns = self.unknowns
        gradient, diagonal = unknowns.penalty_slopes(z)
        if not any(unknowns.priors):
            return gradient, diagonal
        values, stretch = unknowns.values(z), unknowns.slopes(z)
        first, second = np.array([run_kernel(_prior_slopes, (unknowns.priors,), v) for v in values]).swapaxes(0, 1)
        bend = np.where(unknowns.signed | np.isfinite(unknowns.high), 0.0, first * stretch)
        return gradient - first * stretch, diagonal + np.maximum(-second * stretch**2 + np.maximum(-bend, 0), 0)

    def _columns_of(self, scale: str) -> list[int]:
        return [k for k, s in enumerate(self.series) if self.scale_of.get(s.name) == scale]

    def typical_scales(self) -> np.ndarray:
        """Noise parameters of a size that suits the data, for a model that does not yet fit."""
        sizes = (_TYPICAL * _size_of([self.series[k] for k in self._columns_of(name)]) for name in self.scales)
        return np.array([self.request["parameters"].get(name, size) for name, size in zip(self.scales, sizes)])

    def best_scales(self, out: np.ndarray) -> np.ndarray:
        """The noise parameters that are best for each row of what `simulate` gives."""
        scales = np.zeros((len(out), len(self.scales)))
        for j, name in enumerate(self.scales):
            parts = [(self.series[k], self.picked(out, k)[:, :, 0]) for k in self._columns_of(name)]
            scales[:, j] = self._best_scale(name, parts)
        return scales

    def _best_scale(self, name: str, parts: list[tuple[Series, np.ndarray]]) -> Any:
        if name not in self.fitted_scales:
            return self.request["parameters"][name]
        kind, y = parts[0][0].column.kind, np.concatenate([s.column.y for s, _ in parts])
        if kind in GAUSSIAN:
            squares = sum(((s.column.straight(mu) - s.column.straight(s.column.y)) ** 2).sum(axis=1) for s, mu in parts)
            best = np.maximum(np.sqrt(squares / len(y)), 1e-7 * _size_of([s for s, _ in parts]))
            if name not in self.scale_priors:
                return best
        centre, width = (np.log(best), 6.0) if kind in GAUSSIAN else (np.full(len(parts[0][1]), -5.0), 9.0)
        for _ in range(9):
            logs = centre[:, None] + width * np.linspace(-1, 1, 9)
            total = sum(s.column.log_likelihood(mu[:, None], np.exp(logs)[:, :, None]).sum(axis=2) for s, mu in parts)
            if prior := self.scale_priors.get(name):
                total = np.where(
                    (np.exp(logs) > prior.support[0]) & (np.exp(logs) < prior.support[1]),
                    total + prior.log_density(np.exp(logs)),
                    -np.inf,
                )
            centre, width = (
                np.take_along_axis(logs, np.argmax(np.nan_to_num(total, nan=-np.inf), axis=1)[:, None], 1)[:, 0],
                width / 4,
            )
        return np.exp(centre)

    def log_density(self, values: Mapping[str, Any]) -> Floats:
        """The log of likelihood times prior, in JAX, for every unknown and noise parameter by name."""
        free = jnp.stack([jnp.asarray(values[name], dtype=float) for name in self.unknowns.names])
        scales = jnp.array([values[name] for name in self.scales], dtype=float)
        out = jax.lax.map(
            lambda run: self.observer.predict(self.leaves, run, self.request["rtol"], self.most_steps)[0],
            self.runs._replace(free=free[self.runs.free]),
        )
        total = sum(
            s.column.log_likelihood(self.picked(out[None, ..., None], k)[0, :, 0], self.scale(s, scales)).sum()
            for k, s in enumerate(self.series)
        )
        total += self.unknowns.log_prior(free) + sum(
            prior.log_density(jnp.asarray(values[name])) for name, prior in self.scale_priors.items()
        )
        inside = jnp.all((free >= self.unknowns.low) & (free <= self.unknowns.high))
        return jnp.where(inside & ~jnp.isnan(total), total, -jnp.inf)
