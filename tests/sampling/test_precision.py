import math

import pytest
import torch

from torchfpk import Model, solve
from torchfpk.sampling.pilot import run_pilot
from torchfpk.sampling.precision import precision


@pytest.mark.parametrize(
    ("force", "warming", "start", "right"),
    [
        ("500*(T - 300)", 2e-4, 300, torch.float64),  # T would never move
        ("500*(T - 300)", 0, 300.001, torch.float64),  # the difference would lose its digits
        ("500*T", 2e-4, 0, torch.float32),
        ("T/300", 0, 300.001, torch.float32),
    ],
)
def test_a_large_value_with_small_changes_needs_float64(force, warming, start, right, system):
    given = system(
        [f"-x + {force}", warming],
        [[0.5], [0]],
        state=["x", "T"],
        observe=["x"],
        initial={"mean": [0, start], "cov": 0},
    )
    pilot = run_pilot(given, 10.0, torch.device("cpu"))
    assert precision(given, pilot, 200, torch.float32) == right


def chosen(given, snapshots):
    pilot = run_pilot(given, snapshots[-1], torch.device("cpu"))
    return precision(given, pilot, 200, torch.float32, snapshots)


@pytest.mark.parametrize(
    ("drift", "sigma", "right"),
    [
        (["-x"], [["1e23*sqrt(3e-47*(2 + x^2))"]], torch.float64),  # a constant underflows
        (["-x"], [["1e-21*sqrt(3e41*(2 + x^2))"]], torch.float64),  # or overflows
        (["-x"], [["1e7*(1 - erf(3.9 + 0.01*tanh(x)))"]], torch.float64),
        (["-x + 1e7*(1 - erf(3.9 + 0.01*tanh(x)))"], [[0.3]], torch.float64),
        (["-x"], [["1 - erf(0.3*tanh(x))"]], torch.float32),
        (lambda t, x: [-x], lambda t, x: [[1e23 * (3e-47 * (2 + x**2)).sqrt()]], torch.float64),
        (lambda t, x: [-x], lambda t, x: [[(0.3 * (2 + x**2)).sqrt()]], torch.float32),
    ],
)
def test_every_entry_is_judged(drift, sigma, right, system):
    assert chosen(system(drift, sigma, state=["x"]), [1.3]) == right


def test_a_product_that_only_compiled_code_loses_is_seen(system):
    """torch multiplies by the constant first, and compiled code last."""
    start = {"mean": [0, 3e-15, 2e-15], "cov": [0, 1e-31, 1e-31]}
    fields = {"state": ["x", "a", "b"], "observe": ["x"], "initial": start}
    given = system(["-x + 1e38*a^2*b", 0, 0], [[1e-6], [0], [0]], **fields)
    assert chosen(given, [1.3]) == torch.float64


@pytest.mark.parametrize(
    ("snapshots", "right"),
    [([9.0], torch.float32), ([1.7e-4, 9.0], torch.float64), ([3e-9, 5.0, 9.0], torch.float64)],
)
def test_an_early_snapshot_of_a_large_state_needs_float64(snapshots, right, system):
    assert chosen(system([0], [[830]], initial={"mean": [1.1e6]}), snapshots) == right


def test_so_does_a_late_one_at_which_the_paths_have_gathered(system):
    given = system(["1.1e6 - x"], [[1.3]], initial={"mean": [1.1e6], "cov": 1e10})
    assert chosen(given, [0.5]) == torch.float32 and chosen(given, [0.5, 14.0]) == torch.float64


def test_the_momentum_of_an_atom_in_si_units():
    """The variance obeys a linear equation."""
    g, strength, start = 1000, 2 * 1000 * 1.443e-25 * 1.380649e-23, 2.24e-52
    model = Model(
        state=["p"],
        drift=[f"-{g}*p"],
        sigma=[[f"sqrt({strength}*(1.125e-4 + 1e20*p^2))"]],
        hurst=0.5,
        initial={"mean": [0], "cov": start},
        snapshots=[0.002],
    )
    settled = strength * 1.125e-4 / (2 * g)
    right = math.sqrt(settled + (start - settled) * math.exp(-2 * g * 0.002))
    found = solve(model, solver="paths", samples=30_000, audit=False).moments("p")["std"][-1]
    assert float(found) / right == pytest.approx(1, abs=0.02)


def test_a_density_is_the_same_in_any_unit(run):
    found = []
    for unit in (1.0, 1.3e-30, 0.9e30):
        model = Model(
            state=["x"],
            drift=[f"-x - x*(x/{unit})^2"],
            sigma=[[0.7 * unit]],
            hurst=0.7,
            initial={"mean": [0], "cov": 0.1 * unit**2},
            snapshots=[0.8],
        )
        found.append(run(model).evolution.pdf[-1].max() * unit)
    assert found[1:] == pytest.approx(found[:1] * 2, rel=1e-3)
