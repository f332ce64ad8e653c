import numpy as np
import pytest
import torch

from torchfpk.compiled.synthesis import Synthesis
from torchfpk.noise.embedding import Embedding
from torchfpk.noise.sampler import Sampler
from torchfpk.paths.normals import Normals

CPU = torch.device("cpu")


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
def test_the_map_is_the_samplers_for_given_and_for_drawn_normals(given, form):
    normals = Normals(4, torch.float64, CPU)
    drawn, synthesis = normals(2, given.width, range(16, 48)), Synthesis(given, torch.float64, CPU)
    drawn[:3] = 1.5
    right, found = Sampler(given, torch.float64, CPU)(drawn.T).T, drawn.new_empty(given.steps, 32)
    synthesis.draw(found, normals, 2, 16, drawn[:3])
    torch.testing.assert_close(found, right, rtol=0, atol=1e-12)
    torch.testing.assert_close(synthesis(drawn[:, :21]), right[:, :21], rtol=0, atol=1e-12)
