import re

import pytest
import torch
from torch.overrides import TorchFunctionMode

from torchfpk.expressions import evaluation
from torchfpk.expressions.parser import parse
from torchfpk.model.equations import symbols

KNOWN = symbols(["x", "v"], {"eta": 2.0, "one": 1.0, "zero": 0.0})
T = torch.tensor(0.5)


def evaluator(text):
    return evaluation.entry(parse(text, KNOWN, "drift"))


class Recorder(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.calls.append((function.__name__, kwargs or {}))
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    ("text", "expected"), [("eta*sqrt(4) - 1", 3.0), ("zero*x", 0.0), ("x - x", 0.0), ("x^0", 1.0)]
)
def test_a_constant_is_a_python_float(text, expected):
    result = evaluator(text)(None, None)
    assert type(result) is float
    assert result == expected


def test_only_the_named_states_are_touched():
    assert evaluator("eta*v + zero*sin(x*t)")(None, [None, torch.tensor(3.0)]) == 6


@pytest.mark.parametrize(
    ("text", "operations"),
    [
        ("one*v + zero*x + 0", 0),
        ("2*x*3/eta", 1),
        ("1 - eta*x", 1),
        ("x - eta*abs(v)*v", 2),
        ("-v + x - x^3", 3),
        ("-eta*(x^2 + v^2 - 1)*v - x", 5),
        ("2.5/(1 + v^2) - x", 5),
    ],
)
def test_operations_are_few_and_none_is_in_place(text, operations):
    function, states = evaluator(text), [torch.ones(3), torch.ones(3)]
    with Recorder() as recorder:
        function(T, states)
    assert len(recorder.calls) == operations
    assert not any(re.search("[a-z]_$", name) or "out" in keys for name, keys in recorder.calls)


@pytest.mark.parametrize("power", [2, 3, 4, 7, 64, 65])
def test_whole_powers_and_their_derivatives_at_negative_bases(power):
    x = torch.tensor([-1.1, 0.0], dtype=torch.float64, requires_grad=True)
    result = evaluator(f"x**{power}.0")(T, [x])
    (slope,) = torch.autograd.grad(result.sum(), x)
    assert result.tolist() == pytest.approx([(-1.1) ** power, 0])
    assert slope.tolist() == pytest.approx([power * (-1.1) ** (power - 1), 0])


def test_the_derivative_of_quadratic_damping():
    v = torch.tensor([-2.0, 0.0, 3.0], requires_grad=True)
    (slope,) = torch.autograd.grad(evaluator("abs(v)*v")(T, [None, v]).sum(), v)
    assert slope.tolist() == [4, 0, 6]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_results_broadcast_and_follow_the_inputs_dtype_and_device(dtype):
    t = torch.zeros((), dtype=torch.float64, device="meta")
    x = torch.zeros(4, 1, dtype=dtype, device="meta")
    v = torch.zeros(1, 5, dtype=dtype, device="meta")
    result = evaluator("1 - x*cos(t) + max(v, 0)/(2 + x^4) - 2^v + min(x, v)^1.5")(t, [x, v])
    assert (result.shape, result.dtype, result.device.type) == ((4, 5), dtype, "meta")
