"""Likelihoods of noisy populations that owe nothing to ecojax."""

import numpy as np
from scipy import linalg, special


def linear_step(jacobian, variances, interval):
    """The exact transition and added covariance of dx = J x dt + noise, by Van Loan's method."""
    n = len(jacobian)
    block = linalg.expm(interval * np.block([[-jacobian, np.diag(variances)], [np.zeros((n, n)), jacobian.T]]))
    return block[n:, n:].T, block[n:, n:].T @ block[:n, n:]


def joint_gaussian(jacobian, variances, x0, ts):
    """The mean (time, state) and the covariance (time, state, time, state) of such a path from x0 at ts[0]."""
    n, count = len(x0), len(ts)
    means, covariance = [np.asarray(x0, float)], np.zeros((count, n, count, n))
    for k in range(1, count):
        transition, added = linear_step(jacobian, variances, ts[k] - ts[k - 1])
        means.append(transition @ means[-1])
        covariance[k] = np.einsum("ij,jtl->itl", transition, covariance[k - 1])
        covariance[:, :, k] = covariance[k].transpose(1, 2, 0)
        covariance[k, :, k] = transition @ covariance[k - 1, :, k - 1] @ transition.T + added
    return np.array(means), covariance


def kalman(jacobian, variances, x0, ts, values, scatter):
    """The exact log-likelihood of some values of the first state, of which any may be missing."""
    mean, covariance, total = np.asarray(x0, float), np.zeros((len(x0), len(x0))), 0.0
    for interval, value in zip(np.diff(ts, prepend=ts[0]), values):
        transition, added = linear_step(jacobian, variances, interval)
        mean, covariance = transition @ mean, transition @ covariance @ transition.T + added
        if np.isfinite(value):
            variance, error = covariance[0, 0] + scatter**2, value - mean[0]
            total -= (error**2 / variance + np.log(2 * np.pi * variance)) / 2
            mean, covariance = (
                mean + covariance[0] * error / variance,
                covariance - np.outer(covariance[0], covariance[0]) / variance,
            )
    return total


def heun(growth, logs, sigmas, interval, steps, random):
    """Rows of logarithms after an interval."""
    h = interval / steps
    for _ in range(steps):
        kick, slope = np.sqrt(h) * sigmas * random.normal(size=logs.shape), growth(logs)
        logs = logs + h / 2 * (slope + growth(logs + h * slope + kick)) + kick
    return logs


def particle_filter(move, start, log_densities, random, count=20_000):
    """A bootstrap filter's log-likelihood. Each of the densities is a function of the particles after one move."""
    particles, total = np.tile(start, (count, 1)), 0.0
    for log_density in log_densities:
        particles = move(particles)
        logs = log_density(particles)
        total += special.logsumexp(logs) - np.log(count)
        places = (random.uniform() + np.arange(count)) / count
        particles = particles[np.searchsorted(np.cumsum(special.softmax(logs)), places).clip(max=count - 1)]
    return total


def spiral(logs, K=1.5):
    """The growth rates of Rosenzweig and MacArthur's model at its defaults, whose Hopf point is at K = 2."""
    prey, predators = np.exp(logs).T
    return np.column_stack([1 - prey / K - predators / (1 + prey), 0.6 * prey / (1 + prey) - 0.2])


def spiral_paths(sigmas, count, random, length=40):
    """Densities by time, path and state, two units of time apart, from (1, 0.6)."""
    logs = [np.tile(np.log([1.0, 0.6]), (count, 1))]
    while len(logs) < length:
        logs.append(heun(spiral, logs[-1], np.array(sigmas), 2.0, 40, random))
    return np.exp(logs)
