import re
import runpy
from pathlib import Path

import pytest

import torchfpk

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.yaml")), ids=lambda path: path.stem)
def test_an_example_agrees_with_monte_carlo_at_its_first_snapshot(path):
    model = torchfpk.Model.from_file(path)
    model = model.replace(snapshots=model.problem.snapshots[0])
    result = torchfpk.solve(model, reference={"name": "montecarlo", "samples": 20_000})
    assert result.warnings == []
    assert result.summary["errors"]["mean"][0] < 0.03
    assert result.summary["errors"]["std"][0] < 0.03


def test_the_python_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    result = runpy.run_path(str(ROOT / "examples" / "pendulum.py"))["result"]
    assert result.warnings == []
    assert result.summary["mass"] == pytest.approx([1, 1], abs=1e-3)
    assert "t = 4: standard deviation" in capsys.readouterr().out
    assert (tmp_path / "pendulum.png").read_bytes().startswith(b"\x89PNG")


def test_the_model_in_the_manual_is_valid(tmp_path):
    manual = (ROOT / "docs" / "models.md").read_text(encoding="utf-8")
    (tmp_path / "manual.yaml").write_text(re.search(r"```yaml\n(.*?)```", manual, re.DOTALL)[1])
    assert torchfpk.Model.from_file(tmp_path / "manual.yaml").problem.snapshots == (1, 4, 8)


def test_the_program_in_the_readme(tmp_path, monkeypatch):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    Path("readme.py").write_text(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1])
    assert runpy.run_path("readme.py")["result"].warnings == []
    assert torchfpk.load("oscillator.nc").names == ("x", "v")
