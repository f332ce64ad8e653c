import torch

from torchfpk.solver.strength import Strength


def test_diffusion_is_left_at_a_negative_spike_one_cell_wide():
    density = torch.full((41, 41), 41.0**-2)
    diffusion = torch.zeros(3, 41, 41)
    diffusion[2] = 1
    diffusion[2, 20, 20] = -10
    strength = Strength([(0, 40)] * 2, [8, 8], True, False, density)
    total = diffusion[2] + strength(density, diffusion, torch.zeros(()))[1]
    assert total[20, 20] > 5
    assert total.min() >= 1
