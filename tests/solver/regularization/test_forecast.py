import math

import numpy as np
import pytest
import torch

from torchfpk.solver.boundary import Axis
from torchfpk.solver.regularization.extent import Extent, measure
from torchfpk.solver.regularization.forecast import Forecast

DENSITY = torch.full((10,), 0.1, dtype=torch.float64)


def follow(paths):
    """The number of fits to a score of sin(t), and the largest error between them."""
    forecast, fits, worst = Forecast(paths), 0, 0.0
    for time in np.arange(0, 10, 0.002).tolist():
        score = torch.full_like(DENSITY, math.sin(time))[None]
        if forecast.is_stale(time, DENSITY):
            forecast.add(time, score, DENSITY, DENSITY[None], [Extent((0, 9), (0, 9), 1, 1)])
            fits += 1
        worst = max(worst, float((forecast(time) - score).abs().max()))
    return fits, worst


def test_the_error_between_fits_falls_as_the_sampling_error_does():
    (few, coarse), (many, fine) = follow(1), follow(16)
    assert coarse < 0.02 and fine < 0.6 * coarse
    assert few < 250 and many == pytest.approx(2 * few, rel=0.15)


def test_a_density_that_jumps_is_fitted_again_at_once():
    forecast = Forecast(1)
    for time in (0.0, 1.0):
        forecast.add(
            time, 0 * DENSITY[None], DENSITY, DENSITY[None], [Extent((0, 9), (0, 9), 1, 1)]
        )
    assert not forecast.is_stale(1.5, DENSITY)
    assert forecast.is_stale(1.5, DENSITY * torch.linspace(0, 2, 10))


@pytest.mark.parametrize("periodic", [False, True])
def test_two_peaks_are_wide_and_have_the_detail_of_one(periodic):
    axis = Axis(200, periodic)
    offsets = axis.offsets(np.array([-20, 20]) + (0 if periodic else 100))
    (extent,) = measure(torch.tensor(np.exp(-(offsets**2) / 32).sum(0)), [axis])
    assert (extent.width, extent.detail) == pytest.approx((math.hypot(20, 4), 4), rel=0.01)
