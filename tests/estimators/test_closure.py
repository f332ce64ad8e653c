"""More than two states, and noise that depends on the state, against known answers."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import lognorm

from torchfpk import InputError, Model, pipeline
from torchfpk.settings import Settings

MONTE_CARLO = {"name": "montecarlo", "samples": 400_000}


def test_both_masses_of_a_linear_chain_from_one_set_of_paths(failed):
    model = Model.bundled("two_masses").replace(snapshots=[2, 5], points=51)
    settings = Settings.from_dict({"estimator": "neural", "reference": "exact", "device": "cpu"})
    forced, unforced = pipeline.run(model.problem, settings)
    assert (forced.names, unforced.names) == (("x1", "v1"), ("x2", "v2"))
    for solution in (forced, unforced):
        assert max(solution.errors["l1"]) < 0.03
        assert not failed(solution)
        velocity = np.broadcast_to(solution.axes[1], (51, 51))
        np.testing.assert_allclose(solution.evolution.drift[-1, 0], velocity, atol=1e-8)
    assert not unforced.evolution.diffusion.any()


@pytest.mark.parametrize("hurst", [0.5, 0.75])
def test_a_log_normal_system(run, hurst):
    starts, scales, end = (1.5, 0.8), (0.4, 0.3), 2.0
    model = Model(
        state=["a", "b"],
        drift=["-a*log(a)", "-b*log(b)"],
        sigma=[["0.4*a", 0], [0, "0.3*b"]],
        hurst=hurst,
        initial={"mean": list(starts)},
        snapshots=[end],
    )
    solution = run(model, estimator="neural", points=61)
    weight = quad(lambda u: u ** (2 * hurst - 1) * (np.exp(-u) + np.exp(u - 2 * end)), 0, end)[0]
    exact = (
        lognorm.pdf(nodes, scale * np.sqrt(hurst * weight), scale=start ** np.exp(-end))
        for nodes, start, scale in zip(solution.axes, starts, scales, strict=True)
    )
    area = np.prod([nodes[1] - nodes[0] for nodes in solution.axes])
    assert min(nodes[0] for nodes in solution.axes) >= 0
    assert np.abs(solution.evolution.pdf[0] - np.outer(*exact)).sum() * area < 0.012


def test_noise_that_depends_on_a_hidden_state_which_it_drives(run):
    """Without the correction to the drift, the mean of x would be off by 0.3 deviations."""
    model = Model(
        state=["x", "y", "w"],
        drift=["-x", "x - y", "-w"],
        sigma=[["0.5 + 0.3*tanh(w)", 0], [0, 0.5], [1, 0]],
        hurst=[0.7, 0.5],
        initial={"mean": [0, 0, 0], "cov": 0.1},
        observe=["x", "y"],
        snapshots=[1.5],
    )
    errors = run(model, points=51, samples=8000, reference=MONTE_CARLO).errors
    assert errors["mean"][0] < 0.02 and errors["std"][0] < 0.02
    assert errors["l1"][0] < 0.06


@pytest.mark.parametrize("name", ["parametric", "tuned_damper"])
def test_the_bundled_examples_against_monte_carlo(run, failed, name):
    solution = run(name, snapshots=[2], reference=MONTE_CARLO)
    assert solution.errors["l1"][0] < 0.05
    assert not failed(solution)


def test_the_frame_of_twenty_states(run, failed):
    reference = {"name": "montecarlo", "samples": 20_000}
    solution = run("shear_frame", snapshots=[1.5], samples=500, points=61, reference=reference)
    assert solution.errors["std"][0] < 0.03
    assert not failed(solution)


def test_a_box_on_which_the_drift_is_undefined_is_refused(run):
    with pytest.raises(InputError, match=r"not finite at x = -6.*model\.bounds"):
        run("linear", drift=["v", "-k*x - c*v + log(x + 5.5)"], snapshots=[0.3], samples=50)


@pytest.mark.parametrize(
    ("estimator", "samples", "limit"), [("dlm", 50_000, 0.025), ("neural", 2000, 0.01)]
)
def test_one_state_of_an_oscillator(run, estimator, samples, limit):
    """No noise acts on x, so all of its equation is the estimated E[v | x]."""
    one = {"observe": ["x"], "bounds": None, "points": 81, "snapshots": [1.5], "samples": samples}
    solution = run("linear", estimator=estimator, reference="exact", audit=False, **one)
    assert solution.evolution.pdf.shape == (1, 81)
    assert solution.errors["l1"][0] < limit


def test_a_hidden_angle(run):
    """The mean of exp(i a) is exp(rate t), which x follows through its own decay."""
    model = Model(
        state=["x", "a"],
        drift=["-x + cos(a)", "3"],
        sigma=[[0.5, 0], [0, 0.6]],
        hurst=[0.7, 0.5],
        periodic={"a": "2*pi"},
        initial={"mean": [0, 0], "cov": [0.1, 0]},
        observe=["x"],
        snapshots=[2.5],
    )
    moments = run(model, audit=False).evolution.moments
    rate, t = 3j - 0.18, moments.times
    exact = ((np.exp(rate * t) - np.exp(-t)) / (rate + 1)).real
    np.testing.assert_allclose(moments.values[:, 0, 0], exact, atol=0.01)


@pytest.mark.parametrize("estimator", ["dlm", "neural"])
def test_paths_on_their_way_to_infinity_do_not_spoil_the_rest(run, estimator):
    model = Model(
        state=["x"],
        drift=["-x + x^3"],
        sigma=[[0.45]],
        hurst=0.7,
        initial={"mean": [0], "cov": 0.04},
        snapshots=[3],
        bounds=[[-2.5, 2.5]],
    )
    solution = run(model, estimator=estimator, samples=8000, reference=MONTE_CARLO, audit=False)
    assert 0.02 < 1 - solution.evolution.mass[-1] < 0.2
    assert solution.errors["l1"][0] < 0.03
