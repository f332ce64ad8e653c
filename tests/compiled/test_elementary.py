import numpy as np
import pytest
import torch

from torchfpk.compiled import elementary, simd
from torchfpk.expressions.functions import UNARY

SIZES = np.r_[np.geomspace(1e-20, 1e4, 1990), np.linspace(0.01, 7, 1000), 0, 1, np.inf, np.nan]
POINTS = np.r_[SIZES, -SIZES, 1e30, -1e30, 1e-40, 0.5]
DTYPES = [torch.float32, torch.float64]


def applied(functions, *arguments):
    """Each function of the arguments, from one program."""
    program, kind, size = simd.Program(), simd.KINDS[arguments[0].dtype], len(arguments[0])
    given, out = (program.array(name, kind, 4) for name in ("given", "out"))
    for at in program.range(0, size, 4):
        values = [given[at + k * size] for k in range(len(arguments))]
        for row, function in enumerate(functions):
            out[at + row * size] = function(*values)
    found = arguments[0].new_empty(len(functions), size)
    program.compile()(given=torch.stack(arguments), out=found)
    return found.numpy()


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_function_of_an_expression_against_numpy(dtype):
    x, info = torch.tensor(POINTS, dtype=dtype), torch.finfo(dtype)
    found = applied([elementary.UNARY[name] for name in UNARY], x)
    for name, values in zip(UNARY, found, strict=True):
        with np.errstate(all="ignore"):
            right = UNARY[name].array(x.double().numpy()).astype(values.dtype)
        kept = ~(np.isfinite(right) & (np.abs(right) > info.max / 4))
        if name in ("sin", "cos", "tan"):
            kept &= np.abs(POINTS) != 1e30
        ulps = 32 if name == "erf" else 4
        np.testing.assert_allclose(
            values[kept], right[kept], ulps * info.eps, 2 * info.tiny, err_msg=name
        )


@pytest.mark.parametrize("dtype", DTYPES)
def test_powers_of_either_sign(dtype):
    bases, exponents = [0, 1e-3, 0.7, 1, 31.4, -2, -0.9, np.nan], [0, 0.3, -1.5, 2, 5, -3]
    base, exponent = torch.cartesian_prod(
        *(torch.tensor(v, dtype=dtype) for v in (bases, exponents))
    ).T
    (found,) = applied([elementary.power], base, exponent)
    np.testing.assert_allclose(found, base**exponent, 40 * torch.finfo(dtype).eps)
