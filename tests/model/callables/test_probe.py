import math

import numpy as np
import pytest
import torch

from torchfpk.errors import InputError


def pendulum(t, x, v):
    return v, torch.cos(t) - torch.sin(x)


def test_callables_take_the_time_and_one_tensor_per_state(make):
    model = make(drift=pendulum, sigma=lambda t, x, v: [[0, 1], [x, np.float32(0.5)]], params=None)
    system, (t, x, v) = model.problem.system, torch.tensor([0.0, 2.0, 3.0])
    assert [float(f) for f in system.drift(t, [x, v])] == pytest.approx([3, 1 - math.sin(2)])
    sigma = system.sigma(t, [x, v])
    assert sigma == [[0, 1], [2, 0.5]]
    assert type(sigma[0][0]) is type(sigma[1][1]) is float
    assert tuple(noise.hurst for noise in system.noises) == (0.7, 0.7)
    assert model.replace(hurst=0.6).to_dict()["drift"] == "<callable pendulum>"


def test_the_probe_works_without_grad_and_leaves_the_random_state_alone(make):
    before = torch.get_rng_state()
    with torch.inference_mode():
        make(drift=pendulum)
    assert torch.equal(torch.get_rng_state(), before)


def test_a_parameter_that_a_callable_cannot_see_is_not_replaced_in_vain(make):
    with pytest.raises(InputError, match="no expression uses"):
        make(drift=pendulum).replace(params={"c": 1})


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (lambda x, v: (v, -x), r"drift\(t, x, v\) raised TypeError"),
        (lambda t, x, v: (v, np.sin(x)), "no NumPy"),
        (lambda t, x, v: (v, x if x > 0 else -x), "element by element"),
        (lambda t, x, v: (v,), "one entry per state: 2, not 1"),
        (lambda t, x, v: torch.stack([v, -x], -1), "as a tuple or a list"),
        (lambda t, x, v: (v, None), "tensors or numbers"),
        (lambda t, x, v: (v, x > 0), "floating-point"),
        (lambda t, x, v: (v, x.flatten()), "returned the shape"),
        (lambda t, x, v: (v, x - x.mean()), "does not act element by element"),
        (lambda t, x, v: (v, x.detach()), "cannot be differentiated"),
        (lambda t, x, v: (v, x.neg_()), "in place"),
        (lambda t, x, v: (v, x + 0 * x.detach().clamp_(-99, 99)), "in place"),
        (lambda t, x, v: (v, x + t.clamp_(min=0)), "in place"),
        (lambda t, x, v: (v, torch.log(x - 9)), "not finite"),
    ],
)
def test_a_faulty_drift_is_refused_up_front(make, drift, message):
    with pytest.raises(InputError, match=message):
        make(drift=drift)


def test_a_ragged_sigma_is_refused(make):
    with pytest.raises(InputError, match="one entry per noise: 1, not 2"):
        make(sigma=lambda t, x, v: [[0], [1, 1]])
