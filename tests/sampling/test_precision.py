import pytest
import torch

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
