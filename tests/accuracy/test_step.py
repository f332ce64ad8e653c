import numpy as np
import pytest
import torch
from scipy.special import ndtr
from scipy.stats import laplace

from torchfpk import Model
from torchfpk.accuracy.step import settle_step
from torchfpk.sampling.draws import Stream
from torchfpk.sampling.montecarlo import MonteCarlo

END, WIDTH = 20, 0.3
ROTATION = Model(
    state=["x", "v"],
    drift=["v", "-x"],
    sigma=[[0], [1e-6]],
    hurst=0.5,
    initial={"mean": [2, 0], "cov": WIDTH**2},
    snapshots=END,
)


def exact_error(dt):
    """Heun's method turns the Gaussian by too large an angle, and a shift's L1 is known."""
    shift = 2 * abs((1 + 1j * dt - dt**2 / 2) ** (END / dt) - np.exp(1j * END))
    return 2 * (2 * ndtr(shift / WIDTH / 2) - 1)


@pytest.mark.parametrize("target", [0.03, 0.004])
def test_the_step_meets_its_target_and_is_not_needlessly_small(target):
    dt, error = settle_step(ROTATION.problem, 0.1, target, 8192, 0, torch.empty(0))
    assert exact_error(0.1) > 0.15
    assert target / 3 < exact_error(dt) < 1.3 * target
    assert error == pytest.approx(exact_error(dt), rel=0.4)


def test_an_early_snapshot_has_its_own_bias_measured():
    """Heun's method is off by 1 / steps^2 on x = b t^3 / 6, however short those steps are."""
    chain = {"state": ["x", "v", "a", "b"], "drift": ["v", "a", "b", "0"], "observe": ["x"]}
    chain |= {"sigma": [[0]] * 3 + [[1e-6]], "initial": {"mean": [0] * 4, "cov": [0, 0, 0, 1]}}
    problems = (ROTATION.replace(**chain, snapshots=s).problem for s in ([7.3], [0.011, 7.3]))
    late, both = (settle_step(p, 0.05, 0.5, 8192, 0, torch.empty(0), 4)[1] for p in problems)
    assert late < 0.005 and both > 0.02


def test_the_narrow_bias_at_a_jump_is_found():
    """Heun's paths linger at a jump. Their law is held against Laplace's, where they settle."""
    switch = {"state": ["x"], "drift": ["-2.1*sign(x)"], "sigma": [[1]], "snapshots": [1.7]}
    problem = ROTATION.replace(**switch, initial={"mean": [0], "cov": 0.11}).problem
    dt, error = settle_step(problem, 0.005, 0.05, 20_000, 0, torch.empty(0))
    paths = MonteCarlo(problem, dt, 0, Stream.AUDIT, torch.empty(0)).batch(300_000, "")
    ranks = laplace.cdf(torch.cat([found[-1, 0] for _, found in paths]), scale=1 / 4.2)
    gaps = np.histogram(ranks, 64, (0, 1))[0] / len(ranks) - 1 / 64
    true = np.sqrt(np.abs(gaps).sum() ** 2 - 2 / np.pi * 63 / len(ranks))  # less the noise
    assert 0.6 < error / true < 2


def test_the_audit_states_the_steps_bias(run, monkeypatch):
    monkeypatch.setattr("torchfpk.pipeline.plan.settle_step", lambda _, dt, *rest: (dt, 0.017))
    solution = run("linear", snapshots=[0.4], points=61, audit=True)
    assert 0.017 < solution.estimated_errors["l1"][0] < 0.022
