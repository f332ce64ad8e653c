import numpy as np
import pytest
import torch

from torchfpk import Model
from torchfpk.paths.clock import Clock
from torchfpk.runtime import backend
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.linearization import Linearization
from torchfpk.sampling.statistics import path_statistics

MIXTURE = [
    {"weight": 0.5, "mean": [1, 0], "cov": 0.1},
    {"weight": 0.5, "mean": [-0.5, 0.5], "cov": 0.05},
]


def at_the_end(model, clock, samples):
    """Y, Z and M of every path."""
    system = model.problem.system
    ensemble = Ensemble(system, clock, samples, 3, torch.empty(0, dtype=torch.float64))
    stats = path_statistics(ensemble, ensemble.paths)
    linearization = Linearization(ensemble, stats)
    last = [list(linearization.records(*inputs))[-1] for inputs in ensemble.inputs()]
    parts = [(torch.stack(r.states), r.linear, torch.stack(r.overlap)) for r in last]
    return (torch.cat(each, dim=-1).numpy() for each in zip(*parts, strict=True))


def test_a_linear_system_is_its_own_linearization_and_the_overlap_is_its_covariance():
    """The exact mean and covariance of the linear example at t = 1."""
    y, z, overlap = at_the_end(Model.bundled("linear"), Clock(1.0, 200, 20), 60)
    np.testing.assert_allclose(y - z, np.tile([[-1.288846], [0.376466]], 60), atol=1e-3)
    covariance = [[0.304425, 0.240047], [0.240047, 0.583671]]
    np.testing.assert_allclose(overlap.transpose(2, 0, 1), [covariance] * 60, atol=3e-4)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("strong_memory", {}),
        ("strong_memory", {"initial": {"mixture": MIXTURE}}),
        ("parametric", {}),
        ("tuned_damper", {"hurst": 0.9}),
    ],
)
def test_integration_by_parts_holds_on_nonlinear_paths(name, changes):
    """E[u(Y) Z] = E[grad(u) . M] for u = sin(x + 2 v), by Monte Carlo."""
    model = Model.bundled(name).replace(**changes)
    y, z, overlap = at_the_end(model, Clock(2.0, 80, 8), 20_000)
    phase = y[0] + 2 * y[1]
    left, right = np.sin(phase) * z, np.cos(phase) * (overlap[0] + 2 * overlap[1])
    error = (left - right).std(1) / 20_000**0.5
    assert (np.abs((left - right).mean(1)) < 4 * error).all()
    assert (np.abs(left.mean(1)) > 10 * error).any()


def test_the_forms_agree():
    model, found = Model.bundled("two_noises").replace(sigma=[["0.2*t", 0], ["0.1*u", 0.3]]), []
    for form in ("torch", "numba"):
        with backend.using(form):
            found.append(list(at_the_end(model, Clock(1.0, 20, 4), 50)))
    for eager, compiled in zip(*found, strict=True):
        np.testing.assert_allclose(compiled, eager, rtol=1e-9, atol=1e-12)
