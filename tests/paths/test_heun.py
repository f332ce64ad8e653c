import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from torchfpk import Model
from torchfpk.paths.clock import Clock
from torchfpk.sampling.integrator import Integrator


def test_second_order_with_forcing_and_state_dependent_noise(form):
    """Driven by the smooth signal B = sin(3t), the pathwise equation is an ordinary one."""
    model = Model.bundled("duffing").replace(
        drift=["v", "x - x^3 - v + cos(t)"], sigma=[[0.2], ["1 + 0.5*x*t"]], params={}
    )

    def slope(t, y):
        x, v, push = *y, 3 * np.cos(3 * t)
        return [v + 0.2 * push, x - x**3 - v + np.cos(t) + (1 + 0.5 * x * t) * push]

    truth = solve_ivp(slope, (0, 2), [0.3, -0.2], rtol=1e-12, atol=1e-12).y[:, -1]
    errors = []
    for steps in (200, 400):
        signal = torch.sin(3 * torch.linspace(0, 2, steps + 1, dtype=torch.float64))
        start = signal.new_tensor([[0.3], [-0.2]])
        integrator = Integrator(model.problem.system, Clock(2.0, steps), start)
        last = integrator(start, signal.diff()[None, :, None]).states[-1, :, 0]
        errors.append(np.abs(last.numpy() - truth).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)
