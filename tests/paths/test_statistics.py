import numpy as np
import torch
from scipy import stats

from torchfpk.paths.statistics import RunningStatistics


def test_chunks_far_from_the_origin_give_the_moments_of_the_whole():
    values = np.random.default_rng(0).gamma(2.0, size=(2, 3000))
    values[1] += values[0] + 1e6
    running = RunningStatistics(np.zeros(1), 2, torch.device("cpu"))
    for chunk in torch.tensor(values).split([100, 2000, 900], dim=1):
        running.add(0, [list(chunk)])
    found = running.finish(3000)
    moments = found.moments((0, 1))
    shape = stats.skew(values, axis=1), stats.kurtosis(values, axis=1, fisher=False)
    np.testing.assert_allclose(moments.values[0].T, [values.mean(1), values.std(1), *shape], 1e-8)
    np.testing.assert_allclose(moments.correlation, np.corrcoef(values)[0, 1], 1e-8)
    np.testing.assert_array_equal([found.low[0], found.high[0]], [values.min(1), values.max(1)])
