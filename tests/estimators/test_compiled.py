"""The compiled loops against the torch form."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torchfpk.estimators.base import Task
from torchfpk.estimators.bins import Bins
from torchfpk.estimators.cells import Cells
from torchfpk.estimators.closure import Target
from torchfpk.estimators.truncation import Truncation
from torchfpk.grid import Grid
from torchfpk.noise.fractional import Fractional
from torchfpk.runtime import backend, monitor

CPU = torch.device("cpu")


def tally(form, grid, paths, dtype):
    """Everything that is kept of heavy-tailed paths, some of them far out or escaped."""
    axes, random = len(grid.points), np.random.default_rng(0)
    position = torch.tensor(random.standard_t(3, (axes, paths)), dtype=dtype)
    targets = torch.tensor(random.standard_t(1.5, (1 + 2 * axes, paths)), dtype=dtype)
    position[0, 5], position[-1, 6], targets[:, 5:7] = torch.inf, -torch.inf, torch.nan
    closure = SimpleNamespace(
        targets=[
            Target("drift"),
            *(Target("tangent", j=j, k=k) for k in (0, 1) for j in range(axes)),
        ],
        pair=tuple(range(axes)),
        noises={0, 1},
        system=SimpleNamespace(noises=(Fractional(0.75), Fractional(0.6))),
    )
    one = np.ones((2, axes))
    spread = 0.1 * one, 1.3 * one, -3 * one, 4 * one
    task = Task(grid, len(targets), paths, np.array([0, 4.0]), 1.0, *spread, None, 0, CPU)
    truncation, cells = Truncation(closure, task, True), Cells(task)
    bins = Bins(grid, (7, 5)[:axes], 2, len(targets), CPU)
    position, targets = (torch.stack([x.flip(1), x]) for x in (position, targets))
    tangents = dict(enumerate(targets[:, 1:].clone().chunk(2, dim=1)))
    with backend.using(form), monitor.watching() as log:
        truncation.add(slice(0, 2), position, targets, tangents)
        bins.add(slice(0, 2), position, targets)
        cells.add(slice(0, 2), 3, position, targets)
    assert log.statistics == {"estimator_backend": form}
    statistics = truncation.finish()
    assert statistics.shortened[1] > 10
    mean, pooled = cells.finish()
    assert 0.8 < pooled[0].count.sum() / (2 * paths) < 0.875
    tables = [column for table in pooled for column in vars(table).values()]
    return [bins.counts(1), bins.means(1), mean, *tables, *vars(statistics).values()]


@pytest.mark.parametrize(
    "grid",
    [
        Grid(((-3.0, 4.0), (-2.0, 2.0)), (9, 9)),
        Grid(((-3.0, 4.0), (-2.0, 2.0)), (9, 9), (1,)),
        Grid(((-3.0, 4.0), (-2.0, 2.0)), (9, 9), (0,)),
        Grid(((-3.0, 4.0),), (9,)),
    ],
)
@pytest.mark.parametrize(("paths", "dtype"), [(3001, torch.float32), (3008, torch.float64)])
def test_the_forms_agree(grid, paths, dtype):
    forms = (tally(form, grid, paths, dtype) for form in ("numba", "torch"))
    for found, expected in zip(*forms, strict=True):
        assert np.isfinite(np.asarray(expected)).all()
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)
