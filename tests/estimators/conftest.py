import numpy as np
import pytest
import torch

from torchfpk.estimators.base import Task
from torchfpk.runtime.progress import silent


@pytest.fixture
def estimate():
    """Fit an estimator to positions (records, 2, paths) and targets (records, targets, paths)."""

    def estimate(options, grid, positions, targets, mirror=None):
        records, count, paths = targets.shape
        finite = np.nan_to_num(positions, posinf=0)
        statistics = (f(finite, axis=2) for f in (np.mean, np.std, np.min, np.max))
        times = np.arange(records) * 0.2
        task = Task(grid, count, paths, times, 1.0, *statistics, mirror, 0, torch.device("cpu"))
        estimator = options.create(task)
        for chunk in np.array_split(np.arange(paths), 2):
            data = (torch.tensor(array[:, :, chunk]) for array in (positions, targets))
            estimator.add(slice(0, records), int(chunk[0]), *data)
        with torch.no_grad():
            return estimator, estimator.fit((targets**2).mean(2), silent)

    return estimate
