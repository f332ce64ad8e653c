import numpy as np
import pytest
import torch

from torchfpk.grid import Grid
from torchfpk.sampling.linearization import LinearizedRecord
from torchfpk.sampling.statistics import PathStatistics
from torchfpk.solver.regularization.stein import SteinScore

GRID = Grid(((-4.0, 4.0), (-30.0, 30.0)), (41, 61))
CPU = torch.device("cpu")


def change_to_score(y, linear, overlap):
    mean, covariance = y.mean(1).numpy()[None], y.cov().numpy()[None]
    stats = PathStatistics(y.shape[1], np.ones(1), mean, covariance, *[np.empty(0)] * 3)
    score = SteinScore((0, 1), GRID, stats, CPU)
    score.add(LinearizedRecord(0, list(y), linear, list(overlap)))
    return score(0)


def normals(rows):
    return torch.randn(rows, 4000, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def test_a_wrong_score_is_replaced_by_that_of_a_bent_gaussian():
    """Y = (Z1, 5 Z2 + 3 sin(Z1)), so M is that map's Jacobian, and the score is known."""
    z = normals(2)
    one = torch.ones_like(z[0])
    overlap = torch.stack([torch.stack([one, 0 * one]), torch.stack([3 * z[0].cos(), 5 * one])])
    change = change_to_score(torch.stack([z[0], 5 * z[1] + 3 * z[0].sin()]), z, overlap)

    x, v = GRID.mesh(CPU)
    second = (v - 3 * x.sin()) / 5
    exact = torch.stack([-x + 0.6 * second * x.cos(), -second / 5])
    in_cells = torch.tensor(GRID.spacing)[:, None, None]
    wrong = torch.stack([v / 10, x / 3]) * in_cells
    found = (wrong + change[0] * wrong[0] + change[1] * wrong[1] + change[2]) / in_cells
    bulk = x.square() + second.square() < 4
    assert ((found - exact)[:, bulk].abs().amax(1) < torch.tensor([0.03, 0.006])).all()


@pytest.mark.parametrize("size", [0.0, 1.0, np.inf])
def test_a_linearisation_that_has_lost_touch_changes_next_to_nothing(size):
    values = normals(8)
    y = values[:2] * torch.tensor([[1.0], [5.0]])
    change = change_to_score(y, size * values[2:4], size * 0.1 * values[4:].view(2, 2, -1))
    assert change.abs().max() < 0.05


def test_strong_memory_needs_this_score_and_is_given_it(run):
    case = {"snapshots": [4], "points": 61, "reference": {"name": "montecarlo", "samples": 400_000}}
    guided, unguided = (run("strong_memory", solver={"guide": on}, **case) for on in (True, False))
    assert guided.statistics["guided"] and not unguided.statistics["guided"]
    assert guided.errors["l1"][0] < 0.045 < 0.06 < unguided.errors["l1"][0]
