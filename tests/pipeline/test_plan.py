import dataclasses

import numpy as np
import pytest
import torch

import torchfpk
from torchfpk import Model, pipeline
from torchfpk.estimators import dlm
from torchfpk.pipeline.equation import estimate_equation, pool_tangents, solve_equation
from torchfpk.pipeline.judging import audit
from torchfpk.pipeline.plan import make_plan
from torchfpk.pipeline.sample import draw_sample, with_box
from torchfpk.runtime import monitor
from torchfpk.runtime.device import choose_device
from torchfpk.sampling.integrator import Integrator
from torchfpk.settings import Settings

SHORT = Model.bundled("duffing").replace(snapshots=[0.4], points=41)


def test_the_stages_called_alone_give_the_run_and_leave_the_plan_as_it_was():
    settings = Settings(samples=300, device="cpu")
    first = make_plan(SHORT.problem, settings)
    sample = draw_sample(first)
    plan = with_box(first, sample)
    before = dict(vars(plan))
    (pooled,) = pool_tangents(plan, sample)
    solution = solve_equation(plan, sample, pooled, estimate_equation(plan, sample, pooled))
    (solution,), (whole,) = audit(plan, [solution]), pipeline.run(SHORT.problem, settings)
    np.testing.assert_array_equal(solution.evolution.pdf, whole.evolution.pdf)
    assert solution.estimated_errors == whole.estimated_errors
    assert vars(plan) == before and not first.grids


def test_the_paths_of_a_small_sample_are_integrated_once(monkeypatch):
    counts, drawing = [], Integrator.drawing

    def counted(self, inputs, paths, *more):
        counts.append(paths)
        return drawing(self, inputs, paths, *more)

    monkeypatch.setattr(Integrator, "drawing", counted)
    torchfpk.solve(SHORT, samples=777, audit=False)
    assert counts.count(777) == 1


def test_the_reference_does_not_depend_on_the_audit(run):
    rotation = {
        "drift": ["v", "-x"],
        "params": {},
        "sigma": [[0], [0.01]],
        "bounds": None,
        "hurst": 0.5,
    }
    case = rotation | {"initial": {"mean": [2, 0], "cov": 0.09}, "snapshots": [20], "points": 61}
    reference = {"name": "montecarlo", "samples": 2000}
    found = [run("linear", reference=reference, audit=each, **case) for each in (False, True)]
    np.testing.assert_array_equal(*(each.reference.cells for each in found))


def test_an_estimator_that_holds_a_module_is_described_in_the_result(tmp_path):
    @dataclasses.dataclass(frozen=True)
    class Outside:
        name = "outside"
        network: torch.nn.Module

        def create(self, task):
            return dlm.Options().create(task)

    torchfpk.solve(SHORT, estimator=Outside(torch.nn.Linear(2, 1)), audit=False).save(tmp_path)
    described = torchfpk.load(tmp_path).summary["config"]["estimator"]
    assert described == {"name": "outside", "network": repr(torch.nn.Linear(2, 1))}


@pytest.mark.parametrize(("setting", "small"), [("auto", "cpu"), ("cuda", "cuda:0")])
def test_auto_takes_a_gpu_only_for_large_stages_and_the_stopwatch_waits_for_it(
    setting, small, monkeypatch
):
    waited = []
    cuda = {"is_available": lambda: True, "current_device": lambda: 0, "device_count": lambda: 1}
    for name, value in (cuda | {"synchronize": waited.append}).items():
        monkeypatch.setattr(torch.cuda, name, value)
    with monitor.watching() as log:
        with monitor.timed("solver"):
            assert str(choose_device(setting, "solver", 81 * 81)) == small
        assert len(waited) == (small != "cpu")
        with monitor.timed("reference"):
            choose_device(setting, "reference", 10**6)
    assert waited[-1] == torch.device("cuda", 0) and log.statistics["reference_device"] == "cuda:0"
