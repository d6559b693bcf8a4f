"""Fits with process noise, against exact Gaussian answers and a particle filter."""

from functools import cache, partial

import jax
import numpy as np
import pytest
from inference import oracles, studies
from inference.studies import SPIRAL
from scipy import optimize, signal, stats
from support import close, field_data

import ecojax as ej

# A damped oscillator of which only x is seen, at uneven times, some of which have no value.
SPRING = ej.from_equations({"x": "v", "v": "-k*x - c*v"}, {"k": 1.0, "c": 0.5}, positive=False)
TS = np.cumsum(np.random.default_rng(0).uniform(0.3, 1.0, 48)).round(2)
NAMES = ("k", "c", "noise", "process_noise[v]")


def spring(k, c, sigma):
    return np.array([[0, 1], [-k, -c]]), [0, sigma**2], [2.0, 0.0]


@cache
def positions():
    random, (mean, covariance) = np.random.default_rng(1), oracles.joint_gaussian(*spring(1.5, 0.4, 0.8), TS)
    values = random.multivariate_normal(mean[:, 0], covariance[:, 0, :, 0]) + random.normal(0, 0.3, len(TS))
    values[[5, 6, 20]] = np.nan
    return values


def exact(values):
    k, c, scatter, sigma = values
    return oracles.kalman(*spring(k, c, sigma), TS, positions(), scatter)


@cache
def spring_fit():
    return ej.fit(SPRING, {"t": TS, "x": positions()}, ["k", "c"], x0=[2, 0], process_noise=["v"])


def estimates():
    return [*spring_fit().estimates.values(), spring_fit().noise["noise"], spring_fit().process_noise["v"]]


def test_a_linear_model_has_kalmans_likelihood_and_optimum():
    fit, best = spring_fit(), optimize.minimize(lambda z: -exact(np.exp(z)), np.log([1.5, 0.4, 0.3, 0.8]))
    close(estimates(), np.exp(best.x), 2e-3)
    close([fit.loglik, fit.aic], [-best.fun, 8 + 2 * best.fun], 1e-7)
    assert fit.ok and not fit.warnings and "process_noise[v]" in str(fit)

    def profiled(place, value):
        return optimize.minimize(lambda z: -exact(np.insert(np.exp(z), place, value)), np.delete(best.x, place)).fun

    profiles = fit.profile(["k", "process_noise[v]"])
    for place, end in ((0, profiles.intervals["k"][0]), (3, fit.noise_intervals()["process_noise[v]"][1])):
        close(2 * (profiled(place, end) - best.fun), profiles.threshold, 0.03)
    close(fit.stderr["k"] / fit.estimates["k"], np.sqrt(best.hess_inv[0, 0]), 0.3)


@pytest.mark.slow
def test_the_density_has_exact_derivatives():
    point = np.array([1.2, 0.7, 0.4, 0.5])
    value, slopes = jax.value_and_grad(lambda v: spring_fit().log_density(dict(zip(NAMES, v))))(point)
    close(value, exact(point), 1e-8)
    close(slopes, [(exact(point + step) - exact(point - step)) / 2e-5 for step in 1e-5 * np.eye(4)], 1e-6)


def conditional(ts):
    """The exact mean and standard deviation of both states at some times, given the data and the estimates."""
    (k, c, scatter, sigma), every = estimates(), np.union1d(TS, ts)
    mean, covariance = oracles.joint_gaussian(*spring(k, c, sigma), every)
    is_seen = np.isfinite(positions())
    seen, asked = np.searchsorted(every, TS[is_seen]), np.searchsorted(every, ts)
    across = covariance[asked][:, :, seen, 0]
    weights = across @ np.linalg.inv(covariance[seen, 0][:, seen, 0] + scatter**2 * np.eye(len(seen)))
    variances = np.einsum("titi->ti", covariance)[asked] - (weights * across).sum(axis=2)
    return mean[asked] + weights @ (positions()[is_seen] - mean[seen, 0]), np.sqrt(variances)


@pytest.mark.slow
def test_smoothed_states_and_a_forecast():
    ts = np.array([TS[5], 10.123, TS[-1], TS[-1] + 0.5, TS[-1] + 1, TS[-1] + 15])
    found, (mean, sd) = spring_fit().states(ts), conditional(ts)
    close(found["expected"][:3], mean[:3], 1e-6)
    close((found["expected"][3:] - mean[3:]) / sd[3:], 0, 0, 0.12)
    # The uncertainty of the parameters adds a little.
    ratios = (found["high"] - found["low"]) / (2 * 1.96 * sd)
    assert (ratios > 0.93).all() and (ratios < 1.25).all()
    assert (np.diff((found["high"] - found["low"]).sel(state="x")[2:]) > 0).all()


def test_a_saved_fit_loads(tmp_path):
    spring_fit().to_json(tmp_path / "fit.json")
    again = ej.load_fit(tmp_path / "fit.json")
    close([again.loglik, again.process_noise["v"]], [exact(estimates()), estimates()[3]], 1e-7)
    close(again.propagate(lambda m: m.k).stderr, spring_fit().stderr["k"], 1e-6)


@pytest.mark.slow
def test_groups_and_repeated_measurements():
    # Under exponential growth, the logarithms of two counts have the covariance sigma² min(s, t).
    random, ts = np.random.default_rng(2), np.repeat(np.arange(1.0, 7), 2)
    walks = np.repeat(np.cumsum(random.normal(0.3, 0.2, (3, 6)), axis=1), 2, axis=1)
    logs = walks + random.normal(0, 0.1, walks.shape)
    data = ej.read_data({"t": np.tile(ts, 3), "site": np.repeat([*"abc"], 12), "N": np.exp(logs).ravel()}, group="site")
    model = ej.from_equations({"N": "r*N"}, {"r": 0.2})
    fit = ej.fit(model, data, ["r"], noise="lognormal", x0=[1], t0=0, process_noise={"N": 0.25})
    covariance = 0.25**2 * np.minimum.outer(ts, ts) + fit.noise["noise"] ** 2 * np.eye(12)
    close(
        fit.loglik, stats.multivariate_normal.logpdf(logs, fit.estimates["r"] * ts, covariance).sum() - logs.sum(), 1e-8
    )
    weights = np.linalg.solve(covariance, ts)
    close(fit.estimates["r"], logs.mean(axis=0) @ weights / (ts @ weights), 1e-4)


@pytest.mark.slow
def test_a_count_of_zero_at_the_start():
    # Without noise of its own, the filter is the ordinary likelihood.
    model, ts = ej.from_equations({"I": "-g*I", "R": "g*I"}, {"g": 0.5}), np.arange(8.0)
    means = 50 * np.array([np.exp(-0.3 * ts), 1 - np.exp(-0.3 * ts)])
    counts = np.random.default_rng(0).poisson(means)
    fit = ej.fit(model, {"t": ts, "I": counts[0], "R": counts[1]}, noise="poisson", x0=[50, 0], process_noise={"I": 0})
    close(fit.log_density({"g": 0.3}), stats.poisson.logpmf(counts, means).sum(), 1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ecojax.FitWarning")
def test_zeros_do_not_drive_the_noise_to_nothing():
    data = {"t": np.arange(16.0), "N": [90, 50, 20, 11, 3, 2, 1, *[0] * 9]}
    fit = ej.fit(ej.from_equations({"N": "-d*t*N"}, {"d": 0.3}), data, noise="log1p", process_noise=True)
    assert fit.noise["noise"] >= np.log(2) / np.sqrt(12) and fit.loglik < 0


@pytest.mark.slow
def test_events_inputs_and_a_fitted_time():
    # The logarithm is a random walk with a drift that the input and the switch set, and a step at each cull.
    model = ej.from_equations(
        {"N": "(a*rain - step(t - t1))*N"},
        {"a": 0.8, "t1": 5.2, "h": 0.4},
        inputs={"rain": ([0, 12], [0, 2])},
        events=[{"every": 3, "set": {"N": "h*N"}}],
    )
    ts, random = np.arange(1.0, 13), np.random.default_rng(3)

    def trend(a, t1, h):
        return a * ts**2 / 12 - np.maximum(ts - t1, 0) + ts // 3 * np.log(h)

    covariance = 0.1**2 * np.minimum.outer(ts, ts) + 0.05**2 * np.eye(12)
    logs = random.multivariate_normal(trend(1, 4.5, 0.5), covariance)
    options = {"process_noise": {"N": 0.1}, "parameters": {"noise": 0.05}, "x0": [1], "t0": 0, "starts": 1}
    fit = ej.fit(model, {"t": ts, "N": np.exp(logs)}, noise="lognormal", **options)
    loss = lambda z: -stats.multivariate_normal.logpdf(logs, trend(*np.exp(z)), covariance)  # noqa: E731
    best = optimize.minimize(loss, np.log([1, 4.5, 0.5]), method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10})
    close([*fit.estimates.values(), fit.loglik], [*np.exp(best.x), -best.fun - logs.sum()], 1e-4)


def with_total(logs, K):
    """The prey's and the predators' growth rates, and the rate at which prey are eaten."""
    prey, predators = np.exp(logs[:, :2]).T
    return np.column_stack([oracles.spiral(logs[:, :2], K), prey * predators / (1 + prey)])


# For each kind of noise: what is measured, its mean from the particles, a draw, and its log density.
KINDS = {
    "lognormal": ("N", lambda p: np.exp(p[:, 0]), lambda mu: stats.lognorm(0.2, scale=mu)),
    "normal": ("N + P", lambda p: np.exp(p[:, :2]).sum(axis=1), lambda mu: stats.norm(mu, 0.2)),
    "log1p": ("5*P", lambda p: 5 * np.exp(p[:, 1]), lambda mu: stats.lognorm(0.2, -1, 1 + mu)),
    "poisson": ("2*N", lambda p: 2 * np.exp(p[:, 0]), stats.poisson),
    "negative_binomial": ("new(50*N*P/(1 + N))", lambda p: 50 * p[:, 2], lambda mu: stats.nbinom(5, 5 / (5 + mu))),
    "binomial": ("N/(N + P)", lambda p: 1 / (1 + np.exp(p[:, 1] - p[:, 0])), lambda mu: stats.binom(20, mu)),
}


def gap_to_a_particle_filter(kinds, seed):
    random, start, sigmas = np.random.default_rng(seed), np.array([0, np.log(0.6), 0]), np.array([0.12, 0.06, 0])

    def move(particles, K=1.5):
        return oracles.heun(partial(with_total, K=K), particles * [1, 1, 0], sigmas, 2.0, 10, random)

    path, rows = start[None], []
    for _ in range(24):
        path = move(path)
        rows.append({kind: KINDS[kind][2](KINDS[kind][1](path)).rvs(1, random)[0] for kind in kinds})

    def log_density_of(row):
        def log_density(particles):
            laws = {kind: KINDS[kind][2](KINDS[kind][1](particles)) for kind in kinds}
            return sum(
                getattr(law, "logpmf" if hasattr(law.dist, "pmf") else "logpdf")(row[kind])
                for kind, law in laws.items()
            )

        return log_density

    data = {"t": 2.0 * np.arange(1, 25), **{kind: [row[kind] for row in rows] for kind in kinds}}
    fixed = {f"noise[{kind}]": 0.2 for kind in kinds if kind not in ("poisson", "binomial")}
    options = {
        "parameters": fixed,
        "trials": {"binomial": 20} if "binomial" in kinds else None,
        "x0": [1, 0.6],
        "t0": 0,
    }
    observe, noise = {kind: KINDS[kind][0] for kind in kinds}, {kind: kind for kind in kinds}
    fit = ej.fit(SPIRAL, data, ["K"], observe, noise, process_noise={"N": 0.12, "P": 0.06}, starts=1, **options)
    sampled = oracles.particle_filter(partial(move, K=fit.estimates["K"]), start, map(log_density_of, rows), random)
    return fit.loglik - sampled


@pytest.mark.slow
@pytest.mark.parametrize("kinds", [list(KINDS), ["poisson", "negative_binomial"]])
def test_predator_and_prey_against_a_particle_filter(kinds):
    gaps = np.array([gap_to_a_particle_filter(kinds, seed) for seed in range(4, 8)])
    print(gaps)
    assert np.sqrt(np.mean(gaps**2)) < 0.3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ecojax.FitWarning")
def test_intervals_cover_the_truth():
    """Of 20 intervals that cover at 95%, fewer than 16 do so in one case of 400."""
    covered, warned = studies.coverage_with_process_noise(20)
    assert min(covered.values()) >= 0.8 and warned <= 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ecojax.FitWarning", "ignore::ecojax.IdentifiabilityWarning")
def test_a_chemostat_whose_phase_drifts():
    data = ej.read_data(field_data("chemostat-c1.csv"))
    data = data.assign(**{name: np.where(data[name] > 0, data[name], np.nan) for name in ("algae", "rotifers")})
    model = ej.from_equations(
        {"algae": "algae*(r*(1 - algae/K) - a*rotifers)", "rotifers": "rotifers*(e*algae - d)"},
        {"r": 1, "K": 3, "a": 0.05, "e": 2, "d": 0.7},
    )
    fit = ej.fit(model, data, noise="lognormal", process_noise=True, starts=2)
    assert fit.ok and not fit.unidentified
    close(ej.fluctuations(fit.model, fit.process_noise).period["rotifers"], main_period(data, "rotifers"), 0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ecojax.FitWarning", "ignore::ecojax.IdentifiabilityWarning")
def test_ninety_years_of_lynx_with_their_prey_unseen():
    data = ej.read_data(field_data("lynx-hare-1845.csv"))
    equations = {"H": "H*(r*(1 - H/K) - a*L)", "L": "d*L*log(H)"}
    model = ej.from_equations(equations, {"r": 0.6, "K": 5, "a": 3e-4, "d": 1}, initial=[1.5, 550])
    fit = ej.fit(model, data, ["r", "K", "a", "H(0)", "L(0)"], {"lynx": "L"}, "lognormal", process_noise=["H"])
    # Each year is predicted far better than by the year before, and the cycle leaves no trace in the residuals.
    assert fit.ok and fit.rss < 0.6 * (np.diff(np.log(data["lynx"])) ** 2).sum()
    assert not any("autocorrelated" in text for text in fit.warnings)


def main_period(data, name):
    seen = np.isfinite(data[name])
    ts, logs, periods = data.times[seen], np.log(data[name][seen]), np.linspace(3, 20, 500)
    return periods[np.argmax(signal.lombscargle(ts, logs - logs.mean(), 2 * np.pi / periods))]


@pytest.mark.slow
def test_a_posterior_with_process_noise():
    priors = dict.fromkeys(("k", "c"), "lognormal(0, 0.5)")
    fit = ej.fit(SPRING, {"t": TS, "x": positions()}, ["k", "c"], x0=[2, 0], process_noise=["v"], priors=priors)
    draws = ej.posterior(fit, draws=600, warmup=100, chains=1).posterior
    # Importance sampling with a wider proposal, in the logarithms. The prior of a noise is flat in its size.
    drawn = np.log([draws[name].values.ravel() for name in NAMES])
    proposal = stats.multivariate_t(drawn.mean(axis=1), 1.5 * np.cov(drawn), df=10)
    logs = proposal.rvs(1000, np.random.default_rng(0))
    weights = np.exp([exact(np.exp(z)) + z[2:].sum() - 2 * z[:2] @ z[:2] for z in logs] - proposal.logpdf(logs))
    for k in range(4):
        mean = np.average(np.exp(logs[:, k]), weights=weights)
        close(draws[NAMES[k]].mean(), mean, 0, 0.3 * float(draws[NAMES[k]].std()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"process_noise": ["z"]}, "Unknown state"),
        ({"process_noise": 0.1}, "must list states"),
        ({"process_noise": {"v": -1}}, "must be positive"),
        ({"process_noise": ["v", "v"], "method": "gradient"}, "no method"),
    ],
)
def test_wrong_calls(options, message):
    with pytest.raises(ej.InputError, match=message):
        ej.fit(SPRING, {"t": TS, "x": positions()}, x0=[2, 0], **options)
