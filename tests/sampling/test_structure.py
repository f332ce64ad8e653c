import pytest
import torch

from torchfpk import InputError, Model
from torchfpk.pipeline.plan import make_plan
from torchfpk.settings import Settings


def structure(name="duffing", **fields):
    problem = Model.bundled(name).replace(snapshots=[2], **fields).problem
    return make_plan(problem, Settings(device="cpu")).structure


def with_drift(second):
    drift = second if callable(second) else ["v", second]
    return structure(drift=drift, sigma=[[0], [0.6]], params={})


@pytest.mark.parametrize(
    ("fields", "parities"),
    [
        ({}, (1,)),
        ({"sigma": [[0], ["sigma*x"]]}, (-1,)),
        ({"sigma": [[0], ["sigma + 0.1*x"]]}, None),
        ({"initial": {"mean": [0.1, 0], "cov": 0.05}}, None),
        ({"drift": ["v", "-eta*v - alpha*x - beta*x^3 + 0.01*sin(t)"]}, None),
        ({"initial": {"mixture": [{"weight": 0.5, "mean": [m, 0]} for m in (-1, 1)]}}, (1,)),
        (
            {
                "initial": {
                    "mixture": [
                        {"weight": w, "mean": [m, 0]} for w, m in ((0.75, -0.25), (0.25, 0.75))
                    ]
                }
            },
            None,
        ),
    ],
)
def test_mirror_symmetry(fields, parities):
    assert structure(**fields).parities == parities


@pytest.mark.parametrize(
    "drift",
    [
        "-x - 0.2*v/abs(v)",
        "-x - v - 0.01*(x - 0.3)/sqrt((x - 0.3)^2)",
        lambda t, x, v: (v, -x - 0.1 * torch.sign(v)),
        lambda t, x, v: (v, -x - v - torch.where(x > 0.2, 1.0, 0.0)),
    ],
)
def test_a_hidden_jump_is_refused_with_the_smooth_form(drift):
    with pytest.raises(InputError, match=r"tanh\("):
        with_drift(drift)


def test_a_term_that_autograd_does_not_see_is_refused():
    with pytest.raises(InputError, match=r"autograd|detach"):
        with_drift(lambda t, x, v: (v, -x - v - x.detach() ** 3))


@pytest.mark.parametrize(
    "drift",
    ["-x - abs(v)*v", "-v - max(x, 3*x)", "-x - 0.1*tanh(v/0.01)", "-x - v*abs(v)^0.5", "1e6 - x"],
)
def test_kinks_and_steep_slopes_are_not_jumps(drift):
    assert with_drift(drift).linear == (drift == "1e6 - x")
