import numpy as np
import pytest
import torch

from torchfpk import InputError
from torchfpk.solver.start import _deposit, fit_mixture

LINEAR = {"snapshots": [1.5, 3], "reference": "exact", "samples": 500}


def test_a_deterministic_start_is_handed_over_from_paths(run, failed):
    solution = run("linear", initial={"mean": [1, 0]}, bounds=None, points=None, **LINEAR)
    assert 0 < solution.statistics["handover_time"] < 1.5
    assert max(solution.errors["l1"]) < 0.005
    assert not failed(solution)


def test_a_correlated_mixture(run):
    parts = [
        {"weight": 0.3, "mean": [-1, 1], "cov": [[0.3, 0.1], [0.1, 0.2]]},
        {"weight": 0.7, "mean": [1, 0], "cov": [[0.2, -0.05], [-0.05, 0.3]]},
    ]
    solution = run("linear", initial={"mixture": parts}, **LINEAR | {"snapshots": [0, 1, 3]})
    assert solution.errors["max"][0] < 1e-7
    assert max(solution.errors["l1"]) < 0.01


def test_a_snapshot_before_the_handover_keeps_mass_and_mean_and_is_a_warning(run, failed):
    solution = run("linear", initial={"mean": [1.01, 0]}, snapshots=[0, 0.1, 2], samples=200)
    found = solution.evolution
    assert found.times.tolist() == [0, 0.1, 2]
    np.testing.assert_allclose(found.mass[0], 1, atol=1e-6)
    np.testing.assert_allclose(found.moments.values[0, :, 0], [1.01, 0], atol=1e-6)
    assert np.isnan(found.moments.values[0, :, 2:]).all()
    assert "histograms of paths" in failed(solution)["resolution"]


def test_points_are_shared_among_nodes_round_a_circle_and_lost_over_an_edge():
    places = [[1.25, 0.5], [-0.5, 2], [7.5, -0.25], [0, 2.75], [1, 50], [np.inf, -np.inf]]
    nodes, expected = torch.zeros(4, 3, dtype=torch.float64), np.zeros((4, 3))
    _deposit(nodes, nodes.new_tensor(places).T, periodic=(0,))
    expected[1:3, :2] = [[0.375], [0.125]]
    expected[[3, 0], 2] += 0.5
    expected[[3, 0], 0] += 0.375
    expected[0, 2] += 0.25
    np.testing.assert_allclose(nodes, expected, atol=1e-15)


def test_a_density_that_is_never_resolved_is_refused(run):
    with pytest.raises(InputError, match=r"never resolves.*grid\.points"):
        run("linear", initial={"mean": [0, 0]}, snapshots=[0.05], samples=200)


def test_the_mixture_fit_finds_two_clusters():
    points = 2 * torch.randn(2, 20_000, generator=torch.Generator().manual_seed(0)).double()
    points[0, :5000] += 12
    weights, means, covariances = fit_mixture(points)
    order = weights.argsort()
    np.testing.assert_allclose(weights[order], [0.25, 0.75], atol=0.01)
    np.testing.assert_allclose(means[order], [[12, 0], [0, 0]], atol=0.1)
    np.testing.assert_allclose(covariances, [4 * np.eye(2)] * 2, atol=0.25)
