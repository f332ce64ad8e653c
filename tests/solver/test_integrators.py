from itertools import product

import numpy as np
import pytest
import torch

from torchfpk.solver.integrators import INTEGRATORS, advance, stiffness
from torchfpk.solver.stencil import Stencil


@pytest.mark.parametrize("name", INTEGRATORS)
def test_the_measured_order(name):
    matrix = torch.tensor([[-0.3, 1.0], [-2.0, -0.1]], dtype=torch.float64)
    start, errors = matrix.new_tensor([1.0, 0.5]), []
    for steps in (100, 200):
        end, acted_on = advance(matrix.mv, start, 1 / steps, steps, INTEGRATORS[name])
        np.testing.assert_allclose(end - start, matrix @ acted_on, atol=1e-13)
        errors.append((end - torch.linalg.matrix_exp(matrix) @ start).norm().item())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(INTEGRATORS[name].order, abs=0.1)


@pytest.mark.parametrize("name", INTEGRATORS)
def test_nothing_grows_inside_the_stated_ellipse_and_it_is_not_timid(name):
    method = INTEGRATORS[name]
    angle, radius = np.meshgrid(np.linspace(0, np.pi / 2, 200), np.linspace(0, 1, 100))
    z = torch.tensor(
        radius * (-method.real * np.cos(angle) + 1j * method.imaginary * np.sin(angle))
    )

    def gain(z):
        return advance(z.mul, torch.ones_like(z), 1.0, 1, method)[0].abs().max()

    assert gain(z) <= 1 + 1e-12 < gain(1.15 * z)


@pytest.mark.parametrize("stencil", [Stencil(2), Stencil(8), Stencil(10, True), Stencil(12, True)])
@pytest.mark.parametrize("name", ["rk4", "stabilized"])
def test_no_wave_grows_at_the_chosen_step(name, stencil):
    """Von Neumann's analysis, down to diffusion that is singular along a diagonal."""
    waves = np.linspace(-np.pi, np.pi, 101)
    offsets = np.arange(-stencil.half_width, stencil.half_width + 1)
    first, second = (np.exp(1j * np.outer(waves, offsets)) @ stencil.weights(m) for m in (1, 2))
    peaks, method = (stencil.peak(1), stencil.peak(2)), INTEGRATORS[name]
    for a, b in product([(0, 0), (1, -3), (30, 5)], [(1, 2, 1), (1, -4, 4), (0, 0, 1), (1, 0, 1)]):
        along_x, along_y = b[0] * second - a[0] * first, b[2] * second - a[1] * first
        symbol = torch.tensor(along_x[:, None] + along_y + b[1] * np.outer(first, first))
        limit = stiffness(torch.tensor(a).double(), torch.tensor(b).double(), peaks, method)
        gain, _ = advance(symbol.mul, torch.ones_like(symbol), 1 / limit.item(), 1, method)
        assert gain.abs().max() < 1 + 1e-5  # long waves along a singular direction are neutral
