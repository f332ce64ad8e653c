import numpy as np
import torch

from torchfpk.solver.boundary import Axis
from torchfpk.solver.regularization.extent import Extent
from torchfpk.solver.regularization.score import ScoreFit

AXES = Axis(61), Axis(51)
X, Y = torch.meshgrid(*(torch.arange(n, dtype=torch.float64) for n in (61, 51)), indexing="ij")


def fitted(log_density, score):
    density = log_density.exp() / log_density.exp().sum()
    strength = torch.stack([2 + torch.sin(X / 9), 3 + Y / 50])
    fit = ScoreFit(
        AXES, [Extent((6, 54), (6, 54), 6, 6), Extent((5, 45), (5, 45), 5, 5)], 1.0, density
    )
    return fit(density, strength, strength * density * score, density.new_zeros(())), density


def test_a_gaussians_score_is_reproduced_out_to_the_corners():
    x, y = X - 28, Y - 26
    score = -torch.stack([x / 20 - y / 60, y / 15 - x / 60])
    found, _ = fitted((x * score[0] + y * score[1]) / 2, score)
    np.testing.assert_allclose(found, score, atol=2e-3)


def test_two_wells_are_followed_and_a_ripple_is_not():
    x, y = (X - 30) / 12, (Y - 25) / 5
    smooth = torch.stack([4 * (x - x**3) / 12, -y / 5])
    rippled = smooth + torch.stack([0.075 * torch.cos(1.5 * X), 0 * Y])
    found, density = fitted(2 * x**2 - x**4 - y**2 / 2 + 0.05 * torch.sin(1.5 * X), rippled)
    assert ((found - smooth).square() * density).sum().sqrt() < 0.005


def test_a_score_round_a_circle_is_periodic():
    angle = 2 * torch.pi * torch.arange(80, dtype=torch.float64) / 80
    density = (3 * torch.cos(angle - 0.3)).exp()
    density, score = density / density.sum(), -3 * torch.sin(angle - 0.3) * angle[1]
    fit = ScoreFit(
        [Axis(80, periodic=True)], [Extent((-0.5, 79.5), (-0.5, 79.5), 8, 8)], 1.0, density
    )
    found = fit(density, torch.ones_like(density)[None], (density * score)[None], angle[0])
    np.testing.assert_allclose(found[0], score, atol=1e-4)


def test_a_quartic_tail_is_followed_to_a_part_in_a_billion():
    x, y = (X - 30) / 8, (Y - 25) / 3.3
    score = torch.stack([-(x**3) / 8, -y / 3.3])
    found, density = fitted(-(x**4) / 4 - y**2 / 2, score)
    deep = density > 1e-9 * density.max()
    assert (found - score)[:, deep].abs().max() < 0.1 * score[:, deep].abs().max()
