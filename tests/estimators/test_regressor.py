import numpy as np
import pytest
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer
from sklearn.svm import SVR

from torchfpk import InputError
from torchfpk.estimators.base import Mirror
from torchfpk.estimators.fault import SmootherFault
from torchfpk.estimators.regressor import RegressorOptions
from torchfpk.grid import Grid

# A cloud in unequal units, which moves by a deviation at each record and doubles in size.
GRID = Grid(((-6.0, 22.0), (-9e3, 9e3)), (113, 61))
CENTRES = np.arange(11)[:, None, None] * np.array([1.3, 0])[:, None]
SIZES = (1 + np.arange(11) / 10)[:, None, None] * np.array([0.9, 1.1e3])[:, None]
RANDOM = np.random.default_rng(0)
NORMALS = RANDOM.normal(size=(11, 2, 2000))
POSITIONS = CENTRES + SIZES * NORMALS


def truth(u, w):
    return np.stack([3e-4 * (2 + np.sin(u)), 70 * np.tanh(w)], axis=-2)


TARGETS = truth(*NORMALS.swapaxes(0, 1)) * (1 + 0.3 * RANDOM.normal(size=NORMALS.shape))


def errors(means, record):
    """For each target, weighted by the density, and over the truth's own deviation."""
    nodes = np.reshape(np.meshgrid(*GRID.axes, indexing="ij"), (2, -1))
    u, w = (nodes - CENTRES[record]) / SIZES[record]
    squares = (means(record).flatten(1).numpy() - truth(u, w)) ** 2
    weights = np.exp(-(u**2 + w**2) / 2)
    return np.sqrt(np.average(squares, 1, weights)) / truth(*NORMALS[0]).std(1)


class Answering:
    def __init__(self, answer):
        self.answer = answer

    def fit(self, x, y):
        """It need not return itself."""

    def predict(self, x):
        return self.answer(x)


@pytest.mark.parametrize(
    "regressor",
    [
        KNeighborsRegressor(12),
        SVR(),
        make_pipeline(SplineTransformer(n_knots=6), LinearRegression()),
        GaussianProcessRegressor(RBF(1.5), alpha=0.05, optimizer=None),
    ],
    ids=["neighbours", "one output", "pipeline", "gaussian process"],
)
def test_it_follows_a_moving_cloud_in_any_units_and_the_original_is_left_alone(estimate, regressor):
    before = set(vars(regressor))
    _, means = estimate(RegressorOptions(regressor), GRID, POSITIONS, TARGETS)
    assert max(errors(means, record).max() for record in (0, 4, 10)) < 0.16
    assert set(vars(regressor)) == before


def test_what_x_y_and_the_weights_are(estimate):
    seen = []

    class Spy(Answering):
        def fit(self, x, y, sample_weight=None):
            seen.append((x, y, sample_weight))

    options = RegressorOptions(Spy(lambda x: np.zeros((len(x), 1))), rows=900, window=1)
    _, means = estimate(options, GRID, POSITIONS, TARGETS)
    assert len(seen) == 3 * 2  # windows about t = 0, 1 and 2, for each target
    for x, y, weights in seen:
        assert (x.shape, y.shape, weights.mean()) == ((900, 2), (900,), pytest.approx(1))
        np.testing.assert_allclose(np.average(np.c_[x, y], 0, weights), 0, atol=1e-9)
        np.testing.assert_allclose(np.average(x**2, 0, weights), 1, atol=0.02)
    np.testing.assert_allclose(means(3)[:, 5, 5], TARGETS[3].mean(1))


def test_a_change_in_time_is_followed_between_the_windows(estimate):
    angle = np.linspace(0, 1.2, 11)[:, None]
    targets = (np.cos(angle) * NORMALS[:, 0] + np.sin(angle) * NORMALS[:, 1])[:, None]
    grid = Grid(((-2.0, 2.0), (-2.0, 2.0)), (5, 5))
    _, means = estimate(RegressorOptions(LinearRegression(), window=0.6), grid, NORMALS, targets)
    np.testing.assert_allclose(means(5)[0, [3, 2], [2, 3]], [np.cos(0.6), np.sin(0.6)], atol=0.05)


@pytest.mark.parametrize("mirror", [None, Mirror(np.array([0.5]), (-1,))])
def test_one_periodic_state(estimate, mirror):
    grid, angles = Grid(((0.0, 10.0),), (50,), (0,)), RANDOM.uniform(0, 10, (6, 1, 2000))
    targets = np.sin(0.2 * np.pi * (angles - 0.5)) + 0.2 * NORMALS[:6, :1]
    _, means = estimate(RegressorOptions(LinearRegression()), grid, angles, targets, mirror)
    np.testing.assert_allclose(means(3)[0], np.sin(0.2 * np.pi * (grid.axes[0] - 0.5)), atol=0.05)


def test_a_random_regressor_is_seeded_and_a_symmetry_is_kept(estimate):
    options, mirror = RegressorOptions(ExtraTreesRegressor(2)), Mirror(np.zeros(2), (1, -1))
    grid = Grid(((-4.0, 4.0), (-4.0, 4.0)), (21, 21))
    first, second = (estimate(options, grid, NORMALS, TARGETS, mirror)[1](4) for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert first[1].max() > 50
    np.testing.assert_allclose(first[1], -first[1].flip(0, 1), atol=1e-9)


@pytest.mark.parametrize(
    ("regressor", "message"),
    [
        (SVR(C=-1), r"SVR\(C=-1\) raised InvalidParameterError in fit, on 400 rows at t = 0"),
        (KNeighborsRegressor(401), "raised ValueError in predict, after a fit on 400 rows"),
        (Answering(lambda x: x), r"returned shape \(2304, 2\)"),
        (Answering(lambda x: None), "returned None from predict"),
        (Answering(lambda x: "yes"), "no array of numbers"),
        (Answering(lambda x: np.where(x[:, 0] > 3, np.nan, 0)), "NaN or infinite"),
        (Answering(each for each in ()), "when it was copied"),
    ],
)
def test_a_fault_is_laid_at_its_door(estimate, regressor, message):
    with pytest.raises(SmootherFault, match=f"^Your regressor .*{message}"):
        estimate(RegressorOptions(regressor), GRID, POSITIONS, TARGETS)


@pytest.mark.parametrize(
    ("regressor", "message"), [(SVR, r"an instance of the regressor: SVR\(\)"), (None, "needs fit")]
)
def test_bad_options(regressor, message):
    with pytest.raises(InputError, match=message):
        RegressorOptions(regressor)
