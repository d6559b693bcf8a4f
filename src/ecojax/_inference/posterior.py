"""Sampling a fit's posterior with NumPyro."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._support.arrays import Floats, Scalar
from .._support.errors import InputError, whole_number
from .._support.files import netcdf_name
from .priors import Prior
from .result import Fit
from .scales import range_of_scale

# A noise starts from at least this size, and from at least the next share of the way between its prior's two ends.
_LEAST_NOISE, _INSIDE = 1e-6, 0.05


def posterior(fit: Fit, *, draws: int = 1000, warmup: int = 500, chains: int = 2, seed: int = 0) -> Any:
    """Sample the posterior of a fit with the no-U-turn sampler, and return ArviZ data. Needs the extra `bayes`.

    The priors are those that were given to `fit`. A parameter without one is flat in its logarithm, or between its
    bounds. With process noise, the noises are flat in their sizes. Chains start around the optimum, in coordinates that
    the fit's covariance makes round. ArviZ allows no "/" in a name, so that becomes the division sign "∕".

    Args:
        fit: The result of `fit`.
        draws: The draws that each chain keeps.
        warmup: The draws that each chain uses for tuning.
        chains: The number of chains.
        seed: The random seed.
    """
    try:
        import arviz
        from numpyro.infer import MCMC, NUTS
    except ImportError:
        raise InputError('posterior needs NumPyro and ArviZ. In the checkout, run: pip install ".[bayes]"') from None
    if not isinstance(fit, Fit):
        raise InputError(f"posterior takes the result of ej.fit, not a {type(fit).__name__}.")
    fit._sure.require_covariance("posterior")
    likelihood, unknowns, size = fit._likelihood, fit._likelihood.unknowns, len(fit._optimum.z)
    if improper := [
        name for name, prior in zip(unknowns.names, unknowns.priors) if name in fit.unidentified and not prior
    ]:
        raise InputError(
            f"The data cannot determine {improper[0]}, so its posterior needs a prior. Fit again with priors=."
        )
    warmup, draws, chains = whole_number("warmup", warmup), whole_number("draws", draws), whole_number("chains", chains)
    scales = {name: likelihood.scale_priors.get(name) for name in likelihood.fitted_scales}
    centre = np.append(fit._sure.centre, [_coordinate_of(fit.noise[name], prior) for name, prior in scales.items()])
    variances, axes = np.linalg.eigh(fit._sure.covariance)
    shape = np.diag(np.full(len(centre), 2 / np.sqrt(fit.observations)))
    shape[:size, :size] = axes * np.sqrt(variances.clip(1e-16, 1.0))
    weighted = np.array([bool(prior) for prior in unknowns.priors]) | np.isfinite(unknowns.high - unknowns.low)
    weighted |= unknowns.is_noise

    def with_volume(w: Floats) -> tuple[dict[str, Floats], Scalar]:
        """The values by name, and the logarithm of the volume that turns their prior into one of w."""
        z = centre + shape @ w
        values = dict(zip(unknowns.names, unknowns.values(z[:size])))
        volume = jnp.sum(weighted.astype(float) * jnp.log(unknowns.slopes(z[:size])))
        for (name, prior), coordinate in zip(scales.items(), z[size:]):
            values[name], log_slope = _noise_at(coordinate, prior)
            volume += log_slope if prior else 0.0
        return values, volume

    def named(w: Floats) -> dict[str, Floats]:
        return {netcdf_name(name): value for name, value in with_volume(w)[0].items()}

    def potential(w: Floats) -> Floats:
        values, volume = with_volume(w)
        return -fit.log_density(values) - volume

    sampler = MCMC(
        NUTS(potential_fn=jax.jit(potential)),
        num_warmup=warmup,
        num_samples=draws,
        num_chains=chains,
        chain_method=lambda fn: partial(jax.lax.map, fn),
        progress_bar=False,
    )
    first = 0.5 * np.random.default_rng(seed).normal(size=(chains, len(centre)))
    start = jnp.asarray(first if chains > 1 else first[0])
    # NumPyro relies on the promotions that a user may have forbidden.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        sampler.run(jax.random.key(seed), init_params=start, extra_fields=("diverging",))
    groups = {
        "posterior": jax.vmap(jax.vmap(named))(sampler.get_samples(group_by_chain=True)),
        "sample_stats": sampler.get_extra_fields(group_by_chain=True),
    }
    groups = jax.tree.map(np.asarray, groups)
    return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)


def _noise_at(coordinate: Scalar, prior: Prior | None) -> tuple[Floats, Scalar]:
    """A noise parameter, and the logarithm of its slope in the coordinate. Between two ends that is a logit."""
    low, high = range_of_scale(prior)
    if np.isinf(high):
        return jnp.exp(coordinate), coordinate
    log_slope = np.log(high - low) + jax.nn.log_sigmoid(coordinate) + jax.nn.log_sigmoid(-coordinate)
    return low + (high - low) * jax.nn.sigmoid(coordinate), log_slope


def _coordinate_of(noise: float, prior: Prior | None) -> float:
    """The inverse of `_noise_at`, kept away from the ends."""
    low, high = range_of_scale(prior)
    if np.isinf(high):
        return np.log(max(noise, _LEAST_NOISE))
    share = np.clip((noise - low) / (high - low), _INSIDE, 1 - _INSIDE)
    return np.log(share / (1 - share))
