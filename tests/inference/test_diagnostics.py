"""What a fit says against itself, and how rarely it does so without cause."""

import numpy as np
import pytest
from inference import oracles, studies
from inference.studies import CURVE, LOGISTIC, TS, logistic

import ecojax as ej

pytestmark = pytest.mark.filterwarnings("ignore::ecojax.FitWarning", "ignore::ecojax.IdentifiabilityWarning")


def says(fit, *words):
    return any(all(word in text for word in words) for text in fit.warnings)


def test_overdispersion():
    counts = np.random.default_rng(0).negative_binomial(10, 10 / (10 + CURVE))
    with pytest.warns(ej.FitWarning, match="overdispersed.*negative_binomial"):
        logistic(counts, "poisson")
    assert not logistic(counts, "negative_binomial").warnings
    assert says(logistic(counts, "normal", parameters={"noise": 20}), "overdispersed", "estimate the noise")


def test_a_running_total():
    for seed in range(10):
        totals = 10 + np.cumsum(np.random.default_rng(seed).poisson(np.diff(CURVE, prepend=10)))
        assert all(says(logistic(totals, noise), "cumulative=") for noise in ("poisson", "normal"))
    assert not logistic(CURVE.round(), "poisson").warnings and not logistic(CURVE.round(1), "normal").warnings


def test_a_constant_is_as_good():
    fit = logistic(np.random.default_rng(1).poisson(1000, len(TS)), "poisson")
    assert says(fit, "no better than a constant")


def test_a_plateau_is_no_agreement():
    # The rate is fixed in the wrong unit, so that nothing can move.
    fit = ej.fit(LOGISTIC.replace(r=1e-14), {"day": TS, "N": CURVE.round()}, ["K", "N(0)"], bounds={"K": (900, 2000)})
    assert fit.agreed == 0 and says(fit, "plateau") and "left the plateau" in str(fit)


@pytest.mark.slow
def test_process_noise_is_noticed_and_the_tipping_point_repeats_it():
    random = np.random.default_rng(0)
    densities = oracles.spiral_paths([0.1, 0.05], 10, random) * random.lognormal(0, 0.1, (40, 10, 2))
    fits = [
        ej.fit(
            ej.models.RosenzweigMacArthur(K=1.5),
            {"week": 2.0 * np.arange(40), "N": own[:, 0], "P": own[:, 1]},
            ["K", "h", "d", "N(0)", "P(0)"],
            noise="lognormal",
        )
        for own in densities.swapaxes(0, 1)
    ]
    assert all(says(fit, "autocorrelated", "process_noise=") for fit in fits)
    assert "autocorrelated" in str(ej.tipping_point(fits[0], "K"))


def test_a_density_is_not_ranked_against_a_probability():
    counts = np.random.default_rng(2).poisson(CURVE)
    fits = {noise: logistic(counts, noise) for noise in ("poisson", "negative_binomial", "log1p")}
    with pytest.raises(ej.InputError, match="cannot be ranked"):
        ej.compare(fits)
    assert ej.compare([fits["negative_binomial"], fits["poisson"]]).index[0] == "fit 2"


@pytest.mark.slow
def test_sound_fits_are_rarely_warned_about():
    """About one in a hundred is, so five in a hundred would be a fault."""
    assert np.mean(list(studies.false_warnings(20).values())) < 0.05
