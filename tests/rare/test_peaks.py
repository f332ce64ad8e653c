"""What happens between two steps, against closed forms. The constants are not round on purpose."""

import warnings

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from benchmarks.drawn import brownian, ornstein_uhlenbeck
from torchfpk import AccuracyWarning, Model, first_passage

pytestmark = pytest.mark.filterwarnings("error::torchfpk.AccuracyWarning")


def line(drift=0, sigma=1, mean=0, cov=0, end=1, **fields):
    fields = {"initial": {"mean": [mean], "cov": cov}, "snapshots": end} | fields
    fields |= {} if "noise" in fields else {"hurst": 0.5}
    return Model(state=["x"], drift=[drift], sigma=[[sigma]], **fields)


def assert_right(model, of, level, exact, **options):
    passage = first_passage(model, of, level, **{"accuracy": 0.15} | options)
    found, error = (
        passage.dataset[name].values[:, 0] for name in ("probability", "relative_error")
    )
    assert (np.abs(np.log(found / exact)) < 4 * error + 0.02).all(), found
    np.testing.assert_allclose(found, exact, rtol=0.3)


def test_every_snapshot_is_resolved_however_late_the_last():
    times = [0.0023, 0.041, 37]
    exact = [brownian(0.2 / 1.34, time, 1.5 / 1.34) for time in times]
    assert_right(line(1.5, 1.34, end=times), "x", 0.2, exact)


def test_a_snapshot_that_is_far_less_probable_than_the_last_is_as_accurate():
    assert_right(line(end=[0.31, 1.7]), "x", 3.1, [brownian(3.1, t) for t in (0.31, 1.7)])


def test_a_peak_inside_a_step_that_was_split():
    pulse = "-2*(t - 5.03)/0.0013^2*exp(-((t - 5.03)/0.0013)^2)"
    assert_right(line(pulse, 1e-3, cov=0.01, end=10), "x", 1.2, norm.sf(2))


@pytest.mark.parametrize(
    "sigma", ["100*(5.03 < t < 5.0301)", "exp(-((t - 5.03)/1e-4)^2/2)/sqrt(1e-4*sqrt(pi))"]
)
def test_a_burst_of_noise_inside_a_step_has_its_whole_bridge(sigma):
    assert_right(line(sigma=sigma, end=10), "x", 1.3, brownian(1.3, 1))


def test_a_ramp_of_noise_within_the_last_step():
    model = line(sigma="max(t - 0.9917, 0)/0.0083*sqrt(3/0.0083)")
    passage = first_passage(model, "x", 1.9, 0.03)
    assert passage.probability.item() == pytest.approx(brownian(1.9, 1), rel=0.06)


def test_a_level_that_moves_with_a_fast_state():
    exact = brownian(0.061 / 0.0137, 2300, -0.0007 / 0.0137)
    assert_right(line(7.31, 0.0137, end=2300), "x - 7.3107*t", 0.061, exact)


def test_a_window_in_the_quantity_alone():
    def through(x):
        return norm.pdf(x, scale=0.502**0.5) * brownian(2.6 - x, 0.004)

    exact = norm.sf(2.6 / 0.502**0.5) + quad(through, 2, 2.6)[0]
    assert_right(line(), "x*(0.502 < t < 0.506)", 2.6, exact)


@pytest.mark.parametrize("ripple", ["sin(2*pi*50*t)", "spike"])
def test_a_ripple_or_a_signal_in_the_quantity_alone(ripple):
    spike = {"times": [0, 0.7013, 0.7014, 0.7015, 2], "values": [0, 0, 1, 0, 0]}
    model = line(sigma=1e-3, cov=1, end=2, signals={"spike": spike})
    assert_right(model, f"x + {ripple}", 5, norm.sf(4))


def test_a_switch_between_two_quantities_leaves_nothing_in_doubt():
    model = line(sigma=1e-4, cov=1)
    assert_right(model, "x*(t < 0.437) + 1.1*x*(t >= 0.437)", 3.3, norm.sf(3))


@pytest.mark.parametrize(
    ("of", "level"), [("101325 + x", 101325.035), ("exp(3000*x)", np.exp(105))]
)
def test_a_quantity_that_single_precision_cannot_hold(of, level):
    assert_right(line(sigma=0.01), of, level, brownian(3.5, 1))


def test_a_memory_as_short_as_a_step_makes_a_smooth_peak():
    """Such a noise acts as white noise would on a level higher by |zeta(1/2)| sqrt(tau)."""
    noise = {"kind": "ou", "tau": 0.004, "std": (0.5 / 0.004) ** 0.5}
    exact = ornstein_uhlenbeck(3 + 1.4604 * (0.004 / 2) ** 0.5, 10)
    assert exact == pytest.approx(1.17e-3, rel=0.15)  # by a simulation with far shorter steps
    assert_right(line("-x", noise=noise, end=10), "x", 3, 1.17e-3)


def test_a_quantity_that_turns_within_a_step():
    """x = x0 + v t passes pi, where -cos(x) just touches 1."""
    start = {"mean": [0, 0], "cov": [1e-12, 1]}
    free = Model(
        state=["x", "v"],
        drift=["v", 0],
        sigma=[[0], [1e-6]],
        hurst=0.5,
        initial=start,
        snapshots=1.3,
    )
    assert_right(free, "-cos(x)", 1, 2 * norm.sf(np.pi / 1.3))


def test_noises_that_cancel_in_the_quantity():
    start = {"mean": [0, 0]}
    pair = Model(
        state=["x", "y"],
        drift=[0, 0],
        sigma=[[1, 0], [1, 0.013]],
        hurst=0.5,
        initial=start,
        snapshots=1,
    )
    assert_right(pair, "(y - x)^3", 0.04**3, brownian(0.04 / 0.013, 1))


def test_a_pole_just_beyond_the_level():
    assert_right(line(end=0.9), "1/(2.7 - x)", 1e3, brownian(2.699, 0.9))


def test_a_target_that_is_smaller_than_a_step():
    space = Model(
        state=["x", "y", "z"],
        drift=[0, 0, 0],
        sigma=np.eye(3),
        hurst=0.5,
        initial={"mean": [1, 0, 0]},
        snapshots=10,
        observe=["x"],
    )
    exact = 0.02 * 2 * norm.sf(0.98 / 10**0.5)
    assert_right(space, "-sqrt(x^2 + y^2 + z^2)", -0.02, exact, accuracy=0.2)


def test_a_level_that_a_rough_path_can_only_touch_is_not_given_as_zero():
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        passage = first_passage(line(), "-(x - 0.3)^2", 0, 0.3, path_dt=0.25, max_paths=1)
    assert passage.lower.item() <= brownian(0.3, 1) <= passage.upper.item()
    assert any("can only touch" in message for message in passage.warnings)


def test_a_bias_that_hardly_falls_with_the_step_is_all_in_the_interval():
    """By Feller's condition this state never reaches zero."""
    model = line("0.04 - x", "0.25*sqrt(x)", 0.04, end=5, calculus="ito")
    with pytest.warns(AccuracyWarning, match="edge of a state's range"):
        passage = first_passage(model, "-x", 0, path_dt=0.05)
    assert passage.lower.item() == 0
