"""The examples of docs/derivatives.md give the figures that they print."""

import re
from pathlib import Path

import numpy as np
import pytest

import torchfpk

PAGE = (Path(__file__).parents[2] / "docs" / "derivatives.md").read_text("utf-8")
MODEL, *EXAMPLES = re.findall(r"(?s)```python\n(.*?)```", PAGE)


@pytest.mark.filterwarnings("error::torchfpk.AccuracyWarning")
@pytest.mark.parametrize("code", EXAMPLES, ids=lambda code: code.split()[0])
def test_an_example_gives_what_it_prints(code):
    scope = {}
    exec(MODEL + code, scope)
    comment = re.search(r"(?m)^found = .*# (.*)", code)[1]
    printed = [float(number) for number in re.findall(r"-?\d+\.?\d*", comment)]
    np.testing.assert_allclose(np.ravel(scope["found"]), printed, rtol=0.2)
    if "best" in scope:
        safest = scope["model"].replace(params={"c": scope["best"].x[0]})
        again = torchfpk.first_passage(safest, "abs(x)", 1.6, seed=5)
        assert scope["best"].success
        assert again.probability.item() == pytest.approx(1e-6, rel=0.4)
