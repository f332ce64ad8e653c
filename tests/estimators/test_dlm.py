import numpy as np

from torchfpk.estimators.dlm import DlmOptions
from torchfpk.grid import Grid

# Three bins of width 4 per axis, with nodes 2, 6 and 10 at their centres. One path is outside.
GRID = Grid(((0.0, 12.0), (0.0, 12.0)), (13, 13))
POSITIONS = np.array([[[1.0, 3.0, 5.0, 11.0, 20.0], [1.0, 2.0, 7.0, 1.0, 1.0]]])
TARGETS = np.array([[[1.0, 3.0, 14.0, 8.0, -1.0]]])  # their mean is 5


def test_bin_means_with_the_global_mean_in_empty_bins(estimate):
    estimator, means = estimate(DlmOptions(bins=3, radius=0), GRID, POSITIONS, TARGETS)
    np.testing.assert_array_equal(estimator.bins.counts(0), [[2, 0, 0], [0, 1, 0], [1, 0, 0]])
    np.testing.assert_allclose(means(0)[0, 2::4, 2::4], [[2, 5, 5], [5, 14, 5], [8, 5, 5]])


def test_the_uniform_kernel_and_the_interpolation(estimate):
    _, means = estimate(DlmOptions(bins=3, radius=1), GRID, POSITIONS, TARGETS)
    field = means(0)[0].numpy()
    sums = [[42, 48, 54], [54, 54, 54], [66, 60, 54]]  # over 3 x 3 bins, with the edges repeated
    np.testing.assert_allclose(field[2::4, 2::4], np.array(sums) / 9)
    # Halfway along a cubic from 42 to 54, whose slope goes from 0 to 18 per bin.
    np.testing.assert_allclose(field[4, 2], (48 - 18 / 8) / 9)
    np.testing.assert_allclose(field[0, 0], 42 / 9)


def test_one_state_with_an_escaped_path(estimate):
    positions, targets = (
        np.array([[[1.0, 3.0, 5.0, 20.0, np.inf]]]),
        np.array([[[1.0, 3, 11, 5, 0]]]),
    )
    estimator, means = estimate(DlmOptions(bins=3), Grid(((0.0, 12.0),), (13,)), positions, targets)
    np.testing.assert_array_equal(estimator.bins.counts(0), [2, 1, 0])
    np.testing.assert_allclose(means(0)[0, 2::4], [5, 6, 7])  # from bin means of 2, 11 and 5


def test_a_circle_has_no_edge(estimate):
    grid = Grid(((-np.pi, np.pi),), (64,), (0,))
    angles = np.linspace(-np.pi, np.pi, 3201)[None, None, 1:] - np.pi / 3200
    _, means = estimate(DlmOptions(bins=32), grid, angles, np.sin(angles + 1))
    window = 3 / 32  # of the circle: three bins
    np.testing.assert_allclose(means(0)[0], np.sinc(window) * np.sin(grid.axes[0] + 1), atol=1e-5)
