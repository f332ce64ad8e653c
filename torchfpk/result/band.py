"""The sampling uncertainty of a mean over replicates."""

import numpy as np

CONFIDENCE = 0.95


def student_band(centre: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    """Lower and upper limits, (2, ...), of the pointwise Student-t interval for the mean.

    `replicates` is (R, ...) with R >= 2. The band is centre -+ t s / sqrt(R). It leaves out
    whatever the replicates share: the bias of the estimator, the grid and the regularisation.
    """
    from scipy.special import stdtrit  # slow to import, and few results have replicates

    count = len(replicates)
    factor = stdtrit(count - 1, (1 + CONFIDENCE) / 2) / np.sqrt(count)
    half = factor * replicates.std(axis=0, ddof=1)
    return np.stack([centre - half, centre + half])
