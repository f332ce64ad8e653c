import numpy as np
import pytest
import torch

from torchfpk import EscapeError
from torchfpk.closure import Target
from torchfpk.scatter import Scatter

TARGETS = [Target("drift", 1), Target("tangent", j=0), Target("tangent", j=1)]


def relative_error(values):
    scatter = Scatter(TARGETS, 1, torch.device("cpu"))
    scatter.add(0, torch.tensor(values))
    return scatter.relative_error(np.array([2.5]), np.array([[1.0, 10.0]]), 2)[0]


def test_by_hand():
    # In standard deviations the means are 3 and 4, and the paths are 1 and 0 away from them.
    assert relative_error([[-99.0, 99.0], [2, 4], [40, 40]]) == pytest.approx(0.5**0.5 / 5)


def test_a_tangent_that_is_not_finite_is_named():
    with pytest.raises(EscapeError, match=r"tangent of some path is not finite by t = 2\.5"):
        relative_error([[0.0, 0.0], [1, np.inf], [1, 1]])
