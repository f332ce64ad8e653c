import numpy as np
import pytest
from scipy.stats import norm

import torchfpk
from torchfpk.estimators.closure import Closure

CASE = {"snapshots": [0.2, 2], "points": 61, "reference": "exact", "audit": True}


@pytest.fixture
def too_diffusive(monkeypatch):
    right = Closure.coefficients

    def wrong(*arguments):
        drift, diffusion = right(*arguments)
        return drift, 1.2 * diffusion

    monkeypatch.setattr(Closure, "coefficients", wrong)


def test_a_right_density_passes_with_its_tails_shown_as_far_as_the_paths_go(run, failed):
    solution = run("linear", **CASE)
    assert not failed(solution)
    assert max(solution.estimated_errors["l1"]) < 0.012
    assert all(1e-4 < depth < 3e-3 for depth in solution.estimated_errors["tail_depth"])


def test_a_wrong_density_gets_its_true_error_and_a_warning(run, failed, too_diffusive):
    solution = run("linear", **CASE)
    true, estimated = solution.errors["l1"], solution.estimated_errors
    assert true[1] > 0.07
    assert estimated["l1"] == pytest.approx(true, rel=0.15, abs=0.01)
    assert "tolerance=0.01" in failed(solution)["accuracy"]
    # Both are Gaussian, so the ratio of their tails at the stated depth is known.
    ours, exact = (
        moments.values[-1, :, 1]
        for moments in (solution.evolution.moments, solution.reference.moments)
    )
    depth = estimated["tail_depth"][1]
    assert 1.2 < (depth / norm.sf(norm.isf(depth) * ours / exact)).max() < 2


def test_the_audit_changes_nothing_and_can_be_turned_off():
    model = torchfpk.Model.bundled("duffing").replace(snapshots=[0.5], points=41)
    with_it, without = (torchfpk.solve(model, audit=audit) for audit in (True, False))
    np.testing.assert_array_equal(with_it.density(), without.density())
    assert len(with_it.summary["estimated_errors"]["l1"]) == 1
    assert "estimated_errors" not in without.summary


def test_an_interrupted_audit_keeps_the_solution():
    def progress(stage, done):
        if stage == "audit":
            raise KeyboardInterrupt

    model = torchfpk.Model.bundled("duffing").replace(snapshots=[0.5], points=41)
    with pytest.raises(torchfpk.Interrupted, match="during the audit") as stop:
        torchfpk.solve(model, progress=progress)
    assert stop.value.result.summary["mass"] == pytest.approx([1], abs=1e-3)
