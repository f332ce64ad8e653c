import numpy as np
import pytest
import torch

from torchfpk.runtime import backend
from torchfpk.sampling.histogram import Histogram


@pytest.mark.parametrize("form", ["torch", "numba"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("columns", [[1], [2, 0]])
def test_the_counts_are_numpys(columns, dtype, form):
    found = torch.tensor(np.random.default_rng(0).normal(size=(2, 3, 1003)), dtype=dtype)
    found[..., :3] = found.new_tensor([np.inf, -np.inf, 1e30])
    bounds, shape = [(-1, 2), (-2, 0.5)][: len(columns)], [7, 5][: len(columns)]
    with backend.using(form):
        histogram = Histogram(bounds, shape, columns, 3, found)
        histogram.add([2, 0], found)
    edges = [np.r_[-9, np.linspace(*b, n + 1), 9] for b, n in zip(bounds, shape, strict=True)]
    right = [np.histogramdd(each[columns].T.clip(-8, 8), edges)[0] for each in found.numpy()]
    assert np.array_equal(histogram.finish(), [right[1], 0 * right[0], right[0]])
