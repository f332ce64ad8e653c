import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.special import gamma, gammainc

import torchfpk
from torchfpk import AccuracyWarning, InputError, Model, simulate
from torchfpk.pipeline import simulation

pytestmark = pytest.mark.filterwarnings("error::torchfpk.AccuracyWarning")

FLOW, COLUMN = np.array([[0, 1], [-1.7, -0.43]]), np.array([0, 0.61])
OFF_THE_GRID = [1.3e-4, 0.0217, 0.7319, 0.7331, 2.0473, math.pi]


def make(drift, sigma, start=None, **fields):
    state = fields.pop("state", ["x", "v"][: len(sigma)])
    defaults = {"initial": {"mean": start or [0] * len(state)}, "snapshots": [2]}
    defaults |= {} if "noise" in fields else {"hurst": 0.5}
    return Model(state=state, drift=drift, sigma=sigma, **defaults | fields)


def oscillator(**fields):
    return make(["v", "-1.7*x - 0.43*v"], [[0], [0.61]], **fields)


def exact_covariance(times, hurst):
    """Of x, v and B at each time: sums of the impulse response over graded cells of B."""
    cells = np.unique([time * np.linspace(0, 1, 161) for time in times])
    middles, (rates, modes) = (cells[1:] + cells[:-1]) / 2, np.linalg.eig(FLOW)
    rows = []
    for time in times:
        ages = np.exp(np.outer(rates, time - middles)) * np.linalg.solve(modes, COLUMN)[:, None]
        rows += list(np.r_[(modes @ ages).real, [np.ones_like(middles)]] * (middles < time))
    of_cells = -np.diff(np.diff(np.abs(cells[:, None] - cells) ** (2 * hurst), axis=0), axis=1) / 2
    return np.array(rows) @ of_cells @ np.array(rows).T


@pytest.mark.parametrize("hurst", [0.3, 0.85])
def test_covariances_are_exact_at_times_off_the_grid_early_close_and_late(hurst):
    paths = simulate(oscillator(hurst=hurst), 80_000, OFF_THE_GRID)
    values = torch.cat([paths.states, paths.noise], dim=2).double().permute(0, 2, 1).flatten(0, 1)
    units = np.eye(len(values))
    shown = np.r_[units, units[9:12] - units[6:9]]  # and the changes between the two close times
    found = shown @ values.cov().numpy() @ shown.T
    exact = shown @ exact_covariance(OFF_THE_GRID, hurst) @ shown.T
    scale = np.sqrt(exact.diagonal())
    assert np.abs((found - exact) / scale / scale[:, None]).max() < 0.03


@pytest.mark.parametrize("hurst", [0.3, 0.85])
def test_a_tangent_has_its_closed_form(hurst):
    rate, times = 0.83, np.array(OFF_THE_GRID)
    found = simulate(make([f"-{rate}*x"], [[0.61]], hurst=hurst), 2, times, tangents=True).tangents
    # By parts, which is also the finite part for H < 1/2.
    rest = gamma(2 * hurst) * gammainc(2 * hurst, rate * times) * rate ** (1 - 2 * hurst)
    exact = 0.61 * hurst * (times ** (2 * hurst - 1) * np.exp(-rate * times) + rest)
    np.testing.assert_allclose(found[:, 0, 0, 0], exact, rtol=0.01)


def test_each_noise_has_its_own_tangent(form):
    noises = [{"kind": "ou", "tau": 0.37, "std": 1.2}, {"kind": "white"}]
    model = make(["v", "-1.7*x - 0.43*v"], [[0, 0.29], [0.61, "0.2*cos(t)"]], noise=noises)
    times = [0, *OFF_THE_GRID[1:]]
    found = simulate(model, 2, times, tangents=True, backend=form).tangents[:, 1]

    def weighted(u, i):
        return (expm(FLOW * u) @ COLUMN)[i] * 1.2**2 * math.exp(-u / 0.37)

    exact = [[quad(weighted, 0, time, args=(i,))[0] for i in (0, 1)] for time in times]
    np.testing.assert_allclose(found[..., 0], exact, rtol=0.01)
    np.testing.assert_allclose(found[..., 1].T, [[0.145] * 6, 0.1 * np.cos(times)], rtol=1e-5)


@pytest.mark.parametrize("hurst", [0.35, 0.75])
def test_tangents_balance_the_variance_of_a_nonlinear_system(hurst):
    """d E[x^2] / dt = 2 E[x f(x)] + 2 sigma E[D], of which the last term is compared."""
    times = np.linspace(0.413, 2.71, 24)
    model = make(["0.6*x - 1.3*x^3"], [[0.73]], hurst=hurst)
    paths = simulate(model, 40_000, times, tangents=True)
    x = paths["x"].double()
    pulled = torch.trapezoid(2 * (0.6 * x**2 - 1.3 * x**4).mean(1), paths.times)
    fed = torch.trapezoid(2 * 0.73 * paths.tangents.mean((1, 2, 3)), paths.times)
    assert float(fed) == pytest.approx(float((x[-1] ** 2 - x[0] ** 2).mean() - pulled), rel=0.03)


def test_a_path_and_its_tangent_follow_the_noise_that_is_returned():
    model = make(["-0.37*x"], [["0.52*x"]], [1.4], hurst=0.7)
    paths = simulate(model, 50, OFF_THE_GRID, tangents=True)
    times = paths.times[:, None]
    exact = 1.4 * torch.exp(0.52 * paths.noise[..., 0] - 0.37 * times)
    np.testing.assert_allclose(paths["x"], exact, rtol=0.01)
    np.testing.assert_allclose(
        paths.tangents[..., 0, 0], 0.52 * paths["x"] * 0.7 * times**0.4, 0.01
    )


def test_a_root_in_itos_calculus_has_its_law_between_the_steps():
    model = make(["1.1*(0.05 - x)"], [["0.37*sqrt(x)"]], [0.03], calculus="ito")
    times = [0.0113, 0.4127, 1.9]
    for time, found in zip(times, simulate(model, 40_000, times)["x"], strict=True):
        scale = 0.37**2 * -math.expm1(-1.1 * time) / 4.4
        law = stats.ncx2(4.4 * 0.05 / 0.37**2, 0.03 * math.exp(-1.1 * time) / scale, scale=scale)
        assert stats.kstest(found, law.cdf).statistic < 0.015


def test_a_time_within_a_burst_has_the_variance_so_far():
    model = make([0], [["exp(-((t - 0.731)/0.002)^2)"]])
    times = np.array([0.7295, 0.7313, 2])
    exact = 0.002 * math.sqrt(math.pi / 2) * stats.norm.cdf(times, 0.731, 0.001)
    np.testing.assert_allclose(simulate(model, 40_000, times)["x"].var(1), exact, rtol=0.03)


def test_by_default_the_times_are_zero_the_snapshots_and_the_steps():
    paths = simulate(oscillator(snapshots=[0.0123, 0.7, math.e]), 5)
    times, dt = paths.times.numpy(), paths.summary["statistics"]["path_dt"]
    assert {0, 0.0123, 0.7, math.e} <= set(times)
    assert 1e-7 * dt < np.diff(times).min() and np.diff(times).max() == pytest.approx(dt)
    assert paths.states.shape == (len(times), 5, 2) and paths.states.is_contiguous()
    assert paths.tangents is None and not paths.noise[0].any() and not paths.lost.any()


def test_a_path_depends_on_its_seed_and_number_alone(monkeypatch):
    model, times = oscillator(hurst=0.3), torch.tensor([1.7, 0.0, 0.03, 1.7])
    whole = simulate(model, 100, times, tangents=True)
    assert torch.equal(whole.states[0], whole.states[3]) and not whole.states[1].any()
    assert not torch.equal(simulate(model, 100, times, seed=1).states, whole.states)
    monkeypatch.setattr(simulation, "_WORKING_BYTES", (1, 1))
    parts = simulate(model, 70, times.flip(0), tangents=True, backend="torch")
    for name in ("states", "noise", "tangents"):
        expected = getattr(whole, name)[:, :70].flip(0)
        np.testing.assert_allclose(getattr(parts, name), expected, atol=2e-5)


def test_the_paths_are_not_balanced():
    model = make([0], [[1]], initial={"mean": [0], "cov": 1})
    means = simulate(model, 256 * 200, 0)["x"].reshape(200, 256).mean(1)
    assert float(means.var()) == pytest.approx(1 / 256, rel=0.3)


def test_callables_angles_mixtures_and_many_states_need_no_observed_pair():
    mixture = [{"weight": 0.3, "mean": [0, 2.3, 0]}, {"weight": 0.7, "mean": [0, -1.1, 0]}]
    model = make(
        lambda t, a, w, z: [w, 0 * w, -z],
        [[0], [0], [1]],
        state=["a", "w", "z"],
        periodic={"a": 2},
        initial={"mixture": mixture},
    )
    paths = simulate(model, 4000, [1.93], path_dt=0.05)
    assert float((paths["w"] > 0).double().mean()) == pytest.approx(0.3, abs=0.03)
    np.testing.assert_allclose(paths["a"], (1.93 * paths["w"] + 1) % 2 - 1, atol=1e-4)
    with pytest.raises(InputError, match=r"3 states.*observe: \[a, w\]"):
        torchfpk.solve(model)


def test_times_go_as_far_as_the_signals():
    model = make(["push"], [[1]], signals={"push": {"times": [0, 5], "values": [0, 3.5]}})
    paths = simulate(model, 3, [4.3])
    np.testing.assert_allclose(paths.states - paths.noise, 0.35 * 4.3**2, rtol=1e-5)
    with pytest.raises(InputError, match=r"times.*signals\.push.*ends at t = 5"):
        simulate(model, 3, [5.1])


def test_a_jump_has_paths_and_no_tangent():
    model = make(["-0.8*sign(x)"], [[1]], snapshots=[12])
    assert float(simulate(model, 20_000, 11.7)["x"].abs().mean()) == pytest.approx(0.625, rel=0.03)
    with pytest.raises(InputError, match=r"no tangent.*jumps.*Leave out tangents"):
        simulate(model, tangents=True)


def test_paths_that_escape_are_counted_and_marked():
    model = make(["x^2"], [[1e-6]], initial={"mean": [0], "cov": 0.3})
    with pytest.warns(AccuracyWarning, match="escape") as caught:
        paths = simulate(model, 400, [0, 2], tangents=True)
    start, end = paths["x"]
    assert caught[0].filename == __file__
    assert str(caught[0].message).startswith(f"{int(paths.lost.sum())} of 400 paths")
    assert paths.lost[start > 0.51].all() and not paths.lost[start < 0.49].any()
    assert torch.equal(end == math.inf, paths.lost)
    assert torch.equal(paths.tangents[1, :, 0, 0].isnan(), paths.lost)


def test_paths_that_leave_the_domain_are_counted_and_marked():
    with pytest.warns(AccuracyWarning, match="leave the domain"):
        paths = simulate(make(["1e-9*log(x)"], [[0.5]], [1]), 4000, [2])
    assert torch.equal(paths["x"][0].isnan(), paths.lost)
    assert float(paths.lost.double().mean()) == pytest.approx(math.erfc(1), abs=0.03)


def test_what_would_not_fit_is_refused_before_any_path(monkeypatch):
    monkeypatch.setattr(simulation.memory, "free_bytes", lambda device: 1.5e9)
    monkeypatch.setattr(simulation, "KnotDraws", None)
    with pytest.raises(InputError, match=r"need [\d.]+ GB.* 1\.50 GB free\. Lower samples"):
        simulate(oscillator(), 2_000_000)
    monkeypatch.setattr(simulation, "make_plan", None)
    with pytest.raises(InputError, match=r"at least 2\.\d\d GB.*leave out tangents"):
        simulate(oscillator(), 1e6, np.linspace(0, 1, 100), tangents=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": []}, "list of numbers"),
        ({"times": "1"}, "list of numbers"),
        ({"times": [[1], [2, 3]]}, "list of numbers"),
        ({"times": [1, math.nan]}, "finite"),
        ({"samples": 0}, "whole number"),
        ({"tangents": 1}, "True or False"),
        ({"path_dt": 1e-9}, "Raise path_dt"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate("linear", **arguments)


def test_paths_are_saved_loaded_and_drawn(tmp_path):
    model = make(["-noise", "noise"], [[1], [0]], state=["noise", "θ"])
    paths = simulate(model, 30, [0.9, 0.2], tangents=True)
    paths.save(tmp_path)
    stored = torchfpk.load(tmp_path)
    for name in ("times", "states", "noise", "tangents", "lost"):
        assert torch.equal(getattr(stored, name), getattr(paths, name))
    assert stored.summary == paths.summary and stored.summary["format_version"] == 1
    np.testing.assert_array_equal(stored.to_xarray()["noise_"].sel(time=0.2), paths["noise"][1])
    np.testing.assert_array_equal(stored.plot().axes[1].lines[2].get_ydata(), paths["θ"][[1, 0], 2])
    with pytest.raises(InputError, match="Did you mean 'noise'"):
        paths["nose"]
