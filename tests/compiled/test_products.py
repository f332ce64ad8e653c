import numpy as np
import pytest
import torch

from torchfpk.compiled import products, separable
from torchfpk.estimators.training import Examples, _Batches, _slopes
from torchfpk.runtime import backend


@pytest.fixture(params=[False, True], ids=["16 registers", "32 registers"])
def registers(request, monkeypatch):
    """The tiles depend on the processor, and either size runs on any."""
    for module in (products, separable):
        monkeypatch.setattr(module, "has_32_registers", lambda: request.param)
    monkeypatch.setattr(separable, "_kernel", separable._kernel.__wrapped__)


def normal(*shape, dtype=torch.float32):
    return torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape)), dtype=dtype)


@pytest.mark.parametrize(("rows", "inner", "columns"), [(2, 3, 16), (13, 49, 85)])
def test_products_are_torchs_and_write_nothing_past_their_edges(registers, rows, inner, columns):
    a, b, frame = normal(inner, rows).T, normal(inner, columns), torch.zeros(2, 60, 100)
    products.product(a, b, frame[0, :rows, :columns])()
    products.row_products(normal(rows, 48), normal(columns, 48), frame[1, :rows, :columns])()
    expected = torch.zeros_like(frame)
    expected[:, :rows, :columns] = torch.stack([a @ b, normal(rows, 48) @ normal(columns, 48).T])
    torch.testing.assert_close(frame, expected, atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="do not fit"):
        products.product(a, b[1:], frame[0, :rows, :columns])


@pytest.mark.parametrize(
    ("dtype", "summed", "matrices"), [(torch.float64, True, 3), (torch.float32, False, 1)]
)
def test_a_separable_map_skips_only_zeros(registers, dtype, summed, matrices):
    fields = normal(3, 23, 70, dtype=dtype)
    x = normal(matrices, 23, 31, dtype=dtype).triu(-2).tril(9)
    y = normal(matrices, 70, 67, dtype=dtype).triu(-4).tril(3)
    x[0, -1, 0], y[-1, 0, -1], y[..., 20] = 1, 1, 0  # as round a circle, and an empty column
    expected = np.einsum("fia,fij,fjb->fab", x, fields, y, optimize=True)
    found = separable.CompiledSeparable(x, y, summed)(fields)
    np.testing.assert_allclose(found, expected.sum(0) if summed else expected, atol=1e-4)


@pytest.mark.parametrize("rows", [1, 5, 8, 3000])
def test_batches_and_the_losss_slopes_are_torchs(rows):
    examples, found = Examples(normal(rows, 7), normal(rows).abs() ** 4, 3, rows), {}
    for form in ("torch", "numba"):
        with backend.using(form):
            batches = _Batches(examples, slice(None), torch.Generator().manual_seed(0))
            found[form] = *batches(3, 40), _slopes(4 * normal(6, 80)[:, :64], normal(3, 64))
    torch.testing.assert_close(found["numba"], found["torch"], atol=1e-5, rtol=1e-5)
