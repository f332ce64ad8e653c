import copy
import math

import numpy as np
import pytest
import torch

from torchfpk.errors import InputError

TIMES, RECORD = np.arange(5.0), np.array([0.0, 1, -1, 2, 0])
FORCES = {
    "math": lambda t: math.cos(t),
    "interp": lambda t: np.interp(t, TIMES, RECORD),
    "cos": lambda t: np.cos(float(t)),
    "table": lambda t: RECORD[int(t)],
    "branch": lambda t: 0 if t < 1 else 2,
    "first": lambda t: float(t.flatten()[0]),
}


@pytest.mark.parametrize("name", FORCES)
@pytest.mark.parametrize("shape", [(), (3, 1), (2,), (3, 2)])
def test_a_function_of_one_time_is_called_for_each(make, name, shape):
    force = FORCES[name]
    model = make(
        drift=lambda t, x, v: (v, -x * x + force(t)), sigma=lambda t, x, v: [[0], [force(t)]]
    )
    t = torch.linspace(0.5, 3.7, math.prod(shape), dtype=torch.float64).reshape(shape)
    expected = torch.tensor([float(force(now)) for now in t.flatten()]).reshape(shape)
    x = torch.arange(6.0).reshape(3, 2).requires_grad_()
    system = model.problem.system
    drift = system.drift(t, [x, x])[1]
    torch.testing.assert_close(drift, expected - x * x)
    torch.testing.assert_close(torch.autograd.grad(drift.sum(), x)[0], -2 * x)
    torch.testing.assert_close(system.sigma(t, [x, x])[1][0].expand(3, 2), expected.expand(3, 2))


def test_a_table_that_ends_too_soon_is_refused_when_the_model_is_made(make):
    with pytest.raises(InputError, match=r"(?s)IndexError at t = 4.*`signals`"):
        make(drift=lambda t, x, v: (v, -x + RECORD[:4][int(t)]))


def test_a_table_is_not_read_a_rounding_error_past_the_end(make):
    system = make(drift=lambda t, x, v: (v, RECORD[math.ceil(t)])).problem.system
    t, x = torch.tensor([4 + 1e-15, 1], dtype=torch.float64)
    assert system.drift(t, [x, x])[1] == RECORD[4]


def network():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))


def spring(net):
    return lambda t, x, v: (v, net(torch.stack([x, v], -1))[..., 0])


@pytest.mark.parametrize("held", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_module_of_any_type_works_and_is_left_as_it_was(make, held, dtype):
    net = network().to(held)
    system = make(drift=spring(net)).problem.system
    t, x = torch.zeros((), dtype=torch.float64), torch.linspace(-1, 1, 5, dtype=dtype)
    expected = spring(copy.deepcopy(net).to(dtype))
    found = system.drift(t, [x, x])[1]
    torch.testing.assert_close(found, expected(t, x, x)[1])
    assert not found.requires_grad
    x.requires_grad_()
    slopes = [
        torch.autograd.grad(f[1].sum(), x) for f in (system.drift(t, [x, x]), expected(t, x, x))
    ]
    torch.testing.assert_close(*slopes)
    assert all(p.dtype == held and p.grad is None and p.requires_grad for p in net.parameters())


def test_held_tensors_follow_the_states_to_their_device(make):
    net, size = network(), torch.tensor(0.3)
    system = make(drift=spring(net), sigma=lambda t, x, v: [[0], [size]]).problem.system
    t, x = torch.zeros((), dtype=torch.float64), torch.zeros(4, device="meta")
    assert system.drift(t, [x, x])[1].is_meta
    assert system.sigma(t, [x, x])[1][0].is_meta
    assert all(p.is_cpu for p in net.parameters())


def test_a_module_that_would_learn_from_the_paths_is_refused_untouched(make):
    norm = torch.nn.BatchNorm1d(1)
    before = copy.deepcopy(norm.state_dict())

    def drift(t, x, v):
        return v, norm(x.reshape(-1, 1)).reshape(x.shape)

    with pytest.raises(InputError, match=r"\.eval\(\)"):
        make(drift=drift)
    torch.testing.assert_close(norm.state_dict(), before)
    norm.eval()
    t, x = torch.tensor([0.0, 2.0], dtype=torch.float64)
    assert make(drift=drift).problem.system.drift(t, [x, x])[1] == pytest.approx(2, rel=1e-4)
