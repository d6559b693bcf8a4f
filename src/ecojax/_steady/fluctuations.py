"""How a stable equilibrium fluctuates under process noise, in the linear noise approximation.

With J the Jacobian in log coordinates and Q = diag(sigma²), the covariance P solves J P + P J' + Q = 0.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._compilation.kernels import compiled
from .._models.base import Model
from .._models.delays import refuse_delays
from .._models.family import Family, split
from .._models.groups import pick
from .._models.process_noise import sizes_of_noise
from .._numerics.linear import inverse
from .._support.arrays import Complexes, Flag, Floats, Leaves, Matrix, Scalar, State, Vector
from .._support.errors import InputError
from .._support.files import PathLike, write_json
from .._support.frames import spare_name
from .._support.notebook import as_html
from .._support.tables import show, table
from .._support.tracing import floats, is_single, is_traced, namespace, nan_unless, on_host
from .equilibria import equilibria
from .equilibrium import equilibrium
from .results import Equilibrium

# The covariance is summed until the slowest mode has shrunk by this many e-folds, in this many doublings of the time.
_E_FOLDS, _DOUBLINGS = 40.0, 60
# It is stationary if as long again adds less than this share to each variance.
_STATIONARY = 1e-5
# The spectrum at zero is taken at this share of the slowest rate, where a conserved sum leaves it finite.
_NEARLY_ZERO = 1e-6
# A peak is sought among this many frequencies, from this factor below the slowest mode to as far above the fastest.
_FREQUENCIES, _BEYOND = 1000, 30.0
# Beyond this standard deviation of a logarithm, the equations are far from linear.
_LARGE = 0.5
_UNSTABLE = "This equilibrium is not stable, so noise has no stationary effect near it. See ej.limit_cycle."


class Fluctuations(eqx.Module):
    """The result of `fluctuations`. A population is measured by its natural logarithm, and a signed state as it is.

    Attributes:
        equilibrium: The equilibrium.
        covariance: The stationary covariance. An absent population and a tally have zeros.
        noise: The sigma of each state.
        ok: Whether there is a stationary covariance.
    """

    equilibrium: Equilibrium
    covariance: Matrix
    noise: State
    ok: Flag
    states: tuple[str, ...] = eqx.field(static=True)
    _jacobian: Matrix

    @property
    def sd(self) -> State:
        """The standard deviations. That of a logarithm is about the population's coefficient of variation."""
        return jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))

    def spectrum(self, frequencies: Any, state: str | None = None) -> Floats:
        """The power of each state, or of one, at some frequencies in cycles per unit of time.

        It is one-sided, as that of `scipy.signal.welch` is: its integral from zero up is the variance.
        """
        frequencies, jacobian, noise = floats("frequencies", frequencies), *on_host((self._jacobian, self.noise))
        xp, slowest = namespace(frequencies, jacobian), -on_host(self.equilibrium.eigenvalues)[0].real
        angular = xp.maximum(2 * np.pi * xp.abs(frequencies), _NEARLY_ZERO * slowest).reshape(-1, 1, 1)
        response = inverse(1j * (angular * np.eye(len(noise))[None]).astype(complex) - jacobian.astype(complex)[None])
        power = 2 * (response.real**2 + response.imag**2) @ noise**2
        power = nan_unless(self.ok, power.reshape(*frequencies.shape, -1))
        return power if state is None else pick(power, self.states, state)

    @property
    def frequencies(self) -> np.ndarray:
        """Frequencies that span the spectrum, and include that of each damped oscillation."""
        values = np.asarray(self.equilibrium.eigenvalues) / (2 * np.pi)
        grid = np.geomspace(np.abs(values).min() / _BEYOND, np.abs(values).max() * _BEYOND, _FREQUENCIES)
        return np.union1d(grid, values.imag[values.imag > grid[0]])

    @property
    def period(self) -> dict[str, float]:
        """For each state, the period at the highest peak of its spectrum, or NaN if that has none."""
        from scipy.optimize import minimize_scalar

        grid = self.frequencies
        power, found = np.asarray(self.spectrum(grid)), dict.fromkeys(self.states, np.nan)
        for k, state in enumerate(self.states):
            own = power[:, k]
            if len(peaks := np.flatnonzero((own[1:-1] > own[:-2]) & (own[1:-1] > own[2:])) + 1):
                top = peaks[np.argmax(own[peaks])]
                best = minimize_scalar(lambda f, k=k: -self.spectrum(f)[k], tuple(grid[top - 1 : top + 2]))
                found[state] = float(1 / best.x)
        return found

    def plot(self, ax: Any = None) -> Any:
        """Draw each state's spectrum, and return the axes."""
        from .._plotting.series import plot_spectra

        return plot_spectra(self.frequencies, np.asarray(self.spectrum(self.frequencies)), self.states, ax)

    def to_dataframe(self) -> Any:
        """A pandas table of the spectrum."""
        import pandas as pd

        columns = np.column_stack([self.frequencies, self.spectrum(self.frequencies)])
        return pd.DataFrame(columns, columns=[spare_name("frequency", self.states), *self.states])

    def to_json(self, path: PathLike | None = None) -> str:
        """The JSON text, which is also written to `path` if that is given."""
        content = {name: getattr(self, name) for name in ("states", "noise", "covariance", "period")}
        content |= {"state": self.equilibrium.state, "equilibrium": self.equilibrium._record()}
        return write_json("fluctuations", 1, {**content, "jacobian": self._jacobian}, path)

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        if not is_single(self) or not self.ok:
            return f"Fluctuations of {', '.join(self.states)}, shape {self.covariance.shape}"
        periods, sd = ["no peak" if np.isnan(own) else own for own in self.period.values()], np.asarray(self.sd)
        rows = list(zip(self.states, np.asarray(self.equilibrium.state), np.asarray(self.noise), sd, periods))
        lines = [table(("state", "equilibrium", "noise", "standard deviation", "period"), rows, 4)]
        signed, decay = np.array(self.equilibrium._signed), -1 / float(self.equilibrium.eigenvalues[0].real)
        lines += ["A population's standard deviation is that of its logarithm."] * (not signed.all())
        lines.append(f"Without noise, a disturbance shrinks by a factor e in {show(decay, 4)} units of time.")
        if (sd[~signed] > _LARGE).any():
            lines.append("Warning: this is a linear approximation, and the fluctuations are large. Simulate them.")
        return "\n".join(lines)


def fluctuations(model: Model, noise: Any = None, state: Any = None) -> Fluctuations:
    """The stationary covariance and the power spectrum of a stable equilibrium under process noise.

    A peak in the spectrum is a cycle that only the noise keeps going. With a `state`, this works under `jit`, `vmap`
    and `grad`.

    >>> import ecojax as ej
    >>> logistic = ej.from_equations({"N": "r*N*(1 - N/K)"}, {"r": 2, "K": 100})
    >>> print(f"{ej.fluctuations(logistic, {'N': 0.1}).sd[0]:.6f}")
    0.050000

    Args:
        model: A model that does not depend on time.
        noise: The sigma of some states, as in `simulate`. By default the model's own.
        state: The equilibrium, or a guess for it. By default the only stable one.
    """
    family, leaves = split(model)
    refuse_delays(family, "fluctuations")
    sizes = sizes_of_noise(model, noise)
    rest = _only_stable(model) if state is None else equilibrium(model, state)
    if rest.sliding:
        raise InputError("This equilibrium rests on a switch, where the equations have no linear approximation.")
    if not is_traced(rest.stable) and not rest.stable:
        raise InputError(_UNSTABLE)
    jacobian, sizes, covariance, ok = _stationary(family, leaves, rest.state, rest.eigenvalues, rest.stable, sizes)
    if not is_traced(ok) and not ok:
        raise InputError(
            "This noise changes a sum that the equations conserve. The sum then wanders for ever, and nothing is "
            "stationary. Write the model without one of its states, as S = N - I."
        )
    return Fluctuations(rest, covariance, sizes, ok, family.states, jacobian)


def _only_stable(model: Model) -> Equilibrium:
    if is_traced(model):
        raise InputError("Under a transformation, fluctuations needs state=, a guess for the equilibrium.")
    stable = [rest for rest in equilibria(model) if rest.stable]
    if not stable:
        raise InputError(
            "The model has no stable equilibrium that noise could shake. ej.equilibria says what it has, and "
            "ej.limit_cycle finds a cycle."
        )
    if len(stable) > 1:
        raise InputError(f"The model has {len(stable)} stable equilibria. Pass one of ej.equilibria(model) as state=.")
    return stable[0]


@compiled(static=1)
def _stationary(
    family: Family, leaves: Leaves, x: State, eigenvalues: Complexes, is_stable: Flag, sizes: State
) -> tuple[Matrix, State, Matrix, Flag]:
    """The Jacobian and the noise of the states that fluctuate, their covariance, and whether that exists."""
    present, slowest = family.face_of(x), lax.stop_gradient(-eigenvalues[0].real)
    units = jnp.where(present & ~family.signed, x, 1.0)
    slopes = jax.jacfwd(lambda own: family.rates_of(leaves, 0.0, own))(x) * units[None] / units[:, None]
    jacobian = jnp.where(present[:, None] & present[None], slopes, -slowest * np.eye(family.n))
    sizes = jnp.where(present, sizes, 0.0)
    earlier, later = _covariances(jacobian, sizes**2, _E_FOLDS / slowest)
    ok = is_stable & jnp.all(jnp.diag(later - earlier) <= _STATIONARY * jnp.diag(later))
    return jacobian, sizes, nan_unless(ok, later), ok


def _covariances(jacobian: Matrix, variances: Vector, time: Scalar) -> tuple[Matrix, Matrix]:
    """The covariance that has built up after a time, and after twice as long. A conserved sum does not hinder this."""

    def doubled(carried: tuple[Matrix, Matrix], _: None) -> tuple[tuple[Matrix, Matrix], None]:
        # The flow is carried less the identity, which would round a short time's change away.
        change, covariance = carried
        moved = covariance + change @ covariance
        return (2 * change + change @ change, covariance + moved + moved @ change.T), None

    instant = time / 2.0**_DOUBLINGS
    carried = lax.scan(doubled, (instant * jacobian, instant * jnp.diag(variances)), length=_DOUBLINGS)[0]
    return carried[1], doubled(carried, None)[0][1]
