"""A finished fit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._models.base import Model
from .._models.family import value_of
from .._models.labels import has_labels
from .._models.names import resolve
from .._support.arrays import Floats, Vector
from .._support.errors import InputError, probability, unknown
from .._support.files import PathLike
from .._support.notebook import as_html
from .._support.tracing import floats, on_host
from .constant import gain_on_constants, is_no_better
from .diagnostics import diagnose
from .estimates import by_name
from .likelihood import Likelihood
from .noise import GAUSSIAN
from .optimise import Optimum, agreeing, is_idle
from .prediction import dataset, later_times, linear_band, query_for, times_of_data
from .profile import Profiles, profile
from .propagation import Estimate, propagate
from .smoothing import smoothed_band
from .summary import NO_BETTER_THAN_A_CONSTANT, notes_on, summary
from .uncertainty import assess


class Fit:
    """The result of `fit`.

    Attributes:
        estimates: The free parameters by name. One that is fitted for each group is named as in "r[tank 3]". An
            array is listed by its entries, and its own name gives them all.
        stderr: Their standard errors. One that the data cannot determine has infinity.
        noise: The parameters of the observation noise by name.
        process_noise: The sigma of each state that has process noise.
        origins: Where each state's start came from.
        loglik: The log-likelihood, with all its constants and without the priors.
        rss: The sum of squared residuals of the columns with Gaussian noise, each on its own scale.
        aic, bic: Information criteria, which count the noise parameters too.
        observations: The number of values that were fitted.
        starts, agreed: How many starts were tried, and how many of them reached this optimum. On a plateau none did.
        unidentified: The parameters that the data cannot determine.
        notes: What a fit with a penalty, a network or many unknowns can say of its uncertainty.
        warnings: What to know before trusting the numbers.
        data: The data.
        ok: Whether the optimiser converged.
    """

    def __init__(self, likelihood: Likelihood, optimum: Optimum) -> None:
        self._likelihood, self._optimum = likelihood, optimum
        self._sure = assess(likelihood, optimum.z, optimum.at.information)
        unknowns, z, scales = likelihood.unknowns, optimum.z, optimum.at.scales
        spread = np.where(self._sure.undetermined, np.inf, unknowns.slopes(z) * self._sure.spread)
        self.estimates: dict[str, float] = by_name(unknowns, unknowns.values(z))
        self.stderr: dict[str, float] = by_name(unknowns, spread)
        self._noises = likelihood.noise_at(z, scales)
        self.noise: dict[str, float] = {name: self._noises[name] for name in likelihood.scales}
        self.process_noise: dict[str, float] = {s: self._noises[name] for s, name in likelihood.sigma_of.items()}
        self.origins: dict[str, str] = {state: str(origin) for state, origin in likelihood.origins.items()}
        self.loglik = float(-optimum.at.cost - likelihood.log_prior(unknowns.values(z), scales))
        self.data, self.observations, self.ok = likelihood.data, likelihood.count, optimum.converged
        self._size = self._sure.size + len(likelihood.fitted_scales)
        self.aic = 2 * self._size - 2 * self.loglik
        self.bic = self._size * float(np.log(self.observations)) - 2 * self.loglik
        self.unidentified = tuple(name for name, flag in zip(unknowns.names, self._sure.undetermined) if flag)
        self.notes, self._misfits = notes_on(likelihood, z, self._sure), likelihood.misfits(z, scales)
        gain = gain_on_constants(likelihood, self.loglik)
        is_flat = is_no_better(likelihood, gain)
        self._is_on_plateau = bool(self.unidentified) and (is_flat or is_idle(likelihood, optimum, gain))
        self.starts, self.agreed = len(optimum.costs), 0 if self._is_on_plateau else agreeing(optimum.costs)
        self.warnings = [*self._sure.messages, *self._doubts(is_flat)]

    def _doubts(self, is_flat: bool) -> Iterator[str]:
        """The warnings other than those of unknowns that are not determined."""
        likelihood = self._likelihood
        if is_flat:
            yield NO_BETTER_THAN_A_CONSTANT
        yield from diagnose(likelihood, self._misfits, self._noises)
        if self._is_on_plateau:
            yield (
                "The starts ended on a plateau, where some parameter has no effect and little is explained. That is no "
                "agreement on an optimum. Try other guesses."
            )
        if not self.ok:
            yield "The optimiser stopped before it converged. The model may not suit the data."
        should_agree = self.starts > 1 and not (likelihood.goes_by_gradient or likelihood.unknowns.is_weight.any())
        if should_agree and self.agreed == 1:
            yield f"Only one of {self.starts} starts reached this optimum, so there may be a better one. Raise starts."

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
        group = self.groups[0] if group is None else group
        label = group if isinstance(group, str) else f"{group:.15g}"
        if label not in self.groups:
            raise unknown("group", label, self.groups)
        return self._likelihood.run_of[label]

    def _model_at(self, z: Vector, index: int) -> Model:
        likelihood = self._likelihood
        run = likelihood.run_at(z, index)
        run = run._replace(tables=tuple(table.unpadded() for table in run.tables))
        model, _, x0 = likelihood.observer.prepare(likelihood.leaves, run)
        return model.replace(model.parameters)._with_initial(x0, likelihood.observer.following)

    @property
    def correlation(self) -> Any:
        """The correlations of the estimates, as a pandas table."""
        import pandas as pd

        self._sure.require_covariance("correlation")
        names, spread = list(self.estimates), self._sure.spread
        return pd.DataFrame(
            (self._sure.covariance / np.outer(spread, spread))[: len(names), : len(names)], names, names
        )

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Intervals from the standard errors. They are symmetric in the logarithm, so they stay inside the bounds."""
        unknowns, sure = self._likelihood.unknowns, self._sure
        reach = np.where(sure.undetermined, 0.0, sure.quantile(probability("level", level)) * sure.spread)
        low, high = (
            np.where(sure.undetermined, limit, unknowns.values(self._optimum.z + sign * reach))
            for sign, limit in ((-1, unknowns.low), (1, unknowns.high))
        )
        return dict(zip(self.estimates, zip(low.tolist(), high.tolist())))

    def profile(self, names: str | Sequence[str] | None = None, *, level: float = 0.95) -> Profiles:
        """Profile likelihoods and their intervals, for all free parameters or for some, or for a process noise."""
        self._sure.require_covariance("profile")
        every = list(self._likelihood.unknowns.names)
        if names is None and self._likelihood.goes_by_gradient:
            raise InputError(f"Profiles of all {len(every)} unknowns would take very long. Name those that you want.")
        asked = self.estimates if names is None else names
        chosen = [
            every.index(resolve("free parameter", self._likelihood.unknowns.own_name(name), every))
            for name in ([asked] if isinstance(asked, str) else asked)
        ]
        return profile(self._likelihood, self._optimum, self._sure, chosen, probability("level", level))

    def noise_intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Profile-likelihood intervals of the estimated noises of a fit with process noise. One may reach zero."""
        if not self.process_noise:
            raise InputError("Only a fit with process_noise= has intervals for its noise. See ej.posterior.")
        return self.profile(self._estimated_noises, level=level).intervals if self._estimated_noises else {}

    @property
    def _estimated_noises(self) -> list[str]:
        return list(self._likelihood.unknowns.names[len(self.estimates) :])

    def predict(self, ts: Any = None, *, group: Any = None, level: float = 0.95, since: Any = None) -> Any:
        """The observed columns at some times or dates, as an `xarray.Dataset`.

        `expected` is the model's value, `low` and `high` its band, and `observation_low` and `observation_high` the
        band for a new observation. With process noise, `expected` is the median given all the data.

        New cases are counted between successive times. The first interval begins at `since`. By default it is the
        data's own if the times begin as theirs do, and otherwise as long as the next.
        """
        return self._bands(ts, group, level, since, False)

    def states(self, ts: Any = None, *, group: Any = None, level: float = 0.95) -> Any:
        """Every state, observed or not, with `expected`, `low` and `high` as in `predict`.

        With process noise these are the smoothed states, and after the data a forecast.
        """
        return self._bands(ts, group, level, None, True)

    def forecast(self, until: Any, *, group: Any = None, level: float = 0.95) -> Any:
        """`predict` after the data, up to a time or a date, at the data's usual interval."""
        return self.predict(self._later_times(group, self.data.time_of(until), True), group=group, level=level)

    def _times(self, group: Any, as_rows: bool) -> np.ndarray:
        return times_of_data(self._likelihood, self._optimum.z, self._run(group), as_rows)

    def _later_times(self, group: Any, until: float, as_rows: bool) -> np.ndarray:
        return later_times(self._likelihood, self._run(group), until, as_rows)

    def _bands(self, ts: Any, group: Any, level: float, since: Any, of_states: bool) -> Any:
        likelihood, optimum, sure = self._likelihood, self._optimum, self._sure
        query = query_for(likelihood, optimum.z, self._run(group), ts, since, probability("level", level), of_states)
        with np.errstate(all="ignore"):
            band = (smoothed_band if self.process_noise else linear_band)(likelihood, optimum, sure, query)  # type: ignore[arg-type]
            noises = likelihood.noise_at(sure.centre, optimum.at.scales)
            return dataset(likelihood, sure, query, band, np.array([noises[name] for name in likelihood.scales]))

    @cached_property
    def residuals(self) -> Any:
        """A pandas table of every observation, with what was expected and the residual in standard deviations.

        With process noise, what is expected is the prediction from the observations before.
        """
        import pandas as pd

        labels, frames = self.data.groups, []
        for series, expected, residual, *_ in self._misfits:
            where = {"column": series.name, "group": labels[series.rows], "time": self.data.times[series.rows]}
            observed = series.column.y / series.column.trials
            frames.append(pd.DataFrame({**where, "observed": observed, "expected": expected, "residual": residual}))
        return pd.concat(frames, ignore_index=True)

    @property
    def rss(self) -> float:
        columns = [(own.series.column, own.expected) for own in self._misfits if own.series.column.kind in GAUSSIAN]
        return float(sum(((column.straight(column.y) - column.straight(mu)) ** 2).sum() for column, mu in columns))

    def log_density(self, values: Mapping[str, Any]) -> Floats:
        """The log of likelihood times prior, as a plain JAX function. Names that are left out keep their estimates."""
        known, unknowns = {**self.estimates, **self._noises}, self._likelihood.unknowns
        for name, value in values.items():
            if (places := unknowns.arrays.get(name)) is None:
                known[resolve("parameter", unknowns.own_name(name), known)] = value
            else:
                value = value_of(self.model.replace({name: value}), name) if has_labels(value) else value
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

    def plot(self, ax: Any = None, *, group: Any = None, log: bool = False, until: Any = None) -> Any:
        """Draw the data, the fit and its bands, with a panel for each column, and return the axes.

        `until` is the time or the date up to which a forecast is added.
        """
        from .._plotting.fits import plot_fit

        return plot_fit(self, ax, group, log, None if until is None else self.data.time_of(until))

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
        from .saved import save_fit

        return save_fit(self, path)

    def _rows(self) -> list[tuple[Any, ...]]:
        return [(name, self.estimates[name], self.stderr[name], *ends) for name, ends in self.intervals().items()]

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        return summary(self)
