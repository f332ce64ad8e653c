from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torchfpk import EscapeError
from torchfpk.estimators.base import Task
from torchfpk.estimators.closure import Target
from torchfpk.estimators.truncation import Truncation
from torchfpk.grid import Grid
from torchfpk.noise.fractional import Fractional
from torchfpk.runtime import backend

CLOSURE = SimpleNamespace(
    targets=[Target("drift", 1), Target("tangent", j=0), Target("tangent", j=1)],
    pair=(0, 1),
    noises={0},
    system=SimpleNamespace(noises=(Fractional(0.75),)),
)


@pytest.fixture(autouse=True, params=["torch", "numba"])
def form(request):
    with backend.using(request.param):
        yield


def observe(values, samples=2, shorten=True):
    """Two paths at their mean, at t = 4 and a time scale of 1, where D is 1.5 times the target."""
    std, times = np.array([[1.0, 10.0]] * 2), np.array([0, 4.0])
    grid, mean = Grid(((-5.0, 5.0), (-50.0, 50.0)), (11, 11)), 0 * std
    task = Task(grid, 3, samples, times, 1.0, mean, std, -std, std, None, 0, torch.device("cpu"))
    truncation, values = Truncation(CLOSURE, task, shorten), torch.tensor(values)
    truncation.add(slice(1, 2), torch.zeros(1, 2, 2), values[None], {0: values[None, 1:].clone()})
    return values.numpy(), truncation.finish()


def test_the_error_by_hand():
    # In standard deviations the means are 3 and 4, and the paths are 1 and 0 away from them.
    _, spread = observe([[-99.0, 99.0], [2, 4], [40, 40]])
    assert spread.error[1] == pytest.approx(0.5**0.5 / 5)


def test_an_enormous_tangent_is_shortened_along_itself_and_counted():
    values = [[-99.0, 99.0], [0.3, 30], [4, 400]]  # |D| is 0.75 and 75
    passed, spread = observe(values)
    np.testing.assert_allclose(passed, [[-99, 99], [0.3, 3.2], [4, 128 / 3]], rtol=1e-6)
    assert spread.shortened.tolist() == [0, 1]
    assert spread.mean[1, 1] == pytest.approx(15.15)
    for untouched, spread in (observe(values, samples=200_000), observe(values, shorten=False)):
        np.testing.assert_array_equal(untouched, np.float32(values))
        assert not spread.shortened.any()


def test_a_tangent_that_is_not_finite_is_named():
    with pytest.raises(EscapeError, match=r"tangent of some path is not finite by t = 4"):
        observe([[0.0, 0.0], [1, np.inf], [1, 1]])
