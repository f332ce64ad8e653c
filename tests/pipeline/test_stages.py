import numpy as np
import pytest
import torch

from torchfpk import InputError, Model, pipeline
from torchfpk.sampling import ensemble
from torchfpk.settings import Settings


def duffing(length, time):
    """Duffing's oscillator with x in units of 1/length, and t in units of 1/time."""
    speed = length / time
    return Model(
        state=["x", "v"],
        params={"L": length, "T": time},
        drift=["v", "-v/T + (x - x^3/L^2)/T^2"],
        sigma=[[0], [0.6 * speed / time**0.65]],
        hurst=0.65,
        initial={"mean": [0, 0], "cov": [0.05 * length**2, 0.05 * speed**2]},
        snapshots=[1.0 * time, 2.5 * time],
        bounds=[[-2.5 * length, 2.5 * length], [-2.5 * speed, 2.5 * speed]],
        points=45,
    )


@pytest.mark.parametrize(("estimator", "tolerance"), [("dlm", 1e-3), ("neural", 1e-2)])
def test_the_answer_does_not_depend_on_units(run, estimator, tolerance):
    plain = run(duffing(1, 1), estimator=estimator).evolution.pdf
    for length, time in ((1e3, 1), (1, 1e6), (1e-3, 1e-6))[:: 2 if estimator == "neural" else 1]:
        scaled = run(duffing(length, time), estimator=estimator).evolution.pdf * length**2 / time
        assert np.abs(scaled - plain).sum() < tolerance * plain.sum()


def test_a_full_sigma_matrix_with_a_hurst_index_per_noise(run):
    model = {"sigma": [[0.4, 0.3], [-0.2, 0.6]], "hurst": [0.5, 0.85], "snapshots": [0.7, 2]}
    assert max(run("linear", reference="exact", samples=50, **model).errors["max"]) < 1e-4


def test_the_chunks_do_not_change_the_result(run, monkeypatch):
    case = {"snapshots": [0.5], "samples": 700, "dtype": "float64"}
    whole = run("duffing", **case)
    monkeypatch.setattr(ensemble, "_CHUNK_BYTES", 1)
    monkeypatch.setattr("torchfpk.pipeline.sample._KEPT_BYTES", 1)
    np.testing.assert_allclose(run("duffing", **case).evolution.pdf, whole.evolution.pdf, atol=1e-9)
    assert whole.counts.sum() == 700


@pytest.mark.parametrize("name", ["toggle", "tuned_damper"])
def test_the_threads_do_not_change_the_result(run, name, monkeypatch):
    found = []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        found.append(run(name, snapshots=[3], samples=9000, points=41, dtype="float64"))
    np.testing.assert_allclose(found[0].evolution.pdf, found[1].evolution.pdf, atol=1e-9)
    np.testing.assert_array_equal(found[0].counts, found[1].counts)


def test_the_classical_equation_still_counts_its_paths_at_each_snapshot(run):
    solution = run("duffing", hurst=0.5, snapshots=[0.3, 0.301, 2], samples=700)
    assert solution.counts.sum((1, 2)).tolist() == [700] * 3


def test_a_box_that_is_found_from_the_paths_holds_the_tails(run):
    solution = run("linear", bounds=None, points=None, snapshots=[2], reference="exact")
    mean, std = solution.reference.moments.values[-1, :, :2].T
    reach = (np.array([[nodes[0], nodes[-1]] for nodes in solution.axes]).T - mean) / std
    assert (np.abs(reach) > 4.3).all() and (np.abs(reach) < 8).all()
    assert solution.errors["l1"][0] < 1e-3


def test_a_later_replicate_that_is_interrupted_does_not_lose_the_earlier_ones():
    begun = []

    def progress(stage, done):
        begun.extend([stage] if stage == "tangents" else [])
        if len(begun) == 3 and stage == "solver":
            raise KeyboardInterrupt

    problem = Model.bundled("duffing").replace(snapshots=[0.3], points=41).problem
    (solution,) = pipeline.run(problem, Settings(samples=200, replicates=3), progress)
    assert solution.evolution.status == "interrupted"
    assert "Replicate 3 is missing" in solution.evolution.failure
    first, second = (each.pdf for each in solution.replicates)
    assert np.abs(first - second).max() > 1e-6
    np.testing.assert_allclose(solution.evolution.pdf, (first + second) / 2)


def test_the_callers_autograd_mode_does_not_matter(run):
    case = {"snapshots": [0.3], "points": 41, "samples": 200}
    with torch.inference_mode():
        inside = run("duffing", **case)
    np.testing.assert_array_equal(inside.evolution.pdf, run("duffing", **case).evolution.pdf)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"samples": 10**9, "snapshots": [1000]}, "Lower samples"),
        ({"reference": {"name": "montecarlo", "samples": 10**10}, "snapshots": [100]}, "reference"),
        ({"paths": {"dt": 1e-9}}, "Raise paths.dt"),
        ({"estimator": {"bins": 1000}, "snapshots": [100], "samples": 50}, "Lower estimator.bins"),
    ],
)
def test_a_run_past_a_limit_is_refused_with_its_remedy(run, changes, message):
    with pytest.raises(InputError, match=f"the limit is .*{message}"):
        run("duffing", **changes)


def test_a_state_far_from_zero_is_given_float64(run):
    far = {"drift": ["v", "1e6 - x - v"], "params": {}, "initial": {"mean": [1e6, 0], "cov": 0.2}}
    case = far | {"bounds": None, "snapshots": [0.5], "samples": 200, "reference": "exact"}
    solution = run("linear", **case)
    assert solution.statistics["dtype"] == "float64" and solution.errors["l1"][0] < 1e-3


def test_a_start_where_autograd_meets_zero_times_infinity(run, failed):
    drift = ["v", "-x - v*sqrt(abs(v))"]
    case = {"params": {}, "initial": {"mean": [1, 0]}, "bounds": None, "snapshots": [1.5]}
    solution = run("linear", drift=drift, **case)
    assert solution.evolution.status == "complete" and not failed(solution)
