import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

from tests.result import gaussians
from torchfpk import InputError, Passage, Result, load


def passage():
    records = {"model": "{}", "config": "{}", "checks": "[]", "seconds": "{}", "statistics": "{}"}
    marks = {"format_version": np.int32(1), "torchfpk_version": "0.1.0", "content": "passage"}
    variables = {name: (("time", "level"), [[0.25]]) for name in ("probability", "lower", "upper")}
    return xr.Dataset(variables, attrs=records | marks | {"status": "complete", "failure": ""})


def test_a_file_or_a_folder_gives_the_kind_that_it_holds(tmp_path):
    Passage(passage()).save(tmp_path)
    assert isinstance(load(tmp_path), Passage)
    gaussians.result().save(tmp_path)
    assert isinstance(load(tmp_path), Result)
    assert load(tmp_path / "passage.nc").probability.item() == 0.25


def test_part_of_a_passage_is_refused(tmp_path):
    Passage(passage().drop_vars("upper")).save(tmp_path)
    with pytest.raises(InputError, match="lacks upper"):
        load(tmp_path)


def test_a_saved_result_is_read_and_drawn_without_torch():
    code = "import sys, torchfpk; torchfpk.load(sys.argv[1]).plot('noise'); print(*sys.modules)"
    command = [sys.executable, "-c", code, str(gaussians.FORMAT_1)]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "matplotlib" in loaded and "torch" not in loaded
