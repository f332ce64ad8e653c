import numpy as np
import pytest
import torch

from torchfpk.compiled.pointwise import pointwise
from torchfpk.runtime import backend, monitor


@pointwise
def lengths(vectors, floors, gain, rooted):
    square = sum(entry * entry for entry in vectors) * gain
    return [square.sqrt() if rooted else square, square.clamp_min(floors[0])]


@pytest.mark.parametrize("form", ["torch", "numba"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(5,), (16,), (7, 9)])
def test_it_is_the_formula_at_every_node(shape, dtype, form):
    given = np.random.default_rng(0).normal(size=(*shape, 4))
    given.flat[0] = np.nan
    vectors, floors = torch.tensor(given, dtype=dtype).movedim(-1, 0).split(3)
    for gain, rooted in ((0.5, True), (2.0, True), (2.0, False)):
        with backend.using(form), monitor.watching() as log:
            found = lengths(vectors, floors, gain, rooted=rooted)
        square = gain * (given[..., :3] ** 2).sum(-1)
        right = [square**0.5 if rooted else square, np.maximum(square, given[..., 3])]
        np.testing.assert_allclose(found, right, rtol=1e-6)
    assert log.statistics["coefficients_backend"] == ("torch" if shape == (5,) else form)


@pytest.mark.parametrize("other", [torch.ones(1, 31), torch.ones(1, 32).double()])
def test_fields_that_machine_code_would_misread_are_refused(other):
    with pytest.raises(ValueError, match="one shape and dtype"):
        lengths(torch.ones(2, 32), other, 1.0, rooted=True)
