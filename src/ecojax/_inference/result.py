"""A finished fit."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._models.base import Model
from .._models.equations import recipe
from .._models.names import resolve
from .._support.arrays import Floats, Vector
from .._support.errors import InputError, probability, unknown
from .._support.files import PathLike, write_json
from .._support.tables import named, show, table
from .._support.tracing import floats, on_host
from .likelihood import Likelihood
from .noise import GAUSSIAN
from .optimise import AGREE, Optimum
from .prediction import predict
from .profile import Profiles, profile
from .propagation import Estimate, propagate
from .uncertainty import Uncertainty, assess
from .unknowns import Unknowns

VERSION = 1
# A larger array prints as one row.
_MOST_ROWS = 16


class _WithArrays(dict[str, Any]):
    """A number for each unknown. The name of a free array gives all of its own."""

    unknowns: Unknowns

    def __missing__(self, name: str) -> Any:
        if name in self.unknowns.arrays:
            return np.array([self[own] for own in self.unknowns.names])[self.unknowns.arrays[name]]
        if (own := self.unknowns.own_name(name)) not in self:
            raise KeyError(name)
        return self[own]


def _flattened(own: _WithArrays) -> tuple[Sequence[Any], Any]:
    return tuple(own.values()), tuple(own)


def _as_plain(names: Any, values: Any) -> Any:
    return dict(zip(names, values))


# JAX does not look inside a subclass of dict. It gives this one back as a plain dict.
jax.tree_util.register_pytree_node(_WithArrays, _flattened, _as_plain)


def _by_name(unknowns: Unknowns, values: Floats) -> dict[str, Any]:
    plain = dict(zip(unknowns.names, values.tolist()))
    if not unknowns.arrays:
        return plain
    found = _WithArrays(plain)
    found.unknowns = unknowns
    return found


def _notes(likelihood: Likelihood, sure: Uncertainty) -> list[str]:
    unknowns, notes = likelihood.unknowns, []
    if not likelihood.has_slopes:
        return [
            f"With {len(unknowns.names):,} unknowns there are no standard errors, bands, profiles or propagate, and "
            "AIC counts every unknown. To see the uncertainty, fit again to resampled data."
        ]
    if unknowns.penalty.any():
        notes.append(
            f"The penalty leaves {sure.size:.1f} effective parameters of {len(unknowns.names)}, which AIC counts. "
            "Standard errors and bands take it for a prior."
        )
    if unknowns.is_weight.any():
        notes.append(
            "A network's weights mean nothing one by one. The bands of predict and propagate are linear "
            "approximations, to be trusted only where there are data."
        )
    if likelihood.goes_by_gradient:
        notes.append("The search was by L-BFGS, and may have found a local optimum. profile takes one name at a time.")
    return notes


class Fit:
    """The result of `fit`.

    Attributes:
        estimates: The free parameters by name. One that is fitted for each group is named as in "r[tank 3]". An
            array is listed by its entries, and its own name gives them all.
        stderr: Their standard errors. One that the data cannot determine has infinity.
        noise: The noise parameters by name.
        loglik: The log-likelihood, with all its constants and without the priors.
        rss: The sum of squared residuals of the columns with Gaussian noise, each on its own scale.
        aic, bic: Information criteria, which count the noise parameters too.
        observations: The number of values that were fitted.
        starts, agreed: How many starts were tried, and how many of them reached this optimum.
        unidentified: The parameters that the data cannot determine.
        notes: What a fit with a penalty, a network or many unknowns can say of its uncertainty.
        warnings: What to know before trusting the numbers.
        data: The data.
        ok: Whether the optimiser converged.
    """

    def __init__(self, likelihood: Likelihood, optimum: Optimum) -> None:
        self._likelihood, self._optimum = likelihood, optimum
        self._sure = assess(likelihood, optimum.z, optimum.at.information)
        unknowns, z = likelihood.unknowns, optimum.z
        spread = np.where(self._sure.undetermined, np.inf, unknowns.slopes(z) * self._sure.spread)
        self.estimates: dict[str, float] = _by_name(unknowns, unknowns.values(z))
        self.stderr: dict[str, float] = _by_name(unknowns, spread)
        self.noise: dict[str, float] = dict(zip(likelihood.scales, optimum.at.scales.tolist()))
        priors = unknowns.log_prior(unknowns.values(z)) + sum(
            prior.log_density(np.asarray(self.noise[name])) for name, prior in likelihood.scale_priors.items()
        )
        self.loglik = float(-optimum.at.cost - priors)
        self.data, self.observations, self.ok = likelihood.data, likelihood.count, optimum.converged
        size = self._sure.size + len(likelihood.fitted_scales)
        self.aic, self.bic = 2 * size - 2 * self.loglik, size * float(np.log(self.observations)) - 2 * self.loglik
        self.starts, self.agreed = len(optimum.costs), int((optimum.costs < optimum.costs.min() + AGREE).sum())
        self.unidentified = tuple(name for name, flag in zip(unknowns.names, self._sure.undetermined) if flag)
        self.warnings, self.notes = list(self._sure.messages), _notes(likelihood, self._sure)
        if not self.ok:
            self.warnings.append("The optimiser stopped before it converged. The model may not suit the data.")
        if self.agreed == 1 < self.starts and not (likelihood.goes_by_gradient or unknowns.is_weight.any()):
            self.warnings.append(
                f"Only one of {self.starts} starts reached this optimum, so there may be a better one. Raise starts."
            )

    @property
    def groups(self) -> tuple[str, ...]:
        """The labels of the groups. Data without groups have one, which is empty text."""
        return tuple(self._likelihood.run_of)

    @property
    def model(self) -> Model:
        """The model with the estimates and its initial state. With groups, that of the first: see `model_for`."""
        return self.model_for()

    def model_for(self, group: Any = None) -> Model:
        """The fitted model of one group."""
        return on_host(self._model_at(self._optimum.z, self._run(group)))

    def _run(self, group: Any) -> int:
        label = self.groups[0] if group is None else group if isinstance(group, str) else f"{group:.15g}"
        if label not in self.groups:
            raise unknown("group", label, self.groups)
        return self._likelihood.run_of[label]

    def _model_at(self, z: Vector, index: int) -> Model:
        likelihood = self._likelihood
        run = jax.tree.map(lambda v: v[index], likelihood.runs)
        run = run._replace(tables=tuple(table.unpadded() for table in run.tables))
        model, _, x0 = likelihood.observer.prepare(
            likelihood.leaves, run._replace(free=likelihood.unknowns.values(z)[run.free])
        )
        return model.replace(model.parameters)._with_fields({"_initial": x0})

    @property
    def correlation(self) -> Any:
        """The correlations of the estimates, as a pandas table."""
        import pandas as pd

        self._sure.require_covariance("correlation")
        spread = self._sure.spread
        return pd.DataFrame(
            self._sure.covariance / np.outer(spread, spread), list(self.estimates), list(self.estimates)
        )

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Intervals from the standard errors. They are symmetric in the logarithm, so they stay inside the bounds."""
        unknowns, sure = self._likelihood.unknowns, self._sure
        reach = np.where(sure.undetermined, 0.0, sure.quantile(probability("level", level)) * sure.spread)
        low, high = (
            np.where(sure.undetermined, limit, unknowns.values(self._optimum.z + sign * reach))
            for sign, limit in ((-1, unknowns.low), (1, unknowns.high))
        )
        return dict(zip(unknowns.names, zip(low.tolist(), high.tolist())))

    def profile(self, names: str | Sequence[str] | None = None, *, level: float = 0.95) -> Profiles:
        """Profile likelihoods and their intervals, for all free parameters or for some."""
        self._sure.require_covariance("profile")
        every = list(self.estimates)
        if names is None and self._likelihood.goes_by_gradient:
            raise InputError(f"Profiles of all {len(every)} unknowns would take very long. Name those that you want.")
        chosen = [
            every.index(resolve("free parameter", self._likelihood.unknowns.own_name(name), every))
            for name in (every if names is None else [names] if isinstance(names, str) else names)
        ]
        return profile(self._likelihood, self._optimum, self._sure, chosen, probability("level", level))

    def predict(self, ts: Any = None, *, group: Any = None, level: float = 0.95) -> Any:
        """The observed columns over time, as an `xarray.Dataset`.

        `expected` is the model's value, `low` and `high` its band, and `observation_low` and `observation_high` the
        band for a new observation. New cases are counted between successive times.
        """
        run, runs = self._run(group), self._likelihood.runs
        if ts is None:
            ts = (
                np.unique(runs.ts[run])
                if any(self._likelihood.observer.counted)
                else np.linspace(runs.t0[run], runs.ts[run, -1], max(200, 3 * runs.ts.shape[1]))
            )
        return predict(self._likelihood, self._optimum, self._sure, run, ts, probability("level", level))

    @cached_property
    def residuals(self) -> Any:
        """A pandas table of every observation, with what was expected and the residual in standard deviations."""
        import pandas as pd

        likelihood, labels, frames = self._likelihood, self.data.groups, []
        out = likelihood.simulate(self._optimum.z[None], likelihood.runs)
        for k, s in enumerate(likelihood.series):
            mu = likelihood.picked(out, k)[0, :, 0]
            residual = s.column.linearised(mu, likelihood.scale(s, self._optimum.at.scales))[0]
            frames.append(
                pd.DataFrame(
                    {
                        "column": s.name,
                        "group": labels[s.rows],
                        "time": self.data.times[s.rows],
                        "observed": s.column.y / s.column.trials,
                        "expected": mu,
                        "residual": residual,
                    }
                )
            )
        return pd.concat(frames, ignore_index=True)

    @property
    def rss(self) -> float:
        scales = {
            s.name: self.noise[self._likelihood.scale_of[s.name]]
            for s in self._likelihood.series
            if s.column.kind in GAUSSIAN
        }
        return float(
            sum(
                ((self.residuals["residual"][self.residuals["column"] == name] * scale) ** 2).sum()
                for name, scale in scales.items()
            )
        )

    def log_density(self, values: Mapping[str, Any]) -> Floats:
        """The log of likelihood times prior, as a plain JAX function. Names that are left out keep their estimates."""
        known, unknowns = {**self.estimates, **self.noise}, self._likelihood.unknowns
        for name, value in values.items():
            if (places := unknowns.arrays.get(name)) is None:
                known[resolve("parameter", unknowns.own_name(name), known)] = value
            else:
                entries = jnp.broadcast_to(floats(name, value), places.shape).ravel()
                known |= {unknowns.names[place]: entry for place, entry in zip(places.ravel(), entries)}
        return self._likelihood.log_density(known)

    def propagate(
        self, fn: Callable[[Model], Any], *, group: Any = None, level: float = 0.95, draws: int | None = None
    ) -> Estimate:
        """Carry the fit's uncertainty through any differentiable function of the model.

        By default the function is linearised with its exact gradient. With `draws` it is evaluated at that many
        parameter sets from the fit's covariance, which shows its skew and counts where it does not exist.
        """
        run = self._run(group)
        if not callable(fn):
            raise InputError("propagate takes a function of the model, as in lambda m: m.beta / m.gamma.")
        return propagate(
            lambda z: fn(self._model_at(z, run)), self._optimum.z, self._sure, probability("level", level), draws
        )

    def plot(self, ax: Any = None, *, group: Any = None, log: bool = False) -> Any:
        """Draw the data, the fit and its bands, with a panel for each column, and return the axes."""
        from .._plotting.fits import plot_fit

        return plot_fit(self, ax, group, log)

    def plot_residuals(self, ax: Any = None) -> Any:
        """Draw the standardised residuals against time, and return the axes."""
        from .._plotting.fits import plot_residuals

        return plot_residuals(self, ax)

    def to_dataframe(self) -> Any:
        """A pandas table of the estimates, their standard errors and 95% intervals."""
        import pandas as pd

        return pd.DataFrame(self._rows(), columns=["parameter", "estimate", "stderr", "low", "high"]).set_index(
            "parameter"
        )

    def to_json(self, path: PathLike | None = None) -> str:
        """The JSON text, with the model and the data, which is also written to `path`. `ej.load_fit` reads it."""
        data, optimum = self.data, self._optimum
        content = {
            name: getattr(self, name)
            for name in ("estimates", "stderr", "noise", "loglik", "aic", "bic", "ok", "unidentified", "warnings")
        }
        content["data"] = {
            "time": data.time,
            "group": data.group,
            "times": data.times,
            "columns": data.columns,
            "text": [k for k, v in data.columns.items() if v.dtype != float],
            "origin": data.origin and data.origin.isoformat(),
            "notes": data.notes,
        }
        content |= {
            "model": recipe(self._likelihood.model),
            "request": self._likelihood.request,
            "coordinates": optimum.z,
            "start_costs": optimum.costs,
        }
        return write_json("fit", VERSION, content, path)

    def _rows(self) -> list[tuple[Any, ...]]:
        return [(name, self.estimates[name], self.stderr[name], *ends) for name, ends in self.intervals().items()]

    def __repr__(self) -> str:
        unknowns = self._likelihood.unknowns
        large = {k: own for k, own in unknowns.arrays.items() if own.size > _MOST_ROWS or unknowns.is_weight[own].any()}
        hidden = {unknowns.names[k] for places in large.values() for k in places.flat}
        rows = [
            (name, value, "not determined", "", "")
            if name in self.unidentified
            else (name, value, show(error, 3), show(low, 4), show(high, 4))
            for name, value, error, low, high in self._rows()
            if name not in hidden
        ]
        rows += [(name, f"{places.size} entries", "", "", "") for name, places in large.items()]
        lines = [
            table(("parameter", "estimate", "standard error", "95% from", "to"), rows),
            named(self.noise, self.noise.values(), 4),
        ]
        lines.append(
            f"log-likelihood {self.loglik:.3f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}, from "
            f"{self.observations} observations"
        )
        lines.append(f"{self.agreed} of {self.starts} starts reached this optimum")
        return "\n".join(filter(None, [*lines, *self.notes, *(f"Warning: {text}" for text in self.warnings)]))
