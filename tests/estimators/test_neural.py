import numpy as np
import pytest

from torchfpk import Model
from torchfpk.estimators import dlm
from torchfpk.estimators.base import Mirror
from torchfpk.estimators.neural import NeuralOptions
from torchfpk.grid import Grid

GRID = Grid(((-10.0, 10.0), (-1e4, 1e4)), (41, 41))
X, Y = np.meshgrid(GRID.axes[0], GRID.axes[1] / 1e3, indexing="ij")
WEIGHT = np.exp(-(X**2 + Y**2) / 2) / np.exp(-(X**2 + Y**2) / 2).sum()
RANDOM = np.random.default_rng(0)
POSITIONS = RANDOM.normal(size=(20, 2, 1500)) * np.array([1, 1e3])[:, None]


def truth(x, y):
    return 1e-4 * (1 + np.cos(x) + 0.3 * np.tanh(x * y))


# The noise is skewed: its median is 0.69 of its mean.
TARGETS = truth(POSITIONS[:, :1], POSITIONS[:, 1:] / 1e3) * RANDOM.exponential(size=(20, 1, 1500))


def error(means):
    return float(np.sqrt((WEIGHT * (means(10)[0].numpy() - truth(X, Y)) ** 2).sum())) / 1e-4


def test_it_finds_the_mean_of_skewed_noise_in_any_units_and_stays_bounded(estimate):
    _, means = estimate(NeuralOptions(), GRID, POSITIONS, TARGETS)
    _, local = estimate(dlm.DlmOptions(), GRID, POSITIONS, TARGETS)
    assert error(means) < min(0.1, error(local) / 2)
    field = means(10)[0].numpy()
    assert np.abs(field).max() < 4e-4
    np.testing.assert_allclose(field[0], field[3], atol=1e-6)  # ten deviations out, it is level


def test_noise_alone_is_not_learned(estimate):
    noise = np.repeat(np.random.default_rng(1).normal(size=(1, 1, 1500)), 20, axis=0)
    _, means = estimate(NeuralOptions(), GRID, np.repeat(POSITIONS[:1], 20, axis=0), noise)
    assert np.sqrt((WEIGHT * means(10)[0].numpy() ** 2).sum()) < 0.1


def test_no_one_of_many_noises_is_learned_by_luck(estimate):
    # With this many independent records, chance stays about four deviations short of the gate.
    random = np.random.default_rng(2)
    positions = random.normal(size=(200, 2, 240)) * np.array([1, 1e3])[:, None]
    _, means = estimate(NeuralOptions(), GRID, positions, random.normal(size=(200, 16, 240)))
    fields = means(10).numpy()
    assert np.ptp(fields, axis=(1, 2)).max() < 1e-12


@pytest.mark.parametrize("sign", [1, -1])
def test_a_symmetry_is_kept_exactly(estimate, sign):
    targets = TARGETS * (POSITIONS[:, :1] if sign < 0 else 1)
    _, means = estimate(
        NeuralOptions(steps=100), GRID, POSITIONS, targets, Mirror(np.zeros(2), (sign,))
    )
    field = means(5)[0].numpy()
    assert np.ptp(field) > 1e-4
    np.testing.assert_allclose(field, sign * field[::-1, ::-1], atol=1e-9)


def test_the_blend_is_dlm_where_bins_are_full_and_the_network_where_they_are_empty(estimate):
    blend, network, local = (
        estimate(options, GRID, POSITIONS, TARGETS)[1](10)[0].numpy()
        for options in (
            NeuralOptions(blend=True, steps=100),
            NeuralOptions(steps=100),
            dlm.DlmOptions(),
        )
    )
    share = (blend - network) / (local - network)
    assert share[20, 20] > 0.6
    assert abs(share[0, 0]) < 1e-3


def test_it_beats_dlm_against_monte_carlo(run):
    common = {"snapshots": [1], "points": 51, "reference": {"name": "montecarlo", "samples": 10**6}}
    neural, local = (run("vanderpol", estimator=e, **common).errors for e in ("neural", "dlm"))
    assert neural["l1"][0] < min(0.022, local["l1"][0])  # the reference's own noise is 0.016
    assert neural["tail"][0] < min(0.2, local["tail"][0])


@pytest.mark.parametrize("mirror", [None, Mirror(np.array([0.5]), (-1,))])
def test_one_periodic_state(estimate, mirror):
    grid, random = Grid(((0.0, 10.0),), (50,), (0,)), np.random.default_rng(3)
    angles = random.uniform(0, 10, (10, 1, 2000))
    targets = np.sin(0.2 * np.pi * (angles - 0.5)) + 0.3 * random.normal(size=angles.shape)
    _, means = estimate(NeuralOptions(steps=100), grid, angles, targets, mirror)
    np.testing.assert_allclose(means(5)[0], np.sin(0.2 * np.pi * (grid.axes[0] - 0.5)), atol=0.06)


def test_a_stiff_symmetric_chain_has_no_drift_at_its_centre(run):
    """An odd fit cannot undo an offset in the guess of the hidden states."""
    chain = Model(
        state=["x", "v", "y", "w"],
        drift=["v", "-v - 41*x + 40*y - x^3", "w", "-w - 40*(y - x)"],
        sigma=[[0], ["t"], [0], [0]],
        hurst=0.7,
        initial={"mean": [0, 0, 0, 0]},
        observe=["y", "w"],
        snapshots=[2],
        bounds=[[-2, 2], [-3, 3]],
        points=61,
    )
    solution = run(chain, samples=20_000, estimator={"name": "neural", "steps": 100})
    assert np.abs(solution.evolution.drift[-1, :, 30, 30]).max() < 1e-3  # sampling error
