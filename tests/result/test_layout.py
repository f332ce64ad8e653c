import json
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm

from tests.result import gaussians
from torchfpk import Result, load
from torchfpk.result.layout import missing, to_dataset


def test_the_audits_estimates_stand_apart_from_a_references_errors():
    found = gaussians.solution(reference=True)
    assert "estimated_errors" not in gaussians.wrap(found).summary
    result = gaussians.wrap(gaussians.audited(found, [0.03, 0.04], [1e-3, np.nan]))
    assert result.summary["estimated_errors"] == {"l1": [0.03, 0.04], "tail_depth": [1e-3, None]}
    assert result.summary["errors"] == {"l1": [0.01, 0.02]}
    assert result.dataset["estimated_l1"].dims == ("time",)


def test_a_snapshot_that_was_not_audited_has_no_estimate():
    found = replace(gaussians.solution(), estimated_errors={"l1": [0.03]})
    assert gaussians.wrap(found).summary["estimated_errors"] == {"l1": [0.03, None]}


def test_one_state_has_no_second_axis():
    found = gaussians.solution(shifts=(-0.1, 0.1), reference=True, frames=3)
    result = gaussians.wrap(gaussians.first_state(found))
    data = result.dataset
    assert (result.names, data["pdf"].dims, missing(data)) == (("x",), ("time", "x"), [])
    assert not [name for name in (*data.variables, *data.dims) if name.endswith("2")]
    np.testing.assert_allclose(data["reference_pdf"][-1], norm.pdf(data["x"], 0, 0.6), atol=1e-9)
    assert "on 41 points" in repr(result)


def test_escaped_mass_is_kept_by_state_and_side():
    found = gaussians.solution()
    escaped = found.evolution.moments.times[:, None, None] * [[0.01, 0.03], [0.04, 0]]
    result = gaussians.wrap(gaussians.changed(found, escaped=escaped))
    assert result.dataset["escaped_above"].values[-1].tolist() == [0.06, 0]
    assert result.summary["escaped"] == pytest.approx([0.02, 0.08])
    assert "escaped" not in gaussians.wrap(found).summary


def test_only_a_displacement_has_crossing_rates():
    data = gaussians.wrap(gaussians.periodic(gaussians.solution(), 1)).dataset
    assert (data.attrs["displacements"], data.attrs["periodic"]) == ('["x"]', '["v"]')
    assert data["upward_1"].dims == ("dense_time", "x")
    assert "upward_2" not in data


@pytest.mark.parametrize(
    "names", [("θ", "ω"), ("𝜃" * 64, "𝜃" * 63 + "𝜔"), ("\u2126", "\u03a9"), ("x" * 255, "v")]
)
def test_names_in_any_script_and_of_any_length_load_again(names, tmp_path):
    found = gaussians.changed(gaussians.solution(), failure=f"The box of {names[0]} is too small.")
    result = gaussians.wrap(replace(found, names=names))
    result.save(tmp_path / "result.nc")
    loaded = load(tmp_path)
    xr.testing.assert_identical(loaded.dataset, result.dataset)
    assert loaded.density().dims == ("time", *names)
    # HDF5 keeps each NC_STRING in its global heap, and each NC_CHAR attribute beside its name.
    content = (tmp_path / "result.nc").read_bytes()
    heap = content.index(b"GCOL")
    size = int.from_bytes(content[heap + 8 : heap + 16], "little")
    assert names[0].encode() not in content[heap : heap + size]


def test_a_table_stands_once_in_the_file():
    record = {"times": np.arange(5000.0).tolist(), "values": [0.123456] * 5000, "source": "a.csv"}
    model = gaussians.MODEL | {"signals": {"ground": record}, "snapshots": list(range(1, 50))}
    result = Result(to_dataset(gaussians.solution(), model, {"model": model, "seed": 1}))
    assert json.loads(result.dataset.attrs["model"]) == model
    assert len(result.dataset.attrs["config"]) < 1000
    brief = result.summary["config"]["model"]
    assert brief["signals"]["ground"]["times"] == "5000 numbers from 0 to 4999"
    assert brief["snapshots"] == model["snapshots"]
