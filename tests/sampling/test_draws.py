import numpy as np
import pytest
import torch
from scipy import stats

from torchfpk import Model
from torchfpk.compiled.normals import balanced, normals
from torchfpk.paths.clock import Clock
from torchfpk.paths.normals import BLOCK
from torchfpk.sampling.draws import Draws
from torchfpk.sampling.ensemble import Ensemble


def draws(balanced, **fields):
    system = Model.bundled("toggle").replace(**fields).problem.system
    return Draws(system, Clock(2.0, 40), 7, torch.empty(0, dtype=torch.float64), balanced)


def test_balanced_normals_are_gaussian_and_far_more_even_than_independent_ones():
    independent = normals(0, 0, 256, range(40 * BLOCK), torch.empty(0))
    blocks = balanced(independent).T.unflatten(0, (40, BLOCK))
    assert stats.kstest(blocks[:, 0].flatten(), "norm").pvalue > 0.01
    assert (blocks**4).mean().item() == pytest.approx(3, abs=0.03)
    assert (blocks.abs() > 3.5).double().mean().item() == pytest.approx(4.65e-4, rel=0.15)
    assert blocks.mean(1).std() < 0.2 / BLOCK**0.5
    assert (blocks.var(1, correction=0) - 1).std() < 0.2 * (2 / BLOCK) ** 0.5


@pytest.mark.parametrize("balanced", [False, True])
def test_each_noise_has_its_own_memory_and_they_are_independent(balanced):
    starts, increments = draws(balanced)(range(80 * BLOCK))
    covariance = torch.cov(torch.cat([increments.sum(1), starts]))
    expected = np.diag([2**1.6, 2**1.4, 0.05, 0.05])
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(covariance.numpy() / scale, expected / scale, atol=0.04)


@pytest.mark.parametrize("balanced", [False, True])
def test_a_path_does_not_depend_on_the_chunk_it_is_drawn_in(balanced, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)  # the large chunk uses threads
    for whole, part in zip(
        draws(balanced)(range(40 * BLOCK)),
        draws(balanced)(range(3 * BLOCK, 5 * BLOCK)),
        strict=True,
    ):
        assert torch.equal(whole[..., 3 * BLOCK : 5 * BLOCK], part)


def test_a_mixture_with_a_singular_part():
    parts = [
        {"weight": 0.25, "mean": [-3, 0], "cov": [[0.04, 0.02], [0.02, 0.01]]},
        {"weight": 0.75, "mean": [3, 1], "cov": 0},
    ]
    starts, _ = draws(True, initial={"mixture": parts}, bounds=None)(range(80 * BLOCK))
    left = starts[0] < 0
    assert left.double().mean().item() == pytest.approx(0.25, abs=0.01)
    np.testing.assert_allclose(torch.cov(starts[:, left]), parts[0]["cov"], rtol=0.06)
    assert (torch.tensor([3.0, 1.0]) == starts[:, ~left].T).all()


def test_an_ensemble_is_the_same_however_it_is_chunked_and_threaded(monkeypatch):
    system, found = Model.bundled("toggle").problem.system, []
    for threads, size in ((1, 256), (3, 2**15)):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        ensemble = Ensemble(
            system,
            Clock(2.0, 600),
            3001,
            5,
            torch.empty(0, dtype=torch.float32),
            True,
            cpu_chunk=size,
        )
        found.append(torch.cat([chunk.states for chunk in ensemble.paths([7, 600], [1])], -1))
    assert found[0].shape == (2, 1, 3001) and torch.equal(*found)


def test_balanced_white_noise_is_white_and_its_sum_is_even():
    _, increments = draws(True, hurst=0.5)(range(40 * BLOCK))
    np.testing.assert_allclose(torch.cov(increments[0]) / 0.05, np.eye(40), atol=0.02)
    assert increments.sum(1).mean(1).abs().max() < 0.2 * (2 / 40 / BLOCK) ** 0.5
