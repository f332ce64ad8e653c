import numpy as np
import pytest
import torch

from torchfpk.compiled.increments import CompiledIncrements
from torchfpk.noise.embedding import Embedding
from torchfpk.paths.increments import TorchIncrements
from torchfpk.paths.normals import normals


def embedding(steps, length, modes, rank):
    random = np.random.default_rng(steps).normal
    factor, weights = random(size=(rank, steps)), random(size=(modes, 2))
    return Embedding(steps, 0.0, factor, length, weights)


@pytest.mark.parametrize(
    "given",
    [
        Embedding(7, white=0.3),
        embedding(1, 2, 2, 0),
        embedding(29, 60, 31, 0),
        embedding(90, 90, 46, 0),
        embedding(301, 1440, 100, 5),
        embedding(1000, 4000, 2001, 0),
        embedding(13, 0, 0, 6),
    ],
)
@pytest.mark.parametrize("kind", [TorchIncrements, CompiledIncrements])
def test_the_draws_are_the_linear_map_of_given_and_of_drawn_normals(given, kind):
    found = torch.empty(given.steps, 32, dtype=torch.float64)
    drawn = normals(4, 2, given.width, range(16, 48), found)
    drawn[:3] = 1.5
    kind(given, found).draw(found, 4, 2, 16, drawn[:3])
    torch.testing.assert_close(found, TorchIncrements(given, found)(drawn), rtol=0, atol=1e-12)
