import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchfpk.compiled import normals as compiled
from torchfpk.paths.normals import box_muller, normals, philox


def test_philox_gives_its_published_answers():
    """Salmon and others' known answers, for no bits set and for all."""
    assert philox([0] * 4, [0] * 2) == [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]
    ones = philox([0xFFFFFFFF] * 4, [0xFFFFFFFF] * 2)
    assert ones == [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_both_forms_draw_the_same_numbers(dtype):
    paths, like = range(2**32 - 20, 2**32 + 30), torch.empty(0, dtype=dtype)
    found = [form(2**40 + 5, 3, 41, paths, like) for form in (normals, compiled.normals)]
    torch.testing.assert_close(*found, rtol=0, atol=20 * torch.finfo(dtype).eps)


def test_the_law_and_the_independence_of_rows_paths_sources_and_seeds():
    drawn = compiled.normals(0, 0, 64, range(2**16), torch.empty(0)).double()
    edges = np.r_[-np.inf, np.linspace(-4.5, 4.5, 91), np.inf]
    expected = np.diff(stats.norm.cdf(edges)) * drawn.numel()
    assert stats.chisquare(np.histogram(drawn, edges)[0], expected).pvalue > 1e-3
    others = [compiled.normals(seed, 1 - seed, 8, range(2**16), drawn) for seed in (0, 1)]
    rows = torch.cat([drawn[:8], drawn[:8].roll(1, 1), *others])
    correlation = torch.corrcoef(torch.cat([rows, rows**2])) - torch.eye(64)
    assert correlation.abs().max() < 5 / 2**8


def test_the_radius_is_true_beyond_seven_standard_deviations():
    """The word's lowest bits go on where the 32 of a usual generator end, at 6.7."""
    fine = torch.tensor([0, 1, 40, 4095])
    pair = box_muller([torch.zeros_like(fine), fine], torch.Tensor.float)
    chance = torch.exp(-(torch.hypot(*pair).double() ** 2) / 2)
    np.testing.assert_allclose(chance, (fine + 0.5) / 2**44, 1e-4)
    assert torch.hypot(*pair).max() == pytest.approx(math.sqrt(90 * math.log(2)))
