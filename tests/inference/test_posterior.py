import numpy as np
import pytest
from support import FITS, LYNX_HARE, close, field_data

import ecojax as ej

pytestmark = pytest.mark.slow


def test_boarding_school():
    priors = {"beta": "normal(2, 1)", "gamma": "normal(0.4, 0.5)", "noise": "exponential(5)"}
    data = ej.read_data(field_data("boarding-school.csv"))
    fit = ej.fit(
        ej.models.SIR(),
        data,
        ["beta", "gamma"],
        {"in_bed": "I"},
        "negative_binomial",
        x0=[762, 1, 0],
        t0=-1,
        priors=priors,
        rtol=1e-6,
    )
    draws = ej.posterior(fit, draws=1500, warmup=150, chains=1).posterior
    for ours, theirs in (("beta", "beta"), ("gamma", "gamma"), ("noise", "phi_inv")):
        known = FITS["boarding_school_negbin_posterior"]["posterior"][theirs]
        close(draws[ours].mean(), known["mean"], 0, 0.12 * known["sd"])
        close(draws[ours].std(), known["sd"], 0.15)


def test_lynx_and_hare(tmp_path):
    """One column has a slash in its name, which NetCDF does not allow."""
    priors = {
        **dict.fromkeys(("alpha", "gamma"), "normal(1, 0.5)"),
        **dict.fromkeys(("beta", "delta"), "normal(0.05, 0.05)"),
    }
    priors |= {
        **dict.fromkeys(("H(0)", "L(0)"), f"lognormal({np.log(10)}, 1)"),
        **dict.fromkeys(("noise[hares/km2]", "noise[Lynx]"), "lognormal(-1, 1)"),
    }
    pelts, observe = ej.datasets.lynx_hare(), {"hares/km2": "H", "Lynx": "L"}
    pelts, noise = pelts.assign(**{"hares/km2": pelts["Hare"]}), dict.fromkeys(observe, "lognormal")
    fit = ej.fit(ej.models.LotkaVolterra(), pelts, LYNX_HARE["free"], observe, noise, priors=priors, rtol=1e-6)
    sampled = ej.posterior(fit, draws=600, warmup=150)
    sampled.to_netcdf(str(tmp_path / "draws.nc"), engine="h5netcdf")
    draws = {name.replace("hares\u2215km2", "Hare"): values for name, values in sampled.posterior.items()}
    for name, ends in FITS["lynx_hare_posterior"]["interval_80"].items():
        close(draws[name].quantile([0.1, 0.9]), ends, 0, 0.08 * (ends[1] - ends[0]))
