"""The likelihood of a fit, with its gradient and expected information, for many parameter vectors at once."""

from collections.abc import Mapping
from dataclasses import replace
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
from .._support.arrays import Elementwise, Floats, Scalar
from .._support.tracing import on_host
from .noise import GAUSSIAN, SCALED, Noise
from .observer import Observer, Run
from .priors import Prior, as_prior
from .request import Request, noise_names
from .setup import Series, set_up
from .unknowns import Unknowns

AnyArray = TypeVar("AnyArray", np.ndarray, jax.Array)


class Quadratic(NamedTuple):
    """For each of some z: the cost, which is minus the log of likelihood times prior; its gradient and information; and
    the noise parameters that are best there."""

    cost: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    scales: np.ndarray


def _prior_slopes(priors: tuple[Prior | None, ...], values: Floats) -> tuple[Floats, Floats]:
    def total(v: Floats) -> Scalar:
        return sum(prior.log_density(v[k]) for k, prior in enumerate(priors) if prior)

    return jax.jvp(jax.grad(total), (values,), (jnp.ones_like(values),))


class Likelihood:
    """A model, data and a request, ready to evaluate.

    Attributes:
        tries_hybrid: Whether a run that the smooth solver gives up is handed to the hybrid one. If not, it fails.
        has_wanted_hybrid: Whether there has been such a run.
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

    def _observer(self, route: Route) -> Observer:
        return replace(self.observer, plan=self.observer.plan._replace(route=route))

    def mapper(self, route: Route | None = None) -> Mapper:
        """Predictions and their slopes, for rows of runs. By default it is that of the solver that is tried first."""
        own = self.observer.plan.route
        observer = self._observer(route or (Route.SMOOTH if own is Route.EITHER else own))

        def make() -> Mapper:
            run = jax.tree.map(lambda v: v[0] * 1.0, self.runs)
            lanes = 1 if jax.default_backend() == "cpu" else 256
            return Mapper(observer.with_slopes, (self.leaves, 0.0, 0.0), run, lanes, jax.local_devices()[:1])

        return remembered((observer, self.runs.ts.shape[1]), make)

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
        runs, size = self.runs, z.shape[1]
        ends = (
            np.full((len(z), len(runs.t0)), np.inf)
            if horizon is None
            else runs.t0 + horizon[:, None] * (runs.ts[:, -1] - runs.t0) * (1 + 1e-12)
        )
        with np.errstate(all="ignore"):
            out = self.simulate(z, runs._replace(ts=np.minimum(runs.ts[None], ends[:, :, None])), rtol)
            parts = [self.picked(out, k) for k in range(len(self.series))]
            scales = np.zeros((len(z), len(self.scales)))
            for k, name in enumerate(self.scales):
                scales[:, k] = self._best_scale(
                    name,
                    [(s, p[:, :, 0]) for s, p in zip(self.series, parts) if self.scale_of.get(s.name) == name],
                    horizon is not None,
                )
            cost, gradient, information = np.zeros(len(z)), np.zeros(z.shape), np.zeros((len(z), size, size))
            for s, part in zip(self.series, parts):
                seen, mu = runs.ts[s.run, s.place] <= ends[:, s.run], part[:, :, 0]
                cost -= np.where(seen, s.column.log_likelihood(mu, self.scale(s, scales)), 0.0).sum(axis=1)
                residual, slope = s.column.linearised(mu, self.scale(s, scales))
                if horizon is not None and s.column.kind not in GAUSSIAN:
                    # Far from the optimum, a count that the model puts near zero would otherwise set the whole step.
                    damping = np.sqrt(np.maximum(1.0, s.column.y / np.maximum(mu * s.column.trials, 1e-150)))
                    residual, slope = residual / damping, slope * damping
                jacobian = np.zeros((len(z), len(s.run), size))
                jacobian[:, np.arange(len(s.run))[:, None], runs.free[s.run]] = np.where(
                    seen[:, :, None], slope[:, :, None] * part[:, :, 1:], 0.0
                )
                gradient -= (np.where(seen, residual, 0.0)[:, None] @ jacobian)[:, 0]
                information += jacobian.swapaxes(1, 2) @ jacobian
            cost -= sum(
                prior.log_density(scales[:, self.scales.index(name)]) for name, prior in self.scale_priors.items()
            )
            if any(self.unknowns.priors):
                values, stretch = self.unknowns.values(z), self.unknowns.slopes(z)
                first, second = np.array(
                    [run_kernel(_prior_slopes, (self.unknowns.priors,), v) for v in values]
                ).swapaxes(0, 1)
                cost, gradient = cost - self.unknowns.log_prior(values), gradient - first * stretch
                bend = np.where(self.unknowns.signed | np.isfinite(self.unknowns.high), 0.0, first * stretch)
                information += np.maximum(np.maximum(-second * stretch**2, -second * stretch**2 - bend), 0)[
                    :, :, None
                ] * np.eye(size)
        usable = np.isfinite(cost) & np.isfinite(information).all(axis=(1, 2)) & np.isfinite(gradient).all(axis=1)
        return Quadratic(
            np.where(usable, cost, np.inf),
            np.where(usable[:, None], gradient, 0.0),
            np.where(usable[:, None, None], information, np.eye(size)),
            scales,
        )

    def _best_scale(self, name: str, parts: list[tuple[Series, np.ndarray]], typical: bool) -> Any:
        if name not in self.fitted_scales:
            return self.request["parameters"][name]
        kind, y = parts[0][0].column.kind, np.concatenate([s.column.y for s, _ in parts])
        size = (y.std() or np.abs(y).max() or 1.0) if kind is Noise.NORMAL else 1.0
        if typical:
            return 0.3 * size
        if kind in GAUSSIAN:
            squares = sum(((s.column.straight(mu) - s.column.straight(s.column.y)) ** 2).sum(axis=1) for s, mu in parts)
            best = np.maximum(np.sqrt(squares / len(y)), 1e-7 * size)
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
