"""Gradients through `simulate`, against closed forms and against differences."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from torch.autograd import gradcheck

import torchfpk
from torchfpk import AccuracyWarning, InputError, Model, simulate

pytestmark = pytest.mark.filterwarnings("error::torchfpk.AccuracyWarning")


def tensor(value, dtype=torch.float64):
    return torch.tensor(value, dtype=dtype, requires_grad=True)


ONSET = tensor(1.0)


def walk(**fields):
    given = {"drift": ["0"], "sigma": [[1]], "hurst": 0.5, "initial": {"mean": [0]}} | fields
    return Model(state=["x"], **{"snapshots": [2]} | given)


def slope(function, value):
    return (function(value * 1.0001) - function(value * 0.9999)) / (2e-4 * value)


def relaxed(c, hurst, end):
    """The variance of x' = -c x + xi from 0, for H > 1/2."""
    overlap = lambda u: (math.exp(-c * u) - math.exp(-c * (2 * end - u))) / c  # noqa: E731
    integral = quad(overlap, 0, end, weight="alg", wvar=(2 * hurst - 2, 0), epsabs=1e-13)[0]
    return hurst * (2 * hurst - 1) * integral


def test_a_damping_a_weight_and_the_hurst_index_move_a_variance_as_they_should():
    c, hurst, layer = tensor(0.83), tensor(0.68), torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.constant_(layer.weight, 0.83)
    text = walk(drift=["-c*x"], hurst="H", params={"c": c, "H": hurst})
    module = walk(drift=lambda t, x: [-layer(x[..., None])[..., 0]], hurst=0.68)
    for model in (text, module):
        simulate(model, 40_000, 2.7, path_dt=0.07)["x"].var().backward()
    by_damping = slope(lambda value: relaxed(value, 0.68, 2.7), 0.83)
    assert c.grad.item() == pytest.approx(by_damping, rel=0.03)
    assert layer.weight.grad.item() == pytest.approx(c.grad.item(), rel=1e-4)
    assert hurst.grad.item() == pytest.approx(
        slope(lambda h: relaxed(0.83, h, 2.7), 0.68), rel=0.06
    )


@pytest.mark.parametrize("hurst", [0.27, 0.5, 0.51, 0.93])
def test_the_noise_carries_the_gradient_at_any_index_and_within_a_step(hurst):
    index, times = tensor(hurst), [0.004, 7.0]
    noise = simulate(walk(hurst=index), 10_000, times, path_dt=0.1).noise[..., 0]
    for time, values in zip(times, noise, strict=True):
        (found,) = torch.autograd.grad(values.square().mean(), index, retain_graph=True)
        assert found.item() == pytest.approx(2 * math.log(time) * time ** (2 * hurst), rel=0.07)


def test_a_spectrum_whose_normals_change_their_meaning():
    period = tensor(5.3)
    sea = walk(drift=["-x"], hurst=None, noise={"kind": "jonswap", "hs": 2, "tp": period})
    simulate(sea, 16_000, [12, 14, 16], path_dt=0.1)["x"].square().mean().backward()

    def variance(tp):
        noise = sea.replace(noise={"kind": "jonswap", "hs": 2, "tp": tp}).problem.system.noises[0]
        omega = np.linspace(0.05, 30, 30_000)
        return (noise.density(omega) / (1 + omega**2)).sum() * (omega[1] - omega[0])

    assert period.grad.item() == pytest.approx(slope(variance, 5.3), rel=0.08)


def test_gradcheck_of_numbers_in_every_place():
    def states(c, onset, s, h, mean, cov):
        model = Model(
            state=["x", "v"],
            drift=["v", "-c*v - sin(x) + (t > onset)"],
            sigma=[[0], [s]],
            hurst="h",
            params={"c": c, "onset": onset, "h": h},
            initial={"mean": mean, "cov": cov.outer(cov) + 0.1 * torch.eye(2)},
            snapshots=[1],
        )
        return simulate(model, 2, [1, 0.43], dtype="float64", path_dt=0.1).states

    values = 0.4, 0.37, 0.6, 0.7, [3.1, 0.0], [0.3, 0.2]
    assert gradcheck(states, tuple(map(tensor, values)), fast_mode=True)


def test_gradcheck_of_tensors_that_a_callable_holds():
    def states(raw, weight):
        derived = raw.exp()

        def drift(t, x):
            return [-derived * x + raw * torch.tanh(weight[0] * x) * t]

        model = walk(
            drift=drift,
            sigma=lambda t, x: [[1 + weight[1] * x.sin()]],
            calculus="ito",
            snapshots=0.6,
        )
        return simulate(model, 2, [0.6, 0.3, 0.6], dtype="float64", path_dt=0.2).states

    assert gradcheck(states, (tensor(-0.3), tensor([0.7, 0.05])), fast_mode=True)


@pytest.mark.parametrize("unit", [1e-9, 1e7])
def test_a_parameter_of_zero_has_a_gradient_in_any_unit(unit):
    force = tensor(0.0)
    model = walk(drift=["F - x - x^3/u^2"], sigma=[["u"]], params={"F": force, "u": unit})
    plain = walk(drift=["F - x - x^3"], params={"F": (same := tensor(0.0))})
    for each in (model, plain):
        simulate(each, 64, 2, dtype="float64", path_dt=0.02)["x"].mean().backward()
    assert force.grad.item() == pytest.approx(same.grad.item(), rel=1e-4)
    assert 0.2 < same.grad.item() < 1


def test_the_paths_are_those_without_a_gradient_and_follow_the_optimiser():
    c = tensor(0.5, torch.float32)
    model = walk(drift=["-c*x"], params={"c": c}).replace(snapshots=[1])
    with torch.no_grad():
        c += 0.25
        quiet = simulate(model, 16).states
    traced, plain = (simulate(m, 16).states for m in (model, model.replace(params={"c": 0.75})))
    assert (traced.requires_grad, quiet.requires_grad, plain.requires_grad) == (True, False, False)
    assert torch.equal(traced, plain) and torch.equal(quiet, plain)


def test_lost_paths_that_the_loss_masks_do_no_harm():
    weight, number = tensor(1.0), tensor(1.0)
    for drift, params in ((lambda t, x: [weight * x**3 - x], None), (["b*x^3 - x"], {"b": number})):
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            paths = simulate(walk(drift=drift, params=params), 64, [0.1, 1.5], path_dt=0.02)
        assert paths.lost.any()
        paths["x"][:, paths["x"][1].abs() < 2].square().sum().backward()
    assert weight.grad.item() == pytest.approx(number.grad.item(), rel=1e-3)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"drift": ["-a*sign(x)"]}, "jump"),
        ({"drift": ["3*a"], "periodic": {"x": 6}}, "wrapped"),
        ({"sigma": [["t > a"]]}, "sigma jumps"),
        ({"drift": lambda t, x: [1.0 * (t > ONSET) - x], "hurst": "a/2"}, "compares"),
        ({"initial": {"mean": [0], "cov": "a - 1"}}, "not smooth"),
        ({"initial": {"mean": [0], "cov": "1e-12*a"}}, "not smooth"),
        ({"drift": ["-x - a*max(x - 40, 0)"]}, "moves none of the paths"),
        ({"drift": ["8*(x - x^3) + a - 1"], "sigma": [[1e-2]]}, "saddle"),
        (
            {"initial": {"mixture": [{"weight": "a", "mean": [0]}, {"weight": 1, "mean": [2]}]}},
            "weights of the start",
        ),
    ],
)
def test_a_gradient_that_cannot_be_trusted_warns(fields, words):
    with pytest.warns(AccuracyWarning) as caught:
        simulate(walk(**fields, params={"a": tensor(1.0)}), 200, 2)["x"].add(
            0.1
        ).square().mean().backward()
    assert words in str(caught[0].message)


def test_what_has_no_gradient_says_so():
    c = tensor(0.5)
    model = walk(drift=["-c*x"], params={"c": c}, initial={"mean": [0], "cov": 1})
    with pytest.raises(InputError, match="tangents"):
        simulate(model, 4, tangents=True).tangents.sum().backward()
    calls = (
        lambda: torchfpk.solve(model, audit=False),
        lambda: torchfpk.first_passage(model, "x", 1, 0.5),
        lambda: simulate(model, 4, tensor([1.0])),
        lambda: model.replace(snapshots=tensor([1.0])),
    )
    for call in calls[:3]:
        with pytest.warns(AccuracyWarning, match="sensitivities=") as caught:
            call()
        assert caught[0].filename == __file__
    with pytest.warns(AccuracyWarning, match="snapshots"):
        calls[3]()
    with torch.no_grad():
        calls[1]()
    torchfpk.first_passage(model, "x", 1, 0.3, sensitivities="c")
