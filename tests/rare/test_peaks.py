import numpy as np
import pytest
import torch

from torchfpk.rare.peaks import bridge_peaks, smooth_peaks


def test_a_parabolas_top_is_exact_and_a_jump_makes_no_overshoot():
    times = torch.arange(7.0)[:, None]
    values = torch.cat([3 - (times - 2.3) ** 2, (times > 2.5).float()], dim=1)
    np.testing.assert_allclose(smooth_peaks(values).amax(0), [3, 1], rtol=1e-6)


def test_a_bridges_maximum_has_its_law():
    ends = torch.tensor([[0.2], [-0.3]]).expand(2, 100_000)
    peaks = bridge_peaks(ends, torch.full_like(ends, 0.5), torch.Generator().manual_seed(0))
    assert (peaks > 0.7).float().mean() == pytest.approx(np.exp(-2 * 0.5 * 1.0 / 0.5), rel=0.03)
