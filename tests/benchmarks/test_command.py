import csv

import pytest

from benchmarks import limits
from benchmarks.command import STUDIES, main
from torchfpk import Model
from torchfpk.compiled import heun as compiled
from torchfpk.compiled import increments


def test_the_stages_add_up_and_the_ratio_is_to_monte_carlo(workdir):
    quick = ["model_file=small.yaml", "samples=200", "seeds=1", "reference.samples=2000"]
    assert main([*quick, "estimator=neural", "estimator.steps=10", "hydra.run.dir=a"]) == 0
    with (workdir / "a" / "stages.csv").open(newline="", encoding="utf-8-sig") as stream:
        dlm, _, monte_carlo = csv.DictReader(stream)
    stages = ("setup", "paths", "tangents", "estimator", "solver", "checks", "audit")
    total = sum(float(dlm[stage]) for stage in stages)
    assert float(dlm["total"]) == pytest.approx(total)
    assert float(dlm["times faster"]) == pytest.approx(float(monte_carlo["total"]) / total)


def test_the_operations_of_a_loop_are_counted_as_it_runs():
    """By hand, a node takes 6 products, 3 + 2 differences of 5 and 6 pairs, and 6 sums."""
    found = limits._operations(Model.bundled("duffing"))["right-hand side, 81 x 81"]
    by_hand = 6 + 3 * (5 + 5 + 4) + 2 * (6 + 7 + 6) + 6
    assert found / (4 * limits._STEPS * 81 * 96) == pytest.approx(by_hand, abs=3)


def test_no_counting_loop_is_left_to_be_timed():
    limits._operations(Model.bundled("duffing"))
    for kernel in (increments._recursion, compiled._kernel):
        assert kernel.cache_info().currsize == 0


def test_the_help_names_every_study(capsys):
    assert main(["--help"]) == 0
    listed = [line.split()[0] for line in capsys.readouterr().out.splitlines() if line.strip()]
    assert set(STUDIES) <= set(listed)
