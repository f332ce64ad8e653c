import numpy as np
import pytest
import torch

from torchfpk.runtime import backend, monitor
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


@pytest.mark.parametrize("form", ["torch", "numba"])
@pytest.mark.parametrize("periodic", [(), (1,)])
def test_the_sums_of_each_group_in_moving_cells_are_numpys(periodic, form):
    random = np.random.default_rng(1)
    found = torch.tensor(random.normal(0, 1.7, (2, 2, 1003)), dtype=torch.float32)
    found[:, 0, :3] = found[:, 1, 3:6] = found.new_tensor([np.inf, -np.inf, np.nan])
    weights = torch.tensor(random.random(1003)).expand(2, 1, -1)
    values, groups = torch.randn(2, 2, 2006)[..., ::2], torch.tensor(random.integers(3, size=1003))
    bounds = np.array([(-1.1, 2.3), (-2.2, 0.7)]) * np.array([1, 1.3, 0.6])[:, None, None]
    with backend.using(form), monitor.watching() as log:
        histogram = Histogram(bounds, [7, 5], [0, 1], 3, weights, periodic, fields=3, groups=3)
        histogram.add(slice(1, 3), found, weights, values, groups=groups)
    assert log.statistics == {"histogram_backend": form} and not histogram.sums[:, 0].any()
    for row, (states, ends) in enumerate(zip(found.double().numpy(), bounds[1:], strict=True)):
        for axis in periodic:
            finite, (low, high) = np.isfinite(states[axis]), ends[axis]
            states[axis, finite] = low + (states[axis, finite] - low) % (high - low)
        places = np.c_[groups, np.nan_to_num(states.T, nan=-90, posinf=90, neginf=-90)]
        edges = [
            np.r_[-99, -50, np.linspace(*b, n + 1), 50, 99]
            for b, n in zip(ends, (7, 5), strict=True)
        ]
        for field, summed in enumerate([None, *weights[row].numpy(), *values[row].numpy()]):
            right = np.histogramdd(places, [range(4), *edges], weights=summed)[0]
            np.testing.assert_allclose(histogram.sums[field, 1 + row], right, atol=1e-12)


@pytest.mark.parametrize(
    ("times", "values", "groups"),
    [
        ([0, 1], (1, 1, 20), [0] * 20),
        ([0], (1, 2, 20), [0] * 20),
        ([0], (1, 1, 19), [0] * 20),
        ([0], (1, 1, 20), [-1] * 20),
        ([0], (1, 1, 20), [2] * 20),
    ],
)
def test_arrays_that_machine_code_would_overrun_are_refused(times, values, groups):
    found = torch.zeros(1, 1, 20)
    histogram = Histogram([(-1, 1)], [4], [0], 2, found, fields=1, groups=2)
    with pytest.raises(ValueError, match="do not fit"):
        histogram.add(times, found, torch.ones(values), groups=torch.tensor(groups))
