import numpy as np
import pytest
from scipy.special import ndtr

from torchfpk.grid import Grid
from torchfpk.references.metrics import cell_errors, cell_probabilities
from torchfpk.solution import Reference


def test_the_errors_of_a_shifted_gaussian():
    nodes, edges = np.linspace(-6, 6, 61), np.linspace(-6, 6, 101)
    pdf = np.exp(-((nodes[:, None] - 0.24) ** 2 + nodes**2) / 2) / (2 * np.pi)
    shifted, centred = np.diff(ndtr(edges - 0.24)), np.diff(ndtr(edges))
    reference = Reference("exact", 0, None, np.outer(centred, centred)[None], None)
    errors = cell_errors(cell_probabilities(pdf[None], Grid(((-6, 6),) * 2, (61, 61))), reference)
    assert errors["l1"][0] == pytest.approx(2 * (2 * ndtr(0.12) - 1), rel=0.01)
    decades = np.abs(np.log10(shifted / centred))[centred >= 5e-6].max()
    assert errors["tail"][0] == pytest.approx(decades, rel=1e-3)
