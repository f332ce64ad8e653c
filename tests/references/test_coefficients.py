"""x' = y xi with a random constant y. Given y, x is normal and g D = y^2 H t^(2H - 1)."""

import numpy as np
import pytest
import torch
from scipy import stats

from torchfpk import Model
from torchfpk.grid import Grid
from torchfpk.references.coefficients import diffusion_reference

HURST, TIMES = 0.71, (0.83, 1.9)
GRID = Grid(((-9.0, 9.0),), (121,))


def closed_form(time):
    """p and b at the nodes, by quadrature over y."""
    y = np.linspace(-2, 4, 2001)[:, None]
    joint = stats.norm(1.1, 0.45).pdf(y) * stats.norm(0, np.hypot(0.6, y * time**HURST)).pdf(
        GRID.axes[0]
    )
    return joint.sum(0), HURST * time ** (2 * HURST - 1) * (y**2 * joint).sum(0) / joint.sum(0)


def reference(model, grid, noises, samples, seed=0):
    return diffusion_reference(model.problem, grid, noises, samples, 0.1, seed, torch.empty(0))


@pytest.fixture(scope="module")
def model():
    start = {"mean": [0, 1.1], "cov": [[0.36, 0], [0, 0.45**2]]}
    system = {"state": ["x", "y"], "drift": [0, 0], "sigma": [["y"], [0]], "observe": ["x"]}
    return Model(**system, hurst=HURST, initial=start, snapshots=TIMES)


def test_a_known_error_is_measured_and_the_truth_has_none(model):
    found = reference(model, GRID, (0,), 400_000)
    for snapshot, time in enumerate(TIMES):
        p, b = closed_form(time)
        wrong = b * (1 + 0.043 * np.cos(1.7 * GRID.axes[0]))
        expected = np.sqrt(p @ (wrong - b) ** 2 / (p @ b**2))
        assert found.error(snapshot, wrong, GRID) == pytest.approx(expected, rel=0.1)
        assert found.error(snapshot, b, GRID) < 2 * found.resolution(snapshot) < 0.012
        np.testing.assert_allclose(found.field(snapshot)[0, 0, 50:71], b[50:71], rtol=0.03)


def test_the_references_noise_adds_nothing_and_is_as_stated(model):
    """With so few paths the cells' means are off by 8%, which a plain square would report."""
    _, b = closed_form(TIMES[1])
    found = [reference(model, GRID, (0,), 6000, seed) for seed in range(40)]
    squares = [each.error(1, 1.1 * b, GRID) ** 2 for each in found]
    assert np.mean(squares) == pytest.approx(0.01, rel=0.12)
    # The truth's error is 0 when its noise is negative, which is half of the time.
    noise = np.sqrt(2 * np.mean([each.error(1, b, GRID) ** 4 for each in found]))
    assert noise == pytest.approx(np.mean([each.resolution(1) ** 2 for each in found]), rel=0.5)


def test_two_noises_in_unequal_units():
    """With no drift, b is sigma's columns times themselves: by H t^(2H - 1), and by 1/2."""
    columns = np.array([[0.7, 310.0], [0.0, 520.0]])
    start = {"mean": [0, 0], "cov": [[0.1, 0], [0, 1e4]]}
    system = {"state": ["x", "y"], "drift": [0, 0], "sigma": columns.T.tolist()}
    model = Model(**system, hurst=[0.8, 0.5], initial=start, snapshots=[1.3])
    grid = Grid(((-5.0, 5.0), (-4e3, 4e3)), (41, 41))
    found = reference(model, grid, (0,), 50_000)
    b = 0.8 * 1.3**0.6 * np.outer(columns[0], columns[0]) + np.outer(columns[1], columns[1]) / 2
    assert found.error(0, np.multiply.outer(b, np.ones((41, 41))), grid) < 1e-3
    variance = [0.1, 1e4] + 1.3**1.6 * columns[0] ** 2 + 1.3 * columns[1] ** 2
    squares = b**2 / np.outer(variance, variance)
    lacking = np.multiply.outer(b * [[0, 1], [1, 1]], np.ones((41, 41)))
    expected = np.sqrt(squares[0, 0] / squares.sum())
    assert found.error(0, lacking, grid) == pytest.approx(expected, rel=0.03)
