import pytest
import torch

from torchfpk.expressions import evaluation
from torchfpk.expressions.jumps import state_jump
from torchfpk.expressions.parser import parse
from torchfpk.model.equations import symbols

KNOWN = symbols(["x"], {})
T = torch.zeros((), dtype=torch.float64)
CASES = [
    ("0.01*(x + 55)/(1 - exp(-(x + 55)/10))", -55, lambda u: -0.01 * u / torch.expm1(-u / 10)),
    ("(2.5 - 0.1*x)/(exp((25 - x)/10) - 1)", 25, lambda u: -0.1 * u / torch.expm1(-u / 10)),
    ("(1 - cos(x))/x^2", 0, lambda u: 2 * (torch.sin(u / 2) / u) ** 2),
    ("log(1 + x)/x", 0, lambda u: torch.log1p(u) / u),
    *(
        (
            f"x*(x + 2)/{name}(x/3)",
            0,
            lambda u, name=name: u * (u + 2) / getattr(torch, name)(u / 3),
        )
        for name in ("sin", "tan", "sinh", "tanh", "asin", "atan", "asinh")
    ),
]


@pytest.mark.parametrize(("text", "root", "exact"), CASES, ids=[case[0] for case in CASES])
def test_a_removable_singularity_keeps_its_digits_in_float32(text, root, exact):
    tree = parse(text, KNOWN, "f")
    near = torch.logspace(-6, -0.1, 200)
    x = (root + torch.cat([-near, torch.zeros(1), near])).requires_grad_()
    u = (x.detach().double() - root + 1e-8).requires_grad_()
    found, expected = evaluation.entry(tree)(T, [x]), exact(u)
    torch.testing.assert_close(found.double(), expected, rtol=2e-6, atol=0)
    slopes = (
        torch.autograd.grad(found.sum(), x)[0].double(),
        torch.autograd.grad(expected.sum(), u)[0],
    )
    torch.testing.assert_close(*slopes, rtol=1e-4, atol=1e-4 * float(expected.detach().max()))
    assert state_jump(tree) is None


def test_a_bracket_is_subtracted_before_it_is_scaled():
    x = 300 + torch.arange(1, 9) * 2.0**-15
    found = evaluation.entry(parse("1 + 501.3*(x - 300)", KNOWN, "f"))(T, [x])
    torch.testing.assert_close(found.double(), 1 + 501.3 * (x.double() - 300), rtol=2e-7, atol=0)


def test_time_keeps_its_precision_beside_states_in_float32():
    pulse = evaluation.entry(parse("exp(-x^2 - ((t - 49.1)*1e7)^2)", KNOWN, "f"))
    t = torch.tensor([[49.1], [49.1 + 1e-7]], dtype=torch.float64)
    torch.testing.assert_close(pulse(t, [torch.zeros(1)]), torch.tensor([[0.0], [-1.0]]).exp())
