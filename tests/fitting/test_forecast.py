import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov

from tests.fitting.gaussian import MOTION, conditioned, drawn, motion_law
from torchfpk import InputError, fit
from torchfpk.fitting.forecast import continued

pytestmark = pytest.mark.filterwarnings("ignore::torchfpk.AccuracyWarning")
TIMES, AHEAD = np.arange(1, 121) / 4, np.array([2.0, 5.0])


def gaussian_forecast(fitted):
    """The means and deviations of the continued system, which is linear, by its exponential."""
    now, system, prediction = fitted._filtered(-1, AHEAD[-1])
    system = continued(system, prediction, now, AHEAD.tolist())
    size, time = len(system.names), torch.tensor(0.0, dtype=torch.float64)
    probes = list(torch.tensor(np.c_[np.zeros(size), np.eye(size)]))
    drift = np.array([np.broadcast_to(entry, size + 1) for entry in system.drift(time, probes)])
    matrix, sigma = drift[:, 1:] - drift[:, :1], np.array(system.sigma(time, probes), float)

    def rates(t, y):
        spread = matrix @ y[size:].reshape(size, size)
        return np.r_[matrix @ y[:size] + drift[:, 0], (spread + spread.T + sigma @ sigma.T).ravel()]

    start = np.r_[system.initial.means[0], system.initial.covariances[0].ravel()]
    found = solve_ivp(rates, (0, AHEAD[-1]), start, t_eval=AHEAD, rtol=1e-7, atol=1e-9).y
    return found[0], np.sqrt(found[size])


@pytest.mark.parametrize(("hurst", "error"), [(0.15, 0), (0.3, 0.5), (0.7, 0), (0.9, 0.5)])
def test_the_continued_system_is_fractional_motion_given_its_past(hurst, error):
    mean, covariance = motion_law(np.r_[TIMES, TIMES[-1] + AHEAD], hurst)
    covariance[:120, :120] += error**2 * np.eye(120)
    values = drawn(mean, covariance)[0][:120]
    fitted = fit(
        MOTION.replace(params={"H": hurst}), {"x": (TIMES, values)}, [], {"x": error}, audit=False
    )
    (centre, spread), found = conditioned(mean, covariance, values), gaussian_forecast(fitted)
    np.testing.assert_allclose((found - np.array([centre, spread])) / spread, 0, atol=0.01)


def test_a_ringing_noise_is_continued_in_phase():
    """The noise is p + 0.2 p', where p is an oscillator under white noise."""
    noise = {"kind": "kanai_tajimi", "omega_g": 1, "zeta_g": 0.1, "s0": 0.1}
    matrix = np.array([[-0.5, 1, 0.2], [0, 0, 1], [0, -1, -0.2]])
    model = MOTION.replace(noise=noise, drift=["-0.5*x"], sigma=[[1]])
    settled = solve_continuous_lyapunov(matrix, -np.diag([0, 0, 0.2 * np.pi]))
    times = np.r_[TIMES, TIMES[-1] + AHEAD]  # the start is forgotten long before their end
    lags = np.abs(times[:, None] - times)
    known = {lag: (expm(matrix * lag) @ settled)[0, 0] for lag in np.unique(lags)}
    covariance = np.vectorize(known.get)(lags)
    covariance[:120, :120] += 0.01 * np.eye(120)
    values = drawn(0 * times, covariance)[0][:120]
    fitted = fit(model, {"x": (TIMES, values)}, [], {"x": 0.1}, audit=False)
    right = conditioned(0 * times, covariance, values)
    np.testing.assert_allclose(gaussian_forecast(fitted), right, atol=0.01 * right[1].min())


@pytest.mark.parametrize("form", ["text", "callable"])
def test_the_forces_go_on_from_the_end_of_the_chosen_record(form):
    times = np.r_[TIMES[:40], 12.0]
    mean, covariance = motion_law(times, 0.75)
    mean += 2 * np.sin(times) + 0.05 * times**2
    values = drawn(mean, covariance)[0][:40]
    model = MOTION.replace(drift=["mu + 2*cos(t) + ramp"], signals={"ramp": ([0, 20], [0, 2])})
    if form == "callable":
        model = MOTION.replace(drift=lambda t, x: [0.3 + 2 * torch.cos(t) + 0.1 * t + 0 * x])
    fitted = fit(
        model, [{"x": (times[:40], values)}, {"x": (times[:3], values[:3])}], [], audit=False
    )
    result = fitted.forecast(2, record=0, samples=4000)
    (centre,), (spread,) = conditioned(mean, covariance, values)
    moments = result.moments("x").sel(time=2)
    assert float(moments["mean"]) == pytest.approx(centre, abs=0.06 * spread)
    assert float(moments["std"]) == pytest.approx(spread, rel=0.05)
    with pytest.raises(InputError, match="the fit has 2"):
        fitted.forecast(2, record=2)
    if form == "text":
        with pytest.raises(InputError, match="ends at t = 20"):
            fitted.forecast(30)
