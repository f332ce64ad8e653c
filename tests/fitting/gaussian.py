"""Linear models, and their exact laws by dense algebra."""

import numpy as np
from scipy.stats import multivariate_normal

from torchfpk import Model

MOTION = Model(
    state=["x"],
    drift=["mu"],
    sigma=[["sigma"]],
    hurst="H",
    params={"mu": 0.3, "sigma": 1.7, "H": 0.75},
    initial={"mean": 0},
    snapshots=1,
)


def motion_law(times, hurst, mu=0.3, sigma=1.7):
    power = 2 * hurst
    lags = np.abs(times[:, None] - times) ** power
    return mu * times, sigma**2 * (times[:, None] ** power + times**power - lags) / 2


def drawn(mean, covariance, seed=0):
    """A sample, and the logarithm of its density."""
    values = mean + np.linalg.cholesky(covariance) @ np.random.default_rng(seed).normal(
        size=len(mean)
    )
    return values, log_density(values, mean, covariance)


def log_density(values, mean, covariance):
    root = np.linalg.cholesky(covariance)
    normals = np.linalg.solve(root, values - mean)
    return multivariate_normal.logpdf(normals[:, None], 0, 1).sum() - np.log(np.diag(root)).sum()


def conditioned(mean, covariance, values):
    """The means and the standard deviations of the rest, given the first values."""
    count = len(values)
    weights = np.linalg.solve(covariance[:count, :count], covariance[:count, count:]).T
    left = covariance[count:, count:] - weights @ covariance[:count, count:]
    return mean[count:] + weights @ (values - mean[:count]), np.sqrt(np.diag(left))
