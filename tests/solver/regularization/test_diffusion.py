import torch

from torchfpk.solver.boundary import Axis
from torchfpk.solver.regularization.diffusion import ArtificialDiffusion
from torchfpk.solver.regularization.extent import Extent


def test_diffusion_is_left_at_a_negative_spike_one_cell_wide():
    density = torch.full((41, 41), 41.0**-2)
    diffusion = torch.zeros(3, 41, 41)
    diffusion[2] = 1
    diffusion[2, 20, 20] = -10
    strength = ArtificialDiffusion(
        [Axis(41)] * 2, [Extent((0, 40), (0, 40), 8, 8)] * 2, True, False, density
    )
    total = diffusion[2] + strength(density, diffusion)[1]
    assert total[20, 20] > 2  # a fifth of the spike
    assert total.min() >= 1


def test_sharp_coefficients_excite_no_sawtooth(run, failed):
    solution = run("duffing", hurst=0.85)
    assert "resolution" not in failed(solution)
    assert solution.evolution.negative_mass.max() < 1e-4
