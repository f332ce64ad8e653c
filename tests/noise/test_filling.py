"""The covariance of what is drawn is computed from the linear map itself, with no sampling."""

import numpy as np
import pytest
import torch
from scipy.linalg import toeplitz

from torchfpk.noise.filling import splittings
from torchfpk.sampling.draws import covariance_roots
from torchfpk.sampling.recording import Filler

DT, STEPS = 0.073, 37
WITHIN = np.r_[
    np.random.default_rng(0).uniform(0, STEPS, 60),
    11.3 + np.arange(40) / 53,  # a crowd within one step
    [20.41, 20.41001, 23 + 1e-7, 25 - 1e-6],
    np.outer(np.arange(1, 32), [2.0**-3, 2.0**-12]).ravel(),  # early, with a gap in scale
]


def ou(tau):
    """The noise, and the variance of its integral."""
    spec = {"kind": "ou", "tau": tau, "std": 1.3}
    return spec, lambda t: 2 * (1.3 * tau) ** 2 * (t / tau + np.expm1(-t / tau))


def fractional(hurst):
    return {"kind": "fractional", "hurst": hurst}, lambda t: t ** (2 * hurst)


def band(low, high):
    """A flat spectrum between two frequencies, which makes a noise as smooth as can be."""
    nodes, weights = np.polynomial.legendre.leggauss(16)
    omega = low + (high - low) * (nodes + 1) / 2

    def variance(t):
        lines = zip(omega, weights * (high - low) / 2, strict=True)
        return sum(mass * (2 * np.sin(each * t / 2) / each) ** 2 for each, mass in lines)

    table = {"frequency": [low, high], "density": [1, 1], "unit": "rad/s", "sides": 1}
    return {"kind": "spectrum", **table}, variance


@pytest.mark.parametrize(
    ("spec", "variance"),
    [*map(fractional, (0.1, 0.3, 0.5, 0.85, 0.97)), *map(ou, (0.004, 2.1)), band(0.43, 1.21)],
)
def test_every_span_has_its_variance_and_its_correlations(system, spec, variance):
    (noise,) = system(["-x"], [[1]], noise=spec).noises
    places = np.union1d(np.arange(STEPS + 1), WITHIN)
    units = torch.eye(len(places) - 1, dtype=torch.float64)
    of_steps = covariance_roots(toeplitz(noise.covariance(STEPS - 1, DT))[None])[0]
    increments = torch.full_like(units, torch.nan)
    increments[places[:-1] % 1 == 0] = torch.tensor(of_steps) @ units[:STEPS]
    Filler(splittings(noise, places, DT), units)(increments, units[STEPS:])

    times = places.astype(np.longdouble) * DT
    exact = -np.diff(np.diff(variance(np.abs(times[:, None] - times)), axis=0), axis=1) / 2
    scale = np.sqrt(exact.diagonal())
    error = ((increments @ increments.T).numpy() - exact) / scale / scale[:, None]
    assert np.abs(error.diagonal()).max() < 1e-3
    assert np.abs(error).max() < 0.015
    sums = np.add.reduceat(increments.numpy(), np.flatnonzero(places[:-1] % 1 == 0))
    np.testing.assert_allclose(sums[:, :STEPS], of_steps, atol=1e-12)
