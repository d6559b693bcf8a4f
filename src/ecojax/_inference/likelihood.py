"""The likelihood of a fit, with its gradient and expected information, for many parameter vectors at once."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._batch.mapper import Mapper
from .._compilation.cache import remembered
from .._compilation.kernels import host, run_kernel
from .._data.data import Data
from .._integration.solve import Route
from .._models.base import Model
from .._models.family import split
from .._support.arrays import Elementwise, Floats, Scalar, Vector
from .._support.tracing import on_host
from .free import START_TIME
from .noise import GAUSSIAN, LEAST_MEAN, SCALED, Column, Noise, typical_scale
from .observer import Observer, Run
from .priors import Prior, as_prior
from .request import Request, noise_names
from .scales import best_scale, range_of_scale
from .series import Series
from .setup import set_up
from .unknowns import Unknowns, log_densities
from .updates import Link

# There are no slopes for more unknowns than this, or where one run's would hold more numbers than the next.
MOST_SLOPES, _MOST_NUMBERS = 2000, 100_000_000
# With arrays among more unknowns of one run than this, the search is by the gradient.
MOST_BY_NEWTON = 100


class Quadratic(NamedTuple):
    """For each of some z: the cost, which is minus the log of likelihood times prior; its gradient and information; and
    the noise parameters that are best there."""

    cost: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    scales: np.ndarray

    def row(self, k: int) -> "Quadratic":
        """That of one z."""
        return Quadratic(*(part[k] for part in self))


def _prior_slopes(priors: tuple[Prior | None, ...], values: Floats) -> tuple[Floats, Floats]:
    return jax.jvp(jax.grad(partial(log_densities, priors)), (values,), (jnp.ones_like(values),))


class Misfit(NamedTuple):
    """How a column's observations differ from what a fit expects of them.

    Attributes:
        residual: The difference in standard deviations.
        scale: The column's noise parameter.
        slopes: Without process noise, those of the predictions in every z, on the scale of the residuals.
        variance: With process noise, that of each prediction on the scale of the `link`.
    """

    series: Series
    expected: np.ndarray
    residual: np.ndarray
    scale: float
    slopes: np.ndarray | None
    variance: np.ndarray
    link: Link


class _Pool(NamedTuple):
    """The observations of all columns with one kind of noise: where each is, and its noise parameter."""

    column: Column
    run: np.ndarray
    place: np.ndarray
    before: np.ndarray
    number: np.ndarray
    scale: np.ndarray


def _pooled(series: list[Series]) -> tuple[Noise, np.ndarray]:
    return series[0].column.kind, np.concatenate([s.column.y for s in series])


def mapper_of_runs(fn: Callable[[Any, Any], Any], shared: Any, row: Any) -> Mapper:
    """`fn` for rows of runs on the host, which takes them one by one, so that none waits for another's steps."""
    return Mapper(fn, shared, row, 1 if host().platform == "cpu" else None, [host()])


def ends_of(runs: Run, share: Elementwise) -> Floats:
    """The time at which a share of each run has passed. Rounding does not cut off an observation there."""
    return runs.t0 + share * (runs.ts[:, -1] - runs.t0) * (1 + 1e-12)


class Likelihood:
    """A model, data and a request, ready to evaluate.

    Attributes:
        tries_hybrid: Whether a run that the smooth solver gives up is handed to the hybrid one. If not, it fails.
        has_wanted_hybrid: Whether there has been such a run.
        has_slopes: Whether the fit is small enough for the slope of each prediction in each unknown. If not, the
            gradient and the information are empty.
        fitted_scales: The noise parameters that are estimated, but are not among the unknowns.
        sigma_of: The name of each state's process noise.
    """

    def __init__(self, model: Model, data: Data, request: Request) -> None:
        self.model, self.data, self.request = model, data, request
        self.observer, self.runs, self.run_of, self.series, unknowns, self.origins = set_up(model, data, request)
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
        self.sigma_of: dict[str, str] = {}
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

    @property
    def estimates_noise(self) -> bool:
        """Whether the size of some noise is estimated."""
        return bool(self.fitted_scales or self.unknowns.is_noise.any())

    def with_units(self, units: Mapping[str, float]) -> Self:
        """The same, with other sizes for some signed unknowns."""
        other = copy.copy(self)
        other.request = {**self.request, "units": {**self.request["units"], **units}}
        own = [units.get(name, unit) for name, unit in zip(self.unknowns.names, self.unknowns.unit)]
        other.unknowns = self.unknowns._replace(unit=np.array(own))
        return other

    def run_at(self, z: Vector, index: int) -> Run:
        """One run, with the values of its free names."""
        run = jax.tree.map(lambda v: v[index], self.runs)
        return run._replace(free=self.unknowns.values(z)[run.free])

    def start_time(self, z: np.ndarray, index: int) -> float:
        """The time of a run's initial state."""
        if not self.observer.fits_start:
            return float(self.runs.t0[index])
        names = [name for slot in self.observer.free for name in slot.entries]
        return float(self.run_at(z, index).free[names.index(START_TIME)])

    def _mapper(self, observer: Observer, route: Route | None = None) -> Mapper:
        """Predictions and their slopes, for rows of runs. By default it is that of the solver that is tried first."""
        own = observer.plan.route
        route = route or (Route.SMOOTH if own is Route.EITHER else own)
        observer = replace(observer, plan=observer.plan._replace(route=route))

        def make() -> Mapper:
            run = jax.tree.map(lambda v: v[0] * 1.0, self.runs)
            fn = observer.with_slopes if self.has_slopes else observer.without_slopes
            return mapper_of_runs(fn, (self.leaves, 0.0, 0.0), run)

        return remembered((observer, self.runs.ts.shape[1], self.has_slopes), make)

    def simulate(
        self, z: np.ndarray, runs: Run, rtol: float | None = None, observer: Observer | None = None
    ) -> np.ndarray:
        """(z, run, time, column, 1 + free): predictions, and their slopes in the run's own entries of z."""
        count, each, observer = len(z), len(runs.t0), observer or self.observer
        rows = runs._replace(free=self.unknowns.values(z)[:, runs.free])
        rows = jax.tree.map(lambda v: v if v.ndim == 3 else v[None].repeat(count, axis=0), rows)
        rows = jax.tree.map(lambda v: v.reshape(count * each, *v.shape[2:]), rows)
        shared = (self.leaves, rtol or self.request["rtol"], self.most_steps)
        out, again = self._mapper(observer)(shared, rows)
        out = out.copy()
        self.has_wanted_hybrid |= bool(again.any())
        if again.any() and self.tries_hybrid:
            out[again] = self._mapper(observer, Route.STIFF)(shared, jax.tree.map(lambda v: v[again], rows))[0]
        out = out.reshape(count, each, *out.shape[1:])
        if self.has_slopes:
            out[..., 1:] *= self.unknowns.slopes(z)[:, runs.free][:, :, None, None]
        return out

    def picked(self, out: np.ndarray, k: int) -> np.ndarray:
        """Column k of `simulate` at its observations. Counts are what their totals gained in their intervals."""
        s = self.series[k]
        values = out[:, s.run, s.place, k]
        if not self.observer.counted[k]:
            return values
        return values - np.where((s.before >= 0)[None, :, None], out[:, s.run, s.before, k], 0.0)

    def scale(self, series: Series, scales: Floats) -> Elementwise:
        """A column's noise parameter, out of all of them."""
        name = self.scale_of.get(series.name)
        return 1.0 if name is None else scales[..., self.scales.index(name), None]

    def one_scale(self, series: Series, scales: np.ndarray) -> float:
        """As `scale`, for the noise parameters of a single z."""
        return float(np.ravel(self.scale(series, scales))[0])

    def __call__(self, z: np.ndarray, horizon: np.ndarray | None = None, rtol: float | None = None) -> Quadratic:
        """With a `horizon`, each z sees only that share of every run's time, and the noise has a typical size."""
        runs, size = self.runs, z.shape[1] * self.has_slopes
        ends = np.full((len(z), len(runs.t0)), np.inf) if horizon is None else ends_of(runs, horizon[:, None])
        with np.errstate(all="ignore"):
            out = self.simulate(z, runs._replace(ts=np.minimum(runs.ts[None], ends[:, :, None])), rtol)
            if horizon is None:
                scales = self.best_scales(self.expected(out))
            else:
                scales = np.tile(self.typical_scales(), (len(z), 1))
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
                gradient = -(np.concatenate(residuals, axis=1)[:, None] @ jacobian)[:, 0]
                information = jacobian.swapaxes(1, 2) @ jacobian
            return self._with_priors(z, Quadratic(cost, gradient, information, scales))

    def _with_priors(self, z: np.ndarray, at: Quadratic) -> Quadratic:
        """The quadratic of the likelihood with the priors and the penalty. One that is not finite costs infinity."""
        cost, gradient, information, scales = at
        cost, eye = cost - self.log_prior(self.unknowns.values(z), scales), np.eye(gradient.shape[1])
        if self.has_slopes:
            first, second = self._prior_terms(z)
            gradient, information = gradient + first, information + second[:, :, None] * eye
        usable = np.isfinite(cost) & np.isfinite(information).all(axis=(1, 2)) & np.isfinite(gradient).all(axis=1)
        return Quadratic(
            np.where(usable, cost, np.inf),
            np.where(usable[:, None], gradient, 0.0),
            np.where(usable[:, None, None], information, eye),
            scales,
        )

    def log_prior(self, values: Floats, scales: Floats) -> Floats:
        """The log of the priors of the unknowns and of the noise parameters, less the penalty."""
        own = (prior.log_density(scales[..., self.scales.index(name)]) for name, prior in self.scale_priors.items())
        return self.unknowns.log_prior(values) + sum(own)

    def misfits(self, z: np.ndarray, scales: np.ndarray) -> list[Misfit]:
        """That of each column."""
        out, found = self.simulate(z[None], self.runs), []
        for k, s in enumerate(self.series):
            part, scale = self.picked(out, k), self.one_scale(s, scales)
            expected = part[0, :, 0]
            slopes = self._linearised(s, part, scales[None], False)[1][0] if self.has_slopes else None
            residual = s.column.linearised(expected, scale)[0]
            found.append(Misfit(s, expected, residual, scale, slopes, np.zeros(len(expected)), Link.PLAIN))
        return found

    def noise_at(self, z: np.ndarray, scales: np.ndarray) -> dict[str, float]:
        """The size of every noise by name."""
        return dict(zip(self.scales, scales.tolist()))

    def _linearised(
        self, s: Series, part: np.ndarray, scales: np.ndarray, is_far: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """A column's standardised residuals, and the slopes of its predictions on that scale in every z."""
        mu = part[:, :, 0]
        residual, slope = s.column.linearised(mu, self.scale(s, scales))
        if is_far and s.column.kind not in GAUSSIAN:
            # Far from the optimum, a count that the model puts near zero would otherwise set the whole step.
            damping = np.sqrt(np.maximum(1.0, s.column.y / np.maximum(mu * s.column.trials, LEAST_MEAN)))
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
        sizes = (typical_scale(*_pooled([self.series[k] for k in self._columns_of(name)])) for name in self.scales)
        return np.array([self.request["parameters"].get(name, size) for name, size in zip(self.scales, sizes)])

    def expected(self, out: np.ndarray) -> list[np.ndarray]:
        """The predictions of each column, for each row of what `simulate` gives."""
        return [self.picked(out[..., :1], k)[:, :, 0] for k in range(len(self.series))]

    def best_scales(self, expected: list[np.ndarray]) -> np.ndarray:
        """The noise parameters that are best for each row of the columns' predictions."""
        scales = np.zeros((len(expected[0]), len(self.scales)))
        for j, name in enumerate(self.scales):
            parts = [(self.series[k].column, expected[k]) for k in self._columns_of(name)]
            fixed = self.request["parameters"].get(name)
            scales[:, j] = best_scale(parts, self.scale_priors.get(name)) if fixed is None else fixed
        return scales

    def _pools(self) -> list[_Pool]:
        parts: dict[Noise, list[tuple[np.ndarray, ...]]] = {}
        for k, own in enumerate(self.series):
            scale = self.scales.index(self.scale_of[own.name]) if own.name in self.scale_of else -1
            constant = (np.full(len(own.run), value) for value in (k, scale))
            parts.setdefault(own.column.kind, []).append((*own.column[1:], own.run, own.place, own.before, *constant))
        joined = {kind: [*map(np.concatenate, zip(*own))] for kind, own in parts.items()}
        return [_Pool(Column(kind, *own[:2]), *own[2:]) for kind, own in joined.items()]

    def summed(self, out: Floats, scales: Vector, ends: Vector) -> Scalar:
        """In JAX, the log-likelihood of predictions by run, time and column, up to each run's end."""
        total = 0.0
        for column, run, place, before, number, scale in self._pools():
            expected = out[run, place, number] - jnp.where(before >= 0, out[run, before, number], 0.0)
            densities = column.log_likelihood(expected, jnp.append(scales, 1.0)[scale])
            total += jnp.where(self.runs.ts[run, place] <= ends[run], densities, 0.0).sum()
        return total

    def _log_likelihood(self, free: Vector, values: Mapping[str, Any]) -> Scalar:
        out = jax.lax.map(
            lambda run: self.observer.predict(self.leaves, run, self.request["rtol"], self.most_steps)[0],
            self.runs._replace(free=free[self.runs.free]),
        )
        return self.summed(out, jnp.array([values[name] for name in self.scales], float), self.runs.ts[:, -1])

    def log_density(self, values: Mapping[str, Any]) -> Floats:
        """The log of likelihood times prior, in JAX, for every unknown and noise parameter by name."""
        free = jnp.stack([jnp.asarray(values[name], dtype=float) for name in self.unknowns.names])
        scales = jnp.array([values[name] for name in self.scales], float)
        total = self._log_likelihood(free, values) + self.log_prior(free, scales)
        inside = jnp.all((free >= self.unknowns.low) & (free <= self.unknowns.high))
        for name, prior in self.scale_priors.items():
            low, high = range_of_scale(prior)
            inside &= (values[name] >= low) & (values[name] <= high)
        return jnp.where(inside & ~jnp.isnan(total), total, -jnp.inf)
