import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.stats import norm

from torchfpk import InputError, Model
from torchfpk.grid import Grid
from torchfpk.references.exact import exact_references, gaussians

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    ("time", "row"),
    [
        (1, [-1.288846, 0.376466, 0.304425, 0.240047, 0.583671]),
        (5, [0.374493, -0.510983, 1.358140, -0.038883, 0.888178]),
        (20, [-0.028677, 0.001784, 1.479134, 0.001788, 0.949602]),
    ],
)
def test_the_table_of_the_linear_oscillator(time, row):
    (mean,), (cov,) = gaussians(Model.bundled("linear").problem.system, time, 1.0, CPU)
    np.testing.assert_allclose([*mean, *cov[np.triu_indices(2)]], row, atol=2e-6)


def test_coefficients_that_depend_on_time_and_two_kinds_of_noise():
    model = Model.bundled("linear").replace(
        drift=["-t*x", "cos(t)"], sigma=[["t", 0], [0, 2]], hurst=[0.5, 0.7], params={}
    )
    (mean,), (cov,) = gaussians(model.problem.system, 2.0, 2.0, CPU)
    variance = 0.15 * np.exp(-4) + quad(lambda s: s**2 * np.exp(s**2 - 4), 0, 2)[0]
    np.testing.assert_allclose(mean, [-np.exp(-2), np.sin(2) - 1], atol=1e-7)
    np.testing.assert_allclose(cov, np.diag([variance, 0.15 + 4 * 2**1.4]), atol=1e-7)


@pytest.mark.parametrize(
    "fields",
    [{"drift": ["v", "-k*x - c*v - max(x - 20, 0)"]}, {"sigma": [[0], ["1 + 0.01*x"]]}],
)
def test_a_model_that_is_only_nearly_linear_has_no_exact_reference(run, fields):
    with pytest.raises(InputError, match="reference=montecarlo"):
        run("linear", reference="exact", **fields)


def one_state(**fields):
    given = {"state": ["x"], "drift": ["-x"], "sigma": [[1]], "initial": {"mean": [0], "cov": 0}}
    return Model.from_dict(given | {"snapshots": [2]} | fields)


@pytest.mark.parametrize("hurst", [0.1, 0.3])
def test_rough_noise_reaches_its_stationary_variance(hurst):
    _, cov = gaussians(one_state(hurst=hurst).problem.system, 15.0, 1.0, CPU)
    assert cov.item() == pytest.approx(math.gamma(2 * hurst + 1) / 2, rel=2e-4)


def test_one_state_under_coloured_noise():
    model = one_state(noise={"kind": "ou", "tau": 0.5, "std": 2}, snapshots=[12])
    grid = Grid(((-4, 5),), (41,))
    (found,) = exact_references(model.problem, [grid], 1.0, CPU)
    law = norm(0, (4 / 3) ** 0.5)
    np.testing.assert_allclose(found.pdf, [law.pdf(grid.axes[0])], atol=1e-6)
    np.testing.assert_allclose(found.cells, [np.diff(law.cdf(np.linspace(-4, 5, 101)))], atol=1e-7)


@pytest.mark.parametrize("hurst", [0.5, 0.7])
def test_a_signal_and_a_switch_far_shorter_than_a_step(hurst):
    model = one_state(
        drift=["kick"],
        sigma=[["step(t - 0.7031)*step(0.7131 - t)"]],
        hurst=hurst,
        signals={"kick": ([0, 1.0003, 1.0004, 1.0006, 2], [0, 0, 1e4, 0, 0])},
    )
    mean, cov = gaussians(model.problem.system, 2.0, 1.0, CPU)
    assert mean.item() == pytest.approx(1.5, rel=1e-6)
    assert cov.item() == pytest.approx(0.01 ** (2 * hurst), rel=1e-3)
