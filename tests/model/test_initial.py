import numpy as np
import pytest

from torchfpk.errors import InputError
from torchfpk.model.initial import describe_initial, read_initial


@pytest.mark.parametrize(
    ("cov", "expected"),
    [
        (None, [[0, 0], [0, 0]]),
        (0.5, [[0.5, 0], [0, 0.5]]),
        ([0, 2], [[0, 0], [0, 2]]),
        ([[1, -0.5], [-0.5, 2]], [[1, -0.5], [-0.5, 2]]),
        ([[0.01, 0.03], [0.03, 0.09]], [[0.01, 0.03], [0.03, 0.09]]),
    ],
)
def test_forms_of_the_covariance(cov, expected):
    start = read_initial({"mean": [1, 2], "cov": cov}, 2)
    assert start.weights.tolist() == [1]
    assert start.means.tolist() == [[1, 2]]
    assert start.covariances.tolist() == [expected]


def test_a_mixtures_weights_are_relative():
    parts = [{"weight": 1, "mean": [-1, 0], "cov": 0.1}, {"weight": 3, "mean": [1, 0]}]
    start = read_initial(describe_initial(read_initial({"mixture": parts}, 2)), 2)
    assert start.weights == pytest.approx([0.25, 0.75])
    assert start.means.tolist() == [[-1, 0], [1, 0]]
    assert start.covariances[:, 0, 0].tolist() == [0.1, 0]


@pytest.mark.parametrize("units", [(1, 1, 1), (1e-9, 1e-9, 1e-9), (1e-9, 1, 1e9)])
def test_definiteness_is_judged_alike_in_any_units(units):
    def start(correlation):
        matrix = np.full((3, 3), correlation) + (1 - correlation) * np.eye(3)
        return read_initial({"mean": [0, 0, 0], "cov": matrix * np.outer(units, units)}, 3)

    assert start(-0.5).covariances[0, 0, 0] == units[0] ** 2  # singular
    for correlation in (-0.501, 1.001):
        with pytest.raises(InputError, match="not positive semi-definite"):
            start(correlation)


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        ({"mean": [0, 0], "cov": [1, -1e-30]}, "variance -1e-30 is negative"),
        ({"mean": [0, 0], "cov": [[0, 1e-20], [1e-20, 1]]}, "not positive semi-definite"),
        ({"mean": [0, 0], "cov": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"mean": [0, 0], "cov": [[1, 0], [0]]}, r"cov\[1\] must be a list of 2"),
        ({"mean": [0, 0, 0]}, "2 numbers, one per state"),
        ({"cov": 1}, "lacks mean"),
        ({"mean": [0, 0], "covv": 1}, "Did you mean 'cov'"),
        ({"mixture": [{"weight": 0, "mean": [0, 0]}]}, "must be positive"),
        ({"mixture": [{"weight": 1, "mean": [0, 0]}], "mean": [0, 0]}, "one or the other"),
        ([0, 0], "must be a mapping"),
    ],
)
def test_refusals(initial, message):
    with pytest.raises(InputError, match=message):
        read_initial(initial, 2)
