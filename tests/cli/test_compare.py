import csv

import pytest

from torchfpk.cli.compare import main
from torchfpk.comparison.case import Case

COMMON = ["model_file=small.yaml", "reference.samples=1e5", "model.snapshots=[0.5]"]


def rows(path):
    with path.open(newline="", encoding="utf-8-sig") as stream:
        return list(csv.DictReader(stream))


def test_it_writes_the_table_and_figures_and_computes_the_reference_once(
    workdir, capsys, monkeypatch
):
    methods = ["methods=[dlm,neural,blend,spline,kde]", "estimator=neural", "estimator.steps=20"]
    assert main([*COMMON, *methods, "samples=300", "seeds=1", "hydra.run.dir=a"]) == 0
    assert "100,000 Monte Carlo paths" in capsys.readouterr().out
    found = {row["method"]: float(row["l1"]) for row in rows(workdir / "a" / "comparison.csv")}
    assert max(found["dlm"], found["neural"], found["blend"]) < 0.05 < found["kde"] < 0.3
    assert 0.05 < found["spline"] < found["kde"]
    for name in ("fields", "marginals", "error_against_paths"):
        assert (workdir / "a" / f"{name}.png").read_bytes().startswith(b"\x89PNG")

    monkeypatch.setattr(Case, "compute_reference", lambda case: pytest.fail("computed again"))
    again = ["methods=kde", "sample_counts=[300,30000]", "seeds=3", "plots=false"]
    assert main([*COMMON, *again, "hydra.run.dir=b"]) == 0
    few, many = (row["l1"] for row in rows(workdir / "b" / "table.csv"))
    assert " to " in few and float(many.split()[0]) < float(few.split()[0]) / 2
    assert float(rows(workdir / "b" / "comparison.csv")[0]["l1"]) == found["kde"]


def test_another_model_gets_another_reference(workdir):
    for hurst in (0.6, 0.7):
        quick = ["methods=kde", "samples=100", "seeds=1", "plots=false", "reference.samples=1000"]
        assert main(["model_file=small.yaml", *quick, f"model.hurst={hurst}"]) == 0
    assert len(list((workdir / "outputs" / "references").iterdir())) == 2


@pytest.mark.parametrize(
    ("override", "message"),
    [("methods=[dml]", "Did you mean 'dlm'"), ("seeds=0", "seeds is 0"), ("methods=[]", "empty")],
)
def test_bad_input(override, message, capsys):
    assert main([*COMMON, override]) == 1
    assert message in capsys.readouterr().err
