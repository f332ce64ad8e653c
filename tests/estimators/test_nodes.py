"""The known part of the coefficients, where a formula fails at a node, and over time."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.special import exprel

from torchfpk import InputError, Model
from torchfpk.estimators.closure import Closure
from torchfpk.grid import Grid
from torchfpk.noise.fractional import Fractional


def closure(drift, sigma=1, bounds=(-2.0, 2.0), hurst=0.5, states=("x",), **fields):
    """That of x on 41 nodes. The states are uncorrelated, with a mean of zero."""
    n = len(states)
    model = Model(
        state=list(states),
        drift=drift if callable(drift) or n > 1 else [drift],
        sigma=[[sigma]] * n,
        hurst=0.5,
        initial={"mean": [0.77] * n},
        observe=["x"],
        snapshots=[2],
        **fields,
    )
    stats = SimpleNamespace(
        times=np.array([0, 2.0]),
        mean=np.zeros((2, n)),
        std=np.ones((2, n)),
        covariance=np.array([np.eye(n)] * 2),
    )
    grid = Grid((bounds,), (41,))
    system = replace(model.problem.system, noises=(Fractional(hurst),))
    return Closure(system, (0,), grid, stats, torch.device("cpu")), grid.axes[0]


def coefficients(made, start=0.4, stop=0.6):
    a, b = made.coefficients(start, stop, torch.ones(len(made.targets), 1, dtype=torch.float64))
    return a[0].numpy(), b[0, 0].numpy()


def sinc(u):
    return np.sinc(u / np.pi)


REMOVABLE = [
    ("x/(1 - exp(-x))", lambda x: 1 / exprel(-x)),
    ("sin(x)/x", sinc),
    ("(1 - cos(x))/x^2", lambda x: sinc(x / 2) ** 2 / 2),
    ("(x^2 - 0.09)/(x - 0.3)", lambda x: x + 0.3),  # the node is within round-off of 0.3
    ("sin(x)/x*cos(t)", lambda x: sinc(x) * np.cos(0.5)),
    ("(x^2 - t^2)/(x - t)", lambda x: x + 0.5),  # it moves, and is on a node at t = 0.5
    (lambda t, x: [(x - 0.3) / (1 - torch.exp(0.3 - x))], lambda x: 1 / exprel(0.3 - x)),
]


@pytest.mark.parametrize(("drift", "exact"), REMOVABLE)
@pytest.mark.parametrize("bounds", [(-2.0, 2.0), (0.0, 4.0)])
def test_zero_over_zero_at_a_node_has_its_limit(drift, exact, bounds):
    made, x = closure(drift, bounds=bounds)
    for interval in ((0.4, 0.6), (0.5, 0.5)):
        np.testing.assert_allclose(coefficients(made, *interval)[0], exact(x), atol=1e-4)


def test_the_guess_at_a_hidden_state_avoids_its_zero_over_zero():
    made, x = closure(["-x + (1 - cos(w))/w^2", "-w"], states=("x", "w"))
    np.testing.assert_allclose(coefficients(made)[0] - 1, 0.5 - x, atol=1e-6)


@pytest.mark.parametrize("drift", ["1/x", "1/(x - 0.3)", "-1/x^2", "log(abs(x))", "sqrt(x + 1)"])
def test_a_pole_or_an_undefined_value_inside_the_box_is_refused(drift):
    with pytest.raises(InputError, match=r"not finite at x = .*model\.bounds"):
        closure(drift)


def test_a_pole_on_the_edge_is_taken_from_within_the_edge_cell():
    made, x = closure("1/x - x", bounds=(0.0, 4.0))
    x[0] = 0.025
    np.testing.assert_allclose(coefficients(made)[0], 1 / x - x, atol=1e-8)


@pytest.mark.parametrize(("sigma", "low"), [("0.2*sqrt(x)", 0.0), ("0.2*sqrt(max(x, 0))", -0.1)])
def test_noise_that_vanishes_like_a_root(sigma, low):
    """Cox-Ingersoll-Ross: the drift gains g g' / 2 = 0.01 wherever x > 0."""
    made, x = closure("0.03 - x", sigma, (low, low + 0.4))
    a, b = coefficients(made)
    inside = (x > 1e-9) | (low == 0)
    np.testing.assert_allclose(a[inside], 0.04 - x[inside], atol=1e-9)
    np.testing.assert_allclose(b, 0.02 * x.clip(0), atol=1e-6)
    assert np.all((a >= 0.03 - x - 1e-9) & (a <= 0.04 - x + 1e-9))


def test_a_pulse_and_a_step_act_between_their_breakpoints_only():
    made, x = closure("-x + max(0, 1 - abs(t - 1)/0.002)/0.002", "1 + step(t - 1.5)")
    stops = [0, 0.998, 1, 1.002, 1.5, 2]
    a, b = np.swapaxes([coefficients(made, *stops[n : n + 2]) for n in range(5)], 0, 1)
    np.testing.assert_allclose(np.diff(stops) @ a, 1 - 2 * x, atol=1e-8)
    np.testing.assert_allclose(b[:, 20], [0.5, 0.5, 0.5, 0.5, 2])


def test_what_is_steady_is_not_changed_by_its_user():
    made, x = closure("-x", hurst=0.75)
    for array in coefficients(made):
        array += 1
    a, b = coefficients(made, 1, 1)
    np.testing.assert_allclose([a, b], [-x, 0.75 + 0 * x], atol=1e-9)


def test_rough_noise_has_finite_coefficients_over_the_first_interval():
    made, _ = closure("-x", hurst=0.3)
    np.testing.assert_allclose(coefficients(made, 0, 0.1)[1], 0.1**0.6 / 2 / 0.1)
    assert np.isfinite(coefficients(made, 0, 0)[0]).all()
