import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.stats import lognorm

from tests.fitting.gaussian import MOTION, drawn, log_density, motion_law
from torchfpk import Model, fit
from torchfpk.fitting import likelihood
from torchfpk.fitting.plain import plain_pass
from torchfpk.fitting.request import read_request

pytestmark = pytest.mark.filterwarnings("ignore::torchfpk.AccuracyWarning")
UNEVEN = np.cumsum(np.random.default_rng(1).uniform(0.05, 0.4, 120))
UNEVEN[70:] += 6
WHITE = MOTION.replace(params={"H": 0.5})


def value(model, data, error=None):
    return fit(model, data, [], error, audit=False).log_likelihood


@pytest.mark.parametrize("hurst", [0.15, 0.5, 0.85])
@pytest.mark.parametrize("error", [0, 0.2])
def test_fractional_motion_at_uneven_times(hurst, error):
    mean, covariance = motion_law(UNEVEN, hurst)
    values, right = drawn(mean, covariance + error**2 * np.eye(len(mean)))
    found = value(MOTION.replace(params={"H": hurst}), {"x": (UNEVEN, values)}, {"x": error})
    assert found == pytest.approx(right, abs=0.02)


def test_two_sensors_on_a_stiff_forced_system_under_a_ringing_noise():
    """The noise is a filter's output, so the whole is a Markov system with a known covariance."""
    model = Model(
        state=["x", "z"],
        drift=["-0.8*x + sin(2*t)", "60*(x - z)"],
        sigma=[[1], [0]],
        noise={"kind": "kanai_tajimi", "omega_g": 3, "zeta_g": 0.4, "s0": 0.1},
        initial={"mean": [1, 0], "cov": [0.3, 0.1]},
        snapshots=1,
    )
    matrix = np.array([[-0.8, 0, 9, 2.4], [60, -60, 0, 0], [0, 0, 0, 1], [0, 0, -9, -2.4]])
    settled = solve_continuous_lyapunov(matrix, -np.diag([0, 0, 0, 0.2 * np.pi]))
    start = np.diag([0.3, 0.1, 0, 0])
    start[2:, 2:] = settled[2:, 2:]
    times, states = UNEVEN[:60], np.arange(60) % 3 == 0
    covariance = np.empty((60, 60))
    for i, t in enumerate(times):
        now = settled + expm(matrix * t) @ (start - settled) @ expm(matrix * t).T
        for j in range(i, 60):
            later = expm(matrix * (times[j] - t)) @ now
            covariance[i, j] = covariance[j, i] = later[int(states[j]), int(states[i])]
    forced = solve_ivp(
        lambda t, y: matrix[:2, :2] @ y + [np.sin(2 * t), 0],
        (0, times[-1]),
        [1, 0],
        "LSODA",
        times,
        rtol=1e-9,
        atol=1e-11,
    )
    values, right = drawn(np.where(states, *forced.y[::-1]), covariance + np.diag(0.01 * ~states))
    data = {"x": (times[~states], values[~states]), "z": (times[states], values[states])}
    assert value(model, data, {"x": 0.1}) == pytest.approx(right, abs=0.05)


def test_a_mixture_at_the_start_missing_values_and_several_records():
    parts = [{"weight": 1, "mean": -1, "cov": 0.2}, {"weight": 3, "mean": 0.5, "cov": 0.1}]
    data, right = [], 0.0
    for seed, times in enumerate([UNEVEN[:30], UNEVEN[4:50]]):
        mean, covariance = motion_law(times, 0.5)
        values, kept = drawn(mean, covariance, seed)[0], np.arange(len(times)) % 7 != 3
        data.append({"x": (times, np.where(kept, values, np.nan))})
        own = values[kept], mean[kept], covariance[np.ix_(kept, kept)]
        right += np.logaddexp(
            *(
                np.log(p["weight"] / 4) + log_density(own[0], own[1] + p["mean"], own[2] + p["cov"])
                for p in parts
            )
        )
    assert value(WHITE.replace(initial={"mixture": parts}), data) == pytest.approx(right, abs=1e-5)


def test_an_angle_may_be_recorded_within_its_period():
    values, right = drawn(*motion_law(UNEVEN[:60], 0.5, sigma=0.5))
    model = WHITE.replace(params={"sigma": 0.5}, periodic={"x": 3})
    assert value(model, {"x": (UNEVEN[:60], values % 3)}) == pytest.approx(right, abs=1e-5)


@pytest.mark.parametrize(("calculus", "growth"), [("stratonovich", 0.3), ("ito", 0.3 - 0.02)])
def test_a_sigma_that_depends_on_the_state_gives_the_lognormal_moments(calculus, growth):
    times = np.arange(1, 21) / 2
    values = np.exp(drawn(*motion_law(times, 0.5, growth, 0.2))[0])
    model = WHITE.replace(drift=["mu*x"], sigma=[["0.2*x"]], initial={"mean": 1}, calculus=calculus)
    found = fit(model, {"x": (times, values)}, [], audit=False).dataset
    law = lognorm(0.2 * 0.5**0.5, scale=np.r_[1, values[:-1]] * np.exp(growth / 2))
    np.testing.assert_allclose(values - found["innovation"], law.mean(), rtol=3e-4)
    np.testing.assert_allclose(found["innovation_variance"], law.var(), rtol=0.02)


@pytest.mark.parametrize("hurst", [0.55, 0.8])
def test_such_a_sigma_under_memory_gives_the_likelihood_of_the_logarithm(hurst):
    """The filter's Gaussian and the lognormal differ by a skew, which a small sigma makes small."""
    times = np.arange(1, 101) / 10
    logs, right = drawn(*motion_law(times, hurst, 0.3, 0.02))
    model = MOTION.replace(drift=["mu*x"], sigma=[["0.02*x"]], initial={"mean": 1}, hurst=hurst)
    assert value(model, {"x": (times, np.exp(logs))}) == pytest.approx(right - logs.sum(), abs=0.2)


def test_the_compiled_filter_is_the_plain_one_in_every_lane(monkeypatch):
    model = Model(
        state=["x", "v"],
        drift=["v", "-c*v - sin(x) + cos(c*t) + force"],
        sigma=[[0, 0.1], ["0.4 + 0.1*x", 0]],
        noise=[
            {"kind": "kanai_tajimi", "omega_g": "4*c", "zeta_g": 0.4, "std": 1},
            {"kind": "ou", "tau": 1, "std": "c"},
        ],
        params={"c": 0.5},
        signals={"force": ([0, 1.11, 9], [0, 1, -1])},
        initial={"mean": [0, "c"], "cov": 0.1},
        snapshots=1,
    )
    request = read_request(model, {"x": (UNEVEN[:15], np.sin(UNEVEN[:15]))}, [], {"x": "c"}, None)
    function = likelihood.Likelihood(request.model, request.records, request.sensors)
    sets = [{"c": 0.5 + k / 500} for k in range(10)]
    compiled = function(sets)
    monkeypatch.setattr(likelihood, "vectorised_pass", plain_pass)
    assert len({each.log_likelihood for each in compiled}) == 10
    for own, plain in zip(compiled, function(sets), strict=True):
        np.testing.assert_allclose(own.standardised, plain.standardised, atol=1e-7)
        np.testing.assert_allclose(own.last[0].cross, plain.last[0].cross, atol=1e-8)
