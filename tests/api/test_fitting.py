"""The tutorial in docs/fitting.md runs, and its answers are right."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest

PAGE = (Path(__file__).parents[2] / "docs" / "fitting.md").read_text("utf-8")


def test_the_tutorial():
    page = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for code in re.findall(r"(?s)```python\n(.*?)```", PAGE):
            exec(code.replace('observe=["x"]', 'observe=["x"], samples=4000'), page)
    fitted, truth = page["fitted"], page["truth"].to_dict()["params"] | {"eps": 0.05}
    assert not fitted.warnings and page["white"].aic > fitted.aic + 10
    assert any("points to a memory" in message for message in page["white"].warnings)
    for name, value in truth.items():
        assert abs(fitted.params[name] - value) < 4 * fitted.errors[name] < 0.8 * value
    start = page["result"].moments("x").isel(time=0)
    assert float(start["mean"]) == pytest.approx(page["path"][-1], abs=3 * float(start["std"]))
    assert float(start["std"]) < 0.05 and np.isfinite(page["probability"])
