from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

from torchfpk import EscapeError
from torchfpk.paths.clock import Clock
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.statistics import RunningStatistics, path_statistics


def test_chunks_far_from_the_origin_give_the_moments_of_the_whole():
    values = np.random.default_rng(0).gamma(2.0, size=(2, 3000))
    values[1] += values[0] + 1e6
    running = RunningStatistics(np.zeros(1), 2, torch.device("cpu"))
    for chunk in torch.tensor(values).split([100, 2000, 900], dim=1):
        running.add(chunk[None])
    found = running.finish(3000)
    moments = found.moments((0, 1))
    shape = stats.skew(values, axis=1), stats.kurtosis(values, axis=1, fisher=False)
    np.testing.assert_allclose(moments.values[0].T, [values.mean(1), values.std(1), *shape], 1e-8)
    np.testing.assert_allclose(moments.correlation, np.corrcoef(values)[0, 1], 1e-8)
    np.testing.assert_array_equal([found.low[0], found.high[0]], [values.min(1), values.max(1)])


def test_lost_paths_are_counted_apart(form):
    values = torch.tensor([[[1.0, 2, 6, np.inf, np.inf, -np.inf, 3]]])
    running = RunningStatistics(np.zeros(1), 1, torch.device("cpu"))
    running.add(values)
    found = running.finish(7)
    assert [found.mean, found.covariance, found.low, found.high] == [3, 3.5, 1, 6]
    assert found.escaped.tolist() == [[[1 / 7, 2 / 7]]]
    running.add(torch.full((1, 1, 2), np.inf))
    with pytest.raises(EscapeError, match="Most paths escape"):
        running.finish(9)
    running.add(torch.full((1, 1, 1), np.nan))
    with pytest.raises(EscapeError, match="leave the domain"):
        running.finish(10)


def test_paths_on_their_way_out_set_neither_the_range_nor_the_moments(system):
    """dx = (x^3 - x) dt escapes from beyond 1, at the time -log(1 - 1/x^2)/2."""
    given = system(["x^3 - x"], [[1e-6]], initial={"mean": [0.2], "cov": 0.25})
    ensemble = Ensemble(given, Clock(2.0, 100, 5), 20_000, 0, torch.empty(0, dtype=torch.float32))
    found = path_statistics(ensemble, partial(ensemble.paths, overrun=26))
    edge = (1 - np.exp(-2 * found.times[1:, None])) ** -0.5
    right = stats.norm.sf((edge + np.array([0.2, -0.2])) / 0.5)
    np.testing.assert_allclose(found.escaped[1:, 0], right, atol=5e-3)
    assert 1 < found.high.max() < 1.6 and found.std.max() < 0.5
    ensemble = replace(ensemble, cpu_chunk=1024)
    np.testing.assert_allclose(
        path_statistics(ensemble, partial(ensemble.paths, overrun=26)).higher, found.higher, 1e-9
    )
