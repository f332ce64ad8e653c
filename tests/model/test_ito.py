import math

import pytest
import torch

from torchfpk import Model, solve
from torchfpk.errors import InputError

T = torch.tensor(0.5, dtype=torch.float64)
# Heston's price x and variance v, with a correlation of 0.6.
DRIFTS = (["0.1*x", "1 - v"], lambda t, x, v: (0.1 * x, 1 - v))
SIGMAS = (
    [["x*sqrt(v)", 0], ["0.6*0.5*sqrt(v)", "0.8*0.5*v^0.5"]],
    lambda t, x, v: [[x * v.sqrt(), 0], [0.3 * v.sqrt(), 0.4 * v.sqrt()]],
)


def heston(make, drift, sigma):
    start = {"mean": [1, 1]}
    return make(drift=drift, sigma=sigma, hurst=0.5, calculus="Itô", initial=start).problem.system


@pytest.mark.parametrize("drift", DRIFTS)
@pytest.mark.parametrize("sigma", SIGMAS)
def test_the_drift_and_its_slope_are_those_worked_out_by_hand(make, drift, sigma):
    system = heston(make, drift, sigma)
    x, v = torch.tensor([[1.0, 2.0], [0.3, 0.7]], dtype=torch.float64)
    expected = [0.1 * x - (x * v + 0.15 * x) / 2, 1 - v - 0.25 / 4]
    with torch.inference_mode():
        torch.testing.assert_close(system.drift(T, [x.clone(), v.clone()]), expected)
    assert not any(entry.requires_grad for entry in system.drift(T, [x, v]))
    (slope,) = torch.autograd.grad(system.drift(T, [x, v.requires_grad_()])[0].sum(), v)
    torch.testing.assert_close(slope, -x / 2)
    assert not system.jump


def test_the_drift_is_finite_where_a_root_in_sigma_is_zero(make):
    x, v = torch.tensor([2.0, 0.0], dtype=torch.float64)
    found = heston(make, DRIFTS[0], SIGMAS[0]).drift(T, [x, v])
    assert [float(entry) for entry in found] == pytest.approx([0.05, 0.9375])


def test_noise_that_is_free_of_the_state_may_be_of_any_kind(make):
    fields = {"sigma": [[0, "x"], ["cos(t)", 0]], "hurst": [0.7, 0.5], "calculus": "ito"}
    x, v = torch.tensor([2.0, 3.0], dtype=torch.float64)
    assert make(**fields).problem.system.drift(T, [x, v])[0] == 3 - 2 / 2


def test_a_kink_in_sigma_is_a_jump_in_the_drift_unless_sigma_is_zero_there(make):
    def jump(entry):
        return make(sigma=[[0], [entry]], hurst=0.5, calculus="ito").problem.system.jump

    assert "kink in sigma makes drift[1] jump" in jump("1 + abs(v)")
    assert not jump("abs(v)")
    assert not jump("v/(1 - exp(-v))")


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"sigma": [[0], ["x"]], "calculus": "ito"}, "column 0 .* not white"),
        ({"sigma": lambda t, x, v: [[0], [x]], "calculus": "ito"}, "column 0 .* not white"),
        ({"sigma": [[0], ["2 + sign(v)"]], "hurst": 0.5, "calculus": "ito"}, "impulse"),
        ({"calculus": "stratanovich"}, "Did you mean 'stratonovich'"),
        ({"sigma": lambda t, x, v: [[0], [x]], "hurst": 0.3}, "H < 1/2"),
    ],
)
def test_what_has_no_meaning_is_refused(make, fields, message):
    with pytest.raises(InputError, match=message):
        make(**fields)


@pytest.mark.parametrize(
    ("drift", "sigma", "right"),
    [
        ([0], [["0.2*s"]], 1),
        ([0], [["0.013*s"]], 1),
        ([0], [["0.31*sqrt(1 + s^2)"]], 1),
        (lambda t, s: [0 * s], lambda t, s: [[0.37 * s]], 1),
        # Here it is Stratonovich's drift that cancels.
        (
            lambda t, s: [(0.23 + 0.1 * t) ** 2 / 2 * s],
            lambda t, s: [[(0.23 + 0.1 * t) * s]],
            math.exp((0.33**3 - 0.23**3) / 0.6),
        ),
    ],
)
def test_terms_that_cancel_are_no_pole_no_jump_and_no_fast_force(drift, sigma, right):
    start = {"mean": [1], "cov": 0.001}
    model = Model(
        state=["s"], drift=drift, sigma=sigma, hurst=0.5, calculus="ito", initial=start, snapshots=1
    )
    mean = solve(model, audit=False).moments("s")["mean"][-1]
    assert float(mean) == pytest.approx(right, rel=1e-3)
