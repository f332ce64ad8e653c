"""One state, circles and walls, against closed forms."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

from torchfpk import Model


def distance(solution, exact):
    """L1 at the last snapshot."""
    area = np.prod([nodes[1] - nodes[0] for nodes in solution.axes])
    return np.abs(solution.evolution.pdf[-1] - exact).sum() * area


def model(**fields):
    return Model.from_dict({"hurst": 0.5} | fields)


def test_one_fractional_ornstein_uhlenbeck_state(run, failed):
    rate, sigma, hurst, end = 0.7, 0.06, 0.7, 5
    system = model(
        state=["x"],
        drift=["0.7*(1.5 - x)"],
        sigma=[[sigma]],
        hurst=hurst,
        initial={"mean": [0]},
        snapshots=[end],
    )

    def overlap(lag):
        return (np.exp(-rate * lag) - np.exp(-rate * (2 * end - lag))) / rate

    integral = quad(overlap, 0, end, weight="alg", wvar=(2 * hurst - 2, 0))[0]
    std = sigma * np.sqrt(hurst * (2 * hurst - 1) * integral)
    solution = run(system)
    exact = stats.norm.pdf(solution.axes[0], 1.5 * (1 - np.exp(-rate * end)), std)
    assert solution.evolution.pdf.shape == (1, len(exact))
    assert distance(solution, exact) < 0.003
    assert not failed(solution)


def test_a_noisy_angle_reaches_the_von_mises_law_from_a_point_on_the_seam(run, failed):
    system = model(
        state=["a"],
        drift=["-sin(a - 2)"],
        sigma=[[1]],
        periodic={"a": "2*pi"},
        initial={"mean": [np.pi]},
        snapshots=[12],
    )
    solution = run(system)
    assert solution.periodic == (0,)
    assert distance(solution, stats.vonmises.pdf(solution.axes[0], 2, loc=2)) < 0.001
    np.testing.assert_allclose(solution.evolution.mass, 1, atol=1e-5)
    assert not failed(solution)


@pytest.mark.parametrize("angles", [["a"], ["a", "b"]])
def test_fractional_noise_carries_a_gaussian_round_and_round(run, failed, angles):
    system = model(
        state=["a", "b"],
        drift=[3, 0],
        sigma=[[0.4, 0], [0.1, 0.3]],
        hurst=0.7,
        periodic=dict.fromkeys(angles, "2*pi"),
        initial={"mean": [3, 0], "cov": 0.1},
        snapshots=[3],
    )
    solution = run(system, samples=500)
    law = stats.multivariate_normal(
        [12, 0], 0.1 * np.eye(2) + 3**1.4 * np.array([[0.16, 0.04], [0.04, 0.1]])
    )
    nodes = np.stack(np.meshgrid(*solution.axes, indexing="ij"), axis=-1)
    exact = sum(law.pdf(nodes + np.array([2 * np.pi * turns, 0])) for turns in range(5))
    assert distance(solution, exact) < 0.003
    assert not failed(solution)


@pytest.mark.parametrize("noise", ["0.2*sqrt(x)", "0.2*sqrt(max(x, 0))"])
def test_a_square_root_process_stays_positive_and_keeps_its_mass(run, failed, noise):
    system = model(
        state=["x"], drift=["0.03 - x"], sigma=[[noise]], initial={"mean": [0.04]}, snapshots=[2]
    )
    solution, scale = run(system), 0.01 * (1 - np.exp(-2))
    (nodes,) = solution.axes
    assert nodes[0] == 0
    assert (
        distance(solution, stats.ncx2.pdf(nodes, 4, 0.04 * np.exp(-2) / scale, scale=scale)) < 0.003
    )
    np.testing.assert_allclose(solution.evolution.mass[-1], 1, atol=1e-4)
    assert not failed(solution)
