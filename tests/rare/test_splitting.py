import numpy as np
import pytest
import torch
from scipy.stats import norm

from torchfpk import Model
from torchfpk.paths.clock import Clock
from torchfpk.rare.inputs import Inputs
from torchfpk.rare.splitting import ReactionCoordinates, split

REPLICAS, CHAINS = 32, 128


def source(hurst=0.5, initial=None, steps=4):
    initial = initial or {"mean": [0], "cov": 1}
    model = Model(state=["x"], drift=[0], sigma=[[1]], hurst=hurst, initial=initial, snapshots=1)
    return Inputs(model.problem.system, Clock(1.0, steps), 0, torch.empty(0))


def weighted(inputs, ways):
    """The strata joined: the inputs, weights that sum to one in each replica, and the replicas."""
    strata = [
        (s.inputs.clone(), s.weights, s.replica) for s in split(inputs, ways, REPLICAS, CHAINS)
    ]
    found, weights, replica = (torch.cat(parts, -1) for parts in zip(*strata, strict=True))
    return found, weights / CHAINS, replica


def assert_probability(event, weights, replica, exact):
    each = torch.bincount(replica, weights * event).numpy()
    error = each.std(ddof=1) / REPLICAS**0.5
    assert abs(each.mean() - exact) < 4 * error
    assert error < 0.25 * exact


def test_a_move_keeps_the_law_of_fractional_noise():
    inputs, paths = source(hurst=0.8), 2**15
    state = inputs.move(torch.zeros(inputs.width, paths), torch.ones(paths), torch.empty(6, paths))
    moved = inputs.move(state, torch.full((paths,), 0.6), torch.empty_like(state))
    before, after = (inputs.increments(each)[0].cumsum(0).numpy() for each in (state, moved))
    times = np.arange(1, 5) / 4
    exact = (times**1.6 + times[:, None] ** 1.6 - np.abs(times - times[:, None]) ** 1.6) / 2
    np.testing.assert_allclose(after @ after.T / paths, exact, atol=0.04)
    np.testing.assert_allclose(after @ before.T / paths, 0.8 * exact, atol=0.04)


def test_the_weights_are_those_of_the_whole_law():
    ways = ReactionCoordinates(lambda s, z: s.increments(z).sum(1), np.ones(1), 1e-9)
    inputs, weights, replica = weighted(source(), ways)
    np.testing.assert_allclose(torch.bincount(replica, weights), 1, rtol=1e-12)
    end = inputs[2:].sum(0)
    for level in (-1, 2, 4, 5.9):
        assert_probability(end > level, weights, replica, norm.sf(level))
    assert_probability((end > 4) & (inputs[0] > 1), weights, replica, norm.sf(4) * norm.sf(1))


def test_a_way_that_leads_at_first_does_not_hide_the_one_that_arrives():
    def scores(inputs, z):
        easy, hard = 3 * z[0].tanh(), 4 * (inputs.increments(z).sum((0, 1)) - 4)
        return torch.stack([torch.maximum(easy, hard), hard])

    inputs, weights, replica = weighted(
        source(), ReactionCoordinates(scores, np.array([0.8, 0.2]), 1e-16, 4.0)
    )
    assert_probability(inputs[2:].sum(0) > 5, weights, replica, norm.sf(5))


def test_a_rare_component_of_the_start_is_climbed_to():
    parts = [{"weight": w, "mean": [m]} for w, m in ((1e-7, 5), (0.7, 0), (0.3 - 1e-7, 1))]
    inputs = source(initial={"mixture": parts})
    found, weights, replica = weighted(
        inputs, ReactionCoordinates(lambda s, z: s.rarity(z)[None], np.ones(1), 1e-7)
    )
    for mean, weight in ((5, 1e-7), (1, 0.3)):
        assert_probability(inputs.starts(found)[0] == mean, weights, replica, weight)


def test_a_score_that_never_rises_ends_the_splitting():
    _, weights, _ = weighted(
        source(), ReactionCoordinates(lambda s, z: 0 * z[:1], np.ones(1), 1e-16, 1.0)
    )
    assert len(weights) == REPLICAS * CHAINS
    assert weights.sum() == pytest.approx(REPLICAS)
