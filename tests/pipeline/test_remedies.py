"""What a warning advises does help, and a stated error is true."""

import re

import numpy as np
import pytest
from scipy.stats import laplace

from torchfpk import Model
from torchfpk.references.metrics import cell_probabilities

STIFF_WALL = Model(
    state=["x", "v"],
    drift=["v", "-0.31*v - x - 2900*max(x - 0.43, 0)"],
    sigma=[[0], [0.61]],
    hurst=0.5,
    initial={"mean": [0, 0], "cov": 0.012},
    snapshots=[1.6],
    points=61,
)
SWITCH = Model(
    state=["x"],
    drift=["-2.1*sign(x)"],
    sigma=[[1]],
    hurst=0.5,
    initial={"mean": [0], "cov": 0.11},
    snapshots=[1.7],
)


def test_a_leak_at_a_stiff_wall_is_not_blamed_on_the_box(run, failed):
    solution = run(STIFF_WALL, audit=True)
    advice = " ".join([solution.evolution.failure, *failed(solution).values()])
    assert "leaks" in advice and "model.bounds" not in advice
    (samples,) = set(re.findall(r"solver=paths with samples=(\d+)", advice))
    assert not failed(run(STIFF_WALL, audit=True, solver="paths", samples=int(samples)))


def test_too_few_paths_are_told_how_many_suffice(run, failed):
    case = {"snapshots": [1.3], "solver": "paths", "audit": True}
    samples = re.search(r"samples=(\d+)", failed(run("duffing", samples=300, **case))["accuracy"])
    assert not failed(run("duffing", samples=int(samples[1]), **case))


@pytest.mark.parametrize("samples", [3000, 30_000])
def test_the_stated_error_of_paths_holds_at_a_jump(run, samples):
    """The switch settles at Laplace's law."""
    solution = run(SWITCH, solver="paths", samples=samples, audit=True)
    (edges,) = solution.grid.edges((200,))
    found = cell_probabilities(solution.evolution.pdf[-1], solution.grid, 200)
    true = np.abs(found - np.diff(laplace.cdf(edges, scale=1 / 4.2))).sum()
    assert 0.75 * true < solution.estimated_errors["l1"][0] < 2.5 * true
