import numpy as np
import pytest
import torch
from scipy.integrate import quad, solve_ivp
from torch.utils._python_dispatch import TorchDispatchMode

from torchfpk import Model
from torchfpk.paths.clock import Clock
from torchfpk.runtime import backend


@pytest.fixture
def tangents(follow):
    """D of the first noise on the first path, at each record."""

    def tangents(system, start, increments, clock):
        records = follow(system, start, increments, clock)[1, :, :, 0].numpy()
        return [
            scaled * system.noises[0].tangent_scale(t, t)
            for scaled, t in zip(records, clock.record_times, strict=True)
        ]

    return tangents


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("hurst", "slope"), [(0.55, 0.0), (0.9, 0.0), (0.7, 0.5)])
def test_against_direct_quadrature_on_a_nonlinear_path(hurst, slope, dtype, tangents):
    """The path is driven by B = sin(3t). Its flow comes from SciPy, with a Jacobian by hand."""
    end, steps = 3.0, 1500

    def rates(t, y):
        (x, v), push = y[:2], 3 * np.cos(3 * t)
        jacobian = np.array([[0, 1], [1 - 3 * x**2 + slope * push, -1]])
        flow = jacobian @ y[2:].reshape(2, 2)
        return [v, x - x**3 - v + (0.6 + slope * x) * push, *flow.ravel()]

    y = solve_ivp(
        rates, (0, end), [0.3, -0.2, 1, 0, 0, 1], rtol=1e-11, atol=1e-12, dense_output=True
    )

    def response(s, j):
        state = y.sol(s)
        back = np.linalg.solve(state[2:].reshape(2, 2), [0, 0.6 + slope * state[0]])
        return hurst * (2 * hurst - 1) * (y.y[2:, -1].reshape(2, 2) @ back)[j]

    truth = [quad(response, 0, end, (j,), weight="alg", wvar=(0, 2 * hurst - 2))[0] for j in (0, 1)]
    model = Model.bundled("duffing").replace(hurst=hurst, sigma=[[0], [f"sigma + {slope}*x"]])
    signal = torch.sin(3 * torch.linspace(0, end, steps + 1, dtype=torch.float64))
    start, increments = torch.tensor([[0.3], [-0.2]], dtype=dtype), signal.diff().to(dtype)
    found = tangents(model.problem.system, start, increments[None, :, None], Clock(end, steps, 50))
    assert np.abs(found[-1] - truth).max() < 1e-4 * np.abs(truth).max()


def test_against_the_table_of_the_linear_oscillator(tangents):
    system, zeros = Model.bundled("linear").problem.system, torch.zeros(1, 4000, 1).double()
    found = tangents(system, zeros[0, :2], zeros, Clock(20.0, 4000, 200))
    table = [[0.247903, 0.620503], [0.541812, 0.288503], [0.531907, 0.381734]]
    np.testing.assert_allclose([found[t] for t in (1, 5, 20)], table, atol=2e-5)


class Work(TorchDispatchMode):
    """Counts the values that operations write."""

    values = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not function.is_view:
            self.values += result.numel()
        return result


def work(follow, states, steps):
    names = [f"y{i}" for i in range(states)]
    model = Model(
        state=names,
        drift=[f"tanh({names[i - 1]}) - {name}^3" for i, name in enumerate(names)],
        sigma=[[1]] * states,
        hurst=0.7,
        initial={"mean": [0] * states},
        observe=names[:2],
        snapshots=[1],
    )
    with backend.using("torch"), Work() as counter:
        draws = torch.zeros(states, 16), torch.zeros(1, steps, 16)
        follow(model.problem.system, *draws, Clock(1.0, steps, 10))
    return counter.values


def test_the_work_is_linear_in_the_states_of_a_chain_and_in_the_steps(follow):
    base = work(follow, 3, 30)
    assert 3 < work(follow, 12, 30) / base < 4.2
    assert 9 < work(follow, 3, 300) / base < 13  # the kernel gains a mode or two
