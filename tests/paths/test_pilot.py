import pytest
import torch

from torchfpk import EscapeError, InputError, Model
from torchfpk.paths.pilot import fly_pilot


def rate(drift, end=10.0):
    system = Model.bundled("linear").replace(drift=drift, params={}).problem.system
    return fly_pilot(system, end, torch.device("cpu")).rate


@pytest.mark.parametrize(
    ("drift", "expected"),
    [
        (["v", "-9*x - 0.1*v"], 3),
        (["-x", "-200*v"], 200),  # unstable at the first step that is tried
        (["v", "-x - v + cos(25.1327*t)"], 25.13),  # in step with an even grid of times
    ],
)
def test_the_time_scale(drift, expected):
    assert rate(drift) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    ("drift", "cause"),
    [(["v", "x^3"], "escape to infinity"), (["v", "-v - 1 - sqrt(x + 3)"], "leave the domain")],
)
def test_paths_that_escape_or_leave_the_domain(drift, cause):
    with pytest.raises(EscapeError, match=cause):
        rate(drift)


def test_a_run_of_too_many_steps_is_refused():
    with pytest.raises(InputError, match="steps per path"):
        rate(["v", "-x - v"], end=1e9)
